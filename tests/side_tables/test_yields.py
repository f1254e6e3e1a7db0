import zipfile

import pandas as pd
import pytest

from fcapm_dask import DataError, DataWarning
from fcapm_dask.side_tables.kinds import Yields
from fcapm_dask.side_tables.yields import read_yields
from tests.side_tables.samples import SAMPLES

pytestmark = pytest.mark.filterwarnings("error::fcapm_dask.DataWarning")

TITLE = "This file was made up, for a test.\n\n"
CREDIT = "\nCopyright 2023 Nobody and Nobody Else\n"
ANNUAL = (
    "\n Annual Factors: January-December \n,Mkt-RF,SMB,HML,RF\n  2022, -21.6, -7.0, 26.0, 1.43\n"
)
THREE = ",Mkt-RF,SMB,HML,RF\n"
MONTHLY = THREE + "202302, -2.58, 1.21, -0.78, 0.34\n202303, 2.51, -5.59, -9.01, 0.36\n" + ANNUAL
BUND = "BBSIS.D.I.ZST.ZI.EUR.S1311.B.A604.R{}XX.R.A.A._Z._Z.A"


def series(name, year, *values):
    days = pd.bdate_range(f"{year}-06-01", periods=len(values))
    return f"date,{name}\n" + "".join(f"{d:%F},{v}\n" for d, v in zip(days, values, strict=True))


def on(path, day):
    percent, dated = Yields(str(path), *read_yields([path])).on([day])
    assert str(dated[0]) == day
    return percent[0]


@pytest.mark.parametrize(
    ("name", "percent"), [("french-daily", 5.02), ("french-wrds", 5.02), ("ecb-api", 2.9)]
)
def test_samples_that_are_sure(name, percent):
    assert read_yields([SAMPLES / f"rf-{name}.csv"])[1] == pytest.approx([percent] * 130)


@pytest.mark.parametrize("name", ["french-renamed", "french-rf-only"])
def test_samples_that_are_likely(name):
    with pytest.warns(DataWarning, match="taken as percent a day"):
        assert read_yields([SAMPLES / f"rf-{name}.csv"])[1] == pytest.approx([5.02] * 130)


@pytest.mark.parametrize(
    ("text", "day", "percent"),
    [
        (MONTHLY, "2023-03-31", 4.32),
        (MONTHLY.replace(",", "  "), "2023-02-15", 4.08),
        (THREE + "20230303,1.9,0,0,0.090\n20230310,-5.1,0,0,0.091\n", "2023-03-06", 4.368),
        (THREE + "20210601,0.5,0,0,0.000\n20210602,-0.3,0,0,0.000\n", "2021-06-02", 0),
        (THREE + "20200701,0.5,0,0,0.001\n20200702,-0.3,0,0,0.001\n", "2020-07-02", 0.251),
        (
            ",Mkt-RF,SMB,HML,RMW,CMA,RF\n20230301,-0.4,0,0,0,0,0.02\n20230302,0.7,0,0,0,0,0.02\n",
            "2023-03-02",
            5.02,
        ),
        ("dateff,mktrf,rf\n2023-02-28,-0.02,0.0034\n2023-03-31,0.03,0.0036\n", "2023-03-01", 4.32),
    ],
    ids=["monthly", "txt", "weekly", "zero", "near zero", "five factors", "wrds monthly"],
)
def test_frenchs_downloads(text, day, percent, tmp_path):
    with zipfile.ZipFile(tmp_path / "factors.zip", "w") as archive:
        archive.writestr("Factors.CSV", (TITLE + text + CREDIT).replace("\n", "\r\n"))
    assert on(tmp_path / "factors.zip", day) == pytest.approx(percent)


