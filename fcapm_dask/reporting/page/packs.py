"""Each stock's plots as packed numbers, which assets/packs.js unpacks.

The page holds every stock's lines through time and brief parts, and the other parts until it is
full. The rest go to scripts beside it, since a page that is opened from a disk may load no other.
"""

import base64
import hashlib
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from fcapm_dask.analysis.betas import stock_betas
from fcapm_dask.analysis.models import example_stock, known_metrics
from fcapm_dask.analysis.truth import TRUTH, truth_of
from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.catalog import MODELS
from fcapm_dask.kernels.models import lagged
from fcapm_dask.kernels.solvers.bases import Basis, basis_for, step_weights
from fcapm_dask.reporting.figures.style import clock_ticks, line_style
from fcapm_dask.reporting.figures.surfaces import COLOURS
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.schedule import clock
from fcapm_dask.settings.fit import ModelSettings

MOST_POINTS, MOST_DAYS = 80, 130  # on an axis
MOST_BYTES = 5_000_000  # of the packs in the page, unless the brief ones alone take more
BLOCKS_A_PACK, LINES_A_PACK = 3, 500
LEVELS, BASIS_LEVELS = 500, 8000  # the errors of a basis's many coefficients add up
_DASHES = {"-": "solid", "--": "dash", ":": "dot"}


class Part(NamedTuple):
    """One row of numbers for each stock. Its `form` says how they make a plot:

    line      the values themselves
    points    a surface's values, (u, v)
    basis     C of a smooth surface: β = values C values', and its response is steps C values'
    steps     a beta b through the day, and then what has come late, k: G(u, v) = b(u) + k(v − u)
    """

    variable: str
    model: str
    form: str
    true: bool = False

    @property
    def brief(self) -> bool:
        """Whether it is one of the few short rows that make the head of a stock's view."""
        return self.form == "steps" or self.variable == "beta_path"


