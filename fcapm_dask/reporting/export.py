"""A store's contents for other programs: long tables, streamed in blocks, or one plain zarr group.

Unlike a report, an export takes all stocks, however many there are.
"""

import hashlib
import json
import math
import os
import shutil
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import xarray as xr
import zarr

from fcapm_dask.analysis.backtest import default_backtest, warn_of_omissions
from fcapm_dask.analysis.betas import beta_table, require_betas
from fcapm_dask.analysis.forecasts import STATUS_WORDS, mover_table, score_table
from fcapm_dask.analysis.models import factor_variables, metrics
from fcapm_dask.analysis.portfolio import default_exposure, exposure_table
from fcapm_dask.analysis.prediction import banded_predictions, complete_stocks, even_samples
from fcapm_dask.analysis.quality import action_table
from fcapm_dask.catalog import MODELS
from fcapm_dask.errors import DataError, DataWarning, SettingError, suggestion
from fcapm_dask.locations import PathLike, absolute
from fcapm_dask.reporting import caveats
from fcapm_dask.reporting.files import as_polars, local_path, write_blocks
from fcapm_dask.results.datasets import StoreOrResults, open_results
from fcapm_dask.results.fit_results import STALE, FitResults
from fcapm_dask.results.opening import open_fits, store_behind
from fcapm_dask.results.record import LAST, Record
from fcapm_dask.schedule import Period, kind_of_period
from fcapm_dask.settings.outputs import ExportSettings, ReportSettings
from fcapm_dask.store.arrays import coordinate
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.datasets import open_cube
from fcapm_dask.store.folder import METADATA
from fcapm_dask.store.variables import BANDS, CUBE, RESPONSE_BANDS, RESULTS

GROUPS = {"cube": "prices", "results": "metrics"}  # each with its nearest long table
MARK = "fcapm_dask_export"  # an attribute: the digest of the names and sizes of the files
THREADS = 4  # each holds a chunk
BLOCK_ROWS = 500_000
_UNASKED = (".DS_Store", "._", "Thumbs.db", "desktop.ini")  # what file managers leave behind
OF_WEIGHTS = "portfolio", "portfolio-beta", "portfolio-response"
_ORDER = ("stock", "model", "strategy", "factor", "day", "fit_day", "time", "u", "v")


class Rows(NamedTuple):
    most: int  # known before any is read; rows without a value are then left out
    blocks: Iterable[pl.DataFrame]
    notes: Sequence[str] = ()

    def write(self, out: PathLike) -> Path:
        return write_blocks(self.blocks, out, self.most, self.notes)


_NO_ROWS = Rows(0, [])


def export(store: StoreOrResults, what: str, out: PathLike, settings: ExportSettings) -> Path:
    """Write what a store holds, or one kind of a fit's results. Rows name their period, if any."""
    name, weights = settings.name, settings.weights
    if what not in (known := [*OF_THE_STORE, *OF_THE_RECORD, *GROUPS, *KINDS]):
        raise SettingError(f"there is nothing called {what!r} to export; {suggestion(what, known)}")
    if weights is not None and what not in OF_WEIGHTS:
        raise SettingError(f"--weights has no bearing on {what}; export portfolio, or leave it out")
    if what in OF_THE_RECORD:
        return OF_THE_RECORD[what](store_behind(store), settings).write(out)
    if settings.start or settings.end:
        raise SettingError(f"--start and --end have no bearing on {what}; leave them out")
    if what in GROUPS:
        return _export_group(store, what, out, name)
    if what in OF_THE_STORE:
        return OF_THE_STORE[what](Cube.open(store_behind(store))).write(out)
    (rows_of, needs), periods, blocks = KINDS[what], [], []
    for period, fit in open_fits(store, name).items():
        fit.options = ReportSettings(weights=weights)
        periods.append(rows := rows_of(fit))
        blocks.append(map(partial(_labelled, period, fit.ids), rows.blocks if rows.most else ()))
    most = sum(rows.most for rows in periods)
    if not most:
        raise SettingError(f"these results have no {what}; that needs {needs}")
    notes = list(dict.fromkeys(note for rows in periods for note in rows.notes))
    table: Iterable[pl.DataFrame] = chain.from_iterable(blocks)
    if what == "metrics":  # a period without test days has fewer columns
        table = [pl.concat(table, how="diagonal_relaxed")]
    return write_blocks(table, out, most, notes)


