"""The paper's claim put to the test: what a model gains over one beta, through all ten deciles."""

from collections.abc import Iterator

import pandas as pd

from fcapm_dask.analysis.sorts.sorting import DECILES, Sort, benjamini_hochberg, sector_codes

OF_MODELS, OF_STOCKS = ("gain", "r2_out"), ("beta", "delay")
EACH_DECILE = [f"decile_{number}" for number in range(1, DECILES + 1)]
_TESTS = "high_minus_low", "t", "p", "high_minus_low_within", "t_within", "p_within", "p_within_bh"
COLUMNS = ["characteristic", "measure", "model", *EACH_DECILE, *_TESTS, "n_high", "n_low", "note"]


def gain_table(
    scores: pd.DataFrame, betas: pd.DataFrame, characteristics: pd.DataFrame, sectors: pd.Series
) -> pd.DataFrame:
    """A row for each characteristic and measure, and for each model where the measure is one's.

    `scores` has a row for each stock and model of the curves, and `betas` one for each stock.
    The gain is the share by which a stock's RMSPE lies below its RMSPE by one realized beta.
    """
    stocks = characteristics.index
    measures = {
        labels: values.reindex(stocks).to_numpy(float)
        for labels, values in _measures(scores, betas)
        if values.count()
    }
    rows, codes = [], sector_codes(sectors, stocks)
    for name, column in characteristics.items():
        sort = Sort(column.to_numpy(float), codes)
        for (measure, model), values in measures.items():
            row = {"characteristic": name, "measure": measure, "model": model} | sort.test(values)
            row["high_minus_low"] = row["high"] - row["low"]
            row["high_minus_low_within"] = row["difference_within"]
            rows.append(row | dict(zip(EACH_DECILE, sort.means(values), strict=True)))
    numbers = dict.fromkeys([*EACH_DECILE, *_TESTS], float)
    table = pd.DataFrame(rows, columns=COLUMNS).astype(numbers)
    return table.assign(p_within_bh=benjamini_hochberg(table["p_within"].to_numpy()))


def _measures(
    scores: pd.DataFrame, betas: pd.DataFrame
) -> Iterator[tuple[tuple[str, str], pd.Series]]:
    scores = scores.assign(gain=1 - scores.get("rmspe_ratio", float("nan"))).set_index("stock")
    for measure in OF_MODELS:
        for model, own in scores.groupby("model", sort=False)[measure]:
            yield (measure, str(model)), own
    for measure in (name for name in OF_STOCKS if name in betas):
        yield (measure, ""), betas.set_index("stock")[measure]
