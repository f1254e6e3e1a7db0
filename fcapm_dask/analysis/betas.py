"""The tables of betas by stock, sector and period, and each sector's path and its changes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import kolmogorov

from fcapm_dask.analysis.sectors import sector_in_any_period, sector_of
from fcapm_dask.analysis.truth import truth_of
from fcapm_dask.array_types import Floats
from fcapm_dask.catalog import EQUAL_WEIGHT
from fcapm_dask.errors import DataError, SettingError
from fcapm_dask.kernels.inference.betas import (
    WINDOWS,
    bar_slopes,
    bar_sums,
    largest_change,
    night_beta,
    p_values,
    windows_of,
)
from fcapm_dask.kernels.inference.comparisons import CLAIM_LEVEL, SIGNIFICANCE
from fcapm_dask.kernels.solvers.daily_sums import bar_returns
from fcapm_dask.results import prices
from fcapm_dask.results.firms import firms
from fcapm_dask.results.fit_results import FitResults, computed_once
from fcapm_dask.store.variables import DayStatus

_COLUMNS = (
    *("stock", "beta", "beta_se", "beta_first_hour", "beta_last_hour", "varies_p", "beta_night"),
    *("beta_with_lags", "beta_with_lags_se", "change_p", "change_day", "beta_before", "beta_after"),
    *("delay", "stale_prices", "days", "beta_first_hour_se", "beta_last_hour_se", "beta_night_se"),
)
_MEANS = "beta", "beta_first_hour", "beta_last_hour", "beta_night", "beta_with_lags", "delay"
LEAST_DAYS = 15  # between two changes, and at either end
SHARE_OPENED = 0.9  # of a stock's days in the fit must have an open, for its betas from the open
_CHANGE_COLUMNS = [
    *("sector", "day", "beta_before", "beta_after", "days_before", "days_after"),
    *("p", "p_adjusted", "proven"),
]
_LEAST_HALF = 100  # days
_ROUNDS, _SETTLED = 2000, 1e-9


def require_betas(fit: FitResults) -> FitResults:
    """For a caller that was asked for them. Elsewhere, results without betas give empty tables."""
    if "betas" not in fit and "thin" not in fit.record:  # as in format 1
        raise SettingError("these results were fitted before the table of betas; run the fit again")
    fit.require("betas")
    return fit


def _measures(fit: FitResults) -> pd.DataFrame:
    return pd.DataFrame(fit.measures, pd.Index(fit.stocks, name="stock")).dropna(subset="beta")


def beta_table(fit: FitResults) -> pd.DataFrame:
    """A row for each stock that could be fitted."""
    table = _measures(fit)
    table = table.assign(
        **p_values({name: table[name].to_numpy() for name in table}),
        change_day=pd.to_datetime(table["change_day"], unit="D"),
        stale_prices=table["stale_prices"] == 1,
        days=table["days"].astype(int),
    )
    return table.reset_index().astype({"stock": str})[[*_COLUMNS]]


@computed_once
def stock_betas(fit: FitResults) -> pd.DataFrame:
    """The same with each stock's sector."""
    table = beta_table(fit)
    return table.assign(sector=table["stock"].map(firms(fit).sectors.to_dict()))


@computed_once
def sector_betas(fit: FitResults) -> pd.DataFrame:
    """Means over the stocks, and the shares whose beta varies, changed or is understated."""
    stocks = stock_betas(fit)
    shares = {
        "share_varies": stocks["varies_p"] < SIGNIFICANCE,
        "share_changed": stocks["change_p"] < SIGNIFICANCE,
        "share_stale": stocks["stale_prices"],
    }
    sector = stocks["stock"].map(sector_of(fit)).rename("sector")
    groups = stocks[[*_MEANS]].assign(**shares).groupby(sector)
    table = groups.mean()
    table.insert(0, "stocks", groups.size())
    table.insert(2, "beta_spread", groups["beta"].std())
    return table.reset_index()


@computed_once
def beta_spread(fit: FitResults) -> pd.DataFrame:
    """Across the stocks, for the night and each part of the day.

    `sd_less_noise` takes the mean squared standard error from the variance, since a beta from
    fewer returns scatters more by chance alone.
    """
    table, rows = _measures(fit), []
    for window in ("night", *WINDOWS):
        betas, errors = (table[f"beta_{window}{part}"].dropna() for part in ("", "_se"))
        if len(betas):
            true = np.sqrt(np.maximum(betas.var() - (errors**2).mean(), 0))
            time, deciles = window.replace("_", " "), betas.quantile([0.1, 0.5, 0.9])
            rows.append((time, len(betas), betas.mean(), betas.std(), true, *deciles))
    columns = ["time", "stocks", "mean", "sd", "sd_less_noise", "p10", "median", "p90"]
    return pd.DataFrame(rows, columns=columns)


# Each stock through all periods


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


