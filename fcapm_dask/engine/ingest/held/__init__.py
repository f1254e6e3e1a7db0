"""A store in memory round the user's Dataset or frames, which a fit reads as any other."""

from dataclasses import asdict
from typing import Any

import numpy as np

from fcapm_dask.engine.ingest.held.arrays import HeldArrays, held_arrays
from fcapm_dask.errors import SettingError
from fcapm_dask.schedule import Grid
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.settings.operations import ComputeSettings
from fcapm_dask.store import memory
from fcapm_dask.store.folder import unique_name
from fcapm_dask.store.locks import INGEST
from fcapm_dask.store.writer import Writer, writing


def store_of_frames(frames: Any, settings: IngestSettings, workers: int | None) -> str:
    """On threads, since the frames are in this process."""
    from fcapm_dask.engine.ingest.run import ingest

    address = memory.address_of(memory.url_for("frame", unique_name()))
    ingest(frames, address, settings, ComputeSettings(scheduler="threads", workers=workers))
    return address


def store_of_dataset(data: Any, settings: IngestSettings) -> str:
    """Loaded prices are copied, so that the results do not change when the user's array does."""
    given = [
        name for name, value in vars(settings).items() if value != getattr(type(settings), name)
    ]
    if others := [name for name in given if name != "calendar"]:
        raise SettingError(f"{others[0]} is for reading a frame; leave it out for a Dataset")
    grid, prices = held_arrays(data, settings.calendar)
    address = memory.address_of(memory.url_for("Dataset", unique_name()))
    with writing(address, INGEST, create=True) as writer:
        if prices.is_lazy:
            address.prices = prices
        stored = {} if prices.is_lazy else _copy(prices, grid, writer)
        writer.commit("prices of a Dataset", grid=asdict(grid), **stored)
    return address


def _copy(prices: HeldArrays, grid: Grid, writer: Writer) -> dict[str, Any]:
    index = prices.index
    segment = writer.new_segment(grid, index.stocks, index.sessions, index.variables)
    rows, columns = np.arange(len(index.stocks)), np.arange(len(index.sessions))
    for tile in segment.tiles():
        for variable in index.variables:
            values = prices.read(variable, rows[tile.stocks], columns[tile.days])
            segment.write(variable, tile, values)
    return writer.seal([segment])
