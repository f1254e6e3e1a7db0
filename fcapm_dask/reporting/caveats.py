"""What must be said beside a score, in the same words everywhere."""

from collections.abc import Sequence

from fcapm_dask.catalog import MODELS
from fcapm_dask.errors import in_words

BETAS = (
    "A beta is the slope of the stock's bar returns on the market's. The night runs from a close "
    "to the next day's first price, where its curve starts. With lags, the market's last half "
    "hour counts too, and the delay is the share of what the market explains that only those "
    "lags explain."
)
NO_FORECAST = (
    "RMSPE is the error of a prediction given that day's market curve: it shows how well the "
    "market explains or hedges a stock, and is no forecast of tomorrow."
)
RESPONSE = (
    "The response is how far the stock has moved by time v, in percent, after the market stepped "
    "up 1% in the bar that ends at u. One plain beta b gives b from u on, and zero before."
)
GIVEN_THE_MARKET = "Each prediction is given that day's market curve, and is no forecast."
NOT_COMPARABLE = (
    "capm explains daily close-to-close returns, so its errors are not comparable with the "
    "other models'."
)
NO_HEDGE = "no hedge"
AGAINST_NO_HEDGE = (
    "No hedge is to predict zero. The out-of-sample R² is the share of that squared error which a "
    "model removes on the test days; the plain R² is in sample, and flatters a freer model."
)
WITHIN_SECTORS = (
    "Stocks of one sector move together, so the test over all stocks rejects too often. Within "
    "sectors, stocks are ranked inside their sector, and its mean is taken from their scores."
)
MORE_INFORMATION = "factors are more information, not a better estimator."
EARLIER_DAYS = "Each day's weights come from earlier days alone."
BEFORE_COSTS = "The returns are before trading costs."
GROSS_AND_TURNOVER = (
    "The gross position is the sum of absolute weights, and turnover that of their changes from "
    "day to day."
)
DAILY_MARK = "†"
PANEL = (
    "A row's betas are measured over a window that includes its own period, so lag them before you "
    "explain returns by them. Returns are fractions."
)
FORECASTS = (
    "These forecast beta clearly better than the textbook's do, but hedge only 1 to 2% better; "
    "even a beta that saw the later days would gain under 4%."
)
OF_A_FORECAST = (
    "A beta is for the horizon's number of sessions after the day's close, and lower and upper "
    "bound its 90% interval. The betas by part of the day are for the next session."
)
OF_SCORES = (
    "error is the squared error of beta, hedge the share of the daily return's variance that is "
    "left, and turnover the beta's daily change. Ratios are to ols. A live day was recorded before "
    "the next session opened.",
    FORECASTS,
)
MOVERS = (
    "to is the realized beta since that day, and from that of the 63 days before. p allows for the "
    "number of stocks."
)


def heading(model: str) -> str:
    """A model's name in a table, with a mark that points to its caveat."""
    return model + DAILY_MARK if MODELS[model].daily else model


def for_scores(
    models: Sequence[str], factors: Sequence[str], *, rmspe: bool = True, marked: bool = False
) -> list[str]:
    """For these models, fitted with these factors. `marked` is for a table that uses `heading`."""
    notes = [NO_FORECAST] if rmspe else []
    if any(MODELS[model].daily for model in models):
        notes.append(f"{DAILY_MARK} {NOT_COMPARABLE}" if marked else NOT_COMPARABLE)
    return notes + for_factors(models, factors)


def for_factors(models: Sequence[str], factors: Sequence[str]) -> list[str]:
    able = [model for model in models if MODELS[model].factors]
    if not (able and factors):
        return []
    had = f"{in_words(able)} also had that day's curves of {', '.join(factors)}"
    return [f"{had}: {MORE_INFORMATION}"]
