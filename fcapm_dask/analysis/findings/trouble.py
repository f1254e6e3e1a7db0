"""Trouble in the data that is serious enough to stand before every answer.

Each sentence only counts. The stocks' names and the remedies are in the report's notes.
"""

from collections.abc import Iterator

import numpy as np

from fcapm_dask.analysis.quality.advice import MANY, MANY_UNCHANGED, MUCH_BETA
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.curves.trading import STOCKS
from fcapm_dask.errors import plural


def serious_trouble(contents: ReportContents) -> list[str]:
    """Stale results are not among it, since they are flagged in every file."""
    return [*_left_out(contents), *_stale_prices(contents), *_clocks(contents), *_files(contents)]


def _many(count: int, of: int) -> str:
    """The words for a count, or none if it is a small share."""
    return f"{count:,} of {plural(of, 'stock')}" if count >= max(MANY * of, 1) else ""


def _left_out(contents: ReportContents) -> Iterator[str]:
    fit = contents.fit
    rows = fit.metrics[fit.metrics["status"] != "is_the_market"]
    stocks = rows["stock"].nunique()
    unfitted = stocks - len(fit.fitted_stocks)
    if many := _many(unfitted, stocks):
        thin = 2 * fit.record.get("thin", {}).get(STOCKS, 0) > unfitted
        why = ", mostly because they trade too seldom" * thin
        yield f"{many} could not be fitted{why}. The answers are about the others."
    untested = len(fit.fitted_stocks) - fit.scores.dropna(subset="rmspe")["stock"].nunique()
    if fit.test_days and (many := _many(untested, len(fit.fitted_stocks))):
        yield f"{many} could not be predicted on any test day, so no model is judged on them."


def _stale_prices(contents: ReportContents) -> Iterator[str]:
    quality = contents.quality.set_index("stock").loc[contents.fit.fitted_stocks]
    stale = quality["unchanged_share"] >= MANY_UNCHANGED
    if "betas" in contents.fit:
        slow = contents.betas[contents.betas["stale_prices"]]
        mostly_late = slow["beta_with_lags"] - slow["beta"] > slow["beta"].clip(lower=MUCH_BETA)
        stale |= stale.index.isin(slow.loc[mostly_late, "stock"])
    if many := _many(int(stale.sum()), len(stale)):
        yield (
            f"The prices of {many} are stale: they often stand still or make most of their move "
            "late, so a plain beta understates their risk."
        )


def _clocks(contents: ReportContents) -> Iterator[str]:
    if count := int(np.count_nonzero(contents.fit["bar_shift"].values)):
        yield (
            f"The clock of {plural(count, 'stock')} may be wrong: the returns line up "
            "better with the market's one bar earlier or later."
        )


def _files(contents: ReportContents) -> Iterator[str]:
    if count := sum(bool(record["warnings"]) for record in contents.inputs):
        of = len(contents.inputs)
        yield f"{count:,} of {plural(of, 'input file')} gave warnings when read."
