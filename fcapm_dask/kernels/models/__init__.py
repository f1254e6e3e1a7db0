"""One file a model, each with the `fit` and `predict` that `kernels/panel.py` describes."""

import importlib
from types import ModuleType

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.catalog import MODELS
from fcapm_dask.kernels.panel import Coefficients
from fcapm_dask.kernels.solvers.bases import Basis, RawPoints, basis_for, step_weights
from fcapm_dask.settings.fit import ModelSettings


def kernel_of(model: str) -> ModuleType:
    """Imported on first use, since some bring in SciPy."""
    return importlib.import_module(f"{__name__}.{MODELS[model].kernel}")


def response(model: str, stored: Coefficients, settings: ModelSettings) -> Floats:
    """G(u, v) as (stocks, u, v): a model's surface in units of beta.

    It is the stock's expected curve at v if the market steps up by one in the bar that ends at u
    and stays there, less that for a flat market. Other factors stay flat.
    """
    if not MODELS[model].surface:
        return kernel_of(model).response(stored)
    return step_weights(_space(model, stored["beta"], settings)) @ stored["beta"]


def bands_from_surfaces(
    model: str, lower: Floats, upper: Floats, settings: ModelSettings
) -> tuple[Floats, Floats]:
    """The least and the greatest response of any surface within a band; wider than they need be."""
    weights = step_weights(_space(model, lower, settings))
    centre, margin = weights @ (upper + lower) / 2, np.abs(weights) @ (upper - lower) / 2
    return centre - margin, centre + margin


def _space(model: str, surface: Floats, settings: ModelSettings) -> Basis | RawPoints:
    points = surface.shape[-1]
    return RawPoints(points) if MODELS[model].causal else basis_for(points, settings)
