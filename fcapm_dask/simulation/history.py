"""Years of a market as it really is, one session after another.

A stock's log return, by night and in each bar, is its beta times the market's surprise, plus its
sector's and its own. Each night's and day's total is drawn first and the bars are filled in
afterwards, so the firms, events, betas and closes are the same for any length of bar.

Each year 8% of the stocks leave, and new firms take their places the next day. 3% are renamed, 6%
split, and 5% are halted for some days. A quarter of the new symbols were another firm's. 60% of the
firms pay dividends, and a tenth are thin. Volatility clusters, tails are fat, and betas drift and
differ by night. Each unit of beta adds 0.10% to every night's expected return, and takes as much
from every day's.
"""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.schedule import Session, bar_ends
from fcapm_dask.settings.operations import SIMULATED_MARKET
from fcapm_dask.simulation.market import LAST_DAY, SECTOR_BETAS, make_firms
from fcapm_dask.ticks.calendars import sessions_between

LATER_SESSIONS = 5  # after LAST_DAY, to be added night by night
FULL_SESSION = 23_400  # seconds
SESSIONS_A_YEAR = 252

# Each pair is for the night and for the day. Returns are fractions.
PREMIUM = np.array([[0.0010], [-0.0010]])  # the expected return for each unit of the day's beta
MARKET_MEAN = np.array([[0.0004], [0.0]])
MARKET_VOLATILITY = np.array([[0.004], [0.006]])
SPECIFIC_VOLATILITY = np.array([[0.003], [0.0095]])
SPECIFIC_TAILS = np.array([[0.85], [0.45]])  # the spread of log volatility; news comes by night
MARKET_TAILS = 0.4
SECTOR_VOLATILITY = 0.5  # of the market's

# The spread of each, and its half-life in sessions.
BETA_DRIFT, LOG_VOLATILITY = (0.25, 250), (0.45, 35)

THIN, PAYING = 0.1, 0.6  # shares of the firms
HALTS, SPLITS, REVERSE_SPLITS, LARGE_DIVIDENDS = 0.05, 0.04, 0.02, 0.02  # of the stocks, each year
SPLIT_RATIOS, REVERSE_RATIOS = (1.25, 2.0, 1.5, 2.0, 4.0, 3.0), (0.1, 0.2, 0.5)
LARGE_DIVIDEND = 0.1  # of the price
MEAN_HALT = 4  # sessions

LEAVING, RENAMING = 0.08, 0.03  # shares of the stocks, each year
REUSED = 0.25  # the share of new symbols that another firm has had
LEAST_REST = 30  # sessions for which such a symbol was not in use


@dataclass
class Name:
    """A firm's time under one symbol. The market is firm 0, in place 0."""

    place: int
    firm: int
    symbol: str
    start: int  # a session's number
    end: int | None = None  # the last one's


def events_by_day(rate: float, stocks: int, days: int, rng: np.random.Generator) -> Integers:
    """Their number is not left to chance, so that even a small market has some of each kind."""
    count = round(rate * stocks * days / SESSIONS_A_YEAR)
    when = (np.arange(count) + rng.random(count)) / max(count, 1)
    return np.bincount(1 + (when * (days - 1)).astype(int), minlength=days)


def make_names(stocks: int, days: int, rng: np.random.Generator) -> list[Name]:
    """In the order of their start."""
    names = [Name(0, 0, SIMULATED_MARKET, 0)]
    names += [Name(place, place, f"SIM{place:03d}", 0) for place in range(1, stocks + 1)]
    current, retired = names.copy(), list[Name]()
    firms = symbols = stocks
    leaving, renaming = (events_by_day(rate, stocks, days, rng) for rate in (LEAVING, RENAMING))
    for day in np.flatnonzero(leaving + renaming).tolist():
        places = 1 + rng.choice(stocks, min(leaving[day] + renaming[day], stocks), replace=False)
        for number, place in enumerate(places.tolist()):
            old, leaves = current[place], bool(number < leaving[day])
            firms += leaves
            rested = bisect_right(retired, day - LEAST_REST - 1, key=lambda name: name.end or 0)
            reused = len(names) - 1 - symbols
            if rested and reused <= REUSED * (len(names) - 1 - stocks):
                symbol = retired.pop(rested - 1 - int(rested * rng.random() ** 3)).symbol
            else:
                symbols += 1
                symbol = f"SIM{symbols:03d}"
            old.end = day - 1
            retired.append(old)
            current[place] = Name(place, firms if leaves else old.firm, symbol, day)
            names.append(current[place])
    return names


@dataclass(frozen=True)
class Day:
    """One session. Each array has a row for the market, and one for each listed stock."""

    session: Session
    names: Integers  # positions in `History.names`
    firms: Integers
    beta: Floats
    beta_night: Floats
    split: Floats  # new shares for each old one
    dividend: Floats  # for each old share
    prices: Floats  # as quoted, at the open and at each bar's end
    volume: Integers  # in each bar; 0 without a trade


