"""Whether a fit's files of yields, firms and stocks still say what they said when it was made.

The store itself knows whether the prices have changed. A file that cannot be found, as when the
store has moved to another machine, shows nothing and is passed over.
"""

from collections.abc import Callable, Iterable
from functools import cache, partial

import numpy as np

from fcapm_dask.curves.risk_free import yields_on
from fcapm_dask.curves.selection import within
from fcapm_dask.errors import DataError
from fcapm_dask.files.packing import fingerprint
from fcapm_dask.locations import PathLike
from fcapm_dask.schedule import Period
from fcapm_dask.settings.fields import names_a_file
from fcapm_dask.store import results as stored
from fcapm_dask.store.cube import Cube
from fcapm_dask.store.results import ResultSet

STALE = (
    "Prices have changed since these results were fitted, or else yields, sectors or members; run "
    "the fit again to update them."
)


def open_sets(store: PathLike, name: str) -> dict[Period | None, ResultSet]:
    sets = stored.open_sets(store, name)
    mark_stale(sets.values())
    return sets


def mark_stale(sets: Iterable[ResultSet]) -> None:
    """A file is parsed only if its bytes have changed, and counts only for the fit's own days."""
    fingerprint_of = cache(fingerprint)
    checks: dict[str, Callable[[ResultSet, tuple[str, ...]], bool]] = {
        "risk_free": _has_the_same_yields,
        "firms": _has_the_same_sectors,
        "stocks": partial(_has_the_same_members, "stocks"),
        "exclude": partial(_has_the_same_members, "exclude"),
    }
    for results in sets:
        for setting, is_the_same in checks.items():
            paths = results.settings.get(setting)
            if setting in ("stocks", "exclude"):
                paths = [*filter(names_a_file, paths or ())]
            if results.stale or not (paths and isinstance(paths, list)):
                continue
            if fingerprint_of(tuple(paths)) not in (None, results.side_files.get(setting)):
                try:
                    results.stale = not is_the_same(results, tuple(paths))
                except DataError:  # it could be read for the fit
                    results.stale = True


def _has_the_same_yields(results: ResultSet, paths: tuple[str, ...]) -> bool:
    days = np.array(results.labels["fit_day"], dtype="datetime64[D]")
    return np.array_equal(yields_on(paths, days)[0], results["risk_free"])


def _has_the_same_sectors(results: ResultSet, paths: tuple[str, ...]) -> bool:
    from fcapm_dask.analysis.firms.joined import read_sectors

    then = results.side_files.get("sectors", {})  # format 1 did not keep them
    now = read_sectors(paths, results.labels["stock"])
    return all(now.get(stock) == sector for stock, sector in then.items())


def _has_the_same_members(setting: str, results: ResultSet, paths: tuple[str, ...]) -> bool:
    from fcapm_dask.analysis.firms.members import read_members

    cube, days = Cube.open(results.root.url), results.labels["session"]
    now = within(read_members(paths, cube.stocks)[0], cube, days[0], days[-1])
    return now == results.side_files["members"][setting]
