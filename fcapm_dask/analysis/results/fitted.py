"""One period's results, read in labelled pieces that are small enough to hold."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.analysis.sorts.sectors import METRICS
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.curves.selection import Universe
from fcapm_dask.curves.source import CurveSource, open_source
from fcapm_dask.errors import SettingError, listing, suggestion
from fcapm_dask.kernels.inference.comparisons import diebold_mariano
from fcapm_dask.schedule import quarter_of
from fcapm_dask.settings.fit import FitSettings
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.segments import CHUNK_STOCKS
from fcapm_dask.store.variables import RESULTS, DayStatus, Status
from fcapm_dask.symbols import match_symbols

HAS_RESULT = (Status.FITTED, Status.NO_TEST_DAYS)
BANDS = [name for name in RESULTS if name.startswith(("beta_lower", "beta_upper"))]
RESPONSE_BANDS = [name.replace("beta", "response") for name in BANDS]
_PASS_THEM_WHOLE = "pass them as fit or open_results gave them, or pass their store"
_OF_MODELS = (*METRICS, "scalar_beta", "components", "response_components", "penalty")
_OF_STOCKS = ("linearity_statistic", "linearity_p", "stationarity_statistic", "stationarity_p")
_COEFFICIENTS = (
    *("beta", "intercept", "scalar_beta", "beta_curve", "factor_beta", "factor_beta_curve"),
    *("lag_beta", "lag_curve", "bend", "late_beta", "factor_late_beta"),
)


class Fitted:
    """Users may have cut the Dataset down, so nothing is looked up before it is needed."""

    def __init__(self, results: xr.Dataset) -> None:
        self.results = results
        self.stale: bool = results.attrs.get("stale", False)
        self.block_stocks: int = results.encoding.get("block_stocks", CHUNK_STOCKS)
        self._places: dict[str, dict[str, int]] = {}  # of each dimension's labels

    def __contains__(self, variable: str) -> bool:
        return variable in self.results

    def __getitem__(self, name: str) -> xr.DataArray:
        """A variable, not yet read, or a dimension's labels."""
        if name not in self.results:
            raise SettingError(f"these results have no {name}; {_PASS_THEM_WHOLE}")
        return self.results[name]

    @cached_property
    def record(self) -> Mapping[str, Any]:
        """The `settings`, `version`, `seconds` and `notes` of the fit."""
        if "settings" not in self.results.attrs:
            raise SettingError(f"these results have lost their attrs; {_PASS_THEM_WHOLE}")
        return self.results.attrs

    @cached_property
    def settings(self) -> FitSettings:
        return FitSettings.taken_from(self.record["settings"])

    @property
    def factors(self) -> tuple[str, ...]:
        return self.settings.factors

    @cached_property
    def models(self) -> list[str]:
        return self["model"].values.tolist()

    @cached_property
    def stocks(self) -> list[str]:
        return self["stock"].values.tolist()

    @cached_property
    def days(self) -> list[str]:
        return self._dates("fit_day")

    @cached_property
    def test_days(self) -> list[str]:
        return self._dates("day")

    def _dates(self, dim: str) -> list[str]:
        return np.datetime_as_string(self[dim].values, "D").tolist()

    @property
    def year(self) -> int:
        """The year that most of its days lie in; of two such, the later."""
        return int(Counter(day[:4] for day in reversed(self.days)).most_common(1)[0][0])

    @property
    def period(self) -> str:
        """Its quarter, if it is one of a fit by quarter; else its year."""
        first, last = self.settings.start, self.settings.end
        quarter = first and last and quarter_of(first) == quarter_of(last) and quarter_of(first)
        return quarter if quarter and self.settings.name.endswith(quarter) else str(self.year)

    @property
    def linear_models(self) -> list[str]:
        return [model for model in self.models if MODELS[model].linear]

    @property
    def surface_models(self) -> list[str]:
        return [model for model in self.models if MODELS[model].surface]

    @property
    def curve_models(self) -> list[str]:
        """Without an estimator that failed for all stocks, which would leave none in common."""
        own = [model for model in self.models if MODELS[model].own and "status" in self]
        failed = [m for m in own if not np.isin(self.read("status", model=[m]), HAS_RESULT).any()]
        return [model for model in self.models if not (MODELS[model].daily or model in failed)]

    @property
    def stored_models(self) -> list[str]:
        """Those of the curves whose coefficients are stored: all but the user's estimators."""
        return [model for model in self.curve_models if not MODELS[model].own]

    def chosen_models(self, wanted: Sequence[str], *, applied: bool = False) -> list[str]:
        """The wanted models; if none is named, all fitted ones that predict a curve.

        Only `stored_models` can be `applied` to other curves of the market.
        """
        wanted = [*dict.fromkeys(m if m in self.models else m.lower() for m in wanted)]
        able = self.stored_models if applied else self.curve_models
        for model in wanted or self.curve_models * (not able):
            if model in self.curve_models and model not in able:
                raise SettingError(
                    f"--models {model}: the results keep only the scores and predictions of your "
                    f"own estimator, so it cannot be applied again; use {listing(able) or 'pflm'}"
                )
        if not able:
            raise SettingError("no fitted model predicts a curve; fit again with --models adaptive")
        for model in wanted:
            if model not in able:
                why = "explains daily returns" if MODELS[model].daily else "was not fitted"
                raise SettingError(f"--models {model}: it {why}; choose from {listing(able, 12)}")
        return list(wanted) or able

    def read(self, variable: str, **labels: Sequence[str]) -> xr.DataArray:
        """A variable at these labels of its dimensions; those that it lacks are ignored."""
        array, coords = self[variable].variable, {}
        for dim in (str(dim) for dim in array.dims if dim in self.results.coords):
            coords[dim] = self.results.variables[dim].values
            if dim in labels:
                if dim not in self._places:
                    self._places[dim] = {label: at for at, label in enumerate(coords[dim].tolist())}
                at = np.array([self._places[dim][label] for label in labels[dim]], dtype=int)
                array, coords[dim] = array.isel({dim: at}), coords[dim][at]
        return xr.DataArray(array.values, coords, array.dims, variable)

    def coefficients(self, model: str, stocks: Sequence[str]) -> xr.Dataset:
        """One model's fit on all days, as its kernel's `predict` takes it."""
        names = [name for name in _COEFFICIENTS if name in self]
        if not MODELS[model].surface:
            names = [name for name in names if "u" not in self[name].dims]
        arrays = {name: self.read(name, model=[model], stock=stocks) for name in ["status", *names]}
        return xr.Dataset(arrays).isel(model=0, drop=True)

    def blocks(self, stocks: Sequence[str]) -> Iterator[list[str]]:
        """These stocks, in the store's order and grouped as they are stored."""
        size, wanted = self.block_stocks, set(stocks)
        for start in range(0, len(self.stocks), size):
            if block := [stock for stock in self.stocks[start : start + size] if stock in wanted]:
                yield block

    def group_means(
        self, variable: str, groups: Mapping[str, Sequence[str]], models: Sequence[str]
    ) -> xr.DataArray:
        """The mean over each group's stocks of those that have a value, a block at a time."""
        total = count = 0
        members = [set(stocks) for stocks in groups.values()]
        for block in self.blocks(list(set().union(*members))):
            array = self.read(variable, stock=block, model=models).transpose("stock", ...)
            inside = np.array([[stock in group for stock in block] for group in members], float)
            known = np.isfinite(array.values)
            if known.all():  # as for most blocks of surfaces, which are large
                total = total + np.tensordot(inside, array.values, 1)
                count = count + inside.sum(axis=1).reshape(-1, *[1] * (array.ndim - 1))
            else:
                total = total + np.tensordot(inside, np.where(known, array.values, 0), 1)
                count = count + np.tensordot(inside, known, 1)
        like = array.isel(stock=0, drop=True).expand_dims(group=list(groups))
        return like.copy(data=total / np.where(count, count, np.nan))

    def mean(self, variable: str, models: Sequence[str]) -> xr.DataArray:
        """Over the fitted stocks. What is small enough is read at once, which is quicker."""
        stocks = self.fitted_stocks
        if "u" in self[variable].dims:
            return self.group_means(variable, {"": stocks}, models).isel(group=0, drop=True)
        values = self.read(variable, model=models, stock=stocks)
        return values.sum("stock") / values.count("stock").where(lambda count: count > 0)

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """A row for each stock and model, with its status and all that is a single number."""
        status = self.read("status")
        columns = {name: self.read(name) for name in (*_OF_MODELS, *_OF_STOCKS) if name in self}
        if BASELINE in self.models and self.test_days:
            columns |= self._against_baseline(columns["rmspe"])
        columns |= self._against_no_hedge(columns["rmspe"])
        table = xr.Dataset({"status": status} | columns).to_dataframe(["stock", "model"])
        table["status"] = table["status"].map({code.value: code.name.lower() for code in Status})
        return table.reset_index().astype({"stock": str, "model": str})

    def _against_no_hedge(self, rmspe: xr.DataArray) -> dict[str, xr.DataArray]:
        """Blank where the user has dropped these, since nothing else needs them."""
        found = {
            name: self.read(name) if name in self else rmspe * np.nan
            for name in ("r2_out", "rmspe_unhedged")
        }
        alike = rmspe.notnull() & rmspe["model"].isin(self.curve_models)
        return found | {"rmspe_unhedged": found["rmspe_unhedged"].where(alike)}

    def _against_baseline(self, rmspe: xr.DataArray) -> dict[str, xr.DataArray]:
        loss = self.read("daily_loss")
        statistic, p = diebold_mariano((loss - loss.sel(model=BASELINE, drop=True)).values)
        base = rmspe.sel(model=BASELINE, drop=True)
        rivals = rmspe["model"].isin([model for model in self.curve_models if model != BASELINE])
        return {
            "rmspe_ratio": (rmspe / base.where(base > 0)).where(rivals),
            "dm": rmspe.copy(data=statistic),
            "dm_p": rmspe.copy(data=p),
        }

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The rows of `metrics` that have a result, model by model."""
        rows = self.metrics[self.metrics["status"].isin([code.name.lower() for code in HAS_RESULT])]
        return rows.sort_values(
            "model", key=lambda names: names.map(self.models.index), kind="stable"
        )

    @cached_property
    def fitted_stocks(self) -> list[str]:
        return sorted(set(self.scores["stock"]))

    def fitted_by(self, model: str) -> list[str]:
        return self.scores.loc[self.scores["model"] == model, "stock"].tolist()

    @cached_property
    def example(self) -> str:
        """A typical stock, not a flattering one: of those with all results, the median by R²."""
        by_stock = self.scores.groupby("stock")
        results = by_stock[list(METRICS)].count().sum(axis="columns")
        ranked = by_stock["r2"].mean()[results == results.max()].sort_values(kind="stable")
        return ranked.index[len(ranked) // 2]

    def stock(self, symbol: str | None) -> str:
        """The fitted stock that is meant; the example if none is named."""
        if symbol is None:
            return self.example
        found = match_symbols([symbol], self.stocks).get(symbol)
        if found is None:
            raise SettingError(f"there is no stock {symbol!r}; {suggestion(symbol, self.stocks)}")
        if found not in self.fitted_stocks:
            why = self.metrics.loc[self.metrics["stock"] == found, "status"].iloc[0]
            raise SettingError(f"{found} has no results ({why.replace('_', ' ')}); name another")
        return found

    def model(self, name: str | None, among: Sequence[str], what: str) -> str:
        """The model that is meant among those that have `what`; unless named, adaptive or pflm."""
        if name is not None and name not in among:
            raise SettingError(
                f"{name!r} is no fitted model with {what}; {suggestion(name, list(among))}"
            )
        return name or next((model for model in ("adaptive", "pflm") if model in among), among[0])

    @cached_property
    def cube(self) -> Cube:
        if "source" not in self.results.encoding:
            raise SettingError(f"this needs the prices behind the results; {_PASS_THEM_WHOLE}")
        return Cube.open(self.results.encoding["source"])

    @cached_property
    def source(self) -> CurveSource:
        """The cube on this fit's days, cleaned as the fit cleaned it."""
        sessions = self._dates("session")
        yields = pd.Series(self["risk_free"].values, self.days).reindex(sessions, fill_value=0)
        days = np.searchsorted(self.cube.days, sessions)
        rows = pd.Index(self.cube.stocks).get_indexer(self.stocks)  # -1 if removed since
        absent = self["day_status"].values == DayStatus.NOT_A_MEMBER
        choices = self.settings.min_coverage, self.settings.bar
        universe = Universe.of(rows[rows >= 0], absent[rows >= 0])
        return open_source(self.cube, days, yields.to_numpy(), *choices, universe)[0]

    def excess_cidr(self, stock: str) -> xr.DataArray:
        """A stock's curves on all the days that it was fitted on."""
        used = self.read("day_status", stock=[stock]).values[0] == DayStatus.USED
        curves = self.source.read_symbol(stock).excess(self.settings.fill)
        coords = {"day": self["session"].values[used], "v": self["v"].values}
        return xr.DataArray(curves[0, used], coords, ("day", "v"))
