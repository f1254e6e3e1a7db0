"""The commands. What prints their outcomes is imported late, to keep --help quick."""

from functools import partial
from typing import Annotated, Any

import typer

from fcapm_dask import api, studies
from fcapm_dask.cli.flags import PlainCommand, flags
from fcapm_dask.cli.printing import print_step, print_steps, printing_damage, say
from fcapm_dask.errors import SettingError
from fcapm_dask.settings.fields import from_keywords
from fcapm_dask.settings.fit import FitSettings, ForecastSettings, PanelSettings
from fcapm_dask.settings.ingest import IngestSettings
from fcapm_dask.settings.operations import (
    CompactSettings,
    ComputeSettings,
    RemoveSettings,
    RestoreSettings,
    SimulationSettings,
    VerifySettings,
)
from fcapm_dask.settings.outputs import (
    EXPORTS,
    ExportSettings,
    PortfolioSettings,
    PredictSettings,
    ReportSettings,
)
from fcapm_dask.version import __version__

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
command = partial(app.command, cls=PlainCommand)

Store = Annotated[
    str, typer.Argument(metavar="STORE", help="The folder or URL that fcapm ingest wrote.")
]
Table = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="Write the full result to a .csv, .parquet or .xlsx file."),
]
Json = Annotated[bool, typer.Option("--json", help="Print the outcome as one line of JSON.")]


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
    """Estimate how each stock moves with the market through the trading day.

    fcapm reads intraday prices into a store, which is a folder that it manages. It then fits the
    functional CAPM and simpler betas, and writes a report. To see it work on simulated data, run
    fcapm demo. With your own files:

    \b
      fcapm ingest my-files --store study
      fcapm fit study --market SPY
      fcapm report study --out report

    Each command has its own help, as in fcapm fit --help.
    """


@command()
@flags(SimulationSettings)
def demo(
    folder: Annotated[
        str,
        typer.Argument(metavar="DIR", help="The folder that gets the prices, store and report."),
    ] = studies.DEMO_FOLDER,
    **settings: Any,
) -> None:
    """Run every step on a simulated market."""
    for step, outcome in studies.steps(studies.demo_study(folder, **settings)):
        if step not in ("ingest", "forecast"):  # the report tells of those
            print_step(step, outcome)


@command()
@flags(ComputeSettings)
def run(
    study: Annotated[str, typer.Argument(metavar="STUDY.toml", help="The study file.")],
    store: Annotated[
        str | None,
        typer.Option(
            "--store",
            metavar="STORE",
            help="Use this store, not the one that the study file names.",
        ),
    ] = None,
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Write the report here, not where the study file says."),
    ] = None,
    **settings: Any,
) -> None:
    """Carry out the steps of a study file.

    A study file is a TOML file that names a store and has tables such as [ingest], [fit],
    [forecast], [panel], [export], [portfolio] and [report], whose keys are their flags. For several
    of a kind, write [[fit]] and so on. Running it again reads only new files, and fits only if
    something has changed. STUDY-run.json, beside the outputs, says how they were made.
    """
    with printing_damage():
        print_steps(studies.steps(api.read_study(study, store=store, out=out, **settings)))


@command(options_metavar="--store STORE [OPTIONS]")
@flags(IngestSettings, ComputeSettings)
def ingest(
    inputs: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="INPUT", help="Files, folders, URLs or patterns such as 'data/*.csv'."
        ),
    ] = None,
    store: Annotated[
        str | None,
        typer.Option(
            "--store",
            metavar="STORE",
            help="The folder or URL to create or add to. Required, except with --check.",
        ),
    ] = None,
    **settings: Any,
) -> None:
    """Read files of ticks or bars into a store.

    The files' format, columns and timestamps are detected, and their prices are stored as bars of
    one length. Outside New York, give --calendar. Most other flags are needed only when a message
    asks for them. To try files without storing them, add --check. --names and --actions work with
    or without files of prices.
    """
    print_step("ingest", api.ingest(inputs or None, store, **settings))


@command(options_metavar="--market SYMBOL [OPTIONS]")
@flags(FitSettings, ComputeSettings)
def fit(store: Store, **settings: Any) -> None:
    """Fit the models for every stock in a store.

    Each model explains a stock's curve, which is its cumulative return through a day, by the
    market's curve on the same day. The results are kept in the store, and a summary is printed.
    Only --market is required. The flags from --basis to --seed are seldom needed.
    """
    checked = from_keywords(settings, FitSettings, ComputeSettings)
    print_step("fit", api.fit_periods(store, *checked))


