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
        None,
        whole_number(0),
        "N",
        "Each ingest stores its prices apart, as one segment for each year that it touches. With "
        "this, nothing is done unless merging would save more than N segments.",
    )


@dataclass(frozen=True, kw_only=True)
class RestoreSettings(Settings):
    to: int | None = setting(
        None,
        whole_number(0),
        "N",
        "The number of the state to go back to, as fcapm history lists it. The default is the "
        "state before the last change of prices.",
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
        None, some_symbols, "A,B", "The stocks whose prices are removed. The default is all stocks."
    )
    start: str | None = setting(
        None, date, "DATE", "The first day whose prices are removed, as in 2021-01-04."
    )
    end: str | None = setting(None, date, "DATE", "The last day whose prices are removed.")
    results: str | None = setting(
        None, text, "NAME", "The name of a fit to remove. The prices then stay."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if bool(self.results) == bool(self.stocks or self.start or self.end):
            raise SettingError(
                "say what to remove: prices by --stocks, --start or --end, or else --results NAME"
            )
        require_order(self.start, self.end)
