"""Follows the tutorial on the real files, and holds what it quotes to what the commands give."""

import re
import shlex
import shutil

import pytest

from benchmarks.accuracy import SPY
from fcapm_dask import tables
from fcapm_dask.analysis.findings import findings
from fcapm_dask.results.opening import open_fit
from tests.conftest import ROOT
from tests.test_manual import blocks

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::fcapm_dask.DataWarning")]

PAGE = ROOT / "docs" / "tutorial.md"


def rows_under(header):
    table = re.search(rf"^\| {header} \|.*\n.*\n((?:\|.*\n)+)", PAGE.read_text("utf-8"), re.M)[1]
    return [line.strip("| ").split(" | ") for line in table.splitlines()]


@pytest.mark.usefixtures("undrawn")
def test_the_tutorial_quotes_what_its_commands_give(shared, tmp_path, monkeypatch, fcapm):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(shared / "data/sp500-stooq", "prices")
    shutil.copy(shared / "data" / SPY, "prices")
    shutil.copy(shared / "data/tables/sp500_constituents.csv", "constituents.csv")
    printed = ""
    for _, code in blocks(PAGE, "console"):
        for line in code.splitlines():
            outcome = fcapm(*shlex.split(line.removeprefix("$ fcapm ")))
            assert outcome.exit_code == 0, f"{line}\n{outcome.stderr}"
            printed += outcome.stdout
    prose = " ".join(PAGE.read_text("utf-8").split())

    ((_, quoted),) = blocks(PAGE, "text")
    assert [line for line in quoted.splitlines() if line not in printed] == []
    rejected, least, most = re.search(r"for (\d+) of .* gives (\d+) to (\d+)", quoted).groups()
    assert f"between {least} and {most} by luck. It rejects {rejected}." in prose
    assert f"There are {re.search('the last ([0-9]+) predicted', printed)[1]}." in prose

    sectors = tables.sector_betas("study").set_index("sector")
    for sector, *betas in rows_under("Sector"):
        own = sectors.loc[sector, ["beta", "beta_first_hour", "beta_last_hour"]]
        assert betas == [f"{beta:.2f}" for beta in own]

    models = tables.models("study").set_index("model")
    rmspe = {**models["rmspe"], "No hedge": models.loc["realized", "rmspe_unhedged"]}
    for model, error in rows_under("Model"):
        assert error == f"{rmspe[model.split(',')[0].strip('`')]:.3f}"
    assert f"has a {1 - models.loc['adaptive', 'rmspe_ratio']:.1%} lower error" in prose
    claims = {claim for said in findings(open_fit("study")) for claim in said.claims}
    assert "varies" in claims and "gain of adaptive" not in claims
