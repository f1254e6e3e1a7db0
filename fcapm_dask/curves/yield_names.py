"""What yield_names.toml says, ready to compare with a file's columns."""

import re

import numpy as np

from fcapm_dask.files.package_data import keys_of, read_package_table

_TABLE = read_package_table(__name__, "yield_names.toml")

DATES = keys_of(_TABLE["date"])
ONE_YEAR = keys_of(_TABLE["one_year"])
ANY_YIELD = keys_of(_TABLE["any_yield"])
PERIOD_RATES = keys_of(_TABLE["period_rate"])
MARKET_FACTORS = keys_of(_TABLE["market_factor"])
FACTORS = MARKET_FACTORS + keys_of(_TABLE["other_factor"])
ONE_YEAR_MARK = re.compile("|".join(_TABLE["one_year_marks"]), re.IGNORECASE)
NEAR_ZERO = np.array(_TABLE["near_zero"], dtype="datetime64[D]")
