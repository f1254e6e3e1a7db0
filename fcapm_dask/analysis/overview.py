"""The report's first screen: its numbers, and answers that claim no more than the findings."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcapm_dask.analysis.betas import (
    beta_spread,
    measured_betas,
    sector_betas,
    sector_changes,
    stock_betas,
)
from fcapm_dask.analysis.comparisons import (
    Rejections,
    beta_rejections,
    compared_days,
    gap_text,
    lowest_and_highest,
)
from fcapm_dask.analysis.findings import (
    Finding,
    had_factors,
    mean_beta_changes,
    of_curves,
    winners,
    winners_by_period,
)
from fcapm_dask.analysis.forecasts import MONTH, Outlook, leading_scores
from fcapm_dask.analysis.sectors import sector_of, stock_scores
from fcapm_dask.analysis.truth import truth_of
from fcapm_dask.catalog import BASELINE
from fcapm_dask.errors import in_words, listing, plural
from fcapm_dask.kernels.forecast_scores import YEAR
from fcapm_dask.kernels.inference.betas import lags_of
from fcapm_dask.kernels.inference.comparisons import PROVING_TEST_DAYS, SIGNIFICANCE
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.settings.fit import TESTS

TRUE_BETAS = "beta", "beta_first_hour", "beta_last_hour", "beta_with_lags"
QUANTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9}
MANY_STOCKS = 10  # fewer have no 10th and 90th percentile worth showing
MOST_STRETCHES, LEAST_DAYS = 20, 10  # the days are cut into stretches, each with its own betas
ALL, SLOW, ROSE, FELL = "all", "slow", "rose", "fell"


class Overview:
    """All of it describes; what is proven is for the findings to say."""

    def __init__(self, fit: FitResults) -> None:
        self.fit = fit

    @cached_property
    def betas(self) -> pd.DataFrame:
        """By stock, with `true_beta` and so on for the demo. Empty for results of format 1."""
        table, truth = stock_betas(self.fit).set_index("stock"), truth_of(self.fit)
        if truth is None:
            return table
        return table.assign(**{f"true_{name}": truth[name].to_series() for name in TRUE_BETAS})

    @property
    def has_truth(self) -> bool:
        return "true_beta" in self.betas and bool(self.betas["true_beta"].count())

    @cached_property
    def medians(self) -> pd.Series:
        return self.betas.median(numeric_only=True)

    @cached_property
    def sectors(self) -> pd.DataFrame:
        """The table of betas by sector, and the means of the true betas."""
        true = self.betas.filter(like="true_").groupby(sector_of(self.fit)).mean()
        return sector_betas(self.fit).join(true, on="sector")

    @cached_property
    def through_the_day(self) -> pd.DataFrame:
        """The QUANTILES for the night and each part of the day, and the `true` median."""
        table = beta_spread(self.fit).set_index("time")[list(QUANTILES)]
        ends = "first", "last"
        true = {f"{end} hour": self.medians.get(f"true_beta_{end}_hour") for end in ends}
        return table.assign(true=pd.Series(true, dtype=float))

    @cached_property
    def minutes(self) -> tuple[float, float]:
        """Of a bar, and of the market's earlier bars that count toward the beta with lags."""
        bar = prices.bar_seconds(self.fit)
        return bar / 60, lags_of(bar, len(self.fit["v"])) * bar / 60

    @cached_property
    def speed(self) -> pd.DataFrame:
        """Median betas without and with lags, of ALL stocks and of any SLOW ones."""
        betas = self.betas.filter(regex="^(true_)?beta(_with_lags)?$")
        groups = {ALL: betas, SLOW: betas[self.betas["stale_prices"]]}
        groups = {name: group for name, group in groups.items() if len(group)}
        rows = {name: {**group.median(), "stocks": len(group)} for name, group in groups.items()}
        return pd.DataFrame.from_dict(rows, "index").astype({"stocks": int})

    @cached_property
    def changed(self) -> dict[str, pd.Index]:
        """The stocks whose test rejects one beta over the days, as their beta ROSE or FELL."""
        rejected = self.betas[self.betas["change_p"] < SIGNIFICANCE]
        rose = rejected["beta_after"] > rejected["beta_before"]
        return {ROSE: rejected.index[rose], FELL: rejected.index[~rose]}

    @cached_property
    def flagged(self) -> dict[str, list[str]]:
        """The stocks behind each count of the answers and the findings, by what is said of them."""
        betas, scores = self.betas, stock_scores(self.fit).drop_duplicates("stock")
        named = {
            "whose beta varies through the day": betas.index[betas["varies_p"] < SIGNIFICANCE],
            "whose beta rose over the days": self.changed[ROSE],
            "whose beta fell over the days": self.changed[FELL],
            "that look slow": betas.index[betas["stale_prices"]],
        }
        for test in (test for test in TESTS if f"{test}_p" in scores):
            failed = scores[f"{test}_p"] < SIGNIFICANCE
            named[f"that fail the test of {test}"] = scores["stock"][failed]
        return {words: list(stocks) for words, stocks in named.items() if len(stocks)}

    @cached_property
    def by_period(self) -> pd.DataFrame:
        """The QUANTILES of each period's betas, and the `true` median; empty without several."""
        parts = {period: Overview(part) for period, part in self.fit.periods.items()}
        rows = {
            str(period): {name: part.betas["beta"].quantile(q) for name, q in QUANTILES.items()}
            | {"true": part.medians.get("true_beta", np.nan)}
            for period, part in parts.items()
            if len(part.betas)
        }
        return pd.DataFrame.from_dict(rows if len(rows) > 1 else {}, "index")

    @cached_property
    def over_the_days(self) -> pd.DataFrame:
        """The median beta of ALL stocks and of those that `changed`, and `true_all` and so on.

        A row is a stretch of days, named by its middle one. A stock's daily betas are averaged.
        """
        columns, days = {}, self.fit.used_days
        for prefix, betas in measured_betas([self.fit], days, LEAST_DAYS, MOST_STRETCHES).items():
            for name, stocks in {ALL: self.betas.index, **self.changed}.items():
                columns[prefix + name] = betas.reindex(stocks).median()
        return pd.DataFrame(columns).dropna(axis="columns", how="all")


