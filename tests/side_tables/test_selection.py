import numpy as np
import pandas as pd
import pytest

from fcapm_dask import SettingError, tables
from fcapm_dask.analysis.quality import quality_notes
from fcapm_dask.results.opening import open_fit
from fcapm_dask.side_tables.characteristics import is_identifier, select

CODES = "firm_id,CompanyID,PERMNO_x,gvkey.1,SIC4,CIK number,Zip Code,Unnamed: 0,No.,#,证券代码"
NUMBERS = "Dividend Yield,Bid,Liquidity,Idio vol,Basic EPS,Number of employees,Index weight,市盈率"


@pytest.mark.parametrize("column", [*CODES.split(","), *NUMBERS.split(",")])
def test_identifiers_are_known_by_a_whole_word(column):
    assert is_identifier(column) == (column in CODES.split(","))


def test_repeats_are_known_by_their_name_or_their_order():
    size, price, other = np.random.default_rng(0).normal(size=(3, 50))
    columns = {"lnMC": size, "lnP": price, "Smallness": -np.exp(size), "Price": price + other}
    columns |= {"52 Week High": price + other + 1, "Sales": size + other, "firm_id": other}
    found = select(pd.DataFrame(columns), ())
    assert found.names == ["lnMC", "lnP", "Sales"]
    assert "identifiers: firm_id." in found.notes[0]
    assert "Smallness (lnMC), Price (lnP), 52 Week High (lnP)" in found.notes[0]
    assert select(pd.DataFrame(columns), ["price", "firm_id"]).names == ["Price", "firm_id"]


def test_the_report_says_what_it_leaves_out_and_sorts_on_what_is_chosen(
    fcapm, demo_dir, tmp_path, undrawn
):
    firms = pd.read_csv(demo_dir / "firms.csv")
    firms = firms.assign(CIK=firms.index + 1000, Size=np.exp(firms.lnMC), Age=firms.index % 7)
    firms.to_csv(path := tmp_path / "firms.csv", index=False)
    store = demo_dir / "store"
    assert set(firms) & set(tables.deciles(store, firms=path).characteristic) >= {"Age", "lnMC"}
    assert not {"CIK", "Size"} & set(tables.gains(store, firms=path).characteristic)
    notes = " ".join(quality_notes(open_fit(store, firms=path)))
    assert "identifiers, not characteristics: CIK" in notes and "Size (lnMC)" in notes
    with pytest.raises(SettingError, match="did you mean Age"):
        tables.deciles(store, firms=path, characteristics="Ages")
    flags = "--firms", path, "--out", tmp_path / "out", "--characteristics", "Size,LEV"
    assert fcapm("report", store, *flags).exit_code == 0
    for name in ("deciles", "gains"):
        written = pd.read_csv(tmp_path / "out" / "tables" / f"{name}.csv")
        assert list(written.characteristic.unique()) == ["Size", "LEV"]
