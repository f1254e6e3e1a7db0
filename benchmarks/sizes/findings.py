"""What the findings claim of whole simulated markets, from the prices on."""

import re
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

import fcapm_dask
from benchmarks.sizes.markets import BAR, POINTS, Market, placebos, simulate
from fcapm_dask.analysis.findings import Finding, findings
from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.prices import prices_from_cidr
from fcapm_dask.results.opening import open_fit
from fcapm_dask.settings.fit import TESTS
from tests.stores import add_prices, sessions

TRULY_CALMER = re.compile(r"than equal-weight|(-full|-wolf) is calmer than \w+$")
ANY, ALL = "anything", "all planted effects"
PLANTED = (
    *("varies", "change", "linearity", "sectors", "gain of lagged"),
    *("beta by lnMC", "delay by ILLIQ", "gain by ILLIQ"),
)


def with_effects(market: Market, firms: pd.DataFrame) -> Floats:
    """Bar returns in which each of PLANTED is true."""
    x, (size, illiquidity) = market.x, firms[["lnMC", "ILLIQ"]].to_numpy().T[..., None, None]
    beta = market.beta[:, None, None] * np.exp(0.3 * size + 0.08 * market.sector[:, None, None])
    beta = beta * np.linspace(1.2, 0.8, POINTS) * np.repeat([0.85, 1.15], len(x) // 2)[:, None]
    late = 0.7 / (1 + np.exp(-2 * illiquidity))
    two_bars_ago = np.pad(x, ((0, 0), (2, 0)))[:, :-2]
    bend = 0.3 * np.diff(np.abs(x.cumsum(-1)), prepend=0)
    return beta * ((1 - late) * x + late * two_bars_ago) + bend + market.noise


def found_in(seed: int, stocks: int, days: int, planted: bool, **settings: object) -> list[Finding]:
    random = np.random.default_rng([9, seed])
    market = simulate(random, stocks, days)
    firms = placebos(random, market)
    y = with_effects(market, firms) if planted else market.y
    prices = prices_from_cidr(np.concatenate([market.x[None], y]).cumsum(-1), 100.0)
    full = [session for session in sessions(days + 20) if session.full_length][:days]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", fcapm_dask.DataWarning)  # the placebos have no units
        store, file = Path(folder, "store"), Path(folder, "firms.csv")
        firms.assign(sector=market.sectors).to_csv(file)
        add_prices(store, ["MKT", *market.symbols], prices, full, bar_seconds=BAR)
        fcapm_dask.fit(store, "MKT", firms=file, **{"tests": TESTS, "draws": 200} | settings)
        return findings(open_fit(store))


def shares_of_runs(runs: int, stocks: int, days: int, planted: bool) -> dict[str, float]:
    """For each claim, the share of the runs that make it."""
    counts = Counter(dict.fromkeys([ALL, *PLANTED] if planted else [ANY], 0))
    for seed in range(runs):
        claims = {c for finding in found_in(seed, stocks, days, planted) for c in finding.claims}
        # These are true: least variance beats equal weights, and a full covariance a diagonal.
        claims = {claim for claim in claims if not TRULY_CALMER.search(claim)}
        if planted:
            counts.update(claims.intersection(PLANTED) | ({ALL} if claims >= {*PLANTED} else set()))
        else:
            counts.update(claims | ({ANY} if claims else set()))
    return {claim: count / runs for claim, count in counts.items()}
