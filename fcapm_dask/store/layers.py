"""Segments laid over one another on the axes of the cube."""

from typing import Any, NamedTuple

import numpy as np

from fcapm_dask.store.backend import arrays
from fcapm_dask.store.backend.folder import Folder, concurrently
from fcapm_dask.store.backend.groups import read_document
from fcapm_dask.store.segments import SegmentIndex


class _Part(NamedTuple):
    """What one segment adds to a read."""

    layer: "Layer"
    inside: tuple[np.ndarray, np.ndarray]  # the cube's rows and columns
    target: tuple[Any, ...]  # their place in the result
    on_top: bool  # of an earlier segment, whose values stay where this one has no price


class Layer:
    """One segment, with the place in it of each of the cube's labels (-1 where it has none)."""

    def __init__(
        self,
        folder: Folder,
        index: SegmentIndex,
        stocks: np.ndarray,
        days: np.ndarray,
        times: np.ndarray,
    ) -> None:
        self.folder, self.index = folder, index
        self.rows = places_among(stocks, np.array(index.stocks, dtype=str))
        self.columns = places_among(days, np.array(index.days))
        self.bars = places_among(times, np.array(index.times))
        self._arrays: dict[str, Any] = {}

    def read(self, variable: str, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if variable not in self.index.variables:
            return np.full((len(rows), len(columns), len(self.bars)), np.nan)
        if not self._arrays:  # other programs open a segment by this, so its damage must show
            read_document(self.folder)
        if variable not in self._arrays:
            self._arrays[variable] = arrays.open_array(self.folder / variable, self.index.shape)
        selection = arrays.as_slice(self.rows[rows]), arrays.as_slice(self.columns[columns])
        values = self._arrays[variable].oindex[selection]
        if np.array_equal(self.bars, np.arange(values.shape[2])):
            return values
        return np.where(self.bars >= 0, values[:, :, self.bars], np.nan)


def overlay(
    layers: list[Layer], variable: str, rows: np.ndarray, columns: np.ndarray, times: int
) -> np.ndarray:
    values = np.full((len(rows), len(columns), times), np.nan)
    covered, parts = np.zeros(values.shape[:2], dtype=bool), []
    for layer in layers:
        (row_hits,) = np.nonzero(layer.rows[rows] >= 0)
        (day_hits,) = np.nonzero(layer.columns[columns] >= 0)
        if len(row_hits) and len(day_hits):
            target = _outer(row_hits, day_hits)
            inside = rows[row_hits], columns[day_hits]
            parts.append(_Part(layer, inside, target, bool(covered[target].any())))
            covered[target] = True

    def fetch(part: _Part) -> tuple[np.ndarray, np.ndarray]:
        found = part.layer.read(variable, *part.inside)
        needs_price = part.on_top and variable != "price"
        return found, part.layer.read("price", *part.inside) if needs_price else found

    for part, (found, price) in zip(parts, concurrently(fetch, parts), strict=True):
        below = values[part.target]
        values[part.target] = np.where(np.isnan(price), below, found) if part.on_top else found
    return values


def places_among(labels: np.ndarray, own: np.ndarray) -> np.ndarray:
    order = np.argsort(own)
    places = order[np.searchsorted(own, labels, sorter=order).clip(max=len(own) - 1)]
    return np.where(own[places] == labels, places, -1)


def _outer(rows: np.ndarray, columns: np.ndarray) -> tuple[Any, ...]:
    runs = arrays.as_slice(rows), arrays.as_slice(columns)
    return runs if any(isinstance(run, slice) for run in runs) else np.ix_(rows, columns)
