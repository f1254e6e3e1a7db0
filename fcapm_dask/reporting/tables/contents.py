"""Every table of a report: its file's name, its numbers and its printed form."""

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial

import pandas as pd

from fcapm_dask.analysis import betas, models
from fcapm_dask.analysis.advice import doubts_on_means
from fcapm_dask.analysis.backtest import backtest_table, report_backtest
from fcapm_dask.analysis.comparisons import (
    COUNT_LEVEL,
    NULLS,
    STATIONARITY,
    for_few_test_days,
    no_hedge,
)
from fcapm_dask.analysis.deciles import decile_gains, decile_scores
from fcapm_dask.analysis.forecasts import MONTH, Outlook, leading_scores
from fcapm_dask.analysis.portfolio import exposure_table, report_exposure
from fcapm_dask.analysis.prediction import band_coverage, report_sample, sample_notes
from fcapm_dask.analysis.quality import input_rows, stock_days
from fcapm_dask.analysis.sectors import sector_scores, stock_scores, summary_statistics
from fcapm_dask.catalog import BASELINE
from fcapm_dask.kernels.inference.comparisons import CLAIM_LEVEL, SIGNIFICANCE
from fcapm_dask.locations import redact
from fcapm_dask.reporting import caveats
from fcapm_dask.reporting.tables import paper
from fcapm_dask.reporting.tables.printed import (
    BETAS,
    MISSING,
    SHARES,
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
from fcapm_dask.results import prices
from fcapm_dask.results.datasets import with_id_column
from fcapm_dask.results.firms import characteristics
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.settings.fields import flag
from fcapm_dask.settings.outputs import DEFAULT_LEVEL

_CHANGES = (
    "A sector's beta on a day is the mean of its stocks' betas from that day's bars. The day shown "
    "is the likeliest first day of the new beta, and may be some weeks off; a slow drift shows as "
    "steps. Before and After are means up to the neighbouring changes. The test takes the days as "
    f"its sample. Adjusted p allows for the number of sectors, and below {CLAIM_LEVEL:g} the "
    "change counts as proven. A sector without a proven change has a row for its likeliest one."
)
_CHANGE = (
    "The change is a security's beta in the last period in which it was fitted, less that in the "
    "first. Chance seldom gives more than twice its standard error."
)
_CHANCE = (
    "Stocks share their days, so chance rejects many together. If the null hypothesis holds for "
    "all, the count lies in the given range 95 times in 100; p is the chance of so high a count. "
    f"The report makes many tests, and so takes only p < {COUNT_LEVEL} as proof."
)
_METHODS = (
    "ols is the textbook's beta, from a year of daily returns. blume, vasicek and welch are its "
    "usual corrections, and realized is the beta of half a year's nights and half hours. Standard "
    "errors are in brackets, and are too small on less than a year."
)
_NOT_ALL = "Only the latest years are scored here; fcapm export STORE forecast-scores has all."


def report_tables(fit: FitResults) -> list[Table]:
    """Those that these results have anything for."""
    tables = [
        _models(fit),
        *_of_the_paper(fit, ""),
        *_of_betas(fit),
        _timing(fit),
        _factors(fit),
        *_bands_and_portfolios(fit),
        table_of("stocks", stock_scores(fit), notes=caveats.for_scores(fit.models, fit.factors)),
        table_of("characteristics", characteristics(fit).values),
        table_of("quality", stock_days(fit)),
        _settings(fit),
    ]
    of_all = [_changes(fit), _inputs(fit)]
    if fit.periods:
        of_all.append(table_of("years", models.models_by_period(fit), paper.years(fit)))
    if len(fit.periods) > 1:
        of_all.append(table_of("beta_periods", betas.betas_by_period(fit), notes=[_CHANGE]))
    tables = [_dated(table, fit) for table in tables]
    tables += [_dated(table, fit, spanning=True) for table in of_all]
    for period, part in fit.periods.items():
        of_period = [*_of_the_paper(part, f"-{period}"), _assumptions(part, f"-{period}")]
        tables += [_dated(table, part) for table in of_period]
    return [
        replace(table, frame=with_id_column(table.frame, fit.ids))
        for table in tables
        if len(table.frame)
    ]


def _dated(table: Table, fit: FitResults, spanning: bool = False) -> Table:
    parts = [replace(p, title=fit.dated(p.title, spanning=spanning)) for p in table.printed]
    return replace(table, printed=parts)


def _of_the_paper(fit: FitResults, suffix: str) -> Iterator[Table]:
    yield table_of(f"summary{suffix}", summary_statistics(fit), paper.summary(fit))
    yield table_of(f"sectors{suffix}", sector_scores(fit), paper.sectors(fit))
    yield table_of(f"deciles{suffix}", decile_scores(fit), paper.deciles(fit))
    yield table_of(f"gains{suffix}", decile_gains(fit), paper.gains(fit))


def _models(fit: FitResults) -> Table:
    table = models.model_table(fit)
    columns: Columns = {"model": ("Model", str), "stocks": ("Stocks", count)}
    if not fit.test_days:
        del columns["stocks"]  # it counts those with an RMSPE
    columns |= {name: (label, fixed) for name, label in models.known_metrics(fit).items()}
    notes = ["Means over the stocks; errors are in percent.", *doubts_on_means(fit)]
    marked = table.assign(model=table["model"].map(caveats.heading))
    if table["r2_out"].count():
        columns["r2_out"] = (models.SCORES["r2_out"], fixed)
    if floor := no_hedge(fit):
        marked = pd.concat([marked, pd.DataFrame([floor | {"model": caveats.NO_HEDGE}])])
        notes.append(caveats.AGAINST_NO_HEDGE)
    groups = [""] * len(columns)
    if table["rmspe_ratio"].count():
        against: Columns = {
            "rmspe_ratio": ("RMSPE ratio", fixed),
            "share_won": ("Stocks won", percent),
            "dm": ("DM", two_places),
            "dm_p": ("p", p_value),
            "share_better": ("Better", percent),
            "share_worse": ("Worse", percent),
        }
        columns, groups = columns | against, groups + [f"Against {BASELINE}"] * len(against)
        notes.append(
            f"The RMSPE ratio is the model's error over that of {BASELINE}, and Stocks won is the "
            "share of stocks for which the model's is lower. DM is the Diebold–Mariano test of "
            "whether the two differ by more than chance, from each day's mean squared error over "
            "the stocks; below zero the model is better. Better and Worse are the shares of "
            f"stocks whose own test says so at {SIGNIFICANCE:.0%}."
        )
        notes += for_few_test_days(fit)
    notes += caveats.for_scores(fit.models, fit.factors, marked=True)
    title = "The models side by side"
    return table_of("models", table, [plain(title, marked, columns, notes, groups)])


def _timing(fit: FitResults) -> Table:
    columns: Columns = {
        "model": ("Model", str),
        "stocks": ("Stocks", count),
        "seconds": ("Seconds in all", fixed),
        "seconds_a_stock": ("Milliseconds a stock", lambda seconds: fixed(1000 * seconds, 2)),
    }
    note = (
        "Processor time for the fit on all days and the refit for each of the "
        f"{len(fit.test_days):,} test days. Work that models share counts for the first."
    )
    table = models.timing(fit)
    return table_of("timing", table, [plain("Time for each model", table, columns, [note])])


def _factors(fit: FitResults) -> Table:
    columns: Columns = {
        "model": ("Model", str),
        "factor": ("Predictor", str),
        "stocks": ("Stocks", count),
        "mean": ("Mean", fixed),
        "q1": ("1st quartile", fixed),
        "median": ("Median", fixed),
        "q3": ("3rd quartile", fixed),
    }
    notes = ["A stock's beta is the mean of its curve or surface."]
    notes += caveats.for_factors(fit.models, fit.factors)
    title, table = "Betas on the market and the factors", models.factor_betas(fit)
    return table_of("factors", table, [plain(title, table, columns, notes)])


def _inputs(fit: FitResults) -> Table:
    columns: Columns = {"fate": ("", str), "rows": ("Rows", count)}
    title = f"The rows of the store's input files ({prices.inputs(fit)['files']:,})"
    return table_of("inputs", input_rows(fit), [plain(title, input_rows(fit), columns)])


def _settings(fit: FitResults) -> Table:
    grid = prices.grid(fit)
    rows = [("calendar", grid.calendar), ("bar", f"{grid.bar_seconds / 60:g} minutes")]
    for field in sorted(fields(fit.settings), key=lambda field: field.name):
        value = fit.record["settings"].get(field.name)
        if value not in (None, []) and value is not False:
            text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
            rows.append((flag(field.name), redact(text)))
    rows.append(("fitted by", f"fcapm-dask {fit.record['version']}"))
    table = pd.DataFrame(rows, columns=["setting", "value"])
    columns: Columns = {"setting": ("Setting", str), "value": ("Value", str)}
    return table_of("settings", table, [plain("Settings of the fit", table, columns)])


def _bands_and_portfolios(fit: FitResults) -> Iterator[Table]:
    exposure, notes = report_exposure(fit)
    if exposure is not None:
        notes = [*notes, *caveats.for_factors(fit.models, fit.factors)]
        yield table_of("portfolio", exposure_table(exposure), notes=notes)
    with prices.optional(fit, "the prediction bands and the back-test"):
        yield from _bands_and_backtest(fit)


def _bands_and_backtest(fit: FitResults) -> Iterator[Table]:
    factors, coverage = caveats.for_factors(fit.models, fit.factors), band_coverage(fit)
    columns: Columns = {
        "model": ("Model", str),
        "coverage": ("Points inside", percent),
        "width": ("Mean width (%)", fixed),
        "points": ("Points", count),
    }
    notes = [
        "A point is one stock at one time of one test day. Each band comes from the errors of "
        "earlier test days.",
        caveats.GIVEN_THE_MARKET,
    ]
    notes += [*sample_notes(fit, report_sample(fit)), *factors]
    title = f"How often the {DEFAULT_LEVEL:.0%} prediction bands held"
    yield table_of("bands", coverage, [plain(title, coverage, columns, notes)])
    if (portfolios := report_backtest(fit)) is None:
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
        "gross": ("Gross", two_places),
        "turnover": ("Turnover", two_places),
        "largest": ("Largest", percent),
    }
    note = (
        f"Daily excess returns from {fit.origin} to {portfolios.attrs['at']}. The "
        f"interval is for the volatility of these days. To equal and To {BASELINE} are that "
        "volatility as a multiple of the named strategy's. Largest is the greatest weight of a "
        "single stock, on an average day."
    )
    notes = [note, caveats.BEFORE_COSTS, caveats.EARLIER_DAYS, caveats.GROSS_AND_TURNOVER]
    notes += [*portfolios.attrs["notes"], *factors]
    title, table = "Back-test of minimum-variance portfolios", backtest_table(portfolios)
    yield table_of("backtest", table, [plain(title, table, columns, notes)])


