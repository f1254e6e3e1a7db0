"""What the results say, in plain sentences. A difference is claimed only where a test proves it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd
import xarray as xr

from fcapm_dask.analysis.backtest import backtest_table, report_backtest
from fcapm_dask.analysis.betas import sector_changes, stock_betas
from fcapm_dask.analysis.comparisons import (
    STATIONARITY,
    Rejections,
    assumption_rejections,
    beta_rejections,
    compared_days,
    gap_text,
    p_text,
)
from fcapm_dask.analysis.deciles import benjamini_hochberg, decile_gains
from fcapm_dask.analysis.models import leader, model_table
from fcapm_dask.analysis.sectors import has_sectors, sector_gap_p, sector_scores
from fcapm_dask.catalog import BASELINE, EQUAL_WEIGHT, MODELS
from fcapm_dask.errors import in_words, plural
from fcapm_dask.kernels.inference.comparisons import (
    CLAIM_LEVEL,
    PROVING_TEST_DAYS,
    SORTS_LEVEL,
    equal_volatility_p,
)
from fcapm_dask.results.firms import firms
from fcapm_dask.results.fit_results import FitResults
from fcapm_dask.schedule import Period
from fcapm_dask.side_tables.firms import OVER_SECTORS

SMALL_GAIN = 0.02  # of the RMSPE
# On real losses the test rejects over 8% of true nulls, even with 1,000 days. This speaks of
# every gain, so only the first finding that claims one has it.
UNRELIABLE = (
    " The p-value of any gain over one beta cannot be relied on exactly, since a model's worst "
    "days are rare and may be yet to come."
)
# The paper's signs of an opaque firm, and whether such a firm is High in them
OPAQUE = {"ILLIQ": True, "BidAskSpread": True, "VOL": False}
LEAST_A_SECTOR = 5  # on average; taking out the mean of fewer makes the test reject too often
MOST_SORTS_NAMED, MOST_CHANGES_NAMED = 8, 4
_WORDS = {"beta": "The beta", "delay": "The delay", "r2_out": "The out-of-sample R² of {}"}
_WORDS["gain"] = "The gain of {} over one beta"
_ASKS = {
    "varies": "Is each stock's beta the same at all times of day?",
    "change": "Did it stay the same from the first day to the last?",
    "linearity": "Does twice the market's move bring twice the stock's?",
    "stationarity": "Does a stock's average path through the day stay the same?",
}
_MEANS = {
    "varies": "So beta does move through the day",
    "change": "So betas did change",
    "linearity": "So some stocks are not linear in the market",
    "stationarity": "So some stocks' curves are not stationary",
}


class Finding(NamedTuple):
    text: str
    # What it holds to be more than chance, for the measure of false findings; else it describes.
    claims: tuple[str, ...] = ()


def findings(fit: FitResults) -> list[Finding]:
    return [
        *beta_findings(fit),
        *([mean_beta_changes(fit, MOST_CHANGES_NAMED)] if len(sector_changes(fit)) else []),
        *model_findings(fit),
        *_by_period(fit),
        *_explained_by_sector(fit),
        *sort_findings(fit),
        *assumption_findings(fit),
        *_backtest(fit),
    ]


# Whether betas are constant, and the model's assumptions hold


def beta_findings(fit: FitResults) -> Iterator[Finding]:
    if (betas := stock_betas(fit)).empty:
        return
    low, median, high = betas["beta"].quantile([0.1, 0.5, 0.9])
    spread = f", and four stocks in five lie between {low:z.2f} and {high:z.2f}"
    yield Finding(f"The median beta is {median:z.2f}{spread if len(betas) >= 10 else ''}.")
    for row in (row for row in beta_rejections(fit) if row.stocks):
        yield _counted(row, _through_the_day(betas) if row.test == "varies" else "")


def assumption_findings(fit: FitResults) -> Iterator[Finding]:
    for row in (row for row in assumption_rejections(fit) if row.stocks):
        text, claims = _counted(row)
        if pd.notna(row.market_p):
            text += f" The market's own test has {p_text(row.market_p)}."
        yield Finding(f"{text} {STATIONARITY}" if row.test == "stationarity" else text, claims)


def _counted(row: Rejections, detail: str = "") -> Finding:
    text = f"{_ASKS[row.test]} {row.sentence}"
    if row.beyond_chance:
        return Finding(f"{text} {_MEANS[row.test]}{detail}.", (row.test,))
    if row.near_miss:
        return Finding(f"{text} That is too close to call: {row.near_miss}.")
    return Finding(f"{text} So the count proves nothing." if pd.notna(row.chance_high) else text)


def _through_the_day(betas: pd.DataFrame) -> str:
    first, last = (betas[f"beta_{hour}_hour"].median() for hour in ("first", "last"))
    if pd.isna(first + last):
        return ""
    return f"; its median is {first:z.2f} in the first hour and {last:z.2f} in the last"


def mean_beta_changes(fit: FitResults, most: int) -> Finding:
    """Which sectors' betas changed, over all periods. The `most` largest changes are named."""
    tested, by_sector = sector_changes(fit), has_sectors(fit)
    proven = tested[tested["proven"]]
    if proven.empty:
        whose = "a sector's" if by_sector else "the stocks'"
        return Finding(f"No change of {whose} mean beta is proven.")
    sizes = (proven["beta_after"] - proven["beta_before"]).abs()
    largest = proven.loc[sizes.sort_values(ascending=False, kind="stable").index[:most]]
    each = [
        (f"in {row.sector} " if by_sector else "")
        + f"from {row.beta_before:z.2f} to {row.beta_after:z.2f} around {row.day:%Y-%m-%d}"
        for row in largest.itertuples()
    ]
    opening = "The stocks' mean beta changed"
    if by_sector:
        sectors = plural(tested["sector"].nunique(), "sector")
        opening = f"The mean beta changed in {proven['sector'].nunique():,} of {sectors}"
    text = f"{opening}{', most of all' if len(proven) > most else ':'} {in_words(each)}."
    return Finding(text, ("change of a mean beta",))


