"""The keywords for editors and type checkers. `make keywords` writes this file."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import TypedDict

from fcapm_dask.locations import PathLike
from fcapm_dask.settings.models import Estimator, Frame, Pairs
from fcapm_dask.settings.operations import Client


class _ComputeKeywords(TypedDict, total=False):
    scheduler: PathLike | Client | None
    """Where the work runs: threads (the default) or processes on this machine, or a dask
    cluster, named by tcp://HOST:PORT or by its scheduler file. It may also be a dask
    Client. If none is given, an open Client is used."""
    workers: int | None
    """How many threads or processes to use. The default is one for each core, and at most
    4 threads for an ingest."""


class CurveKeywords(TypedDict, total=False):
    start: str | datetime.date | None
    """The first day to use, as in 2021-01-04."""
    end: str | datetime.date | None
    """The last day to use."""
    last: int | None
    """Use only the latest sessions, up to `end` or the store's last day. Fitting again
    after new days moves the window."""
    by: str | None
    """Fit each calendar year or quarter separately."""
    stocks: PathLike | Iterable[PathLike] | None
    """Use only these stocks: symbols, or a file that lists them. The file may give each
    stock's first and last day as a member of an index."""
    exclude: PathLike | Iterable[PathLike]
    """Leave out these stocks or funds: symbols, or a file that lists them."""
    bar: str | int | None
    """Merge the store's bars into longer ones, of up to 30m or of 60m. This helps with
    thinly traded stocks."""
    from_open: bool
    """Start each day's curve at the open, not at the end of the first bar as the paper
    does. The night then ends at the open too. This matters most with bars of 15m or
    more."""
    risk_free: float | PathLike | Sequence[PathLike]
    """The risk-free rate: a one-year yield in percent a year, or a file of such yields or
    of Kenneth French's factors."""
    fill: str
    """How a bar without a price is filled: with the previous price, or by linear or spline
    interpolation. Interpolation uses later prices, so models that must not look ahead
    always use previous."""
    min_coverage: float
    """A stock's day is used only if at least this share of its bars have a price."""
    factors: str | Iterable[str]
    """Predictors beside the market, for the models adaptive, lagged and pflm: symbols,
    sector (the other stocks of the sector), or peers (a portfolio of similar stocks)."""


class IngestKeywords(_ComputeKeywords, total=False):
    calendar: str | None
    """The trading hours: an exchange's code (XLON is London), 24/7, or hours such as
    '09:00-17:30 Europe/Oslo'. The default is XNYS (New York). Later ingests into the
    same store keep this setting."""
    bar: str | int | None
    """The length of a bar, from 1m to 30m, or 60m. The default is 5m, or the length of the
    files' bars if that is longer. Later ingests into the same store keep this setting."""
    close: str | None
    """Where the day's last price comes from: auction (the default) takes the closing
    auction, and continuous takes the last trade up to the close. Later ingests into the
    same store keep this setting."""
    tz: str | None
    """The time zone of timestamps that do not state one, such as UTC or America/Chicago.
    By default it is the exchange's, unless the file or its vendor is known to use
    another."""
    stamp: str | None
    """Whether a row's time is that of a single tick, of the start of a bar, or of the end
    of a bar. It is detected if not given."""
    columns: str | Mapping[str, str | int]
    """Say which column holds what, as in time=Stamp,symbol=2,price=Px, where 2 is the
    second column. The roles are time, date, symbol, price, open, volume, bid, ask, and
    suffix for a column whose value is added to the symbol."""
    symbol: str | None
    """The stock's symbol, for files without a column of symbols. By default it is taken
    from the file's name."""
    price: str
    """Which price to prefer on a day with both trades and quotes: the last trade, or the
    midpoint of bid and ask."""
    date_order: str | None
    """Whether a date such as 03-04-24 has its day, month or year first. It is detected if
    not given."""
    decimal: str | None
    """Whether the decimal mark is a point or a comma, for numbers such as 1,234. It is
    detected if not given."""
    names: PathLike | Frame | Sequence[PathLike | Frame]
    """A table of which security had which symbol when, or of changes of symbol. It is
    added to the store's, and all results are then by security. Give a file, a
    DataFrame, or a list of those."""
    actions: PathLike | Frame | Sequence[PathLike | Frame]
    """A table of splits and dividends. It is added to the store's, and returns over a
    night then allow for them. Give a file, a DataFrame, or a list of those."""
    skip_bad_files: bool
    """Leave out and list the files that cannot be read. Otherwise one such file stops the
    ingest."""
    force: bool
    """Also read the files that the store has already ingested."""
    check: bool
    """Read and check the files and show a few bars, but store nothing."""


