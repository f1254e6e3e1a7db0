"""The keywords for editors and type checkers. `make keywords` writes this file."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import TypedDict

from fcapm_dask.locations import PathLike
from fcapm_dask.study.compute import Client
from fcapm_dask.study.held import Estimator, Frame, Pairs


class IngestKeywords(TypedDict, total=False):
    calendar: str | None
    """An exchange's code, 24/7, or hours such as '09:00-17:30 Europe/Oslo'. The store's if
    not given, else XNYS."""
    bar: str | int | None
    """From 1m to 30m. The store's if not given, else 5m, or the length of the files' bars
    if that is longer."""
    close: str | None
    """Whether the closing auction gives the last bar's price, or the last trade up to the
    close. The store's if not given, else auction."""
    tz: str | None
    """Zone of stamps that name none; the exchange's if not given."""
    stamp: str | None
    """Whether rows are ticks, or bars stamped at their start or end."""
    columns: str | Mapping[str, str | int]
    """Which column, by name or number, holds the time, date, symbol, price, volume, bid,
    ask, or a suffix that is added to the symbol."""
    symbol: str | None
    """Symbol of files without such a column; else from the file's name."""
    price: str
    """Last trades, or the mids of quotes. Days with quotes alone always take mids."""
    date_order: str | None
    """Whether 03-04-24 has its day, month or year first."""
    decimal: str | None
    """The decimal mark, if 1,234 leaves a doubt."""
    skip_bad_files: bool
    """Leave out files that cannot be read, and list them."""
    force: bool
    """Read files again that were ingested before."""
    check: bool
    """Read and judge the files, show a few bars, and write nothing."""
    scheduler: PathLike | Client | None
    """threads (the default), processes, tcp://HOST:PORT, or a scheduler file. Or a dask
    Client; one that is open is used unasked."""
    workers: int | None
    """Threads or processes. Default: one a core; an ingest takes up to 4 threads."""


class FitKeywords(TypedDict, total=False):
    models: (
        str | Estimator | tuple[str, Estimator] | Sequence[str | Estimator | tuple[str, Estimator]]
    )
    """Any of capm, fpcr, fplsr, pflm, fpcr-causal, fplsr-causal, pflm-causal, realized,
    concurrent, adaptive, lagged, har, nonlinear. Also your own estimators, with
    scikit-learn's fit(X, Y) and predict(X): each under its class's name, or as a (name,
    estimator) pair. X is the market's curves and Y a stock's, both (days, points)."""
    name: str
    """Name of this set of results in the store."""
    train_days: int | None
    """Days before the first test day; 80% if not given."""
    window: int | None
    """Predict from the last N days, not all earlier ones."""
    start: str | datetime.date | None
    """First day to use."""
    end: str | datetime.date | None
    """Last day to use."""
    by: str | None
    """Fit each calendar year or quarter by itself."""
    stocks: PathLike | Iterable[PathLike] | None
    """Fit only these stocks. A file may give each one's first and last day of membership."""
    exclude: PathLike | Iterable[PathLike]
    """Leave these out, as one would funds."""
    bar: str | int | None
    """Fit on longer bars than the cube's, up to 30m; for thin stocks."""
    risk_free: float | PathLike | Sequence[PathLike]
    """One-year yield: percent a year, or files of yields or French's factors."""
    fill: str
    """Fill gaps by previous, linear or spline. Causal models always use previous."""
    min_coverage: float
    """Share of its bars that a day needs to be used."""
    factors: str | Iterable[str]
    """More predictors for adaptive, lagged and pflm: symbols, sector, peers."""
    firms: PathLike | Frame | Sequence[PathLike | Frame]
    """Firms file with sectors and characteristics. Or a DataFrame with the symbols in a
    column or the index, or a list of either."""
    tests: str | Iterable[str]
    """Test each stock for linearity, stationarity."""
    force: bool
    """Fit again even if nothing has changed."""
    basis: str
    """Basis: bspline, fourier, polynomial, bernstein, wavelet, radial."""
    basis_size: int
    """Basis functions; at most the points of a curve are used."""
    components: int | str
    """Principal components of fpcr: a count, or variance, aic, bic, cv, bootstrap, ratio."""
    variance_share: float
    """Share of the variance that the rule 'variance' keeps."""
    pls_components: int | str
    """Components of fplsr; cv tries 1 to 5."""
    penalty: float | str
    """Roughness penalty of pflm: a value, or bic, gcv, aic, paper."""
    bands: int
    """Resample the days this often for 95% surface bands."""
    draws: int
    """Draws for the p-values of `tests`."""
    seed: int
    """Seed of every resampling."""
    scheduler: PathLike | Client | None
    """threads (the default), processes, tcp://HOST:PORT, or a scheduler file. Or a dask
    Client; one that is open is used unasked."""
    workers: int | None
    """Threads or processes. Default: one a core; an ingest takes up to 4 threads."""
    calendar: str | None
    """For a frame or a Dataset, as in `ingest`. An exchange's code, 24/7, or hours such as
    '09:00-17:30 Europe/Oslo'. If not given, XNYS."""
    close: str | None
    """For a frame, as in `ingest`. Whether the closing auction gives the last bar's price,
    or the last trade up to the close. If not given, auction."""
    tz: str | None
    """For a frame, as in `ingest`. Zone of stamps that name none; the exchange's if not
    given."""
    stamp: str | None
    """For a frame, as in `ingest`. Whether rows are ticks, or bars stamped at their start
    or end."""
    columns: str | Mapping[str, str | int]
    """For a frame, as in `ingest`. Which column, by name or number, holds the time, date,
    symbol, price, volume, bid, ask, or a suffix that is added to the symbol."""
    symbol: str | None
    """For a frame, as in `ingest`. Symbol of files without such a column; else from the
    file's name."""
    price: str
    """For a frame, as in `ingest`. Last trades, or the mids of quotes. Days with quotes
    alone always take mids."""
    date_order: str | None
    """For a frame, as in `ingest`. Whether 03-04-24 has its day, month or year first."""
    decimal: str | None
    """For a frame, as in `ingest`. The decimal mark, if 1,234 leaves a doubt."""


