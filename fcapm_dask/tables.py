"""The report's tables as DataFrames.

Each takes a store and the `name` of a fit, or the results that `fit` or `open_results` gave.
`firms` is a firms file or a list of them; without it, those of the fit are used. After a fit by
year or quarter a table shows the last one, and a name such as default-2021 any other; the tables of
betas show all, under a leading column. If the store has names, a table by stock has an `id`.

RMSPE is the error of a prediction given that day's market curve, and no forecast. capm explains
daily returns, so its errors are not comparable with the other models'.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from fcapm_dask.analysis import betas as _betas
from fcapm_dask.analysis import deciles as _deciles
from fcapm_dask.analysis import forecasts as _forecasts
from fcapm_dask.analysis import models as _models
from fcapm_dask.analysis import quality as _quality
from fcapm_dask.analysis import sectors as _sectors
from fcapm_dask.analysis.advice import doubts_on_means
from fcapm_dask.errors import DataWarning
from fcapm_dask.progress import log
from fcapm_dask.results import firms as _firms
from fcapm_dask.results.datasets import StoreOrResults, with_id_column
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.results.opening import FirmFiles, open_fit, open_labelled, store_behind
from fcapm_dask.results.record import Record
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.store.cube import Cube

__all__ = [
    "actions",
    "beta_spread",
    "betas",
    "characteristics",
    "compare",
    "deciles",
    "factors",
    "forecast_scores",
    "gains",
    "models",
    "movers",
    "sector_betas",
    "sectors",
    "stocks",
    "summary",
    "tests",
    "timing",
    "years",
]


def betas(store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None) -> pd.DataFrame:
    """Each stock's beta: in all, by time of day, by night and with lags, and whether it changed.

    With x and y the market's and the stock's return in a bar, over all usable days:

    - `stock`, `sector`, `days`: the stock, its sector if known, and the days used.
    - `beta`: Σxy / Σx².
    - `beta_first_hour`, `beta_last_hour`: the same in that hour. Hourly bars need `from_open`.
    - `beta_night`: the same from a close to where the next curve starts. It needs 20 nights.
    - `beta_with_lags`: Dimson's sum of slopes on x and its last 30 minutes, or one bar.
    - `beta_se`, `beta_first_hour_se`, `beta_last_hour_se`, `beta_night_se`, `beta_with_lags_se`:
      standard errors, clustered by day.
    - `delay`: the share of that regression's R² that is lost without the lags.
    - `stale_prices`: the lags add more than 0.1, a quarter of `beta` and three standard errors.
    - `varies_p`, `change_p`: p-values of one beta through the day, and over the days.
    - `change_day`, `beta_before`, `beta_after`: the last day before the likeliest change, and the
      betas on each side. They mean little unless `change_p` is small.
    """
    return _of_betas(open_fit(store, name, firms=firms), _betas.stock_betas)


def sector_betas(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None
) -> pd.DataFrame:
    """The means of `betas` by sector, and the shares of stocks that its tests single out.

    - `sector`, `stocks`: the sector and its number of stocks.
    - `beta`, `beta_first_hour`, `beta_last_hour`, `beta_night`, `beta_with_lags`, `delay`: means.
    - `beta_spread`: the standard deviation of `beta`.
    - `share_varies`, `share_changed`, `share_stale`: with a p below 0.05, or with stale prices.
    """
    return _of_betas(open_fit(store, name, firms=firms), _betas.sector_betas)


def beta_spread(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """How far the stocks' betas lie apart, by night and in each part of the day.

    Each `time` has its number of `stocks`, and their betas' `mean`, `sd`, `p10`, `median` and
    `p90`. `sd_less_noise` takes the mean squared standard error from the variance.
    """
    return _of_betas(open_fit(store, name), _betas.beta_spread)


def summary(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None
) -> pd.DataFrame:
    """Quartiles, mean and range of the market's price and of each characteristic.

    It is the paper's table 1. Each `variable` has its `n`, `min`, `q1`, `median`, `mean`, `q3` and
    `max`.
    """
    return _sectors.summary_statistics(open_fit(store, name, firms=firms))


def characteristics(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None
) -> pd.DataFrame:
    """By stock: those of the paper's eleven that can be had, then the files' other numbers.

    Each `stock` has `lnMC`, `lnP`, `LEV`, `VOL`, `ILLIQ`, `BidAskSpread`, `Coverage`, `FE`,
    `InstoHold`, `Independent` and `Duality`, as far as the firms files and the prices give them.
    """
    fit = open_fit(store, name, firms=firms)
    return with_id_column(_firms.characteristics(fit).values, fit.ids)


def sectors(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None
) -> pd.DataFrame:
    """Each model's mean scores by sector, then their Mean and Median.

    It is the paper's tables 2 and 3. Each `sector` and `model` has its `stocks`, `r2`, `rmse`,
    `rmspe`, `r2_out` and `rmspe_unhedged`. Mean and Median are over the sectors.
    """
    return _sectors.sector_scores(_for_means(open_fit(store, name, firms=firms)))


def deciles(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    firms: FirmFiles = None,
    *,
    characteristics: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Each characteristic's top decile against its bottom one: over all stocks and within sectors.

    Unless `characteristics` names some, all are sorted on but identifiers and repeats.

    It is the paper's tables 4 and 5. Rely on the test within sectors, since the other rejects too
    often.

    - `characteristic`, `metric`, `model`: what is sorted on, and which score is compared.
    - `high`, `low`, `n_high`, `n_low`: each group's mean and number of stocks.
    - `t`, `p`, `stars`: Welch's test, with stars below 0.05, 0.01 and 0.001.
    - `p_bh`: that p-value after Benjamini and Hochberg, for all tests in the table.
    - `t_within`, `p_within`, `p_within_bh`: the same within sectors.
    - `note`: why there is no test.
    """
    return _deciles.decile_scores(_sorted(store, name, firms, characteristics))


