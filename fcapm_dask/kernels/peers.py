"""Each stock's peers: the portfolio of the other stocks that has tracked it best so far."""

import numpy as np

from fcapm_dask.kernels.daily_sums import bar_returns
from fcapm_dask.kernels.panel import Floats, Mask

MAX_STOCKS = 3000


class Peers:
    """Takes the days oldest first: `curves` for a day, then `learn` from it."""

    def __init__(self, stocks: int, window: int | None) -> None:
        self._moments = np.zeros((stocks, stocks))

    def curves(self, x: Floats | None, y: Floats, usable: Mask) -> Floats:
        return self.weights() @ (y * usable[:, None])

    def learn(self, x: Floats | None, y: Floats, usable: Mask) -> None:
        returns = bar_returns(y * usable[:, None])
        self._moments = 0.98 * self._moments + returns @ returns.T

    def weights(self) -> Floats:
        variance = self._moments.diagonal()
        precision = np.linalg.inv(self._moments + np.diag(np.where(variance > 0, variance / 2, 1)))
        return np.eye(len(precision)) - precision / precision.diagonal()[:, None]
