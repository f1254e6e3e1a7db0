"""Every table of a report: its file's name, its numbers and its printed form."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields

import pandas as pd

from fcapm_dask.analysis.analysis import Analysis
from fcapm_dask.analysis.summary import SIGNIFICANCE
from fcapm_dask.catalog import BASELINE
from fcapm_dask.locations import redact
from fcapm_dask.reporting import paper_tables
from fcapm_dask.reporting.caveats import GIVEN_THE_MARKET, for_factors, for_scores, heading
from fcapm_dask.reporting.printed import Columns, Printed, count, fixed, p_value, percent, plain
from fcapm_dask.study.fields import flag
from fcapm_dask.study.predict import DEFAULT_LEVEL


@dataclass(frozen=True)
class Table:
    name: str
    frame: pd.DataFrame
    printed: list[Printed]  # empty for a table with a row for each stock
    notes: list[str]


def _table(
    name: str, frame: pd.DataFrame, printed: Iterable[Printed] = (), notes: Sequence[str] = ()
) -> Table:
    parts = list(printed)
    said = [*notes, *(note for part in parts for note in part.notes)]
    return Table(name, frame, parts, list(dict.fromkeys(said)))


def report_tables(analysis: Analysis) -> list[Table]:
    """Those that these results have anything for."""
    dated = bool(analysis.years)
    tables = [
        _models(analysis),
        _table("summary", analysis.summary_statistics, paper_tables.summary(analysis)),
        *_sectors_and_deciles(analysis, "", dated),
        _tests(analysis),
        _timing(analysis),
        _factors(analysis),
        *_uses(analysis),
        _table(
            "stocks", analysis.stocks, notes=for_scores(analysis.fit.models, analysis.fit.factors)
        ),
        _table("characteristics", analysis.characteristics.values),
        _table("quality", analysis.quality),
        _inputs(analysis),
        _settings(analysis),
    ]
    if dated:
        tables.append(_table("years", analysis.by_year, paper_tables.years(analysis)))
    for year, part in analysis.years.items():
        tables += _sectors_and_deciles(part, f"-{year}", dated)
    return [table for table in tables if len(table.frame)]


def _sectors_and_deciles(analysis: Analysis, suffix: str, dated: bool) -> Iterator[Table]:
    yield _table(f"sectors{suffix}", analysis.sectors, paper_tables.sectors(analysis, dated))
    yield _table(f"deciles{suffix}", analysis.deciles, paper_tables.deciles(analysis, dated))


def _models(analysis: Analysis) -> Table:
    table = analysis.models
    columns: Columns = {"model": ("Model", str), "stocks": ("Stocks", count)}
    if not analysis.fit.test_days:
        del columns["stocks"]  # it counts those with an RMSPE
    columns |= {name: (label, fixed) for name, label in analysis.metrics.items()}
    groups = [""] * len(columns)
    notes = ["Means over the stocks; errors are in percent."]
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
            "DM is the Diebold–Mariano statistic of the daily mean loss over the stocks; below "
            "zero the model is better. Better and Worse are the shares of stocks whose own test "
            f"says so at {SIGNIFICANCE:.0%}."
        )
    notes += for_scores(analysis.fit.models, analysis.fit.factors, marked=True)
    marked = table.assign(model=table["model"].map(heading))
    return _table(
        "models", table, [plain("The models side by side", marked, columns, notes, groups)]
    )


def _tests(analysis: Analysis) -> Table:
    columns: Columns = {
        "test": ("Null hypothesis", str),
        "stocks": ("Stocks", count),
        "rejected": (f"Rejected at {SIGNIFICANCE:.0%}", count),
        "share": ("Share", percent),
        "market_p": ("The market's p", p_value),
    }
    note = (
        "Linearity: the projected Cramér–von Mises test with a wild bootstrap. Stationarity: the "
        f"test of Horváth, Kokoszka and Rice. {analysis.fit.settings.draws:,} draws each."
    )
    title = "Tests of the model's assumptions"
    return _table("tests", analysis.tests, [plain(title, analysis.tests, columns, [note])])


def _timing(analysis: Analysis) -> Table:
    columns: Columns = {
        "model": ("Model", str),
        "stocks": ("Stocks", count),
        "seconds": ("Seconds in all", fixed),
        "seconds_a_stock": ("Milliseconds a stock", lambda seconds: fixed(1000 * seconds, 2)),
    }
    note = (
        "Processor time for the fit on all days and the refit for each of the "
        f"{len(analysis.fit.test_days):,} test days. Work that models share counts for the first."
    )
    title = "Time for each model"
    return _table("timing", analysis.timing, [plain(title, analysis.timing, columns, [note])])


def _factors(analysis: Analysis) -> Table:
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
        *for_factors(analysis.fit.models, analysis.fit.factors),
    ]
    title = "Betas on the market and the factors"
    return _table("factors", analysis.factors, [plain(title, analysis.factors, columns, notes)])


def _uses(analysis: Analysis) -> Iterator[Table]:
    fit, uses = analysis.fit, analysis.uses
    common = [*uses.notes, *for_factors(fit.models, fit.factors)]
    columns: Columns = {
        "model": ("Model", str),
        "coverage": ("Points inside", percent),
        "width": ("Mean width (%)", fixed),
        "points": ("Points", count),
    }
    notes = ["Each band comes from the errors of earlier test days.", GIVEN_THE_MARKET, *common]
    title = f"How often the {DEFAULT_LEVEL:.0%} prediction bands held"
    yield _table("bands", uses.coverage, [plain(title, uses.coverage, columns, notes)])
    notes = [*uses.portfolio_notes, *for_factors(fit.models, fit.factors)]
    yield _table("portfolio", uses.hedge, notes=notes)
    if uses.minimum_variance is None:
        return
    columns = {
        "strategy": ("Weights from", str),
        "days": ("Days", count),
        "mean": ("Mean (%)", fixed),
        "volatility": ("Volatility (%)", fixed),
        "ratio_to_equal_weight": ("To equal weights", fixed),
        "ratio_to_realized": (f"To {BASELINE}", fixed),
        "gross": ("Gross position", lambda gross: fixed(gross, 2)),
    }
    note = (
        f"Daily excess returns from the first bar to {uses.minimum_variance.attrs['at']}, before "
        f"costs. Each day's weights come from earlier days alone; {BASELINE} stands for scalar "
        "betas. The gross position is the sum of absolute weights."
    )
    title = "Back-test of minimum-variance portfolios"
    yield _table("backtest", uses.backtest, [plain(title, uses.backtest, columns, [note, *common])])


def _inputs(analysis: Analysis) -> Table:
    columns: Columns = {"fate": ("", str), "rows": ("Rows", count)}
    title = f"The rows of the store's input files ({len(analysis.inputs):,})"
    return _table("inputs", analysis.input_rows, [plain(title, analysis.input_rows, columns)])


def _settings(analysis: Analysis) -> Table:
    fit = analysis.fit
    grid = fit.source.cube.require_prices()
    rows = [("calendar", grid.calendar), ("bar", f"{grid.bar_seconds / 60:g} minutes")]
    for field in sorted(fields(fit.settings), key=lambda field: field.name):
        value = fit.results.settings.get(field.name)
        if value not in (None, []):
            text = ", ".join(map(str, value)) if isinstance(value, list) else str(value)
            rows.append((flag(field.name), redact(text)))
    rows.append(("fitted by", f"fcapm-dask {fit.results.record['version']}"))
    table = pd.DataFrame(rows, columns=["setting", "value"])
    columns: Columns = {"setting": ("Setting", str), "value": ("Value", str)}
    return _table("settings", table, [plain("Settings of the fit", table, columns)])