class History:
    """The same arguments always give the same market."""

    def __init__(self, stocks: int, years: int, seed: int = 0, bar_minutes: int = 30) -> None:
        self.stocks, self.seed, self.bar_seconds = stocks, seed, 60 * bar_minutes
        after = int(LAST_DAY[:4]) + 1
        self.sessions = [
            *sessions_between("XNYS", f"{after - years}-01-01", LAST_DAY),
            *sessions_between("XNYS", f"{after}-01-01", f"{after}-01-31")[:LATER_SESSIONS],
        ]
        self.names = make_names(stocks, len(self.sessions), self._random("names"))
        count, rng = max(name.firm for name in self.names), self._random("firms")
        self.firms = firms = make_firms(count, rng)

        def normal(spread: float) -> Floats:
            return spread * rng.standard_normal(count)

        # From here on, each array has the market first.
        self._sector = np.r_[0, firms.sectors]
        self._usual_beta = np.r_[1, firms.beta * np.exp(normal(0.25))]
        self._night_gap = np.r_[0, normal(0.3)]
        self._opening_tilt = np.r_[0, firms.opening_tilt]
        self._volatility = np.r_[0, firms.volatility / 1.3]
        self._first_price = np.r_[300, np.exp(firms.characteristics["lnP"] - 1.2)]
        pays = rng.random(count) < PAYING
        self._quarters_yield = np.r_[0.004, pays * 0.005 * np.exp(normal(0.4))]
        self._dividend_day = rng.integers(SESSIONS_A_YEAR // 4, size=count + 1)
        illiquidity = firms.characteristics["ILLIQ"]
        thin = illiquidity > np.quantile(illiquidity, 1 - THIN)
        busy = (5000 * np.sqrt(np.median(illiquidity) / illiquidity)).clip(1000)
        self._trades_a_day = np.r_[1e5, np.where(thin, 20 * np.exp(normal(0.8)), busy)]

    def _random(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, *purpose.encode()])

    def days(self) -> Iterator[Day]:
        rng, of_bars = self._random("days"), self._random("bars")
        price, events = self._first_price.copy(), _Events(self, self._random("events"))
        drift = BETA_DRIFT[0] * rng.standard_normal(len(price))
        mood = np.zeros(len(price))  # log volatility; the market's moves everyone's
        for number, (session, names, firms) in enumerate(self._listed()):
            is_stock = firms > 0
            drift[firms] = _wander(drift[firms], *BETA_DRIFT, rng) * is_stock
            mood[firms] = _wander(mood[firms], *LOG_VOLATILITY, rng)
            beta = self._usual_beta[firms] + drift[firms]
            betas = np.stack([beta + self._night_gap[firms], beta])

            opening, closing = session.hours[0]
            length = np.array([[1], [np.sqrt((closing - opening) / FULL_SESSION)]])
            market = MARKET_VOLATILITY * length * _scatter(mood[0], MARKET_TAILS, (2, 1), rng)
            specific = _scatter(0.7 * (mood[0] + mood[firms]), SPECIFIC_TAILS, betas.shape, rng)
            specific *= SPECIFIC_VOLATILITY * length * self._volatility[firms]
            sector = SECTOR_VOLATILITY * market * is_stock
            risk = _Risk(betas * market, sector, specific, self._sector[firms])
            shocks = [rng.standard_normal((2, n)) for n in (1, len(SECTOR_BETAS), len(firms))]
            # The expected simple return, not the logarithm's, is linear in beta.
            means = np.log1p(MARKET_MEAN + PREMIUM * (beta - 1)) - risk.variance() / 2
            night, day = means + risk.returns(shocks)

            weights = _shares_of_variance(session, self.bar_seconds)
            tilt = self._opening_tilt[firms] * market[1]
            path = _path(day, shocks[0][1], risk, tilt, weights, of_bars)
            prices = price[firms, None] * np.exp(night[:, None] + path)

            trades = self._trades_a_day[firms]
            trading, halting = events.trading(number, firms, trades)
            due = (number + self._dividend_day[firms]) % (SESSIONS_A_YEAR // 4) == 0
            yields = due * self._quarters_yield[firms]
            split, dividend = events.actions(number, firms, price[firms], yields, trading)
            prices *= ((1 - dividend / prices[:, -1]) / split)[:, None]
            price[firms] = prices[:, -1]
            volume = _volume(trades[:, None] * weights, trading, halting, of_bars)
            yield Day(
                session, names, firms, beta, betas[0], split, dividend, _quoted(prices), volume
            )

    def _listed(self) -> Iterator[tuple[Session, Integers, Integers]]:
        """Each session, with the name and the firm in each place."""
        table = np.array([(name.start, name.place, name.firm) for name in self.names])
        firsts = np.searchsorted(table[:, 0], np.arange(len(self.sessions) + 1))
        names = np.arange(self.stocks + 1)
        for number, session in enumerate(self.sessions):
            new = np.arange(firsts[number], firsts[number + 1])
            names[table[new, 1]] = new
            yield session, names.copy(), table[names, 2]


class _Events:
    """Halts, splits and dividends. Its methods are called once for each session, in order."""

    def __init__(self, history: History, rng: np.random.Generator) -> None:
        self._rng, firms = rng, len(history.firms.symbols) + 1
        self._halts, self._splits, self._reverse, self._large = (
            events_by_day(rate, history.stocks, len(history.sessions), rng)
            for rate in (HALTS, SPLITS, REVERSE_SPLITS, LARGE_DIVIDENDS)
        )
        self._ratios, self._reverse_ratios = cycle(SPLIT_RATIOS), cycle(REVERSE_RATIOS)
        self._resumes, self._has_traded = np.zeros(firms, int), np.zeros(firms, bool)

    def trading(self, number: int, firms: Integers, trades: Floats) -> tuple[Mask, Integers]:
        """Who trades today, and the places of those that are halted at midday."""
        rng = self._rng
        trading = (self._resumes[firms] <= number) & (rng.random(len(firms)) > np.exp(-trades))
        halting = rng.integers(1, len(firms), self._halts[number])
        self._resumes[firms[halting]] = number + 1 + rng.geometric(1 / MEAN_HALT, len(halting))
        return trading, halting

    def actions(
        self, number: int, firms: Integers, closes: Floats, yields: Floats, trading: Mask
    ) -> tuple[Floats, Floats]:
        """The dearest stocks split, and the cheapest in reverse. An ex-day always has a price."""
        able = trading & self._has_traded[firms]
        self._has_traded[firms[trading]] = True
        split, yields, places = np.ones(len(firms)), yields * able, 1 + np.flatnonzero(able[1:])
        if len(places) and self._splits[number] + self._reverse[number] + self._large[number]:
            places = places[np.argsort(closes[places])]
            for place in places[: self._reverse[number]]:
                split[place] = next(self._reverse_ratios)
            for place in places[::-1][: self._splits[number]]:
                split[place] = next(self._ratios)
            yields[self._rng.choice(places, self._large[number])] = LARGE_DIVIDEND
        return split, (yields * closes).round(2)


@dataclass(frozen=True)
class _Risk:
    """(night and day, stocks): the standard deviations of the three parts of a return."""

    market: Floats  # with the sign of beta
    sector: Floats
    specific: Floats
    sectors: Integers

    def variance(self) -> Floats:
        return self.market**2 + self.sector**2 + self.specific**2

    def returns(self, shocks: list[Floats], part: int | slice = slice(None)) -> Floats:
        """From standard shocks, whose last axes run over the market, sectors and stocks."""
        market, sectors, specific = shocks
        shared = self.market[part] * market + self.sector[part] * sectors[:, self.sectors]
        return shared + self.specific[part] * specific


def _wander(values: Floats, spread: float, half_life: float, rng: np.random.Generator) -> Floats:
    """One step of an autoregression."""
    decay = 0.5 ** (1 / half_life)
    return decay * values + spread * np.sqrt(1 - decay**2) * rng.standard_normal(len(values))


def _scatter(
    logs: Floats | float, spread: Floats | float, shape: tuple[int, ...], rng: np.random.Generator
) -> Floats:
    """A volatility that differs from session to session gives fat tails."""
    return np.exp(logs + spread * rng.standard_normal(shape))


def _shares_of_variance(session: Session, bar_seconds: int) -> Floats:
    """Of each bar. A day is busiest at its ends."""
    opening, closing = session.hours[0]
    edges = np.array([opening, *bar_ends(session.hours, bar_seconds)])
    time = (edges - opening) / (closing - opening)
    shares = np.diff(time - 0.4 * np.exp(-time / 0.1) + 0.1 * np.exp((time - 1) / 0.08))
    return shares / shares.sum()


def _path(
    total: Floats,
    market: Floats,
    risk: _Risk,
    tilt: Floats,
    weights: Floats,
    rng: np.random.Generator,
) -> Floats:
    """(stocks, open and bars): Brownian bridges from 0 to each stock's `total` for the day."""
    shares, early = weights[:, None], np.exp(-5 * np.cumsum(weights))
    # So centred, a higher beta at the open leaves the whole day's as it is.
    early -= np.average(early, weights=weights * (1 - weights))
    shocks = [
        np.sqrt(shares) * rng.standard_normal((len(weights), count))
        for count in (1, len(SECTOR_BETAS), len(total))
    ]
    shocks[0] += shares * (market - shocks[0].sum())
    returns = risk.returns(shocks, 1) + early[:, None] / early[0] * shocks[0] * tilt
    returns += shares * (total - returns.sum(axis=0))
    return np.vstack([0 * total, returns]).cumsum(axis=0).T


def _volume(trades: Floats, trading: Mask, halting: Integers, rng: np.random.Generator) -> Integers:
    """`trades` is their expected number in each bar. Whoever is `trading` has at least one."""
    wait = rng.standard_exponential(trades.shape) / trades  # for the first, in bars
    wait[halting, trades.shape[1] // 2 :] = np.inf
    traded = trading[:, None] & (wait <= wait.min(axis=1, keepdims=True).clip(1))
    lots = np.ceil(trades * (0.5 + rng.random(trades.shape))).astype(int)
    return 100 * lots * traded


def _quoted(prices: Floats) -> Floats:
    """In cents, and under a dollar in hundredths of them."""
    return np.where(prices < 1, prices.round(4).clip(1e-4), prices.round(2))
