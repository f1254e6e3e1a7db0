"""Figures of predictions, a portfolio and the back-test."""

from matplotlib.figure import Figure

from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.errors import plural
from fcapm_dask.reporting.caveats import BEFORE_COSTS, GIVEN_THE_MARKET, for_factors
from fcapm_dask.reporting.drawing.choices import (
    Models,
    NothingToDraw,
    named_models,
    require,
)
from fcapm_dask.reporting.plots import curves, portfolios
from fcapm_dask.reporting.plots.canvas import short

PREDICTED_DAYS = 3


def prediction(
    contents: ReportContents, stock: str | None = None, model: str | None = None
) -> Figure:
    fit, stock = contents.fit, contents.fit.stock(stock)
    require(fit.curve_models and fit.test_days, "test days and a model of the intraday curves")
    model = fit.model(model, fit.curve_models, "predicted curves")
    days = contents.cross_section.predicted_days(stock, model).tail(day=PREDICTED_DAYS)
    require(days.sizes["day"], f"a predicted day, which {stock} lacks")
    notes = [GIVEN_THE_MARKET, *for_factors([model], fit.factors)]
    return curves.predictions(
        days, f"{short(stock)} as {model} predicted it", days.attrs["level"], notes
    )


def portfolio(contents: ReportContents, model: Models = None) -> Figure:
    fit, together = contents.fit, contents.cross_section
    require(together.sample, "a stock that every model of the intraday curves could fit")
    require(fit.stored_models, "one of our models of the intraday curves")
    models = named_models(
        contents, model, together.exposure["model"].values.tolist(), "a hedge ratio"
    )
    with_surface = [name for name in models if MODELS[name].surface]
    surface = fit.model(None, with_surface, "a surface") if with_surface else None
    notes = [*together.portfolio_notes, *for_factors(models, fit.factors)]
    title = f"A portfolio of {plural(together.exposure.sizes['stock'], 'stock')}"
    return portfolios.exposure(together.exposure.sel(model=models), surface, title, notes)


def backtest(contents: ReportContents, model: Models = None) -> Figure:
    fit, together = contents.fit, contents.cross_section
    if together.minimum_variance is None:
        raise NothingToDraw("this figure needs two stocks and enough test days for a back-test")
    others = set(fit.models) - {
        BASELINE,
        *named_models(contents, model, fit.curve_models, "curves"),
    }
    table = together.backtest[~together.backtest["strategy"].isin(others)]
    notes = [BEFORE_COSTS, *together.backtest_notes, *for_factors(fit.models, fit.factors)]
    return portfolios.backtest(
        together.minimum_variance.sel(strategy=table["strategy"].tolist()), table, notes
    )
