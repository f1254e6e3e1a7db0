"""What exchanges.toml says about an exchange."""

import datetime

from fcapm_dask.files.package_data import read_package_table

EXCHANGES = read_package_table(__name__, "exchanges.toml")
NO_AUCTION = (0, -1)


def stand_in(code: str) -> str | None:
    """The calendar that serves for a code without one."""
    return EXCHANGES.get(code, {}).get("same_as")


def last_auction_day(calendar: str) -> datetime.date:
    return EXCHANGES.get(calendar, {}).get("until", datetime.date(2200, 1, 1))


def auction_seconds(calendar: str, before_break: bool) -> tuple[int, int]:
    """The first and the last second after a close at which its auction may print."""
    which = "break_auction" if before_break else "auction"
    first, last = EXCHANGES.get(calendar, {}).get(which, NO_AUCTION)
    return first, last
