"""The settings of a fit."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from fcapm_dask.catalog import DEFAULT_MODELS, EQUAL_WEIGHT, MODELS
from fcapm_dask.errors import SettingError
from fcapm_dask.study.fields import (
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
from fcapm_dask.study.held import OwnModel, firm_tables
from fcapm_dask.study.models import models

SECTOR, PEERS = "sector", "peers"  # the factors that are no symbols
DEFAULT_NAME = "default"
MIN_DAYS = 40  # the fewest days that any fit is made on

BASES = ("bspline", "fourier", "polynomial", "bernstein", "wavelet", "radial")
COMPONENT_RULES = ("variance", "aic", "bic", "cv", "bootstrap", "ratio")
PENALTY_RULES = ("bic", "gcv", "aic", "paper")
TESTS = ("linearity", "stationarity")
MAX_FACTORS = 10
OF_CURVES = (  # the settings that decide which curves a fit sees
    *("market", "factors", "start", "end", "by", "stocks", "exclude"),
    *("bar", "risk_free", "fill", "min_coverage"),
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

    basis: str = setting("bspline", choice(*BASES), "NAME", f"Basis: {', '.join(BASES)}.")
    basis_size: int = setting(
        20, whole_number(4, 64), "N", "Basis functions; at most the points of a curve are used."
    )
    components: int | str = setting(
        "variance",
        rule_or(whole_number(1, 64), *COMPONENT_RULES),
        "N|RULE",
        f"Principal components of fpcr: a count, or {', '.join(COMPONENT_RULES)}.",
    )
    variance_share: float = setting(
        0.95, number(0, 1), "SHARE", "Share of the variance that the rule 'variance' keeps."
    )
    pls_components: int | str = setting(
        "cv", rule_or(whole_number(1, 64), "cv"), "N|cv", "Components of fplsr; cv tries 1 to 5."
    )
    penalty: float | str = setting(
        "bic",
        rule_or(number(0), *PENALTY_RULES),
        "LAMBDA|RULE",
        f"Roughness penalty of pflm: a value, or {', '.join(PENALTY_RULES)}.",
    )
    bands: int = setting(
        0, whole_number(0, 10_000), "DRAWS", "Resample the days this often for 95% surface bands."
    )
    draws: int = setting(1000, whole_number(1, 100_000), "N", "Draws for the p-values of --tests.")
    seed: int = setting(0, whole_number(0), "N", "Seed of every resampling.")


@dataclass(frozen=True, kw_only=True)
class FitSettings(ModelSettings):
    """Everything that decides a result."""

    market: str = setting("", text, "SYMBOL", f"The market's symbol, or {EQUAL_WEIGHT}. Required.")
    models: tuple[str, ...] = setting(
        DEFAULT_MODELS,
        models,
        "A,B",
        f"Any of {', '.join(MODELS)}.",
        in_python="Also your own estimators, with scikit-learn's fit(X, Y) and predict(X): each "
        "under its class's name, or as a (name, estimator) pair. X is the market's curves and Y a "
        "stock's, both (days, points).",
    )
    name: str = setting(DEFAULT_NAME, text, "NAME", "Name of this set of results in the store.")
    train_days: int | None = setting(
        None, whole_number(MIN_DAYS), "N", "Days before the first test day; 80% if not given."
    )
    window: int | None = setting(
        None, whole_number(MIN_DAYS), "N", "Predict from the last N days, not all earlier ones."
    )
    start: str | None = setting(None, date, "DATE", "First day to use.")
    end: str | None = setting(None, date, "DATE", "Last day to use.")
    by: str | None = setting(
        None,
        choice("year", "quarter"),
        "year|quarter",
        "Fit each calendar year or quarter by itself.",
    )
    stocks: tuple[str, ...] | None = setting(
        None,
        symbols_or_files,
        "A,B|FILE",
        "Fit only these stocks. A file may give each one's first and last day of membership.",
        path=True,
    )
    exclude: tuple[str, ...] = setting(
        (), symbols_or_files, "A,B|FILE", "Leave these out, as one would funds.", path=True
    )
    bar: str | None = setting(
        None, bar_size, "SIZE", "Fit on longer bars than the cube's, up to 30m; for thin stocks."
    )
    risk_free: float | tuple[str, ...] = setting(
        0.0,
        risk_free,
        "FILE|PERCENT",
        "One-year yield: percent a year, or files of yields or French's factors (repeat the flag).",
        path=True,
    )
    fill: str = setting(
        "previous",
        choice("previous", "linear", "spline"),
        "HOW",
        "Fill gaps by previous, linear or spline. Causal models always use previous.",
    )
    min_coverage: float = setting(
        0.8, number(0, 1), "SHARE", "Share of its bars that a day needs to be used."
    )
    factors: tuple[str, ...] = setting(
        (),
        several(text),
        "A,B",
        "More predictors for adaptive, lagged and pflm: symbols, sector, peers.",
    )
    firms: tuple[str, ...] = setting(
        (),
        firm_tables,
        "FILE",
        "Firms file with sectors and characteristics (repeat the flag).",
        path=True,
        in_python="Or a DataFrame with the symbols in a column or the index, or a list of either.",
    )
    tests: tuple[str, ...] = setting(
        (), several(choice(*TESTS)), "A,B", f"Test each stock for {', '.join(TESTS)}."
    )
    force: bool = setting(False, switch, "", "Fit again even if nothing has changed.")

    @classmethod
    def taken_from(cls, given: Mapping[str, Any]) -> Self:
        """The settings of stored results have only the names of the user's `estimators`."""
        if own := given.get("estimators"):
            named = [OwnModel(name) if name in own else name for name in given["models"]]
            given = {**given, "models": named}
        return super().taken_from(given)

    def __post_init__(self) -> None:
        if not self.market:
            raise SettingError(f"--market is missing; give a symbol of the cube, or {EQUAL_WEIGHT}")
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