class CurveKeywords(TypedDict, total=False):
    start: str | datetime.date | None
    """First day to use."""
    end: str | datetime.date | None
    """Last day to use."""
    by: str | None
    """Fit each calendar year or quarter by itself."""
    stocks: PathLike | Iterable[PathLike] | None
    """Fit only these stocks. A file may give each one's first and last day of membership."""
    exclude: PathLike | Iterable[PathLike]
    """Leave these out, as one would funds."""
    bar: str | int | None
    """Fit on longer bars than the cube's, up to 30m; for thin stocks."""
    risk_free: float | PathLike | Sequence[PathLike]
    """One-year yield: percent a year, or files of yields or French's factors."""
    fill: str
    """Fill gaps by previous, linear or spline. Causal models always use previous."""
    min_coverage: float
    """Share of its bars that a day needs to be used."""
    factors: str | Iterable[str]
    """More predictors for adaptive, lagged and pflm: symbols, sector, peers."""


class ReportKeywords(TypedDict, total=False):
    firms: PathLike | Frame | Sequence[PathLike | Frame]
    """Firms file; the fit's if not given. Or a DataFrame, or a list of either."""
    characteristics: str | Iterable[str]
    """Sort the stocks on these only; else on all but identifiers and repeats."""
    name: str
    """Which set of results."""
    weights: PathLike | Pairs | None
    """Your portfolio's symbols and weights; else equal ones."""


class ExportKeywords(TypedDict, total=False):
    name: str
    """Which set of results."""
    weights: PathLike | Pairs | None
    """Your portfolio's symbols and weights; else equal ones."""


class RemoveKeywords(TypedDict, total=False):
    stocks: str | Iterable[str] | None
    """The stocks to remove; all if not given."""
    start: str | datetime.date | None
    """First day to remove."""
    end: str | datetime.date | None
    """Last day to remove."""
    results: str | None
    """A fit to remove, in place of prices."""
    scheduler: PathLike | Client | None
    """threads (the default), processes, tcp://HOST:PORT, or a scheduler file. Or a dask
    Client; one that is open is used unasked."""
    workers: int | None
    """Threads or processes. Default: one a core; an ingest takes up to 4 threads."""


class CompactKeywords(TypedDict, total=False):
    over: int | None
    """Do nothing unless merging would save more than N segments."""
    scheduler: PathLike | Client | None
    """threads (the default), processes, tcp://HOST:PORT, or a scheduler file. Or a dask
    Client; one that is open is used unasked."""
    workers: int | None
    """Threads or processes. Default: one a core; an ingest takes up to 4 threads."""


class DemoKeywords(TypedDict, total=False):
    stocks: int
    """Stocks besides the market."""
    days: int
    """Trading days, up to the end of 2021."""
    seed: int
    """The same seed gives the same market."""


