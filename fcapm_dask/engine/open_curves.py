"""The cleaned curves as a lazy Dataset, by the code that a fit reads them with."""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from fcapm_dask.array_types import Floats, Integers, Mask, by_positions
from fcapm_dask.catalog import EQUAL_WEIGHT, MODELS
from fcapm_dask.curves.factors import common_days, named_symbols, sector_codes
from fcapm_dask.engine.fit.plan import FitPlan, make_plans
from fcapm_dask.engine.fit.reading import InSample
from fcapm_dask.errors import DataError, SettingError, listing
from fcapm_dask.kernels.scores import mean_of_known
from fcapm_dask.results import prices
from fcapm_dask.results.datasets import StoreOrResults, open_results, with_id_coordinate
from fcapm_dask.results.fit_results import FitResults, ids_of
from fcapm_dask.results.opening import open_fits
from fcapm_dask.settings.fields import refuse_unknown
from fcapm_dask.settings.fit import DEFAULT_NAME, OF_CURVES, SECTOR, FitSettings
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.settings.signatures import with_keywords
from fcapm_dask.store.arrays import attributes
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.datasets import coordinates, in_tasks, joined, lazy_variable
from fcapm_dask.store.variables import RESULTS, DayStatus, Variable
from fcapm_dask.xarray_compat import writable

if TYPE_CHECKING:
    from fcapm_dask.settings.keywords import CurveKeywords


TOLERANCE = 1e-6  # the peers are learnt in single precision


class StoredFit:
    """One period's fitted curves and residuals, each held against the RMSE that the fit stored.

    It takes the whole fit behind the user's results, since factors need the other stocks too.
    """

    def __init__(self, fit: FitResults) -> None:
        self._whole = whole = fit.whole
        source, settings = prices.source(fit), whole.settings
        prices.require_stocks(fit, whole.stocks)
        sectors = {}
        if SECTOR in settings.factors:
            from fcapm_dask.results.firms import factor_sectors

            sectors = factor_sectors(whole)
        self.models = whole.models
        self.plan = FitPlan(
            settings, None, source, sector_codes(whole.stocks, sectors, settings.market)
        )
        self._in_sample = InSample(self.plan, len(whole.days) - len(whole.test_days))

    def fitted(self, models: Integers, rows: Integers) -> Floats:
        return self._read(models, rows, 0)

    def residual(self, models: Integers, rows: Integers) -> Floats:
        return self._read(models, rows, 1)

    def _read(self, models: Integers, rows: Integers, part: int) -> Floats:
        source = self.plan.source
        rows, order = np.unique(rows, return_inverse=True)
        values = np.full((len(models), len(rows), len(source.days), len(source.bars) - 1), np.nan)
        blocks = rows // self.plan.block_size
        for slot, model in enumerate(models.tolist()):
            name = self.models[model]
            if MODELS[name].custom or MODELS[name].daily:
                continue
            rmse = self._whole.values("rmse_curve", model=[name], stock=source.symbols(rows))[0]
            has_result = np.isfinite(rmse).any(axis=1)
            for block in np.unique(blocks[has_result]):
                inside = has_result & (blocks == block)
                curves = self._in_sample.curves(name, rows[inside])
                self._require_the_same(name, rows[inside], curves[1], rmse[inside])
                values[slot, inside] = curves[part]
        return values[:, order]

    def _require_the_same(self, model: str, rows: Integers, residual: Floats, rmse: Floats) -> None:
        again = np.sqrt(mean_of_known(residual**2, axis=1))
        same = np.isclose(again, rmse, TOLERANCE, TOLERANCE * np.nanmax(rmse, 1, keepdims=True))
        if not same.all():
            stocks = listing(self.plan.source.symbols(rows[~same.all(axis=1)]))
            raise DataError(
                f"{self.plan.source.cube.root}: the residuals of {model} for {stocks} no longer "
                "give the stored RMSE, as the prices or fcapm-dask have changed; fit again with "
                "force=True"
            )


_CURVE = "stock", "day", "v"
VARIABLES = {
    "cidr": Variable(_CURVE, "percent", "excess CIDR"),
    "day_status": RESULTS["day_status"]._replace(dims=_CURVE[:2]),
    "fitted": Variable(("model", *_CURVE), "percent", "fitted excess CIDR, in sample"),
    "residual": Variable(("model", *_CURVE), "percent", "residual, in sample"),
}


