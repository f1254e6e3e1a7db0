"""What must be said beside a result, in the same words everywhere."""

from collections.abc import Iterable

from fcapm_dask.catalog import MODELS

NO_FORECAST = (
    "RMSPE is the error of a prediction given that day's market curve: it shows how well the "
    "market explains or hedges a stock, and is no forecast of tomorrow."
)
NOT_COMPARABLE = (
    "capm explains daily close-to-close returns, so its errors are not comparable with the "
    "other models'."
)


def for_scores(
    models: Iterable[str], factors: Iterable[str] = (), *, predictions: bool = True
) -> list[str]:
    """The caveats for scores of these models, fitted with these factors."""
    models, factors = list(models), list(factors)
    notes = [NO_FORECAST] if predictions else []
    if any(MODELS[model].daily for model in models):
        notes.append(NOT_COMPARABLE)
    helped = [model for model in models if MODELS[model].factors]
    if factors and helped:
        notes.append(
            f"{' and '.join(helped)} also had that day's curves of {', '.join(factors)}: "
            "factors are more information, not a better estimator."
        )
    return notes