def _labelled(period: Period | None, ids: Mapping[str, str], block: pl.DataFrame) -> pl.DataFrame:
    if ids and "stock" in block.columns:
        column = block["stock"].replace_strict(dict(ids), return_dtype=pl.String).replace("", None)
        block = block.insert_column(block.columns.index("stock"), column.alias("id"))
    return block.select(pl.lit(period).alias(kind_of_period(period)), pl.all()) if period else block


# Long tables


def _long(data: xr.Dataset, key: Sequence[str] = ()) -> Iterator[pl.DataFrame]:
    """A row for each cell that has a value in one of the `key` variables, or in any."""
    dims = [dim for dim in _ORDER if dim in data.dims]
    step = max(BLOCK_ROWS // math.prod(data.sizes[dim] for dim in dims[1:]), 1)
    for start in range(0, data.sizes[dims[0]], step):
        part = xr.broadcast(data.isel({dims[0]: slice(start, start + step)}))[0].transpose(*dims)
        known = np.any([part[name].notnull().values for name in key or part], axis=0)
        labels = (as_polars(pd.DataFrame({dim: part[dim].values}))[dim] for dim in dims)
        columns = [axis.gather(at) for axis, at in zip(labels, np.nonzero(known), strict=True)]
        columns += [pl.Series(str(n), part[n].values[known], nan_to_null=True) for n in part]
        yield pl.DataFrame(columns).rename({"fit_day": "day"}, strict=False)


def _prices(cube: Cube) -> Rows:
    def blocks() -> Iterator[pl.DataFrame]:
        for rows in cube.stock_blocks():
            labels = ("stock", cube.stocks[rows]), ("day", cube.days), ("time", cube.times)
            coords = {dim: coordinate(dim, names) for dim, names in labels}
            values = {n: cube.read(n, rows) for n in CUBE if cube.has(n)}
            if "open" in values:  # on the row of the day's first bar
                priced = ~np.isnan(values["price"])
                values["open"] = np.where(priced.cumsum(axis=2) == 1, values["open"], np.nan)
            variables = {name: (CUBE["price"].dims, array) for name, array in values.items()}
            yield from _long(xr.Dataset(variables, coords), ["price"])

    return Rows(math.prod(cube.shape), blocks())


def _whole(table: pd.DataFrame, notes: Sequence[str]) -> Rows:
    return Rows(len(table), [as_polars(table)], notes)


def _metrics(fit: FitResults) -> Rows:
    def given(model: str) -> str:
        if MODELS[model].daily:
            return "that day's market return; not comparable"
        factors = " and factors" if fit.factors and MODELS[model].factors else ""
        return f"that day's market curve{factors}; no forecast"

    table = metrics(fit, fit.stocks)
    table["given"] = table["model"].map({model: given(model) for model in fit.models})
    return _whole(table, caveats.for_scores(fit.models, fit.factors))


def _stored(
    fit: FitResults, names: Sequence[str], models: list[str], notes: Sequence[str] = ()
) -> Rows:
    """Those of the variables that the results have."""
    names = [name for name in names if name in fit]
    dims = {dim for name in names for dim in RESULTS[name].dims}
    labels: dict[str, Any] = {**fit.labels, "model": models, "stock": fit.fitted_stocks}
    most = math.prod(len(labels[dim]) for dim in dims) if names else 0
    blocks = (
        _long(xr.Dataset({name: fit.read(name, model=models, stock=stocks) for name in names}))
        for stocks in fit.blocks(fit.fitted_stocks)
    )
    return Rows(most, chain.from_iterable(blocks), notes)


def _response(fit: FitResults) -> Rows:
    notes = [caveats.RESPONSE, *caveats.for_factors(fit.linear_models, fit.factors)]
    return _stored(fit, ["response", *RESPONSE_BANDS], fit.linear_models, notes)


def _curves(fit: FitResults) -> Rows:
    names = ["r2_curve", "rmse_curve", "rmspe_curve", "beta_curve"]
    return _stored(fit, names, fit.curve_models, caveats.for_scores(fit.curve_models, fit.factors))


def _factors(variable: str, fit: FitResults) -> Rows:
    models = [model for model, names in factor_variables(fit).items() if variable in names]
    return _stored(fit, [variable], models, caveats.for_factors(models, fit.factors))


def _predictions(fit: FitResults) -> Rows:
    names = ["observed", "prediction", "lower", "upper"]
    parts = (
        banded_predictions(fit, model, stocks)[names].expand_dims(model=[model])
        for model in fit.curve_models
        for stocks in even_samples(fit, fit.fitted_stocks)
    )
    blocks = chain.from_iterable(_long(part, ["prediction"]) for part in parts)
    curves = len(fit.curve_models) * len(fit.fitted_stocks) * len(fit.test_days)
    notes = [caveats.GIVEN_THE_MARKET, *caveats.for_factors(fit.models, fit.factors)]
    return Rows(curves * len(fit["v"]), blocks, notes)


def _portfolio(fit: FitResults) -> Rows:
    exposure, notes = default_exposure(fit, complete_stocks(fit))
    return _NO_ROWS if exposure is None else _whole(exposure_table(exposure), notes)


def _portfolio_surfaces(variable: str, fit: FitResults) -> Rows:
    models = fit.surface_models if variable == "beta" else fit.linear_models
    exposure, notes = default_exposure(fit, complete_stocks(fit)) if models else (None, [])
    if exposure is None:
        return _NO_ROWS
    surfaces = exposure[[variable]].sel(model=models)
    return Rows(surfaces[variable].size, _long(surfaces), notes)


def _minimum_variance(variable: str, note: str, fit: FitResults) -> Rows:
    if (portfolios := default_backtest(fit, complete_stocks(fit))) is None:
        return _NO_ROWS
    warn_of_omissions(portfolios)
    notes = [note, *portfolios.attrs["notes"]]
    return Rows(portfolios[variable].size, _long(portfolios[[variable]]), notes)


def _forecasts(store: PathLike, settings: ExportSettings) -> Rows:
    start = settings.start if settings.start or settings.end else LAST
    record = Record.open(store, settings.name, start, settings.end)
    if not record.days:
        raise DataError(
            f"{record.root}: no forecast is recorded from {start or 'the start'} to "
            f"{settings.end or 'the end'}; choose other dates, or run fcapm forecast"
        )
    a_day = len(record.stocks) * len(record.labels("horizon"))
    blocks = _forecast_blocks(record, max(BLOCK_ROWS // a_day, 1))
    return Rows(len(record.days) * a_day, blocks, [caveats.OF_A_FORECAST, caveats.FORECASTS])


def _forecast_blocks(record: Record, step: int) -> Iterator[pl.DataFrame]:
    dates, horizons = np.array(record.days, "M8[D]"), np.array(record.labels("horizon"))
    ids = pl.Series("id", [record.ids.get(s) or None for s in record.stocks], pl.String)
    stocks, words = pl.Series("stock", record.stocks), pl.Series([*STATUS_WORDS.values()])
    recorded = (1000 * record.by_day("recorded")).astype("M8[ms]")
    for first in range(0, len(dates), step):
        days = slice(first, first + step)
        status = record.read("status", days)
        day, stock, horizon = np.nonzero(status[..., None] * np.ones(len(horizons), bool))
        numbers = {n: record.read(n, days)[day, stock, horizon] for n in ("beta", "lower", "upper")}
        parts = np.where(horizon[:, None], np.nan, record.read("beta_part", days)[day, stock])
        by_part = zip(record.labels("part"), parts.T, strict=True)
        columns = {"day": dates[days][day], "id": ids[stock], "stock": stocks[stock]}
        columns |= {"horizon": horizons[horizon], **numbers, "status": words[status[day, stock]]}
        columns |= {f"beta_{part}": betas for part, betas in by_part}
        yield pl.DataFrame(columns | {"recorded": recorded[days][day]}, nan_to_null=True)


def _all_days(store: PathLike, settings: ExportSettings) -> Record:
    if settings.start or settings.end:
        raise SettingError("--start and --end bear only on export forecasts; leave them out")
    return Record.open(store, settings.name)


OF_THE_STORE: dict[str, Callable[[Cube], Rows]] = {
    "prices": _prices,
    "actions": lambda cube: _whole(action_table(cube), ()),
}
OF_THE_RECORD: dict[str, Callable[[PathLike, ExportSettings], Rows]] = {
    "forecasts": _forecasts,
    "forecast-scores": lambda *asked: _whole(score_table(_all_days(*asked)), caveats.OF_SCORES),
    "movers": lambda *asked: _whole(mover_table(_all_days(*asked)), [caveats.MOVERS]),
}
_SURFACE_MODEL = "a model such as pflm"
_LINEAR_MODEL = "a linear model of the curves, such as lagged"
_CURVE_MODEL = "a model of the intraday curves"
_BACKTEST = f"two stocks, more test days and {_CURVE_MODEL}"
# Each kind's rows, and what a fit needs in order to have any.
KINDS: dict[str, tuple[Callable[[FitResults], Rows], str]] = {
    "metrics": (_metrics, "a stock"),
    "betas": (lambda fit: _whole(beta_table(require_betas(fit)), [caveats.BETAS]), "a stock"),
    "response": (_response, _LINEAR_MODEL),
    "beta": (lambda fit: _stored(fit, ["beta", *BANDS], fit.surface_models), _SURFACE_MODEL),
    "curves": (_curves, _CURVE_MODEL),
    "beta-path": (lambda fit: _stored(fit, ["beta_path"], []), "the model adaptive"),
    "factor-curves": (partial(_factors, "factor_beta_curve"), "adaptive or lagged with --factors"),
    "factor-surfaces": (partial(_factors, "factor_beta"), "pflm with --factors"),
    "predictions": (_predictions, f"test days and {_CURVE_MODEL}"),
    "portfolio": (_portfolio, _CURVE_MODEL),
    "portfolio-beta": (partial(_portfolio_surfaces, "beta"), _SURFACE_MODEL),
    "portfolio-response": (partial(_portfolio_surfaces, "response"), _LINEAR_MODEL),
    "minimum-variance": (partial(_minimum_variance, "weight", "For the next day."), _BACKTEST),
    "backtest": (partial(_minimum_variance, "excess_return", "Before costs."), _BACKTEST),
}


# One zarr group


def _export_group(store: StoreOrResults, what: str, out: PathLike, name: str) -> Path:
    """It is written beside its place, which it takes only once it is whole."""
    path = local_path(out)
    if path.suffix.lower() != ".zarr":
        raise SettingError(
            f"--out {path}: the name must end in .zarr; for a table, export {GROUPS[what]}"
        )
    target = path.resolve()
    if not isinstance(store, xr.Dataset) and Path(absolute(store)).resolve() in target.parents:
        raise SettingError(f"--out {path} lies inside the store; choose another place")
    data = _opened(store, what, name)
    unfinished, earlier = (
        target.with_name(f".fcapm-{uuid.uuid4().hex}.{end}") for end in ("part", "old")
    )
    try:
        _require_free(target)
        if data.attrs.get("stale"):
            warnings.warn(STALE, DataWarning, stacklevel=4)
        _write(data, unfinished)
        _require_free(target)
        with suppress(FileNotFoundError):
            target.rename(earlier)
        unfinished.rename(target)
    except OSError as error:
        raise DataError(
            f"{path}: cannot be written ({error.strerror or error}); make room, or choose "
            "another --out"
        ) from None
    finally:
        shutil.rmtree(unfinished, ignore_errors=True)
        if os.path.exists(earlier) and not os.path.exists(target):
            earlier.rename(target)
        shutil.rmtree(earlier, ignore_errors=True)
    return path


def _opened(store: StoreOrResults, what: str, name: str) -> xr.Dataset:
    if not isinstance(store, xr.Dataset):
        return open_cube(store) if what == "cube" else open_results(store, name)
    if what == "cube" and "price" not in store:
        return open_cube(store_behind(store))
    # A selection leaves chunks of uneven sizes, which zarr cannot write.
    even = {
        label: variable.chunk({dim: max(*sizes, 1) for dim, sizes in variable.chunksizes.items()})
        for label, variable in store.variables.items()
        if variable.chunks
    }
    return store.assign(even).drop_encoding()


def _write(data: xr.Dataset, folder: Path) -> None:
    delayed = data.to_zarr(folder, mode="w-", zarr_format=3, consolidated=False, compute=False)
    # Here, since the workers of a cluster that is open may not see this disk.
    delayed.compute(scheduler="threads", num_workers=min(THREADS, os.cpu_count() or 1))
    zarr.open_group(folder, mode="r+").attrs[MARK] = _digest(folder)
    # xarray warns its reader of a group without consolidated metadata, and zarr its writer of one
    # with them.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(folder)


def _require_free(target: Path) -> None:
    """An export that the user has added to, or saved again with changes, is theirs."""
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    with suppress(OSError, ValueError, KeyError, TypeError):
        if json.loads((target / METADATA).read_bytes())["attributes"][MARK] == _digest(target):
            return
    raise SettingError(
        f"--out {target} exists, and is no earlier export or has changed since; choose another name"
    )


def _digest(folder: Path) -> str:
    files = sorted(
        (path.relative_to(folder).as_posix(), path.stat().st_size)
        for path in folder.rglob("*")
        if path.is_file() and path != folder / METADATA and not path.name.startswith(_UNASKED)
    )
    return hashlib.sha256(json.dumps(files).encode()).hexdigest()[:16]
