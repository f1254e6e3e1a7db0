"""Small tables that one set of results gives by itself."""

import numpy as np
import pandas as pd
import xarray as xr

from fcapm_dask.analysis import rejections
from fcapm_dask.analysis.quality.stock_quality import DAY_REASONS
from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.catalog import MODELS
from fcapm_dask.store.cube import InputRecord, dropped_rows
from fcapm_dask.store.variables import DayStatus


def timing(fit: Fitted) -> pd.DataFrame:
    """Each model's processor time, in all and for one stock with all its refits."""
    table = pd.DataFrame({"model": fit.models})
    table["stocks"] = table["model"].map(fit.scores["model"].value_counts()).fillna(0).astype(int)
    table["seconds"] = table["model"].map(fit.record["seconds"])
    return table.assign(seconds_a_stock=table["seconds"] / table["stocks"].replace(0, np.nan))


def tests(fit: Fitted) -> pd.DataFrame:
    """How many stocks reject each null hypothesis, and the market's own p-value."""
    return pd.DataFrame(rejections.of_assumptions(fit), columns=rejections.Rejections._fields)


def beta_tests(fit: Fitted) -> pd.DataFrame:
    """The same for the two tests in the table of betas."""
    table = pd.DataFrame(rejections.of_constant_betas(fit), columns=rejections.Rejections._fields)
    return table.drop(columns="market_p")


def stock_days(fit: Fitted) -> pd.DataFrame:
    """For each stock, its days that were used or left out, and what was mended."""
    days = fit["day_status"].values
    statuses = fit.metrics.groupby("stock", sort=False)["status"].unique()
    return pd.DataFrame(
        {
            "stock": fit.stocks,
            "status": [", ".join(own).replace("_", " ") for own in statuses],
            "days_used": (days == DayStatus.USED).sum(axis=1),
            **{code.name.lower(): (days == code).sum(axis=1) for code in DAY_REASONS},
            **{name: fit[name].values for name in ("bad_prints", "splits", "bar_shift")},
            "unchanged_share": fit["unchanged_share"].values
            if "unchanged_share" in fit
            else np.nan,
        }
    )


def input_rows(inputs: list[InputRecord]) -> pd.DataFrame:
    """What became of the rows of all the store's input files."""
    dropped = dropped_rows(inputs)
    rows = [("read", sum(r["rows"] for r in inputs)), ("kept", sum(r["kept"] for r in inputs))]
    rows += [(f"dropped: {reason}", count) for reason, count in dropped.most_common()]
    return pd.DataFrame(rows, columns=["fate", "rows"])


def factor_variables(fit: Fitted) -> dict[str, tuple[str, str]]:
    """For each model that had the factors, where its market and factor betas are stored."""
    names = {True: ("beta", "factor_beta"), False: ("beta_curve", "factor_beta_curve")}
    own = {model: names[MODELS[model].surface] for model in fit.models if MODELS[model].factors}
    return {model: pair for model, pair in own.items() if pair[1] in fit}


def factor_betas(fit: Fitted) -> pd.DataFrame:
    """Over the stocks, the quartiles of each predictor's beta, averaged over the day."""
    rows = []
    for model, (of_market, of_factors) in factor_variables(fit).items():
        market, factors = (_day_means(fit, name, model) for name in (of_market, of_factors))
        betas = {"market": market} | {f: factors.sel(factor=f) for f in fit.settings.factors}
        for factor, array in betas.items():
            values = array.to_series().dropna()
            quartiles = values.quantile([0.25, 0.5, 0.75])
            rows.append((model, factor, len(values), values.mean(), *quartiles))
    return pd.DataFrame(rows, columns=["model", "factor", "stocks", "mean", "q1", "median", "q3"])


def _day_means(fit: Fitted, variable: str, model: str) -> xr.DataArray:
    arrays = (fit.read(variable, model=[model], stock=b) for b in fit.blocks(fit.fitted_stocks))
    means = [array.mean({"model", "u", "v"} & set(array.dims), skipna=False) for array in arrays]
    return xr.concat(means, "stock")