# Betas


def _of_betas(fit: FitResults) -> Iterator[Table]:
    """The files of betas have every period, and the print the last."""
    over_periods = partial(models.over_periods, fit)
    yield table_of("betas", over_periods(betas.stock_betas), notes=[caveats.BETAS])
    yield table_of("sector_betas", over_periods(betas.sector_betas), [_by_sector(fit)])
    yield table_of("beta_spread", over_periods(betas.beta_spread), [_spread(fit)])
    yield _assumptions(fit, "")
    title = "Tests that each stock has one beta"
    yield _rejections("beta_tests", title, models.beta_tests(fit), [])


def _assumptions(fit: FitResults, suffix: str) -> Table:
    notes = [
        "Linearity: the projected Cramér–von Mises test with a wild bootstrap. Stationarity: the "
        f"test of Horváth, Kokoszka and Rice. {fit.settings.draws:,} draws each."
    ]
    if "stationarity" in set(models.assumption_tests(fit)["test"]):
        notes.append(STATIONARITY)
    title = "Tests of the model's assumptions"
    return _rejections(f"tests{suffix}", title, models.assumption_tests(fit), notes)


def _by_sector(fit: FitResults) -> Printed:
    columns: Columns = {
        "sector": ("Sector", str),
        "stocks": ("Stocks", count),
        **{name: (heading, two_places) for name, heading in BETAS.items()},
        "delay": ("Delay", two_places),
        **{name: (heading, percent) for name, heading in SHARES.items()},
    }
    note = (
        f"Varies and Changed count the stocks whose test rejects, at {SIGNIFICANCE:.0%}, one beta "
        "through the day and one beta over the days. Slow counts those whose beta with lags is "
        "clearly above their beta. A sector's stocks move together, so chance alone can make its "
        "shares large."
    )
    groups = ["", "", *["Mean over the stocks"] * 6, *["Share of the stocks"] * 3]
    return plain("Betas by sector", betas.sector_betas(fit), columns, [caveats.BETAS, note], groups)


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
    return plain("The spread of betas across stocks", betas.beta_spread(fit), columns, [note])


def _changes(fit: FitResults) -> Table:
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
    title, table = "When the sectors' betas changed", betas.sector_changes(fit)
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


# Forecasts


def forecast_tables(outlook: Outlook) -> Iterator[Table]:
    latest = outlook.latest.reset_index()
    latest.insert(0, "day", pd.Timestamp(outlook.day))
    latest = with_id_column(latest, outlook.record.ids)
    yield table_of("forecasts", latest, notes=[caveats.OF_A_FORECAST])
    if outlook.movers is not None and len(outlook.movers):
        yield table_of("movers", outlook.movers, notes=[caveats.MOVERS])
    if (scores := outlook.scores) is not None:
        years = scores.loc[scores["year"] != "all", "year"]
        span = " to ".join(dict.fromkeys([years.min(), years.max()]))
        printed = [_by_method(scores, span, [] if outlook.scores_all else [_NOT_ALL])]
        printed += [_by_year(scores, span)] if years.nunique() > 1 else []
        yield table_of("forecast_scores", scores, printed, caveats.OF_SCORES)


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
    ours = scores[(scores["method"] == "forecast") & (scores["year"] != "all")]
    month, next_day = (ours[ours["horizon"] == h].set_index("year") for h in (MONTH, 1))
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
