"""The commands. What prints their outcomes is imported late, to keep --help quick."""

from typing import Annotated, Any

import typer

from fcapm_dask import api
from fcapm_dask.cli.flags import flags
from fcapm_dask.cli.text import plural, say
from fcapm_dask.study.compute import ComputeSettings
from fcapm_dask.study.fields import from_keywords
from fcapm_dask.study.file import Study
from fcapm_dask.study.fit import FitSettings
from fcapm_dask.study.ingest import IngestSettings
from fcapm_dask.study.predict import PortfolioSettings, PredictSettings
from fcapm_dask.study.report import ExportSettings, ReportSettings
from fcapm_dask.study.simulation import SimulationSettings
from fcapm_dask.study.upkeep import CompactSettings, RemoveSettings, RestoreSettings
from fcapm_dask.version import __version__

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

Store = Annotated[str, typer.Argument(metavar="STORE", help="The store's folder or URL.")]
Table = Annotated[
    str | None, typer.Option(metavar="FILE", help="Write it all to a .csv, .parquet or .xlsx file.")
]


def _print_version(asked: bool) -> None:
    if asked:
        say(f"fcapm-dask {__version__}")
        raise typer.Exit


@app.callback()
def fcapm(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """The functional CAPM for every stock, from raw intraday ticks. Start with: fcapm demo"""


@app.command()
@flags(SimulationSettings)
def demo(
    folder: Annotated[
        str, typer.Argument(metavar="[DIR]", help="Where to put everything.")
    ] = api.DEMO_FOLDER,
    **settings: Any,
) -> None:
    """Simulate a market, then ingest, fit and report on it."""
    _carry_out(api.demo_study(folder, **settings))


@app.command()
@flags(ComputeSettings)
def run(
    study: Annotated[str, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    store: Annotated[
        str | None, typer.Option("--store", metavar="STORE", help="In place of the file's.")
    ] = None,
    out: Annotated[str | None, typer.Option(metavar="DIR", help="In place of the file's.")] = None,
    **settings: Any,
) -> None:
    """Ingest, fit and report as a study file says."""
    _carry_out(api.read_study(study, store=store, out=out, **settings))


@app.command()
@flags(IngestSettings, ComputeSettings)
def ingest(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help="Files, folders, globs.")],
    store: Annotated[
        str | None, typer.Option("--store", metavar="STORE", help="Made, or added to.")
    ] = None,
    **settings: Any,
) -> None:
    """Read ticks or bars into a store's cube."""
    _show("ingest", api.ingest(inputs, store, **settings))


@app.command()
@flags(FitSettings, ComputeSettings)
def fit(store: Store, **settings: Any) -> None:
    """Fit the models for every stock of a store."""
    _show("fit", api.fit_sets(store, *from_keywords(settings, FitSettings, ComputeSettings)))


@app.command()
@flags(ReportSettings)
def report(
    store: Store,
    out: Annotated[str, typer.Option(metavar="DIR", help="Gets index.html, tables/, figures/.")],
    **settings: Any,
) -> None:
    """Write the report, the tables and the figures of a fit."""
    _show("report", api.report(store, out, **settings))


@app.command()
@flags(PredictSettings)
def predict(
    store: Store,
    curve: Annotated[
        str, typer.Argument(metavar="CURVE", help="A file of the market's prices on one day.")
    ],
    opens: Annotated[
        str | None, typer.Option(metavar="FILE", help="Each stock's price at the first bar's end.")
    ] = None,
    out: Table = None,
    **settings: Any,
) -> None:
    """Each stock's expected curve, given the market's."""
    from fcapm_dask.analysis.uses.prediction import predict
    from fcapm_dask.cli.predict_and_portfolio import print_prediction

    print_prediction(predict(store, curve, opens=opens, **settings), out)


