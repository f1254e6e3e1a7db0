"""The table of betas by stock and by sector, and their spread across stocks through the day."""

import numpy as np
import pandas as pd

from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.errors import SettingError
from fcapm_dask.kernels.inference.betas import WINDOWS, p_values
from fcapm_dask.kernels.inference.chance import SIGNIFICANCE

_COLUMNS = (
    *("stock", "beta", "beta_se", "beta_first_hour", "beta_last_hour", "varies_p", "beta_night"),
    *("beta_with_lags", "beta_with_lags_se", "change_p", "change_day", "beta_before", "beta_after"),
    *("delay", "stale_prices", "days", "beta_first_hour_se", "beta_last_hour_se", "beta_night_se"),
)
_MEANS = "beta", "beta_first_hour", "beta_last_hour", "beta_night", "beta_with_lags", "delay"


def by_stock(fit: Fitted) -> pd.DataFrame:
    """A row for each stock that could be fitted."""
    table = _measures(fit)
    found = p_values({name: table[name].to_numpy() for name in table})
    table = table.assign(
        **found,
        change_day=pd.to_datetime(table["change_day"], unit="D"),
        stale_prices=table["stale_prices"] == 1,
        days=table["days"].astype(int),
    )
    return table.reset_index().astype({"stock": str})[[*_COLUMNS]]


def by_sector(stocks: pd.DataFrame, sector_of: pd.Series) -> pd.DataFrame:
    """Means over the stocks, and the shares whose beta varies, changed or is understated."""
    shares = {
        "share_varies": stocks["varies_p"] < SIGNIFICANCE,
        "share_changed": stocks["change_p"] < SIGNIFICANCE,
        "share_stale": stocks["stale_prices"],
    }
    sector = stocks["stock"].map(sector_of).rename("sector")
    groups = stocks[[*_MEANS]].assign(**shares).groupby(sector)
    table = groups.mean()
    table.insert(0, "stocks", groups.size())
    table.insert(2, "beta_spread", groups["beta"].std())
    return table.reset_index()


def spread(fit: Fitted) -> pd.DataFrame:
    """Across the stocks, for the night and each part of the day.

    `sd_less_noise` takes the mean squared standard error from the variance, since a beta from
    fewer returns scatters more by chance alone.
    """
    table, rows = _measures(fit), []
    for window in ("night", *WINDOWS):
        betas, errors = (table[f"beta_{window}{part}"].dropna() for part in ("", "_se"))
        if len(betas):
            true = np.sqrt(np.maximum(betas.var() - (errors**2).mean(), 0))
            deciles = betas.quantile([0.1, 0.5, 0.9])
            rows.append(
                (window.replace("_", " "), len(betas), betas.mean(), betas.std(), true, *deciles)
            )
    columns = ["time", "stocks", "mean", "sd", "sd_less_noise", "p10", "median", "p90"]
    return pd.DataFrame(rows, columns=columns)


def _measures(fit: Fitted) -> pd.DataFrame:
    if "betas" not in fit and "thin" not in fit.record:
        raise SettingError("these results were fitted before the table of betas; run the fit again")
    table = fit.read("betas").to_dataset("measure").to_dataframe()
    return table.dropna(subset="beta")
