"""The data behind a fit: each stock's days, the input files' rows, the notes, and the actions."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fcapm_dask.analysis.advice import ALL_FILES, DAY_REASONS, for_long_bars, notes_of_period
from fcapm_dask.analysis.deciles import selection
from fcapm_dask.curves import actions
from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.errors import Message, in_words, plural
from fcapm_dask.results import prices
from fcapm_dask.results.firms import characteristics, firms
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.schedule import period_of
from fcapm_dask.securities import ALWAYS, Action
from fcapm_dask.settings.fit import MIN_DAYS
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.segments import CHUNK_STOCKS
from fcapm_dask.store.variables import DayStatus, Status

_ACTION_COLUMNS = ["id", "stock", "day", "kind", "stated", "value", "status", "judged_by"]


def stock_days(fit: FitResults, *, in_period: bool = False) -> pd.DataFrame:
    """For each stock, its days that were used or left out, and what was repaired.

    The days are all that the market has, or those `in_period` of the stocks.
    """
    days = fit.status_in_period if in_period else fit["day_status"]
    words = {code.value: code.name.lower().replace("_", " ") for code in Status}
    counts = "bad_prints", "splits", "bar_shift", "unchanged_share"
    reasons = [code for code in DAY_REASONS if code != DayStatus.NO_OPEN or fit.settings.from_open]
    distinct = map(dict.fromkeys, fit["status"].T.tolist())  # over the models
    status = [", ".join(words[code] for code in codes) for codes in distinct]
    columns = {"stock": fit.stocks, "status": status, "days_used": (days == DayStatus.USED).sum(1)}
    columns |= {code.name.lower(): (days == code).sum(axis=1) for code in reasons}
    return pd.DataFrame(columns | {name: fit[name] for name in counts})


def input_rows(fit: FitResults) -> pd.DataFrame:
    """What became of the rows of all the store's input files."""
    inputs = prices.inputs(fit)
    rows = [("read", inputs["rows"]), ("kept", inputs["kept"])]
    rows += [(f"dropped: {reason}", count) for reason, count in inputs["dropped"].items()]
    return pd.DataFrame(rows, columns=["fate", "rows"])


def quality_notes(fit: FitResults) -> list[str]:
    """What was left out or looks wrong, in sentences."""
    notes = [*notes_of_period(fit), *for_long_bars(fit)]
    notes += [*firms(fit).notes, *characteristics(fit).doubts.values(), *selection(fit).notes]
    if missing := characteristics(fit).missing:
        notes.append(f"Left out, as nothing gives what they need: {', '.join(missing)}.")
    notes += prices.inputs(fit)["warnings"]
    if more := prices.inputs(fit)["more_warnings"]:
        notes.append(Message(f"Input files gave {more:,} more warnings.", remedy=ALL_FILES))
    return notes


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


def action_table(cube: Cube) -> pd.DataFrame:
    """A store's splits and dividends, with what the prices make of each."""
    store = SecurityCube(cube)
    rows = [*_judged(store)]
    for action in store.unmatched_actions:
        about = action.id or None, action.symbol or None, action.day
        rows += [(*about, *event, np.nan, "no such stock", "") for event in _events(action)]
    table = pd.DataFrame(rows, columns=_ACTION_COLUMNS)
    table = table.astype({"day": "datetime64[ns]", "stated": float, "value": float})
    return table if store.tables.names else table.drop(columns="id")


def _events(action: Action) -> Iterator[tuple[str, float]]:
    if action.split and actions.is_split(action):
        yield "split", action.split
    if action.dividend:
        yield "dividend", action.dividend


def _judged(store: SecurityCube) -> Iterator[tuple[Any, ...]]:
    ids, adjuster = store.securities.ids, store.adjuster
    rows = [row for row, stock in enumerate(store.stocks) if stock in store.actions]
    for block in np.split(np.array(rows, int), range(CHUNK_STOCKS, len(rows), CHUNK_STOCKS)):
        stocks = [store.stocks[row] for row in block]
        ex_days = sorted({action.day for stock in stocks for action in store.actions[stock]})
        places = np.searchsorted(store.cube.days, ex_days).clip(max=len(store.cube.days) - 1)
        days, columns = np.unique(places, return_inverse=True)
        column = dict(zip(ex_days, columns, strict=True))
        lows = np.fmin.reduce(store.read("price", block, days), axis=-1)
        for stock, low, traded in zip(stocks, lows, store.traded(block), strict=True):
            first, last = (store.cube.days[day] for day in np.flatnonzero(traded)[[0, -1]])
            for action in store.actions[stock]:
                for kind, stated in _events(action):
                    if not first < action.day <= last:
                        verdict = actions.Verdict(actions.Status.NO_PRICES, None, np.nan)
                    elif kind == "split":
                        verdict = adjuster.split(stock, action)
                    else:
                        verdict = adjuster.dividend(stock, action, low[column[action.day]])
                    outcome = verdict.value, str(verdict.status), str(verdict.basis or "")
                    yield ids.get(stock) or None, stock, action.day, kind, stated, *outcome
