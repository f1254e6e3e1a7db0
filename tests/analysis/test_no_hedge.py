import numpy as np
import pytest

import fcapm_dask
from fcapm_dask import tables
from tests.reporting import awkward


@pytest.fixture(scope="module")
def results(made_once):
    return fcapm_dask.open_results(awkward.store(made_once))


def test_the_scores_against_no_hedge_are_the_literal_formulas(results):
    curves = results.drop_sel(model="capm", errors="ignore")
    observed = curves.observed.where(curves.prediction.notnull()).compute()
    squares = ((observed - curves.prediction) ** 2).sum(["day", "v"], min_count=1)
    expected = 1 - squares / (observed**2).sum(["day", "v"])
    assert expected.count() > 20
    np.testing.assert_allclose(curves.r2_out, expected.transpose("model", "stock"), rtol=1e-9)
    floor = np.sqrt((observed.sel(model="realized") ** 2).mean("day")).mean("v")
    np.testing.assert_allclose(results.rmspe_unhedged, floor, rtol=1e-12)


def test_the_tables_gain_them_as_columns_and_keep_their_rows(results):
    table = tables.models(results).set_index("model")
    assert list(table.index) == list(results.model.values)
    np.testing.assert_allclose(table.r2_out, results.r2_out.mean("stock"))
    assert table.rmspe_unhedged["realized"] == pytest.approx(float(results.rmspe_unhedged.mean()))
    assert tables.sectors(results)[["r2_out", "rmspe_unhedged"]].count().all()
    assert tables.models(results.drop_vars(["r2_out", "rmspe_unhedged"])).r2_out.isna().all()


def test_the_report_shows_no_hedge_beside_the_models(demo_dir):
    folder = demo_dir / "report" / "tables"
    for name in ("models", "sectors"):
        text = (folder / f"{name}.tex").read_text()
        assert "no hedge" in text and "Out-of-sample" in text
