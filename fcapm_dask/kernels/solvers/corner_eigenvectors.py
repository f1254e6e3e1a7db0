"""The leading eigenvectors of every upper left corner of some matrices, by Lanczos's method.

Matrices M (samples, p, p) give values (samples, v, m) and vectors (samples, v, m, p) of the corners
M[: v + 1, : v + 1]. Each corner has orthonormal vectors q, from a constant one on, with

    M qⱼ = βⱼ₋₁ qⱼ₋₁ + αⱼ qⱼ + βⱼ qⱼ₊₁

One product with M serves many corners. The spectrum of curves falls so fast that after a few steps
the tridiagonal matrix T of α and β has the leading values. A corner whose result cannot be shown to
be right is decomposed in full.

Thousands of T are solved at once: α and β are (steps, matrices), scaled so that the eigenvalues lie
between zero and one. Factoring θ − T from the bottom, without the last β, gives the pivots

    dⱼ = θ − αⱼ − βⱼ² / dⱼ₊₁

As many are negative as there are eigenvalues above θ, and their product is det(θ − T). So bisection
and then Newton's method find an eigenvalue, whose vector has yⱼ₊₁ = yⱼ βⱼ / dⱼ₊₁.
"""

from itertools import pairwise

import numpy as np

from fcapm_dask.array_types import Floats, Integers, Mask
from fcapm_dask.kernels.solvers.components import Needed, falling_eigh
from fcapm_dask.kernels.solvers.moments import ROUNDING, reciprocal

MOST_COMPONENTS = 20  # for more, decomposing is as quick
SPARE_STEPS = 8  # beyond two for each value
TOLERANCE = 1e-10  # of a residual, as a share of its eigenvalue
MAX_RATIO = 0.9  # a vector's error is its residual over the gap; closer values are decomposed
CORNERS_AT_ONCE = 900  # so that their vectors stay near the processor
PROBES = 8
MARGIN = 1.005  # on the probes' traces, since other corners may need a little more
SMALLEST = 2.0**-16  # an eigenvalue of T below it may not be found
BISECTIONS, NEWTON_STEPS = 10, 3


def corner_eigh(matrices: Floats, needed: Needed) -> tuple[Floats, Floats]:
    """Of semi-definite matrices: the needed values, falling, and then zeros; and their vectors."""
    samples, size, _ = matrices.shape
    traces = np.einsum("sii->si", matrices).cumsum(axis=1)
    count = _likely_count(matrices, traces, needed)
    if count <= MOST_COMPONENTS:
        with np.errstate(all="ignore"):  # a failure is not `verified`
            values, vectors, verified = _by_lanczos(matrices, traces, count, needed)
    else:
        values, vectors = np.zeros((samples, size, 1)), np.zeros((samples, size, 1, size))
        verified = np.zeros(traces.shape, dtype=bool)
    for v in np.flatnonzero(~verified.all(axis=0))[::-1]:
        rows = np.flatnonzero(~verified[:, v])
        exact, columns = falling_eigh(matrices[rows, : v + 1, : v + 1])
        counts = np.minimum(needed(exact, traces[rows, v]), v + 1)
        most = counts.max()
        if (more := most - values.shape[-1]) > 0:
            values = np.pad(values, ((0, 0), (0, 0), (0, more)))
            vectors = np.pad(vectors, ((0, 0), (0, 0), (0, more), (0, 0)))
        values[rows, v, :most] = exact[:, :most] * (np.arange(most) < counts[:, None])
        vectors[rows, v, :most, : v + 1] = columns[..., :most].mT
    return values, vectors


def _likely_count(matrices: Floats, traces: Floats, needed: Needed) -> int:
    """The most that a few corners need."""
    samples, size = traces.shape
    counts = []
    for probe in range(PROBES):
        sample, v = (samples - 1) * (probe % 2), (size - 1) * (probe + 1) // PROBES
        values = np.linalg.eigvalsh(matrices[sample, : v + 1, : v + 1]).astype(float)[::-1]
        counts.append(min(needed(values, MARGIN * traces[sample, v]), v + 1))
    return int(max(counts))


