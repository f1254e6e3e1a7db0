"""The settings of the simulated market."""

from dataclasses import dataclass

from fcapm_dask.study.fields import Settings, setting, whole_number
from fcapm_dask.study.fit import MIN_DAYS

SIMULATED_MARKET = "MKT"
SIMULATED_TICKS, SIMULATED_FIRMS = "ticks", "firms.csv"
TEST_DAYS = 62  # a finding needs 60, and fits leave out half days


@dataclass(frozen=True, kw_only=True)
class SimulationSettings(Settings):
    stocks: int = setting(60, whole_number(1, 10_000), "N", "How many stocks, besides the market.")
    days: int = setting(
        120, whole_number(42, 5_000), "N", "How many trading days, up to the end of 2021."
    )
    seed: int = setting(0, whole_number(0), "N", "The same seed gives the same market.")

    @property
    def train_days(self) -> int | None:
        """For the demo's fit: fewer than the usual 80%, where that leaves days to prove a gain."""
        days = self.days - TEST_DAYS - self.days // 250  # 2020 has more half days
        return days if MIN_DAYS <= days < 0.8 * self.days else None
