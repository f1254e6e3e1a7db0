"""The settings of running a store: where the work runs, corrections, and the demo's market."""

import os
from dataclasses import dataclass
from typing import Any, Protocol

from fcapm_dask.errors import SettingError, suggestion
from fcapm_dask.settings.fields import (
    Settings,
    accepts,
    date,
    require_order,
    setting,
    several,
    switch,
    text,
    whole_number,
    with_commas,
)
from fcapm_dask.settings.fit import MIN_DAYS, TRAINING_SHARE

LOCAL_SCHEDULERS = ("threads", "processes")

SIMULATED_MARKET = "MKT"
SIMULATED_TICKS, SIMULATED_FIRMS, SIMULATED_TRUTH = "ticks", "firms.csv", "true-values.npz"
SIMULATED_NAMES, SIMULATED_ACTIONS = "names.csv", "actions.csv"
SIMULATED_PREFIX = "fcapm-simulated-"  # of the names of its files of ticks
TEST_DAYS = 62  # a finding needs 60, and fits leave out half days


class Client(Protocol):
    """An open distributed.Client."""

    def scheduler_info(self) -> Any: ...


@accepts("PathLike | Client")
def scheduler(value: Any) -> Any:
    if hasattr(value, "scheduler_info"):
        return value
    word = text(os.fspath(value))
    if word in LOCAL_SCHEDULERS or ":" in word or word.endswith(".json") or os.path.isfile(word):
        return word
    raise ValueError(f"not an address or a scheduler file; {suggestion(word, LOCAL_SCHEDULERS)}")


@dataclass(frozen=True, kw_only=True)
class ComputeSettings(Settings):
    scheduler: Any = setting(
        None,
        scheduler,
        "WHERE",
        "Where the work runs: threads (the default) or processes on this machine, or a dask "
        "cluster, named by tcp://HOST:PORT or by its scheduler file.",
        in_python="It may also be a dask Client. If none is given, an open Client is used.",
    )
    workers: int | None = setting(
        None,
        whole_number(1, 4096),
        "N",
        "How many threads or processes to use. The default is one for each core, and at most 4 "
        "threads for an ingest.",
    )


@dataclass(frozen=True, kw_only=True)
class CompactSettings(Settings):
    over: int | None = setting(
        None,
        whole_number(0),
        "N",
        "Each ingest stores its prices apart, as one segment for each year that it touches. With "
        "this, nothing is done unless merging would save more than N segments.",
    )


@dataclass(frozen=True, kw_only=True)
class VerifySettings(Settings):
    repair: bool = setting(
        False,
        switch,
        "",
        "Make a new, sound state. What is damaged is taken from an earlier state that has the same "
        "values, or else left out until you ingest its files again.",
    )


@dataclass(frozen=True, kw_only=True)
class RestoreSettings(Settings):
    to: int | None = setting(
        None,
        whole_number(0),
        "N",
        "The number of the state to go back to, as fcapm history lists it. The default is the "
        "state before the last change of prices, names or actions.",
    )


@accepts("str | Iterable[str]", join=with_commas)
def _symbols(value: object) -> tuple[str, ...]:
    """An empty list, as from a script's unset variable, must not come to mean all stocks."""
    if symbols := several(text)(value):
        return symbols
    raise ValueError("expected at least one symbol")


@dataclass(frozen=True, kw_only=True)
class RemoveSettings(Settings):
    stocks: tuple[str, ...] | None = setting(
        None, _symbols, "A,B", "The stocks whose prices are removed. The default is all stocks."
    )
    start: str | None = setting(
        None, date, "DATE", "The first day whose prices are removed, as in 2021-01-04."
    )
    end: str | None = setting(None, date, "DATE", "The last day whose prices are removed.")
    actions: bool = setting(
        False, switch, "", "Remove those stocks' and days' splits and dividends, and no prices."
    )
    names: bool = setting(
        False, switch, "", "Remove all names, so that the right files can be ingested afresh."
    )
    results: str | None = setting(
        None, text, "NAME", "The name of a fit to remove. The prices then stay."
    )
    forecasts: str | None = setting(
        None, text, "NAME", "The name of a record of forecasts to remove."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        some = self.stocks or self.start or self.end or self.actions
        chosen = self.names, self.results, self.forecasts, some
        if sum(map(bool, chosen)) != 1:
            raise SettingError(
                "say what to remove: prices by --stocks, --start or --end, or else --actions, "
                "--names, --results NAME or --forecasts NAME"
            )
        require_order(self.start, self.end)


@dataclass(frozen=True, kw_only=True)
class SimulationSettings(Settings):
    stocks: int = setting(60, whole_number(1, 10_000), "N", "How many stocks, besides the market.")
    days: int = setting(
        120, whole_number(42, 5_000), "N", "How many trading days, up to the end of 2021."
    )
    years: int | None = setting(
        None,
        whole_number(1, 30),
        "N",
        "In place of --days: so many years of 30-minute bars, up to the end of 2021, in which "
        "stocks list, leave, change their symbols, split and pay dividends. --stocks is then the "
        "number listed at a time.",
    )
    seed: int = setting(0, whole_number(0), "N", "The same seed gives the same market.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.years and self.days != SimulationSettings.days:
            raise SettingError("--days and --years both say how long to simulate; give one of them")

    @property
    def train_days(self) -> int | None:
        """For the demo's fit: fewer than the usual 80%, where that leaves days to prove a gain."""
        days = self.days - TEST_DAYS - self.days // 250  # 2020 has more half days
        return days if MIN_DAYS <= days < TRAINING_SHARE * self.days else None
