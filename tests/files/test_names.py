import pytest

from fcapm_dask.files.dialect import key
from fcapm_dask.files.sources import stem


@pytest.mark.parametrize(
    ("expected", "names"),
    [
        ("acilis", ["Açılış", "AÇILIŞ", "Acilis", "Ac\u0327ılıs\u0327"]),
        ("tarih", ["TARİH", "Tarih"]),
        ("bidprice", ["<Bid Price>", "Ｂｉｄ　Ｐｒｉｃｅ", "bid_price"]),
        ("cloture", ["Clôture"]),
        ("コード", ["ｺｰﾄﾞ", "コード"]),
        ("последний", ["ПОСЛЕДНИЙ"]),
        ("종가", ["종가", "\u110c\u1169\u11bc\u1100\u1161"]),
    ],
)
def test_spellings_of_a_name_have_one_key(expected, names):
    assert set(map(key, names)) == {expected}


def test_a_stem_has_no_extensions():
    names = ["a/BF.B.dta.gz", "BF.B.sas7bdat", "BF.B.XPT.zip"]
    assert set(map(stem, names)) == {"BF.B"}