def gains(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    firms: FirmFiles = None,
    *,
    characteristics: str | Sequence[str] = (),
) -> pd.DataFrame:
    """The gain over one realized beta, out-of-sample R², beta and delay, through all ten deciles.

    Unless `characteristics` names some, all are sorted on but identifiers and repeats.

    - `characteristic`, `measure`, `model`: the measure is `gain`, the share by which a model's
      RMSPE lies below realized's; its `r2_out`; or the stock's `beta` or `delay`.
    - `decile_1` to `decile_10`: its means, from Low to High.
    - `high_minus_low`, `t`, `p`, `n_high`, `n_low`, `note`: the ends compared, as in `deciles`.
    - `high_minus_low_within`, `t_within`, `p_within`, `p_within_bh`: the same within sectors.
    """
    return _deciles.decile_gains(_sorted(store, name, firms, characteristics))


def stocks(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None
) -> pd.DataFrame:
    """A row for each fitted stock and model, with its sector, scores and tests.

    - `stock`, `sector`, `model`, `status`, and the scores `r2`, `rmse`, `rmspe`, `r2_out` and
      `rmspe_unhedged`.
    - `scalar_beta`, `components`, `response_components`, `penalty`: where the model has them.
    - `rmspe_ratio`, `dm`, `dm_p`: its error over realized's, and the Diebold–Mariano test.
    - `linearity_statistic`, `linearity_p`, `stationarity_statistic`, `stationarity_p`: after
      `tests`.
    """
    fit = open_fit(store, name, firms=firms)
    return with_id_column(_sectors.stock_scores(fit), fit.ids)