# Whether any model beats one beta


def model_findings(fit: FitResults) -> Iterator[Finding]:
    table = of_curves(fit)
    if (lead := leader(fit, fit.curve_models)) is None:
        yield Finding(_in_sample_only(model_table(fit).set_index("model").dropna(subset="r2")))
    else:
        proven = winners(fit)
        yield (best := _best(fit, table, lead, proven))
        if len(surfaces := table[[MODELS[model].surface for model in table.index]]):
            proven = [model for model in proven if model in surfaces.index]
            yield _surfaces(fit, surfaces, proven, first_claim=not best.claims)
    yield from map(Finding, market_holds_the_stocks(fit))


def _ratios_by_period(fit: FitResults) -> dict[Period, pd.Series]:
    """Each model's RMSPE over that of one beta; empty unless two periods have any."""
    ratios = {p: of_curves(part)["rmspe_ratio"].dropna() for p, part in fit.periods.items()}
    known = {period: by_model for period, by_model in ratios.items() if len(by_model)}
    return known if len(known) > 1 else {}


def winners_by_period(fit: FitResults) -> list[tuple[str, Period]]:
    periods = _ratios_by_period(fit)
    return [
        (model, period)
        for period in periods
        for model in winners(fit.periods[period], CLAIM_LEVEL / len(periods))
    ]


