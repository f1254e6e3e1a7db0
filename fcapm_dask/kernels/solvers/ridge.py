"""pflm's estimator, and that of `har` and `nonlinear`, which add terms that are shrunk toward zero.

In the orthonormal basis the surface's roughness is Σ (rᵢ + rⱼ) Bᵢⱼ², so each column j of the slope
B (stocks, samples, p, q) is a small ridge regression:

    (XᵀX + λ diag(r + rⱼ)) B[:, j] = XᵀY[:, j],    X (days, p), Y (days, q)

One λ (stocks, samples) serves all columns. With factors X has a curve's coefficients for each, and
every surface has the same penalty. `in_u` is the roughness of each predictor, and `in_v` that of
each response.

Stocks with the same days share a decomposition of every system. For a stock with unique days that
does not pay. Only its smoothest columns, which all but decide λ, are solved for every λ. The rough
ones are solved only where bounds on their gain (the fall in RSS) and on the trace of their hat
matrices leave λ a chance, so the choice is that of the full search. There are two ways to do so:
`estimate_growing` for windows that each add a day, and `_estimate_each` for any others.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fcapm_dask.array_types import Floats, Integers
from fcapm_dask.kernels.solvers.bases import Basis
from fcapm_dask.kernels.solvers.market_cache import cached
from fcapm_dask.kernels.solvers.moments import ROUNDING, Regressions, Samples, reciprocal
from fcapm_dask.kernels.solvers.penalty_search import (
    Systems,
    candidates,
    criterion,
    diagonalise,
    solve,
)
from fcapm_dask.kernels.solvers.windows import BATCH_NUMBERS, Estimate

FEWEST_WINDOWS = 4  # fewer are as quickly decomposed
# So many of the smoothest columns are solved for every λ.
SMOOTHEST_UPDATED, SMOOTHEST_DECOMPOSED = 4, 6
LONG_WINDOW = 400  # days; from here on the bounds are so close that one column will do
MAX_LEVERAGE = 1e4  # of a later day in the first window; the updates lose as many digits

# The added terms
SMOOTHEST = 6  # the terms' surfaces use so many basis functions in u and in v
ROUGHNESS_SCALE = 1e4  # the roughness, about that of two waves a day, that doubles a penalty
GAMMAS = np.array([np.inf, *10 ** np.linspace(1, -5, 13)])  # times the terms' sum of squares
# Outliers make noise look like signal, so the terms must raise twice the log-likelihood by this.
EVIDENCE = 20


def estimate_ridge(batch: Regressions, basis: Basis, rule: float | str, width: int = 0) -> Estimate:
    """After the market's coefficients, the predictors have `width` for each further curve."""
    if batch.unique_days:  # then it comes from a ragged group
        problem = batch, _roughness_in_u(batch, basis, width), basis.roughness, rule
        return estimate_growing(*problem) or _estimate_each(*problem)
    return ridge_slopes(batch, ridge_systems(batch, basis, rule, width), rule)


def ridge_systems(batch: Regressions, basis: Basis, rule: float | str, width: int = 0) -> Systems:
    roughness = basis.roughness[:, None] + _roughness_in_u(batch, basis, width)
    return cached(diagonalise, batch.xx(), roughness, batch.samples.noise(batch.x), rule)


def ridge_slopes(batch: Regressions, systems: Systems, rule: float | str) -> Estimate:
    sides = np.ascontiguousarray(batch.xy().transpose(1, 3, 0, 2))
    total = batch.samples.squares(batch.y).sum(axis=-1).T
    solutions, strength = solve(systems, sides, total, batch.samples.count, sides.shape[1], rule)
    return Estimate(solutions.transpose(2, 0, 3, 1), {"penalty": strength.T})


def _roughness_in_u(batch: Regressions, basis: Basis, width: int) -> Floats:
    further = np.resize(basis.roughness[:width], batch.x.shape[-1] - basis.size)
    return np.concatenate([basis.roughness, further])


