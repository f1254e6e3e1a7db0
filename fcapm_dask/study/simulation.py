"""The settings of the simulated market."""

from dataclasses import dataclass

from fcapm_dask.study.fields import Settings, setting, whole_number

SIMULATED_MARKET = "MKT"
SIMULATED_TICKS, SIMULATED_FIRMS = "ticks", "firms.csv"


@dataclass(frozen=True, kw_only=True)
class SimulationSettings(Settings):
    stocks: int = setting(60, whole_number(1, 10_000), "N", "Stocks besides the market.")
    days: int = setting(120, whole_number(42, 5_000), "N", "Trading days, up to the end of 2021.")
    seed: int = setting(0, whole_number(0), "N", "The same seed gives the same market.")