def measured_betas(
    parts: Sequence[FitResults], days: Sequence[str], least: int, most: int
) -> dict[str, pd.DataFrame]:
    """By stock, its daily betas' means over at most `most` stretches of `least` of these days.

    A stretch is named by its middle day. The demo's true means stand under `true_`.
    """
    count = int(np.clip(len(days) // least, 2, most))
    stretches = pd.Series(np.arange(len(days)) * count // len(days), pd.Index(days))
    middles = [run[(len(run) - 1) // 2] for run in stretches.groupby(stretches).groups.values()]
    sums: dict[str, tuple[pd.DataFrame, pd.DataFrame]] = {}
    for part in parts:
        stocks = part.fitted_stocks
        paths = {"": part.values("daily_beta", stock=stocks)}
        if (truth := truth_of(part)) is not None:
            paths["true_"] = truth["beta_path"].values
        for prefix, values in paths.items():
            groups = pd.DataFrame(values.T, part.days, stocks).groupby(stretches)
            total, seen = sums.get(prefix, (pd.DataFrame(), pd.DataFrame()))
            total = total.add(groups.sum(), fill_value=0)
            sums[prefix] = total, seen.add(groups.count(), fill_value=0)
    return {
        prefix: (total / seen).reindex(range(len(middles))).set_axis(middles).T.astype(float)
        for prefix, (total, seen) in sums.items()
    }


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


# The sectors' paths and their changes


@computed_once
def sector_paths(fit: FitResults) -> pd.DataFrame:
    """A row for each day of all periods, with the mean of that day's betas in each sector."""
    tables = (pd.DataFrame(part["daily_beta"], part.stocks, part["fit_day"]) for part in fit.parts)
    daily, sectors = [table.dropna(how="all") for table in tables], sector_in_any_period(fit)
    paths = {}
    for sector, stocks in sectors.groupby(sectors).groups.items():  # all at once would take GBs
        betas = pd.concat([table[table.index.isin(stocks)] for table in daily], axis="columns")
        if len(betas):
            paths[str(sector)] = _mean_of_the_same_stocks(betas.to_numpy().T)
    days = np.concatenate([part["fit_day"] for part in fit.parts])
    return pd.DataFrame(paths, pd.Index(days, name="day"))


def _mean_of_the_same_stocks(betas: Floats) -> Floats:
    """Least squares of (days, stocks) on a fixed effect for each day and one for each stock.

    A plain mean would jump when a stock is listed, leaves or lacks a day, though no beta changed.
    """
    seen, values = 1.0 * np.isfinite(betas), np.nan_to_num(betas)
    stocks, days = seen.sum(axis=1), seen.sum(axis=0)
    day_sums, stock_sums, effects = values.sum(axis=1), values.sum(axis=0), np.zeros(len(days))
    for _ in range(_ROUNDS):
        path = (day_sums - seen @ effects) / stocks.clip(1)
        before, effects = effects, (stock_sums - path @ seen) / days
        if np.abs(effects - before).max() < _SETTLED:
            break
    return np.where(stocks > 0, path, np.nan)


@computed_once
def sector_changes(fit: FitResults) -> pd.DataFrame:
    return change_table(sector_paths(fit))


def change_table(paths: pd.DataFrame) -> pd.DataFrame:
    """A row for each proven change, and for the likeliest one of a sector that has none.

    `day` is the first with the new beta. The betas are means up to the neighbouring changes.
    `p_adjusted` allows for the number of sectors, after Bonferroni.
    """
    tested = {name: path.dropna() for name, path in paths.items() if path.count() >= 2 * LEAST_DAYS}
    rows = []
    for sector, path in tested.items():
        betas, level = path.to_numpy(), CLAIM_LEVEL / len(tested)
        cuts = _changes(betas, level) or [(_best_cut(betas), _p(betas))]
        spells = np.split(betas, [at for at, _ in cuts])
        for (at, p), (before, after) in zip(cuts, pairwise(spells), strict=True):
            sides = before.mean(), after.mean(), len(before), len(after)
            rows.append((sector, path.index[at], *sides, p, min(p * len(tested), 1), p < level))
    kinds = {"day": "M8[s]", "p": float, "p_adjusted": float, "proven": bool}
    return pd.DataFrame(rows, columns=_CHANGE_COLUMNS).astype(kinds)


def _changes(betas: Floats, level: float) -> list[tuple[int, float]]:
    """Binary segmentation. A cut made among several changes may miss them all, so each is then
    placed again between its neighbours, and dropped if no change is left there."""
    cuts = list(_cuts(betas, 0, level))
    while cuts:
        edges = [0, *cuts, len(betas)]
        for place in range(1, len(edges) - 1):
            edges[place] = edges[place - 1] + _best_cut(betas[edges[place - 1] : edges[place + 1]])
        cuts = edges[1:-1]
        p = [_p(betas[start:end]) for start, end in zip(edges, edges[2:], strict=False)]
        if max(p) < level:
            return list(zip(cuts, p, strict=True))
        del cuts[int(np.argmax(p))]
    return []


def _cuts(betas: Floats, start: int, level: float) -> Iterator[int]:
    # A rise and a fall cancel in the whole, so a long run of days is also searched by halves.
    half = len(betas) // 2
    pieces = [(0, len(betas))] if half >= LEAST_DAYS else []
    if half >= _LEAST_HALF:
        pieces += [(first, first + half) for first in (0, half // 2, half)]
    for first, end in pieces:
        if _p(betas[first:end]) < level:
            at = first + _best_cut(betas[first:end])
            yield from _cuts(betas[:at], start, level)
            yield start + at
            yield from _cuts(betas[at:], start + at, level)
            return


def _p(betas: Floats) -> float:
    """The test behind `change_p` in the table of betas."""
    change = largest_change(betas[None], np.ones((1, len(betas))))
    return float(kolmogorov(change["change_statistic"][0]))


def _best_cut(betas: Floats) -> int:
    """Where two means leave the least squared error."""
    before = np.arange(LEAST_DAYS, len(betas) - LEAST_DAYS + 1)
    sums = np.cumsum(betas - betas.mean())[before - 1]
    return int(before[np.argmax(sums**2 / (before * (len(betas) - before)))])


def levels_between_changes(path: pd.Series, changes: pd.DataFrame) -> pd.Series:
    """On each day of one sector's path, its mean between the proven changes."""
    days = changes.loc[changes["proven"] & (changes["sector"] == path.name), "day"]
    return path.groupby(np.searchsorted(days, path.index, side="right")).transform("mean")
