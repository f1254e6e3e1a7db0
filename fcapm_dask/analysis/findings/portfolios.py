"""What the back-test of minimum-variance portfolios shows."""

from collections.abc import Iterator

from fcapm_dask.analysis.findings.wording import Finding
from fcapm_dask.analysis.uses.cross_section import CrossSection
from fcapm_dask.catalog import BASELINE
from fcapm_dask.study.fit import EQUAL_WEIGHT


def backtest(together: CrossSection) -> Iterator[Finding]:
    if together.minimum_variance is not None:
        table = together.backtest.set_index("strategy")
        volatility = table["volatility"]
        own = volatility.drop([EQUAL_WEIGHT, BASELINE])
        best = (
            f", and {own.min():.2f}% from {own.idxmin()}, the best other model" if len(own) else ""
        )
        yield Finding(
            (
                f"Over {table['days'].max():,} days, the daily volatility of equal weights is "
                f"{volatility[EQUAL_WEIGHT]:.2f}%. That of minimum-variance weights is "
                f"{volatility[BASELINE]:.2f}% from scalar betas{best}."
            )
            + "".join(f" {note}" for note in together.notes)
        )