class Answers(NamedTuple):
    how_much: Finding
    when: Finding
    how_fast: Finding
    changed: Finding


def answers(overview: Overview) -> Answers:
    """For results that have a table of betas."""
    tests = {row.test: row for row in beta_rejections(overview.fit)}
    when, changed = _when(overview, tests["varies"]), _changed(overview, tests["change"])
    return Answers(_how_much(overview), when, _how_fast(overview), changed)


def _subject(overview: Overview) -> str:
    return "The median stock" if len(overview.betas) > 1 else "The stock"


def _how_much(overview: Overview) -> Finding:
    betas = overview.betas["beta"]
    moves = f"{_subject(overview)} moves {betas.median():z.2f}% when the market moves 1%"
    return Finding(f"{moves}; that number is its beta.{_range(betas)}")


def _range(betas: pd.Series) -> str:
    if len(betas) >= MANY_STOCKS:
        low, high = betas.quantile([0.1, 0.9])
        return f" Four stocks in five have a beta between {low:z.2f} and {high:z.2f}."
    low, high = betas.min(), betas.max()
    return f" The betas run from {low:z.2f} to {high:z.2f}." if len(betas) > 1 else ""


def _counted(row: Rejections, what: str) -> Finding:
    """A verdict on the number of stocks whose beta fails a test of being constant."""
    if not row.stocks:
        return Finding(f"These data allow no test of whether betas {what}.")
    count = f"a test flags {row.rejected:,} of {plural(row.stocks, 'stock')}"
    if pd.isna(row.chance_low):
        return Finding(f"Fit again to learn whether betas {what}: {count}, which may be chance.")
    chance = f"chance alone would flag {row.chance_low:,.0f} to {row.chance_high:,.0f}"
    if row.beyond_chance:
        return Finding(f"Betas {what}: {count}, where {chance}.", (row.test,))
    close = f", too close to call ({row.near_miss})" if row.near_miss else ""
    return Finding(f"There is no proof that betas {what}: {count}, and {chance}{close}.")


def _when(overview: Overview, test: Rejections) -> Finding:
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
    count = f"{slow:,} of {len(overview.betas):,} {'looks' if slow == 1 else 'look'}"
    return Finding(f"{text}{count} slow: much of the move comes late.")