def _by_period(fit: FitResults) -> Iterator[Finding]:
    if not (ratios := _ratios_by_period(fit)):
        return
    by, ahead = fit.by, pd.DataFrame(ratios).lt(1).sum(axis="columns")
    text = f"{by.capitalize()} by {by}, no model has a lower RMSPE than one beta."
    if ahead.any():
        each = in_words([f"{model} in {count}" for model, count in ahead.items() if count])
        text = (
            f"In some of the {len(ratios)} {by}s a model has a lower RMSPE than one beta: {each}."
        )
    if wins := [f"{model} in {period}" for model, period in winners_by_period(fit)]:
        text += f" The gain is significant for {in_words(wins)}."
        text += "" if winners(fit) else UNRELIABLE
    elif ahead.any():
        text += f" No single {by} proves a gain."
    yield Finding(text, tuple(f"gain of {win}" for win in wins))


def of_curves(fit: FitResults) -> pd.DataFrame:
    return model_table(fit).set_index("model").loc[fit.curve_models].dropna(subset="r2_out")


def winners(fit: FitResults, level: float = CLAIM_LEVEL) -> list[str]:
    """The models proven to beat one beta. Each has its share of the level, after Bonferroni."""
    table = of_curves(fit)
    better = (table["dm"] < 0) & (table["rmspe_ratio"] < 1)
    clear = table["dm_p"] * table["dm_p"].count() < level
    return list(table.index[better & clear]) if compared_days(fit) >= PROVING_TEST_DAYS else []


def _in_sample_only(table: pd.DataFrame) -> str:
    scores = in_words([f"{r2:.3f} for {model}" for model, r2 in table["r2"].items()])
    return (
        "No day's curve was predicted, so nothing shows how a model does out of sample. In sample "
        f"the mean R² is {scores}, but a freer model can fit better without predicting better."
    )


def _best(fit: FitResults, table: pd.DataFrame, lead: str, proven: list[str]) -> Finding:
    row, several = table.loc[lead], len(table) > 1
    text = (
        f"On the test days, {lead} has {'the highest' if several else 'a'} mean out-of-sample R²"
        f"{',' if several else ' of'} {row.r2_out:z.3f}. Its error (RMSPE) is {row.rmspe:.3f}, and "
        f"with no hedge at all it is {row.rmspe_unhedged:.3f}."
    )
    if row.r2_out <= 0:
        text += " So no model did better on these days than to predict zero."
    if BASELINE not in table.index:
        text += f" Add the model {BASELINE} to see whether one simple beta does as well."
    elif lead == BASELINE and several:
        text += " No other model explains more than this one simple beta."
    elif pd.notna(row.rmspe_ratio):
        way = "below" if row.rmspe_ratio < 1 else "above"
        text += (
            f" That model's error is {gap_text(row.rmspe_ratio)} {way} that of one beta "
            f"({BASELINE}), which it beats for {row.share_won:.0%} of the stocks. "
            + _verdict(row, lead in proven, compared_days(fit))
        )
    others = [model for model in proven if model != lead and not MODELS[model].surface]
    if others:
        text += f" The gain of {in_words(others)} over one beta is significant."
    named = [lead, *others] if lead in proven else others
    text += (UNRELIABLE if named else "") + had_factors(fit, [lead, *others])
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


def had_factors(fit: FitResults, models: Sequence[str]) -> str:
    able = [model for model in models if MODELS[model].factors]
    if not (able and fit.settings.factors):
        return ""
    return f" But {in_words(able)} had the factors, and {BASELINE} did not."


def _surfaces(
    fit: FitResults, table: pd.DataFrame, proven: list[str], first_claim: bool
) -> Finding:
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
    text += (UNRELIABLE if proven and first_claim else "") + had_factors(fit, proven)
    return Finding(text, tuple(f"gain of {model}" for model in proven))


def market_holds_the_stocks(fit: FitResults) -> Iterator[str]:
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


# Sectors and deciles


