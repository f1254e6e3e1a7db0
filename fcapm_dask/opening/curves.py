"""The cleaned curves as a lazy Dataset, by the code that a fit reads them with."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from fcapm_dask.analysis.firms.joined import read_sectors
from fcapm_dask.analysis.firms.members import read_members
from fcapm_dask.analysis.results.periods import (
    StoreOrResults,
    open_fits,
    open_results,
    require_a_store,
)
from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.engine.fit.plan import FitPlan, SideTables, make_plans
from fcapm_dask.errors import SettingError, listing
from fcapm_dask.labels.attributes import writable
from fcapm_dask.opening.residuals import StoredFit
from fcapm_dask.settings.fields import refuse_unknown
from fcapm_dask.settings.fit import (
    DEFAULT_NAME,
    EQUAL_WEIGHT,
    OF_CURVES,
    PEERS,
    SECTOR,
    FitSettings,
)
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.settings.signatures import with_keywords
from fcapm_dask.store.arrays import attributes
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.lazy import by_positions, coordinates, in_tasks, joined, lazy_variable
from fcapm_dask.store.variables import RESULTS, DayStatus, Variable

if TYPE_CHECKING:
    from fcapm_dask.settings.keywords import CurveKeywords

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

    Parameters
    ----------
    store : a store's folder or URL, or results that you hold
    market : str
        The market's symbol. The days on which it or one of the `factors` is unusable are left out.
    name : str
        Without any other setting, the store's results of this name are meant.
    """
    given: dict[str, Any] = {**settings} | ({} if market is None else {"market": market})
    if isinstance(store, xr.Dataset):
        if given:
            raise SettingError(
                f"results have their own {listing([*given])}; leave that out, or give their store"
            )
        return _of_results(store, name or DEFAULT_NAME)
    require_a_store(store)
    if name is not None and not given:
        return _of_results(open_results(store, name), name)
    refuse_unknown(given, [*FitSettings.names(), *ComputeSettings.names(), "estimators"])
    given = {own: given[own] for own in (*OF_CURVES, "firms") if own in given}
    checked = FitSettings.taken_from({"market": EQUAL_WEIGHT} | given)
    plans = make_plans(Cube.open(store), checked, SideTables(read_sectors, read_members), least=1)
    curves = _together([_dataset(plan) for plan in plans])
    used = plans[-1].record["settings"] | {"by": checked.by, "start": checked.start}
    used |= {"end": checked.end, "market": used["market"] if market else None}
    notes = list(dict.fromkeys(note for plan in plans for note in plan.notes))
    return curves.assign_attrs(
        writable({"settings": {n: used[n] for n in OF_CURVES}, "notes": notes})
    )


def _of_results(results: xr.Dataset, name: str) -> xr.Dataset:
    if "price" in results:
        raise SettingError("these are prices, not results; give open_curves their store")
    fits = list(open_fits(results, name).values())
    parts = []
    for fit in fits:
        stored = StoredFit(fit)
        part = _dataset(stored.plan, stored)
        parts.append(part.sel(model=fit.models, stock=fit.stocks, v=fit["v"].values))
    curves = _together(parts)
    if "sector" in results.coords:
        held = (np.atleast_1d(results[own].values) for own in ("stock", "sector"))
        sector_of = dict(zip(*held, strict=True))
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
    sizes = {dim: len(own) for dim, own in labels.items()}
    chunks = sizes | {"model": 1, "stock": plan.block_size}
    variables = {}
    for name, read in readers.items():
        dims, dtype = VARIABLES[name].dims, VARIABLES[name].dtype
        lazy = by_positions(tuple(sizes[d] for d in dims), [chunks[d] for d in dims], read, 2)
        variables[name] = lazy_variable(dims, lazy, dtype, attributes(name, VARIABLES[name]))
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
        """The equal-weight market has every day that any stock has."""
        usable = np.ones(len(self._source.days), bool)
        for symbol in (self._settings.market, *self._settings.factors):
            if symbol not in (EQUAL_WEIGHT, SECTOR, PEERS):
                usable &= self._source.read_symbol(symbol).usable[0]
        return usable