def _changed(overview: Overview, test: Rejections) -> Finding:
    if len(overview.by_period):
        text, claims = _counted(test, f"changed within {overview.fit.period}")
        if len(sector_changes(overview.fit)):  # that test spans all periods
            text, claims = mean_beta_changes(overview.fit, 1)
        medians = overview.by_period["median"].to_dict()
        return Finding(f"{lowest_and_highest(medians)} {text}", claims)
    text, claims = _counted(test, "changed over these days")
    if claims:
        rose, fell = (len(overview.changed[way]) for way in (ROSE, FELL))
        text += f" Of those, {rose:,} rose and {fell:,} fell."
    return Finding(text, claims)


def one_beta_beaten(fit: FitResults) -> Finding:
    table, days = of_curves(fit), compared_days(fit)
    if table.empty:
        why = "no test day was left" if fit.curve_models else "no intraday model was fitted"
        return Finding(f"These results cannot tell, since {why}.")
    ratios = table["rmspe_ratio"].dropna()
    if ratios.empty:
        best = table["r2_out"].idxmax()
        lacking = "another model" if BASELINE in table.index else f"the model {BASELINE}"
        return Finding(
            f"Fit {lacking} as well to compare. On unseen days, the model {best} explained "
            f"{table.at[best, 'r2_out']:z.1%} of the stocks' moves."
        )
    proven = winners(fit)
    best = ratios[proven or ratios.index].idxmin()
    when = plural(days, "unseen day")
    if len(fit.periods) > 1:
        when += f" of {fit.period}"
    gain = f"the model {best} hedged with {gap_text(ratios[best])} less error than a single beta"
    claims: tuple[str, ...] = ()
    if proven:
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
        text += had_factors(fit, [best])
    wins = winners_by_period(fit)
    earlier = [(model, period) for model, period in wins if str(period) != fit.period]
    if earlier:
        periods = sorted({str(period) for _, period in earlier})
        text += f" Some model's gain was significant in {in_words(periods)}."
    return Finding(text, (*claims, *(f"gain of {model} in {period}" for model, period in earlier)))


def forecast_answers(outlook: Outlook) -> tuple[str, str, str]:
    """Of the betas now, the movers and the scores."""
    betas, movers = outlook.latest[f"beta_{MONTH}"], outlook.movers
    now = f"No stock has a forecast on {outlook.day}."
    if len(betas):
        now = (
            f"For the {MONTH} sessions after {outlook.day}, the median forecast of "
            f"{plural(len(betas), 'stock')} is {betas.median():z.2f}.{_range(betas)}"
        )
    short = f"The record has {plural(len(outlook.record.days), 'day')}, too few to tell."
    moved = short
    if movers is not None:
        moved = "No beta has moved beyond its noise in the last 5, 10 or 21 days."
        if stocks := movers["stock"].tolist():
            moved = f"In the last 5 to 21 days, {listing(stocks, 4)} moved beyond the noise."
        moved += " The test seldom cries wolf, and so it misses most moves."
    return now, moved, short if outlook.scores is None else _scored(outlook.scores)


def _scored(scores: pd.DataFrame) -> str:
    month, next_day = (leading_scores(scores, most).loc["forecast"] for most in (MONTH, 1))
    gain, error = 1 - month["error_ratio"], month["error_ratio_se"]
    verdict = "Not proven." if gain > 0 else "No."
    if gain > 2 * error and month["days"] >= YEAR:  # on fewer, the standard error is too small
        verdict = "Yes."
    doubt = f" (standard error {error:.0%})" if pd.notna(error) else ""

    def less(share: float, digits: int) -> str:
        return f"{abs(share):.{digits}%} {'less' if share > 0 else 'more'}"

    text = (
        f"{verdict} On {plural(month['days'], 'day')}, its beta for the next "
        f"{plural(month['horizon'], 'session')} had {less(gain, 0)} squared error{doubt}, and the "
        f"next day's hedge left {less(1 - next_day['hedge_ratio'], 1)} variance. "
    )
    if pd.notna(month["coverage"]):
        text += f"The 90% intervals held {month['coverage']:.0%} of the time. "
    live = f"{month['live_days']:,} of the days were recorded live."
    return text + (live if month["live_days"] else "All days were filled in later.")
