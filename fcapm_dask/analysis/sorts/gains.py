"""The paper's claim put to the test: what a model gains over one beta, through all ten deciles."""

import numpy as np
import pandas as pd

from fcapm_dask.analysis.sorts.sorting import DECILES, Sort, benjamini_hochberg, sector_codes

OF_MODELS, OF_STOCKS = ("gain", "r2_out"), ("beta", "delay")
EACH_DECILE = [f"decile_{number}" for number in range(1, DECILES + 1)]
_TESTS = "high_minus_low", "t", "p", "high_minus_low_within", "t_within", "p_within", "p_within_bh"
COLUMNS = ["characteristic", "measure", "model", *EACH_DECILE, *_TESTS, "n_high", "n_low", "note"]
Measures = dict[tuple[str, str], pd.Series]  # by measure and model, each stock's value


def gain_table(
    by_stock: Measures, characteristics: pd.DataFrame, sectors: pd.Series
) -> pd.DataFrame:
    """A row for each characteristic and measure, and for each model where the measure is one's."""
    stocks = characteristics.index
    aligned = {labels: own.reindex(stocks).to_numpy(float) for labels, own in by_stock.items()}
    rows, codes = [], sector_codes(sectors, stocks)
    for name, column in characteristics.items():
        sort = Sort(column.to_numpy(float), codes)
        for (measure, model), values in aligned.items():
            row = {"characteristic": name, "measure": measure, "model": model} | sort.test(values)
            row["high_minus_low"] = row["high"] - row["low"]
            row["high_minus_low_within"] = row["difference_within"]
            rows.append(row | dict(zip(EACH_DECILE, sort.means(values), strict=True)))
    numbers = dict.fromkeys([*EACH_DECILE, *_TESTS], float)
    table = pd.DataFrame(rows, columns=COLUMNS).astype(numbers)
    return table.assign(p_within_bh=benjamini_hochberg(table["p_within"].to_numpy()))


def decile_intervals(values: pd.Series, characteristics: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """For each characteristic that has deciles, their `mean` with its `lower` and `upper` end."""
    scores, found = values.reindex(characteristics.index).to_numpy(float), {}
    for name, column in characteristics.items():
        sort = Sort(column.to_numpy(float), sector_codes(None, characteristics.index))
        if np.isfinite(mean := sort.means(scores)).sum() > 1:
            lower, upper = sort.intervals(scores)
            found[str(name)] = pd.DataFrame({"mean": mean, "lower": lower, "upper": upper})
    return found


def measures(scores: pd.DataFrame, betas: pd.DataFrame) -> Measures:
    """`scores` has a row for each stock and model of the curves, and `betas` one for each stock.

    The gain is the share by which a stock's RMSPE lies below its RMSPE by one realized beta.
    """
    scores = scores.assign(gain=1 - scores.get("rmspe_ratio", float("nan"))).set_index("stock")
    found = {
        (measure, str(model)): own
        for measure in OF_MODELS
        for model, own in scores.groupby("model", sort=False)[measure]
    }
    found |= {(name, ""): betas.set_index("stock")[name] for name in OF_STOCKS if name in betas}
    return {labels: own for labels, own in found.items() if own.count()}