def estimate_growing(
    batch: Regressions, in_u: Floats, in_v: Floats, rule: float | str
) -> Estimate | None:
    """By recursive least squares from the first window; None if that does not suit the windows.

    Day t adds zᵀz to XᵀX and zᵀζ to XᵀY, where z (p) and ζ (q) are its scaled distances from the
    means before it. For one column and one λ, with the system's inverse P and solution b so far,

        g = P z / √f,    ε = (ζ − z b) / √f,    f = 1 + z P z

    The day adds ε g to b, ε² to the penalised RSS and −g gᵀ to P, which is diagonal at first.
    """
    samples, grid = batch.samples, candidates(rule)
    if len(samples) < FEWEST_WINDOWS or len(in_v) <= SMOOTHEST_UPDATED:
        return None
    if not (added := samples.additions()):
        return None
    xx, xy = samples.first_cross(batch.x, batch.x), samples.first_cross(batch.x, batch.y)
    systems = diagonalise(xx, in_v[:, None] + in_u, samples.noise(batch.x)[:, -1], rule)
    directions, data = systems.directions, systems.data
    later_x, later_y = (_later_rows(samples, *added, series) for series in (batch.x, batch.y))
    side = np.vecmat(xy.mT, directions)
    columns = _ColumnSystems(data, systems.penalty, side, later_x[:, None] @ directions, later_y.mT)
    inverse = 1 / (data[..., None] + systems.penalty[..., None] * grid)
    leverage = np.matvec(columns.x**2, inverse[..., 0])
    if not directions.any(axis=-2).all() or leverage.max() > MAX_LEVERAGE:
        return None

    squares, days = samples.squares(batch.y), samples.count[:, None]
    total = squares.sum(axis=-1)[:, None]

    def best(gain: Floats, trace: Floats) -> Integers:
        """(stocks, λ, samples) -> (stocks, samples)."""
        return criterion(total, gain, trace / len(in_v), days, rule).argmin(axis=1)

    is_long = days.min() >= LONG_WINDOW
    smooth = slice(1 if is_long else SMOOTHEST_UPDATED)
    rough = slice(smooth.stop, None)
    pairs = np.arange(len(data) * len(grid)).reshape(len(data), -1)
    stock, strength = pairs.ravel() // len(grid), np.tile(grid, len(data))
    smoothest, gain, trace = columns.solved(stock, strength, smooth)
    gain, trace = gain[pairs], trace[pairs]
    # More days can only lower a system's inverse, and raise the trace of its hat matrix.
    so_far = np.tri(len(samples), len(samples) - 1, -1)
    if is_long:
        most_gain = columns.most_gain(grid, rough)
    else:
        sides = side[:, rough, None] + so_far * columns.y[:, rough, None] @ columns.x[:, rough]
        by_column = 2 * inverse[:, rough].mT @ sides.mT**2
        most_gain = np.minimum(by_column, squares.mT[:, rough, None]).sum(axis=1)
    first_trace = np.vecmat(data[:, rough], inverse[:, rough]).sum(axis=1)
    least_trace = first_trace[..., None].repeat(len(samples), -1)

    solved = np.zeros(pairs.size, dtype=bool)
    rest = np.empty((pairs.size, len(samples), len(in_u), len(in_v[rough])))
    chosen = pairs[:, :1] + best(gain + is_long * most_gain, trace + least_trace)  # a first guess
    while len(trial := np.unique(chosen[~solved[chosen]])):
        at = np.unravel_index(trial, pairs.shape)
        solutions, most_gain[at], least_trace[at] = columns.solved(
            stock[trial], strength[trial], rough
        )
        rest[trial], solved[trial] = solutions.transpose(2, 0, 1, 3), True
        chosen = pairs[:, :1] + best(gain + most_gain, trace + least_trace)

    every = np.arange(len(samples))
    solutions = np.concatenate([smoothest[every, :, chosen], rest[chosen, every]], axis=-1)
    slope = np.ascontiguousarray(solutions.transpose(0, 3, 1, 2)) @ directions.mT
    return Estimate(slope.transpose(0, 2, 3, 1), {"penalty": strength[chosen]})


