"""The paper's tables, laid out as it prints them, and the table of gains that tests its claim."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd

from fcapm_dask.analysis.advice import doubts_on_means
from fcapm_dask.analysis.deciles import (
    EACH_DECILE,
    decile_gains,
    decile_scores,
    is_binary,
    selection,
    stars,
)
from fcapm_dask.analysis.models import METRICS, SCORES, known_metrics, leader, models_by_period
from fcapm_dask.analysis.sectors import sector_of, sector_scores, summary_statistics
from fcapm_dask.catalog import BASELINE
from fcapm_dask.errors import in_words, listing
from fcapm_dask.reporting import caveats
from fcapm_dask.reporting.tables.printed import (
    MISSING,
    Columns,
    Printed,
    Row,
    count,
    fixed,
    p_value,
    plain,
    power_of_ten,
    two_places,
)
from fcapm_dask.results.firms import characteristics
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.side_tables.characteristics import DEFINITIONS, FIRM, GOVERNANCE
from fcapm_dask.side_tables.firms import OVER_SECTORS

MOST_COLUMNS = 12  # of numbers; a wider table is printed in parts
MOST_OTHERS = 24  # a user's own characteristics that are printed
_QUANTILES = {
    "min": "Min",
    "q1": "1st quartile",
    "median": "Median",
    "mean": "Mean",
    "q3": "3rd quartile",
    "max": "Max",
}
_DECILE_ROWS: Columns = {
    "high": ("High", fixed),
    "low": ("Low", fixed),
    "high_minus_low": ("High − Low", fixed),
    "t": ("t", two_places),
    "p": ("p", p_value),
    "p_bh": ("BH p", p_value),
    "stars": ("Sig.", lambda stars: stars if isinstance(stars, str) else ""),
}
_WITHIN_ROWS: Columns = {
    "t_within": ("Within sectors: t", two_places),
    "p_within": ("Within sectors: p", lambda p: p_value(p) + stars(p)),
}
_VOLATILITY = (
    "RMSE and RMSPE mostly measure a stock's own volatility, whatever the model; the table of "
    "gains shows where a model does better."
)
_DECILE_NOTE = (
    "High is at or above the 90th percentile and Low at or below the 10th; for a binary "
    "characteristic, 1 and 0. Group sizes are in brackets. t is Welch's, for High − Low, and "
    "BH p is the Benjamini–Hochberg p-value over all decile tests. *** p < 0.001, ** p < 0.01, "
    "* p < 0.05."
)
_MEASURES: dict[str, tuple[str, Callable[[float], str], str]] = {
    "gain": (
        f"Gain of {{}} over one {BASELINE} beta, in percent,",
        lambda gain: fixed(100 * gain, 1),
        f"The gain is how far a stock's RMSPE lies below its RMSPE by {BASELINE}. Unlike the RMSPE "
        "itself, it does not grow with the stock's volatility.",
    ),
    "r2_out": (
        "Out-of-sample R² of {}",
        two_places,
        "No hedge at all has an out-of-sample R² of 0.",
    ),
    "beta": ("Beta", two_places, "Beta is the slope of the stock's bar returns on the market's."),
    "delay": (
        "Delay",
        two_places,
        "The delay is the share of what the market explains that only its lags explain. Noise "
        "alone raises it where the market explains little.",
    ),
}
MEANINGS = {measure: meaning for measure, (_, _, meaning) in _MEASURES.items()}
_GAINS_NOTE = (
    "Means over the stocks of each decile; a binary characteristic has only Low (0) and High (1). "
    "t is Welch's t-statistic of High − Low. BH p is its p-value after allowing, as Benjamini and "
    "Hochberg do, for all tests in the file, of every model."
)


def _kinds(names: Sequence[str]) -> dict[str, list[str]]:
    return {
        "firm characteristics": [name for name in names if name in FIRM],
        "analyst following and corporate governance": [n for n in names if n in GOVERNANCE],
        "other characteristics": [n for n in names if n not in DEFINITIONS][:MOST_OTHERS],
    }


def _not_printed(names: Sequence[str]) -> list[str]:
    rest = [name for name in names if name not in DEFINITIONS][MOST_OTHERS:]
    return [f"Only the CSV and Excel files have {listing(rest)}."] if rest else []


def _definitions(fit: FitResults, names: Sequence[str]) -> list[str]:
    sources, doubts = characteristics(fit).sources, characteristics(fit).doubts
    defined = [f"{n} is {DEFINITIONS[n]} ({sources[n]})." for n in names if n in sources]
    return defined + [doubts[name] for name in names if name in doubts]


def summary(fit: FitResults) -> Iterator[Printed]:
    table, values = summary_statistics(fit).set_index("variable"), characteristics(fit).values

    def row(name: str) -> Row:
        summary_row = table.loc[name]
        unit, label = power_of_ten(abs(summary_row["median"]) or abs(summary_row["mean"]))
        numbers = [fixed(summary_row[column] / unit) for column in _QUANTILES]
        return [f"{name} ({label})" if label else name, count(summary_row["n"]), *numbers]

    names = list(values)
    kinds = [[name for name in table.index if name not in values], *_kinds(names).values()]
    notes = _definitions(fit, names) + _not_printed(names)
    notes += [
        f"{name} is binary, with {(column == 1).sum():,} ones and {(column == 0).sum():,} zeros."
        for name, column in values.items()
        if is_binary(column.dropna().to_numpy())
    ]
    yield Printed(
        "Summary statistics of the market and the firm characteristics",
        ["Variable", "N", *_QUANTILES.values()],
        [[row(name) for name in kind] for kind in kinds if kind],
        notes,
    )


def _parts(metrics: list[str], models: Sequence[str]) -> list[list[str]]:
    """The metrics, as many to a table as it has room for."""
    room = max(MOST_COLUMNS // len(models), 1)
    return [metrics[start : start + room] for start in range(0, len(metrics), room)]


def _named(metrics: Sequence[str]) -> str:
    return in_words([SCORES[metric] for metric in metrics])


def _wide(
    frame: pd.DataFrame, metrics: Sequence[str], models: Sequence[str], by: str
) -> dict[Any, Row]:
    """For each value of the column `by`, its name with its count, then metric by metric."""
    rows = {}
    for name, group in frame.groupby(by, sort=False):
        scores = group.drop_duplicates("model").set_index("model").reindex(models)
        numbers = [fixed(value) for metric in metrics for value in scores[metric]]
        if "rmspe" in metrics:
            numbers.append(fixed(scores["rmspe_unhedged"].median()))
        counted = name if name in OVER_SECTORS else f"{name} ({group['stocks'].max():,})"
        rows[name] = [counted, *numbers]
    return rows


def _by_metric(
    fit: FitResults, frame: pd.DataFrame, by: str, notes: Sequence[str]
) -> Iterator[Printed]:
    models = fit.models
    tested = [[metric] for metric in ("rmspe", "r2_out") if frame[metric].count()]
    for metrics in _parts(["r2", "rmse"], models) + tested:
        floor, total = [caveats.NO_HEDGE] if "rmspe" in metrics else [], metrics[0] in METRICS
        rows = _wide(frame, metrics, models, by)
        last = [rows.pop(name) for name in OVER_SECTORS if name in rows]
        yield Printed(
            f"{'Total ' if total else ''}{_named(metrics)} by {by}",
            [by.capitalize(), *map(caveats.heading, models * len(metrics)), *floor],
            [block for block in (list(rows.values()), last) if block],
            [
                *notes,
                "A total score covers all times of day." if total else caveats.AGAINST_NO_HEDGE,
                *caveats.for_scores(models, fit.factors, rmspe=metrics in tested, marked=True),
            ],
            ["", *(SCORES[metric] for metric in metrics for _ in [*models, *floor])],
        )


def sectors(fit: FitResults) -> Iterator[Printed]:
    note = "Means over the stocks, whose number is in brackets; errors are in percent."
    if sector_of(fit).nunique() > 1:
        note += " Mean and Median are over the sector means."
    return _by_metric(fit, sector_scores(fit), "sector", [note, *doubts_on_means(fit)])


def years(fit: FitResults) -> Iterator[Printed]:
    note = "Means over the stocks; in brackets, those with an RMSPE."
    notes = [f"Each {fit.by} is fitted by itself. {note}"]
    notes += [f"{p}: {text}" for p, part in fit.periods.items() for text in doubts_on_means(part)]
    return _by_metric(fit, models_by_period(fit), fit.by, notes)


def deciles(fit: FitResults) -> Iterator[Printed]:
    models, metrics = fit.models, list(known_metrics(fit))
    table = decile_scores(fit)[decile_scores(fit)["metric"].isin(metrics)]
    table = table.assign(high_minus_low=table["high"] - table["low"])
    everything, within = selection(fit).names, bool(table["p_within"].count())
    for kind, names in _kinds(everything).items():
        for part in _parts(metrics, models) if names else []:
            columns = [(metric, model) for metric in part for model in models]
            tests = {
                name: rows.set_index(["metric", "model"]).reindex(columns)
                for name, rows in table.groupby("characteristic", sort=False)
                if name in names
            }
            notes = [_DECILE_NOTE, caveats.WITHIN_SECTORS] if within else [_DECILE_NOTE]
            notes += [] if part == ["r2"] else [_VOLATILITY]
            notes += [*_definitions(fit, names), *_untested(tests)]
            notes += [] if names[0] in DEFINITIONS else _not_printed(everything)
            notes += caveats.for_scores(models, fit.factors, rmspe="rmspe" in part, marked=True)
            yield Printed(
                f"{_named(part)} by {kind}",
                ["", "", *(caveats.heading(model) for _, model in columns)],
                [_decile_block(name, rows, within) for name, rows in tests.items()],
                notes,
                ["", "", *(METRICS[metric] for metric, _ in columns)],
                text_columns=2,
            )


def _decile_block(name: str, tests: pd.DataFrame, within: bool) -> list[Row]:
    rows: list[Row] = []
    for column, (label, form) in (_DECILE_ROWS | (_WITHIN_ROWS if within else {})).items():
        size = f" ({count(tests[f'n_{column}'].max())})" if f"n_{column}" in tests else ""
        rows.append(["" if rows else name, label + size, *map(form, tests[column])])
    return rows


def _untested(tests: dict[Any, pd.DataFrame]) -> list[str]:
    names_by_reason: dict[str, list[str]] = {}
    for name, rows in tests.items():
        for reason in filter(None, rows["note"].dropna().unique()):
            names_by_reason.setdefault(reason, []).append(name)
    return [
        f"No test ({MISSING}) for {', '.join(names)}: {reason}."
        for reason, names in names_by_reason.items()
    ]


def gains(fit: FitResults) -> Iterator[Printed]:
    """Of the best model out of sample, and for the gain also of the best surface."""
    names = selection(fit).names
    lead, surface = (leader(fit, among) for among in (fit.curve_models, fit.surface_models))
    printed = [name for kind in _kinds(names).values() for name in kind]
    table = decile_gains(fit)[decile_gains(fit)["characteristic"].isin(printed)]
    shown = [("gain", surface), ("gain", lead), ("r2_out", lead), ("beta", ""), ("delay", "")]
    first = True
    for measure, model in dict.fromkeys(shown):
        rows = table[(table["measure"] == measure) & (table["model"] == model)]
        if rows.empty:
            continue
        title, form, meaning = _MEASURES[measure]
        heads = ["Low", *map(str, range(2, len(EACH_DECILE))), "High"]
        columns: Columns = {"characteristic": ("", str)}
        columns |= {name: (head, form) for name, head in zip(EACH_DECILE, heads, strict=True)}
        columns |= {"high_minus_low": ("High − Low", form), "t": ("t", two_places)}
        groups = ["", *["Decile"] * len(EACH_DECILE), *["All stocks"] * 2]
        notes = [meaning, _GAINS_NOTE] if first else [meaning]
        if rows["t_within"].count():
            columns |= {"t_within": ("t", two_places), "p_within_bh": ("BH p", p_value)}
            groups += ["Within sectors"] * 2
            notes += [caveats.WITHIN_SECTORS] if first else []
        notes += [*selection(fit).notes, *_not_printed(names)] if first else []
        notes += caveats.for_scores([model], fit.factors) if model else []
        yield plain(f"{title.format(model)} by decile", rows, columns, notes, groups)
        first = False
