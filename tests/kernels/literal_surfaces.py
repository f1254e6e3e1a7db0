"""The estimators as a textbook writes them: one fit at a time, and no code of the package."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import sqrtm

LAMBDAS = [10 ** (half / 2) for half in range(-16, 7)]


class Splines:
    def __init__(self, points, size):
        breaks = np.linspace(0, 1, size - 2)
        splines = BSpline(np.r_[0, 0, 0, breaks, 1, 1, 1], np.eye(size), 3)
        nodes, weights = np.polynomial.legendre.leggauss(5)
        times = (breaks[:-1, None] + (nodes + 1) / 2 * breaks[1]).ravel()
        weights = np.tile(weights, size - 3)[:, None] * breaks[1] / 2
        self.size = size
        self.values = splines(np.linspace(0, 1, points))
        self.gram = splines(times).T @ (weights * splines(times))
        self.penalty = splines(times, 2).T @ (weights * splines(times, 2))
        self.root = sqrtm(self.gram)
        self.roughness = np.kron(self.penalty, self.gram) + np.kron(self.gram, self.penalty)

    def coefficients(self, curves):
        return np.linalg.lstsq(self.values, curves.T)[0].T

    def orthonormal(self, curves):
        return self.coefficients(curves) @ self.root

    def model(self, x, y, days, slope):
        """The surface and the predictions of a slope between the orthonormal coefficients."""
        a, z = self.orthonormal(x), self.orthonormal(y)
        functions = self.values @ np.linalg.inv(self.root)

        def predict(new):
            return (z[days].mean(0) + (a[new] - a[days].mean(0)) @ slope) @ functions.T

        return functions @ slope @ functions.T, predict


def centred(rows):
    return rows - rows.mean(axis=0)


def components(rows, count=None):
    _, singular, vectors = np.linalg.svd(centred(rows), full_matrices=False)
    shares = np.cumsum(singular**2) / np.sum(singular**2)
    return vectors[: count or np.argmax(shares >= 0.95) + 1].T


def pcr(a, z, left, right):
    return left @ np.linalg.lstsq(centred(a) @ left, centred(z) @ right)[0] @ right.T


def nipals(a, z, count):
    a, z = centred(a), centred(z)
    rest, weights = a, []
    for _ in range(min(count, a.shape[1])):
        weights.append(np.linalg.svd(rest.T @ z)[0][:, 0])
        scores = rest @ weights[-1]
        rest = rest - np.outer(scores, scores @ rest) / (scores @ scores)
    weights = np.transpose(weights)
    return weights @ np.linalg.lstsq(a @ weights, z)[0]


def cross_validated_count(a, z, slope_of):
    errors = np.zeros(5)
    for fold in np.array_split(np.arange(len(a)), 5):
        kept_a, kept_z = np.delete(a, fold, 0), np.delete(z, fold, 0)
        for count in range(5):
            expected = (a[fold] - kept_a.mean(0)) @ slope_of(kept_a, kept_z, count + 1)
            errors[count] += np.sum((z[fold] - kept_z.mean(0) - expected) ** 2)
    return errors.argmin() + 1


def penalised(design, response, roughness, days, size, rule):
    """Minimise |response - design b|² + λ bᵀ roughness b; return b and the rule's λ."""
    normal, side = design.T @ design, design.T @ response
    tried = []
    for strength in LAMBDAS if isinstance(rule, str) else [rule]:
        solved = np.linalg.solve(normal + strength * roughness, np.column_stack([side, normal]))
        rss = np.sum((response - design @ solved[:, 0]) ** 2)
        df = 1 + np.trace(solved[:, 1:]) / size
        criteria = {
            "bic": days * np.log(rss) + df * np.log(days),
            "gcv": rss / (days - df) ** 2,
            "aic": np.log(rss) + 2 * (df + 1) / (days - df - 2),
            "paper": days * np.log(rss) + np.log(days),
        }
        tried.append((criteria.get(rule, 0), strength, solved[:, 0]))
    _, strength, solution = min(tried, key=lambda each: each[0])
    return solution, strength


def pflm(splines, predictors, y, rule):
    """One slope between orthonormal coefficients for each set of predictor curves, and λ."""
    integrals = np.hstack([centred(splines.coefficients(x)) @ splines.gram for x in predictors])
    roughness = np.kron(np.eye(len(predictors)), splines.roughness)
    design, response = np.kron(integrals, splines.root), centred(splines.orthonormal(y)).ravel()
    solution, strength = penalised(design, response, roughness, len(y), splines.size, rule)
    return splines.root @ solution.reshape(-1, *splines.gram.shape) @ splines.root, strength


def causal_slope(x, y, slope_of):
    """Column v is `slope_of` the points up to v and the one point Y(v)."""
    slope = np.zeros((x.shape[1], x.shape[1]))
    for v in range(x.shape[1]):
        slope[: v + 1, v] = slope_of(x[:, : v + 1], y[:, [v]])[:, 0]
    return slope


def causal_pflm(splines, x, y, rule):
    points, values = x.shape[1], splines.values
    step = 1 / (points - 1)
    design = [
        np.kron(step * curve[: v + 1] @ values[: v + 1], values[v])
        for curve in centred(x)
        for v in range(points)
    ]
    design, response = np.sqrt(step) * np.array(design), np.sqrt(step) * centred(y).ravel()
    solution, strength = penalised(design, response, splines.roughness, len(y), splines.size, rule)
    return step * np.triu(values @ solution.reshape(splines.size, -1) @ values.T), strength


def causal_model(x, y, days, slope):
    return slope * (
        len(slope) - 1
    ), lambda new: y[days].mean(0) + (x[new] - x[days].mean(0)) @ slope