def _explained_by_sector(fit: FitResults) -> Iterator[Finding]:
    table, model = sector_scores(fit), leader(fit, fit.curve_models)
    r2 = table[(table["model"] == model) & ~table["sector"].isin(OVER_SECTORS)]
    r2 = r2.set_index("sector")["r2_out"].dropna()
    if model is None or len(r2) < 2 or (most := r2.idxmax()) == (least := r2.idxmin()):
        return
    ends = f"{r2[most]:z.3f} in {most} and {r2[least]:z.3f} in {least}"
    if compared_days(fit) < PROVING_TEST_DAYS:
        doubt = "The test days are too few to prove that order."
    elif sector_gap_p(fit, model, most, least) * math.comb(len(r2), 2) >= CLAIM_LEVEL:
        doubt = "A range that wide could be chance."
    else:
        text = "The market explains more in some sectors"
        yield Finding(f"{text}: by {model}, the out-of-sample R² is {ends}.", ("sectors",))
        return
    ends = f"{r2[least]:z.3f} in {least} and {r2[most]:z.3f} in {most}"
    yield Finding(f"By sector, the out-of-sample R² of {model} lies between {ends}. {doubt}")


def quoted_sorts(fit: FitResults) -> pd.DataFrame:
    """The tests in the table of gains that the findings quote, and which are `proven`."""
    lead, surface = leader(fit, fit.curve_models), leader(fit, fit.surface_models)
    table = decile_gains(fit).dropna(subset="p")
    surfaces_gain = (table["model"] == surface) & (table["measure"] == "gain")
    return with_proof(table[table["model"].isin([lead, ""]) | surfaces_gain])


def with_proof(tests: pd.DataFrame) -> pd.DataFrame:
    return tests.assign(proven=benjamini_hochberg(tests["p_within"].to_numpy()) < SORTS_LEVEL)


def sort_findings(fit: FitResults) -> Iterator[Finding]:
    surface = leader(fit, fit.surface_models)
    if (table := quoted_sorts(fit)).empty:
        return
    if doubt := why_sorts_are_unreliable(fit, table):
        yield Finding(
            f"The decile tests cannot be relied on, as {doubt}, so no characteristic is said to "
            "matter."
        )
        return
    proven = table["proven"]
    of_paper = (table["model"] == surface) & (table["measure"] == "gain")
    of_paper &= table["characteristic"].isin(list(OPAQUE))
    rest, claimed = table[proven & ~of_paper], table[proven & of_paper]
    yield _differences(rest, "other " if len(claimed) else "", _few_days(fit, rest))
    if of_paper.any():
        text, claims = _papers_claim(table[of_paper], claimed, str(surface))
        yield Finding(text + _few_days(fit, claimed), claims)


def _few_days(fit: FitResults, rows: pd.DataFrame) -> str:
    """These tests take the stocks as their sample, and the days as they came."""
    if (days := compared_days(fit)) >= PROVING_TEST_DAYS or (rows["model"] == "").all():
        return ""
    return f" What a model scored on these {days} test days need not hold on others."


def why_sorts_are_unreliable(fit: FitResults, table: pd.DataFrame) -> str:
    sectors = firms(fit).sectors
    if sectors.nunique() < 2:
        return "no firms file divides the stocks into sectors, whose stocks move together"
    if len(sectors) < LEAST_A_SECTOR * sectors.nunique() or table["p_within"].isna().all():
        return "the sectors have too few stocks"
    return ""


def _differences(rows: pd.DataFrame, other: str, caution: str) -> Finding:
    parts = []
    for (measure, model), tests in rows.groupby(["measure", "model"], sort=False):
        ways = [
            f"{way} with high {_some(names)}"
            for way, side in (("higher", tests["t_within"] > 0), ("lower", tests["t_within"] < 0))
            if (names := tests.loc[side, "characteristic"].tolist())
        ]
        parts.append(f"{_WORDS[str(measure)].format(model)} is {', and '.join(ways)}.")
    differences = " ".join(parts) or f"No {other}characteristic is shown to matter."
    text = (
        "Within each sector, the tenth of the stocks that is highest in a characteristic was "
        f"compared with the lowest tenth, allowing for the many tests. {differences}"
    )
    return Finding(text + caution, _claims(rows))


