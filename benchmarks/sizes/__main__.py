"""Prints the tables of docs/evidence.md. Fails if a test behind the findings rejects too often."""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd

import fcapm_dask
from benchmarks.sizes import bands, changes, findings, tests, volatility
from benchmarks.sizes.deciles import of_means
from fcapm_dask.catalog import BASELINE

MOST_REJECTIONS, MOST_FALSE_REPORTS, LEAST_FOUND = 0.08, 0.1, 0.8


def real_differences(data: Path) -> pd.DataFrame:
    """Each default model's daily loss less one beta's, as a mean over five years' stocks."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", fcapm_dask.DataWarning)
        fcapm_dask.ingest(data, Path(folder, "store"))
        loss = fcapm_dask.fit(Path(folder, "store"), "SPY", train_days=300)["daily_loss"]
        differences = (loss - loss.sel(model=BASELINE)).mean("stock").to_pandas()
    return differences.drop([BASELINE, "capm"]).T


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sizes", description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the real files")
    years = parser.parse_args().data / "years-30min"

    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:

        def show(title: str, measure: Callable[..., Any], cases: dict[str, Sequence[Any]]) -> Any:
            jobs = {name: pool.submit(measure, *arguments) for name, arguments in cases.items()}
            table = pd.DataFrame({name: pd.Series(job.result()) for name, job in jobs.items()})
            print(f"\n{title}\n{table.to_string(float_format='{:.1%}'.format)}", flush=True)
            return table

        def by_days(runs: int, *days: int) -> dict[str, Sequence[Any]]:
            return {f"{count} days": (runs, count) for count in days}

        cases: dict[str, Sequence[Any]] = {f"{n} days": (400, 44, n) for n in (250, 100, 40)}
        stocks = show("Each stock's tests, and their counts", tests.of_stocks, cases)
        cases = {f"{n} stocks": (400, n) for n in (33, 55, 110, 495)}
        deciles = show("Deciles of a placebo", tests.of_deciles, cases)
        sectors = show("Two sectors' R²", tests.of_sectors, by_days(400, 60, 250))
        models = show("Diebold–Mariano", tests.of_models, by_days(1000, 10, 21, 60, 250))
        if years.is_dir():
            real = real_differences(years)
            cases = {f"{n} days": (real, n) for n in (10, 21, 60, 250, 1000)}
            show("Diebold–Mariano on real differences", tests.of_real_models, cases)
        cases = by_days(10_000, 10, 21, 60, 250)
        portfolios = show("A portfolio's volatility", volatility.of_portfolios, cases)
        constant = show("Sectors' betas", changes.of_constant_betas, by_days(400, 100, 250, 1250))
        planted = (120, 1), (250, 1), (1250, 1), (1250, 4)
        cases = {f"{k} in {n} days": (20, n, k) for n, k in planted}
        show("Planted changes of beta", changes.of_planted_changes, cases)
        show("95% intervals of deciles", of_means, {f"{n} stocks": (5, n) for n in (60, 495)})
        show("95% intervals of betas", bands.of_betas, by_days(400, 40, 100, 250))
        show("90% prediction bands", bands.of_predictions, by_days(200, 21, 60, 250))
        for smooth, truth in (True, "a smooth surface"), (False, "one plain beta"):
            cases = {f"{n} days": (100, n, smooth) for n in (40, 100, 250)}
            show(f"95% bands around {truth}", bands.of_surfaces, cases)
        cases = {"110 stocks, 320 days": (100, 110, 320, False)}
        cases |= {"330 stocks, 100 days": (100, 330, 100, False)}
        false = show("Reports with a false claim", findings.shares_of_runs, cases)
        cases = {"110 stocks, 320 days": (20, 110, 320, True)}
        cases |= {"330 stocks, 500 days": (5, 330, 500, True)}
        found = show("Planted effects that are found", findings.shares_of_runs, cases)

    relied_on = [
        stocks.filter(like="count", axis="index"),
        deciles.loc[["within sectors"]].drop(columns="33 stocks"),  # there the findings refuse
        sectors,
        constant,
        portfolios.loc[["test rejects"]],
        models.drop(columns=["10 days", "21 days"]),
    ]
    sound = all((table <= MOST_REJECTIONS).all(axis=None) for table in relied_on)
    sound &= (false.loc[findings.ANY] <= MOST_FALSE_REPORTS).all()
    sound &= (found.loc[list(findings.PLANTED)].max(axis="columns") >= LEAST_FOUND).all()
    print("\nEvery limit is kept." if sound else "\nA limit is broken.")
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
