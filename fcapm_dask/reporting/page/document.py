"""The page as one HTML document."""

import re
from collections.abc import Iterable, Mapping
from importlib.resources import files

import jinja2
from markupsafe import Markup, escape

from fcapm_dask.analysis.findings import findings
from fcapm_dask.analysis.findings.answers import answers
from fcapm_dask.analysis.findings.models import UNRELIABLE, own_market
from fcapm_dask.analysis.findings.trouble import serious_trouble
from fcapm_dask.analysis.overview import Overview
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.results.staleness import STALE
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.locations import redact
from fcapm_dask.reporting import caveats
from fcapm_dask.reporting.gallery import Picture
from fcapm_dask.reporting.page.first_screen import cards
from fcapm_dask.reporting.page.sortable import sortable_tables
from fcapm_dask.reporting.page.stock_plots import StockPlots
from fcapm_dask.reporting.tables.printed import Table
from fcapm_dask.version import __version__

MOST_WARNINGS = 10  # of input files
SCRIPTS = "tables.js", "packs.js", "stock.js", "page.js"
# The page puts these in its own words, where their subject first comes up.
_REWORDED = (
    *(caveats.NO_FORECAST, caveats.GIVEN_THE_MARKET, caveats.AGAINST_NO_HEDGE, caveats.RESPONSE),
    *(caveats.NOT_COMPARABLE, caveats.MORE_INFORMATION, caveats.GROSS_AND_TURNOVER),
)


class Once:
    """Lets each note through the first time only. A table's file needs all of its own notes."""

    def __init__(self, elsewhere: Iterable[str]) -> None:
        self._said = list(elsewhere)

    def __call__(self, notes: Iterable[str]) -> list[str]:
        new = []
        for note in notes:
            if not any(note in said or note.endswith(said) for said in self._said):
                first, stop, rest = note.partition(". ")  # a table and its figure may open alike
                repeated = stop and any(said.startswith(first + stop) for said in self._said)
                new.append(rest if repeated else note)
                self._said.append(note)
        return new


def document(
    contents: ReportContents,
    tables: Mapping[str, Table],
    drawn: Mapping[str, Picture],
    plots: StockPlots,
) -> str:
    fit, overview = contents.fit, Overview(contents)
    found = [finding.text for finding in findings(contents)]
    flattered = list(own_market(contents))
    remarks = _remarks(contents)
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: _text("templates", f"{name}.html.jinja")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    doubted = [caveats.RARE_DAYS] * any(UNRELIABLE in text for text in found)
    environment.filters["once"] = Once([*_REWORDED, *doubted, *found, *remarks])
    environment.filters["whole_dates"] = _whole_dates
    environment.filters["count"] = "{:,}".format
    environment.globals |= {"tables": tables, "pictures": drawn, "fit": fit, "catalog": MODELS}
    page = environment.get_template("index").render(
        periods=contents.periods,
        by=contents.by,
        baseline=BASELINE,
        simulated=contents.simulated,
        has_truth=overview.has_truth,
        has_sectors=contents.has_sectors,
        stale=STALE * contents.stale,
        trouble=serious_trouble(contents),
        flattered=flattered,
        cards=cards(overview, answers(overview)),
        findings=[text for text in found if text not in flattered],
        caveats=caveats.for_scores(fit.models, fit.factors, rmspe=False, marked=True),
        remarks=remarks,
        data={"tables": sortable_tables(overview), **plots.data},
        plots=plots,
        version=__version__,
        style=_text("assets", "report.css"),
        script="\n".join(_text("assets", name) for name in SCRIPTS),
        plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
    )
    return page.lstrip()


def _text(folder: str, name: str) -> str:
    return (files(__package__) / folder / name).read_text(encoding="utf-8")


def _whole_dates(text: str) -> Markup:
    """A browser would break a date at its hyphens."""
    return Markup(re.sub(r"\d{4}-\d\d-\d\d", r"<time>\g<0></time>", str(escape(text))))


def _remarks(contents: ReportContents) -> list[str]:
    said = [f"{redact(r['name'])}: {text}" for r in contents.inputs for text in r["warnings"]]
    more = len(said) - MOST_WARNINGS
    rest = [f"fcapm info shows {more:,} more warnings on input files."] if more > 0 else []
    return contents.notes + said[:MOST_WARNINGS] + rest
