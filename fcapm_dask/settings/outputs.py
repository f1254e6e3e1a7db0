"""The settings of what uses a stored fit: predictions, portfolios, the export and the report."""

import datetime
import os
import re
from dataclasses import dataclass
from typing import Any

from fcapm_dask.errors import SettingError
from fcapm_dask.settings.fields import (
    Settings,
    accepts,
    choice,
    date,
    number,
    require_order,
    setting,
    several,
    text,
    whole_number,
)
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.settings.models import files_or_frames, is_frame

DEFAULT_LEVEL = 0.9


def time_of_day(value: Any) -> str:
    """14:30 from `14:30`, `2:30 pm`, a time, or a span from midnight."""
    if isinstance(value, datetime.timedelta):
        value = (datetime.datetime(2000, 1, 1) + value).time()
    parts = re.fullmatch(
        r"(\d?\d):([0-5]\d)(?::00(?:\.0*)?)? ?([ap]m)?", str(value).strip().lower()
    )
    if not parts or int(parts[1]) > (12 if parts[3] else 24):
        raise ValueError("expected a time of day such as 14:30")
    hour = int(parts[1]) % 12 + 12 * (parts[3] == "pm") if parts[3] else int(parts[1])
    return f"{hour:02d}:{parts[2]}"


@dataclass(frozen=True, kw_only=True)
class _StoredFit(Settings):
    name: str = setting(DEFAULT_NAME, text, "NAME", "The name of the fit to use.")
    models: tuple[str, ...] = setting(
        (),
        several(text),
        "A,B",
        "Which of the fitted models to use. The default is all that apply.",
    )


@dataclass(frozen=True, kw_only=True)
class PredictSettings(_StoredFit):
    level: float = setting(
        DEFAULT_LEVEL,
        number(0, 0.999),
        "SHARE",
        "The share of outcomes that the prediction band should contain.",
    )
    values: str = setting(
        "auto",
        choice("auto", "prices", "cidr"),
        "KIND",
        "Whether the market's curve holds prices or cidr (cumulative intraday returns in "
        "percent). auto tells them apart by the column's name and values.",
    )


@dataclass(frozen=True, kw_only=True)
class PortfolioSettings(_StoredFit):
    name: str = setting(DEFAULT_NAME, text, "NAME", "The name of the fit, or forecasts, to use.")
    at: str | None = setting(
        None,
        time_of_day,
        "HH:MM",
        "The time of day until which the portfolio is held, which must be the end of a bar. "
        "Minimum-variance portfolios are otherwise held to the close.",
    )


# What can be exported, for the help, which must not load the code that does it.
EXPORTS = {
    "betas": "each stock's beta, also by time of day and with lags",
    "metrics": "each model's scores and tests for each stock",
    "forecasts": "the betas for the coming sessions, from fcapm forecast",
    "forecast-scores": "how well those did, against five textbook betas",
    "movers": "the stocks whose beta has just moved beyond its noise",
    "prices": "the stored prices and volumes, bar by bar",
    "actions": "the splits and dividends, and what the prices make of each",
    "predictions": "the test days' curves, with their predictions and bands",
    "response": "how each stock follows a 1% step of the market",
    "beta": "each stock's beta surface, as the paper defines it",
    "curves": "R-squared, errors and beta at each time of day",
    "beta-path": "the beta of the model adaptive on each morning",
    "factor-curves": "the betas on --factors, from adaptive and lagged",
    "factor-surfaces": "the surfaces on --factors, from pflm",
    "portfolio": "a portfolio's hedge ratio and beta at each time of day",
    "portfolio-beta": "a portfolio's beta surface",
    "portfolio-response": "a portfolio's response to the market",
    "minimum-variance": "the minimum-variance weights for the next day",
    "backtest": "the daily returns of the minimum-variance portfolios",
    "cube": "all prices, as one ordinary zarr group for xarray",
    "results": "a whole fit, as one ordinary zarr group for xarray",
}
OF_FORECASTS = "forecasts", "forecast-scores", "movers"  # whose --name is a record's


@accepts("PathLike | Pairs")
def weights(value: Any) -> Any:
    """A file, or in Python a dict, a Series or a frame."""
    return value if hasattr(value, "items") or is_frame(value) else text(os.fspath(value))


@dataclass(frozen=True, kw_only=True)
class HedgeSettings(Settings):
    name: str = setting(DEFAULT_NAME, text, "NAME", "The name of the forecasts to use.")
    weights: Any = setting(
        None, weights, "FILE", "A file of your positions, as weights, shares or money.", path=True
    )
    horizon: int = setting(
        None, whole_number(1, 63), "DAYS", "For how many sessions the hedge is to be held."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weights is None:
            raise SettingError("--weights is missing; give a file of the positions to hedge")
        if self.horizon is None:
            raise SettingError("--horizon is missing; give the sessions to hedge for, from 1 to 63")


@dataclass(frozen=True, kw_only=True)
class _OfResults(Settings):
    name: str = setting(DEFAULT_NAME, text, "NAME", "The name of the fit, or forecasts, to use.")
    weights: Any = setting(
        None,
        weights,
        "FILE",
        "A file of your portfolio's weights, shares or money, for the results that describe a "
        "portfolio. The default is equal weights.",
        path=True,
        in_python="It may also be a dict or a Series.",
    )


@dataclass(frozen=True, kw_only=True)
class ExportSettings(_OfResults):
    start: str | None = setting(
        None,
        date,
        "DATE",
        "For forecasts, the first day to write. Without --start and --end, it is the last day.",
    )
    end: str | None = setting(None, date, "DATE", "For forecasts, the last day to write.")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_order(self.start, self.end)


@dataclass(frozen=True, kw_only=True)
class ReportSettings(_OfResults):
    firms: tuple[str, ...] = setting(
        (),
        files_or_frames,
        "FILE",
        "A table of each stock's sector and characteristics (repeat the flag for several "
        "files). The default is the one that the fit was given.",
        path=True,
        in_python="Give a file, a DataFrame, or a list of those.",
    )
    characteristics: tuple[str, ...] = setting(
        (),
        several(text),
        "A,B",
        "The characteristics by which stocks are sorted into deciles. The default is all of "
        "them, except identifiers and columns that repeat another.",
    )