class FitKeywords(_ComputeKeywords, CurveKeywords, total=False):
    models: (
        str | Estimator | tuple[str, Estimator] | Sequence[str | Estimator | tuple[str, Estimator]]
    )
    """The models to fit, from capm, fpcr, fplsr, pflm, fpcr-causal, fplsr-causal,
    pflm-causal, realized, concurrent, adaptive, lagged, har, nonlinear. The paper's
    beta surfaces are fpcr, fplsr and pflm. capm is one beta from daily returns, and
    realized is one from intraday returns. The list may also hold your own estimators,
    which need scikit-learn's fit(X, Y) and predict(X). X holds the market's curves and
    Y a stock's, both as (days, points). An estimator goes by its class's name, unless
    you give a (name, estimator) pair."""
    name: str
    """The name under which the store keeps the results. A new fit replaces an earlier one
    of the same name."""
    train_days: int | None
    """How many days at the start are used only to estimate the models. Each later day is a
    test day, on which a model that was estimated from earlier days is scored. The
    default is 80% of the days."""
    window: int | None
    """Predict each test day from only this many days before it, in place of all earlier
    days."""
    firms: PathLike | Frame | Sequence[PathLike | Frame]
    """A table of each stock's sector and characteristics, such as its size. Give a file, a
    DataFrame with the symbols in a column or the index, or a list of those."""
    tests: str | Iterable[str]
    """Tests to run on each stock: linearity (is a linear model enough?), stationarity
    (does its mean curve stay the same over the days?), or both."""
    no_predictions: bool
    """Keep every score, but not the test days' predicted and observed curves, which take
    most of the space. Prediction bands and back-tests need those."""
    force: bool
    """Fit again even if neither the data nor the settings have changed."""
    basis: str
    """The functions from which curves and beta surfaces are built: bspline, fourier,
    polynomial, bernstein, wavelet, radial."""
    basis_size: int
    """How many basis functions to use, from 4 to 64. Curves with few points get fewer."""
    components: int | str
    """How many principal components fpcr keeps: a number, or the rule that chooses it
    (variance, aic, bic, cv, bootstrap, ratio)."""
    variance_share: float
    """The share of the variance that fpcr's components must explain under the rule
    'variance'."""
    pls_components: int | str
    """How many components fplsr keeps: a number, or cv to choose from 1 to 5 by
    cross-validation."""
    penalty: float | str
    """How strongly pflm smooths its surface: a positive number, or the rule that chooses
    it (bic, gcv, aic, paper)."""
    bands: int
    """Add 95% confidence bands to the surfaces, from this many bootstrap samples of the
    days. Give at least 50, or 0 for no bands."""
    draws: int
    """How many random draws the p-values of `tests` rest on."""
    seed: int
    """The seed of all random draws. The same seed gives the same results."""
    calendar: str | None
    """Only for a frame or a Dataset, as in `ingest`. The trading hours: an exchange's code
    (XLON is London), 24/7, or hours such as '09:00-17:30 Europe/Oslo'. The default is
    XNYS (New York)."""
    close: str | None
    """Only for a frame, as in `ingest`. Where the day's last price comes from: auction
    (the default) takes the closing auction, and continuous takes the last trade up to
    the close."""
    tz: str | None
    """Only for a frame, as in `ingest`. The time zone of timestamps that do not state one,
    such as UTC or America/Chicago. By default it is the exchange's, unless the file or
    its vendor is known to use another."""
    stamp: str | None
    """Only for a frame, as in `ingest`. Whether a row's time is that of a single tick, of
    the start of a bar, or of the end of a bar. It is detected if not given."""
    columns: str | Mapping[str, str | int]
    """Only for a frame, as in `ingest`. Say which column holds what, as in
    time=Stamp,symbol=2,price=Px, where 2 is the second column. The roles are time,
    date, symbol, price, open, volume, bid, ask, and suffix for a column whose value is
    added to the symbol."""
    symbol: str | None
    """Only for a frame, as in `ingest`. The stock's symbol, for files without a column of
    symbols. By default it is taken from the file's name."""
    price: str
    """Only for a frame, as in `ingest`. Which price to prefer on a day with both trades
    and quotes: the last trade, or the midpoint of bid and ask."""
    date_order: str | None
    """Only for a frame, as in `ingest`. Whether a date such as 03-04-24 has its day, month
    or year first. It is detected if not given."""
    decimal: str | None
    """Only for a frame, as in `ingest`. Whether the decimal mark is a point or a comma,
    for numbers such as 1,234. It is detected if not given."""


