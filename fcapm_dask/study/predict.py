"""The settings of what uses a stored fit: predictions and portfolios."""

import datetime
import re
from dataclasses import dataclass
from typing import Any

from fcapm_dask.study.fields import Settings, choice, number, setting, several, text
from fcapm_dask.study.fit import DEFAULT_NAME

DEFAULT_LEVEL = 0.9


def time_of_day(value: Any) -> str:
    """14:30 from `14:30`, `2:30 pm`, a time, or a span from midnight."""
    if isinstance(value, datetime.timedelta):
        value = (datetime.datetime(2000, 1, 1) + value).time()
    found = re.fullmatch(
        r"(\d?\d):([0-5]\d)(?::00(?:\.0*)?)? ?([ap]m)?", str(value).strip().lower()
    )
    if not found or int(found[1]) > (12 if found[3] else 24):
        raise ValueError("expected a time of day such as 14:30")
    hour = int(found[1]) % 12 + 12 * (found[3] == "pm") if found[3] else int(found[1])
    return f"{hour:02d}:{found[2]}"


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
    at: str | None = setting(
        None,
        time_of_day,
        "HH:MM",
        "The time of day until which the portfolio is held, which must be the end of a bar. "
        "Minimum-variance portfolios are otherwise held to the close.",
    )
