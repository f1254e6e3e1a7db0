import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy import stats

from fcapm_dask import SettingError, figures
from fcapm_dask.analysis.betas import stock_betas
from fcapm_dask.analysis.deciles import decile_scores
from fcapm_dask.analysis.findings import findings
from fcapm_dask.analysis.truth import truth_of
from fcapm_dask.reporting.caveats import NO_FORECAST
from fcapm_dask.reporting.figures.canvas import Canvas, draw
from fcapm_dask.reporting.figures.cross_section import (
    against_baseline,
    decile_means,
    through_deciles,
)
from fcapm_dask.reporting.figures.curves import beta_curves
from fcapm_dask.reporting.figures.gallery import Picture, figure_files
from fcapm_dask.reporting.figures.surfaces import stock_response
from fcapm_dask.results.opening import open_fit
from tests.reporting.awkward import MARKUP, TEX


@pytest.fixture(scope="module")
def demo(demo_dir):
    return open_fit(demo_dir / "store")


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def test_titles_and_caveats_leave_the_files_for_their_captions(demo, demo_dir):
    plain = draw(against_baseline, demo, for_a_caption=True)
    assert plain.title not in words(plain) and "forecast" not in words(plain)
    whole = words(draw(against_baseline, demo))
    assert plain.title in whole and NO_FORECAST in whole
    folder = demo_dir / "report" / "figures"
    captions = dict(c.split("\n", 1) for c in (folder / "captions.txt").read_text().split("\n\n"))
    assert set(captions) == {f"{path.name}, {path.stem}.pdf" for path in folder.glob("*.png")}
    assert {"truth.png", "beta-path.png", "deciles-r2_out.png"} <= {
        k.split(",")[0] for k in captions
    }
    assert all(text[0].isupper() for text in captions.values())
    assert NO_FORECAST in captions["baseline.png, baseline.pdf"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_captions_compile_whatever_the_names(demo_dir, tmp_path):
    folder = shutil.copytree(demo_dir / "report" / "figures", tmp_path / "figures")
    pdf = (folder / "truth.pdf").read_bytes()
    odd = Picture(MARKUP, 1, TEX + r"]\input{x}", (TEX + "…",), pdf=pdf)
    (folder / "truth.tex").write_bytes(figure_files({"truth": odd})["figures/truth.tex"])
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, errors="replace")
    assert run.returncode == 0 and "Float too large" not in run.stdout, run.stdout[-2000:]


def test_deciles_show_students_intervals_and_mark_what_the_findings_claim(demo, demo_dir):
    size = pd.read_csv(demo_dir / "firms.csv", index_col=0)["lnMC"]
    groups = stock_betas(demo).set_index("stock")["delay"].groupby(pd.qcut(size, 10, labels=False))
    expected = [stats.ttest_1samp(own, 0).confidence_interval() for _, own in groups]
    figure = draw(decile_means, demo, measure="delay")
    bars = np.array(figure.axes[0].collections[0].get_segments()[:10])
    (lower, upper), (least, most) = bars[..., 1].T, np.transpose(expected)
    assert (
        stats.skew(groups.obj - groups.transform("mean")) * (upper - most + lower - least).sum() > 0
    )
    assert np.allclose(lower, least) or np.allclose(upper, most)  # only one side is widened
    assert (lower <= least + 1e-12).all() and (upper >= most - 1e-12).all()
    names = [text.get_text() for axes in figure.axes for text in axes.texts]
    claimed = {c for finding in findings(demo) for c in finding.claims if c.startswith("delay")}
    assert {f"delay by {name[:-2]}" for name in names if name.endswith(" *")} == claimed


def test_a_figure_of_gains_shows_zero_when_every_decile_loses(demo):
    sort = pd.DataFrame({"mean": np.linspace(-4, -3, 10)}).eval("lower = mean - 1")
    through_deciles(
        canvas := Canvas(demo, [], False),
        {"size": sort.eval("upper = mean + 1")},
        [],
        "",
        "",
        [],
        with_zero=True,
    )
    figure = canvas.figure
    assert figure.axes[0].get_ylim()[1] > 0
    assert [0, 0] in [list(line.get_ydata()) for line in figure.axes[0].lines]


def test_nothing_is_marked_without_sectors(demo_dir, tmp_path):
    firms = pd.read_csv(demo_dir / "firms.csv").drop(columns="sector")
    axes = Figure().subplots()
    figures.deciles(demo_dir / "store", firms=firms, characteristics="ILLIQ", ax=axes)
    assert [text.get_text() for text in axes.texts] == ["ILLIQ"]
    with pytest.raises(SettingError, match="no model"):
        figures.deciles(demo_dir / "store", measure="beta", model="pflm")
    with pytest.raises(SettingError, match="did you mean delay"):
        figures.deciles(demo_dir / "store", measure="dealy")


def test_the_demos_figures_of_a_stock_show_its_truth(demo):
    true = truth_of(demo).sel(stock="SIM004")
    first = draw(stock_response, demo, stock="SIM004").axes[0]
    np.testing.assert_array_equal(first.images[0].get_array(), true.response.T)
    over_days = draw(beta_curves, demo, stock="SIM004").axes[2]
    np.testing.assert_array_equal(over_days.lines[-1].get_ydata(), true.beta_path)


def test_the_papers_deciles_have_high_minus_low(demo, demo_dir):
    lines = (demo_dir / "report" / "tables" / "deciles.tex").read_text().splitlines()
    cell = next(line for line in lines if line.startswith(" & High $-$ Low")).split(" & ")[2]
    first = decile_scores(demo).iloc[0]
    assert float(cell.replace("$", "")) == pytest.approx(first.high - first.low, abs=5e-4)