def _later_rows(samples: Samples, days: Integers, adds: Floats, series: Floats) -> Floats:
    """(stocks, samples − 1, p): what each sample adds to the one before it, or zero."""
    share = adds * samples.count[:, :-1] / samples.count[:, 1:]
    day = series[np.arange(len(series))[:, None], days]
    return (day - samples.mean(series)[:, :-1]) * np.sqrt(share)[..., None]


class _ColumnSystems(NamedTuple):
    """Each column's first window and later days, in the directions of its system."""

    data: Floats  # (stocks, q, p)
    penalty: Floats  # (q, p)
    side: Floats  # (stocks, q, p)
    x: Floats  # (stocks, q, later days, p)
    y: Floats  # (stocks, q, later days)

    def most_gain(self, grid: Floats, columns: slice) -> Floats:
        """(stocks, λ, samples): a bound that is close where the later days change little.

        With the first window's inverse P and solution b, let the later days have the errors e, the
        leverage l = Σ z P z, and r = Σ z e. With D = r P r, k = l / (1 + l) and u = λ R b,

            gain ≤ gain of b + 2 r P u + 2 k √(D · u P u) + 2 min(D, k Σ e²),    D ≤ l Σ e²
        """
        data, side, x, y = (each[:, columns] for each in (self.data, self.side, self.x, self.y))
        penalty = self.penalty[columns, :, None] * grid
        inverse = 1 / (data[..., None] + penalty)  # (stocks, q, p, λ)
        first = inverse * side[..., None]
        pull, errors = penalty * first, y[..., None] - x @ first  # (stocks, q, later days, λ)
        so_far = np.tri(y.shape[-1] + 1, y.shape[-1], -1)
        leverage, squares = so_far @ x**2 @ inverse, so_far @ errors**2
        share, step = leverage / (1 + leverage), leverage * squares
        smooth = slice(SMOOTHEST_UPDATED - 1)  # for these D itself is worth its cost
        sums = (so_far * errors[:, smooth].mT[..., None, :]) @ x[:, smooth, None]
        step[:, smooth] = np.matvec(sums**2, inverse[:, smooth].mT).mT
        slack = np.minimum(step, share * squares)
        slack += share * np.sqrt(step * (pull**2 * inverse).sum(axis=2, keepdims=True))
        daily = y[..., None] ** 2 + 2 * errors * (x @ (inverse * pull))
        gain = (first * (side[..., None] + pull)).sum(axis=(1, 2))[:, None]
        return (gain + so_far @ daily.sum(axis=1) + (2 * slack - squares).sum(axis=1)).mT

    def solved(self, stocks: Integers, strength: Floats, columns: slice) -> tuple[Floats, ...]:
        """For pairs of a stock and λ: solutions (samples, p, pairs, columns), gain and trace."""
        size = max(BATCH_NUMBERS // self.x[0, columns].size, 1)
        parts = []
        for first in range(0, len(stocks), size):
            rows, penalty = stocks[first : first + size], self.penalty[columns].T[:, None]
            data, side, x, y = (
                np.moveaxis(each[:, columns], (0, 1), (-2, -1)).take(rows, axis=-2)
                for each in (self.data, self.side, self.x, self.y)
            )
            parts.append(_updated(data, penalty * strength[first : first + size, None], side, x, y))
        solutions, gain, trace = zip(*parts, strict=True)
        return np.concatenate(solutions, axis=2), np.hstack(gain).T, np.hstack(trace).T


def _updated(
    data: Floats, penalty: Floats, side: Floats, x: Floats, y: Floats
) -> tuple[Floats, Floats, Floats]:
    """The systems lie along the last two axes, so that each call serves all of them."""
    inverse = 1 / (data + penalty)
    solutions, steps = np.empty((len(x) + 1, *side.shape)), np.empty_like(x)
    innovation = np.empty_like(y)
    solutions[0] = inverse * side
    for day, (z, step) in enumerate(zip(x, steps, strict=True)):
        overlap = np.einsum("tpnj,pnj->tnj", steps[:day], z)
        np.multiply(inverse, z, out=step)
        step -= np.einsum("tpnj,tnj->pnj", steps[:day], overlap)
        scale = 1 / np.sqrt(1 + np.einsum("pnj,pnj->nj", step, z))
        step *= scale
        innovation[day] = scale * (y[day] - np.einsum("pnj,pnj->nj", solutions[day], z))
        np.add(solutions[day], innovation[day] * step, out=solutions[day + 1])
    gain = np.concatenate([(solutions[:1] * side).sum(axis=1), y**2 - innovation**2]).cumsum(axis=0)
    gain += np.einsum("tpnj,tpnj,pnj->tnj", solutions, solutions, penalty)
    rise = np.einsum("tpnj,tpnj,pnj->tnj", steps, steps, penalty)
    trace = np.concatenate([(inverse * data).sum(axis=0)[None], rise])
    return solutions, np.einsum("tnj->tn", gain), np.einsum("tnj->tn", trace).cumsum(axis=0)


def _estimate_each(batch: Regressions, in_u: Floats, in_v: Floats, rule: float | str) -> Estimate:
    """By decomposing each window. Once the rough columns are solved at λ₀,

    gain(λ) ≤ gain(λ₀) max(λ₀ / λ, 1),    trace(λ) ≥ trace(λ₀) min(λ₀ / λ, 1)
    """
    samples, grid = batch.samples, candidates(rule)
    moments = batch.xx(), batch.xy(), samples.squares(batch.y), samples.noise(batch.x)
    xx, xy, squares, noise = (each.reshape(-1, *each.shape[2:]) for each in moments)
    smooth, rough = slice(SMOOTHEST_DECOMPOSED), slice(SMOOTHEST_DECOMPOSED, None)
    systems = diagonalise(xx, in_v[smooth, None] + in_u, noise, rule)
    coordinates, gain = systems.gains(xy.mT[:, smooth, None])
    total, days = squares.sum(axis=1, keepdims=True), samples.count.reshape(-1, 1)

    def best(rough_gain: Floats, rough_trace: Floats) -> np.ndarray:
        freedom = (systems.trace + rough_trace) / len(in_v)
        return criterion(total, gain[:, 0] + rough_gain, freedom, days, rule).argmin(axis=1)

    least_trace = np.zeros_like(systems.trace)
    most_gain = least_trace + squares[:, rough].sum(axis=1, keepdims=True)
    solved = np.zeros(least_trace.shape, dtype=bool)
    solutions = np.empty((*solved.shape, *xy[0, :, rough].shape))
    every = np.arange(len(xx))
    choice = best(0 * most_gain, least_trace)  # a first guess
    while len(unsure := np.flatnonzero(~solved[every, choice])):
        trial = choice[unsure]
        solutions[unsure, trial], trial_gain, trial_trace = _solve_at(
            xx[unsure], xy[unsure, :, rough], in_u, in_v[rough], grid[trial, None]
        )
        solved[unsure, trial] = True
        ratio = grid[trial, None] / grid
        gain_bound = trial_gain[:, None] * np.maximum(ratio, 1)
        trace_bound = trial_trace[:, None] * np.minimum(ratio, 1)
        most_gain[unsure] = np.minimum(most_gain[unsure], gain_bound)
        least_trace[unsure] = np.maximum(least_trace[unsure], trace_bound)
        choice = best(most_gain, least_trace)

    strength = grid[choice]
    first = systems.solutions(coordinates, strength[:, None])[:, :, 0].mT
    slope = np.concatenate([first, solutions[every, choice]], axis=-1)
    shape = samples.count.shape
    return Estimate(slope.reshape(*shape, *xy.shape[1:]), {"penalty": strength.reshape(shape)})


def _solve_at(
    xx: Floats, xy: Floats, in_u: Floats, in_v: Floats, strength: Floats
) -> tuple[Floats, Floats, Floats]:
    """Solutions, gain and trace. At one λ the systems differ only by multiples of the identity."""
    values, vectors = np.linalg.eigh(xx + strength[..., None] * np.diag(in_u))
    inverse = 1 / (np.maximum(values, 0)[..., None] + strength[..., None] * in_v)
    solutions = vectors @ (inverse * (vectors.mT @ xy))
    gain = np.sum(solutions * (2 * xy - xx @ solutions), axis=(1, 2))
    return solutions, gain, np.vecdot(np.sum(vectors * (xx @ vectors), axis=1), inverse.sum(axis=2))


def term_size(basis: Basis) -> int:
    return min(SMOOTHEST, basis.size)


def estimate_extended(batch: Regressions, basis: Basis, rule: float | str) -> Estimate:
    """The predictors are the market's coefficients, then `term_size` for each further curve.

    With those as X (days, k) and Z (days, m), column j of Y (days, k) minimises

        ‖Yⱼ − X b − Z g‖² + λ Σᵢ (rᵢ + rⱼ) bᵢ² + γ Σᵢ (1 + (rᵢ + rⱼ) / ROUGHNESS_SCALE) gᵢ²

    Only the smoothest columns get a g, and the slope has b above g. λ is what pflm chooses without
    the terms, and γ is chosen by marginal likelihood. With γ infinite this is pflm.
    """
    samples, size = batch.samples, term_size(basis)
    x, terms = np.ascontiguousarray(batch.x[:, : basis.size]), batch.x[:, basis.size :]
    y = batch.y[..., :size]
    market = replace(batch, x=x)
    systems = ridge_systems(market, basis, rule)
    linear, choices = ridge_slopes(market, systems, rule)

    # From here on the axes are (stocks, samples, the response's coefficient, ...).
    roughness = basis.roughness[:size] / ROUGHNESS_SCALE
    scale = (1 + roughness[:, None] + np.tile(roughness, terms.shape[1] // size)) ** -0.5
    xz, zz = samples.cross(x, terms), samples.cross(terms, terms)
    directions = systems.directions[:, :size]
    overlap = directions.mT @ (xz[:, None] * scale[:, None])
    inverse = systems.inverse(choices["penalty"].T)[:, :size].transpose(2, 0, 1, 3)
    absorbed = inverse[..., None] * overlap  # how the market's surface would mimic each term
    products = zz[:, None] * scale[:, None] * scale[..., None] - overlap.mT @ absorbed
    sides = (samples.cross(terms, y) - xz.mT @ linear[..., :size]).mT * scale
    squares = samples.squares(y)
    objective = squares - np.vecdot(samples.cross(x, y).mT, linear[..., :size].mT)

    unit = np.maximum(np.einsum("sii->s", zz), samples.noise(terms))
    objective = np.maximum(objective, ROUNDING * squares)
    shrunk = _most_likely(products, sides, objective, unit, samples.count)
    slope = np.zeros((*linear.shape[:2], batch.x.shape[1], basis.size))
    slope[:, :, : basis.size] = linear
    slope[:, :, : basis.size, :size] -= np.matvec(directions, np.matvec(absorbed, shrunk)).mT
    slope[:, :, basis.size :, :size] = (shrunk * scale).mT
    return Estimate(slope, choices)


def _most_likely(
    products: Floats, sides: Floats, objective: Floats, unit: Floats, days: Floats
) -> Floats:
    """Ridge solutions at the γ that makes the data most likely, each coefficient with its noise."""
    data, vectors = np.linalg.eigh(products)
    data, coordinates = np.maximum(data, 0), np.vecmat(sides, vectors)
    gamma = GAMMAS * np.where(unit > 0, unit, 1)[:, None]
    inverse = 1 / (data[..., None] + gamma[:, None, None])
    explained = np.vecmat(coordinates**2, inverse) * reciprocal(objective)[..., None]
    score = days[:, None, None] * np.log(np.maximum(1 - explained, ROUNDING))
    score -= np.log(1 - data[..., None] * inverse).sum(axis=-2)
    best = (score.sum(axis=2) + EVIDENCE * np.isfinite(GAMMAS)).argmin(axis=-1)
    chosen = gamma[np.arange(len(gamma)), best]
    return np.matvec(vectors, coordinates / (data + chosen[..., None, None]))