class ForecastKeywords(_ComputeKeywords, total=False):
    name: str
    """The name of the record. A store can keep several, as against different markets."""
    stocks: PathLike | Iterable[PathLike] | None
    """Use only these stocks: symbols, or a file that lists them. The file may give each
    stock's first and last day as a member of an index."""
    exclude: PathLike | Iterable[PathLike]
    """Leave out these stocks or funds: symbols, or a file that lists them."""
    bar: str | int | None
    """Merge the store's bars into longer ones, of up to 30m or of 60m. This helps with
    thinly traded stocks."""
    rebuild: bool
    """Replace the record with a new one, made from the prices as they are now. It keeps
    `stocks`, `exclude` and `bar` unless they are given."""


class PanelKeywords(_ComputeKeywords, total=False):
    stocks: PathLike | Iterable[PathLike] | None
    """Use only these stocks: symbols, or a file that lists them. The file may give each
    stock's first and last day as a member of an index."""
    exclude: PathLike | Iterable[PathLike]
    """Leave out these stocks or funds: symbols, or a file that lists them."""
    bar: str | int | None
    """Merge the store's bars into longer ones, of up to 30m or of 60m. This helps with
    thinly traded stocks."""
    min_coverage: float
    """A stock's day is used only if at least this share of its bars have a price."""


class ReportKeywords(TypedDict, total=False):
    firms: PathLike | Frame | Sequence[PathLike | Frame]
    """A table of each stock's sector and characteristics. The default is the one that the
    fit was given. Give a file, a DataFrame, or a list of those."""
    characteristics: str | Iterable[str]
    """The characteristics by which stocks are sorted into deciles. The default is all of
    them, except identifiers and columns that repeat another."""
    name: str
    """The name of the fit, or forecasts, to use."""
    weights: PathLike | Pairs | None
    """A file of your portfolio's weights, shares or money, for the results that describe a
    portfolio. The default is equal weights. It may also be a dict or a Series."""


class ExportKeywords(TypedDict, total=False):
    start: str | datetime.date | None
    """For forecasts, the first day to write. Without `start` and `end`, it is the last
    day."""
    end: str | datetime.date | None
    """For forecasts, the last day to write."""
    name: str
    """The name of the fit, or forecasts, to use."""
    weights: PathLike | Pairs | None
    """A file of your portfolio's weights, shares or money, for the results that describe a
    portfolio. The default is equal weights. It may also be a dict or a Series."""


