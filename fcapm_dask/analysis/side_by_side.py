"""Several fits in one table, each tested against the first on the stocks and days of both."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fcapm_dask.analysis.comparisons import against, compare_models
from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.array_types import Floats
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.kernels import scores
from fcapm_dask.kernels.inference.chance import LEAST_TEST_DAYS, PROVING_TEST_DAYS

_OWN = "stocks", "r2", "rmse", "rmspe", "r2_out", "rmspe_unhedged"
_SHARED = "shared_stocks", "shared_days", "rmspe_ratio", "share_won", "dm", "dm_p"
COLUMNS = ["model", "fit", *_OWN, "against", *_SHARED, "note"]
SAME_CURVES = 0.01  # of their sum of squares; another yield or filling of gaps changes far less


def side_by_side(fits: Mapping[str, Fitted]) -> pd.DataFrame:
    """A row for each model and fit, a model's rows together."""
    first_name, first = next(iter(fits.items()))
    rows = []
    for name, fit in fits.items():
        for own in compare_models(fit):
            row = {"fit": name, "against": "", "note": ""} | {k: own[k] for k in ("model", *_OWN)}
            if name != first_name:
                row |= _tested(fit, own["model"], first, first_name)
            rows.append(row)
    table = pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(_SHARED, float))
    order = pd.factorize(table["model"])[0]
    return table.iloc[np.argsort(order, kind="stable")].reset_index(drop=True)


def _tested(fit: Fitted, model: str, first: Fitted, first_name: str) -> dict[str, Any]:
    if MODELS[model].daily or not first.curve_models:
        return {"note": "only models of the curves are tested"}
    # Never the first fit's best, which would be chosen with the test days in view.
    rival = next(m for m in (model, BASELINE, *first.curve_models) if m in first.curve_models)
    if not np.array_equal(fit["v"].values, first["v"].values):
        return {"note": "no test, as the fits' bars differ"}
    stocks = sorted(set(fit.stocks) & set(first.stocks))
    _, *days = np.intersect1d(fit.test_days, first.test_days, return_indices=True)
    parts, apart, size = [], 0.0, 0.0
    for block in fit.blocks(stocks) if len(days[0]) else ():
        (seen, errors), (other_seen, other) = (
            _errors(own, name, block, at)
            for own, name, at in zip((fit, first), (model, rival), days, strict=True)
        )
        both = ~np.isnan(errors + other)[..., 0]
        apart, size = apart + ((seen - other_seen)[both] ** 2).sum(), size + (seen[both] ** 2).sum()
        extra = np.where(both, scores.daily_square(errors) - scores.daily_square(other), np.nan)
        rmspe = (np.sqrt(scores.mean_square(own, both)).mean(axis=1) for own in (errors, other))
        parts.append((*rmspe, extra))
    if not size:
        return {"note": "no test, as the fits predict no stock on the same day"}
    if apart > SAME_CURVES * size:
        return {"note": "no test, as the fits saw different prices"}
    own, base, extra = map(np.concatenate, zip(*parts, strict=True))
    count = int(np.isfinite(extra).any(axis=0).sum())
    found = {name: float(value) for name, value in against(own, base, extra).items()}
    return found | {
        "against": f"{rival} in {first_name}",
        "shared_stocks": np.isfinite(own).sum(),
        "shared_days": count,
        "note": _note(count, extra),
    }


def _errors(fit: Fitted, model: str, stocks: list[str], days: np.ndarray) -> tuple[Floats, Floats]:
    observed = fit.read("observed", stock=stocks).values[:, days]
    return observed, observed - fit.read("prediction", model=[model], stock=stocks).values[0][
        :, days
    ]


def _note(days: int, extra: Floats) -> str:
    if not np.nan_to_num(extra).any():
        return "the same predictions"
    if days < LEAST_TEST_DAYS:
        return f"no test on fewer than {LEAST_TEST_DAYS} days"
    return f"fewer than {PROVING_TEST_DAYS} days prove nothing" * (days < PROVING_TEST_DAYS)
