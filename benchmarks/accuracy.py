"""Prints the figures of docs/models.md from the real files in the folder that it is given."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import fcapm_dask
from fcapm_dask.catalog import MODELS

CURVE_MODELS = [name for name, model in MODELS.items() if not model.daily]
SPY = "etf-tradingview/BATS_SPY, 5.csv.gz"
SP500_DAYS = {"start": "2026-01-26", "end": "2026-06-22"}
# name: inputs, settings of the ingest, market, settings of the fit
MARKETS: dict[str, tuple[list[str], dict[str, Any], str, dict[str, Any]]] = {
    "S&P 500": (["sp500-stooq", SPY], {}, "SPY", SP500_DAYS),
    "ETFs": (["etf-tradingview"], {}, "SPY", {}),
    "US stocks": (["messy/ib"], {}, "SPY", {}),
    "India": (["messy/nse"], {"calendar": "XBOM"}, "RELIANCE", {}),
    "Ether": (["messy/crypto"], {"calendar": "24/7"}, "BTC_USDT", {}),
}


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)


def mean_rmspe(results: xr.Dataset) -> pd.Series:
    return results["rmspe"].mean("stock").to_pandas()


def factors(store: Path, firms: Path, fpcr: float) -> pd.DataFrame:
    rows = {}
    for names in "sector", "peers", "sector,peers":
        settings = {"name": names.replace(",", "-"), "factors": names, "firms": firms, **SP500_DAYS}
        rows[names] = mean_rmspe(fcapm_dask.fit(store, "SPY", models="pflm,adaptive", **settings))
    return pd.DataFrame(rows).T / fpcr


def lagged_against_realized(data: Path, scratch: Path) -> pd.DataFrame:
    thin = {"min_coverage": 0.1, "train_days": 60, **SP500_DAYS}
    markets = {
        "S&P 500": (["sp500-stooq", SPY], SP500_DAYS),
        "Small caps": (["small-caps-stooq", SPY], thin),
        "Five years": (["years-30min"], {}),
    }
    ratios = {}
    for name, (inputs, settings) in markets.items():
        fcapm_dask.ingest([data / part for part in inputs], scratch / name)
        results = fcapm_dask.fit(
            scratch / name, "SPY", models="realized,adaptive,lagged", **settings
        )
        ratios[name] = 100 * mean_rmspe(results) / mean_rmspe(results)["realized"]
    return pd.DataFrame(ratios)


def main(data: Path, scratch: Path) -> None:
    ratios, explained, longer, coverage = {}, {}, {}, {}
    for number, (name, (inputs, reading, market, days)) in enumerate(MARKETS.items()):
        store = scratch / str(number)
        fcapm_dask.ingest([data / part for part in inputs], store, **reading)
        results = fcapm_dask.fit(store, market, models=CURVE_MODELS, **days)
        rmspe = mean_rmspe(results)
        stocks = int(results["rmspe"].sel(model="fpcr").count())
        print(
            f"{name}: {stocks} stocks, {results.sizes['fit_day']} days, "
            f"{results.sizes['day']} test days, fpcr's RMSPE {rmspe['fpcr']:.3f}"
        )
        rmspe["no hedge"] = float(results["rmspe_unhedged"].mean())
        ratios[name] = rmspe / rmspe["fpcr"]
        explained[name] = results["r2_out"].mean("stock").to_pandas()
        bands = fcapm_dask.prediction_bands(results)
        coverage[name] = bands["coverage"].to_pandas().agg(["min", "max"])
        if name == "S&P 500":
            against = fcapm_dask.tables.models(store).set_index("model")
            show("Against realized", against[["rmspe_ratio", "share_won", "dm_p"]])
            firms = data / "tables/sp500_constituents.csv"
            show("RMSPE with factors over fpcr's without", factors(store, firms, rmspe["fpcr"]))
        early = {"name": "early", "models": "fpcr,realized,adaptive", "train_days": 40, **days}
        rmspe = mean_rmspe(fcapm_dask.fit(store, market, **early))
        longer[name] = rmspe / rmspe["fpcr"]
    show("Mean RMSPE over fpcr's", pd.DataFrame(ratios))
    show("Mean out-of-sample R²", pd.DataFrame(explained))
    show("Mean RMSPE over fpcr's, predicting every day after the 40th", pd.DataFrame(longer))
    show("Mean RMSPE in percent of realized's", lagged_against_realized(data, scratch))
    show("Coverage of 90% prediction bands, over the models", pd.DataFrame(coverage))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fcapm_dask.DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
