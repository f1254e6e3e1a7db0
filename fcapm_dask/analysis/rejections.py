"""How many stocks each test rejects, beside how many chance would."""

from typing import NamedTuple

import numpy as np

from fcapm_dask.analysis.comparisons import Variables, beta_measures
from fcapm_dask.errors import plural
from fcapm_dask.kernels.inference.betas import p_values
from fcapm_dask.kernels.inference.chance import BITS, CLAIM_LEVEL, SIGNIFICANCE, Chance, chance_of
from fcapm_dask.settings.fit import TESTS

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


def of_assumptions(results: Variables) -> list[Rejections]:
    """A row for each test of --tests that the fit made."""
    made = (test for test in TESTS if f"{test}_p" in results)
    return _rows(results, {test: np.asarray(results[f"{test}_p"]) for test in made})


def of_constant_betas(results: Variables) -> list[Rejections]:
    """A row for each test in the table of betas."""
    found = p_values(beta_measures(results)) if "betas" in results else {}
    return _rows(results, {name.removesuffix("_p"): p for name, p in found.items()})


def _rows(results: Variables, p_by_test: dict[str, np.ndarray]) -> list[Rejections]:
    drawn = bool(p_by_test) and "chance_rejections" in results
    draws, rows = np.asarray(results["chance_rejections"]) if drawn else None, []
    for test, p in p_by_test.items():
        tested, rejected = np.isfinite(p), int((p < SIGNIFICANCE).sum())
        stocks, of_market = int(tested.sum()), f"market_{test}_p"
        market = float(results[of_market]) if of_market in results else np.nan
        chance = Chance(np.nan, np.nan, np.nan)
        if draws is not None and stocks:
            chance = chance_of(rejected, draws[tested].astype(np.int8) & BITS[test] > 0)
        rows.append(
            Rejections(test, stocks, rejected, rejected / (stocks or np.nan), market, *chance)
        )
    return rows


def beyond_chance(row: Rejections) -> bool:
    """The two tests of one beta are one question, and so are the two of the assumptions."""
    return bool(row.count_p < CLAIM_LEVEL / 2)


def in_a_sentence(row: Rejections) -> str:
    text = (
        f"{NULLS[row.test].capitalize()} is rejected at {SIGNIFICANCE:.0%} for {row.rejected:,} of "
        f"{plural(row.stocks, 'stock')}"
    )
    if np.isnan(row.chance_low):
        return f"{text}; these results do not tell how many chance would give, so fit again."
    return f"{text}; chance alone gives {row.chance_low:,.0f} to {row.chance_high:,.0f}."