class RunKeywords(TypedDict, total=False):
    store: PathLike | None
    """The store's folder or URL."""
    folder: PathLike | None
    """[simulate] Its folder."""
    stocks: int | PathLike | Iterable[PathLike] | None
    """[simulate] Stocks besides the market. [fit] Fit only these stocks. A file may give
    each one's first and last day of membership."""
    days: int | None
    """[simulate] Trading days, up to the end of 2021."""
    seed: int | None
    """[simulate] The same seed gives the same market. [fit] Seed of every resampling."""
    over: int | None
    """[compact] Do nothing unless merging would save more than N segments."""
    inputs: PathLike | Sequence[PathLike] | None
    """[ingest] Its inputs."""
    calendar: str | None
    """[ingest] An exchange's code, 24/7, or hours such as '09:00-17:30 Europe/Oslo'. The
    store's if not given, else XNYS."""
    bar: str | int | None
    """[ingest] From 1m to 30m. The store's if not given, else 5m, or the length of the
    files' bars if that is longer. [fit] Fit on longer bars than the cube's, up to 30m;
    for thin stocks."""
    close: str | None
    """[ingest] Whether the closing auction gives the last bar's price, or the last trade
    up to the close. The store's if not given, else auction."""
    tz: str | None
    """[ingest] Zone of stamps that name none; the exchange's if not given."""
    stamp: str | None
    """[ingest] Whether rows are ticks, or bars stamped at their start or end."""
    columns: str | Mapping[str, str | int] | None
    """[ingest] Which column, by name or number, holds the time, date, symbol, price,
    volume, bid, ask, or a suffix that is added to the symbol."""
    symbol: str | None
    """[ingest] Symbol of files without such a column; else from the file's name."""
    price: str | None
    """[ingest] Last trades, or the mids of quotes. Days with quotes alone always take
    mids."""
    date_order: str | None
    """[ingest] Whether 03-04-24 has its day, month or year first."""
    decimal: str | None
    """[ingest] The decimal mark, if 1,234 leaves a doubt."""
    skip_bad_files: bool | None
    """[ingest] Leave out files that cannot be read, and list them."""
    check: bool | None
    """[ingest] Read and judge the files, show a few bars, and write nothing."""
    market: str | None
    """[fit] The market's symbol, or equal-weight. Required."""
    models: str | Estimator | tuple[str, Estimator] | Sequence[str | tuple[str, Estimator]] | None
    """[fit] Any of capm, fpcr, fplsr, pflm, fpcr-causal, fplsr-causal, pflm-causal,
    realized, concurrent, adaptive, lagged, har, nonlinear. Also your own estimators,
    with scikit-learn's fit(X, Y) and predict(X): each under its class's name, or as a
    (name, estimator) pair. X is the market's curves and Y a stock's, both (days,
    points)."""
    name: str | None
    """[fit] Name of this set of results in the store. [report] Which set of results."""
    train_days: int | None
    """[fit] Days before the first test day; 80% if not given."""
    window: int | None
    """[fit] Predict from the last N days, not all earlier ones."""
    start: str | datetime.date | None
    """[fit] First day to use."""
    end: str | datetime.date | None
    """[fit] Last day to use."""
    by: str | None
    """[fit] Fit each calendar year or quarter by itself."""
    exclude: PathLike | Iterable[PathLike] | None
    """[fit] Leave these out, as one would funds."""
    risk_free: float | PathLike | Sequence[PathLike] | None
    """[fit] One-year yield: percent a year, or files of yields or French's factors."""
    fill: str | None
    """[fit] Fill gaps by previous, linear or spline. Causal models always use previous."""
    min_coverage: float | None
    """[fit] Share of its bars that a day needs to be used."""
    factors: str | Iterable[str] | None
    """[fit] More predictors for adaptive, lagged and pflm: symbols, sector, peers."""
    firms: PathLike | Frame | Sequence[PathLike | Frame] | None
    """[fit] Firms file with sectors and characteristics. Or a DataFrame with the symbols
    in a column or the index, or a list of either. [report] Firms file; the fit's if not
    given. Or a DataFrame, or a list of either."""
    tests: str | Iterable[str] | None
    """[fit] Test each stock for linearity, stationarity."""
    force: bool | None
    """[fit] Fit again even if nothing has changed."""
    basis: str | None
    """[fit] Basis: bspline, fourier, polynomial, bernstein, wavelet, radial."""
    basis_size: int | None
    """[fit] Basis functions; at most the points of a curve are used."""
    components: int | str | None
    """[fit] Principal components of fpcr: a count, or variance, aic, bic, cv, bootstrap,
    ratio."""
    variance_share: float | None
    """[fit] Share of the variance that the rule 'variance' keeps."""
    pls_components: int | str | None
    """[fit] Components of fplsr; cv tries 1 to 5."""
    penalty: float | str | None
    """[fit] Roughness penalty of pflm: a value, or bic, gcv, aic, paper."""
    bands: int | None
    """[fit] Resample the days this often for 95% surface bands."""
    draws: int | None
    """[fit] Draws for the p-values of `tests`."""
    out: PathLike | None
    """[report] Its out."""
    characteristics: str | Iterable[str] | None
    """[report] Sort the stocks on these only; else on all but identifiers and repeats."""
    weights: PathLike | Pairs | None
    """[report] Your portfolio's symbols and weights; else equal ones."""
    scheduler: PathLike | Client | None
    """[compute] threads (the default), processes, tcp://HOST:PORT, or a scheduler file. Or
    a dask Client; one that is open is used unasked."""
    workers: int | None
    """[compute] Threads or processes. Default: one a core; an ingest takes up to 4
    threads."""
