"""The forecasts of one evening after another, and the state that carries over between runs."""

from typing import Any, NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Mask
from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.curves.source import CurveSource
from fcapm_dask.engine.forecast.sessions import Sessions, Soundness
from fcapm_dask.kernels.forecast import (
    HORIZONS,
    INTERVAL_DAYS,
    PARTS,
    STOCK_STATE,
    TERMS,
    Days,
    Forecast,
    State,
)
from fcapm_dask.store.folder import Document, Folder
from fcapm_dask.store.forecasts import ForecastGroup, blank, write_group
from fcapm_dask.store.variables import ForecastStatus

STOPPED_AFTER = 5  # sessions without a price
YOUNG_DAYS = 60
THIN = 0.25  # of liquidity: the price stands still in half of the bars in which the market moves
LABELS: dict[str, list[Any]] = {
    "horizon": [*HORIZONS],
    "part": [*PARTS],
    "sum": ["xy", "xx", "ret"],
}
_RECORDED = "beta", "half_width", "beta_part", "status", "outcome"
_NUMBERS = [f"{name} {number}" for name, size in STOCK_STATE.items() for number in range(size)]


class Segment(NamedTuple):
    """Forecasts by security, before they are stored."""

    days: list[str]
    stocks: list[str]
    values: dict[str, np.ndarray]  # (days, stocks, ...)
    by_day: dict[str, list[float | None]]

    def write(self, folder: Folder, inside: slice, store: SecurityCube, now: int) -> None:
        days, has_any = self.days[inside], self.values["status"][inside].any(axis=0)
        rows = {self.stocks[row]: row for row in np.flatnonzero(has_any).tolist()}
        tenures = [
            (tenure, span)
            for stock in rows
            for tenure in store.tenures_of(stock)
            if (span := tenure.span(days)).start < span.stop
        ]
        columns = {symbol: n for n, symbol in enumerate(sorted({t.symbol for t, _ in tenures}))}
        sources = np.full((len(days), len(columns)), -1)
        for tenure, span in tenures:
            sources[span, columns[tenure.symbol]] = rows[tenure.stock]
        values = {}
        for name, by_stock in self.values.items():
            values[name] = by_stock[inside][np.arange(len(days))[:, None], sources]
            values[name][sources < 0] = 0 if name == "status" else np.nan
        by_day = {key: column[inside] for key, column in self.by_day.items()}
        labels = {"day": days, "stock": [*columns], **LABELS}
        write_group(folder, values, labels, **by_day, recorded=[now] * len(days))