@app.command()
@flags(PortfolioSettings)
def portfolio(
    store: Store,
    weights: Annotated[
        str | None, typer.Option(metavar="FILE", help="Your symbols and weights.")
    ] = None,
    out: Table = None,
    **settings: Any,
) -> None:
    """Hedge ratios of your weights, or else minimum-variance ones."""
    from fcapm_dask.analysis.uses.backtest import minimum_variance
    from fcapm_dask.analysis.uses.portfolio import portfolio_exposure
    from fcapm_dask.cli.predict_and_portfolio import print_exposure, print_minimum_variance

    asked = PortfolioSettings(**settings)
    if weights:
        exposure = portfolio_exposure(store, weights, name=asked.name, models=asked.models)
        print_exposure(exposure, asked.at, out)
    else:
        print_minimum_variance(minimum_variance(store, **vars(asked)), out)


@app.command()
@flags()
def info(
    store: Store,
    stock: Annotated[
        str | None, typer.Option(metavar="SYMBOL", help="List its dropped days.")
    ] = None,
    market: Annotated[
        str | None, typer.Option(metavar="SYMBOL", help="Check clocks against it, not all stocks.")
    ] = None,
) -> None:
    """Show what a store holds, and what was dropped and why."""
    from fcapm_dask.analysis.quality.overview import overview
    from fcapm_dask.cli.store_contents import print_overview

    print_overview(overview(store, market, stock))


@app.command()
@flags(ExportSettings)
def export(
    store: Store,
    what: Annotated[
        str,
        typer.Argument(
            metavar="WHAT",
            help="Such as betas, response, metrics, prices or predictions; or cube or results.",
        ),
    ],
    out: Annotated[
        str, typer.Option(metavar="FILE", help="A .csv, .parquet or .xlsx file; or NAME.zarr.")
    ],
    **settings: Any,
) -> None:
    """Write one long table, or the whole cube or results as a zarr group."""
    say(f"Wrote {api.export(store, what, out, **settings)}")


@app.command()
def history(store: Store) -> None:
    """List a store's numbered states, and what changed in each."""
    from fcapm_dask.cli.states import print_history
    from fcapm_dask.store.history import history

    print_history(history(store))


@app.command()
@flags(RestoreSettings)
def restore(store: Store, **settings: Any) -> None:
    """Go back to an earlier state, by adding a new one equal to it."""
    from fcapm_dask.cli.states import print_correction

    print_correction(api.restore(store, **settings), store)
    say("Files that were ingested after that state count as new again; move wrong ones away.")


@app.command()
@flags(RemoveSettings, ComputeSettings)
def remove(store: Store, **settings: Any) -> None:
    """Take stocks, days or a fit out of a store."""
    from fcapm_dask.cli.states import print_correction

    print_correction(api.remove(store, **settings), store)


@app.command()
@flags(CompactSettings, ComputeSettings)
def compact(store: Store, **settings: Any) -> None:
    """Delete earlier states, and merge small ingests."""
    _show("compact", api.compact(store, **settings))


def _carry_out(study: Study) -> None:
    for step, outcome in api.steps(study):
        _show(step, outcome)
        if step != "report":
            say()


def _show(step: str, outcome: Any) -> None:
    if step == "simulate":
        folder, market = outcome
        say(
            f"These data are simulated, not real: {plural(market.stocks, 'stock')} on "
            f"{market.days} days, seed {market.seed}, in {folder}."
        )
    elif step == "compact":
        say(
            f"The cube had {plural(outcome.segments_before, 'segment')} and now has "
            f"{outcome.segments_after}. Removed {plural(outcome.leftovers_removed, 'leftover')}."
        )
    elif step == "ingest":
        from fcapm_dask.cli.store_contents import print_ingest

        print_ingest(outcome)
    elif step == "fit":
        from fcapm_dask.reporting.summary import Summary

        for line in str(Summary([(results, results.record) for results in outcome])).split("\n"):
            say(line)
    else:
        say(f"Report: {outcome}")
