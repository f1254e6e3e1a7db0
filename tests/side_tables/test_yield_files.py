import pytest

from fcapm_dask.errors import DataError
from fcapm_dask.side_tables.yields import read_yields


def test_yields_of_treasury_and_fred(file):
    treasury = file('Date,"1 Mo","1 Yr"\n01/13/2021,9,0.12\n01/12/2021,9,0.11\n', "t.csv")
    fred = file("observation_date,DGS1\n2021-01-11,0.10\n2021-01-12,0.5\n2021-01-18,.\n", "f.csv")
    days, percent = read_yields([fred, treasury])
    assert days.astype(str).tolist() == ["2021-01-11", "2021-01-12", "2021-01-13"]
    assert percent.tolist() == [0.10, 0.11, 0.12]
    with pytest.raises(DataError, match="no one-year yield"):
        read_yields([file("Date,2 Yr,5 Yr\n2021-01-11,1,2\n")])
