"""Prints predictions and portfolios: a digest on the screen, and all of it in a file if asked."""

import pandas as pd
import xarray as xr

from fcapm_dask.analysis.backtest import backtest_table
from fcapm_dask.analysis.findings import compare_strategies
from fcapm_dask.analysis.portfolio import exposure_table, point_at
from fcapm_dask.analysis.prediction import prediction_table
from fcapm_dask.cli.printing import print_table, say
from fcapm_dask.progress import figure
from fcapm_dask.reporting.caveats import GIVEN_THE_MARKET
from fcapm_dask.reporting.files import write_table

TIMES_SHOWN = 7


def print_prediction(predicted: xr.Dataset, out: str | None) -> None:
    table = prediction_table(predicted)
    if not out:
        _print(table.groupby(["model", "stock"], sort=False).tail(1))
    say(
        "expected is the return since the curves' start, in percent and in excess of the "
        f"risk-free rate; lower and upper bound its {predicted.attrs['level']:.0%} band. Prices "
        f"are in {predicted.attrs['prices']}. {GIVEN_THE_MARKET}"
    )
    _write(table, out, "every time of day")


def print_exposure(exposure: xr.Dataset, at: str | None, out: str | None) -> None:
    table = exposure_table(exposure)
    times = table["time"].unique()
    step = max(round(len(times) / TIMES_SHOWN), 1)
    shown = [times[point_at(exposure["v"], at)]] if at else times[::-step]
    _print(table[table["time"].isin(shown)].dropna(axis="columns", how="all"))
    say(
        "hedge_ratio is how much of the market to sell at the end of the first bar (at the open "
        "after --from-open), for the least variance up to that time. market_share is the share of "
        "the variance that the market explains."
    )
    if "hedge_value" in exposure:
        say(exposure.attrs["notes"][-1])
    _write(table, out, "every time of day")


def print_minimum_variance(backtest: xr.Dataset, out: str | None) -> None:
    say("Minimum-variance portfolios on the test days, in percent a day, before costs:")
    _print(backtest_table(backtest).rename(columns=lambda name: name.removeprefix("volatility_")))
    say(
        "On an average day, gross is the sum of the absolute weights, turnover is the sum of their "
        "absolute changes, and largest is the largest of them. lower and upper bound a 95% "
        "interval for the volatility on these days."
    )
    for note in [compare_strategies(backtest).text, *backtest.attrs["notes"]]:
        say(note)
    weights = backtest["weight"].to_dataframe(dim_order=["strategy", "stock"]).reset_index()
    _write(weights, out, "the next day's weights")


def _print(table: pd.DataFrame) -> None:
    rows = table.itertuples(index=False)
    cells = ([figure(v, ".4f") if isinstance(v, float) else v for v in row] for row in rows)
    print_table(list(table.columns), cells, left=len(table.select_dtypes(exclude="number").columns))


def _write(table: pd.DataFrame, out: str | None, what: str) -> None:
    say(f"Wrote {write_table(table, out)}" if out else f"--out FILE writes {what}.")
