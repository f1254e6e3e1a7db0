"""Principal components, and the rules for how many of them to keep.

For a centred series A (..., days, p), each sample's sums of products (..., samples, p, p) are

    M = AᵀA = V diag(λ) Vᵀ,    λ₁ ≥ λ₂ ≥ …

with λ as `squares` and V as `vectors`. The scores of the first m are A V[:, :m], and dividing them
by √λ whitens them. The default m is the least with λ₁ + … + λₘ ≥ share · Σ λ.

The samples' M differ little, so `leading_eigh` decomposes only their mean, which more than halves
fpcr's time. In the mean's eigenvectors each M is nearly diagonal, so its eigenvector i lies near
axis i. Starting there, and with xᵢ fixed at one, this step is repeated until M x = λ x:

    λ = (M x)ᵢ,    xⱼ ← xⱼ + (M x − λ x)ⱼ / (λ − Mⱼⱼ)    for j ≠ i

A matrix whose result cannot be shown to be right is decomposed in full.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.solvers.moments import Samples, reciprocal
from fcapm_dask.settings.fit import ModelSettings

BOOTSTRAP_DRAWS = 200
BOOTSTRAP_LEVEL = 0.95

# For `leading_eigh`
FEWEST_SAMPLES = 6  # fewer are as quickly decomposed
SMALLEST_SIZE = 10
ROUNDS, STEPS = 5, 6  # after each round of steps, those that have converged are set aside
TOLERANCE = 1e-13  # of a residual, as a share of its eigenvalue
MAX_RATIO = 0.999  # two eigenvalues with a ratio above this could be one that was found twice

# Falling eigenvalues (..., some) and each matrix's trace (...) -> how many are wanted
Needed = Callable[[Floats, Floats], Integers]


@dataclass(frozen=True)
class Components:
    """All p of them, or just the leading ones where the rule needs no others."""

    squares: Floats  # (..., samples, p) each one's sum of squares, falling; zero beyond the rank
    vectors: Floats  # (..., samples, p, p) in the columns
    count: Integers  # (..., samples) how many to keep; for the rule "cv", the most that it may keep

    def leading(self, count: Integers) -> Floats:
        """The leading vectors, with zeros in the place of those beyond each count."""
        most = max(int(count.max()), 1)
        return self.vectors[..., :most] * (np.arange(most) < count[..., None, None])

    def whitened(self, count: Integers) -> Floats:
        """The leading vectors, scaled so that their scores have a sum of squares of one."""
        vectors = self.leading(count)
        return vectors * np.sqrt(reciprocal(self.squares[..., None, : vectors.shape[-1]]))


def principal_components(
    samples: Samples, series: Floats, products: Floats, settings: ModelSettings
) -> Components:
    """Of `series` (..., days, p), whose centred sums of products are given."""
    rule, share = settings.components, settings.variance_share
    needed = leading_rule(settings)
    squares, vectors = leading_eigh(products, needed) if needed else falling_eigh(products)
    squares = np.where(squares > samples.noise(series)[..., None], squares, 0)
    rank = np.count_nonzero(squares, axis=-1)
    match rule:
        case "variance":
            count = _reaching(squares, np.einsum("...ii->...", products), share)
        case "aic":
            count = _by_likelihood(squares, samples.count, penalty=np.full_like(samples.count, 2))
        case "bic":
            count = _by_likelihood(squares, samples.count, penalty=np.log(samples.count))
        case "ratio":
            count = _by_ratio(squares)
        case "bootstrap":
            count = _by_bootstrap(samples, series, vectors, settings)
        case "cv":
            count = np.minimum(rank, settings.basis_size)
        case fixed:
            count = np.full_like(rank, fixed)
    return Components(squares, vectors, np.minimum(count, rank))


def leading_rule(settings: ModelSettings) -> Needed | None:
    """The rule, if it needs only the leading values and the trace."""
    rule = settings.components
    if isinstance(rule, int):
        return lambda _, total: np.full(total.shape, rule)
    return partial(_reaching, share=settings.variance_share) if rule == "variance" else None


def _reaching(squares: Floats, total: Floats, share: float) -> Integers:
    return 1 + (squares.cumsum(axis=-1) < share * total[..., None]).sum(axis=-1)


def _by_likelihood(squares: Floats, days: Floats, penalty: Floats) -> Integers:
    """The Gaussian likelihood of so many components, and equal noise in the other directions."""
    count = np.arange(1, squares.shape[-1] + 1)
    rank = np.count_nonzero(squares, axis=-1)[..., None]
    dropped = np.maximum(rank - count, 0)
    rest = squares[..., ::-1].cumsum(axis=-1)[..., ::-1] - squares
    noise = np.where(dropped > 0, rest / np.maximum(dropped, 1), 1)
    log_volume = np.log(np.where(squares > 0, squares, 1)).cumsum(axis=-1) + dropped * np.log(noise)
    parameters = count * (2 * rank - count + 1) / 2 + (dropped > 0)
    score = days[..., None] * log_volume + penalty[..., None] * parameters
    # Noise in a single direction is one more component: the same model, so a tie.
    best = 1 + np.where((count <= rank) & (dropped != 1), score, np.inf).argmin(axis=-1)
    noiseless = rank[..., 0] < np.minimum(len(count), days - 1)
    return np.where(noiseless, rank[..., 0], best)


def _by_ratio(squares: Floats) -> Integers:
    """The steepest fall after a component that is at least as large as the average one."""
    following = np.concatenate([squares[..., 1:], np.zeros_like(squares[..., :1])], axis=-1)
    large = squares >= squares.mean(axis=-1, keepdims=True)
    return 1 + np.where(large, following * reciprocal(squares), np.inf).argmin(axis=-1)


def _by_bootstrap(
    samples: Samples, series: Floats, vectors: Floats, settings: ModelSettings
) -> Integers:
    """The fewest components that reach the share of variance in nearly all reweighted samples."""
    # Drawn a day at a time, so that a day's weights do not depend on how many days follow.
    shape = (series.shape[-2], BOOTSTRAP_DRAWS)
    weights = np.random.default_rng(settings.seed).standard_exponential(shape)
    counts = []
    for sample in range(len(samples)):
        scores = samples.centred(series, sample) @ vectors[..., sample, :, :]
        squares = weights[samples.days(sample)].T @ scores**2
        needed = _reaching(squares, squares.sum(axis=-1), settings.variance_share)
        counts.append(np.sort(needed)[..., round(BOOTSTRAP_LEVEL * BOOTSTRAP_DRAWS) - 1])
    return np.stack(counts, axis=-1)


def left_out_errors(scores: Floats, response: Floats) -> Floats:
    """Squared errors on each day from a regression without it, summed over the days.

    `scores` (..., days, m) are orthonormal or zero, `response` (..., days, q) is centred, and the
    result (..., m + 1, q) is for regressions on the first 0, 1, ... m scores.
    """
    scores = np.concatenate([np.zeros_like(scores[..., :1]), scores], axis=-1)
    remaining = 1 - 1 / scores.shape[-2] - (scores**2).cumsum(axis=-1)
    inflation = 1 / np.maximum(remaining, 1e-9) ** 2
    slopes = scores.mT @ response
    errors = np.empty_like(slopes)
    for m in range(scores.shape[-1]):
        response = response - scores[..., m, None] * slopes[..., m, None, :]
        errors[..., m, :] = np.vecmat(inflation[..., m], response**2)
    # A day that a regression fits exactly says nothing about how it would predict.
    exact = (remaining.min(axis=-2) < 1e-9) & (np.arange(scores.shape[-1]) > 0)
    return np.where(exact[..., None], np.inf, errors)


def falling_eigh(matrices: Floats) -> tuple[Floats, Floats]:
    values, vectors = np.linalg.eigh(matrices)
    return values[..., ::-1], vectors[..., ::-1]


def leading_eigh(matrices: Floats, needed: Needed) -> tuple[Floats, Floats]:
    """Of semi-definite (..., samples, p, p): at least the needed values, falling, and vectors."""
    *_, samples, size, _ = matrices.shape
    if samples < FEWEST_SAMPLES or size < SMALLEST_SIZE:
        return falling_eigh(matrices)
    axes = np.ascontiguousarray(falling_eigh(matrices.mean(axis=-3, keepdims=True))[1])
    rotated = (axes.mT @ matrices @ axes).reshape(-1, size, size)
    diagonal = np.einsum("nii->ni", rotated)
    trace = diagonal.sum(axis=1)
    count = int(needed(diagonal, trace).max())
    if count > size // 2:
        return falling_eigh(matrices)

    with np.errstate(all="ignore"):  # a tie diverges, and is then not `verified`
        values, vectors = _iterated(rotated, count)
        verified = _are_leading(rotated, values) & (needed(values, trace) <= count)
    if not verified.all():
        exact_values, exact_vectors = falling_eigh(rotated[~verified])
        if needed(exact_values, trace[~verified]).max() > count:
            return falling_eigh(matrices)
        values[~verified] = exact_values[:, :count]
        vectors[~verified] = exact_vectors[..., :count].mT
    shape = matrices.shape[:-2]
    return values.reshape(*shape, count), axes @ vectors.reshape(*shape, count, size).mT


def _iterated(matrices: Floats, count: int) -> tuple[Floats, Floats]:
    """Eigenvalues and eigenvectors (in rows) near the first axes; NaN without convergence."""
    total, size, _ = matrices.shape
    values, vectors = np.full((total, count), np.nan), np.full((total, count, size), np.nan)
    pending, axes = np.arange(total), np.eye(count, size)
    rows = np.tile(axes, (total, 1, 1))  # row i keeps a one on axis i
    for _ in range(ROUNDS):
        for step in range(STEPS):
            residual = rows @ matrices
            estimates = residual.diagonal(axis1=1, axis2=2)[..., None].copy()
            if not step:  # one over the gaps to the other axes
                weight = (1 - axes) / (estimates - np.einsum("nii->ni", matrices)[:, None] + axes)
            residual -= estimates * rows
            rows += weight * residual
        done = (np.vecdot(residual, residual) < (TOLERANCE * estimates[..., 0]) ** 2).all(axis=1)
        values[pending[done]], vectors[pending[done]] = estimates[done, :, 0], rows[done]
        if done.all():
            break
        if done.any():
            pending, matrices, rows = pending[~done], matrices[~done], rows[~done]
    return values, vectors / np.sqrt(np.vecdot(vectors, vectors))[..., None]


def _are_leading(matrices: Floats, values: Floats) -> Mask:
    """Whether the values fall, and lie above a bound on the next eigenvalue.

    By Cauchy's interlacing, that is at most the largest one of the block beyond the first axes.
    """
    count = values.shape[1]
    rest = matrices[:, count:, count:]
    diagonal = np.einsum("nii->ni", rest)
    off_diagonal = np.einsum("nij,nij->n", rest, rest) - np.vecdot(diagonal, diagonal)
    falling = np.column_stack([values, abs(diagonal).max(axis=1) + np.sqrt(abs(off_diagonal))])
    return np.asarray((falling[:, 1:] < MAX_RATIO * falling[:, :-1]).all(axis=1))
