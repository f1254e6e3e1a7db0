"""The settings of a fit, and of the forecasts and the panel, which share some of them."""

import dataclasses
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from fcapm_dask.catalog import DEFAULT_MODELS, EQUAL_WEIGHT, MODELS
from fcapm_dask.errors import SettingError
from fcapm_dask.settings.fields import (
    Settings,
    accepts,
    bar_size,
    choice,
    date,
    files,
    number,
    require_order,
    rule_or,
    setting,
    several,
    switch,
    symbols_or_files,
    text,
    whole_number,
)
from fcapm_dask.settings.models import CustomModel, files_or_frames, models

SECTOR, PEERS = "sector", "peers"  # the factors that are no symbols
DEFAULT_NAME = "default"
MIN_DAYS = 40  # the fewest days that any fit is made on
TEST_SHARE = 0.2  # of the days, without --train-days
TRAINING_SHARE = 1 - TEST_SHARE

BASES = ("bspline", "fourier", "polynomial", "bernstein", "wavelet", "radial")
COMPONENT_RULES = ("variance", "aic", "bic", "cv", "bootstrap", "ratio")
PENALTY_RULES = ("bic", "gcv", "aic", "paper")
TESTS = ("linearity", "stationarity")
MAX_FACTORS = 10
OF_CURVES = (  # the settings that decide which curves a fit sees
    *("market", "factors", "start", "end", "last", "by", "stocks", "exclude"),
    *("bar", "from_open", "risk_free", "fill", "min_coverage"),
)


@accepts("float | PathLike | Sequence[PathLike]", join=list)
def risk_free(value: Any) -> float | tuple[str, ...]:
    """A yield in percent a year, or files of daily yields."""
    only = value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
    if isinstance(only, numbers.Real):
        return number(-100, 100)(only)
    try:
        percent = float(only.removesuffix("%"))
    except (ValueError, AttributeError):
        return files(value)
    return number(-100, 100)(percent)


@dataclass(frozen=True, kw_only=True)
class ModelSettings(Settings):
    """What the kernels need to know."""

    basis: str = setting(
        "bspline",
        choice(*BASES),
        "NAME",
        f"The functions from which curves and beta surfaces are built: {', '.join(BASES)}.",
    )
    basis_size: int = setting(
        20,
        whole_number(4, 64),
        "N",
        "How many basis functions to use, from 4 to 64. Curves with few points get fewer.",
    )
    components: int | str = setting(
        "variance",
        rule_or(whole_number(1, 64), *COMPONENT_RULES),
        "N|RULE",
        "How many principal components fpcr keeps: a number, or the rule that chooses it "
        f"({', '.join(COMPONENT_RULES)}).",
    )
    variance_share: float = setting(
        0.95,
        number(0, 1),
        "SHARE",
        "The share of the variance that fpcr's components must explain under the rule 'variance'.",
    )
    pls_components: int | str = setting(
        "cv",
        rule_or(whole_number(1, 64), "cv"),
        "N|cv",
        "How many components fplsr keeps: a number, or cv to choose from 1 to 5 by "
        "cross-validation.",
    )
    penalty: float | str = setting(
        "bic",
        rule_or(number(0), *PENALTY_RULES),
        "LAMBDA|RULE",
        "How strongly pflm smooths its surface: a positive number, or the rule that chooses it "
        f"({', '.join(PENALTY_RULES)}).",
    )
    bands: int = setting(
        0,
        whole_number(0, 10_000),
        "DRAWS",
        "Add 95% confidence bands to the surfaces, from this many bootstrap samples of the "
        "days. Give at least 50, or 0 for no bands.",
    )
    draws: int = setting(
        1000,
        whole_number(1, 100_000),
        "N",
        "How many random draws the p-values of --tests rest on.",
    )
    seed: int = setting(
        0,
        whole_number(0),
        "N",
        "The seed of all random draws. The same seed gives the same results.",
    )


