import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone, is_regressor
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fcapm_dask.errors import SettingError
from fcapm_dask.estimators import FPCR, FPLSR, PFLM
from tests.kernels.surface_cases import fit, gappy_panel

each = pytest.mark.parametrize("kind", [FPCR, FPLSR, PFLM])
PANEL = gappy_panel(tests=0)
X, Y = PANEL.x, PANEL.y[0]


@pytest.mark.parametrize(
    ("estimator", "settings"),
    [
        (FPCR(), {}),
        (
            FPCR(4, basis="fourier", n_basis=9),
            {"components": 4, "basis": "fourier", "basis_size": 9},
        ),
        (FPCR(variance_share=0.8), {"variance_share": 0.8}),
        (FPLSR(), {}),
        (FPLSR(2), {"pls_components": 2}),
        (PFLM(), {}),
        (PFLM(1e-2), {"penalty": 1e-2}),
    ],
    ids=repr,
)
def test_the_answers_are_the_kernels(estimator, settings):
    expected = fit(type(estimator).__name__.lower(), PANEL, **settings)
    np.testing.assert_allclose(estimator.fit(X, Y).predict(X), expected.fitted[0], atol=1e-9)
    np.testing.assert_allclose(estimator.coef_, expected.stored["beta"][0], atol=1e-7)
    np.testing.assert_allclose(estimator.intercept_, expected.stored["intercept"][0], atol=1e-9)
    if isinstance(estimator, PFLM):
        assert estimator.penalty_ == expected.stored["penalty"][0]
    else:
        assert estimator.n_components_ == expected.stored["components"][0]


@each
def test_scikit_learn_takes_them_as_its_own(kind):
    estimator = kind(n_basis=8)
    assert is_regressor(estimator)
    assert repr(clone(estimator)) == f"{kind.__name__}(n_basis=8)"
    assert estimator.fit(X, Y).score(X, Y) == pytest.approx(r2_score(Y, estimator.predict(X)))
    assert not hasattr(clone(estimator), "coef_")
    assert cross_val_score(estimator, X, Y, cv=TimeSeriesSplit(3)).min() > 0.6
    assert make_pipeline(StandardScaler(with_std=False), kind()).fit(X, Y).score(X, Y) > 0.8
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(estimator)).predict(X), estimator.predict(X)
    )


def test_a_grid_search_sets_the_parameters():
    search = GridSearchCV(FPLSR(), {"n_components": np.array([1, 6])}, cv=3).fit(X, Y)
    assert search.best_estimator_.n_components_ == 6


def test_scikit_learn_is_not_needed():
    code = "import sys, fcapm_dask.estimators; assert not {'sklearn', 'scipy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@each
def test_frames_lists_and_far_levels_give_the_same_surface(kind):
    expected = kind().fit(X, Y).coef_
    np.testing.assert_allclose(kind().fit(pd.DataFrame(X), Y.tolist()).coef_, expected, atol=1e-8)
    np.testing.assert_allclose(kind().fit(X + 1e6, Y - 1e6).coef_, expected, atol=1e-5)


@each
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("days", [2, 3, 6])
def test_a_handful_of_days_is_fitted(kind, days):
    assert np.isfinite(kind().fit(X[:days], Y[:days]).predict(X)).all()


def test_a_point_that_never_varies_is_scored_as_scikit_learn_does():
    y = Y * (np.arange(26) > 0)
    estimator = PFLM().fit(X, y)
    assert estimator.score(X, y) == pytest.approx(r2_score(y, estimator.predict(X)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FPCR().predict(X), "not fitted; call fit"),
        (lambda: FPCR().fit(X[0], Y[0]), r"shape \(26,\)"),
        (lambda: FPCR().fit(X[:0], Y[:0]), r"shape \(0, 26\)"),
        (lambda: FPCR().fit(X[:1], Y[:1]), "at least 2"),
        (lambda: FPCR().fit(X, Y[1:]), r"y is \(69, 26\) but X is \(70, 26\)"),
        (
            lambda: FPCR().fit(X, np.where(np.equal(Y, Y[3, 4]), np.nan, Y)),
            "y has NaN.*row 3, column 4",
        ),
        (lambda: FPCR().fit(np.ma.masked_equal(X, X[1, 2]), Y), "X has NaN.*row 1, column 2"),
        (lambda: FPCR().fit([["a"]], Y), "array of numbers"),
        (lambda: FPCR().fit(X * 1j, Y), "complex"),
        (lambda: FPCR().fit(X, Y).predict(X[:, 1:]), "25 points a day, but the fit had 26"),
    ],
)
def test_bad_arrays_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FPLSR(0).fit(X, Y), "^n_components=0: expected a whole number"),
        (lambda: PFLM(n_basis=3).fit(X, Y), "^n_basis=3: "),
        (lambda: PFLM(basis="furier").fit(X, Y), "did you mean fourier"),
        (lambda: PFLM().set_params(penality=1), "did you mean penalty"),
    ],
)
def test_bad_parameters_are_named_as_they_were_given(call, message):
    with pytest.raises(SettingError, match=message):
        call()
