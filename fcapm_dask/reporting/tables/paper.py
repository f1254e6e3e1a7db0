"""The paper's tables, laid out as it prints them."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from fcapm_dask.analysis.findings.wording import in_words
from fcapm_dask.analysis.firms.characteristics import DEFINITIONS, FIRM, GOVERNANCE
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.sorts.deciles import stars
from fcapm_dask.analysis.sorts.sectors import METRICS, OVER_SECTORS, SCORES
from fcapm_dask.analysis.sorts.sorting import is_binary
from fcapm_dask.errors import listing
from fcapm_dask.reporting.caveats import (
    AGAINST_NO_HEDGE,
    NO_HEDGE,
    WITHIN_SECTORS,
    for_scores,
    heading,
)
from fcapm_dask.reporting.tables.printed import (
    MISSING,
    Columns,
    Printed,
    Row,
    count,
    fixed,
    p_value,
    power_of_ten,
)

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
    "t": ("t", lambda t: fixed(t, 2)),
    "p": ("p", p_value),
    "p_bh": ("BH p", p_value),
    "stars": ("Sig.", lambda stars: stars if isinstance(stars, str) else ""),
}
_WITHIN_ROWS: Columns = {
    "t_within": ("Within sectors: t", lambda t: fixed(t, 2)),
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


def _kinds(names: Sequence[str]) -> dict[str, list[str]]:
    return {
        "firm characteristics": [name for name in names if name in FIRM],
        "analyst following and corporate governance": [n for n in names if n in GOVERNANCE],
        "other characteristics": [n for n in names if n not in DEFINITIONS][:MOST_OTHERS],
    }


def printed_names(names: Sequence[str]) -> list[str]:
    return [name for kind in _kinds(names).values() for name in kind]


def not_printed(names: Sequence[str]) -> list[str]:
    rest = [name for name in names if name not in DEFINITIONS][MOST_OTHERS:]
    return [f"Only the CSV and Excel files have {listing(rest)}."] if rest else []


def _definitions(contents: ReportContents, names: Sequence[str]) -> list[str]:
    sources, doubts = contents.characteristics.sources, contents.characteristics.doubts
    defined = [f"{n} is {DEFINITIONS[n]} ({sources[n]})." for n in names if n in sources]
    return defined + [doubts[name] for name in names if name in doubts]


def summary(contents: ReportContents) -> Iterator[Printed]:
    table, values = (
        contents.summary_statistics.set_index("variable"),
        contents.characteristics.values,
    )

    def row(name: str) -> Row:
        own = table.loc[name]
        unit, label = power_of_ten(abs(own["median"]) or abs(own["mean"]))
        numbers = [fixed(own[column] / unit) for column in _QUANTILES]
        return [f"{name} ({label})" if label else name, count(own["n"]), *numbers]

    names = list(values)
    kinds = [[name for name in table.index if name not in values], *_kinds(names).values()]
    notes = _definitions(contents, names) + not_printed(names)
    notes += [
        f"{name} is binary, with {(own == 1).sum():,} ones and {(own == 0).sum():,} zeros."
        for name, own in values.items()
        if is_binary(own.dropna().to_numpy())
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
    for name, own in frame.groupby(by, sort=False):
        scores = own.drop_duplicates("model").set_index("model").reindex(models)
        numbers = [fixed(value) for metric in metrics for value in scores[metric]]
        numbers += [fixed(scores["rmspe_unhedged"].median())] * ("rmspe" in metrics)
        counted = name if name in OVER_SECTORS else f"{name} ({own['stocks'].max():,})"
        rows[name] = [counted, *numbers]
    return rows


def _by_metric(
    contents: ReportContents, frame: pd.DataFrame, by: str, ending: str, notes: Sequence[str]
) -> Iterator[Printed]:
    models = contents.fit.models
    tested = [[metric] for metric in ("rmspe", "r2_out") if frame[metric].count()]
    for metrics in _parts(["r2", "rmse"], models) + tested:
        floor = [NO_HEDGE] * ("rmspe" in metrics)
        rows = _wide(frame, metrics, models, by)
        last = [rows.pop(name) for name in OVER_SECTORS if name in rows]
        yield Printed(
            f"{'Total ' * (metrics[0] in METRICS)}{_named(metrics)} by {by}{ending}",
            [by.capitalize(), *map(heading, models * len(metrics)), *floor],
            [block for block in (list(rows.values()), last) if block],
            [
                *notes,
                *["A total score covers all times of day."] * (metrics[0] in METRICS),
                *[AGAINST_NO_HEDGE] * ("r2_out" in metrics),
                *for_scores(models, contents.fit.factors, rmspe=metrics in tested, marked=True),
            ],
            ["", *(SCORES[metric] for metric in metrics for _ in [*models, *floor])],
        )


def period_in_title(contents: ReportContents, dated: bool) -> str:
    return f", {contents.fit.period}" if dated else ""


def sectors(contents: ReportContents, dated: bool) -> Iterator[Printed]:
    note = "Means over the stocks, whose number is in brackets; errors are in percent."
    if contents.sector_of.nunique() > 1:
        note += " Mean and Median are over the sector means."
    return _by_metric(
        contents, contents.sectors, "sector", period_in_title(contents, dated), [note]
    )


def years(contents: ReportContents) -> Iterator[Printed]:
    note = (
        f"Each {contents.by} is fitted by itself. Means over the stocks; in brackets, those with "
        "an RMSPE."
    )
    return _by_metric(contents, contents.by_period, contents.by, "", [note])


def deciles(contents: ReportContents, dated: bool) -> Iterator[Printed]:
    models, metrics = contents.fit.models, list(contents.metrics)
    table = contents.sorts.deciles[contents.sorts.deciles["metric"].isin(metrics)]
    table = table.assign(high_minus_low=table["high"] - table["low"])
    everything, within = contents.sorts.selection.names, bool(table["p_within"].count())
    for kind, names in _kinds(everything).items():
        for part in _parts(metrics, models) if names else []:
            columns = [(metric, model) for metric in part for model in models]
            tests = {
                name: own.set_index(["metric", "model"]).reindex(columns)
                for name, own in table[table["characteristic"].isin(names)].groupby(
                    "characteristic", sort=False
                )
            }
            notes = [_DECILE_NOTE, *[WITHIN_SECTORS] * within, *[_VOLATILITY] * (part != ["r2"])]
            notes += [*_definitions(contents, names), *_untested(tests)]
            notes += [] if names[0] in DEFINITIONS else not_printed(everything)
            yield Printed(
                f"{_named(part)} by {kind}{period_in_title(contents, dated)}",
                ["", "", *(heading(model) for _, model in columns)],
                [_decile_block(name, own, within) for name, own in tests.items()],
                [
                    *notes,
                    *for_scores(models, contents.fit.factors, rmspe="rmspe" in part, marked=True),
                ],
                ["", "", *(METRICS[metric] for metric, _ in columns)],
                text_columns=2,
            )


def _decile_block(name: str, tests: pd.DataFrame, within: bool) -> list[Row]:
    rows: list[Row] = []
    for column, (label, form) in (_DECILE_ROWS | (_WITHIN_ROWS if within else {})).items():
        size = f" ({count(tests[f'n_{column}'].max())})" if f"n_{column}" in tests else ""
        rows.append(["" if rows else name, label + size, *map(form, tests[column])])
    return rows


def _untested(tests: dict[str, pd.DataFrame]) -> list[str]:
    names_by_reason: dict[str, list[str]] = {}
    for name, own in tests.items():
        for reason in filter(None, own["note"].dropna().unique()):
            names_by_reason.setdefault(reason, []).append(name)
    return [
        f"No test ({MISSING}) for {', '.join(names)}: {reason}."
        for reason, names in names_by_reason.items()
    ]
