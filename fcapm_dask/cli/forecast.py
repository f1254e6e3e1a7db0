"""Prints what a night's forecast did and a book's hedge from it, for a person or a scheduler."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import asdict, fields
from typing import TYPE_CHECKING, Any

from fcapm_dask.cli.printing import print_table, say
from fcapm_dask.engine.forecast.run import BadNight, ForecastSummary
from fcapm_dask.errors import FcapmError, plural
from fcapm_dask.reporting.caveats import FORECASTS

if TYPE_CHECKING:  # a night's forecast needs none of what it imports
    from fcapm_dask.analysis.hedge import Hedge

_DECIMALS = {"beta": 4, "hedge_value": 0, "hedge_shares": 1}


def print_forecast(summary: ForecastSummary) -> None:
    added = f"Recorded {plural(summary.days_added, 'day')}" if summary.days_added else "No new day"
    say(
        f"{added}. The forecasts {summary.name!r} against {summary.market} reach to the close of "
        f"{summary.day}, for {plural(summary.stocks, 'stock')}."
    )
    if summary.days_added > 1:
        say(f"fcapm export STORE forecasts --out FILE writes the last day's. {FORECASTS}")


def print_as_json(run: Callable[[], Any]) -> None:
    """A failure prints its line too, before the error does."""
    try:
        outcome = run()
        shown = {
            field.name: getattr(outcome, field.name) for field in fields(outcome) if field.repr
        }
        print(json.dumps({"ok": True, "error": None, **shown}))
    except FcapmError as error:
        known = asdict(error.summary) if isinstance(error, BadNight) else {}
        print(json.dumps({"ok": False, "error": str(error), **known}))
        raise


def print_hedge(hedge: Hedge) -> None:
    hedged = len(hedge.positions) - len(hedge.left_out)
    say(
        f"The forecasts of {hedge.day} against {hedge.market} cover {hedged:,} of the book's "
        f"{plural(len(hedge.positions), 'position')}."
    )
    whole = f"the next {plural(hedge.horizon, 'session').removeprefix('1 ')}"
    parts = {f"the next session: {p.replace('_', ' ')}": row for p, row in hedge.parts.items()}
    names = [name for name in _DECIMALS if getattr(hedge, name) is not None]
    rows = {whole: vars(hedge), **parts}.items()
    print_table(
        ["held for", *names],
        ([when, *(_shown(row[n], n) for n in names)] for when, row in rows),
    )
    if hedge.hedge_value is None:
        say(f"beta is how much of {hedge.market} to sell, for each unit of weight.")
    else:
        amount = _shown(abs(hedge.hedge_value), "hedge_value")
        if hedge.hedge_shares is not None:
            shares = _shown(abs(hedge.hedge_shares), "hedge_shares")
            amount = f"{shares} shares at {hedge.market_price:,.6g}, or {amount}"
        say(
            f"{'Buy' if hedge.hedge_value < 0 else 'Sell'} {hedge.market} for {whole}: {amount}. "
            f"The covered positions' net value is {hedge.net_value:,.0f} with cash, and their "
            f"gross value {hedge.gross_value:,.0f} without; beta is by the {hedge.beta_of}."
        )
    say(FORECASTS)


def _shown(value: float, name: str) -> str:
    """A fraction of a coin keeps its digits."""
    is_small = name != "beta" and abs(value) < 10
    return format(value, ".3g" if is_small else f",.{_DECIMALS[name]}f")
