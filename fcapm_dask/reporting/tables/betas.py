"""The printed tables of betas, of their changes and tests, and of a record's forecasts."""

from collections.abc import Iterator

import pandas as pd

from fcapm_dask.analysis.betas import beta_spread, sector_betas, sector_changes, stock_betas
from fcapm_dask.analysis.comparisons import NULLS, STATIONARITY
from fcapm_dask.analysis.forecasts import MONTH, Outlook, leading_scores
from fcapm_dask.analysis.models import assumption_tests, beta_tests, over_periods
from fcapm_dask.kernels.inference.comparisons import CLAIM_LEVEL, SIGNIFICANCE
from fcapm_dask.reporting.caveats import FORECAST_SCORES, FORECASTS, MOVERS, OF_A_FORECAST
from fcapm_dask.reporting.tables.printed import (
    MISSING,
    Columns,
    Printed,
    Table,
    count,
    fixed,
    p_value,
    percent,
    plain,
    table_of,
    two_places,
)
from fcapm_dask.results.datasets import with_id_column
from fcapm_dask.results.fit_results import FitResults

BETA_NOTES = (
    "A beta is the slope of the stock's bar returns on the market's. The night runs from a close "
    "to the next day's first price, where its curve starts. With lags, the market's last half "
    "hour counts too, and the delay is the share of what the market explains that only those "
    "lags explain.",
)
_CHANGES = (
    "A sector's beta on a day is the mean of its stocks' betas from that day's bars. The day shown "
    "is the likeliest first day of the new beta, and may be some weeks off; a slow drift shows as "
    "steps. Before and After are means up to the neighbouring changes. The test takes the days as "
    f"its sample. Adjusted p allows for the number of sectors, and below {CLAIM_LEVEL:g} the "
    "change counts as proven. A sector without a proven change has a row for its likeliest one."
)
CHANGE = (
    "The change is a security's beta in the last period in which it was fitted, less that in the "
    "first. Chance seldom gives more than twice its standard error."
)
_CHANCE = (
    "Stocks share their days, so chance rejects many together. If the null hypothesis holds for "
    "all, the count lies in the given range 95 times in 100; p is the chance of so high a count."
)
_METHODS = (
    "ols is the textbook's beta, from a year of daily returns. blume, vasicek and welch are its "
    "usual corrections, and realized is the beta of half a year's nights and half hours. Standard "
    "errors are in brackets, and are too small on less than a year."
)
_NOT_ALL = "Only the latest years are scored here; fcapm export STORE forecast-scores has all."


def tables(fit: FitResults) -> Iterator[Table]:
    """The files of betas have every period, and the print the last."""
    yield table_of("betas", over_periods(fit, stock_betas), notes=BETA_NOTES)
    yield table_of("sector_betas", over_periods(fit, sector_betas), [_by_sector(fit)])
    yield table_of("beta_spread", over_periods(fit, beta_spread), [_spread(fit)])
    yield assumptions(fit, "")
    title = "Tests that each stock has one beta"
    yield _rejections("beta_tests", title, beta_tests(fit), [])


def assumptions(fit: FitResults, suffix: str) -> Table:
    notes = [
        "Linearity: the projected Cramér–von Mises test with a wild bootstrap. Stationarity: the "
        f"test of Horváth, Kokoszka and Rice. {fit.settings.draws:,} draws each."
    ]
    if "stationarity" in set(assumption_tests(fit)["test"]):
        notes.append(STATIONARITY)
    title = "Tests of the model's assumptions"
    return _rejections(f"tests{suffix}", title, assumption_tests(fit), notes)


def _by_sector(fit: FitResults) -> Printed:
    columns: Columns = {
        "sector": ("Sector", str),
        "stocks": ("Stocks", count),
        "beta": ("Beta", two_places),
        "beta_first_hour": ("First hour", two_places),
        "beta_last_hour": ("Last hour", two_places),
        "beta_night": ("Night", two_places),
        "beta_with_lags": ("With lags", two_places),
        "delay": ("Delay", two_places),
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
        "Betas by sector",
        sector_betas(fit),
        columns,
        [*BETA_NOTES, note],
        groups,
    )


def _spread(fit: FitResults) -> Printed:
    columns: Columns = {
        "time": ("Time", str),
        "stocks": ("Stocks", count),
        "mean": ("Mean", two_places),
        "sd": ("Standard deviation", two_places),
        "sd_less_noise": ("Less noise", two_places),
        "p10": ("10th percentile", two_places),
        "median": ("Median", two_places),
        "p90": ("90th percentile", two_places),
    }
    note = (
        "The time between the first and the last hour is cut into three equal parts. Less noise "
        "is the standard deviation without the part that the standard errors explain."
    )
    title = "The spread of betas across stocks"
    return plain(title, beta_spread(fit), columns, [note])