@dataclass(frozen=True, kw_only=True)
class FitSettings(ModelSettings):
    """Everything that decides a result."""

    market: str = setting(
        "",
        text,
        "SYMBOL",
        f"The symbol that stands for the market, such as SPY, or {EQUAL_WEIGHT} for the mean of "
        "the stocks. Required.",
    )
    models: tuple[str, ...] = setting(
        DEFAULT_MODELS,
        models,
        "A,B",
        f"The models to fit, from {', '.join(MODELS)}. The paper's beta surfaces are fpcr, fplsr "
        "and pflm. capm is one beta from daily returns, and realized is one from intraday returns.",
        in_python="The list may also hold your own estimators, which need scikit-learn's "
        "fit(X, Y) and predict(X). X holds the market's curves and Y a stock's, both as (days, "
        "points). An estimator goes by its class's name, unless you give a (name, estimator) pair.",
    )
    name: str = setting(
        DEFAULT_NAME,
        text,
        "NAME",
        "The name under which the store keeps the results. A new fit replaces an earlier one of "
        "the same name.",
    )
    train_days: int | None = setting(
        None,
        whole_number(MIN_DAYS),
        "N",
        "How many days at the start are used only to estimate the models. Each later day is a test "
        "day, on which a model that was estimated from earlier days is scored. The default is 80% "
        "of the days.",
    )
    window: int | None = setting(
        None,
        whole_number(MIN_DAYS),
        "N",
        "Predict each test day from only this many days before it, in place of all earlier days.",
    )
    start: str | None = setting(None, date, "DATE", "The first day to use, as in 2021-01-04.")
    end: str | None = setting(None, date, "DATE", "The last day to use.")
    last: int | None = setting(
        None,
        whole_number(1),
        "DAYS",
        "Use only the latest sessions, up to --end or the store's last day. Fitting again after "
        "new days moves the window.",
    )
    by: str | None = setting(
        None,
        choice("year", "quarter"),
        "year|quarter",
        "Fit each calendar year or quarter separately.",
    )
    stocks: tuple[str, ...] | None = setting(
        None,
        symbols_or_files,
        "A,B|FILE",
        "Use only these stocks: symbols, or a file that lists them. The file may give each "
        "stock's first and last day as a member of an index.",
        path=True,
    )
    exclude: tuple[str, ...] = setting(
        (),
        symbols_or_files,
        "A,B|FILE",
        "Leave out these stocks or funds: symbols, or a file that lists them.",
        path=True,
    )
    bar: str | None = setting(
        None,
        bar_size,
        "SIZE",
        "Merge the store's bars into longer ones, of up to 30m or of 60m. This helps with thinly "
        "traded stocks.",
    )
    from_open: bool = setting(
        False,
        switch,
        "",
        "Start each day's curve at the open, not at the end of the first bar as the paper does. "
        "The night then ends at the open too. This matters most with bars of 15m or more.",
    )
    risk_free: float | tuple[str, ...] = setting(
        0.0,
        risk_free,
        "FILE|PERCENT",
        "The risk-free rate: a one-year yield in percent a year, or a file of such yields or of "
        "Kenneth French's factors (repeat the flag for several files).",
        path=True,
    )
    fill: str = setting(
        "previous",
        choice("previous", "linear", "spline"),
        "HOW",
        "How a bar without a price is filled: with the previous price, or by linear or spline "
        "interpolation. Interpolation uses later prices, "
        "so models that must not look ahead always use previous.",
    )
    min_coverage: float = setting(
        0.8,
        number(0, 1),
        "SHARE",
        "A stock's day is used only if at least this share of its bars have a price.",
    )
    factors: tuple[str, ...] = setting(
        (),
        several(text),
        "A,B",
        "Predictors beside the market, for the models adaptive, lagged and pflm: symbols, "
        "sector (the other stocks of the sector), or peers (a portfolio of similar stocks).",
    )
    firms: tuple[str, ...] = setting(
        (),
        files_or_frames,
        "FILE",
        "A table of each stock's sector and characteristics, such as its size (repeat the flag "
        "for several files).",
        path=True,
        in_python="Give a file, a DataFrame with the symbols in a column or the index, or a list "
        "of those.",
    )
    tests: tuple[str, ...] = setting(
        (),
        several(choice(*TESTS)),
        "A,B",
        "Tests to run on each stock: linearity (is a linear model enough?), stationarity (does "
        "its mean curve stay the same over the days?), or both.",
    )
    no_predictions: bool = setting(
        False,
        switch,
        "",
        "Keep every score, but not the test days' predicted and observed curves, which take most "
        "of the space. Prediction bands and back-tests need those.",
    )
    force: bool = setting(
        False, switch, "", "Fit again even if neither the data nor the settings have changed."
    )

    @classmethod
    def taken_from(cls, given: Mapping[str, Any]) -> Self:
        """The settings of stored results have only the names of the user's `estimators`."""
        if custom := given.get("estimators"):
            named = [CustomModel(name) if name in custom else name for name in given["models"]]
            given = {**given, "models": named}
        return super().taken_from(given)

    def __post_init__(self) -> None:
        if not self.market:
            raise SettingError(
                f"--market is missing; give the market's symbol, such as SPY, or {EQUAL_WEIGHT}"
            )
        super().__post_init__()
        if not self.models:
            raise SettingError(f"--models is empty; choose from {', '.join(MODELS)}")
        if self.stocks == ():
            raise SettingError("--stocks is empty; name some, or leave it out to fit all")
        require_order(self.start, self.end)
        if len(self.factors) > MAX_FACTORS:
            raise SettingError(f"--factors names {len(self.factors)}; the limit is {MAX_FACTORS}")
        if self.factors and not any(MODELS[model].factors for model in self.models):
            able = " or ".join(name for name, model in MODELS.items() if model.factors)
            raise SettingError(f"--factors is used by none of --models; add {able}")
        if SECTOR in self.factors and not self.firms:
            raise SettingError("--factors sector needs each stock's sector; give --firms FILE")
        if 0 < self.bands < 50:
            raise SettingError(f"--bands {self.bands} is too few draws for 95% bands; try 200")


