import html
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import polars as pl
import pytest

import fcapm_dask
from fcapm_dask import DataError, DataWarning
from fcapm_dask.analysis.findings import findings
from fcapm_dask.reporting.tables import printed
from fcapm_dask.reporting.tables.contents import report_tables
from fcapm_dask.reporting.tables.printed import Printed
from fcapm_dask.results.opening import open_fit
from tests.reporting.awkward import FORMULA, MARKUP, SCRIPT, TEX
from tests.stores import add_prices, sessions, simulated_prices

PAPERS_TABLES = {"summary", "sectors", "deciles", "timing", "tests"}
PAPERS_FIGURES = {"cidr", "surfaces", "stock-scores", "violins-r2", "violins-rmse", "violins-rmspe"}


def names(folder, suffix):
    return {path.stem for path in folder.glob(f"*/*.{suffix}")}


def prose(folder):
    page = (folder / "index.html").read_text(encoding="utf-8")
    return page[page.index("<body>") : page.index("<script")]


def test_the_demo_has_every_table_and_figure_of_the_paper(demo_dir):
    folder = demo_dir / "report"
    for suffix in ("csv", "xlsx", "tex"):
        assert names(folder, suffix) >= PAPERS_TABLES
    assert names(folder, "png") == names(folder, "pdf") >= PAPERS_FIGURES
    assert len(re.findall("<img ", prose(folder))) == len(names(folder, "png"))
    assert all((folder / link).is_file() for link in re.findall('href="([^#"]+)"', prose(folder)))
    assert pd.read_csv(folder / "tables/deciles.csv")["characteristic"].nunique() == 11
    assert "on simulated data" in prose(folder)


def test_the_sector_table_is_the_mean_of_the_stored_scores(demo_dir):
    table = pd.read_csv(demo_dir / "report/tables/sectors.csv").set_index(["sector", "model"])
    scores = fcapm_dask.open_results(demo_dir / "store")[["r2", "rmse", "rmspe"]]
    scores = scores.reset_coords(drop=True).to_dataframe()
    scores = scores.join(pd.read_csv(demo_dir / "firms.csv", index_col="symbol").sector, on="stock")
    expected = scores.groupby(["sector", "model"]).mean()
    np.testing.assert_allclose(table.loc[expected.index, list(expected)], expected)


def test_every_printed_score_has_its_caveats(report):
    floats = [
        part
        for path in report.glob("tables/*.tex")
        for part in path.read_text(encoding="utf-8").split(r"\begin{table}")
        if re.search("R.textsuperscript|RMSE|RMSPE", part)
    ]
    assert len(floats) >= 7
    for part in floats:
        body = part.split(r"\bottomrule")[0]
        assert ("not comparable" in part) == ("capm" in body)
        assert "more information, not a better estimator" in part
        assert ("no forecast" in part) == bool(re.search("RMSPE|Out-of-sample|Gain of", body))
    notes = pl.read_excel(report / "tables/stocks.xlsx", sheet_name="Notes", has_header=False)
    assert "no forecast" in notes.item(0, 0)


def test_what_goes_beyond_the_paper_is_shown(report):
    assert names(report, "csv") >= {"models", "factors", "bands", "portfolio", "backtest"}
    assert names(report, "png") >= {
        *("baseline", "betas", "factors-adaptive", "factors-pflm"),
        *("surface-bands", "prediction", "portfolio", "backtest"),
    }


def test_names_stay_text(report):
    page = (report / "index.html").read_text(encoding="utf-8")
    assert MARKUP not in page and SCRIPT not in page
    assert html.escape(MARKUP) in prose(report)
    assert set(pd.read_csv(report / "tables/sectors.csv").sector) > {MARKUP, f"'{FORMULA}", TEX}
    assert set(pl.read_excel(report / "tables/sectors.xlsx")["sector"]) > {MARKUP, FORMULA, TEX}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_sets_names_as_typed(report, tmp_path):
    shutil.copytree(report / "tables", tmp_path, dirs_exist_ok=True)
    signs = [chr(code) for code in (*range(256), 0x3B2, 0x2212, 0x1F600)]
    every_sign = Printed(r"\input{x}", ["a", "b"], [[[sign, sign * 2] for sign in signs]])
    with (tmp_path / "timing.tex").open("a", encoding="utf-8") as file:
        file.write(printed.floats("signs", [every_sign]))
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    assert "Float too large" not in run.stdout
    sectors = (tmp_path / "sectors.tex").read_text(encoding="utf-8")
    assert r"\textless{}b\textgreater{}R\&D 5\%\_\textless{}/b\textgreater{}" in sectors


