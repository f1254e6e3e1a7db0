import pytest

from fcapm_dask.securities import match_symbols

SPELLINGS = [
    ("BF-B", ["BF.B", "BF.A", "BF"], "BF.B"),
    ("BLK.N", ["BLKN", "BLK"], "BLK"),
    ("BRKb.N", ["BRK.A", "BRK.B"], "BRK.B"),
    ("spy", ["SPY.P"], "SPY.P"),
    ("0700.HK", ["700"], "700"),
    ("BF.B", ["BF"], None),
    ("BP", ["BP.L", "BP.N"], None),
    ("BP.L", ["BP.N"], None),
    ("000009.SZ", ["000009.XSHG"], None),
    ("SZSE:000009", ["sh.000009"], None),
    ("sz000009", ["000009.XSHG", "000009.XSHE"], "000009.XSHE"),
    ("000009", ["000009.XSHG", "000009.XSHE"], None),
    ("000300", ["000300.XSHG"], "000300.XSHG"),
    ("8", ["000008.XSHE", "600008.XSHG"], "000008.XSHE"),
    ("8.0", ["80", "sz.000008"], "sz.000008"),
    ("00700", ["000700.XSHE"], None),
    ("0700.HK", ["sz.000700"], None),
    ("bj.830799", ["830799.BJ"], "830799.BJ"),
]


@pytest.mark.parametrize(("wanted", "available", "match"), SPELLINGS)
def test_symbols_match_only_where_one_can_be_meant(wanted, available, match):
    assert match_symbols([wanted], available).get(wanted) == match


def test_chinese_libraries_find_each_others_symbols():
    spellings = ["sh.600000", "600000.SH", "600000.XSHG", "600000.SS", "SH600000", "600000"]
    for wanted in spellings:
        for stored in spellings:
            assert match_symbols([wanted], [stored, "600001.SH"]) == {wanted: stored}


def test_a_firms_bare_code_is_never_a_shanghai_index():
    assert match_symbols(["9"], ["000009.XSHG"], firms_only=True) == {}
    both = ["000009.XSHG", "000009.XSHE"]
    assert match_symbols(["000009"], both, firms_only=True) == {"000009": "000009.XSHE"}
