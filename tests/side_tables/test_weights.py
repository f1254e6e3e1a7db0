import pytest

from fcapm_dask import DataError, DataWarning
from fcapm_dask.securities import Securities
from fcapm_dask.side_tables.book import read_weights
from tests.side_tables.samples import HELD, SAMPLES, STOCKS, VANGUARD

pytestmark = pytest.mark.filterwarnings("error::fcapm_dask.DataWarning")


def weights(path, stocks=STOCKS):
    return read_weights(path, Securities(stocks)).values.to_dict()


def held(*values):
    return pytest.approx(dict(zip(HELD, values, strict=False)))


@pytest.mark.parametrize("name", ["firms-ishares-download", "weights-ishares-cash"])
def test_cash_is_left_out_aloud_even_where_a_stock_has_its_symbol(name):
    with pytest.warns(DataWarning, match=r"cash.* 0\.001 in all: USD"):
        assert weights(SAMPLES / f"{name}.csv", [*STOCKS, "USD"]) == held(0.5, 0.3, 0.199)


@pytest.mark.parametrize("name", ["weights-spdr-percent", "firms-invesco"])
def test_a_funds_weights_are_percent(name):
    assert weights(SAMPLES / f"{name}.csv") == held(0.5, 0.3, 0.2)


def test_vanguards_smallest_weights_come_from_their_value_and_its_bonds_are_no_stocks(file):
    with pytest.warns(DataWarning) as caught:
        assert weights(file(VANGUARD)) == held(0.6, 0.39, 5e-5)
    bonds, unlisted = (str(warning.message) for warning in caught)
    assert "'Fixed income'" in bonds and "0.005 in all: Unlisted" in unlisted


def test_ones_own_fractions_stay_beside_positions(file):
    text = "symbol,shares,weight\n699991,10,1.5\n699992,-3,-0.5\n"
    assert weights(file(text)) == held(1.5, -0.5)


@pytest.mark.parametrize(
    ("text", "warning", "expected"),
    [
        ("con_code,weight\n699991.SH,60\n699992.SH,40\n", "taken as percent", (0.6, 0.4)),
        ("symbol,Weight (%)\n699991,0.9\n699992,0.5\n", "taken as fractions", (0.9, 0.5)),
        ("symbol,weight\n699991,0.9\nCASH,0.1\n", "left out as cash", (0.9,)),
    ],
)
def test_what_is_not_sure_is_said(text, warning, expected, file):
    with pytest.warns(DataWarning, match=warning):
        assert weights(file(text)) == held(*expected)


def test_a_fund_of_other_stocks_is_refused():
    with pytest.raises(DataError, match=r"the fit has no 699991\.XSHG"):
        weights(SAMPLES / "weights-spdr-percent.csv", ["AAPL"])


@pytest.mark.parametrize(
    "name", ["权重", "構成比率", "비중", "AĞIRLIK", "Вес", "Gewichtung", "Pondération", "Peso"]
)
def test_names_in_other_languages(name, file):
    assert weights(file(f"code,x,{name} (%)\n699991,1,60\n699992,2,40\n")) == held(0.6, 0.4)


@pytest.mark.parametrize(
    ("name", "apple"), [("IVV_holdings.csv", 0.0716), ("holdings-daily-us-en-spy.xlsx", 0.06623312)]
)
def test_real_funds_downloads(name, apple, shared):
    with pytest.warns(DataWarning, match="left out"):
        assert weights(shared / "data/tables" / name, ["AAPL"]) == pytest.approx({"AAPL": apple})
