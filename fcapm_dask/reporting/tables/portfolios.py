"""The tables of prediction bands and portfolios."""

from collections.abc import Iterator

from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.catalog import BASELINE
from fcapm_dask.reporting.caveats import (
    BEFORE_COSTS,
    EARLIER_DAYS,
    GIVEN_THE_MARKET,
    GROSS_AND_TURNOVER,
    for_factors,
)
from fcapm_dask.reporting.tables.printed import (
    Columns,
    Table,
    count,
    fixed,
    percent,
    plain,
    table_of,
)
from fcapm_dask.settings.outputs import DEFAULT_LEVEL


def bands_and_portfolios(contents: ReportContents) -> Iterator[Table]:
    fit, together = contents.fit, contents.cross_section
    factors = for_factors(fit.models, fit.factors)
    columns: Columns = {
        "model": ("Model", str),
        "coverage": ("Points inside", percent),
        "width": ("Mean width (%)", fixed),
        "points": ("Points", count),
    }
    notes = [
        "A point is one stock at one time of one test day. Each band comes from the errors of "
        "earlier test days.",
        GIVEN_THE_MARKET,
    ]
    notes += [*together.notes, *factors]
    title = f"How often the {DEFAULT_LEVEL:.0%} prediction bands held"
    yield table_of("bands", together.coverage, [plain(title, together.coverage, columns, notes)])
    notes = [*together.portfolio_notes, *factors]
    yield table_of("portfolio", together.hedge, notes=notes)
    if together.minimum_variance is None:
        return
    columns = {
        "strategy": ("Weights from", str),
        "days": ("Days", count),
        "mean": ("Mean (%)", fixed),
        "volatility": ("Volatility (%)", fixed),
        "volatility_lower": ("95% from", fixed),
        "volatility_upper": ("to", fixed),
        "ratio_to_equal_weight": ("To equal", fixed),
        "ratio_to_realized": (f"To {BASELINE}", fixed),
        "gross": ("Gross", lambda gross: fixed(gross, 2)),
        "turnover": ("Turnover", lambda turnover: fixed(turnover, 2)),
        "largest": ("Largest", percent),
    }
    note = (
        f"Daily excess returns from the first bar to {together.minimum_variance.attrs['at']}. The "
        f"interval is for the volatility of these days. To equal and To {BASELINE} are that "
        "volatility as a multiple of the named strategy's. Largest is the greatest weight of a "
        "single stock, on an average day."
    )
    notes = [note, BEFORE_COSTS, EARLIER_DAYS, GROSS_AND_TURNOVER]
    notes += [*together.backtest_notes, *factors]
    title = "Back-test of minimum-variance portfolios"
    yield table_of("backtest", together.backtest, [plain(title, together.backtest, columns, notes)])
