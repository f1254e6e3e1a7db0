"""A store's contents as long tables, streamed a block of stocks at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import xarray as xr

from fcapm_dask.analysis import betas
from fcapm_dask.analysis.fit_tables import factor_variables
from fcapm_dask.analysis.results.fitted import BANDS, RESPONSE_BANDS, Fitted
from fcapm_dask.analysis.results.periods import StoreOrResults, open_fits
from fcapm_dask.analysis.uses.by_symbol import BySymbol
from fcapm_dask.analysis.uses.cross_section import CrossSection
from fcapm_dask.catalog import MODELS
from fcapm_dask.errors import SettingError
from fcapm_dask.locations import PathLike
from fcapm_dask.reporting import caveats
from fcapm_dask.reporting.tables.betas import NOTES
from fcapm_dask.reporting.tables.formats import as_polars, write_blocks
from fcapm_dask.schedule import kind_of_period
from fcapm_dask.store.arrays import coordinate
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.variables import CUBE, RESULTS

BLOCK_ROWS = 500_000
_ORDER = ("stock", "model", "strategy", "factor", "day", "fit_day", "time", "u", "v")


class Rows(NamedTuple):
    most: int  # known before any is read; rows without a value are then left out
    blocks: Iterable[pl.DataFrame]
    notes: Sequence[str] = ()


def export_table(
    store: StoreOrResults, what: str, out: PathLike, name: str, weights: BySymbol | None
) -> Path:
    """Write the prices, or one kind of a fit's results. Rows name their period, if any."""
    if what == "prices":
        cube = Fitted(store).cube if isinstance(store, xr.Dataset) else Cube.open(store)
        most, blocks, _ = _prices(cube)
        return write_blocks(blocks, out, most)
    rows_of, needs = KINDS[what]
    if weights is not None:
        rows_of = partial(OF_WEIGHTS[what], weights=weights)
    periods = {period: rows_of(fit) for period, fit in open_fits(store, name).items()}
    most = sum(rows.most for rows in periods.values())
    if not most:
        raise SettingError(f"these results have no {what}; that needs {needs}")
    notes = list(dict.fromkeys(note for rows in periods.values() for note in rows.notes))
    dated: Iterable[pl.DataFrame] = (
        block
        if period is None
        else block.select(pl.lit(period).alias(kind_of_period(period)), pl.all())
        for period, rows in periods.items()
        if rows.most
        for block in rows.blocks
    )
    if what == "metrics":  # a period without test days has fewer columns
        dated = [pl.concat(dated, how="diagonal_relaxed")]
    return write_blocks(dated, out, most, notes)


