"""The stocks' sectors and characteristics, and each model's scores by sector."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from fcapm_dask.analysis.models import SCORES, scores
from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.scores import daily_square
from fcapm_dask.results import prices
from fcapm_dask.results.firms import characteristics, firms
from fcapm_dask.results.fit_results import FitResults, computed_once
from fcapm_dask.side_tables.firms import OVER_SECTORS

ALL_STOCKS = "All stocks"  # the one group there is when no sectors are known
_MEANS = [*SCORES, "rmspe_unhedged"]


def has_sectors(fit: FitResults) -> bool:
    return len(firms(fit).sectors) > 0


def sector_of(fit: FitResults) -> pd.Series:
    """Each stock's sector. If none is known, all stocks are one group."""
    return firms(fit).sectors if has_sectors(fit) else pd.Series(ALL_STOCKS, fit.fitted_stocks)


@computed_once
def sector_in_any_period(fit: FitResults) -> pd.Series:
    """The latest `sector_of` for the stocks of all periods."""
    known = [sector_of(part) for part in fit.parts if has_sectors(part) == has_sectors(fit)]
    return pd.concat(known).groupby(level=0).last()


def sector_groups(fit: FitResults, model: str) -> dict[str, list[str]]:
    """The stocks of each sector that this model fitted."""
    sectors = sector_of(fit)
    sectors = sectors[sectors.index.isin(fit.fitted_by(model))]
    return {str(name): list(stocks) for name, stocks in sectors.groupby(sectors).groups.items()}


@computed_once
def stock_scores(fit: FitResults) -> pd.DataFrame:
    """Each fitted stock's sector, and its scores and tests under each model."""
    table = scores(fit).sort_index(ignore_index=True)
    table.insert(1, "sector", table["stock"].map(firms(fit).sectors.to_dict()))
    return table


@computed_once
def summary_statistics(fit: FitResults) -> pd.DataFrame:
    """The paper's first table: the market's price, and each characteristic."""
    rows = {}
    with prices.optional(fit, "the summary of the market's price"):
        rows[f"{fit.settings.market} intraday price"] = prices.market_prices(fit)
    for name, values in characteristics(fit).values.items():
        rows[name] = prices.summary_of(values.to_numpy())
    columns = ["variable", "n", "min", "q1", "median", "mean", "q3", "max"]
    return pd.DataFrame([(name, *row) for name, row in rows.items() if row], columns=columns)


@computed_once
def sector_scores(fit: FitResults) -> pd.DataFrame:
    return sector_table(scores(fit), sector_of(fit))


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
    table = pd.concat(parts, ignore_index=True).astype({"model": str})
    return table[["sector", "stocks", "model", *_MEANS]]


def sector_gap_p(fit: FitResults, model: str, one: str, other: str) -> float:
    groups = sector_groups(fit, model)
    return gap_p(*_losses(fit, model, groups[one]), *_losses(fit, model, groups[other]))


def _losses(fit: FitResults, model: str, stocks: list[str]) -> tuple[Floats, Floats]:
    blocks = list(fit.blocks(stocks))
    stocks = [stock for block in blocks for stock in block]
    loss = fit.values("daily_loss", model=[model], stock=stocks)[0]
    if "daily_loss_unhedged" in fit:  # from format 3 on
        return loss, fit.values("daily_loss_unhedged", stock=stocks)
    return loss, np.concatenate([daily_square(fit.values("observed", stock=b)) for b in blocks])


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
