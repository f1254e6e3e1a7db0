"""A small fit with every option, whose symbols, sectors and columns try to be code."""

import numpy as np
import pandas as pd

import fcapm_dask
from tests.stores import add_prices, simulated_prices

MARKUP, FORMULA = "<b>R&D 5%_</b>", "=1+1"
SCRIPT = "</script><img src=x onerror=alert(1)>"
TEX = r"$\oops{^$ [1] ~#é中"
STOCKS, DAYS = 22, 60


def make(folder):
    symbols, prices = simulated_prices(STOCKS, DAYS)
    symbols[1:5] = [MARKUP, FORMULA, SCRIPT, TEX]
    prices[-1, :30] = np.nan  # too few days to be fitted
    prices[-2, 10] = np.nan
    rng = np.random.default_rng(1)
    volume = np.where(np.isnan(prices), np.nan, rng.integers(100, 900, prices.shape))
    order = np.argsort(symbols)
    values = {"volume": volume[order], "spread": 0.1 / prices[order]}
    folder.mkdir()
    add_prices(folder / "store", sorted(symbols), prices[order], **values)
    firms = {
        "symbol": symbols[1:],
        "sector": np.resize([MARKUP, FORMULA, TEX], STOCKS),
        "shares": rng.integers(10**6, 10**7, STOCKS),
        FORMULA: rng.normal(size=STOCKS),
        TEX: rng.integers(0, 2, STOCKS),
    }
    pd.DataFrame(firms).to_csv(folder / "firms.csv", index=False)
    fcapm_dask.fit(
        folder / "store",
        "MKT",
        models="capm,fpcr,pflm,realized,adaptive",
        factors="sector",
        firms=folder / "firms.csv",
        risk_free=4,
        bands=50,
    )


def store(made_once):
    return made_once("awkward", make) / "store"
