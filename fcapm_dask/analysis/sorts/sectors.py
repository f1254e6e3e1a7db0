"""Each model's scores by sector."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from fcapm_dask.array_types import Floats

METRICS = {"r2": "R²", "rmse": "RMSE", "rmspe": "RMSPE"}
SCORES = METRICS | {"r2_out": "Out-of-sample R²"}  # the paper's, and ours
ALL_STOCKS = "All stocks"  # the one group there is when no sectors are known
OVER_SECTORS = ("Mean", "Median")
_MEANS = [*SCORES, "rmspe_unhedged"]
COLUMNS = ["sector", "stocks", "model", *_MEANS]


def sector_table(scores: pd.DataFrame, sectors: pd.Series) -> pd.DataFrame:
    """Each sector's mean scores, then the mean and median of those means, as in the paper.

    `scores` has the columns stock, model and the scores; `sectors` is indexed by stock.
    """
    rows = scores.assign(
        sector=scores["stock"].map(sectors),
        model=pd.Categorical(scores["model"], scores["model"].unique()),
    )
    groups = rows.groupby(["sector", "model"], observed=True)
    table = groups[_MEANS].mean().assign(stocks=groups.size()).reset_index()
    parts = [table]
    if table["sector"].nunique() > 1:
        models = table.groupby("model", observed=True)
        for name in OVER_SECTORS:
            over = models[_MEANS].agg(name.lower())
            parts.append(over.assign(sector=name, stocks=models["stocks"].sum()).reset_index())
    return pd.concat(parts, ignore_index=True)[COLUMNS].astype({"model": str})


def gap_p(loss: Floats, unhedged: Floats, other_loss: Floats, other_unhedged: Floats) -> float:
    """Of equal mean out-of-sample R² in two sectors, from their (stocks, days) losses.

    The stocks are a sample, and so are the days that they share; the two variances add up.
    """
    (one, one_days), (other, other_days) = _r2(loss, unhedged), _r2(other_loss, other_unhedged)
    if min(len(one), len(other)) < 2:
        return 1.0
    by_day = one_days - other_days
    freedom = np.array([len(one), len(other), len(by_day)]) - 1
    variances = np.array([one.var() / freedom[0], other.var() / freedom[1], by_day @ by_day])
    t = (one.mean() - other.mean()) / np.sqrt(variances.sum())
    return float(2 * stdtr(variances.sum() ** 2 / (variances**2 / freedom).sum(), -abs(t)))


def _r2(loss: Floats, unhedged: Floats) -> tuple[Floats, Floats]:
    """Each stock's R², and to first order what each day adds to the error of their mean."""
    unhedged = np.where(np.isnan(loss), 0, unhedged)
    tested = unhedged.any(axis=1)
    loss, unhedged = np.nan_to_num(loss[tested]), unhedged[tested]
    total = unhedged.sum(axis=1, keepdims=True)
    left = loss.sum(axis=1, keepdims=True) / total
    return 1 - left[:, 0], ((left * unhedged - loss) / total).sum(axis=0) / max(len(left), 1)