def _papers_claim(rows: pd.DataFrame, proven: pd.DataFrame, model: str) -> Finding:
    text = (
        "The paper says that beta surfaces gain most for opaque stocks, which are illiquid, dear "
        "to trade or seldom traded. "
    )
    if proven.empty:
        tried = in_words(rows["characteristic"].tolist())
        return Finding(f"{text}Sorting the gain of {model} on {tried} gives no proof of that.")
    parts, gains = [], []
    for row in proven.itertuples():
        high = OPAQUE[row.characteristic]
        opaque, clear = (row.decile_10, row.decile_1)[:: 1 if high else -1]
        verdict = "bears that out" if (row.t_within > 0) == high else "shows the opposite"
        parts.append(
            f"{row.characteristic} {verdict}: {model} gains {opaque:+z.1%} over one beta in its "
            f"opaque decile and {clear:+z.1%} at the other end."
        )
        gains.append(opaque)
    if max(gains) < 0:
        parts.append("Even so, it loses to one beta for opaque stocks.")
    return Finding(text + " ".join(parts), _claims(proven))


def _some(names: list[str]) -> str:
    rest = len(names) - MOST_SORTS_NAMED
    return in_words([*names[:MOST_SORTS_NAMED], f"{rest:,} more"] if rest > 0 else names)


def _claims(rows: pd.DataFrame) -> tuple[str, ...]:
    return tuple(rows["measure"] + " by " + rows["characteristic"])


# Minimum-variance portfolios


def _backtest(fit: FitResults) -> Iterator[Finding]:
    if fit.has_predictions and (portfolios := report_backtest(fit)) is not None:
        text, claims = compare_strategies(portfolios)
        yield Finding(" ".join([text, *portfolios.attrs["notes"]]), claims)


def compare_strategies(portfolios: xr.Dataset) -> Finding:
    """Names a strategy only if the days prove it calmer than some other."""
    table, days = backtest_table(portfolios).set_index("strategy"), portfolios.sizes["day"]
    equal, fitted = table.loc[EQUAL_WEIGHT], table["volatility"].drop(EQUAL_WEIGHT)
    low, high = f"{fitted.min():.2f}%", f"{fitted.max():.2f}%"
    text = (
        f"Over {days:,} days, the daily volatility of equal weights is {equal['volatility']:.2f}% "
        f"(95% interval {equal['volatility_lower']:.2f}% to {equal['volatility_upper']:.2f}%). "
        "That of minimum-variance weights is "
        + (f"{low}." if low == high else f"{low} to {high}, depending on the strategy.")
    )
    if days < PROVING_TEST_DAYS:
        return Finding(f"{text} It takes {PROVING_TEST_DAYS} days to prove one of them the calmer.")

    best = str(table["volatility"].idxmin())
    others = table.index.drop(best)
    returns = portfolios["excess_return"]
    p = equal_volatility_p(
        returns.sel(strategy=best).values, returns.drop_sel(strategy=best).values
    )
    # The calmest was picked after the fact, so every pair counts as tested.
    proven = p < CLAIM_LEVEL / (len(table) * len(others) / 2)
    if not proven.any():
        return Finding(f"{text} These days cannot tell the calmest from any other.")
    beaten, tied, calmest = others[proven].tolist(), others[~proven].tolist(), table.loc[best]
    than = f"{in_words(beaten)}, but cannot be told from {in_words(tied)}" if tied else "all others"
    text += (
        f" {best} has {calmest['volatility']:.2f}%, with a gross position of "
        f"{calmest['gross']:.1f} and a daily turnover of {calmest['turnover']:.2f} times the "
        f"capital. That volatility is less than that of {than}."
    )
    return Finding(text, tuple(f"{best} is calmer than {other}" for other in beaten))
