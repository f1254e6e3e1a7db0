"""The summary of a fit, as text for a terminal and as HTML for a notebook.

It needs neither pandas nor xarray, which take longer to import than a small fit takes to run.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fcapm_dask.analysis import comparisons
from fcapm_dask.analysis.advice import DAY_REASONS, Advice, doubts_on_means, once_a_kind
from fcapm_dask.analysis.comparisons import compare_models, for_few_test_days, three_places
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.errors import listing, plural
from fcapm_dask.progress import figure, one_line, table_lines
from fcapm_dask.reporting import caveats
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.results.opening import open_fits
from fcapm_dask.settings.fit import DEFAULT_NAME

if TYPE_CHECKING:
    from fcapm_dask.results.datasets import StoreOrResults

MOST_PERIODS = 20  # that a screen holds
_BETAS = {"beta": "", "beta_first_hour": " in the first hour", "beta_last_hour": " in the last"}
_BETAS |= {"beta_night": " by night", "beta_with_lags": " with lags"}
_BEST = "best rival", f"/ {BASELINE}"
_RATIO = f"/ {BASELINE} is that model's error as a hedge, over that of one plain beta."
_NO_FORECAST = "RMSPE is the error of a hedge given the market's day, and no forecast."
_MORE = "fcapm report shows each stock, and fcapm export STORE betas writes theirs."


class _Parts(NamedTuple):
    answers: list[str]
    title: str
    header: list[str]
    rows: list[list[str]]
    notes: list[str]  # on the table
    left_out: list[str]


class Summary:
    """What `fcapm fit` prints. `print` gives it as text, and a notebook sets it as a table."""

    def __init__(self, fits: Iterable[FitResults]) -> None:
        first, *later = fits
        self._parts = _of_periods([first, *later]) if later else _of_one(first)

    def __repr__(self) -> str:
        answers, title, header, rows, notes, left_out = self._parts
        lines = [*answers, "", title, *table_lines(header, rows), " ".join(notes), *left_out]
        return "\n".join(map(one_line, lines)).strip()

    def _repr_html_(self) -> str:
        def each(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{escape(one_line(text))}</{tag}>" for text in texts)

        answers, title, header, rows, notes, left_out = self._parts
        body = "".join(f"<tr>{each('th', row[:1])}{each('td', row[1:])}</tr>" for row in rows)
        html = (
            f"<ul>{each('li', answers)}</ul>{each('p', [title])}"
            f"<table><thead><tr>{each('th', header)}</tr></thead><tbody>{body}</tbody></table>"
            f"<p>{each('small', [' '.join([*notes, *left_out])])}</p>"
        )
        # The classes keep Jupyter from reading the dollar signs in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{html}</div>'


def summary(store: StoreOrResults, name: str = DEFAULT_NAME) -> Summary:
    """What `fcapm fit` prints: the betas, the models side by side, and what was left out.

    After a fit by year or quarter it has a row for each period, and a name such as default-2021
    gives one period in full.

    It takes a store and the `name` of a fit, or the results that `fit` or `open_results` gave.
    `print` shows it as text, and a notebook sets it as a table.
    """
    return Summary(open_fits(store, name).values())


def describe(fit: FitResults) -> str:
    days, settings = fit.used_days, fit.record["settings"]
    return (
        f"Results {settings['name']!r}: market {settings['market']}, {plural(len(days), 'day')} "
        f"from {days[0]} to {days[-1]}, the last {comparisons.compared_days(fit)} predicted"
    )


def left_out(fit: FitResults) -> Iterator[str]:
    for reason, stocks in comparisons.stocks_left_out(fit).items():
        yield f"No RMSPE {reason} for {plural(len(stocks), 'stock')}: {listing(stocks)}."
    if unlisted := int((~fit.listed).sum()):
        yield f"Not listed in this period: {plural(unlisted, 'stock')}."
    status = fit.status_in_period
    counts = {reason: int((status == code).sum()) for code, reason in DAY_REASONS.items()}
    if any(counts.values()):
        reasons = "; ".join(f"{reason} {count:,}" for reason, count in counts.items() if count)
        yield f"Stock-days left out: {reasons}."
    bad_prints, splits = (int(fit[name].sum()) for name in ("bad_prints", "splits"))
    if bad_prints:
        yield f"{plural(bad_prints, 'bad print')} treated as gaps."
    if splits:
        yield (
            f"{plural(splits, 'daily return')} left out of capm as unadjusted splits or "
            "contradicted actions; give the right ones to fcapm ingest with --actions."
        )


def _of_one(fit: FitResults) -> _Parts:
    columns = {"stocks": ("stocks", ","), "r2": ("R²", ".4f")}
    columns |= {"rmse": ("RMSE", ".4f"), "rmspe": ("RMSPE", ".4f")}
    rows, answers = [*compare_models(fit)], []
    if medians := [f"{beta:.2f}{_BETAS[name]}" for name, beta in _medians(fit).items()]:
        answers.append(f"The median beta is {', '.join(medians)}.")
    tests = *comparisons.beta_rejections(fit), *comparisons.assumption_rejections(fit)
    answers += [test.sentence for test in tests if test.stocks]
    notes = ["Means over the stocks.", _NO_FORECAST]
    if any(MODELS[model].daily for model in fit.models):
        notes.append("capm is daily, and not comparable.")
    notes += caveats.for_factors(fit.models, fit.record["settings"]["factors"])
    if best := _best(fit):
        columns |= {"rmspe_ratio": (f"/ {BASELINE}", ".3f"), "share_won": ("won", ".0%")}
        columns |= {"dm": ("DM", "+.2f"), "dm_p": ("p", "")}
        gain, rival = comparisons.gap_text(best["rmspe_ratio"]), f"one plain beta ({BASELINE})"
        if best["rmspe_ratio"] < 1:
            answers.append(f"{best['model']} hedged best, with {gain} less error than {rival}.")
        else:
            answers.append(f"No model hedged with less error than {rival}.")
        notes.append(
            f"won is the share of stocks with less error than under {BASELINE}, and DM and p test "
            "the difference."
        )
        notes += for_few_test_days(fit)
    if floor := comparisons.no_hedge(fit):
        rows.append(floor | {"model": caveats.NO_HEDGE})
        columns["r2_out"] = ("R² out", "z.4f")

    def cell(value: float, style: str) -> str:
        return figure(value, style) if style or np.isnan(value) else three_places(value)

    return _Parts(
        [*answers, *doubts_on_means(fit)],
        describe(fit),
        ["model", *(title for title, _ in columns.values())],
        [[row["model"], *(cell(row[key], columns[key][1]) for key in columns)] for row in rows],
        notes,
        [*left_out(fit), _MORE],
    )


def _of_periods(fits: list[FitResults]) -> _Parts:
    rows, betas = [], dict[str, float]()
    for fit in fits:
        medians, best = _medians(fit), _best(fit)
        betas |= {fit.period: medians["beta"]} if "beta" in medians else {}
        cells = [figure(medians.get(name, np.nan), ".2f") for name in _BETAS]
        cells += [best["model"], f"{best['rmspe_ratio']:.3f}"] if best else ["-", "-"]
        rows.append([fit.period, f"{len(fit.fitted_stocks):,}", *cells])
    answers, last = [comparisons.lowest_and_highest(betas)] if betas else [], fits[-1]
    doubts = {fit.period: map(Advice, doubts_on_means(fit)) for fit in fits}
    answers += [text for text, _ in once_a_kind(doubts)]
    shown = f"the last {MOST_PERIODS} of " if len(fits) > MOST_PERIODS else ""
    name = last.settings.name
    return _Parts(
        answers,
        f"Results {name.rpartition('-')[0]!r}: market {last.settings.market}, {shown}"
        f"{len(fits)} periods, with their median betas",
        ["period", "stocks", "beta", "first hour", "last hour", "night", "with lags", *_BEST],
        rows[-MOST_PERIODS:],
        [_RATIO, "fcapm report has all periods, and fcapm info what each left out."],
        [],
    )


def _best(fit: FitResults) -> dict[str, Any] | None:
    """The row of the model with the least error beside one beta's."""
    rivals = [row for row in compare_models(fit) if np.isfinite(row["rmspe_ratio"])]
    return min(rivals, key=lambda row: row["rmspe_ratio"], default=None)


def _medians(fit: FitResults) -> dict[str, float]:
    known = {name: fit.measures[name][np.isfinite(fit.measures[name])] for name in _BETAS}
    return {name: float(np.median(betas)) for name, betas in known.items() if len(betas)}
