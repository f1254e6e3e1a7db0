"""The user's estimator in `models`."""

import importlib
import json
import shutil
import subprocess
import sys
import threading
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import fcapm_dask
from fcapm_dask import PFLM, DataWarning, SettingError, fit
from fcapm_dask.engine.fit import plan
from fcapm_dask.engine.fit.blocks import BlockFit
from fcapm_dask.engine.fit.custom_models import Fingerprint
from tests.stores import add_prices, files_in, sessions, simulated_prices

ODD = '<b>$x_{ & "é", 50%/..'


@pytest.fixture(scope="module")
def gappy(tmp_path_factory):
    symbols, prices = simulated_prices(stocks=3, days=64)
    prices[1, [3, 20, 58]] = prices[0, 7] = prices[2, :, 30] = np.nan
    return add_prices(tmp_path_factory.mktemp("own") / "store", symbols, prices)


@pytest.fixture
def store(gappy, tmp_path):
    return shutil.copytree(gappy, tmp_path / "store")


class Scaled:
    def __init__(self, by=1.0):
        self.by = by

    def fit(self, X, Y):
        assert not hasattr(self, "seen")
        self.seen = len(X)
        X[:] = Y[:] = 0  # which must harm no other model

    def predict(self, X):
        return self.by * X


@pytest.mark.parametrize("settings", [{}, {"window": 45, "fill": "linear"}])
def test_our_own_estimator_gives_what_its_model_gives(store, settings):
    scaled = Scaled()
    results = fit(store, "MKT", models=[scaled, "pflm", PFLM()], train_days=56, **settings)
    assert results.model.values.tolist() == ["Scaled", "pflm", "PFLM"] and vars(scaled) == {"by": 1}
    for name in ("prediction", "r2_curve", "rmspe", "daily_loss", "status"):
        ours, theirs = results[name].values[1:]
        assert np.isfinite(ours).any()
        np.testing.assert_allclose(theirs, ours, atol=1e-8)
    assert results.response.sel(model="PFLM").isnull().all()


def test_scikit_learn_sees_the_usable_days_of_each_window_and_no_factor(store):
    pipeline = make_pipeline(StandardScaler(), Ridge(30.0))
    models = ["adaptive", Ridge(2.0), ("scaled", pipeline)]
    results = fit(store, "MKT", models=models, window=45, train_days=61, factors="SIM003")
    assert not hasattr(pipeline[-1], "coef_")
    prices = fcapm_dask.open_cube(store).price.sel(day=results.fit_day.values)
    x, y = fcapm_dask.cidr(prices.sel(stock=["MKT", "SIM001"]).values)[:, -46:]
    seen = ~np.isnan(y[:-1, 0])
    assert seen.sum() == 43
    for name, estimator in (("Ridge", Ridge(2.0)), ("scaled", pipeline)):
        expected = estimator.fit(x[:-1][seen], y[:-1][seen]).predict(x[-1:])[0]
        np.testing.assert_allclose(results.prediction.sel(model=name, stock="SIM001")[-1], expected)


class Picky(Scaled):
    def fit(self, X, Y):
        if len(X) == 60:  # all the days of SIM001
            raise RuntimeError("not\nthis one")


def giving(answer):
    return type("Giving", (Scaled,), {"predict": lambda self, X: answer(X)})()


def test_a_failure_is_a_status_and_one_message(store):
    wrong = {
        "flat": (lambda X: X[:, 0], "the shape (days) for X of (days, 77)"),
        "turned": (np.transpose, "the shape (77, days)"),
        "nan": (lambda X: X * np.nan, "NaN or infinity"),
        "none": (lambda X: None, "gave None"),
    }
    models = ["realized", Picky(), *((name, giving(answer)) for name, (answer, _) in wrong.items())]
    with pytest.warns(DataWarning) as caught:
        fit(store, "MKT", models=models, train_days=61)
    results, messages = fcapm_dask.open_results(store), [str(warning.message) for warning in caught]
    assert (
        messages[0] == "Picky failed for SIM001: RuntimeError: not this one." and len(messages) == 5
    )
    assert all(words in text for (_, words), text in zip(wrong.values(), messages[1:], strict=True))
    assert results.status.values.tolist() == [[5, 1, 1, 1], [5, 6, 1, 1], *[[5, 6, 6, 6]] * 4]
    assert results.attrs["failures"]["Picky"] == {"SIM001": "RuntimeError: not this one"}
    assert results.prediction.sel(model="Picky", stock="SIM001").isnull().all()
    assert fcapm_dask.portfolio_exposure(results, {"SIM002": 1}).model.values == ["realized"]
    assert fcapm_dask.prediction_bands(results).model.values.tolist() == ["realized", "Picky"]


