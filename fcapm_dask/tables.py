"""The report's tables as DataFrames.

Each takes a store and the `name` of a fit, or the results that `fit` or `open_results` gave.
`firms` is a firms file or a list of them; without it, those of the fit are used. After a fit by
year or quarter a table shows the last one, and a name such as default-2021 any other; the tables of
betas show all, under a leading column.

RMSPE is the error of a prediction given that day's market curve, and no forecast. capm explains
daily returns, so its errors are not comparable with the other models'.
"""

from collections.abc import Mapping, Sequence

import pandas as pd

from fcapm_dask.analysis.report_contents import FirmFiles, ReportContents
from fcapm_dask.analysis.results.periods import StoreOrResults
from fcapm_dask.analysis.results.several import named_fits
from fcapm_dask.analysis.side_by_side import side_by_side
from fcapm_dask.progress import log
from fcapm_dask.settings.fit import DEFAULT_NAME

__all__ = [
    "beta_spread",
    "betas",
    "characteristics",
    "compare",
    "deciles",
    "factors",
    "gains",
    "models",
    "sector_betas",
    "sectors",
    "stocks",
    "summary",
    "tests",
    "timing",
    "years",
]


def betas(store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None) -> pd.DataFrame:
    """Each stock's beta: in all, by time of day, by night and with lags, and whether it changed."""
    return ReportContents.open(store, name, firms).over_periods(lambda part: part.betas)


def sector_betas(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None
) -> pd.DataFrame:
    """The means of `betas` by sector, and the shares of stocks that its tests single out."""
    return ReportContents.open(store, name, firms).over_periods(lambda part: part.sector_betas)


def beta_spread(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """How far the stocks' betas lie apart, by night and in each part of the day."""
    return ReportContents.open(store, name).over_periods(lambda part: part.beta_spread)


def summary(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None
) -> pd.DataFrame:
    """Quartiles, mean and range of the market's price and of each characteristic."""
    return ReportContents.open(store, name, firms).summary_statistics


def characteristics(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None
) -> pd.DataFrame:
    """By stock: those of the paper's eleven that can be had, then the files' other numbers."""
    return ReportContents.open(store, name, firms).characteristics.values


def sectors(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None
) -> pd.DataFrame:
    """Each model's mean scores by sector, then their Mean and Median."""
    return ReportContents.open(store, name, firms).sectors


def deciles(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    firms: FirmFiles = None,
    *,
    characteristics: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Each characteristic's top decile against its bottom one: over all stocks and within sectors.

    Unless `characteristics` names some, all are sorted on but identifiers and repeats.
    """
    return _sorted(store, name, firms, characteristics).sorts.deciles


def gains(
    store: StoreOrResults,
    name: str = DEFAULT_NAME,
    firms: FirmFiles = None,
    *,
    characteristics: str | Sequence[str] = (),
) -> pd.DataFrame:
    """The gain over one realized beta, out-of-sample R², beta and delay, through all ten deciles.

    Unless `characteristics` names some, all are sorted on but identifiers and repeats.
    """
    return _sorted(store, name, firms, characteristics).sorts.gains


def _sorted(
    store: StoreOrResults, name: str, firms: FirmFiles, characteristics: str | Sequence[str]
) -> ReportContents:
    contents = ReportContents.open(store, name, firms, characteristics=characteristics)
    for note in contents.sorts.selection.notes:
        log.info(note)
    return contents


def stocks(
    store: StoreOrResults, name: str = DEFAULT_NAME, firms: FirmFiles = None
) -> pd.DataFrame:
    """A row for each fitted stock and model, with its sector, scores and tests."""
    return ReportContents.open(store, name, firms).stocks


def models(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """Each model's mean scores, and how it does against one realized beta and no hedge."""
    return ReportContents.open(store, name).models


def compare(
    store: StoreOrResults | Sequence[StoreOrResults] | Mapping[str, StoreOrResults],
    names: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Two or more fits side by side, each tested against the first.

    Give a store and the `names` of its fits (all if none is named), or a list of results, or a
    dict of them by your own labels. A row has one model's scores in one fit. Its `rmspe_ratio`,
    `share_won` and Diebold–Mariano test are against the same model in the first fit, on the stocks
    and days that both predict; `against` says what stands in where the first fit lacks the model.
    """
    return side_by_side(named_fits(store, names))


def years(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """The table of `models` for each period of a fit by year or quarter."""
    return ReportContents.open(store, name).by_period


def tests(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """How many stocks the fit's --tests reject, and how many chance would; else empty."""
    return ReportContents.open(store, name).tests


def timing(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """The processor time that each model took."""
    return ReportContents.open(store, name).timing


def factors(store: StoreOrResults, name: str = DEFAULT_NAME) -> pd.DataFrame:
    """The stocks' betas on the market and each factor; empty if the fit had no factors."""
    return ReportContents.open(store, name).factors
