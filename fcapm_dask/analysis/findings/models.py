"""Which model explains most out of sample, and whether any beats one beta or no hedge at all."""

from collections.abc import Iterator, Sequence

import pandas as pd

from fcapm_dask.analysis.findings.wording import Finding, in_words, p_text
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.kernels.inference.chance import CLAIM_LEVEL, PROVING_TEST_DAYS
from fcapm_dask.settings.fit import EQUAL_WEIGHT

SMALL_GAIN = 0.02  # of the RMSPE
# On real losses the test rejects over 8% of true nulls, even with 1,000 days.
UNRELIABLE = (
    " The p-value of any gain over one beta cannot be relied on exactly, since a model's worst "
    "days are rare and may be yet to come."
)


def leader(table: pd.DataFrame, among: Sequence[str]) -> str | None:
    """The model with the highest mean out-of-sample R², if any has one."""
    scores = table.set_index("model")["r2_out"].reindex(among).dropna()
    return scores.idxmax() if len(scores) else None


def compared(contents: ReportContents) -> Iterator[Finding]:
    table = of_curves(contents)
    if (lead := leader(contents.models, contents.fit.curve_models)) is None:
        yield Finding(_in_sample_only(contents.models.set_index("model").dropna(subset="r2")))
    else:
        proven = winners(contents)
        yield _best(contents, table, lead, proven)
        surfaces = table[[MODELS[model].surface for model in table.index]]
        if len(surfaces):
            yield _surfaces(contents, surfaces, [m for m in proven if m in surfaces.index])
    yield from map(Finding, own_market(contents))


def by_period(contents: ReportContents) -> Iterator[Finding]:
    tables = {period: of_curves(part) for period, part in contents.periods.items()}
    ratios = {period: own["rmspe_ratio"].dropna() for period, own in tables.items()}
    if len(ratios := {period: own for period, own in ratios.items() if len(own)}) < 2:
        return
    by, ahead = contents.by, pd.DataFrame(ratios).lt(1).sum(axis="columns")
    text = f"{by.capitalize()} by {by}, no model has a lower RMSPE than one beta."
    if ahead.any():
        each = in_words([f"{model} in {count}" for model, count in ahead.items() if count])
        text = (
            f"In some of the {len(ratios)} {by}s a model has a lower RMSPE than one beta: {each}."
        )
    level = CLAIM_LEVEL / len(ratios)
    wins = [
        f"{model} in {period}"
        for period in ratios
        for model in _proven(tables[period], contents.periods[period].compared_days, level)
    ]
    if wins:
        text += f" The gain is significant for {in_words(wins)}.{UNRELIABLE}"
    elif ahead.any():
        text += f" No single {by} proves a gain."
    yield Finding(text, tuple(f"gain of {win}" for win in wins))


def of_curves(contents: ReportContents) -> pd.DataFrame:
    return contents.models.set_index("model").loc[contents.fit.curve_models].dropna(subset="r2_out")


def winners(contents: ReportContents) -> list[str]:
    """The models that are proven to beat one beta."""
    return _proven(of_curves(contents), contents.compared_days, CLAIM_LEVEL)


def _proven(table: pd.DataFrame, days: int, level: float) -> list[str]:
    """The models that beat one beta. Each has its share of the level, after Bonferroni."""
    better = (table["dm"] < 0) & (table["rmspe_ratio"] < 1)
    clear = table["dm_p"] * table["dm_p"].count() < level
    return list(table.index[better & clear]) if days >= PROVING_TEST_DAYS else []


def _in_sample_only(table: pd.DataFrame) -> str:
    scores = in_words([f"{r2:.3f} for {model}" for model, r2 in table["r2"].items()])
    return (
        "No day's curve was predicted, so nothing shows how a model does out of sample. In sample "
        f"the mean R² is {scores}, but a freer model can fit better without predicting better."
    )


def _best(contents: ReportContents, table: pd.DataFrame, lead: str, proven: list[str]) -> Finding:
    row, several = table.loc[lead], len(table) > 1
    text = (
        f"On the test days, {lead} has {'the highest' if several else 'a'} mean out-of-sample R²"
        f"{',' if several else ' of'} {row.r2_out:z.3f}. Its error (RMSPE) is {row.rmspe:.3f}, and "
        "with no hedge at all it is "
        f"{row.rmspe_unhedged:.3f}."
    )
    if row.r2_out <= 0:
        text += " So no model did better on these days than to predict zero."
    if BASELINE not in table.index:
        text += f" Add the model {BASELINE} to see whether one simple beta does as well."
    elif lead == BASELINE:
        text += " No other model explains more than this one simple beta." * several
    elif pd.notna(row.rmspe_ratio):
        way = "below" if row.rmspe_ratio < 1 else "above"
        text += (
            f" That model's error is {abs(row.rmspe_ratio - 1):.1%} {way} that of one beta "
            f"({BASELINE}), which it beats for {row.share_won:.0%} of the stocks. "
            + _verdict(row, lead in proven, contents.compared_days)
        )
    others = [model for model in proven if model != lead and not MODELS[model].surface]
    if others:
        text += f" The gain of {in_words(others)} over one beta is significant."
    named = [lead] * (lead in proven) + others
    text += UNRELIABLE * bool(named) + helped(contents, [lead, *others])
    return Finding(text, tuple(f"gain of {model}" for model in named))


def _verdict(row: pd.Series, proven: bool, days: int) -> str:
    if days < PROVING_TEST_DAYS or pd.isna(row.dm_p):
        return (
            f"There are too few test days to tell that from chance: {days}, and a proof takes "
            f"{PROVING_TEST_DAYS}."
        )
    test = f"(Diebold–Mariano test, {p_text(row.dm_p)})"
    if proven:
        small = ", but small" if row.rmspe_ratio > 1 - SMALL_GAIN else ""
        return f"The gain is significant {test}{small}."
    return f"Given the many tests, that could be chance {test}, so the simple beta may do as well."


def helped(contents: ReportContents, models: Sequence[str]) -> str:
    able = [model for model in models if MODELS[model].factors]
    if not (able and contents.fit.settings.factors):
        return ""
    return f" But {in_words(able)} had the factors, and {BASELINE} did not."


def _surfaces(contents: ReportContents, table: pd.DataFrame, proven: list[str]) -> Finding:
    best = table["r2_out"].idxmax()
    scores = in_words([f"{r2:z.3f} for {model}" for model, r2 in table["r2_out"].items()])
    text = (
        f"The beta surfaces have an out-of-sample R² of {scores}, where no hedge has 0. On the "
        f"days that it was fitted to, {best} seemed to have {table.loc[best, 'r2']:.3f}."
    )
    if proven:
        verb = "does" if len(proven) == 1 else "do"
        text += f" Of them, {in_words(proven)} {verb} significantly better than one beta."
    elif (table["rmspe_ratio"] >= 1).all():
        text += " On these days one simple beta did at least as well as every beta surface."
    elif table["rmspe_ratio"].count():
        text += " No beta surface is proven to do better than one simple beta."
    text += UNRELIABLE * bool(proven) + helped(contents, proven)
    return Finding(text, tuple(f"gain of {model}" for model in proven))


def own_market(contents: ReportContents) -> Iterator[str]:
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
