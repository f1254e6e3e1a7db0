"""Every table of a report: its file's name, its numbers and its printed form."""

from collections.abc import Iterator
from dataclasses import fields

import pandas as pd

from fcapm_dask.analysis.comparisons import no_hedge
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.sorts.sectors import SCORES
from fcapm_dask.catalog import BASELINE
from fcapm_dask.kernels.inference.chance import SIGNIFICANCE
from fcapm_dask.locations import redact
from fcapm_dask.reporting.caveats import (
    AGAINST_NO_HEDGE,
    NO_HEDGE,
    for_factors,
    for_few_test_days,
    for_scores,
    heading,
)
from fcapm_dask.reporting.tables import betas, changes, gains, paper, rejections
from fcapm_dask.reporting.tables.portfolios import bands_and_portfolios
from fcapm_dask.reporting.tables.printed import (
    Columns,
    Table,
    count,
    fixed,
    p_value,
    percent,
    plain,
    table_of,
)
from fcapm_dask.settings.fields import flag


def report_tables(contents: ReportContents) -> list[Table]:
    """Those that these results have anything for."""
    dated = bool(contents.periods)
    tables = [
        _models(contents),
        table_of("summary", contents.summary_statistics, paper.summary(contents)),
        *_sectors_and_deciles(contents, "", dated),
        *_betas(contents, dated),
        changes.table(contents.changes),
        *rejections.tables(contents),
        _timing(contents),
        _factors(contents),
        *bands_and_portfolios(contents),
        table_of(
            "stocks", contents.stocks, notes=for_scores(contents.fit.models, contents.fit.factors)
        ),
        table_of("characteristics", contents.characteristics.values),
        table_of("quality", contents.quality),
        _inputs(contents),
        _settings(contents),
    ]
    if dated:
        tables.append(table_of("years", contents.by_period, paper.years(contents)))
    for year, part in contents.periods.items():
        tables += _sectors_and_deciles(part, f"-{year}", dated)
    return [table for table in tables if len(table.frame)]


def _sectors_and_deciles(contents: ReportContents, suffix: str, dated: bool) -> Iterator[Table]:
    yield table_of(f"sectors{suffix}", contents.sectors, paper.sectors(contents, dated))
    yield table_of(f"deciles{suffix}", contents.sorts.deciles, paper.deciles(contents, dated))
    yield table_of(f"gains{suffix}", contents.sorts.gains, gains.by_decile(contents, dated))


def _betas(contents: ReportContents, dated: bool) -> Iterator[Table]:
    """The files have every period. Results of format 1 have no betas."""
    if "betas" in contents.fit:
        every = contents.over_periods
        yield table_of("betas", every(lambda part: part.betas), notes=betas.NOTES)
        yield table_of(
            "sector_betas", every(lambda p: p.sector_betas), [betas.by_sector(contents, dated)]
        )
        yield table_of(
            "beta_spread", every(lambda p: p.beta_spread), [betas.spread(contents, dated)]
        )


def _models(contents: ReportContents) -> Table:
    table = contents.models
    columns: Columns = {"model": ("Model", str), "stocks": ("Stocks", count)}
    if not contents.fit.test_days:
        del columns["stocks"]  # it counts those with an RMSPE
    columns |= {name: (label, fixed) for name, label in contents.metrics.items()}
    notes = ["Means over the stocks; errors are in percent."]
    marked = table.assign(model=table["model"].map(heading))
    if table["r2_out"].count():
        columns["r2_out"] = (SCORES["r2_out"], fixed)
    if floor := no_hedge(table.to_dict("records")):
        marked = pd.concat([marked, pd.DataFrame([floor | {"model": NO_HEDGE}])])
        notes.append(AGAINST_NO_HEDGE)
    groups = [""] * len(columns)
    if table["rmspe_ratio"].count():
        against: Columns = {
            "rmspe_ratio": ("RMSPE ratio", fixed),
            "share_won": ("Stocks won", percent),
            "dm": ("DM", lambda statistic: fixed(statistic, 2)),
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
        notes += for_few_test_days(contents.compared_days)
    notes += for_scores(contents.fit.models, contents.fit.factors, marked=True)
    return table_of(
        "models", table, [plain("The models side by side", marked, columns, notes, groups)]
    )


def _timing(contents: ReportContents) -> Table:
    columns: Columns = {
        "model": ("Model", str),
        "stocks": ("Stocks", count),
        "seconds": ("Seconds in all", fixed),
        "seconds_a_stock": ("Milliseconds a stock", lambda seconds: fixed(1000 * seconds, 2)),
    }
    note = (
        "Processor time for the fit on all days and the refit for each of the "
        f"{len(contents.fit.test_days):,} test days. Work that models share counts for the first."
    )
    title = "Time for each model"
    return table_of("timing", contents.timing, [plain(title, contents.timing, columns, [note])])


def _factors(contents: ReportContents) -> Table:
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
        *for_factors(contents.fit.models, contents.fit.factors),
    ]
    title = "Betas on the market and the factors"
    return table_of("factors", contents.factors, [plain(title, contents.factors, columns, notes)])


def _inputs(contents: ReportContents) -> Table:
    columns: Columns = {"fate": ("", str), "rows": ("Rows", count)}
    title = f"The rows of the store's input files ({len(contents.inputs):,})"
    return table_of("inputs", contents.input_rows, [plain(title, contents.input_rows, columns)])


def _settings(contents: ReportContents) -> Table:
    fit = contents.fit
    grid = fit.cube.require_prices()
    rows = [("calendar", grid.calendar), ("bar", f"{grid.bar_seconds / 60:g} minutes")]
    for field in sorted(fields(fit.settings), key=lambda field: field.name):
        value = fit.record["settings"].get(field.name)
        if value not in (None, []):
            text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
            rows.append((flag(field.name), redact(text)))
    rows.append(("fitted by", f"fcapm-dask {fit.record['version']}"))
    table = pd.DataFrame(rows, columns=["setting", "value"])
    columns: Columns = {"setting": ("Setting", str), "value": ("Value", str)}
    return table_of("settings", table, [plain("Settings of the fit", table, columns)])
