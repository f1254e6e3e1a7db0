"""scikit-fda at its best on the fits of `fcapm fit --models fpcr,fplsr`, one after another.

    python -m benchmarks.peer CURVES.npz STOCKS

The file holds x (days, points) and y (stocks, days, points). Prints the seconds for a pair of fits.
The Gram matrix is built once, and each series is projected once, outside the loop. PLS takes three
components, so scikit-fda is spared the cross-validation that fcapm's time includes.
"""

import argparse
import time

import numpy as np
from skfda import FDataBasis, FDataGrid
from skfda.ml.regression import FPLSRegression
from skfda.preprocessing.dim_reduction import FPCA
from skfda.representation.basis import BSplineBasis
from threadpoolctl import threadpool_limits

BASIS_SIZE, VARIANCE_SHARE, PLS_COMPONENTS = 20, 0.95, 3
MOST_COMPONENTS = 10  # more than the share needs; FPCA takes a count and not a share


def fpcr(x: FDataBasis, y: FDataBasis, today: FDataBasis) -> FDataBasis:
    market, stock = FPCA(MOST_COMPONENTS), FPCA(MOST_COMPONENTS)
    scores_x, scores_y = market.fit_transform(x), stock.fit_transform(y)
    p, q = (
        1 + np.searchsorted(side.explained_variance_ratio_.cumsum(), VARIANCE_SHARE)
        for side in (market, stock)
    )
    slope = np.zeros((MOST_COMPONENTS, MOST_COMPONENTS))
    slope[:p, :q] = np.linalg.lstsq(scores_x[:, :p], scores_y[:, :q])[0]
    return stock.inverse_transform(market.transform(today) @ slope)


def fplsr(x: FDataBasis, y: FDataBasis, today: FDataBasis) -> FDataBasis:
    return FPLSRegression(PLS_COMPONENTS).fit(x, y).predict(today)


def seconds_a_pair(x: np.ndarray, y: np.ndarray) -> float:
    days, points = x.shape
    basis = BSplineBasis((0, 1), n_basis=BASIS_SIZE, order=4)
    basis.gram_matrix()  # the basis keeps it
    grid = np.linspace(0, 1, points)
    market, *stocks = (FDataGrid(curves, grid).to_basis(basis) for curves in (x, *y))
    ends = range(days * 4 // 5, days + 1)  # each test day's window, then all days
    started = time.perf_counter()
    for stock in stocks:
        for end in ends:
            window = market[:end], stock[:end], market[min(end, days - 1)]
            fpcr(*window)
            fplsr(*window)
    return (time.perf_counter() - started) / (len(stocks) * len(ends))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("curves", help="an .npz file with x and y")
    parser.add_argument("stocks", type=int, help="how many of its stocks to fit")
    arguments = parser.parse_args()
    curves = np.load(arguments.curves)
    with threadpool_limits(1):  # threads only slow matrices this small
        print(f"{seconds_a_pair(curves['x'], curves['y'][: arguments.stocks]):.6f}")


if __name__ == "__main__":
    main()