@command(options_metavar="--market SYMBOL [OPTIONS]")
@flags(ForecastSettings, ComputeSettings)
def forecast(store: Store, as_json: Json = False, **settings: Any) -> None:
    """Record each day's betas for the coming sessions.

    The first run works through all days, and later ones add only the new. What is recorded never
    changes. If the newest day lacks the market, is cut short or has far fewer stocks than usual,
    nothing is recorded for it, and the exit status is 1. Later runs keep the record's --stocks,
    --exclude and --bar. fcapm export STORE forecasts writes the betas.
    """
    from fcapm_dask.cli.forecast import print_as_json

    if as_json:
        print_as_json(partial(api.forecast, store, **settings))
    else:
        print_step("forecast", api.forecast(store, **settings))


@command(options_metavar="--market SYMBOL --out FILE [OPTIONS]")
@flags(PanelSettings, ComputeSettings)
def panel(
    store: Store,
    out: Annotated[str, typer.Option(metavar="FILE", help="A .csv, .parquet or .xlsx file.")],
    **settings: Any,
) -> None:
    """Write each security's betas and returns, period by period.

    A row has the betas of a fit from the open, each with its standard error, and the period's
    returns by night and by day. Its window includes its own period, so lag the betas before you
    explain returns by them. Nothing is kept in the store.
    """
    print_step("panel", api.panel(store, settings.pop("market", None), out=out, **settings))


@command(options_metavar="--out DIR [OPTIONS]")
@flags(ReportSettings)
def report(
    store: Store,
    out: Annotated[
        str,
        typer.Option(metavar="DIR", help="The folder that gets index.html, tables/ and figures/."),
    ],
    **settings: Any,
) -> None:
    """Write a fit's report as a web page, with tables and figures."""
    print_step("report", api.report(store, out, **settings))


@command()
@flags(PredictSettings)
def predict(
    store: Store,
    curve: Annotated[
        str,
        typer.Argument(metavar="CURVE", help="A file of the market's times and prices on one day."),
    ],
    opens: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="A file of symbols and their prices at the end of the first bar, or at the open "
            "after a fit with --from-open. Without it, predicted prices are multiples of "
            "that price.",
        ),
    ] = None,
    out: Table = None,
    **settings: Any,
) -> None:
    """Predict the stocks' prices on a day from the market's prices.

    This applies a stored fit to the market's prices of that same day, so it is no forecast.
    Models that do not look ahead, such as adaptive, also work on a day that is not over yet.
    """
    from fcapm_dask.analysis.prediction import predict
    from fcapm_dask.cli.portfolios import print_prediction

    print_prediction(predict(store, curve, opens=opens, **settings), out)


@command()
@flags(PortfolioSettings)
def portfolio(
    store: Store,
    weights: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="A file of your positions, as weights, shares or money, or a fund's holdings.",
        ),
    ] = None,
    horizon: Annotated[
        str | None,
        typer.Option(
            metavar="DAYS",
            help="Hedge for so many sessions, from 1 to 63, by the last forecast and not by a fit.",
        ),
    ] = None,
    out: Table = None,
    as_json: Json = False,
    **settings: Any,
) -> None:
    """Hedge your portfolio, or build minimum-variance portfolios.

    With --weights, it prints how much of the market to sell against that portfolio: with --horizon
    for the coming sessions, from fcapm forecast, and otherwise at each time of day, from a fit.
    Without --weights it builds minimum-variance portfolios and back-tests them on the fit's test
    days, which are the days on which the fit scored its models.
    """
    if horizon or as_json:
        from fcapm_dask.cli.forecast import print_as_json

        def hedge() -> Any:
            name = PortfolioSettings(**settings).name
            for key in ("at", "models"):
                if settings[key]:
                    raise SettingError(
                        f"--{key} is for a fit; leave it out, or --horizon and --json"
                    )
            return api.hedge(store, weights, horizon, name=name, out=out)  # type: ignore[arg-type]

        if as_json:
            print_as_json(hedge)
        else:
            print_step("portfolio", hedge())
            say(f"Wrote {out}" if out else "--out FILE writes each position's beta.")
        return
    from fcapm_dask.analysis.backtest import minimum_variance
    from fcapm_dask.analysis.portfolio import portfolio_exposure
    from fcapm_dask.cli.portfolios import print_exposure, print_minimum_variance

    asked = PortfolioSettings(**settings)
    if weights:
        exposure = portfolio_exposure(store, weights, name=asked.name, models=asked.models)
        print_exposure(exposure, asked.at, out)
    else:
        print_minimum_variance(minimum_variance(store, **vars(asked)), out)