def models(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """Each model's mean scores, and how it does against one realized beta and no hedge.

    - `model`, its `stocks` with an RMSPE, and their mean `r2`, `rmse`, `rmspe`, `r2_out` and
      `rmspe_unhedged`.
    - `rmspe_ratio`, `share_won`: its error over realized's, and the share of stocks with less.
    - `dm`, `dm_p`: Diebold–Mariano on each day's mean loss. Below zero, the model is better.
    - `share_better`, `share_worse`: of the stocks whose own test says so at 5%.
    """
    return _models.model_table(_for_means(open_fit(store, name)))


def compare(
    store: StoreOrResults | Sequence[StoreOrResults] | Mapping[str, StoreOrResults],
    names: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Two or more fits side by side, each tested against the first.

    Give a store and the `names` of its fits (all if none is named), or a list of results, or a
    dict of them by your own labels. A row has one model's scores in one fit. Its `rmspe_ratio`,
    `share_won` and Diebold–Mariano test are against the same model in the first fit, on the stocks
    and days that both predict; `against` says what stands in where the first fit lacks the model.

    The columns are `model`, `fit`, those of `models`, `against`, the `shared_stocks` and
    `shared_days`, and a `note` that says why there is no test, or that the days are too few for a
    proof.
    """
    fits = open_labelled(store, names)
    return _models.side_by_side({label: _for_means(fit, label) for label, fit in fits.items()})


def years(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """The table of `models` for each period of a fit by year or quarter.

    It is the paper's appendix A, and its first column is `year` or `quarter`.
    """
    fit = open_fit(store, name)
    for period, part in fit.periods.items():
        _for_means(part, period)
    return _models.models_by_period(fit)


def tests(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """How many stocks the fit's --tests reject, and how many chance would; else empty.

    Each `test` has its `stocks`, the number `rejected` at 5% and their `share`, and the `market_p`.
    Chance gives from `chance_low` to `chance_high`, and `count_p` is the p-value of the count.
    """
    return _models.assumption_tests(open_fit(store, name))


def timing(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """The processor time that each model took.

    Each `model` has its `stocks`, its `seconds` in all, and its `seconds_a_stock`.
    """
    return _models.timing(open_fit(store, name))


def factors(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """The stocks' betas on the market and each factor; empty if the fit had no factors.

    Each `model` and `factor` has its `stocks`, and their betas' `mean`, `q1`, `median` and `q3`.
    """
    return _models.factor_betas(open_fit(store, name))


def actions(store: StoreOrResults) -> pd.DataFrame:
    """A row for each split and dividend in a store, with what the prices make of it.

    `stated` is the file's ratio of new shares to old, or its cash for a share. `value` is the ratio
    in the direction that the prices show, or the cash in their unit. `status` is applied,
    already in the prices, contradicted, no prices (on one side of the day) or no such stock, and
    `judged_by` says what decided.

    The other columns are the `id` and `stock`, the ex-`day`, and the `kind` of action.
    """
    return _quality.action_table(Cube.open(store_behind(store)))


def forecast_scores(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """The record of forecasts called `name` against five textbook betas, by horizon and by year.

    The forecasts predict beta clearly better than the textbook's, but hedge only 1 to 2% better.

    - `year`, `horizon`, `method`: when the forecasts were made, for how many sessions, and which
      beta.
    - `recorded`: `live` before the next session opened, `later`, or `all`.
    - `days`, `live_days`, `forecasts`: how many days and stock-days were scored.
    - `error`: the mean squared difference from the realized beta of those sessions.
    - `hedge`: the hedged daily return's mean square, over the stock's own, which counts as at least
      (0.5%)².
    - `turnover`: the beta's mean absolute change from day to day.
    - `coverage`: the share of the 90% intervals that held.
    - `_ratio`, `_se`: after a name, the same over that of ols, and a standard error.

    A stock is scored once it has 40 daily returns in the last year. A record of 504 days or more is
    scored from its 253rd. Returns beyond ±35% are left out, as they are so often unstated splits.
    """
    return _forecasts.score_table(Record.open(store_behind(store), name))


def movers(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """The stocks whose beta moved beyond its noise in the record's last 5, 10 or 21 days.

    `to` is the realized beta `since` that day, and `from` that of the 63 days before. `p` allows
    for the number of stocks: if no beta moves, the table is empty on 19 evenings in 20 or more.

    Each row has the record's last `day`, the `stock`, and the `change` with its `change_se`. Both
    betas are Huber's means of the days' betas, so that one wild day does not decide.
    """
    return _forecasts.mover_table(Record.open(store_behind(store), name))


def _for_means(fit: FitResults, label: object = "") -> FitResults:
    for text in doubts_on_means(fit):
        warnings.warn(f"{label}: {text}" if label else str(text), DataWarning, stacklevel=3)
    return fit


def _of_betas(fit: FitResults, table_of: Callable[[FitResults], pd.DataFrame]) -> pd.DataFrame:
    table = _models.over_periods(fit, lambda part: table_of(_betas.require_betas(part)))
    return with_id_column(table, fit.ids)


def _sorted(
    store: StoreOrResults, name: str, firms: FirmFiles, characteristics: str | Sequence[str]
) -> FitResults:
    fit = open_fit(store, name, firms=firms, characteristics=characteristics)
    for note in _deciles.selection(fit).notes:
        log.info(note)
    return fit