def _as_in_a_fit(name: str) -> Any:
    (field,) = (field for field in dataclasses.fields(FitSettings) if field.name == name)
    return dataclasses.field(default=field.default, metadata=field.metadata)


@dataclass(frozen=True, kw_only=True)
class ForecastSettings(Settings):
    market: str = _as_in_a_fit("market")
    name: str = setting(
        DEFAULT_NAME,
        text,
        "NAME",
        "The name of the record. A store can keep several, as against different markets.",
    )
    stocks: tuple[str, ...] | None = _as_in_a_fit("stocks")
    exclude: tuple[str, ...] = _as_in_a_fit("exclude")
    bar: str | None = _as_in_a_fit("bar")
    rebuild: bool = setting(
        False,
        switch,
        "",
        "Replace the record with a new one, made from the prices as they are now. It keeps "
        "--stocks, --exclude and --bar unless they are given.",
    )

    def __post_init__(self) -> None:
        FitSettings(market=self.market, stocks=self.stocks)  # for its checks
        super().__post_init__()


@dataclass(frozen=True, kw_only=True)
class PanelSettings(Settings):
    market: str = _as_in_a_fit("market")
    every: str = setting(
        "month",
        choice("day", "month", "quarter", "year"),
        "day|month|quarter|year",
        "The period that a row is for.",
    )
    window: int = setting(
        1,
        whole_number(1, 1260),
        "PERIODS",
        "Over how many periods a row's betas are measured, up to and including its own.",
    )
    stocks: tuple[str, ...] | None = _as_in_a_fit("stocks")
    exclude: tuple[str, ...] = _as_in_a_fit("exclude")
    bar: str | None = _as_in_a_fit("bar")
    min_coverage: float = _as_in_a_fit("min_coverage")

    def __post_init__(self) -> None:
        FitSettings(market=self.market, stocks=self.stocks)  # for its checks
        super().__post_init__()