@command()
@flags()
def info(
    store: Store,
    stock: Annotated[
        str | None,
        typer.Option(
            metavar="SYMBOL",
            help="List this stock's dropped days, suspected splits and bad prints, by date.",
        ),
    ] = None,
    market: Annotated[
        str | None,
        typer.Option(
            metavar="SYMBOL",
            help="Compare each stock with this symbol to find timestamps that are one bar off. "
            "By default it is compared with all the other stocks.",
        ),
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Print every file, stock and dropped day.")
    ] = False,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Write what --all would print to this text file."),
    ] = None,
) -> None:
    """Show what a store holds, and what was dropped and why.

    The worst problems come first. Of a large store, only the worst files and stocks are listed.
    """
    from fcapm_dask.analysis.inventory import inventory
    from fcapm_dask.cli.info import print_inventory

    print_inventory(inventory(store, market, stock), everything, out)


# Click does not wrap a paragraph that starts with \b.
@command(
    options_metavar="--out FILE [OPTIONS]",
    epilog="\b\nWHAT is one of:\n"
    + "\n".join(f"  {what:<20}{holds}" for what, holds in EXPORTS.items()),
)
@flags(ExportSettings)
def export(
    store: Store,
    what: Annotated[
        str,
        typer.Argument(metavar="WHAT", help="What to export; see the list below."),
    ],
    out: Annotated[
        str,
        typer.Option(
            metavar="FILE",
            help="A .csv, .parquet or .xlsx file; for cube and results, a folder NAME.zarr.",
        ),
    ],
    **settings: Any,
) -> None:
    """Write prices or results to a file for other programs."""
    print_step("export", api.export(store, what, out, **settings))


@command()
def history(store: Store) -> None:
    """List the changes that were made to a store.

    Every ingest, fit or removal leaves the store in a new numbered state. fcapm restore can go
    back to any state that is listed.
    """
    from fcapm_dask.cli.info import print_history
    from fcapm_dask.store.history import history

    print_history(history(store))


@command()
@flags(RestoreSettings)
def restore(store: Store, **settings: Any) -> None:
    """Undo changes to a store, such as the ingest of a wrong file.

    The store goes back to one of the states that fcapm history lists. Nothing is deleted, so a
    restore can itself be undone.
    """
    from fcapm_dask.cli.info import print_correction

    print_correction(api.restore(store, **settings), store)
    say(
        "Files that were ingested after that state count as new again. "
        "Move any wrong one away, or the next ingest of its folder will read it."
    )


@command()
@flags(RemoveSettings, ComputeSettings)
def remove(store: Store, **settings: Any) -> None:
    """Take prices, actions, names, a fit or forecasts out of a store.

    Choose prices with any of --stocks, --start and --end, and add --actions for splits and
    dividends instead. Choose a fit with --results, or a record with --forecasts. A removal can be
    undone with fcapm restore, until the next fcapm compact.
    """
    from fcapm_dask.cli.info import print_correction

    print_correction(api.remove(store, **settings), store)


@command()
@flags(CompactSettings, ComputeSettings)
def compact(store: Store, **settings: Any) -> None:
    """Free disk space by deleting a store's history.

    It also merges the prices of many small ingests, which makes fits quicker. No current price or
    result changes, but fcapm restore can no longer go back to an earlier state.
    """
    print_step("compact", api.compact(store, **settings))


@command()
@flags(VerifySettings, ComputeSettings)
def verify(store: Store, **settings: Any) -> None:
    """Look for damage in a store, and repair it.

    It reads every file of the store's current state, and names the stocks, days and input files
    of what is damaged. A repair deletes nothing, so fcapm restore --to N can undo it.
    """
    with printing_damage():
        print_step("verify", api.verify(store, **settings))