def test_a_message_is_shown_once_for_all_periods(tmp_path):
    store = add_prices(tmp_path, *simulated_prices(1, 110), sessions(110))
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = fit(store, "MKT", models=giving(lambda X: 1 / 0), by="quarter")
    assert results.sizes["quarter"] == 2
    assert sum("ZeroDivisionError" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize(
    ("models", "words"),
    [
        ([("pflm", Ridge())], "'pflm' is taken"),
        (("realized", Ridge()), "several models in a list"),
        ([("equal-weight", Ridge())], "is taken"),
        ([Ridge(), Ridge(2)], "two are named 'Ridge'"),
        ([Ridge], r"give Ridge\(\)"),
        ([StandardScaler()], "no estimator with fit"),
        ([(Ridge(), "mine")], "pair"),
        ({"mine": Ridge()}, "pairs"),
        ([("a\nb", Ridge())], "one line"),
        (Scaled(threading.Lock()), "cannot be copied"),
    ],
)
def test_what_is_no_usable_estimator_is_refused_in_one_line(store, models, words):
    with pytest.raises(SettingError, match=words) as caught:
        fit(store, "MKT", models=models)
    assert "\n" not in str(caught.value)


SOURCE = """
import functools
import numpy as np
import helpers
SHRINK = 0.5
@functools.cache
def half():
    return 0.25
class Base:
    @staticmethod
    def offset():
        return 3.0
def make(power=7):
    class Mine(Base):
        def fit(self, X, Y, rounds=11):
            self.names = {"a", "b", "c"}
        def predict(self, X):
            return np.sum([SHRINK * x**power for x in X]) + half() + helpers.scale()
    return Mine()
"""


@pytest.mark.parametrize(
    "change", ["0.5 0.6", "0.25 0.3", "3.0 4.0", "=7 =8", "=11 =12", "np.sum np.max", "13 14"]
)
def test_the_fingerprint_follows_the_code_and_all_that_it_uses(tmp_path, monkeypatch, change):
    def digest(old="", new=""):
        (tmp_path / "helpers.py").write_text("def scale(): return 13".replace(old, new))
        sys.modules.pop("helpers", None)
        importlib.invalidate_caches()
        names = {"__name__": "__main__"}
        exec(SOURCE.replace(old, new), names)
        del sys.modules["helpers"]
        return Fingerprint(make_pipeline(StandardScaler(), names["make"]())).digest

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    assert digest() == digest("import numpy", "\n\nimport numpy") != digest(*change.split())


def test_the_fingerprint_follows_nested_parameters_and_doubts_what_it_cannot_read():
    def piped(function=np.abs, alpha=1.0):
        return make_pipeline(FunctionTransformer(function), make_pipeline(Ridge(alpha)))

    large = np.zeros(5000)
    others = [piped(), piped(np.exp), piped(alpha=2.0), piped(lambda x: x), piped(lambda x: -x)]
    others += [Scaled(large), Scaled(np.where(np.arange(5000) == 2500, 1, large))]
    assert len({Fingerprint(each).digest for each in [*others, piped()]}) == len(others)
    locked = Scaled(threading.Lock())
    assert Fingerprint(locked).digest != Fingerprint(locked).digest


def test_a_module_beside_the_package_is_the_users():
    assert Fingerprint(Scaled()).modules == [__name__]
    assert Fingerprint(PFLM()).modules == []


def test_a_changed_estimator_is_fitted_again_and_never_resumes_anothers_draft(store, monkeypatch):
    def slopes(by, **more):
        results = fit(store, "MKT", models=("mine", Scaled(by)), train_days=62, **more)
        return (results.prediction[0, 1:, 0, -1] / results.market_curve[-1, -1]).values

    monkeypatch.setattr(plan, "USUAL_BLOCK_STOCKS", 2)
    np.testing.assert_allclose(slopes(1), 1)
    before = files_in(store)
    slopes(1)
    assert files_in(store) == before
    stop = mock.patch("fcapm_dask.store.pending.PendingResults.seal", side_effect=KeyboardInterrupt)
    with stop, pytest.raises(KeyboardInterrupt):
        slopes(2)
    np.testing.assert_allclose(slopes(3), 3)
    with stop, pytest.raises(KeyboardInterrupt):
        slopes(4)
    with mock.patch.object(BlockFit, "run", side_effect=AssertionError("it was not resumed")):
        np.testing.assert_allclose(slopes(4), 4)
    assert not any(b"hasattr" in data or b"tests." in data for data in files_in(store).values())


@pytest.mark.usefixtures("unrendered")
@pytest.mark.parametrize("ours", [[], pytest.param(["realized"], marks=pytest.mark.long)])
def test_its_results_serve_everything_that_needs_no_coefficients(store, tmp_path, fcapm, ours):
    results = fit(store, "MKT", models=[*ours, (ODD, Scaled())], train_days=41)
    assert fcapm("report", store, "--out", tmp_path / "report").exit_code == 0
    page = (tmp_path / "report" / "index.html").read_text(encoding="utf-8")
    assert "<b>$x" not in page and "&lt;b&gt;$x" in page
    assert fcapm("info", store).exit_code == 0
    for what in ("metrics", "predictions", "curves"):
        assert fcapm("export", store, what, "--out", tmp_path / "out.csv").exit_code == 0
        assert ODD in set(pd.read_csv(tmp_path / "out.csv")["model"])
    assert fcapm_dask.prediction_bands(store, models=[ODD]).coverage > 0.5
    assert ODD in fcapm_dask.minimum_variance(store).strategy

    curve, weights = results.market_curve[-1].values, {"SIM002": 1.0}
    for use, argument in ((fcapm_dask.predict, curve), (fcapm_dask.portfolio_exposure, weights)):
        with pytest.raises(SettingError, match="keep only the scores and predictions"):
            use(store, argument, models=[ODD] * len(ours))
        assert not ours or use(store, argument).model.values.tolist() == ours


SCRIPT = """
import json, sys
import numpy as np
import fcapm_dask
from sklearn.linear_model import Ridge

class Mine(Ridge):
    def predict(self, X):
        return 0.5 * super().predict(X)

if __name__ == "__main__":
    fit = fcapm_dask.fit(sys.argv[1], "MKT", models=Mine(), train_days=61, scheduler=sys.argv[2],
                         workers=1, name=sys.argv[2])
    print(json.dumps([fit.attrs["settings"]["estimators"], fit.rmspe.values[0, 1:].tolist()]))
"""


@pytest.mark.long
def test_a_scripts_class_is_the_same_in_another_process_and_on_workers(store):
    commands = ([sys.executable, "-c", SCRIPT, store, where] for where in ("threads", "processes"))
    here, there = (json.loads(subprocess.check_output(command)) for command in commands)
    assert here == there and np.isfinite(here[1]).all()