class StockViews:
    def __init__(self, fit: FitResults) -> None:
        self.fit, self.truth, self.metrics = fit, truth_of(fit), known_metrics(fit)
        self.points = len(fit["v"])
        self.times = spread(self.points, MOST_POINTS)
        used = np.searchsorted(fit.days, fit.days_of_any_stock)
        self.days = used[spread(len(used), MOST_DAYS)]

    @cached_property
    def first(self) -> str:
        """The stock that is shown at the start: the one with the median beta."""
        if (known := stock_betas(self.fit)).empty:
            return example_stock(self.fit)
        return known.sort_values("beta", kind="stable")["stock"].iloc[len(known) // 2]

    @cached_property
    def _basis(self) -> Basis:
        return basis_for(self.points, ModelSettings.taken_from(self.fit.record["settings"]))

    @property
    def basis(self) -> dict[str, Floats]:
        """`values` and `steps`, each (times, functions); nothing if no part needs them."""
        if not any(part.form == "basis" for part in self.parts):
            return {}
        values = self._basis.values
        steps = step_weights(self._basis) @ values
        return {"values": values[self.times], "steps": steps[self.times]}

    @cached_property
    def parts(self) -> list[Part]:
        return [part for part in self._parts() if part.variable in self.fit]

    def _parts(self) -> Iterator[Part]:
        fit, known = self.fit, self.truth is not None
        if known:
            yield Part("response", TRUTH, "points", true=True)
        for model in fit.stored_models:
            kind = MODELS[model]
            if kind.surface:
                yield Part("beta", model, "points" if kind.causal else "basis")
            if kind.linear and (kind.causal or not kind.surface):
                yield Part("response", model, "steps" if self._in_steps(model) else "points")
        if "adaptive" in fit.models:
            yield Part("beta_path", "adaptive", "line")
            if known:
                yield Part("beta_path", TRUTH, "line", true=True)
        for metric in self.metrics:
            yield from (Part(f"{metric}_curve", model, "line") for model in fit.curve_models)

    def _in_steps(self, model: str) -> bool:
        """The form follows from the model, so one stock shows it."""
        if MODELS[model].surface or not ("response" in self.fit and "beta_curve" in self.fit):
            return False
        stocks = [example_stock(self.fit)]
        response = self.fit.values("response", model=[model], stock=stocks)[0, 0]
        beta, late = np.split(self._steps(model, stocks)[0], 2)
        u, v = np.indices(response.shape)
        rebuilt = (beta[u] + late[(v - u).clip(0)]) * (u <= v)
        return bool(response.any() and np.allclose(response, rebuilt, rtol=0, atol=1e-9))

    def _steps(self, model: str, stocks: list[str]) -> Floats:
        beta = self.fit.values("beta_curve", model=[model], stock=stocks)[0]
        if model != "lagged" or "late_beta" not in self.fit:
            return np.c_[beta, 0 * beta]
        return np.c_[beta, self.fit.values("late_beta", stock=stocks) @ self._paces]

    @cached_property
    def _paces(self) -> Floats:
        """(paces, lags): the response to a late beta of one at each pace."""
        paces = self.fit.variables["late_beta"].shape[-1]
        units = {"beta_curve": np.zeros((paces, self.points)), "late_beta": np.eye(paces)}
        return lagged.response(units)[:, 0]

    def rows(self, parts: list[Part], stocks: list[str]) -> Iterator[Floats]:
        """For each part, (stocks, numbers)."""
        curves: dict[str, Floats] = {}  # of all models, which are stored together
        fit, models = self.fit, self.fit.curve_models
        for part in parts:
            name = part.variable
            if part.true and self.truth is not None:
                values = self.truth[name].reindex(stock=stocks).transpose("stock", ...).values
            elif part.form == "steps":
                values = self._steps(part.model, stocks)
            elif name.endswith("_curve"):
                if name not in curves:
                    curves[name] = fit.values(name, model=models, stock=stocks)
                values = curves[name][models.index(part.model)]
            else:
                values = fit.values(name, model=[part.model], stock=stocks)
                values = values if name == "beta_path" else values[0]
            yield self._reduced(part, values).reshape(len(stocks), -1)

    def _reduced(self, part: Part, values: Floats) -> Floats:
        match part.form:
            case "basis":
                return self._basis.projector.T @ values @ self._basis.projector
            case "steps":
                return values
            case "points":
                return values[:, self.times[:, None], self.times]
        return values[:, self.days if part.variable == "beta_path" else self.times]


def spread(count: int, most: int) -> Integers:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def lines_through_time(lines: Mapping[str, pd.DataFrame], stocks: Sequence[str]) -> dict[str, Any]:
    """Each frame has a row for some of the stocks, and a column for each point of its line."""
    parts = [Part(name, "", "line") for name in lines]
    packs = []
    for start in range(0, len(stocks), LINES_A_PACK):
        block = stocks[start : start + LINES_A_PACK]
        rows = (frame.reindex(block).to_numpy() for frame in lines.values())
        packs.append({"stocks": block, "text": _pack(parts, rows)})
    at = {name: frame.columns.tolist() for name, frame in lines.items()}
    return {"parts": [part._asdict() for part in parts], "at": at, "packs": packs}


def model_plots(views: StockViews) -> tuple[dict[str, Any], dict[str, bytes]]:
    """For the page, and the files beside it."""
    fit = views.fit
    brief, other = ([p for p in views.parts if p.brief == kind] for kind in (True, False))
    # Every read has a fixed cost, so a pack takes several of the store's blocks.
    stored = list(fit.blocks(fit.fitted_stocks))
    starts = range(0, len(stored), BLOCKS_A_PACK)
    blocks = [list(chain(*stored[at : at + BLOCKS_A_PACK])) for at in starts]
    blocks.sort(key=lambda block: views.first not in block)
    packs: list[dict[str, Any]] = [
        {"stocks": block, "brief": _pack(brief, views.rows(brief, block))} for block in blocks
    ]
    room, side_files = MOST_BYTES - sum(len(entry["brief"]) for entry in packs), {}
    for entry in packs:
        text = _pack(other, views.rows(other, entry["stocks"]))
        room -= len(text)
        if room >= 0 or entry is packs[0] or not other:
            entry["other"] = text
        else:  # named by its content, so that a page never shows another report's numbers
            entry["file"] = f"stocks/{hashlib.sha256(text.encode()).hexdigest()[:16]}.js"
            side_files[entry["file"]] = f'document.currentScript.pack = "{text}";\n'.encode()
    times, days = fit["v"][views.times], [fit.days[day] for day in views.days]
    data = {
        "parts": {"brief": [p._asdict() for p in brief], "other": [p._asdict() for p in other]},
        "packs": packs,
        "basis": {name: values.round(6).tolist() for name, values in views.basis.items()},
        "times": {
            "at": views.times.tolist(),
            "labels": [clock(end) for end in fit.bar_ends[views.times]],
            "ticks": clock_ticks(times, 4)[1],
        },
        "days": days,
        "models": [_model(name) for name in fit.curve_models],
        "scores": {f"{name}_curve": label for name, label in views.metrics.items()},
        "colours": [[i / 10, to_hex(mpl.colormaps[COLOURS](i / 10))] for i in range(11)],
        "beside": sum(len(entry["stocks"]) for entry in packs if "file" in entry),
        "thinned": len(views.times) < views.points,
    }
    return data, side_files


def _model(name: str) -> dict[str, Any]:
    style = line_style(name)
    line = {"color": style["color"], "dash": _DASHES[style["linestyle"]], "width": 1.6}
    return {"name": name, "line": line, "linear": MODELS[name].linear}


def _pack(parts: list[Part], rows: Iterable[Floats]) -> str:
    levels = (BASIS_LEVELS if part.form == "basis" else LEVELS for part in parts)
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    packed = b"".join(map(packer.compress, map(_as_bytes, rows, levels))) + packer.flush()
    return base64.b64encode(packed).decode()


def _as_bytes(values: Floats, levels: int) -> bytes:
    """The rows' length; each row's least value and step; then all low bytes and all high bytes.

    A value's code is its number of steps plus one, and 0 for NaN. What is kept is its difference
    from the code before, doubled, with the lowest bit for a minus, so that most bytes are small.
    """
    values = np.where(np.isfinite(values), values, np.nan)
    least = np.nan_to_num(np.fmin.reduce(values, axis=1, keepdims=True))
    most = np.nan_to_num(np.fmax.reduce(values, axis=1, keepdims=True))
    step = (most - least) / levels
    codes = np.nan_to_num(np.round((values - least) / np.where(step, step, 1)) + 1).astype(np.int16)
    change = np.diff(codes, prepend=np.int16(0))
    folded = (2 * np.abs(change) + (change < 0)).astype("<u2").ravel().view(np.uint8)
    head = np.array(values.shape[1], "<u4"), np.c_[least, step].astype("<f4")
    return b"".join(array.tobytes() for array in (*head, folded[::2], folded[1::2]))
