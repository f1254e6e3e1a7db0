"""Prints a set of results: the models side by side, and what was left out."""

import numpy as np

from fcapm_dask.analysis import rejections
from fcapm_dask.analysis.comparisons import (
    beta_measures,
    compare_models,
    compared_days,
    no_hedge,
    stocks_left_out,
)
from fcapm_dask.analysis.quality.stock_quality import DAY_REASONS
from fcapm_dask.catalog import BASELINE
from fcapm_dask.cli.text import figure, plural, print_table, say
from fcapm_dask.errors import listing
from fcapm_dask.reporting import caveats
from fcapm_dask.store.results import ResultSet


def describe(results: ResultSet) -> str:
    days, settings = results.labels["fit_day"], results.settings
    return (
        f"Results {settings['name']!r}: market {settings['market']}, {plural(len(days), 'day')} "
        f"from {days[0]} to {days[-1]}, the last {len(results.labels['day'])} predicted"
    )


def print_results(results: ResultSet) -> None:
    say(f"{describe(results)}. Means over stocks:")
    say()
    columns = {"stocks": ("stocks", ","), "r2": ("R²", ".4f")}
    columns |= {"rmse": ("RMSE", ".4f"), "rmspe": ("RMSPE", ".4f")}
    rows = compare_models(results)
    compared = any(figure(row["rmspe_ratio"], "") != "-" for row in rows)
    if compared:
        columns |= {"rmspe_ratio": (f"/ {BASELINE}", ".3f"), "share_won": ("won", ".0%")}
        columns |= {"dm": ("DM", "+.2f"), "dm_p": ("p", ".3f")}
    if floor := no_hedge(rows):
        rows.append(floor | {"model": caveats.NO_HEDGE})
        columns["r2_out"] = ("R² out", "z.4f")
    print_table(
        ["model", *(title for title, _ in columns.values())],
        ([row["model"], *(figure(row[key], columns[key][1]) for key in columns)] for row in rows),
    )
    say()
    if compared:
        say(
            f"Against {BASELINE}, one beta: the ratio of RMSPE, the share of stocks won, and "
            "Diebold-Mariano (below zero is better)."
        )
        for note in caveats.for_few_test_days(compared_days(results)):
            say(note)
    if floor:
        say(caveats.AGAINST_NO_HEDGE)
    for note in caveats.for_scores(results.labels["model"], results.settings["factors"]):
        say(note)
    _print_betas(results)
    _print_tests(results)
    print_left_out(results)


def print_left_out(results: ResultSet) -> None:
    for reason, stocks in stocks_left_out(results).items():
        say(f"No RMSPE {reason} for {plural(len(stocks), 'stock')}: {listing(stocks)}.")
    status = results["day_status"]
    counts = {reason: int((status == code).sum()) for code, reason in DAY_REASONS.items()}
    if any(counts.values()):
        reasons = "; ".join(f"{reason} {count:,}" for reason, count in counts.items() if count)
        say(f"Stock-days left out: {reasons}.")
    bad_prints, splits = int(results["bad_prints"].sum()), int(results["splits"].sum())
    if bad_prints:
        say(f"{plural(bad_prints, 'bad print')} treated as gaps.")
    if splits:
        say(f"{plural(splits, 'daily return')} left out of capm as unadjusted splits.")


def _print_betas(results: ResultSet) -> None:
    table = beta_measures(results)
    words = {"beta": "", "beta_first_hour": " in the first hour", "beta_last_hour": " in the last"}
    words |= {"beta_night": " by night", "beta_with_lags": " with lags"}
    known = {name: own for name in words if len(own := table[name][np.isfinite(table[name])])}
    if medians := [f"{np.median(own):.2f}{words[name]}" for name, own in known.items()]:
        say(f"The median beta is {', '.join(medians)}; fcapm export STORE betas has each stock's.")


def _print_tests(results: ResultSet) -> None:
    for row in (*rejections.of_constant_betas(results), *rejections.of_assumptions(results)):
        market = "" if np.isnan(row.market_p) else f" For the market p = {row.market_p:.3f}."
        meaning = f" {rejections.STATIONARITY}" * (row.test == "stationarity")
        if row.stocks:
            say(rejections.in_a_sentence(row) + market + meaning)
