"""The numbers behind the report's first screen, with the demo's truth beside them."""

from functools import cached_property

import numpy as np
import pandas as pd

from fcapm_dask.analysis.betas import beta_spread, sector_betas, stock_betas
from fcapm_dask.analysis.sectors import sector_of
from fcapm_dask.analysis.truth import truth_of
from fcapm_dask.kernels.inference.betas import lags_of
from fcapm_dask.kernels.inference.chance import SIGNIFICANCE
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import FitResults

TRUE_BETAS = "beta", "beta_first_hour", "beta_last_hour", "beta_with_lags"
QUANTILES = {"p10": 0.1, "median": 0.5, "p90": 0.9}
MANY_STOCKS = 10  # fewer have no 10th and 90th percentile worth showing
MOST_STRETCHES, LEAST_DAYS = 20, 10  # the days are cut into stretches, each with its own betas
ALL, SLOW, ROSE, FELL = "all", "slow", "rose", "fell"


class Overview:
    """All of it describes; what is proven is for the findings to say."""

    def __init__(self, fit: FitResults) -> None:
        self.fit = fit

    @cached_property
    def betas(self) -> pd.DataFrame:
        """By stock, with `true_beta` and so on for the demo. Empty for results of format 1."""
        table, truth = stock_betas(self.fit).set_index("stock"), truth_of(self.fit)
        if truth is None:
            return table
        return table.assign(**{f"true_{name}": truth[name].to_series() for name in TRUE_BETAS})

    @property
    def has_truth(self) -> bool:
        return "true_beta" in self.betas and bool(self.betas["true_beta"].count())

    @cached_property
    def medians(self) -> pd.Series:
        return self.betas.median(numeric_only=True)

    @cached_property
    def sectors(self) -> pd.DataFrame:
        """The table of betas by sector, and the means of the true betas."""
        true = self.betas.filter(like="true_").groupby(sector_of(self.fit)).mean()
        return sector_betas(self.fit).join(true, on="sector")

    @cached_property
    def histogram(self) -> pd.DataFrame:
        """`stocks` and `true` counts from `low` to `high`. The end bins hold the outliers too."""
        betas = self.betas.filter(["beta", "true_beta"]).rename(
            columns={"beta": "stocks", "true_beta": "true"}
        )
        low, high = betas["stocks"].quantile([0.005, 0.995], interpolation="nearest")
        bins = int(np.clip(2 * np.sqrt(len(betas)), 10, 30))
        edges = np.linspace(min(low, 0), max(high, 1.5), bins + 1)
        counts = {
            name: np.histogram(values.dropna().clip(edges[0], edges[-1]), edges)[0]
            for name, values in betas.items()
        }
        return pd.DataFrame({"low": edges[:-1], "high": edges[1:], **counts})

    @cached_property
    def through_the_day(self) -> pd.DataFrame:
        """The QUANTILES for the night and each part of the day, and the `true` median."""
        table = beta_spread(self.fit).set_index("time")[list(QUANTILES)]
        true = {
            f"{end} hour": self.medians.get(f"true_beta_{end}_hour") for end in ("first", "last")
        }
        return table.assign(true=pd.Series(true, dtype=float))

    @cached_property
    def minutes(self) -> tuple[float, float]:
        """Of a bar, and of the market's earlier bars that count toward the beta with lags."""
        bar = prices.bar_seconds(self.fit)
        return bar / 60, lags_of(bar, len(self.fit["v"])) * bar / 60

    @cached_property
    def speed(self) -> pd.DataFrame:
        """Median betas without and with lags, of ALL stocks and of any SLOW ones."""
        betas = self.betas.filter(regex="^(true_)?beta(_with_lags)?$")
        groups = {ALL: betas, SLOW: betas[self.betas["stale_prices"]]}
        rows = {
            n: {**group.median(), "stocks": len(group)} for n, group in groups.items() if len(group)
        }
        return pd.DataFrame.from_dict(rows, "index").astype({"stocks": int})

    @cached_property
    def changed(self) -> dict[str, pd.Index]:
        """The stocks whose test rejects one beta over the days, as their beta ROSE or FELL."""
        rejected = self.betas[self.betas["change_p"] < SIGNIFICANCE]
        rose = rejected["beta_after"] > rejected["beta_before"]
        return {ROSE: rejected.index[rose], FELL: rejected.index[~rose]}

    @cached_property
    def by_period(self) -> pd.DataFrame:
        """The QUANTILES of each period's betas, and the `true` median; empty without several."""
        parts = {period: Overview(part) for period, part in self.fit.periods.items()}
        rows = {
            str(period): {name: part.betas["beta"].quantile(q) for name, q in QUANTILES.items()}
            | {"true": part.medians.get("true_beta", np.nan)}
            for period, part in parts.items()
            if len(part.betas)
        }
        return pd.DataFrame.from_dict(rows if len(rows) > 1 else {}, "index")

    @cached_property
    def over_the_days(self) -> pd.DataFrame:
        """The median beta of ALL stocks and of those that `changed`, and `true_all` and so on.

        A row is a stretch of days, named by its middle one. A stock's daily betas are averaged.
        """
        estimated = self.fit.read("daily_beta").dropna("fit_day", how="all")
        if not estimated.size:
            return pd.DataFrame()
        days, paths = np.datetime_as_string(estimated["fit_day"].values, "D"), {"": estimated}
        if (truth := truth_of(self.fit)) is not None:
            paths["true_"] = truth["beta_path"].reindex_like(estimated).transpose(*estimated.dims)
        count = int(np.clip(len(days) // LEAST_DAYS, 2, MOST_STRETCHES))
        stretch = np.arange(len(days)) * count // len(days)
        columns = {}
        for prefix, daily in paths.items():
            betas = (
                pd.DataFrame(daily.values.T, columns=daily["stock"].values)
                .groupby(stretch)
                .mean()
                .T
            )
            for name, stocks in {ALL: self.betas.index, **self.changed}.items():
                columns[prefix + name] = betas.reindex(stocks).median()
        middles = [days[int(np.median(np.flatnonzero(stretch == n)))] for n in range(count)]
        return pd.DataFrame(columns).set_axis(middles).dropna(axis="columns", how="all")
