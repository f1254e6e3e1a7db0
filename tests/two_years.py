"""A fit by year with firms, whose years differ in their stocks. Read it only."""

import numpy as np

import fcapm_dask
from tests.stores import add_prices, sessions, simulated_prices


def store(made_once):
    def make(folder):
        symbols, prices = simulated_prices(4, 125)
        prices[2, 70], prices[0, 80], prices[3, 5, 11] = np.nan, np.nan, np.nan
        add_prices(
            folder / "store",
            symbols,
            prices[..., 5::6],
            sessions(125, "2020-10-01"),
            bar_seconds=1800,
        )
        (folder / "members.csv").write_text(
            "symbol,start,end\nSIM001,2021-01-01,\nSIM002,,\nSIM003,,\nSIM004,,\n"
        )
        (folder / "firms.csv").write_text(
            "symbol,year,sector,LEV,beta,P/E,year founded\n"
            + "".join(
                f"SIM00{n},{year},{sector},{(n + year % 2 / 2) / 10},{n},{10 * n},1990\n"
                for year in (2020, 2021)
                for n, sector in enumerate(["Energy", "Énergie", "Energy", ""], 1)
            ),
            encoding="utf-8",
        )
        files = {"stocks": folder / "members.csv", "firms": folder / "firms.csv"}
        fcapm_dask.fit(folder / "store", "MKT", models="fpcr,realized", by="year", **files)

    return made_once("two-years-with-firms", make) / "store"
