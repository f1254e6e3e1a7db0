"""Means and centred sums of products over many overlapping samples of days at once."""

from dataclasses import dataclass

import numpy as np

from fcapm_dask.kernels.panel import Counts, Floats

ROUNDING = 1e-13  # a sum of squares below this share of its uncentred total is noise


class Samples:
    """Training windows, folds or resamples: how often each of them counts each day.

    What all samples have in common is summed once. Consecutive windows differ in few days, so each
    costs little more than its own result, and nothing is subtracted when a day leaves a window.
    """

    def __init__(self, weights: Floats) -> None:
        self.weights = weights  # (samples, days)
        self.count = weights.sum(axis=1)
        common = weights.min(axis=0)
        self._varying = np.flatnonzero(weights.max(axis=0) > common)
        self._extra = weights[:, self._varying] - common[self._varying]
        self._common = np.trim_zeros(common)
        first = int(np.argmax(common > 0))
        self._span = slice(first, first + len(self._common))

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def varying_days(self) -> int:
        return len(self._varying)

    def days(self, sample: int) -> Counts:
        """The days of one sample, each as often as it counts."""
        weights = self.weights[sample]
        return np.repeat(np.arange(len(weights)), weights.astype(int))

    def centred(self, series: Floats, sample: int) -> Floats:
        """(..., days, p) -> (..., the sample's days, p), less their mean."""
        rows = series[..., self.days(sample), :]
        return rows - rows.mean(axis=-2, keepdims=True)

    def total(self, series: Floats) -> Floats:
        """(..., days, p) -> (..., samples, p)."""
        return self._common_total(series) + self._extra @ series[..., self._varying, :]

    def _common_total(self, series: Floats) -> Floats:
        return self._common[None] @ series[..., self._span, :]

    def mean(self, series: Floats) -> Floats:
        return self.total(series) / self.count[:, None]

    def squares(self, series: Floats) -> Floats:
        """The diagonal of `cross(series, series)`."""
        centring = self.total(series) ** 2 / self.count[:, None]
        return np.maximum(self.total(series**2) - centring, 0)

    def noise(self, series: Floats) -> Floats:
        """(..., samples): a sum of squares of this series that rounding alone could give."""
        return ROUNDING * self.total(np.vecdot(series, series)[..., None])[..., 0]

    def cross(self, left: Floats, right: Floats) -> Floats:
        """(..., days, p), (..., days, q) -> (..., samples, p, q)."""
        mean = self.mean(left)
        # Centring one side is enough. The last column centres the common days.
        deviations = np.zeros((*mean.shape, self.varying_days + 1))
        deviations[..., :-1] = left[..., None, self._varying, :].mT
        deviations -= mean[..., None]
        deviations *= np.column_stack([self._extra, np.ones(len(self))])[:, None, :]
        partners = np.concatenate([right[..., self._varying, :], self._common_total(right)], -2)
        products = deviations.reshape(*mean.shape[:-2], -1, self.varying_days + 1) @ partners
        products = products.reshape(*products.shape[:-2], *mean.shape[-2:], -1)
        common = left[..., self._span, :]
        if (self._common != 1).any():
            common = common * self._common[:, None]
        products += (common.mT @ right[..., self._span, :])[..., None, :, :]
        return products


@dataclass(frozen=True)
class Batch:
    """Regressions that share their predictors: one for each stock and sample."""

    samples: Samples
    x: Floats  # (days, p)
    y: Floats  # (stocks, days, q)
    stocks: Counts  # their places in the panel
    alone: bool  # one stock, whose days or predictors no other of the panel has

    def xx(self) -> Floats:
        """(samples, p, p)."""
        return self.samples.cross(self.x, self.x)

    def xy(self) -> Floats:
        """(stocks, samples, p, q)."""
        return self.samples.cross(self.x, self.y)


def reciprocal(values: Floats, floor: Floats | float = 0.0) -> Floats:
    """1 / values, and zero at or below the floor: a direction without variance gets no weight."""
    return 1 / np.where(values > floor, values, np.inf)
