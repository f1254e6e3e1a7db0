"""What a store holds: its cube, its inputs, each stock's quality and its results."""

import warnings
from dataclasses import dataclass
from functools import partial

from fcapm_dask.analysis.quality.stock_quality import StockQuality, shift_warnings, stock_quality
from fcapm_dask.analysis.results.staleness import mark_stale
from fcapm_dask.curves.selection import find_symbol
from fcapm_dask.errors import DataWarning
from fcapm_dask.locations import PathLike
from fcapm_dask.store.commits import read_latest
from fcapm_dask.store.cube import Cube, InputRecord
from fcapm_dask.store.draft import unfinished_fits
from fcapm_dask.store.folder import Document, Folder
from fcapm_dask.store.manifest import Manifest
from fcapm_dask.store.results import ResultSet, sets_named


@dataclass(frozen=True)
class Inventory:
    cube: Cube
    ingests: list[Document]
    stocks: list[StockQuality]
    results: list[ResultSet]
    unfinished: list[str]  # the names of fits that are running, or were stopped
    chosen: StockQuality | None  # the one stock that was asked about

    @property
    def files(self) -> list[InputRecord]:
        return [record for ingest in self.ingests for record in ingest["files"]]


def inventory(store: PathLike, market: str | None, stock: str | None) -> Inventory:
    def read(manifest: Manifest) -> tuple[Cube, list[Document], list[ResultSet]]:
        cube = Cube(root, manifest)
        cube.require_prices()
        return cube, cube.ingests(), _all_sets(root, manifest)

    root = Folder.at(store)
    cube, ingests, results = read_latest(root, read)
    unfinished = sorted({note["name"] for note in unfinished_fits(root, cube.manifest).values()})
    stock = stock and find_symbol(cube, "--stock", stock)
    stocks = stock_quality(cube, market and find_symbol(cube, "--market", market))
    for sentence in shift_warnings(cube.stocks, [quality.bar_shift for quality in stocks]):
        warnings.warn(sentence, DataWarning, stacklevel=2)
    chosen = stocks[cube.stocks.index(stock)] if stock else None
    return Inventory(cube, ingests, stocks, results, unfinished, chosen)


def fits_by_freshness(store: PathLike) -> dict[str, list[str]]:
    """The names of the results that are "up to date", and of those that are "stale"."""
    root = Folder.at(store)
    sets = read_latest(root, partial(_all_sets, root))
    return {
        verdict: [results.settings["name"] for results in sets if results.stale == stale]
        for verdict, stale in (("up to date", False), ("stale", True))
    }


def _all_sets(root: Folder, manifest: Manifest) -> list[ResultSet]:
    sets = [s for name in manifest.results for s in sets_named(root, manifest, name).values()]
    mark_stale(sets)
    return sets