def _long(data: xr.Dataset, key: Sequence[str] = ()) -> Iterator[pl.DataFrame]:
    """A row for each cell that has a value in one of the `key` variables, or in any."""
    dims = [dim for dim in _ORDER if dim in data.dims]
    step = max(BLOCK_ROWS // math.prod(data.sizes[dim] for dim in dims[1:]), 1)
    for start in range(0, data.sizes[dims[0]], step):
        part = xr.broadcast(data.isel({dims[0]: slice(start, start + step)}))[0].transpose(*dims)
        known = np.any([part[name].notnull().values for name in key or part], axis=0)
        labels = (as_polars(pd.DataFrame({dim: part[dim].values}))[dim] for dim in dims)
        columns = [own.gather(at) for own, at in zip(labels, np.nonzero(known), strict=True)]
        columns += [pl.Series(str(n), part[n].values[known], nan_to_null=True) for n in part]
        yield pl.DataFrame(columns).rename({"fit_day": "day"}, strict=False)


def _prices(cube: Cube) -> Rows:
    def blocks() -> Iterator[pl.DataFrame]:
        for rows in cube.stock_blocks():
            labels: dict[str, Any] = {
                "stock": cube.stocks[rows],
                "day": cube.days,
                "time": cube.times,
            }
            coords = {dim: coordinate(dim, names) for dim, names in labels.items()}
            values = {n: (CUBE[n].dims, cube.read(n, rows)) for n in CUBE if cube.has(n)}
            yield from _long(xr.Dataset(values, coords), ["price"])

    return Rows(math.prod(cube.shape), blocks())


def _whole(table: pd.DataFrame, notes: Sequence[str]) -> Rows:
    return Rows(len(table), [as_polars(table)], notes)


def _metrics(fit: Fitted) -> Rows:
    def given(model: str) -> str:
        if MODELS[model].daily:
            return "that day's market return; not comparable"
        factors = " and factors" if fit.factors and MODELS[model].factors else ""
        return f"that day's market curve{factors}; no forecast"

    table = fit.metrics.assign(given=fit.metrics["model"].map(given))
    return _whole(table, caveats.for_scores(fit.models, fit.factors))


def _stored(
    fit: Fitted, names: Sequence[str], models: list[str], notes: Sequence[str] = ()
) -> Rows:
    """Those of the variables that the results have."""
    names = [name for name in names if name in fit]
    sizes = dict(fit.results.sizes) | {"model": len(models), "stock": len(fit.fitted_stocks)}
    dims = {dim for name in names for dim in RESULTS[name].dims}
    blocks = (
        _long(xr.Dataset({name: fit.read(name, model=models, stock=stocks) for name in names}))
        for stocks in fit.blocks(fit.fitted_stocks)
    )
    return Rows(
        bool(names) * math.prod(sizes[dim] for dim in dims), chain.from_iterable(blocks), notes
    )


def _response(fit: Fitted) -> Rows:
    notes = [caveats.RESPONSE, *caveats.for_factors(fit.linear_models, fit.factors)]
    return _stored(fit, ["response", *RESPONSE_BANDS], fit.linear_models, notes)


def _curves(fit: Fitted) -> Rows:
    names = ["r2_curve", "rmse_curve", "rmspe_curve", "beta_curve"]
    return _stored(fit, names, fit.curve_models, caveats.for_scores(fit.curve_models, fit.factors))


def _factors(variable: str) -> Callable[[Fitted], Rows]:
    def rows(fit: Fitted) -> Rows:
        models = [model for model, names in factor_variables(fit).items() if variable in names]
        return _stored(fit, [variable], models, caveats.for_factors(models, fit.factors))

    return rows


def _predictions(fit: Fitted) -> Rows:
    together, names = CrossSection(fit), ["observed", "prediction", "lower", "upper"]
    blocks = (
        _long(together.predictions(pool, model)[names].expand_dims(model=[model]), ["prediction"])
        for model in fit.curve_models
        for pool in together.pools
    )
    curves = len(fit.curve_models) * len(fit.fitted_stocks) * len(fit.test_days)
    notes = [caveats.GIVEN_THE_MARKET, *caveats.for_factors(fit.models, fit.factors)]
    return Rows(curves * fit.results.sizes["v"], chain.from_iterable(blocks), notes)


def _portfolio(fit: Fitted, weights: BySymbol | None = None) -> Rows:
    together = CrossSection(fit, weights)
    return _whole(together.hedge, together.portfolio_notes)


def _portfolio_beta(fit: Fitted, weights: BySymbol | None = None) -> Rows:
    return _portfolio_surfaces(CrossSection(fit, weights), "beta", fit.surface_models)


def _portfolio_response(fit: Fitted, weights: BySymbol | None = None) -> Rows:
    return _portfolio_surfaces(CrossSection(fit, weights), "response", fit.linear_models)


def _portfolio_surfaces(together: CrossSection, variable: str, models: list[str]) -> Rows:
    if not (together.sample and models):
        return Rows(0, [])
    surfaces = together.exposure[[variable]].sel(model=models)
    return Rows(surfaces[variable].size, _long(surfaces), together.portfolio_notes)


def _minimum_variance(variable: str, *notes: str) -> Callable[[Fitted], Rows]:
    def rows(fit: Fitted) -> Rows:
        together = CrossSection(fit)
        found = together.minimum_variance
        if found is None:
            return Rows(0, [])
        return Rows(
            found[variable].size, _long(found[[variable]]), [*notes, *together.backtest_notes]
        )

    return rows


OF_WEIGHTS = {
    "portfolio": _portfolio,
    "portfolio-beta": _portfolio_beta,
    "portfolio-response": _portfolio_response,
}
_SURFACE_MODEL = "a model such as pflm"
_LINEAR_MODEL = "a linear model of the curves, such as lagged"
_CURVE_MODEL = "a model of the intraday curves"
_BACKTEST = f"two stocks, more test days and {_CURVE_MODEL}"
# Each kind's rows, and what a fit needs in order to have any.
KINDS: dict[str, tuple[Callable[[Fitted], Rows], str]] = {
    "metrics": (_metrics, "a stock"),
    "betas": (lambda fit: _whole(betas.by_stock(fit), NOTES), "a stock"),
    "response": (_response, _LINEAR_MODEL),
    "beta": (lambda fit: _stored(fit, ["beta", *BANDS], fit.surface_models), _SURFACE_MODEL),
    "curves": (_curves, _CURVE_MODEL),
    "beta-path": (lambda fit: _stored(fit, ["beta_path"], []), "the model adaptive"),
    "factor-curves": (_factors("factor_beta_curve"), "adaptive or lagged with --factors"),
    "factor-surfaces": (_factors("factor_beta"), "pflm with --factors"),
    "predictions": (_predictions, f"test days and {_CURVE_MODEL}"),
    "portfolio": (_portfolio, _CURVE_MODEL),
    "portfolio-beta": (_portfolio_beta, _SURFACE_MODEL),
    "portfolio-response": (_portfolio_response, _LINEAR_MODEL),
    "minimum-variance": (_minimum_variance("weight", "For the next day."), _BACKTEST),
    "backtest": (_minimum_variance("excess_return", "Before costs."), _BACKTEST),
}
