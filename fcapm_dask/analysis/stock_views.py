"""A stock's view on the page: its beta through all periods of a fit, and the numbers of its plots.

A `Part` is one row of numbers for each stock. Its `form` says how they make a plot:

    line      the values themselves
    points    a surface's values, (u, v)
    basis     C of a smooth surface: β = values C values', and its response is steps C values'
    steps     a beta b through the day, and then what has come late, k: G(u, v) = b(u) + k(v − u)
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcapm_dask.analysis.betas import stock_betas
from fcapm_dask.analysis.models import example_stock, known_metrics
from fcapm_dask.analysis.truth import TRUTH, truth_of
from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.catalog import EQUAL_WEIGHT, MODELS
from fcapm_dask.errors import DataError, in_words, plural
from fcapm_dask.kernels.inference.betas import bar_slopes, bar_sums, night_beta, windows_of
from fcapm_dask.kernels.models import lagged
from fcapm_dask.kernels.solvers.bases import Basis, basis_for, step_weights
from fcapm_dask.kernels.solvers.daily_sums import bar_returns
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import FitResults, computed_once
from fcapm_dask.schedule import period_of
from fcapm_dask.securities import ALWAYS
from fcapm_dask.settings.fit import MIN_DAYS, ModelSettings
from fcapm_dask.store.variables import DayStatus

SHARE_OPENED = 0.9  # of a stock's days in the fit must have an open, for its betas from the open
MOST_POINTS, MOST_DAYS = 80, 130  # on an axis


@computed_once
def betas_in_all_periods(fit: FitResults) -> pd.DataFrame:
    """The tables of betas, oldest first, with the `period` and each stock's first and last day."""
    tables = []
    for part in fit.parts:
        table = stock_betas(part)
        used = part.values("day_status", stock=table["stock"].tolist()) == DayStatus.USED
        days = np.array(part.dates("session"), object)
        ends = {"first_day": days[used.argmax(1)], "last_day": days[-1 - used[:, ::-1].argmax(1)]}
        tables.append(table.assign(period=part.period, **ends))
    return pd.concat(tables, ignore_index=True)


@computed_once
def betas_by_period(fit: FitResults) -> pd.DataFrame:
    """By stock: its `change` from its `first` period to its `last`, and a column for each."""
    rows = betas_in_all_periods(fit)
    first, last = (
        rows.drop_duplicates("stock", keep=end).set_index("stock").sort_index()
        for end in ("first", "last")
    )
    table = pd.DataFrame({"first": first["period"], "last": last["period"]})
    several = table["first"] != table["last"]
    table["change"] = (last["beta"] - first["beta"]).where(several)
    table["change_se"] = np.hypot(last["beta_se"], first["beta_se"]).where(several)
    return table.join(rows.pivot(index="stock", columns="period", values="beta")).reset_index()


def hour_gap(betas: pd.DataFrame) -> pd.Series:
    """The first hour's beta less the last's, in standard errors.

    A day on which beta is high raises both, so leaving out their covariance errs on the safe side.
    """
    error = np.hypot(betas["beta_first_hour_se"], betas["beta_last_hour_se"])
    return (betas["beta_first_hour"] - betas["beta_last_hour"]) / error.where(error > 0)


