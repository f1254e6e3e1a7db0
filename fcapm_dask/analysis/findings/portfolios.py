"""What the back-test of minimum-variance portfolios shows."""

from collections.abc import Iterator

import xarray as xr

from fcapm_dask.analysis.findings.wording import Finding, in_words
from fcapm_dask.analysis.uses.backtest import backtest_table
from fcapm_dask.analysis.uses.cross_section import CrossSection
from fcapm_dask.kernels.inference.chance import CLAIM_LEVEL, PROVING_TEST_DAYS
from fcapm_dask.kernels.inference.comparisons import equal_volatility_p
from fcapm_dask.settings.fit import EQUAL_WEIGHT


def backtest(together: CrossSection) -> Iterator[Finding]:
    if together.minimum_variance is not None:
        text, claims = compare_strategies(together.minimum_variance)
        yield Finding(" ".join([text, *together.backtest_notes]), claims)


def compare_strategies(found: xr.Dataset) -> Finding:
    """Names a strategy only if the days prove it calmer than some other."""
    table, days = backtest_table(found).set_index("strategy"), found.sizes["day"]
    equal, fitted = table.loc[EQUAL_WEIGHT], table["volatility"].drop(EQUAL_WEIGHT)
    low, high = f"{fitted.min():.2f}%", f"{fitted.max():.2f}%"
    text = (
        f"Over {days:,} days, the daily volatility of equal weights is {equal['volatility']:.2f}% "
        f"(95% interval {equal['volatility_lower']:.2f}% to {equal['volatility_upper']:.2f}%). "
        "That of minimum-variance weights is "
        + (f"{low}." if low == high else f"{low} to {high}, depending on the strategy.")
    )
    if days < PROVING_TEST_DAYS:
        return Finding(f"{text} It takes {PROVING_TEST_DAYS} days to prove one of them the calmer.")

    best = str(table["volatility"].idxmin())
    others = table.index.drop(best)
    returns = found["excess_return"]
    p = equal_volatility_p(
        returns.sel(strategy=best).values, returns.drop_sel(strategy=best).values
    )
    # The calmest was picked after the fact, so every pair counts as tested.
    proven = p < CLAIM_LEVEL / (len(table) * len(others) / 2)
    if not proven.any():
        return Finding(f"{text} These days cannot tell the calmest from any other.")
    beaten, tied, own = others[proven].tolist(), others[~proven].tolist(), table.loc[best]
    text += (
        f" {best} has {own['volatility']:.2f}%, with a gross position of {own['gross']:.1f} and a "
        f"daily turnover of {own['turnover']:.2f} times the capital. That volatility is less than "
        + (
            f"that of {in_words(beaten)}, but cannot be told from {in_words(tied)}."
            if tied
            else "that of all others."
        )
    )
    return Finding(text, tuple(f"{best} is calmer than {other}" for other in beaten))
