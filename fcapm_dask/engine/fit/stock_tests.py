"""The tests of a block's stocks, and the draws that tell how many of them chance would reject."""

import numpy as np

from fcapm_dask.curves.bars import Bars
from fcapm_dask.kernels.inference import betas
from fcapm_dask.kernels.inference.chance import BITS, shared_signs
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.kernels.solvers.daily_sums import bar_returns
from fcapm_dask.settings.fit import FitSettings
from fcapm_dask.store.draft import Arrays


def run_tests(panel: Panel, causal: Panel, bars: Bars, settings: FitSettings) -> Arrays:
    """The variables of --tests, and `chance_rejections` for those and the table of betas."""
    signs, found = shared_signs(settings.seed, len(panel.x)), Arrays()
    returns = bar_returns(causal.x), bar_returns(causal.y)
    windows = betas.windows_of(bars.opening, bars.ends)
    by_chance = betas.by_chance(*returns, panel.usable, windows, signs)
    if "linearity" in settings.tests:
        from fcapm_dask.kernels.inference.linearity import linearity

        statistic, p, by_chance["linearity"] = linearity(panel, settings)
        found |= {"linearity_statistic": statistic, "linearity_p": p}
    if "stationarity" in settings.tests:
        from fcapm_dask.kernels.inference import stationarity

        assert panel.seeds is not None
        statistic, p = stationarity.stationarity(panel.y, panel.usable, panel.seeds, settings)
        found |= {"stationarity_statistic": statistic, "stationarity_p": p}
        by_chance["stationarity"] = stationarity.by_chance(panel.y, panel.usable, signs)
    bits = [np.int8(BITS[test]) * rejected for test, rejected in by_chance.items()]
    return found | {"chance_rejections": np.bitwise_or.reduce(bits)}
