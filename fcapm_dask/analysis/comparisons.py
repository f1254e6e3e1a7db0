"""Each model against one realized beta, and how many stocks each test rejects beside chance.

It needs no pandas, so that a fit's summary is printed quickly.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.errors import plural
from fcapm_dask.kernels.inference.betas import p_values
from fcapm_dask.kernels.inference.comparisons import (
    BITS,
    CLAIM_LEVEL,
    LEAST_TEST_DAYS,
    PROVING_TEST_DAYS,
    SIGNIFICANCE,
    Chance,
    chance_of,
    diebold_mariano,
)
from fcapm_dask.kernels.scores import mean_of_known, mean_where
from fcapm_dask.results.fit_results import FitResults, computed_once, widely_traded
from fcapm_dask.settings.fit import TESTS
from fcapm_dask.store.variables import Status

STATUS_REASONS = {
    Status.NO_TEST_DAYS: "fitted, but no test day could be predicted",
    Status.TOO_FEW_DAYS: "too few usable days",
    Status.CONSTANT_PRICE: "a constant price",
    Status.FAILED: "no finite solution",
}
RARE_DAYS = "Real losses have rare, huge days, so Diebold–Mariano's p-values can be too small."
# The two tests of one beta are one question, and so are the two of the assumptions.
COUNT_LEVEL = CLAIM_LEVEL / 2
# What each test's null hypothesis is
NULLS = {
    "varies": "one beta through the day",
    "change": "one beta over the days",
    "linearity": "linearity",
    "stationarity": "stationarity",
}
STATIONARITY = (
    "That test asks whether a stock's mean curve drifts over the days, and hardly sees a change of "
    "beta; change_p in the table of betas tests that."
)


@computed_once
def compare_models(fit: FitResults) -> list[dict[str, Any]]:
    """A row for each model.

    It has the `model`, the `stocks` with an RMSPE and the means `r2`, `rmse`, `rmspe`. Against
    `realized`, on the stocks that both predict (NaN where there is no comparison): `rmspe_ratio`,
    `share_won`, Diebold–Mariano on the daily mean loss (`dm`, `dm_p`; below zero is better), and
    the shares of stocks whose own test says better or worse (`share_better`, `share_worse`).
    Then the mean `r2_out`, and the `rmspe_unhedged` of the same stocks.
    """
    models = fit.models
    totals = {name: fit[name] for name in ("r2", "rmse", "rmspe")}
    rmspe, loss = totals["rmspe"], fit["daily_loss"]
    r2_out, unhedged = fit["r2_out"], fit["rmspe_unhedged"]
    rows = []
    for slot, model in enumerate(models):
        row = {"model": model, "stocks": int(np.isfinite(rmspe[slot]).sum())}
        row |= {name: float(mean_of_known(values[slot])) for name, values in totals.items()}
        comparable = BASELINE in models and model != BASELINE and not MODELS[model].daily
        base = models.index(BASELINE) if comparable else slot
        tests = against(rmspe[slot], rmspe[base], loss[slot] - loss[base])
        row |= {name: float(value) if comparable else np.nan for name, value in tests.items()}
        alike = np.isfinite(rmspe[slot]) & (not MODELS[model].daily)
        row["r2_out"] = float(mean_of_known(r2_out[slot]))
        row["rmspe_unhedged"] = float(mean_where(unhedged, alike))
        rows.append(row)
    return rows


def no_hedge(fit: FitResults) -> dict[str, Any]:
    """A row like those of `compare_models` for predicting zero; empty without test days."""
    known = [row for row in compare_models(fit) if np.isfinite(row["rmspe_unhedged"])]
    if not known:
        return {}
    like = max(known, key=lambda row: (row["model"] == BASELINE, row["stocks"]))
    one_beta = like["rmspe"] if like["model"] == BASELINE else np.nan
    ratio = like["rmspe_unhedged"] / (one_beta or np.nan)
    scores = {"stocks": like["stocks"], "rmspe": like["rmspe_unhedged"], "rmspe_ratio": ratio}
    return dict.fromkeys(like, np.nan) | scores | {"r2_out": 0.0}


@computed_once
def compared_days(fit: FitResults) -> int:
    """The test days as the page and the terminal count them: those on which every model of the
    curves predicted more than a few stocks. A stock's first days are never predicted."""
    curves = [not MODELS[model].daily for model in fit.models]
    if not any(curves):
        return len({*fit.test_days} & {*fit.used_days})
    stocks = np.isfinite(fit["daily_loss"][curves]).sum(axis=1)
    stocks = stocks[stocks.any(axis=1)]  # a model that failed throughout is compared with none
    return int(widely_traded(stocks.min(axis=0)).sum()) if len(stocks) else 0


def for_few_test_days(fit: FitResults) -> list[str]:
    """Beside its Diebold–Mariano tests, which a few stocks with more days may make possible."""
    days = compared_days(fit)
    if days < LEAST_TEST_DAYS and all(np.isnan(row["dm"]) for row in compare_models(fit)):
        return [f"There is no Diebold–Mariano test on fewer than {LEAST_TEST_DAYS} test days."]
    if days < PROVING_TEST_DAYS:
        return [
            f"On fewer than {PROVING_TEST_DAYS} test days the Diebold–Mariano test rejects too "
            "often, so no difference here is proven."
        ]
    return [RARE_DAYS]


