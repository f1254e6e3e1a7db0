"""The Diebold–Mariano test of one model's daily losses against another's."""

import numpy as np

from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.inference.levels import LEAST_TEST_DAYS
from fcapm_dask.kernels.scores import mean_of_known


def diebold_mariano(difference: Floats) -> tuple[Floats, Floats]:
    """The statistic and two-sided p-value of (..., days) loss differences.

    NaN marks a day without both losses. Below zero, the first model's losses are the smaller.
    As in R's forecast::dm.test for one step, it is Student's t test of the mean.
    """
    from scipy.special import stdtr  # here, since it takes as long to import as a small fit

    count, mean = (~np.isnan(difference)).sum(axis=-1), mean_of_known(difference)
    squares = np.nansum((difference - mean[..., None]) ** 2, axis=-1)
    testable = (count >= LEAST_TEST_DAYS) & (squares > 0)
    statistic = mean * np.sqrt(count * (count - 1) / np.where(testable, squares, np.nan))
    return statistic, 2 * stdtr(count - 1, -np.abs(statistic))
