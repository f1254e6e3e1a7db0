"""The verbs. The command line calls these.

Imports sit inside the functions so that a step pays only for the libraries that it uses.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from fcapm_dask.errors import DataWarning, SettingError
from fcapm_dask.locations import PathLike
from fcapm_dask.progress import log
from fcapm_dask.settings.fields import from_keywords, refuse_unknown
from fcapm_dask.settings.fit import DEFAULT_NAME, FitSettings, ForecastSettings, PanelSettings
from fcapm_dask.settings.ingest import OF_FRAMES, IngestSettings
from fcapm_dask.settings.models import Frame, is_frame
from fcapm_dask.settings.operations import (
    CompactSettings,
    ComputeSettings,
    RemoveSettings,
    RestoreSettings,
    VerifySettings,
)
from fcapm_dask.settings.outputs import ExportSettings, HedgeSettings, ReportSettings
from fcapm_dask.settings.signatures import with_keywords
from fcapm_dask.settings.study_file import Study, parse_study

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from fcapm_dask.analysis.hedge import Hedge
    from fcapm_dask.engine.forecast.run import ForecastSummary
    from fcapm_dask.engine.ingest.run import IngestSummary
    from fcapm_dask.engine.maintenance.rewrite import CompactSummary
    from fcapm_dask.engine.maintenance.verify import Verification
    from fcapm_dask.results.opening import Fits
    from fcapm_dask.settings.keywords import (
        CompactKeywords,
        ExportKeywords,
        FitKeywords,
        ForecastKeywords,
        IngestKeywords,
        PanelKeywords,
        RemoveKeywords,
        ReportKeywords,
        VerifyKeywords,
    )
    from fcapm_dask.side_tables.by_symbol import BySymbol
    from fcapm_dask.store.history import State


@with_keywords
def ingest(
    inputs: Any = None, store: PathLike | None = None, **settings: Unpack[IngestKeywords]
) -> IngestSummary:
    """Read ticks or bars into a store, and return a summary of what was detected, kept and dropped.

    The summary has the `files` that were read, each with what was `detected` and its rows; those
    `already_ingested`, `skipped` as bad, `passed_over` or `empty`; `prices_written` and
    `prices_replaced`; the store's `grid` and `shape`; `notes` on names and actions; and after
    `check` a `sample` of bars.

    Parameters
    ----------
    inputs : a file, folder, glob, URL, or pandas or polars frame, or a list of those
        With `names` or `actions` it may be left out.
    store : the store's folder or URL
        It is created if it does not exist. With `check=True` it may be left out.
    """
    checked = from_keywords(settings, IngestSettings, ComputeSettings)
    from fcapm_dask.engine.ingest import run as engine

    return engine.ingest(inputs, store, *checked)


@with_keywords
def fit(
    data: PathLike | xr.Dataset | xr.DataArray | Frame | Sequence[Frame] | None = None,
    market: str | None = None,
    *,
    store: PathLike | None = None,
    **settings: Unpack[FitKeywords],
) -> xr.Dataset:
    """Fit the models for every stock, and return the results as `open_results` gives them.

    A stock that cannot be fitted gets a `status` that says why, and the fit goes on. If neither the
    data nor the settings have changed, the stored results are returned.

    Parameters
    ----------
    data : a store's folder or URL, a Dataset like `open_cube`'s, or frames as `ingest` reads them
        A store keeps the results. For a Dataset or a frame, they are kept only in memory.
    market : str
        The market's symbol, such as SPY, or equal-weight for the mean of the stocks. Required.
    store : another name for `data`
    """
    refuse_unknown(
        settings, [*FitSettings.field_names(), *ComputeSettings.field_names(), *OF_FRAMES]
    )
    if (data is None) == (store is None):
        raise SettingError("give one store, Dataset or frame to fit, as the first argument")
    given: dict[str, Any] = {**settings, "market": market}
    checked, compute = FitSettings.taken_from(given), ComputeSettings.taken_from(given)
    reading = {name: given[name] for name in OF_FRAMES if given.get(name) is not None}
    source = _as_store(store if data is None else data, reading, checked.bar, compute.workers)
    fits = fit_periods(source, checked, compute)
    from fcapm_dask.results.datasets import results_dataset
    from fcapm_dask.store.datasets import in_tasks, without_dask
    from fcapm_dask.store.folder import Folder

    results = in_tasks(results_dataset(fits, checked.name))
    return without_dask(results) if Folder.at(source).in_memory else results


def _as_store(data: Any, reading: dict[str, Any], bar: str | None, workers: int | None) -> PathLike:
    if isinstance(data, str | os.PathLike):
        for name in reading:
            raise SettingError(f"{name} is for reading a frame; for a store, give it to ingest")
        return data
    import xarray as xr

    from fcapm_dask.engine.ingest import in_memory

    if isinstance(data, xr.Dataset | xr.DataArray):
        return in_memory.store_of_dataset(data, IngestSettings(**reading))
    if not all(map(is_frame, data if isinstance(data, list | tuple) and data else [data])):
        raise SettingError(
            f"a {type(data).__name__} cannot be fitted; give a store, a Dataset like open_cube's, "
            "or a pandas or polars frame"
        )
    return in_memory.store_of_frames(data, IngestSettings(**reading, bar=bar), workers)


def fit_periods(store: PathLike, settings: FitSettings, compute: ComputeSettings) -> Fits:
    """`fit` without xarray, which takes longer to import than a small fit takes to run."""
    from fcapm_dask.analysis.advice import (
        Advice,
        advice,
        for_long_bars,
        once_a_kind,
        outliers,
        shift_warnings,
    )
    from fcapm_dask.engine.fit import run as engine
    from fcapm_dask.results.opening import read_fits

    engine.fit(store, settings, compute)
    fits = read_fits(store, settings.name)
    notes = engine.notes_of([fit.record for fit in fits.values()])
    for period in fits.values():
        notes += shift_warnings(period.stocks, period["bar_shift"])
    by_name = {
        period.record["settings"]["name"] if settings.by else "": [
            *map(Advice, outliers(period)),
            *advice(period),
        ]
        for period in fits.values()
    }
    for text, serious in once_a_kind(by_name):
        (notes.append if serious else log.info)(text)
    for text in for_long_bars(period):
        log.info(text)
    for note in dict.fromkeys(notes):
        warnings.warn(str(note), DataWarning, stacklevel=3)
    return fits


@with_keywords
def forecast(
    store: PathLike, market: str | None = None, **settings: Unpack[ForecastKeywords]
) -> ForecastSummary:
    """Add the store's new days to its record of forecasts, which `open_forecasts` reads.

    If the newest day lacks the market, is cut short or has far fewer stocks than usual, the sound
    days before it are recorded and a DataError is raised. `stocks`, `exclude` and `bar` are those
    of the record unless they are given.

    The summary has the record's `name` and `market`, its last `day` with its number of `stocks`,
    the `days_added`, the unsound days that were `skipped`, and the months whose prices, names or
    actions have been `corrected` since they were recorded. `--json` prints these, `ok` and `error`.

    Parameters
    ----------
    store : the store's folder or URL
    market : str
        The market's symbol, such as SPY, or equal-weight for the mean of the stocks. Required.
    """
    checked = from_keywords({**settings, "market": market}, ForecastSettings, ComputeSettings)
    from fcapm_dask.engine.forecast import run as engine

    return engine.forecast(store, *checked)


def hedge(
    store: PathLike,
    weights: BySymbol,
    horizon: int,
    *,
    name: str = DEFAULT_NAME,
    out: PathLike | None = None,
) -> Hedge:
    """A book's `beta` from the last forecast, and how much of the market to sell against it.

    Between the record's horizons, betas are interpolated in the horizon's logarithm. Cash has a
    beta of 0 and the market one of 1. `--json` prints `ok`, `error` and these attributes:

    - `name`, `market`, `horizon`, `day`, `prices_to`: the record, its last day, and the store's.
    - `beta`, `beta_of`: the weighted sum for `weights`. Otherwise it is the hedge over the `net
      value`, or over the `gross value` if the net is under a tenth of that.
    - `hedge_value`, `hedge_shares`, `market_price`: what to sell, in money and in shares, at the
      close of `day`. A negative hedge is a purchase, and a book of weights has none.
    - `net_value`, `gross_value`: of the hedged positions.
    - `parts`: the beta and hedges for the next session's `night`, `first_hour` and `rest`.
    - `left_out`: positions that have `stopped` trading, are `unknown`, `no_stock` or have
      `no_forecast`. `doubtful`: hedged ones whose status is not `ok`.

    `positions` is a DataFrame with each one's size, `price`, `beta` and interval, `status` and
    `hedge_value`. The book's beta has no interval, since the stocks' errors are not independent.

    Parameters
    ----------
    store : the store's folder or URL
    weights : a file or a DataFrame of weights, shares or money; or a dict or a Series
        A dict has weights. So has a Series, unless its name is shares or market value.
    horizon : int
        For how many sessions the hedge is to be held, from 1 to 63.
    name : str
        The name of the forecasts.
    out : a .csv, .parquet or .xlsx file, which gets the positions
    """
    settings = HedgeSettings(weights=weights, horizon=horizon, name=name)
    from fcapm_dask.analysis import hedge as hedging
    from fcapm_dask.reporting.caveats import FORECASTS
    from fcapm_dask.reporting.files import write_table

    outcome = hedging.hedge(store, settings)
    if out is not None:
        write_table(outcome.positions, out, [FORECASTS])
    return outcome


@with_keywords
def panel(
    store: PathLike,
    market: str,
    every: str = "month",
    window: int = 1,
    *,
    out: PathLike | None = None,
    **settings: Unpack[PanelKeywords],
) -> Any:
    """A DataFrame of betas and returns, with a row for each security and period in which it traded.

    A row's window includes its own period, so lag the betas before you explain returns by them.

    - `date`: the period's last session in the store.
    - `id`, `stock`, `symbol`: the security's id and label, and its symbol on that date.
    - `days`: the window's usable days. With under half of its sessions, the betas are NaN.
    - `beta`, `beta_first_hour`, `beta_last_hour`, `beta_night`, `beta_with_lags`: as in
      `tables.betas`, from the open. A fit's night differs in that it needs 20, and lacks the first.
    - `beta_daily`: the textbook's slope of daily log returns, with an intercept. Like a night, a
      return needs two usable days in a row, so those of a half day and the day after are left out.
    - `beta_se` and so on: standard errors, which need two days.
    - `r2`: the share of the squared bar returns that `beta` explains.
    - `ret`, `ret_night`, `ret_day`: fractions, compounded over all sessions of the row's own
      period.

    Parameters
    ----------
    store : the store's folder or URL
    market : str
        The market's symbol, such as SPY, or equal-weight for the mean of the stocks.
    every : day, month, quarter or year
    window : int
        Over how many periods a row's betas are measured.
    out : a .csv, .parquet or .xlsx file
        The rows then go there, in bounded memory, and its path is returned.
    """
    given = {**settings, "market": market, "every": every, "window": window}
    checked = from_keywords(given, PanelSettings, ComputeSettings)
    from fcapm_dask.engine.panel import open_panel
    from fcapm_dask.reporting.caveats import PANEL
    from fcapm_dask.reporting.files import as_pandas, write_blocks

    with open_panel(store, *checked) as (most, blocks):
        return as_pandas(blocks) if out is None else write_blocks(blocks, out, most, [PANEL])


@with_keywords
def report(store: PathLike | xr.Dataset, out: PathLike, **settings: Unpack[ReportKeywords]) -> Path:
    """Write index.html, tables/ and figures/ into a folder, and return the page's path.

    It shows the fit of this `name`, and the store's forecasts if it has any. Without such a fit it
    shows the record of that name alone. A second run replaces its own files, and no others.

    Parameters
    ----------
    store : a store's folder or URL, or results that you hold
    out : the folder
    """
    (checked,) = from_keywords(settings, ReportSettings)
    from fcapm_dask.reporting.report import write_report
    from fcapm_dask.results.opening import open_for_a_report

    return write_report(*open_for_a_report(store, checked), out, checked.firms)


@with_keywords
def export(
    store: PathLike | xr.Dataset, what: str, out: PathLike, **settings: Unpack[ExportKeywords]
) -> Path:
    """Write prices or results as one long table or one zarr group, and return its path.

    Rows without a value are left out, except in `metrics`. Times are the ends of bars. Results by
    period get a column `year` or `quarter`, and those of a store with names an `id`. `forecasts`
    has `day`, `id`, `stock`, `horizon`, `beta`, `lower`, `upper`, `status` and `recorded`, and in
    the rows of horizon 1 `beta_night`, `beta_first_hour` and `beta_rest`. A zarr folder appears
    only when it is whole, and replaces only an earlier export.

    Parameters
    ----------
    store : a store's folder or URL, or results that you hold
    what : str
        Such as betas, metrics, prices, cube or results. `fcapm export --help` lists them all.
    out : a .csv, .parquet or .xlsx file; for cube and results, a folder whose name ends in .zarr
    """
    (checked,) = from_keywords(settings, ExportSettings)
    from fcapm_dask.reporting import export as exporting

    return exporting.export(store, what, out, checked)


def history(store: PathLike) -> pd.DataFrame:
    """List the changes to a store since it was last compacted.

    Each row has the number of the `state` that a change left, its `time`, and the `change`.
    """
    import pandas as pd

    from fcapm_dask.store import history as states

    table = pd.DataFrame(map(vars, states.history(store)))
    return table.assign(time=pd.to_datetime(table["time"], utc=True))


def restore(store: PathLike, to: int | None = None) -> State:
    """Undo the last change of prices, names or actions, or go back to state `to` of `history`.

    Results and forecasts go back too, except those under a name that the state did not have. It
    returns the new `state`, with its `time` and `change`.
    """
    checked = RestoreSettings(to=to)
    from fcapm_dask.store import history as states

    return states.restore(store, checked.to)


@with_keywords
def remove(store: PathLike, **settings: Unpack[RemoveKeywords]) -> State:
    """Take prices, actions, names, a fit or forecasts out of a store. `restore` brings them back.

    The files of prices and actions still count as ingested, and no forecast changes. It returns the
    new `state`, with its `time` and `change`.

    Parameters
    ----------
    store : the store's folder or URL
    """
    checked = from_keywords(settings, RemoveSettings, ComputeSettings)
    from fcapm_dask.engine.maintenance import rewrite

    return rewrite.remove(store, *checked)


@with_keywords
def compact(store: PathLike, **settings: Unpack[CompactKeywords]) -> CompactSummary:
    """Free disk space by deleting a store's history, and merge the prices of small ingests.

    It returns the `segments_before` and `segments_after`, and the `leftovers_removed`.

    Parameters
    ----------
    store : the store's folder or URL
    """
    checked = from_keywords(settings, CompactSettings, ComputeSettings)
    from fcapm_dask.engine.maintenance import rewrite

    return rewrite.compact(store, *checked)


@with_keywords
def verify(store: PathLike, **settings: Unpack[VerifyKeywords]) -> Verification:
    """Read every file of a store's current state. Damage is a DataError, unless it is repaired.

    It returns the sound `state`, the `files_read`, the `damage` that a repair found, what is still
    `missing`, and `notes`. Each loss has `what` it is, its `stocks`, `first_day` and `last_day`,
    the `inputs` that held it, and the store's damaged `files`.

    Parameters
    ----------
    store : the store's folder or URL
    """
    checked, compute = from_keywords(settings, VerifySettings, ComputeSettings)
    from fcapm_dask.engine.maintenance import repair
    from fcapm_dask.engine.maintenance import verify as engine
    from fcapm_dask.store.input_log import still_missing

    outcome = (repair.repair if checked.repair else engine.verify)(store, compute)
    if outcome.missing:
        warnings.warn(still_missing(outcome.missing), DataWarning, stacklevel=2)
    return outcome


def read_study(study: PathLike, **overrides: Any) -> Study:
    from fcapm_dask.files.encodings import read_text

    return parse_study(read_text(study), study, overrides)