@with_keywords
def open_curves(
    store: StoreOrResults,
    market: str | None = None,
    name: str | None = None,
    **settings: Unpack[CurveKeywords],
) -> xr.Dataset:
    """The excess CIDRs that a fit sees, read on demand; for results, their residuals too.

    `cidr` (stock, day, v) is in percent, with gaps filled, and NaN on the days that a fit leaves
    out; `day_status` (stock, day) says why. The other keywords of `fit` are accepted and ignored.

    Given results, it uses their settings and adds `fitted` and `residual` (model, stock, day, v),
    in sample. They are NaN for capm, which has no curves, and for your own estimators, whose code
    is not stored.

    These two are fitted again as they are read, and checked against the stored scores. So it is an
    error if a price that the fit used has changed.

    Parameters
    ----------
    store : a store's folder or URL, or results that you hold
    market : str
        The market's symbol. The days on which it or one of the `factors` is unusable are left out.
    name : str
        Without any other setting, the store's results of this name are meant.
    """
    given: dict[str, Any] = {**settings} | ({} if market is None else {"market": market})
    if not isinstance(store, str | os.PathLike):
        if given and isinstance(store, xr.Dataset):
            raise SettingError(
                f"results have their own {listing([*given])}; leave that out, or give their store"
            )
        return _of_results(store, name or DEFAULT_NAME)
    if name is not None and not given:
        return _of_results(open_results(store, name), name)
    refuse_unknown(
        given, [*FitSettings.field_names(), *ComputeSettings.field_names(), "estimators"]
    )
    given = {key: given[key] for key in (*OF_CURVES, "firms") if key in given}
    checked = FitSettings.taken_from({"market": EQUAL_WEIGHT} | given)
    plans = make_plans(Cube.open(store), checked, least=1)
    curves = _together([_dataset(plan) for plan in plans])
    curves = with_id_coordinate(curves, plans[0].source.securities.securities.ids)
    used = plans[-1].record["settings"] | {"by": checked.by, "start": checked.start}
    used |= {"end": checked.end, "last": checked.last, "market": used["market"] if market else None}
    notes = list(dict.fromkeys(note for plan in plans for note in plan.notes))
    return curves.assign_attrs(
        writable({"settings": {n: used[n] for n in OF_CURVES}, "notes": notes})
    )


def _of_results(results: xr.Dataset, name: str) -> xr.Dataset:
    if isinstance(results, xr.Dataset) and "price" in results:
        raise SettingError("these are prices, not results; give open_curves their store")
    fits = list(open_fits(results, name).values())
    parts = []
    for fit in fits:
        stored = StoredFit(fit)
        part = _dataset(stored.plan, stored)
        parts.append(part.sel(model=fit.models, stock=fit.stocks, v=fit["v"]))
    curves = with_id_coordinate(_together(parts), ids_of(fits))
    if "sector" in results.coords:
        columns = (np.atleast_1d(results[coord].values) for coord in ("stock", "sector"))
        sector_of = dict(zip(*columns, strict=True))
        sectors = np.array([sector_of[stock] for stock in curves["stock"].values], object)
        curves = curves.assign_coords(sector=("stock", sectors))
    single = {dim: 0 for dim in ("model", "stock") if dim not in results.dims}
    record = fits[0].record if len(fits) == 1 else results.attrs
    return curves.isel(single).assign_attrs(writable({n: record[n] for n in ("settings", "notes")}))


def _together(periods: Sequence[xr.Dataset]) -> xr.Dataset:
    return in_tasks(periods[0] if len(periods) == 1 else joined(periods, "day"))


def _dataset(plan: FitPlan, stored: StoredFit | None = None) -> xr.Dataset:
    source, reader = plan.source, _Reader(plan)
    days = [source.cube.days[day] for day in source.days]
    labels: dict[str, Any] = {"stock": source.stocks, "day": days, "v": source.bars.ends[1:]}
    readers: dict[str, Any] = {"cidr": reader.cidr, "day_status": reader.day_status}
    if stored:
        labels["model"] = stored.models
        readers |= {"fitted": stored.fitted, "residual": stored.residual}
    sizes = {dim: len(names) for dim, names in labels.items()}
    chunks = sizes | {"model": 1, "stock": plan.block_size}
    variables = {}
    for name, read in readers.items():
        dims, dtype = VARIABLES[name].dims, VARIABLES[name].dtype
        lazy = by_positions(tuple(sizes[d] for d in dims), [chunks[d] for d in dims], read, 2)
        variables[name] = lazy_variable(dims, lazy, dtype, attributes(VARIABLES[name]))
    return xr.Dataset(variables, coordinates(labels))


class _Reader:
    def __init__(self, plan: FitPlan) -> None:
        self._source, self._settings = plan.source, plan.settings

    def cidr(self, rows: Integers, days: Integers) -> Floats:
        block = self._source.read(rows, days)
        used = block.usable & self._market_days[days]
        return np.where(used[..., None], block.excess(self._settings.fill), np.nan)

    def day_status(self, rows: Integers, days: Integers) -> np.ndarray:
        block = self._source.read(rows, days)
        lost = block.usable & ~self._market_days[days]
        return np.where(lost, DayStatus.MARKET_UNUSABLE, block.status)

    @cached_property
    def _market_days(self) -> Mask:
        symbols = named_symbols(self._settings.market, *self._settings.factors)
        return common_days(map(self._source.read_symbol, symbols), len(self._source.days))