def measured_betas(parts: Sequence[FitResults], least: int, most: int) -> dict[str, pd.DataFrame]:
    """By stock, its daily betas' means over at most `most` stretches of `least` days or more.

    A stretch is named by its middle day. The demo's true means stand under `true_`.
    """
    days = pd.Index([day for part in parts for day in part.used_days])
    count = int(np.clip(len(days) // least, 2, most))
    stretches = pd.Series(np.arange(len(days)) * count // len(days), days)
    middles = [own[(len(own) - 1) // 2] for own in stretches.groupby(stretches).groups.values()]
    sums: dict[str, tuple[pd.DataFrame, pd.DataFrame]] = {}
    for part in parts:
        stocks = part.fitted_stocks
        paths = {"": part.values("daily_beta", stock=stocks)}
        if (truth := truth_of(part)) is not None:
            paths["true_"] = truth["beta_path"].values
        for prefix, values in paths.items():
            groups = pd.DataFrame(values.T, part.days, stocks).groupby(stretches)
            total, seen = sums.get(prefix, (pd.DataFrame(), pd.DataFrame()))
            sums[prefix] = (
                total.add(groups.sum(), fill_value=0),
                seen.add(groups.count(), fill_value=0),
            )
    return {
        prefix: (total / seen).reindex(range(len(middles))).set_axis(middles).T.astype(float)
        for prefix, (total, seen) in sums.items()
    }


def periods_left_out(fit: FitResults) -> Iterator[str]:
    """Those of the store, between the fit's --start and --end, of which there are no results."""
    if not (fit.periods and (asked := prices.asked_for(fit))):
        return
    first, last = asked["start"] or ALWAYS[0], asked["end"] or ALWAYS[1]
    sessions = Counter(period_of(d, fit.by) for d in prices.cube(fit).days if first <= d <= last)
    lost = [f"{p} ({plural(n, 'session')})" for p, n in sessions.items() if p not in fit.periods]
    if lost:
        yield (
            f"There are no results for {in_words(lost)}. A {fit.by} is left out unless the market "
            f"has {fit.settings.train_days or MIN_DAYS} usable days in it, and some stock "
            f"{MIN_DAYS}."
        )


def from_the_open(fit: FitResults) -> pd.DataFrame:
    """By stock, the betas that --from-open would give; empty if the store cannot tell them."""
    if not (fit.settings.from_open or fit.stale or fit.settings.market == EQUAL_WEIGHT):
        with suppress(DataError):  # the prices may be gone
            if prices.cube(fit).has("open"):
                return pd.concat(_from_the_open(fit))
    return pd.DataFrame()


def _from_the_open(fit: FitResults) -> Iterator[pd.DataFrame]:
    source = prices.source(fit)
    source = replace(source, bars=source.bars.with_open())
    market = source.read_symbol(fit.settings.market)
    days = market.usable[0] & np.isin(fit.whole.dates("session"), fit.days)
    x, nights = bar_returns(market.excess()[0, days]), market.daily(source.follows).nights[0, days]
    window = windows_of(source.bars.opening, source.bars.ends)
    fitted = stock_betas(fit).set_index("stock")["days"]
    yield pd.DataFrame()
    for stocks in fit.blocks(fitted.index.tolist()) if days.any() else ():
        curves = source.read(prices.require_stocks(fit, stocks))
        usable, y = curves.usable[:, days], bar_returns(curves.excess()[:, days])
        betas = bar_slopes(bar_sums(x, y, window, source.bars.seconds), usable)
        betas |= night_beta(nights, curves.daily(source.follows).nights[:, days])
        yield pd.DataFrame(betas, stocks)[usable.sum(axis=1) >= SHARE_OPENED * fitted[stocks]]


class Part(NamedTuple):
    variable: str
    model: str
    form: str
    true: bool = False

    @property
    def brief(self) -> bool:
        """Whether it is one of the few short rows that make the head of a stock's view."""
        return self.form == "steps" or self.variable == "beta_path"


class StockViews:
    def __init__(self, fit: FitResults) -> None:
        self.fit, self.truth, self.metrics = fit, truth_of(fit), known_metrics(fit)
        self.points = len(fit["v"])
        self.times = spread(self.points, MOST_POINTS)
        used = np.searchsorted(fit.days, fit.used_days)
        self.days = used[spread(len(used), MOST_DAYS)]

    @cached_property
    def first(self) -> str:
        """The stock that is shown at the start: the one with the median beta."""
        if (known := stock_betas(self.fit)).empty:
            return example_stock(self.fit)
        return known.sort_values("beta", kind="stable")["stock"].iloc[len(known) // 2]

    @cached_property
    def _basis(self) -> Basis:
        return basis_for(self.points, ModelSettings.taken_from(self.fit.record["settings"]))

    @property
    def basis(self) -> dict[str, Floats]:
        """`values` and `steps`, each (times, functions); nothing if no part needs them."""
        if not any(part.form == "basis" for part in self.parts):
            return {}
        values = self._basis.values
        return {
            "values": values[self.times],
            "steps": (step_weights(self._basis) @ values)[self.times],
        }

    @cached_property
    def parts(self) -> list[Part]:
        return [part for part in self._parts() if part.variable in self.fit]

    def _parts(self) -> Iterator[Part]:
        fit, known = self.fit, self.truth is not None
        if known:
            yield Part("response", TRUTH, "points", true=True)
        for model in fit.stored_models:
            kind = MODELS[model]
            if kind.surface:
                yield Part("beta", model, "points" if kind.causal else "basis")
            if kind.linear and (kind.causal or not kind.surface):
                yield Part("response", model, "steps" if self._in_steps(model) else "points")
        if "adaptive" in fit.models:
            yield Part("beta_path", "adaptive", "line")
            if known:
                yield Part("beta_path", TRUTH, "line", true=True)
        for metric in self.metrics:
            yield from (Part(f"{metric}_curve", model, "line") for model in fit.curve_models)

    def _in_steps(self, model: str) -> bool:
        """The form follows from the model, so one stock shows it."""
        if MODELS[model].surface or not ("response" in self.fit and "beta_curve" in self.fit):
            return False
        response = self.fit.values("response", model=[model], stock=[example_stock(self.fit)])[0, 0]
        (beta, late), (u, v) = (
            np.split(self._steps(model, [example_stock(self.fit)])[0], 2),
            np.indices(response.shape),
        )
        rebuilt = (beta[u] + late[(v - u).clip(0)]) * (u <= v)
        return bool(response.any() and np.allclose(response, rebuilt, rtol=0, atol=1e-9))

    def _steps(self, model: str, stocks: list[str]) -> Floats:
        beta = self.fit.values("beta_curve", model=[model], stock=stocks)[0]
        if model != "lagged" or "late_beta" not in self.fit:
            return np.c_[beta, 0 * beta]
        return np.c_[beta, self.fit.values("late_beta", stock=stocks) @ self._paces]

    @cached_property
    def _paces(self) -> Floats:
        """(paces, lags): the response to a late beta of one at each pace."""
        paces = self.fit.variables["late_beta"].shape[-1]
        units = {"beta_curve": np.zeros((paces, self.points)), "late_beta": np.eye(paces)}
        return lagged.response(units)[:, 0]

    def rows(self, parts: list[Part], stocks: list[str]) -> Iterator[Floats]:
        """For each part, (stocks, numbers)."""
        curves: dict[str, Floats] = {}  # of all models, which are stored together
        models = self.fit.curve_models
        for part in parts:
            if part.true and self.truth is not None:
                values = (
                    self.truth[part.variable].reindex(stock=stocks).transpose("stock", ...).values
                )
            elif part.form == "steps":
                values = self._steps(part.model, stocks)
            elif part.variable.endswith("_curve"):
                if part.variable not in curves:
                    curves[part.variable] = self.fit.values(
                        part.variable, model=models, stock=stocks
                    )
                values = curves[part.variable][models.index(part.model)]
            else:
                values = self.fit.values(part.variable, model=[part.model], stock=stocks)
                values = values if part.variable == "beta_path" else values[0]
            yield self._reduced(part, values).reshape(len(stocks), -1)

    def _reduced(self, part: Part, values: Floats) -> Floats:
        match part.form:
            case "basis":
                return self._basis.projector.T @ values @ self._basis.projector
            case "steps":
                return values
            case "points":
                return values[:, self.times[:, None], self.times]
        return values[:, self.days if part.variable == "beta_path" else self.times]


def spread(count: int, most: int) -> Integers:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)