class RemoveKeywords(_ComputeKeywords, total=False):
    stocks: str | Iterable[str] | None
    """The stocks whose prices are removed. The default is all stocks."""
    start: str | datetime.date | None
    """The first day whose prices are removed, as in 2021-01-04."""
    end: str | datetime.date | None
    """The last day whose prices are removed."""
    actions: bool
    """Remove those stocks' and days' splits and dividends, and no prices."""
    names: bool
    """Remove all names, so that the right files can be ingested afresh."""
    results: str | None
    """The name of a fit to remove. The prices then stay."""
    forecasts: str | None
    """The name of a record of forecasts to remove."""


class CompactKeywords(_ComputeKeywords, total=False):
    over: int | None
    """Each ingest stores its prices apart, as one segment for each year that it touches.
    With this, nothing is done unless merging would save more than N segments."""


class VerifyKeywords(_ComputeKeywords, total=False):
    repair: bool
    """Make a new, sound state. What is damaged is taken from an earlier state that has the
    same values, or else left out until you ingest its files again."""


class DemoKeywords(TypedDict, total=False):
    stocks: int
    """How many stocks, besides the market."""
    days: int
    """How many trading days, up to the end of 2021."""
    years: int | None
    """In place of `days`: so many years of 30-minute bars, up to the end of 2021, in which
    stocks list, leave, change their symbols, split and pay dividends. `stocks` is then
    the number listed at a time."""
    seed: int
    """The same seed gives the same market."""