class Evenings:
    def __init__(self, store: SecurityCube, market: str, saved: ForecastGroup | None) -> None:
        self._store, self._market = store, market
        self.day, self.stocks_forecast = "", 0  # of the last sound day
        self.stocks: list[str] = []  # the state's rows
        self._last_traded = np.empty(0, "M8[D]")
        self._state = State(np.zeros((0, len(_NUMBERS))))
        self._recent: list[list[float]] = []  # as of the last sound day
        if saved and saved.labels["number"] == _NUMBERS:  # else it is of another method
            self._load(saved)
        self._soundness = Soundness(market, self._recent)

    def take(
        self, source: CurveSource, sessions: Sessions, first: int
    ) -> tuple[Segment, dict[str, str]]:
        """Go through the source's days from the `first`. Also gives each unsound one's cause."""
        sound, faults = [], {}
        for position, day in list(enumerate(source.days))[first:]:
            if fault := self._soundness.fault(*(counts[position] for counts in sessions.census)):
                faults[source.cube.days[day]] = fault
            else:
                sound.append(position)
                self._recent = self._soundness.recent
        rows = self._include(source.stocks)
        its_sessions = [source.cube.sessions[day] for day in source.days[sound]]
        labels: dict[str, Any] = LABELS | {"day": sound, "stock": source.stocks}
        values = {name: blank(name, labels) for name in _RECORDED}
        is_market, absent = np.array(source.stocks) == self._market, source.absent(slice(None))
        for slot, (position, session) in enumerate(zip(sound, its_sessions, strict=True)):
            today, day = sessions.stocks.on(position), Days.blank(len(self.stocks))
            for whole, part in zip(day, today, strict=True):
                whole[rows[~is_market]] = part[~is_market]
            forecast = Forecast(*(part[rows] for part in self._state.step(day)))
            self._last_traded[day.traded], self.day = session.day, session.day
            status = np.where(is_market, ForecastStatus.IS_THE_MARKET, self._status(forecast, rows))
            status[absent[:, position]] = ForecastStatus.NONE
            for name, new in _values(forecast, today, is_market).items():
                values[name][slot, status > 0] = new[status > 0]
            values["status"][slot] = status
            self.stocks_forecast = int(np.count_nonzero(status[~is_market]))
        returns = sessions.market_returns[sound].tolist()
        by_day: dict[str, list[float | None]] = {
            "market_return": [None if np.isnan(value) else value for value in returns],
            "opened": [session.utc[0][0] for session in its_sessions],
        }
        return Segment([s.day for s in its_sessions], source.stocks, values, by_day), faults

    def save(self, folder: Folder, record: Document) -> None:
        """Labels change, so a stock is noted by its last day with a price and its symbol then."""
        known = np.flatnonzero(self._state["age"][:, 0])
        days = self._last_traded[known]
        stocks = zip(known, days.astype(str).tolist(), strict=True)
        tenures = self._store.tenures_of
        symbols = [
            next(t.symbol for t in tenures(self.stocks[r]) if t.covers(d)) for r, d in stocks
        ]
        write_group(
            folder,
            {"state": self._state.stocks[known], "last_traded": days.astype(np.int32)},
            {"stock": symbols, "number": _NUMBERS},
            day=self.day,
            stocks_forecast=self.stocks_forecast,
            mean=self._state.mean,
            errors=self._state.errors.tolist(),
            recent=self._recent,
            record=record,  # should its commit be lost
        )

    def _load(self, saved: ForecastGroup) -> None:
        about, numbers = saved.description, saved.read("state").astype(float)
        days = saved.read("last_traded").astype("M8[D]")
        holders = [
            next((t.stock for t in self._store.tenures(symbol) if t.covers(day)), "")
            for symbol, day in zip(saved.labels["stock"], days.astype(str).tolist(), strict=True)
        ]
        # Where later names join two symbols, the one with more days goes on.
        by_age = sorted(zip(numbers[:, 0].tolist(), range(len(days)), holders, strict=True))
        rows = {stock: row for _, row, stock in by_age if stock}
        self.stocks = sorted(rows)
        order = [rows[stock] for stock in self.stocks]
        self._state = State(numbers[order], about["mean"], np.array(about["errors"]))
        self._last_traded, self._recent = days[order], about["recent"]
        self.day, self.stocks_forecast = about["day"], about["stocks_forecast"]

    def _include(self, stocks: list[str]) -> np.ndarray:
        """Give these stocks rows in the state, drop the forgotten ones, and say which rows."""
        known = np.flatnonzero(self._state["age"][:, 0])
        old = [self.stocks[row] for row in known]
        self.stocks = sorted({*old, *stocks})
        places = {stock: row for row, stock in enumerate(self.stocks)}
        numbers, days = np.zeros((len(places), len(_NUMBERS))), np.zeros(len(places), "M8[D]")
        rows = [places[stock] for stock in old]
        numbers[rows], days[rows] = self._state.stocks[known], self._last_traded[known]
        self._state.stocks, self._last_traded = numbers, days
        return np.array([places[stock] for stock in stocks])

    def _status(self, forecast: Forecast, rows: np.ndarray) -> np.ndarray:
        age, idle = self._state["age"][rows, 0], self._state["idle"][rows, 0]
        reasons = {
            ForecastStatus.NONE: (age == 0) | (idle >= STOPPED_AFTER),
            ForecastStatus.NO_TRADE: idle > 0,
            ForecastStatus.NEW: age < INTERVAL_DAYS,
            ForecastStatus.THIN: forecast.liquidity < THIN,
            ForecastStatus.YOUNG: age < YOUNG_DAYS,
        }
        return np.select([*reasons.values()], [*reasons], ForecastStatus.OK)


def _values(forecast: Forecast, day: Days, is_market: Mask) -> dict[str, Floats]:
    whole_day, market = TERMS.index("whole_day"), is_market[:, None]
    outcome = np.c_[day.xy[:, whole_day], day.xx[:, whole_day], day.ret]
    return {
        "beta": np.where(market, 1, forecast.beta),
        "half_width": np.where(market, 0, forecast.half_width),
        "beta_part": np.where(market, 1, forecast.beta_part),
        "outcome": np.where(day.has_night[:, None], outcome, np.nan),
    }
