"""What the results say, in plain sentences."""

from collections.abc import Iterator, Sequence

import pandas as pd

from fcapm_dask.analysis.comparisons import SIGNIFICANCE
from fcapm_dask.analysis.findings.portfolios import backtest
from fcapm_dask.analysis.firms.characteristics import DEFINITIONS
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.sorts.sectors import METRICS, OVER_SECTORS
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.study.fit import EQUAL_WEIGHT

SMALL_GAIN = 0.02  # of the RMSPE


def findings(contents: ReportContents) -> list[str]:
    models = contents.models.set_index("model").dropna(subset="r2")
    curves = models[models.index.isin(contents.fit.curve_models)]
    # The model that the sentences on sectors and deciles speak of: the best in sample.
    lead = (curves if len(curves) else models)["r2"].idxmax()
    return [
        *_out_of_sample(contents, curves.dropna(subset="rmspe")),
        *_in_sample(curves, lead, models.loc[lead, "r2"]),
        *_own_market(contents),
        *_sectors(contents, lead),
        *_deciles(contents, lead),
        *_tests(contents),
        *_years(contents),
        *(found.text for found in backtest(contents.cross_section)),
    ]


def in_words(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def _p(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def _change(ratio: float) -> str:
    return f"{abs(ratio - 1):.1%} {'below' if ratio < 1 else 'above'}"


def _out_of_sample(contents: ReportContents, models: pd.DataFrame) -> Iterator[str]:
    if models.empty:
        yield "No day's curve was predicted, so nothing shows how a model does out of sample."
        return
    best = models["rmspe"].idxmin()
    row = models.loc[best]
    claim = "the lowest mean RMSPE," if len(models) > 1 else "a mean RMSPE of"
    opening = f"Out of sample, {best} has {claim} {row.rmspe:.3f}."
    if BASELINE not in models.index:
        yield f"{opening} Add the model {BASELINE} to see whether one simple beta does as well."
    elif best == BASELINE:
        yield opening + " No other model beats this one simple beta." * (len(models) > 1)
    else:
        yield (
            f"{opening} That is {_change(row.rmspe_ratio)} the RMSPE of one {BASELINE} beta, which "
            f"it beats for {row.share_won:.0%} of the stocks. {_verdict(row)}"
            + _helped(contents, [best])
        )
    surfaces = models[[MODELS[model].surface for model in models.index]]
    surfaces = surfaces.dropna(subset="rmspe_ratio")
    if len(surfaces):
        yield _surfaces(contents, surfaces)


def _verdict(row: pd.Series) -> str:
    if pd.isna(row.dm_p):
        return "There are too few test days to tell that from chance."
    test = f"(Diebold–Mariano, {_p(row.dm_p)})"
    if row.dm_p < SIGNIFICANCE and row.dm < 0:
        small = ", but small" if row.rmspe_ratio > 1 - SMALL_GAIN else ""
        return f"The gain is significant {test}{small}."
    if row.dm_p < SIGNIFICANCE:
        return f"Yet by squared errors the simple beta is the better one {test}."
    return f"The gain could be chance {test}, so the simple beta may do as well."


def _helped(contents: ReportContents, models: Sequence[str]) -> str:
    helped = [model for model in models if MODELS[model].factors]
    if not (helped and contents.fit.settings.factors):
        return ""
    return f" But {in_words(helped)} had the factors, and {BASELINE} did not."


def _surfaces(contents: ReportContents, models: pd.DataFrame) -> str:
    wins = (models["dm_p"] < SIGNIFICANCE) & (models["dm"] < 0) & (models["rmspe_ratio"] < 1)
    winners = list(models.index[wins])
    each = [
        f"{model} {row.rmspe_ratio:.3f} ({row.share_won:.0%})" for model, row in models.iterrows()
    ]
    detail = f"RMSPE as a ratio to {BASELINE}'s, with the share of stocks won: {', '.join(each)}."
    if winners:
        verb = "does" if len(winners) == 1 else "do"
        lead = (
            f"Of the beta surfaces, {in_words(winners)} {verb} significantly better than one beta."
        )
        return f"{lead}{_helped(contents, winners)} {detail}"
    if (models["rmspe_ratio"] >= 1).all():
        return f"One simple beta does at least as well as every beta surface. {detail}"
    return f"No beta surface does significantly better than one simple beta. {detail}"


def _in_sample(curves: pd.DataFrame, lead: str, r2: float) -> Iterator[str]:
    if len(curves) < 2:
        yield f"In sample, {lead} has a mean R² of {r2:.3f}."
    else:
        yield (
            f"In sample, mean R² runs from {curves['r2'].min():.3f} ({curves['r2'].idxmin()}) to "
            f"{r2:.3f} ({lead}). A freer model can fit better without predicting better."
        )


def _own_market(contents: ReportContents) -> Iterator[str]:
    fit = contents.fit
    if fit.settings.market != EQUAL_WEIGHT:
        return
    sentence = (
        f"The {EQUAL_WEIGHT} market contains each stock itself, which flatters every score, and "
        "the more so the fewer the stocks."
    )
    if fit.factors and (apart := [model for model in fit.models if MODELS[model].factors]):
        sentence += (
            f" With factors, {in_words(apart)} had the mean of the other stocks in its place, so "
            "those scores are not comparable with the rest."
        )
    yield sentence


def _sectors(contents: ReportContents, model: str) -> Iterator[str]:
    table = contents.sectors
    r2 = table[(table["model"] == model) & ~table["sector"].isin(OVER_SECTORS)]
    r2 = r2.set_index("sector")["r2"].dropna()
    if len(r2) > 1:
        yield (
            f"The market explains most in {r2.idxmax()} (R² {r2.max():.3f} by {model}) and least "
            f"in {r2.idxmin()} ({r2.min():.3f})."
        )


def _deciles(contents: ReportContents, model: str) -> Iterator[str]:
    """Of the paper's characteristics only, since a user's columns may be mere codes."""
    table = contents.deciles.dropna(subset="p")
    table = table[(table["model"] == model) & table["characteristic"].isin(list(DEFINITIONS))]
    parts = []
    for metric in ("r2", "rmspe"):
        rows = table[(table["metric"] == metric) & (table["p_bh"] < SIGNIFICANCE)]
        ways = [
            f"{way} with high {in_words(names)}"
            for way, side in (("higher", rows["t"] > 0), ("lower", rows["t"] < 0))
            if (names := rows.loc[side, "characteristic"].tolist())
        ]
        parts += [f"{METRICS[metric]} is {', and '.join(ways)}"] if ways else []
    if len(table):
        found = (
            "; ".join(parts) or "no characteristic makes a significant difference to R² or RMSPE"
        )
        yield f"Top against bottom decile, by {model} and allowing for the many tests: {found}."


def _tests(contents: ReportContents) -> Iterator[str]:
    for row in contents.tests.query("stocks > 0").itertuples():
        market = f" The market's own test has {_p(row.market_p)}." if pd.notna(row.market_p) else ""
        yield (
            f"{row.test.capitalize()} is rejected at {SIGNIFICANCE:.0%} for {row.rejected:,} of "
            f"{row.stocks:,} stocks; chance alone would give about {SIGNIFICANCE * row.stocks:.0f}."
            + market
        )


def _years(contents: ReportContents) -> Iterator[str]:
    if len(contents.periods) < 2:
        return
    table, by = contents.by_period.dropna(subset="rmspe"), contents.by
    table = table[table["model"].isin(contents.fit.curve_models)]
    best = table.loc[table.groupby(by)["rmspe"].idxmin()].groupby("model", sort=False)[by]
    if parts := [f"{model} in {in_words([str(year) for year in years])}" for model, years in best]:
        yield f"{by.capitalize()} by {by}, the lowest mean RMSPE is that of {'; of '.join(parts)}."