class RunKeywords(TypedDict, total=False):
    store: PathLike | None
    """The store's folder or URL."""
    folder: PathLike | None
    """[simulate] The folder that gets the simulated files."""
    stocks: int | PathLike | Iterable[PathLike] | None
    """[simulate] How many stocks, besides the market. [fit] Use only these stocks:
    symbols, or a file that lists them. The file may give each stock's first and last
    day as a member of an index. [forecast] Use only these stocks: symbols, or a file
    that lists them. The file may give each stock's first and last day as a member of an
    index. [panel] Use only these stocks: symbols, or a file that lists them. The file
    may give each stock's first and last day as a member of an index."""
    days: int | None
    """[simulate] How many trading days, up to the end of 2021."""
    years: int | None
    """[simulate] In place of `days`: so many years of 30-minute bars, up to the end of
    2021, in which stocks list, leave, change their symbols, split and pay dividends.
    `stocks` is then the number listed at a time."""
    seed: int | None
    """[simulate] The same seed gives the same market. [fit] The seed of all random draws.
    The same seed gives the same results."""
    over: int | None
    """[compact] Each ingest stores its prices apart, as one segment for each year that it
    touches. With this, nothing is done unless merging would save more than N segments."""
    repair: bool | None
    """[verify] Make a new, sound state. What is damaged is taken from an earlier state
    that has the same values, or else left out until you ingest its files again."""
    inputs: PathLike | Sequence[PathLike] | None
    """[ingest] The files, folders, patterns or URLs to read."""
    calendar: str | None
    """[ingest] The trading hours: an exchange's code (XLON is London), 24/7, or hours such
    as '09:00-17:30 Europe/Oslo'. The default is XNYS (New York). Later ingests into the
    same store keep this setting."""
    bar: str | int | None
    """[ingest] The length of a bar, from 1m to 30m, or 60m. The default is 5m, or the
    length of the files' bars if that is longer. Later ingests into the same store keep
    this setting. [fit] Merge the store's bars into longer ones, of up to 30m or of 60m.
    This helps with thinly traded stocks. [forecast] Merge the store's bars into longer
    ones, of up to 30m or of 60m. This helps with thinly traded stocks. [panel] Merge
    the store's bars into longer ones, of up to 30m or of 60m. This helps with thinly
    traded stocks."""
    close: str | None
    """[ingest] Where the day's last price comes from: auction (the default) takes the
    closing auction, and continuous takes the last trade up to the close. Later ingests
    into the same store keep this setting."""
    tz: str | None
    """[ingest] The time zone of timestamps that do not state one, such as UTC or
    America/Chicago. By default it is the exchange's, unless the file or its vendor is
    known to use another."""
    stamp: str | None
    """[ingest] Whether a row's time is that of a single tick, of the start of a bar, or of
    the end of a bar. It is detected if not given."""
    columns: str | Mapping[str, str | int] | None
    """[ingest] Say which column holds what, as in time=Stamp,symbol=2,price=Px, where 2 is
    the second column. The roles are time, date, symbol, price, open, volume, bid, ask,
    and suffix for a column whose value is added to the symbol."""
    symbol: str | None
    """[ingest] The stock's symbol, for files without a column of symbols. By default it is
    taken from the file's name."""
    price: str | None
    """[ingest] Which price to prefer on a day with both trades and quotes: the last trade,
    or the midpoint of bid and ask."""
    date_order: str | None
    """[ingest] Whether a date such as 03-04-24 has its day, month or year first. It is
    detected if not given."""
    decimal: str | None
    """[ingest] Whether the decimal mark is a point or a comma, for numbers such as 1,234.
    It is detected if not given."""
    names: PathLike | Frame | Sequence[PathLike | Frame] | None
    """[ingest] A table of which security had which symbol when, or of changes of symbol.
    It is added to the store's, and all results are then by security. Give a file, a
    DataFrame, or a list of those."""
    actions: PathLike | Frame | Sequence[PathLike | Frame] | None
    """[ingest] A table of splits and dividends. It is added to the store's, and returns
    over a night then allow for them. Give a file, a DataFrame, or a list of those."""
    skip_bad_files: bool | None
    """[ingest] Leave out and list the files that cannot be read. Otherwise one such file
    stops the ingest."""
    check: bool | None
    """[ingest] Read and check the files and show a few bars, but store nothing."""
    market: str | None
    """[fit] The symbol that stands for the market, such as SPY, or equal-weight for the
    mean of the stocks. Required. [forecast] The symbol that stands for the market, such
    as SPY, or equal-weight for the mean of the stocks. Required. [panel] The symbol
    that stands for the market, such as SPY, or equal-weight for the mean of the stocks.
    Required."""
    models: str | Estimator | tuple[str, Estimator] | Sequence[str | tuple[str, Estimator]] | None
    """[fit] The models to fit, from capm, fpcr, fplsr, pflm, fpcr-causal, fplsr-causal,
    pflm-causal, realized, concurrent, adaptive, lagged, har, nonlinear. The paper's
    beta surfaces are fpcr, fplsr and pflm. capm is one beta from daily returns, and
    realized is one from intraday returns. The list may also hold your own estimators,
    which need scikit-learn's fit(X, Y) and predict(X). X holds the market's curves and
    Y a stock's, both as (days, points). An estimator goes by its class's name, unless
    you give a (name, estimator) pair."""
    name: str | None
    """[fit] The name under which the store keeps the results. A new fit replaces an
    earlier one of the same name. [forecast] The name of the record. A store can keep
    several, as against different markets. [export] The name of the fit, or forecasts,
    to use. [portfolio] The name of the forecasts to use. [report] The name of the fit,
    or forecasts, to use."""
    train_days: int | None
    """[fit] How many days at the start are used only to estimate the models. Each later
    day is a test day, on which a model that was estimated from earlier days is scored.
    The default is 80% of the days."""
    window: int | None
    """[fit] Predict each test day from only this many days before it, in place of all
    earlier days."""
    start: str | datetime.date | None
    """[fit] The first day to use, as in 2021-01-04."""
    end: str | datetime.date | None
    """[fit] The last day to use."""
    last: int | None
    """[fit] Use only the latest sessions, up to `end` or the store's last day. Fitting
    again after new days moves the window."""
    by: str | None
    """[fit] Fit each calendar year or quarter separately."""
    exclude: PathLike | Iterable[PathLike] | None
    """[fit] Leave out these stocks or funds: symbols, or a file that lists them.
    [forecast] Leave out these stocks or funds: symbols, or a file that lists them.
    [panel] Leave out these stocks or funds: symbols, or a file that lists them."""
    from_open: bool | None
    """[fit] Start each day's curve at the open, not at the end of the first bar as the
    paper does. The night then ends at the open too. This matters most with bars of 15m
    or more."""
    risk_free: float | PathLike | Sequence[PathLike] | None
    """[fit] The risk-free rate: a one-year yield in percent a year, or a file of such
    yields or of Kenneth French's factors."""
    fill: str | None
    """[fit] How a bar without a price is filled: with the previous price, or by linear or
    spline interpolation. Interpolation uses later prices, so models that must not look
    ahead always use previous."""
    min_coverage: float | None
    """[fit] A stock's day is used only if at least this share of its bars have a price.
    [panel] A stock's day is used only if at least this share of its bars have a price."""
    factors: str | Iterable[str] | None
    """[fit] Predictors beside the market, for the models adaptive, lagged and pflm:
    symbols, sector (the other stocks of the sector), or peers (a portfolio of similar
    stocks)."""
    firms: PathLike | Frame | Sequence[PathLike | Frame] | None
    """[fit] A table of each stock's sector and characteristics, such as its size. Give a
    file, a DataFrame with the symbols in a column or the index, or a list of those.
    [report] A table of each stock's sector and characteristics. The default is the one
    that the fit was given. Give a file, a DataFrame, or a list of those."""
    tests: str | Iterable[str] | None
    """[fit] Tests to run on each stock: linearity (is a linear model enough?),
    stationarity (does its mean curve stay the same over the days?), or both."""
    no_predictions: bool | None
    """[fit] Keep every score, but not the test days' predicted and observed curves, which
    take most of the space. Prediction bands and back-tests need those."""
    force: bool | None
    """[fit] Fit again even if neither the data nor the settings have changed."""
    basis: str | None
    """[fit] The functions from which curves and beta surfaces are built: bspline, fourier,
    polynomial, bernstein, wavelet, radial."""
    basis_size: int | None
    """[fit] How many basis functions to use, from 4 to 64. Curves with few points get
    fewer."""
    components: int | str | None
    """[fit] How many principal components fpcr keeps: a number, or the rule that chooses
    it (variance, aic, bic, cv, bootstrap, ratio)."""
    variance_share: float | None
    """[fit] The share of the variance that fpcr's components must explain under the rule
    'variance'."""
    pls_components: int | str | None
    """[fit] How many components fplsr keeps: a number, or cv to choose from 1 to 5 by
    cross-validation."""
    penalty: float | str | None
    """[fit] How strongly pflm smooths its surface: a positive number, or the rule that
    chooses it (bic, gcv, aic, paper)."""
    bands: int | None
    """[fit] Add 95% confidence bands to the surfaces, from this many bootstrap samples of
    the days. Give at least 50, or 0 for no bands."""
    draws: int | None
    """[fit] How many random draws the p-values of `tests` rest on."""
    rebuild: bool | None
    """[forecast] Replace the record with a new one, made from the prices as they are now.
    It keeps `stocks`, `exclude` and `bar` unless they are given."""
    every: str | None
    """[panel] The period that a row is for."""
    weights: PathLike | Pairs | None
    """[portfolio] A file of your positions, as weights, shares or money. [report] A file
    of your portfolio's weights, shares or money, for the results that describe a
    portfolio. The default is equal weights. It may also be a dict or a Series."""
    horizon: int | None
    """[portfolio] For how many sessions the hedge is to be held."""
    out: PathLike | None
    """[report] The folder that gets the report."""
    characteristics: str | Iterable[str] | None
    """[report] The characteristics by which stocks are sorted into deciles. The default is
    all of them, except identifiers and columns that repeat another."""
    scheduler: PathLike | Client | None
    """[compute] Where the work runs: threads (the default) or processes on this machine,
    or a dask cluster, named by tcp://HOST:PORT or by its scheduler file. It may also be
    a dask Client. If none is given, an open Client is used."""
    workers: int | None
    """[compute] How many threads or processes to use. The default is one for each core,
    and at most 4 threads for an ingest."""