@pytest.mark.parametrize(
    "text",
    [
        f'"";{BUND.format(10)};{BUND.format("01")};{BUND.format("01")}_FLAGS\n'
        '"";10,0 Jahre;1,0 Jahre;\n'
        "Dezimalstellen;2;2;\nStand vom;2023-07-03 12:29:02;2023-07-03 12:29:02;\n"
        '2023-06-13;2,4;3,10;\n2023-06-17;.;.;Kein Wert vorhanden\n"";Bemerkung;;\n',
        "KEY,TIME_PERIOD,OBS_VALUE,DECIMALS\nYC.SR_1Y,2023-06-13,3.1,6\nYC.SR_11Y,2023-06-13,2,6\n",
        '"DATE","TIME PERIOD","Spot rate (YC.B.U2.SR_1Y)"\n"2023-06-13","13 Jun 2023","3.1"\n',
        "DATE,IUDSOIA\n13 Jun 2023,3.1\n",
        '"Unit:","Percent","Percent"\n"Time Period","RIFLGFCM01_N.B","RIFLGFCY01_N.B"\n'
        "2023-06-13,5,3.1\n2023-06-19,ND,ND\n",
        "曲线名称,日期,6月,1年,10年\n国债,2023-06-13,2,3.1,4\n",
        "date,Mkt-RF,RF,DGS1\n2023-06-12,0.5,0.02,3\n2023-06-13,0.5,0.02,3.1\n",
        "1 Yr,When\n3.1,20230613\n",
        "date,Mkt-RF,RF\n2023-06-12,0.5,3.1\n2023-06-13,0.5,3.1\n",
    ],
    ids=["bundesbank", "sdmx", "ecb", "boe", "h15", "chinabond", "merged", "turned", "annualised"],
)
def test_other_downloads(text, file):
    assert on(file(text), "2023-06-13") == 3.1


@pytest.mark.parametrize("name", ["1 Yr", "value", "rf"])
@pytest.mark.parametrize(
    ("year", "values"),
    [
        (2021, (0.04, 0.05, 0.04)),
        (2021, (0.05, 0.05, 0.05)),
        (2014, (0.01, 0.02, 0.0)),
        (2023, (-0.11, -0.12, 0.01)),
        (2023, (4.7, 4.7, 4.7)),
    ],
)
def test_real_yields_near_zero_are_taken_as_they_are(name, year, values, file):
    assert read_yields([file(series(name, year, *values))])[1].tolist() == list(values)


@pytest.mark.parametrize("name", ["1 Yr", "value", "rf", "anything"])
@pytest.mark.parametrize(
    ("year", "values"),
    [
        (2023, (0.047, 0.048)),
        (2023, (0.0187, 0.0188)),
        (2023, (0.000187, 0.000188)),
        (2021, (0.0004, 0.0005)),
        (2021, (-0.0066, -0.0067)),
    ],
)
def test_fractions_and_daily_rates_draw_a_warning(name, year, values, file):
    with pytest.warns(DataWarning, match="give percent a year"):
        read_yields([file(series(name, year, *values))])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2023-06-13,3\n2023-06-13,4\n", "several yields for 2023-06-13"),
        ("2023-06-13,-99.99\n", "holds -99.99"),
        ("2023-06-13,3.1\nJune,3.2\n", "'June' .* is not a date"),
    ],
)
def test_bad_rows_are_refused(rows, message, file):
    with pytest.raises(DataError, match=message):
        read_yields([file("date,yield\n" + rows)])


def test_a_yield_without_a_date_is_counted(file):
    with pytest.warns(DataWarning, match=r"without a date \(1\)"):
        read_yields([file("date,yield\n2023-06-13,3.1\n,3.2\n")])


def test_real_files_agree_and_draw_no_warning(shared):
    tables = shared / "data" / "tables"
    for path in tables.glob("treasury_*.csv"):
        assert read_yields([path])[1].tolist() == pd.read_csv(path)["1 Yr"].tolist()[::-1]
    bills = on(tables / "F-F_Research_Data_Factors_daily.CSV.gz", "2023-07-31")
    assert bills == pytest.approx(on(tables / "DGS1.csv", "2023-07-31"), abs=0.3)