@pytest.mark.parametrize(
    ("grid", "settings", "absent"),
    [
        (("XNYS", 300, 78), {"models": "capm"}, {"surfaces", "scores", "portfolio"}),
        (("XHKG", 1800, 11), {"train_days": 45, "models": "fpcr,realized"}, {"violins-rmspe"}),
        (("24/7", 1800, 48), {"market": "equal-weight", "models": "adaptive"}, {"surfaces"}),
    ],
)
@pytest.mark.filterwarnings("ignore:No day is left")
def test_one_stock_on_other_grids_with_few_models(grid, settings, absent, tmp_path, unrendered):
    calendar, bar_seconds, bars = grid
    symbols, prices = simulated_prices(1, 45)
    days = sessions(45, "2021-03-01", calendar)
    store = add_prices(tmp_path / "store", symbols, prices[..., :bars], days, calendar, bar_seconds)
    fcapm_dask.fit(store, **{"market": "MKT"} | settings)
    folder = fcapm_dask.report(store, tmp_path / "report").parent
    assert {"cidr", "violins-r2"} <= names(folder, "png")
    assert not absent & names(folder, "png")
    assert "too few stocks" in prose(folder) and "simulated" not in prose(folder)
    assert not re.search(r"\bnan\b", re.sub('src="[^"]*"', "", prose(folder)))


def test_years_are_compared_and_staleness_is_flagged(tmp_path, unrendered):
    symbols, prices = simulated_prices(3, 101)
    days, store, out = sessions(101, "2020-10-21"), tmp_path / "store", tmp_path / "report"
    add_prices(store, symbols, prices[:, :100], days[:100])
    firms = tmp_path / "firms.csv"
    firms.write_text(f"symbol,year,sector\n{symbols[1]},2020,Old\n{symbols[1]},2021,New\n")
    fcapm_dask.fit(store, "MKT", by="year", models="realized", firms=firms)
    add_prices(store, symbols, prices[:, 100:], days[100:])
    with pytest.warns(DataWarning) as caught:
        fcapm_dask.report(store, out)
    assert [str(warning.message)[:19] for warning in caught] == [
        "Prices have changed",
        "A firms file has no",
    ]
    assert "These results are stale" in prose(out) and "with the market, 2021</h1>" in prose(out)
    assert pd.read_csv(out / "tables/years.csv").year.tolist() == [2020, 2021]
    for year in (2020, 2021):
        first_table = pd.read_csv(out / f"tables/summary-{year}.csv")
        assert first_table["n"][0] == fcapm_dask.tables.summary(store, f"default-{year}")["n"][0]
        assert f"characteristics, {year}" in (out / f"tables/summary-{year}.tex").read_text()
    assert pd.read_csv(out / "tables/sectors-2020.csv").sector.tolist() == ["Old"]
    assert pd.read_csv(out / "tables/sectors.csv").sector.tolist() == ["New"]
    assert {"years", "violins-rmspe-2020"} <= names(out, "png")
    assert {"deciles-2020", "deciles-2021"} <= names(out, "tex")

    firms.unlink()
    with pytest.warns(DataWarning, match="Going on without the fit's firms file"):
        fcapm_dask.report(store, out, name="default-2020")
    assert "stale" not in prose(out)
    assert not {"years", "sectors-2020"} & (names(out, "csv") | names(out, "png"))
    with pytest.raises(DataError, match=r"firms\.csv"):
        fcapm_dask.report(store, out, name="default-2020", firms=firms)


def test_the_page_says_each_caveat_once_and_every_figure_has_its_title(report, demo_dir):
    for folder in (report, demo_dir / "report"):
        text = html.unescape(prose(folder))
        caveats = (
            *("no forecast", "not comparable", "Each violin is", "Stocks of one sector move"),
            *("earlier days alone", "before (trading )?costs", "turnover(</b>| that)"),
            "rare, huge days|worst days are rare|no difference here is proven",
        )
        assert [len(re.findall(c, text, re.IGNORECASE)) for c in caveats] == [1] * len(caveats)
        assert text.count("more information, not a better") == (folder == report)
        captions = (folder / "figures" / "captions.txt").read_text(encoding="utf-8")
        titles = re.findall('<img src="[^"]*" width="\\d+" alt="([^"]*)"', prose(folder))
        assert titles and all(f"\n{html.unescape(title)}." in captions for title in titles)
        ids = set(re.findall(' id="([^"]+)"', text))
        assert set(re.findall('href="#([^"]+)"', text)) <= ids


def test_every_finding_and_printed_table_is_on_the_page(demo_dir):
    fit = open_fit(demo_dir / "store")
    text = html.unescape(prose(demo_dir / "report"))
    assert all(finding.text in text for finding in findings(fit))
    titles = [part.title for table in report_tables(fit) for part in table.printed]
    assert [title for title in titles if title not in text] == []
    assert 'role="alert"' not in text
