"""The settings of what corrects a store and keeps it in shape."""

from dataclasses import dataclass

from fcapm_dask.errors import SettingError
from fcapm_dask.study.fields import (
    Settings,
    accepts,
    date,
    require_order,
    setting,
    several,
    text,
    whole_number,
    with_commas,
)


@dataclass(frozen=True, kw_only=True)
class CompactSettings(Settings):
    over: int | None = setting(
        None, whole_number(0), "N", "Do nothing unless merging would save more than N segments."
    )


@dataclass(frozen=True, kw_only=True)
class RestoreSettings(Settings):
    to: int | None = setting(
        None,
        whole_number(0),
        "N",
        "A state of fcapm history; else the one before the last change of prices.",
    )


@accepts("str | Iterable[str]", join=with_commas)
def some_symbols(value: object) -> tuple[str, ...]:
    """An empty list, as from a script's unset variable, must not come to mean all stocks."""
    if symbols := several(text)(value):
        return symbols
    raise ValueError("expected at least one symbol")


@dataclass(frozen=True, kw_only=True)
class RemoveSettings(Settings):
    stocks: tuple[str, ...] | None = setting(
        None, some_symbols, "A,B", "The stocks to remove; all if not given."
    )
    start: str | None = setting(None, date, "DATE", "First day to remove.")
    end: str | None = setting(None, date, "DATE", "Last day to remove.")
    results: str | None = setting(None, text, "NAME", "A fit to remove, in place of prices.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.results) == bool(self.stocks or self.start or self.end):
            raise SettingError(
                "say what to remove: prices by --stocks, --start or --end, or else --results NAME"
            )
        require_order(self.start, self.end)
