"""Prints the models' scores over five years of real prices, and for the paper's own year."""

import sys
import tempfile
import warnings
from pathlib import Path

import xarray as xr

import fcapm_dask
from benchmarks.accuracy import CURVE_MODELS, show
from fcapm_dask import tables

TEST_DAYS = 1000


def sample(results: xr.Dataset) -> str:
    stocks = int(results["rmspe"].sel(model="fpcr").count())
    days, tested = results.sizes["fit_day"], results.sizes["day"]
    return f"{stocks} stocks, {days} days: {days - tested} training days and {tested} test days"


def main(data: Path, store: Path) -> None:
    fcapm_dask.ingest(data / "years-30min", store)
    days = fcapm_dask.fit(store, "SPY", models="realized").sizes["fit_day"]
    results = fcapm_dask.fit(store, "SPY", models=CURVE_MODELS, train_days=days - TEST_DAYS)
    columns = ["rmspe", "rmspe_unhedged", "r2", "r2_out", "rmspe_ratio", "share_won", "dm", "dm_p"]
    table = tables.models(results).set_index("model")[columns]
    table.loc["no hedge", "rmspe"] = float(results["rmspe_unhedged"].mean())
    table["over_fpcr"] = table["rmspe"] / table.loc["fpcr", "rmspe"]
    show(f"Five years: {sample(results)}", table)

    side = data / "tables"
    results = fcapm_dask.fit(
        store,
        "SPY",
        start="2021-01-01",
        end="2021-12-31",
        risk_free=side / "treasury_2021.csv",
        firms=side / "sp500_constituents.csv",
    )
    means = tables.sectors(results).query("sector == 'Mean'").set_index("model")
    title = f"2021: {sample(results)}; means over the sectors, as in the paper"
    show(title, means.drop(columns="sector"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fcapm_dask.DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder) / "store")
