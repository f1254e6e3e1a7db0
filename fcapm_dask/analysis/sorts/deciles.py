"""The paper's table of deciles: its scores, High against Low, and the same test within sectors."""

import pandas as pd

from fcapm_dask.analysis.sorts.sectors import METRICS
from fcapm_dask.analysis.sorts.sorting import Sort, benjamini_hochberg, sector_codes

_NUMBERS = "high", "low", "t", "p", "p_bh"
_WITHIN = "t_within", "p_within", "p_within_bh"
COLUMNS = [
    "characteristic",
    "metric",
    "model",
    *_NUMBERS,
    "stars",
    "n_high",
    "n_low",
    "note",
    *_WITHIN,
]
STARS = {0.001: "***", 0.01: "**", 0.05: "*"}


def decile_table(
    scores: pd.DataFrame, characteristics: pd.DataFrame, sectors: pd.Series | None = None
) -> pd.DataFrame:
    """One test for each characteristic, metric and model, among the stocks that have both.

    `scores` has the columns stock, model and the metrics; the others are indexed by stock.
    A test that cannot be made has NaN and a note that says why.
    """
    stocks = pd.Index(scores["stock"].unique())
    by_model = {
        model: rows.set_index("stock")[list(METRICS)].reindex(stocks).to_numpy(float).T
        for model, rows in scores.groupby("model", sort=False)
    }
    rows, codes = [], sector_codes(sectors, stocks)
    for name, column in characteristics.reindex(stocks).items():
        sort = Sort(column.to_numpy(float), codes)
        for number, metric in enumerate(METRICS):
            for model, metrics in by_model.items():
                labels = {"characteristic": name, "metric": metric, "model": model}
                rows.append(labels | sort.test(metrics[number]))
    table = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys([*_NUMBERS, *_WITHIN], float))
    for p in ("p", "p_within"):
        table[f"{p}_bh"] = benjamini_hochberg(table[p].to_numpy())
    return table.assign(stars=[stars(p) for p in table["p"]])


def stars(p: float) -> str:
    return next((stars for level, stars in STARS.items() if p < level), "")
