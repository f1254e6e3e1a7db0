"""Prints the figures of docs/evidence.md from the real files in the folder it is given."""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import fcapm_dask
from benchmarks.accuracy import SPY, show
from fcapm_dask import tables
from fcapm_dask.kernels import forecast_scores
from fcapm_dask.kernels.forecast_scores import LEAST_VARIANCE, WILDEST, YEAR, Outcomes
from fcapm_dask.results.record import Record

SETS = {
    "years-30min": ["years-30min"],
    "years-hourly": ["years-hourly"],
    "S&P 500": ["sp500-stooq", SPY],
    "small caps": ["small-caps-stooq", SPY],
}
CRASH = slice("2020-02", "2020-03")
EVENINGS, JUMPS = 200, ((0.5, 21), (1, 5), (1, 10), (1, 21))


def figures(scores: pd.DataFrame) -> pd.Series:
    table = scores.query("year == 'all' and recorded == 'all'").set_index(["method", "horizon"])
    ours, found = table.loc["forecast"], {}
    for name in ("error_ratio", "hedge_ratio", "turnover_ratio", "coverage"):
        for horizon, row in ours.iterrows():
            error = "" if np.isnan(row[f"{name}_se"]) else f" ({row[f'{name}_se']:.3f})"
            found[f"{name}, {horizon}"] = f"{row[name]:.3f}{error}"
    errors = table["error"].xs(21, level="horizon")
    found["error to the best baseline, 21"] = f"{errors['forecast'] / errors[1:].min():.3f}"
    targets = {
        "error at 21 days at most 0.85 (aim 0.78)": ours.loc[21, "error_ratio"] <= 0.85,
        "next day's hedge at most 0.993 (aim 0.985)": ours.loc[1, "hedge_ratio"] <= 0.993,
        "coverage from 0.86 to 0.93": ours["coverage"].between(0.86, 0.93).all(),
    }
    if ours.loc[1, "days"] < YEAR:  # the first is for records of two years
        del targets[next(iter(targets))]
    return pd.Series(found | {name: "met" if met else "MISSED" for name, met in targets.items()})


def crash(store: Path) -> pd.DataFrame:
    """The 21-day hedges chosen in those months, over blume's. Only the cube's closes are used."""
    closes = fcapm_dask.open_cube(store)["price"].to_series().groupby(["day", "stock"]).last()
    y = 100 * np.log(closes.unstack()).diff()
    x, y = y.pop("SPY"), y.where(y.abs() <= WILDEST)
    year = {"window": YEAR, "min_periods": 40}
    ols = y.rolling(**year).cov(x) / (0 * y).add(x, axis=0).rolling(**year).var()
    ours = fcapm_dask.open_forecasts(store)["beta"].sel(horizon=21).to_pandas()[y.columns]
    losses = {}
    for name, beta in {"forecast": ours, "ols": ols, "blume": (2 * ols + 1) / 3}.items():
        hedged = (y.shift(-lead) - beta.mul(x.shift(-lead), axis=0) for lead in range(1, 22))
        loss = pd.concat(part.loc[CRASH] ** 2 for part in hedged).groupby("day").mean().sum()
        losses[name] = loss / (y**2).mean().clip(LEAST_VARIANCE)
    table = pd.DataFrame(losses)
    halves = {"all": table, "tuned on": table[::2], "held out": table[1::2]}
    return pd.DataFrame({name: part.sum() / part["blume"].sum() for name, part in halves.items()})


def held_out(store: Path) -> float:
    """The error at 21 sessions, on a record of only the stocks that no constant was tuned on."""
    stocks = [stock for stock in Record.open(store).stocks if stock != "SPY"]
    with suppress(fcapm_dask.DataError):
        fcapm_dask.forecast(store, "SPY", name="held out", stocks=stocks[1::2])
    scores = tables.forecast_scores(store, "held out")
    ours = "method == 'forecast' and horizon == 21 and year == 'all' and recorded == 'all'"
    return scores.query(ours)["error_ratio"].item()


def wolves(store: Path) -> pd.Series:
    """Each stock gets one constant beta and its real misses, with a random sign for each day."""
    record, rng = Record.open(store), np.random.default_rng(0)
    rows = [row for row, stock in enumerate(record.stocks) if stock != "SPY"]
    days = Outcomes.of(record.read("outcome", stocks=rows), record.by_day("market_return"))
    length, evenings = forecast_scores.BEFORE + max(forecast_scores.WINDOWS), []
    for last in rng.integers(length, len(record.days) + 1, EVENINGS):
        real = days.on(slice(last - length, last))
        fitted = real.xx * real.xy.sum(axis=0) / real.xx.sum(axis=0).clip(1e-9)
        xy = fitted + (real.xy - fitted) * rng.choice([-1, 1], (length, 1))
        found = {
            "listed on a real evening": np.sum(forecast_scores.moves(real).p < 0.05),
            "evenings with a false alarm": np.any(
                forecast_scores.moves(real._replace(xy=xy)).p < 0.05
            ),
        }
        for size, age in JUMPS:
            jump = size * real.xx * (np.arange(length) >= length - age)[:, None]
            p = forecast_scores.moves(real._replace(xy=xy + jump)).p
            found[f"found: {size} for {age} days"] = np.mean(p[np.isfinite(p)] < 0.05)
        evenings.append(found)
    return pd.DataFrame(evenings).mean()


def main(data: Path, scratch: Path) -> None:
    stores = {name: scratch / files[0] for name, files in SETS.items()}
    for name, store in stores.items():
        fcapm_dask.ingest([data / file for file in SETS[name]], store)
        with suppress(fcapm_dask.DataError):  # SPY's file ends a week after the stocks'
            fcapm_dask.forecast(store, "SPY", rebuild=True)
    scores = {name: figures(tables.forecast_scores(store)) for name, store in stores.items()}
    table = pd.concat(scores, axis=1).fillna("")
    table.loc["error_ratio, 21, held out"] = [f"{held_out(s):.3f}" for s in stores.values()]
    show("Forecasts by horizon, as ratios to ols, with standard errors", table)
    show("February and March 2020 (aim: 1.03)", crash(stores["years-hourly"]))
    show("Movers", pd.DataFrame({name: wolves(store) for name, store in stores.items()}))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fcapm_dask.DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