def against(rmspe: np.ndarray, baseline: np.ndarray, extra_loss: np.ndarray) -> dict[str, Any]:
    """From each stock's two RMSPEs, and the (stocks, days) difference of their losses."""
    both = np.isfinite(rmspe + baseline) & (baseline > 0)
    statistic, p = diebold_mariano(extra_loss)
    tested = both & np.isfinite(p)
    overall, overall_p = diebold_mariano(mean_of_known(extra_loss, axis=0))
    return {
        "rmspe_ratio": mean_where(rmspe, both) / mean_where(baseline, both),
        "share_won": mean_where(rmspe < baseline, both),
        "dm": overall,
        "dm_p": overall_p,
        "share_better": mean_where((p < SIGNIFICANCE) & (statistic < 0), tested),
        "share_worse": mean_where((p < SIGNIFICANCE) & (statistic > 0), tested),
    }


def stocks_left_out(fit: FitResults) -> dict[str, list[str]]:
    """The stocks without an RMSPE, under words that say from which models and why."""
    status, stocks = fit["status"], fit["stock"]
    models, by_reason = fit["model"], defaultdict(list)
    for code, why in STATUS_REASONS.items():
        for stock in np.flatnonzero((status == code).any(axis=0)):
            lacking = models[status[:, stock] == code]
            whose = "any model" if len(lacking) == len(models) else ", ".join(lacking)
            custom = code == Status.FAILED and all(MODELS[model].custom for model in lacking)
            reason = "the estimator failed" if custom else why
            by_reason[f"from {whose} ({reason})"].append(stocks[stock])
    return by_reason


class Rejections(NamedTuple):
    test: str
    stocks: int
    rejected: int
    share: float
    market_p: float  # NaN where the market is not tested
    # Chance gives a count in this range 95 times in 100. NaN in results of format 1.
    chance_low: float
    chance_high: float
    count_p: float

    @property
    def beyond_chance(self) -> bool:
        return bool(self.count_p < COUNT_LEVEL)

    @property
    def near_miss(self) -> str:
        """For an unproven count that a single test would call significant; else empty."""
        if not (self.count_p < SIGNIFICANCE or self.rejected > self.chance_high):
            return ""
        return f"{p_text(self.count_p)}, and a proof among so many tests takes p < {COUNT_LEVEL}"

    @property
    def sentence(self) -> str:
        text = (
            f"{NULLS[self.test].capitalize()} is rejected at {SIGNIFICANCE:.0%} for "
            f"{self.rejected:,} of {plural(self.stocks, 'stock')}"
        )
        if np.isnan(self.chance_low):
            return f"{text}; these results do not tell how many chance would give, so fit again."
        return f"{text}; chance alone gives {self.chance_low:,.0f} to {self.chance_high:,.0f}."


@computed_once
def assumption_rejections(fit: FitResults) -> list[Rejections]:
    """A row for each test of --tests that the fit made."""
    made = (test for test in TESTS if f"{test}_p" in fit)
    return _rejections(fit, {test: fit[f"{test}_p"] for test in made})


@computed_once
def beta_rejections(fit: FitResults) -> list[Rejections]:
    """A row for each test in the table of betas."""
    by_name = p_values(fit.measures) if "betas" in fit else {}
    return _rejections(fit, {name.removesuffix("_p"): p for name, p in by_name.items()})


def _rejections(fit: FitResults, p_by_test: dict[str, np.ndarray]) -> list[Rejections]:
    draws = fit["chance_rejections"] if p_by_test and "chance_rejections" in fit else None
    rows = []
    for test, p in p_by_test.items():
        tested, rejected = np.isfinite(p), int((p < SIGNIFICANCE).sum())
        stocks, of_market = int(tested.sum()), f"market_{test}_p"
        market = float(fit[of_market]) if of_market in fit else np.nan
        chance = Chance(np.nan, np.nan, np.nan)
        if draws is not None and stocks:
            chance = chance_of(rejected, draws[tested].astype(np.int8) & BITS[test] > 0)
        share = rejected / (stocks or np.nan)
        rows.append(Rejections(test, stocks, rejected, share, market, *chance))
    return rows


def three_places(p: float) -> str:
    """A p-value that is significant never looks as if it were not."""
    below = [level for level in (0.001, 0.01, SIGNIFICANCE) if p < level]
    return f"<{below[0]:.3f}" if below and (p < 0.001 or round(p, 3) == below[0]) else f"{p:.3f}"


def p_text(p: float) -> str:
    text = three_places(p)
    return f"p < {text[1:]}" if text.startswith("<") else f"p = {text}"


def gap_text(ratio: float) -> str:
    """How far one error is from another, which never reads as nothing at all."""
    return "under 0.1%" if abs(ratio - 1) < 0.0005 else f"{abs(ratio - 1):.1%}"


def lowest_and_highest(medians: Mapping[str, float]) -> str:
    """Of the periods' median betas."""
    low, high = (end(medians, key=medians.__getitem__) for end in (min, max))
    return (
        f"The median beta was lowest in {low} ({medians[low]:z.2f}) and highest in {high} "
        f"({medians[high]:z.2f})."
    )
