"""The first screen's five answers. Each claims only what one of the full findings claims."""

from typing import Any, NamedTuple

import pandas as pd

from fcapm_dask.analysis.findings import changes, models
from fcapm_dask.analysis.findings.wording import Finding, in_words
from fcapm_dask.analysis.overview import FELL, MANY_STOCKS, ROSE, SLOW, Overview
from fcapm_dask.analysis.rejections import beyond_chance
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.catalog import BASELINE
from fcapm_dask.errors import plural
from fcapm_dask.kernels.inference.chance import PROVING_TEST_DAYS


class Answers(NamedTuple):
    """None where the results have no table of betas."""

    how_much: Finding | None
    when: Finding | None
    how_fast: Finding | None
    changed: Finding | None
    beaten: Finding


def answers(overview: Overview) -> Answers:
    beaten = one_beta_beaten(overview.contents)
    if overview.betas.empty:
        return Answers(None, None, None, None, beaten)
    tests = {row.test: row for row in overview.contents.beta_tests.itertuples()}
    return Answers(
        _how_much(overview),
        _when(overview, tests["varies"]),
        _how_fast(overview),
        _changed(overview, tests["change"]),
        beaten,
    )


def _subject(overview: Overview) -> str:
    return "The median stock" if len(overview.betas) > 1 else "The stock"


def _how_much(overview: Overview) -> Finding:
    betas = overview.betas["beta"]
    low, median, high = betas.quantile([0.1, 0.5, 0.9])
    text = (
        f"{_subject(overview)} moves {median:z.2f}% when the market moves 1%; that number is its "
        "beta."
    )
    if len(betas) >= MANY_STOCKS:
        text += f" Four stocks in five have a beta between {low:z.2f} and {high:z.2f}."
    elif len(betas) > 1:
        text += f" The betas run from {betas.min():z.2f} to {betas.max():z.2f}."
    return Finding(text)


def _counted(row: Any, what: str) -> Finding:
    """A verdict on the number of stocks whose beta fails a test of being constant."""
    if not row.stocks:
        return Finding(f"These data allow no test of whether betas {what}.")
    count = f"a test flags {row.rejected:,} of {plural(row.stocks, 'stock')}"
    if pd.isna(row.chance_low):
        return Finding(f"Fit again to learn whether betas {what}: {count}, which may be chance.")
    chance = f"chance alone would flag {row.chance_low:,.0f} to {row.chance_high:,.0f}"
    if beyond_chance(row):
        return Finding(f"Betas {what}: {count}, where {chance}.", (row.test,))
    close = ", too close to call" * bool(row.rejected > row.chance_high)
    return Finding(f"There is no proof that betas {what}: {count}, and {chance}{close}.")


def _when(overview: Overview, test: Any) -> Finding:
    text, claims = _counted(test, "vary through the day")
    first, last = overview.medians[["beta_first_hour", "beta_last_hour"]]
    if pd.notna(first + last):
        text += f" The median is {first:z.2f} in the first hour and {last:z.2f} in the last."
    return Finding(text, claims)


def _how_fast(overview: Overview) -> Finding:
    """It only describes: no test says how many stocks would look slow by chance."""
    (bar, lags), speed = overview.minutes, overview.speed
    at_once, in_all = overview.medians[["beta", "beta_with_lags"]]
    text = (
        f"{_subject(overview)} has moved {at_once:z.2f}% within the same {bar:g}-minute bar, and "
        f"{in_all:z.2f}% after {lags:g} more minutes. "
    )
    if SLOW not in speed.index:
        return Finding(text + "No stock stands out as slow.")
    slow = int(overview.betas["stale_prices"].sum())
    return Finding(
        f"{text}{slow:,} of {len(overview.betas):,} look{'s' * (slow == 1)} slow: much of the "
        "move comes late."
    )


def _changed(overview: Overview, test: Any) -> Finding:
    if len(overview.by_period):
        medians = overview.by_period["median"]
        low, high = medians.idxmin(), medians.idxmax()
        text, claims = _counted(test, f"changed within {overview.fit.period}")
        if len(overview.contents.changes):  # that test spans all periods
            text, claims = changes.in_brief(overview.contents, 1)
        return Finding(
            f"The median beta was lowest in {low} ({medians[low]:z.2f}) and highest in {high} "
            f"({medians[high]:z.2f}). {text}",
            claims,
        )
    text, claims = _counted(test, "changed over these days")
    if claims:
        rose, fell = (len(overview.changed[way]) for way in (ROSE, FELL))
        text += f" Of those, {rose:,} rose and {fell:,} fell."
    return Finding(text, claims)


def one_beta_beaten(contents: ReportContents) -> Finding:
    table, days = models.of_curves(contents), contents.compared_days
    if table.empty:
        why = (
            "no test day was left" if contents.fit.curve_models else "no intraday model was fitted"
        )
        return Finding(f"These results cannot tell, since {why}.")
    ratios = table["rmspe_ratio"].dropna()
    if ratios.empty:
        best = table["r2_out"].idxmax()
        lacking = "another model" if BASELINE in table.index else f"the model {BASELINE}"
        return Finding(
            f"Fit {lacking} as well to compare. On unseen days, the model {best} explained "
            f"{table.at[best, 'r2_out']:z.1%} of the stocks' moves."
        )
    winners = models.winners(contents)
    best = ratios[winners or ratios.index].idxmin()
    when = plural(days, "unseen day")
    when += f" of {contents.fit.period}" * (len(contents.periods) > 1)
    gain = f"the model {best} hedged with {1 - ratios[best]:.1%} less error than a single beta"
    claims: tuple[str, ...] = ()
    if winners:
        text, claims = f"Yes. On {when}, {gain}. That is more than chance", (f"gain of {best}",)
        text += ", unless its worst days are yet to come."
    elif ratios[best] >= 1:
        text = f"Not here. On {when}, no model hedged with less error than a single beta."
    elif days < PROVING_TEST_DAYS:
        text = f"Not proven. On {when}, {gain}, but a proof takes {PROVING_TEST_DAYS} days."
    else:
        text = f"Not proven. On {when}, {gain}, but that could be chance."
    if (table["r2_out"] <= 0).all():
        text += " No model did better than not hedging at all."
    if ratios[best] < 1:
        text += models.helped(contents, [best])
    own = f" in {contents.fit.period}"
    earlier = [c for f in models.by_period(contents) for c in f.claims if not c.endswith(own)]
    if earlier:
        periods = sorted({claim.rpartition(" in ")[2] for claim in earlier})
        text += f" Some model's gain was significant in {in_words(periods)}."
    return Finding(text, (*claims, *earlier))
