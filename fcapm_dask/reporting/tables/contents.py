"""Every table of a report: its file's name, its numbers and its printed form."""

from collections.abc import Iterator
from dataclasses import fields, replace

import pandas as pd

from fcapm_dask.analysis.advice import doubts_on_means
from fcapm_dask.analysis.backtest import backtest_table, report_backtest
from fcapm_dask.analysis.comparisons import compared_days, no_hedge
from fcapm_dask.analysis.deciles import decile_gains, decile_scores
from fcapm_dask.analysis.models import (
    SCORES,
    factor_betas,
    known_metrics,
    model_table,
    models_by_period,
    timing,
)
from fcapm_dask.analysis.portfolio import exposure_table, report_exposure
from fcapm_dask.analysis.prediction import band_coverage, report_sample, sample_notes
from fcapm_dask.analysis.quality import input_rows, stock_days
from fcapm_dask.analysis.sectors import sector_scores, stock_scores, summary_statistics
from fcapm_dask.analysis.stock_views import betas_by_period
from fcapm_dask.catalog import BASELINE
from fcapm_dask.kernels.inference.comparisons import SIGNIFICANCE
from fcapm_dask.locations import redact
from fcapm_dask.reporting.caveats import (
    AGAINST_NO_HEDGE,
    BEFORE_COSTS,
    EARLIER_DAYS,
    GIVEN_THE_MARKET,
    GROSS_AND_TURNOVER,
    NO_HEDGE,
    for_factors,
    for_few_test_days,
    for_scores,
    heading,
)
from fcapm_dask.reporting.tables import betas, paper
from fcapm_dask.reporting.tables.printed import (
    Columns,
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


def report_tables(fit: FitResults) -> list[Table]:
    """Those that these results have anything for."""
    tables = [
        _models(fit),
        *_of_the_paper(fit, ""),
        *betas.tables(fit),
        _timing(fit),
        _factors(fit),
        *_bands_and_portfolios(fit),
        table_of("stocks", stock_scores(fit), notes=for_scores(fit.models, fit.factors)),
        table_of("characteristics", characteristics(fit).values),
        table_of("quality", stock_days(fit)),
        _settings(fit),
    ]
    of_all = [betas.changes(fit), _inputs(fit)]
    if fit.periods:
        of_all.append(table_of("years", models_by_period(fit), paper.years(fit)))
    if len(fit.periods) > 1:
        of_all.append(table_of("beta_periods", betas_by_period(fit), notes=[betas.CHANGE]))
    tables = [_dated(table, fit) for table in tables]
    tables += [_dated(table, fit, spanning=True) for table in of_all]
    for period, part in fit.periods.items():
        own = [*_of_the_paper(part, f"-{period}"), betas.assumptions(part, f"-{period}")]
        tables += [_dated(table, part) for table in own]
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
    table = model_table(fit)
    columns: Columns = {"model": ("Model", str), "stocks": ("Stocks", count)}
    if not fit.test_days:
        del columns["stocks"]  # it counts those with an RMSPE
    columns |= {name: (label, fixed) for name, label in known_metrics(fit).items()}
    notes = ["Means over the stocks; errors are in percent.", *doubts_on_means(fit)]
    marked = table.assign(model=table["model"].map(heading))
    if table["r2_out"].count():
        columns["r2_out"] = (SCORES["r2_out"], fixed)
    if floor := no_hedge(fit):
        marked = pd.concat([marked, pd.DataFrame([floor | {"model": NO_HEDGE}])])
        notes.append(AGAINST_NO_HEDGE)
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
        notes += for_few_test_days(compared_days(fit))
    notes += for_scores(fit.models, fit.factors, marked=True)
    return table_of(
        "models", table, [plain("The models side by side", marked, columns, notes, groups)]
    )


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
    title = "Time for each model"
    return table_of("timing", timing(fit), [plain(title, timing(fit), columns, [note])])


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
    notes = [
        "A stock's beta is the mean of its curve or surface.",
        *for_factors(fit.models, fit.factors),
    ]
    title, table = "Betas on the market and the factors", factor_betas(fit)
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
        notes = [*notes, *for_factors(fit.models, fit.factors)]
        yield table_of("portfolio", exposure_table(exposure), notes=notes)
    with prices.optional(fit, "the prediction bands and the back-test"):
        yield from _bands_and_backtest(fit)


def _bands_and_backtest(fit: FitResults) -> Iterator[Table]:
    factors, coverage = for_factors(fit.models, fit.factors), band_coverage(fit)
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
    notes = [note, BEFORE_COSTS, EARLIER_DAYS, GROSS_AND_TURNOVER]
    notes += [*portfolios.attrs["notes"], *factors]
    title, table = "Back-test of minimum-variance portfolios", backtest_table(portfolios)
    yield table_of("backtest", table, [plain(title, table, columns, notes)])
