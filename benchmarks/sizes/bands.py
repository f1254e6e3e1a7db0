"""For each band and interval, how often it holds the truth."""

from collections import defaultdict
from statistics import NormalDist

import numpy as np

from benchmarks.sizes.markets import BAR, ENDS, OPENING, POINTS, simulate
from fcapm_dask.kernels.inference.bands import half_widths
from fcapm_dask.kernels.inference.betas import intraday_betas, night_beta, windows_of
from fcapm_dask.kernels.models import kernel_of
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.kernels.solvers.bases import basis_for, step_weights
from fcapm_dask.settings.fit import ModelSettings
from fcapm_dask.settings.outputs import DEFAULT_LEVEL

Shares = dict[str, float]
STOCKS = 22


def of_betas(runs: int, days: int) -> Shares:
    """A beta ± 1.96 standard errors. The first bar stands in for a night."""
    random, held = np.random.default_rng(6), defaultdict(list)
    for _ in range(runs):
        market = simulate(random, STOCKS, days)
        y, usable = market.y, np.ones((STOCKS, days), bool)
        found = intraday_betas(market.x, y, usable, windows_of(OPENING, ENDS), BAR)
        found |= night_beta(market.x[:, 0], y[..., 0])
        for name in ("beta", "beta_first_hour", "beta_with_lags", "beta_night"):
            margin = NormalDist().inv_cdf(0.975) * found[f"{name}_se"]
            held[name].append(np.abs(found[name] - market.beta) <= margin)
    return {name: float(np.mean(own)) for name, own in held.items()}


def of_predictions(runs: int, days: int) -> float:
    random, held = np.random.default_rng(7), []
    for _ in range(runs):
        errors = simulate(random, STOCKS, days).noise.cumsum(-1)
        widths = half_widths(errors, DEFAULT_LEVEL)[:, :-1]
        held.append(np.mean(np.abs(errors) <= widths, where=np.isfinite(widths)))
    return float(np.mean(held))


def of_surfaces(runs: int, days: int, smooth: bool) -> Shares:
    """pflm's bands, around a smooth surface or around the response of one plain beta."""
    random, held = np.random.default_rng(8), defaultdict(list)
    basis, u = basis_for(POINTS, ModelSettings()), np.linspace(0, 1, POINTS)[:, None]
    surface = basis.surface(
        basis.projector.T @ (3 * np.exp(-12 * (u - u.T) ** 2)) @ basis.projector
    )
    truths = {"beta": surface, "response": step_weights(basis) @ surface}
    truths = truths if smooth else {"response": 1.0 * (u <= u.T)}
    for run in range(runs):
        market = simulate(random, 5, days)
        x = market.x.cumsum(-1)
        y = (basis.quadrature(x) @ surface if smooth else x) + market.noise.cumsum(-1)
        panel = Panel(x, y, np.ones(y.shape[:2], bool), days)
        stored = kernel_of("pflm").fit(panel, ModelSettings(bands=200, seed=run)).stored
        for name, true in truths.items():
            for kind in ("", "_simultaneous"):
                inside = (stored[f"{name}_lower{kind}"] <= true) & (
                    true <= stored[f"{name}_upper{kind}"]
                )
                held[name + kind].append(inside.all(axis=(1, 2)) if kind else inside)
    return {name: float(np.mean(own)) for name, own in held.items()}
