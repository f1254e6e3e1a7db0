"""The tables of betas as they are printed."""

from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.kernels.inference.chance import SIGNIFICANCE
from fcapm_dask.reporting.tables.paper import period_in_title
from fcapm_dask.reporting.tables.printed import Columns, Printed, count, fixed, percent, plain

NOTES = (
    "A beta is the slope of the stock's bar returns on the market's. The night runs from a close "
    "to the next day's first price. With lags, the market's last half hour counts too, and the "
    "delay is the share of what the market explains that only those lags explain.",
)


def _beta(value: float) -> str:
    return fixed(value, 2)


def by_sector(contents: ReportContents, dated: bool) -> Printed:
    columns: Columns = {
        "sector": ("Sector", str),
        "stocks": ("Stocks", count),
        "beta": ("Beta", _beta),
        "beta_first_hour": ("First hour", _beta),
        "beta_last_hour": ("Last hour", _beta),
        "beta_night": ("Night", _beta),
        "beta_with_lags": ("With lags", _beta),
        "delay": ("Delay", _beta),
        "share_varies": ("Varies", percent),
        "share_changed": ("Changed", percent),
        "share_stale": ("Slow", percent),
    }
    note = (
        f"Varies and Changed count the stocks whose test rejects, at {SIGNIFICANCE:.0%}, one beta "
        "through the day and one beta over the days. Slow counts those whose beta with lags is "
        "clearly above their beta. A sector's stocks move together, so chance alone can make its "
        "shares large."
    )
    groups = ["", "", *["Mean over the stocks"] * 6, *["Share of the stocks"] * 3]
    return plain(
        f"Betas by sector{period_in_title(contents, dated)}",
        contents.sector_betas,
        columns,
        [*NOTES, note],
        groups,
    )


def spread(contents: ReportContents, dated: bool) -> Printed:
    columns: Columns = {
        "time": ("Time", str),
        "stocks": ("Stocks", count),
        "mean": ("Mean", _beta),
        "sd": ("Standard deviation", _beta),
        "sd_less_noise": ("Less noise", _beta),
        "p10": ("10th percentile", _beta),
        "median": ("Median", _beta),
        "p90": ("90th percentile", _beta),
    }
    note = (
        "The time between the first and the last hour is cut into three equal parts. Less noise "
        "is the standard deviation without the part that the standard errors explain."
    )
    title = f"The spread of betas across stocks{period_in_title(contents, dated)}"
    return plain(title, contents.beta_spread, columns, [note])