def changes(fit: FitResults) -> Table:
    columns: Columns = {
        "sector": ("Sector", str),
        "day": ("Day", lambda day: f"{day:%Y-%m-%d}"),
        "beta_before": ("Before", two_places),
        "beta_after": ("After", two_places),
        "days_before": ("Before", count),
        "days_after": ("After", count),
        "p": ("p", p_value),
        "p_adjusted": ("Adjusted p", p_value),
        "proven": ("Proven", lambda proven: "yes" if proven else "no"),
    }
    groups = ["", "", "Beta", "Beta", "Days", "Days", "", "", ""]
    title, table = "When the sectors' betas changed", sector_changes(fit)
    return table_of("changes", table, [plain(title, table, columns, [_CHANGES], groups)])


def _rejections(name: str, title: str, frame: pd.DataFrame, notes: list[str]) -> Table:
    columns: Columns = {
        "test": ("Null hypothesis", str),
        "stocks": ("Stocks", count),
        "rejected": (f"Rejected at {SIGNIFICANCE:.0%}", count),
        "share": ("Share", percent),
        "chance_low": ("From", count),
        "chance_high": ("To", count),
        "count_p": ("p", p_value),
    }
    groups = [""] * 4 + ["By chance"] * 3
    if "market_p" in frame:
        columns["market_p"], groups = ("The market's p", p_value), [*groups, ""]
    named = frame.assign(test=frame["test"].map(NULLS))
    return table_of(name, frame, [plain(title, named, columns, [*notes, _CHANCE], groups)])


def forecast_tables(outlook: Outlook) -> Iterator[Table]:
    latest = outlook.latest.reset_index()
    latest.insert(0, "day", pd.Timestamp(outlook.day))
    yield table_of("forecasts", with_id_column(latest, outlook.record.ids), notes=[OF_A_FORECAST])
    if outlook.movers is not None and len(outlook.movers):
        yield table_of("movers", outlook.movers, notes=[MOVERS])
    if (scores := outlook.scores) is not None:
        years = scores.loc[scores["year"] != "all", "year"]
        span = " to ".join(dict.fromkeys([years.min(), years.max()]))
        printed = [_by_method(scores, span, [] if outlook.scores_all else [_NOT_ALL])]
        printed += [_by_year(scores, span)] if years.nunique() > 1 else []
        yield table_of("forecast_scores", scores, printed, [FORECAST_SCORES, FORECASTS])


def _with_error(row: pd.Series, name: str) -> str:
    error = row[f"{name}_se"]
    return fixed(row[name]) + (f" ({fixed(error)})" if error > 0 else "")


def _by_method(scores: pd.DataFrame, span: str, notes: list[str]) -> Printed:
    horizons = sorted(set(scores["horizon"]))
    tables = [leading_scores(scores, horizon) for horizon in horizons]
    rows = [
        [
            str(method),
            *(_with_error(table.loc[method], "error_ratio") for table in tables),
            _with_error(next_day, "hedge_ratio"),
            fixed(next_day["turnover_ratio"], 1),
        ]
        for method, next_day in tables[0].iterrows()
    ]
    held = [percent(table.loc["forecast"]["coverage"]) for table in tables]
    return Printed(
        f"The forecasts and other betas, as ratios to the textbook's, {span}",
        ["Beta", *map(str, horizons), "Hedged variance", "Turnover"],
        [rows, [["90% intervals held", *held, MISSING, MISSING]]],
        [_METHODS, *notes],
        ["", *["Squared error over so many sessions"] * len(horizons), *["Next day"] * 2],
    )


def _by_year(scores: pd.DataFrame, span: str) -> Printed:
    own = scores[(scores["method"] == "forecast") & (scores["year"] != "all")]
    month, next_day = (own[own["horizon"] == h].set_index("year") for h in (MONTH, 1))
    rows = [
        [
            str(year),
            *(count(row[name]) for name in ("days", "live_days")),
            fixed(month["error_ratio"].get(year, float("nan"))),
            percent(month["coverage"].get(year, float("nan"))),
            fixed(row["hedge_ratio"]),
        ]
        for year, row in next_day.iterrows()
    ]
    return Printed(
        f"The forecasts year by year, as ratios to the textbook's, {span}",
        ["Year", "Days", "Live", "Squared error", "Intervals held", "Hedged variance"],
        [rows],
        groups=["", "", "", *[f"{MONTH} sessions"] * 2, "Next day"],
    )