def _by_lanczos(
    matrices: Floats, traces: Floats, count: int, needed: Needed
) -> tuple[Floats, Floats, Mask]:
    """Values, vectors and which corners are verified. The others have zeros."""
    samples, size = traces.shape
    steps = min(2 * count + SPARE_STEPS, size)
    edges = np.linspace(0, size, min(-(-traces.size // CORNERS_AT_ONCE), size) + 1).astype(int)
    bands = [slice(*ends) for ends in pairwise(edges)]
    runs = [_lanczos(matrices, traces, band, steps) for band in bands]
    bases, *diagonals = zip(*runs, strict=True)
    alpha, beta = ((np.concatenate(each, axis=2) / traces).reshape(steps, -1) for each in diagonals)

    values, ritz, residuals = _tridiagonal_eigh(alpha, beta, count)
    counts = np.minimum(needed(values.T, np.ones(traces.size)), np.arange(traces.size) % size + 1)
    wanted = np.arange(count)[:, None] < counts
    good = residuals + abs(beta[-1] * ritz[-1]) < TOLERANCE * values
    good[1:] &= values[1:] < MAX_RATIO * values[:-1]
    least = values[np.minimum(counts, count) - 1, np.arange(traces.size)]
    verified = (good | ~wanted).all(axis=0) & (counts <= count)
    verified &= _most_above(matrices, traces, alpha, beta, MAX_RATIO * least) == counts

    count = int(counts.max(where=verified, initial=1))  # small, since the result may be cached
    values, ritz, wanted = values[:count], ritz[:, :count], wanted[:count] & verified
    ritz = np.ascontiguousarray(np.where(wanted, ritz, 0).T).reshape(samples, size, count, steps)
    vectors = np.zeros((samples, size, count, size))
    for band, basis in zip(bands, bases, strict=True):
        np.matmul(ritz[:, band], basis, out=vectors[:, band, :, : band.stop])
    values = np.where(wanted, values * traces.ravel(), 0).T
    return values.reshape(samples, size, count), vectors, verified.reshape(samples, size)


def _lanczos(
    matrices: Floats, traces: Floats, band: slice, steps: int
) -> tuple[Floats, Floats, Floats]:
    """For the corners v of a band: q (samples, v, steps, points), α and β (steps, samples, v)."""
    corner, inside = matrices[:, : band.stop, : band.stop], np.tri(band.stop)[band]
    rows = np.empty((steps + 1, len(matrices), *inside.shape))
    rows[0] = inside / np.sqrt(inside.sum(axis=1, keepdims=True))
    basis = rows.transpose(1, 2, 0, 3)
    alpha, beta = np.empty((2, steps, *rows.shape[1:3]))
    exhausted = ROUNDING * abs(traces[:, band])
    for step in range(steps):
        row = np.matmul(rows[step], corner, out=rows[step + 1])
        row *= inside
        latest, earlier = basis[:, :, max(step - 1, 0) : step + 1], basis[:, :, : step + 1]
        overlap = row[:, :, None] @ latest.mT
        alpha[step] = overlap[..., 0, -1]
        row -= (overlap @ latest)[:, :, 0]
        row -= (row[:, :, None] @ earlier.mT @ earlier)[:, :, 0]  # what rounding has let back in
        beta[step] = np.sqrt(np.vecdot(row, row))
        row *= reciprocal(beta[step], exhausted)[..., None]
    return basis[:, :, :steps], alpha, beta


def _most_above(
    matrices: Floats, traces: Floats, alpha: Floats, beta: Floats, level: Floats
) -> Integers:
    """A bound on how many of each corner's eigenvalues lie above `level`, or −1.

    Outside the span of the q, no value is above the root of the squares that T leaves of M's.
    """
    size = matrices.shape[-1]
    squares = np.vecdot(matrices**2, 2 * np.tri(size) - np.eye(size)).cumsum(axis=1) / traces**2
    remaining = squares.ravel() - (alpha**2 + 2 * beta**2).sum(axis=0)
    outside = np.sqrt(abs(remaining) + ROUNDING)
    above = _count_above(np.vstack([alpha, outside]), beta**2, level[None])[0]
    return np.where(outside < level, above, -1)


def _tridiagonal_eigh(alpha: Floats, beta: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """Values (count, matrices), unit vectors (size, count, matrices), and the size of T y − θ y.

    Values that lie close together may be missed, or found twice.
    """
    values, squares = _bisected(alpha, beta, count), beta**2
    # Dividing the determinant by θ for each smaller value straightens it.
    smaller = len(alpha) - 1 - np.arange(count)[:, None]
    for _ in range(NEWTON_STEPS):
        inverse = 1 / _pivots(alpha, squares, values)
        slopes = squares[:, None] * np.roll(inverse, -1, axis=0)
        slopes *= inverse
        for row in reversed(range(len(alpha) - 1)):  # into the slope of each pivot's logarithm
            inverse[row] += slopes[row] * inverse[row + 1]
        values = values - 1 / (inverse.sum(axis=0) - smaller / values)
    pivots = _pivots(alpha, squares, values)
    vectors = np.ones_like(pivots)
    np.divide(beta[:-1, None], pivots[1:], out=vectors[1:])
    for row in range(2, len(alpha)):
        vectors[row] *= vectors[row - 1]
    vectors /= np.sqrt(np.einsum("jin,jin->in", vectors, vectors))
    return values, vectors, abs(pivots[0] * vectors[0])


def _bisected(alpha: Floats, beta: Floats, count: int) -> Floats:
    """On a logarithmic scale and in single precision, which is enough to start from."""
    matrices = alpha.astype(np.float32), np.square(beta, dtype=np.float32)
    ratio, larger = SMALLEST**-0.5, np.arange(count, dtype=np.int8)[:, None]
    middle = np.full((count, alpha.shape[1]), 1 / ratio, np.float32)
    for _ in range(BISECTIONS):
        ratio **= 0.5
        middle *= np.where(_count_above(*matrices, middle) > larger, ratio, 1 / ratio)
    return middle.astype(float)


def _count_above(alpha: np.ndarray, squares: np.ndarray, shifts: np.ndarray) -> Integers:
    """How many eigenvalues lie above `shifts` (some, matrices). `squares` is β²."""
    return (_pivots(alpha, squares, shifts) < 0).sum(axis=0, dtype=np.int8)


def _pivots(alpha: Floats, squares: Floats, shifts: Floats) -> Floats:
    pivots = shifts - alpha[:, None]
    for row in reversed(range(len(alpha) - 1)):
        pivots[row] -= squares[row] / pivots[row + 1]
    return pivots
