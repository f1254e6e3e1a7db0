"""The paper's three estimators on (days, points) arrays, in the manner of scikit-learn.

They also take and return DataArrays and DataFrames. Neither library is imported for plain arrays:
whoever holds such an object has imported it already.
"""

import inspect
import sys
import warnings
from types import ModuleType
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from fcapm_dask.array_types import Floats
from fcapm_dask.errors import DataWarning, FcapmError, SettingError, suggestion
from fcapm_dask.kernels.models import fpcr, fplsr, pflm
from fcapm_dask.kernels.panel import Panel
from fcapm_dask.kernels.solvers.bases import basis_for
from fcapm_dask.settings.fields import flag
from fcapm_dask.settings.fit import ModelSettings


class NotFittedError(FcapmError, ValueError, AttributeError):
    """An estimator was used before `fit`. It has the bases of scikit-learn's error of that name."""


class _SurfaceRegressor:
    _kernel: ClassVar[ModuleType]
    _setting_names: ClassVar[dict[str, str]] = {}  # where the settings' differ
    _choices: ClassVar[dict[str, tuple[str, type]]]  # attribute -> the stored variable, its type

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the stock's curves `y` on the market's curves `X`, both (days, points)."""
        settings = self._settings()
        X, y = paired(X, y)
        market = _curves(X, "X")
        stock = _response(y, market.shape)
        days, points = market.shape
        if days < 2:
            raise ValueError("X has 1 day; a fit needs at least 2")
        # Centring first keeps the digits of curves that lie far from zero.
        mean_x, mean_y = market.mean(axis=0), stock.mean(axis=0)
        panel = Panel(market - mean_x, (stock - mean_y)[None], np.ones((1, days), bool), days)
        stored = self._kernel.fit(panel, settings).stored
        basis = self._basis = basis_for(points, settings)
        self.coef_ = stored["beta"][0]
        self.intercept_ = (
            basis.curves(basis.project(mean_y)) - basis.quadrature(mean_x) @ self.coef_
        )
        self.n_basis_, self.n_features_in_ = basis.size, points
        for attribute, (name, kind) in self._choices.items():
            setattr(self, attribute, kind(stored[name][0]))
        return self

    def predict(self, X: ArrayLike) -> Any:
        """The stock's expected curves (days, points), given the market's and labelled like them."""
        return labelled_like(X, self._expected(days_first(X)))

    def _expected(self, X: ArrayLike) -> Floats:
        if not hasattr(self, "coef_"):
            raise NotFittedError(f"this {type(self).__name__} is not fitted; call fit(X, y) first")
        market = _curves(X, "X")
        if market.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {market.shape[1]} points a day, but the fit had {self.n_features_in_}"
            )
        return self.intercept_ + self._basis.quadrature(market) @ self.coef_

    def score(self, X: ArrayLike, y: ArrayLike) -> float:
        """R² at each point of the day, averaged over the points."""
        X, y = paired(X, y)
        expected = self._expected(X)
        stock = _response(y, expected.shape)
        error, variance = np.mean((stock - expected) ** 2, axis=0), stock.var(axis=0)
        # As in scikit-learn, a point that never varies scores 1 if it is met and 0 if not.
        unexplained = np.divide(error, variance, out=np.sign(error), where=variance > 0)
        return float(1 - unexplained.mean())

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        known = list(self.get_params())
        for name in params.keys() - known:
            raise SettingError(f"{type(self).__name__} has no {name!r}; {suggestion(name, known)}")
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        defaults = inspect.signature(type(self)).parameters
        given = [f"{k}={v!r}" for k, v in self.get_params().items() if v != defaults[k].default]
        return f"{type(self).__name__}({', '.join(given)})"

    def __sklearn_tags__(self) -> Any:
        """Only scikit-learn calls this, so it is installed."""
        from sklearn.utils import RegressorTags, Tags, TargetTags

        curves = TargetTags(required=True, multi_output=True, single_output=False)
        return Tags(estimator_type="regressor", target_tags=curves, regressor_tags=RegressorTags())

    def _settings(self) -> ModelSettings:
        renamed = {"n_basis": "basis_size", "random_state": "seed", **self._setting_names}
        names = {renamed.get(name, name): name for name in self.get_params()}
        try:
            return ModelSettings(**{ours: getattr(self, name) for ours, name in names.items()})
        except SettingError as error:
            in_our_terms = str(error).replace(f"{flag(error.code)} ", f"{names[error.code]}=", 1)
            raise SettingError(in_our_terms) from None


class FPCR(_SurfaceRegressor):
    """Functional principal component regression.

    Parameters
    ----------
    n_components : a count for both sides, or "variance", "aic", "bic", "cv", "bootstrap", "ratio".
    variance_share : what the rules "variance" and "bootstrap" keep.
    basis, n_basis : the basis that the curves are projected on, and its size.
    random_state : the seed of the rule "bootstrap".

    Attributes
    ----------
    coef_ : (points, points), the surface β(u, v) with the day as [0, 1].
    intercept_ : (points,), the expected curve when the market's is zero.
    n_components_, n_response_components_ : the counts for the market and for the stock.
    n_basis_ : `n_basis`, or less if the points are too few for it.
    """

    _kernel: ClassVar = fpcr
    _setting_names: ClassVar = {"n_components": "components"}
    _choices: ClassVar = {
        "n_components_": ("components", int),
        "n_response_components_": ("response_components", int),
    }

    def __init__(
        self,
        n_components: int | str = ModelSettings.components,
        *,
        variance_share: float = ModelSettings.variance_share,
        basis: str = ModelSettings.basis,
        n_basis: int = ModelSettings.basis_size,
        random_state: int = ModelSettings.seed,
    ) -> None:
        self.n_components = n_components
        self.variance_share = variance_share
        self.basis = basis
        self.n_basis = n_basis
        self.random_state = random_state


class FPLSR(_SurfaceRegressor):
    """Functional partial least squares regression.

    Parameters
    ----------
    n_components : a count, or "cv" to choose from 1 to 5 on five blocks of consecutive days.
    basis, n_basis : as for `FPCR`.

    Attributes
    ----------
    coef_, intercept_, n_basis_ : as for `FPCR`.
    n_components_ : the count that was used.
    """

    _kernel: ClassVar = fplsr
    _setting_names: ClassVar = {"n_components": "pls_components"}
    _choices: ClassVar = {"n_components_": ("components", int)}

    def __init__(
        self,
        n_components: int | str = ModelSettings.pls_components,
        *,
        basis: str = ModelSettings.basis,
        n_basis: int = ModelSettings.basis_size,
    ) -> None:
        self.n_components = n_components
        self.basis = basis
        self.n_basis = n_basis


class PFLM(_SurfaceRegressor):
    """Function-on-function regression with a penalty on the surface's roughness.

    Parameters
    ----------
    penalty : λ, or the rule that chooses it: "bic", "gcv", "aic" or "paper".
    basis, n_basis : as for `FPCR`.

    Attributes
    ----------
    coef_, intercept_, n_basis_ : as for `FPCR`.
    penalty_ : the λ that was used.
    """

    _kernel: ClassVar = pflm
    _choices: ClassVar = {"penalty_": ("penalty", float)}

    def __init__(
        self,
        penalty: float | str = ModelSettings.penalty,
        *,
        basis: str = ModelSettings.basis,
        n_basis: int = ModelSettings.basis_size,
    ) -> None:
        self.penalty = penalty
        self.basis = basis
        self.n_basis = n_basis


def _curves(given: ArrayLike, name: str) -> Floats:
    try:
        if np.iscomplexobj(given):
            raise TypeError("they are complex")
        curves: Floats = np.ma.filled(np.ma.asarray(given, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a (days, points) array of numbers: {error}") from None
    if curves.ndim != 2 or not curves.size:
        raise ValueError(
            f"{name} must be (days, points) but has the shape {curves.shape}; "
            f"one day's curve is {name}.reshape(1, -1)"
        )
    if len(bad := np.argwhere(~np.isfinite(curves))):
        raise ValueError(
            f"{name} has NaN or infinity, first in row {bad[0, 0]}, column {bad[0, 1]}; "
            "fill the gaps or drop those days"
        )
    return np.asarray(curves)


def _response(given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    curves = _curves(given, "y")
    if curves.shape != shape:
        raise ValueError(f"y is {curves.shape} but X is {shape}; give the same days and points")
    return curves


def days_first(curves: Any) -> Any:
    return curves.T if _times_come_first(curves) else curves


def paired(x: Any, y: Any) -> tuple[Any, Any]:
    """Both as (days, points), and `y` in the order of `x` where they have the same labels."""
    x, y = days_first(x), days_first(y)
    for axis, (of_x, of_y) in enumerate(zip(_labels(x), _labels(y), strict=False)):
        if of_x is None or of_y is None or len(of_y) != len(of_x) or of_y.equals(of_x):
            continue
        if of_y.is_unique and of_x.is_unique and (places := of_y.get_indexer(of_x)).min() >= 0:
            y = y.take(places, axis) if _is_frame(y) else y.isel({y.dims[axis]: places})
        elif of_y.dtype.kind == of_x.dtype.kind in "mM":
            what = "times of day" if axis else "days"
            message = f"X and y have different {what}, which are paired by position."
            warnings.warn(message, DataWarning, stacklevel=3)
    return x, y


def labelled_like(x: Any, values: Any) -> Any:
    """`values` are (days, points). What says that `x` is the market's is left behind."""
    values = values.T if _times_come_first(x) else values
    if _is_frame(x):
        return sys.modules["pandas"].DataFrame(values, x.index, x.columns)
    if not _is_array(x):
        return values
    from fcapm_dask.xarray_compat import with_clock_times

    scalars = [name for name, coord in x.coords.items() if not coord.ndim]
    labelled = x.drop_vars(scalars).copy(data=values).drop_attrs(deep=False).drop_encoding()
    return with_clock_times(labelled.rename("expected"))


def _times_come_first(curves: Any) -> bool:
    if not (_is_frame(curves) or _is_array(curves)) or curves.ndim != 2:
        return False
    from fcapm_dask.xarray_compat import time_dimension, times_run_down

    if _is_frame(curves):
        return times_run_down(curves) and curves.index.dtype.kind != "M"
    dim = time_dimension(curves)
    return dim == curves.dims[0] and curves[dim].dtype.kind != "M"  # stamps may label the days


def _labels(curves: Any) -> list[Any]:
    if _is_frame(curves):
        return curves.axes
    return [curves.indexes.get(dim) for dim in curves.dims] if _is_array(curves) else []


def _is_frame(value: Any) -> bool:
    return "pandas" in sys.modules and isinstance(value, sys.modules["pandas"].DataFrame)


def _is_array(value: Any) -> bool:
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)
