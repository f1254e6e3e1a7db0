"""The report: one page that works offline, and its tables and figures as files."""

import io
import warnings
from collections.abc import Iterator, Mapping
from importlib.resources import files
from pathlib import Path

import jinja2

from fcapm_dask.analysis.findings import findings
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.results.staleness import STALE
from fcapm_dask.catalog import MODELS
from fcapm_dask.errors import DataWarning, listing
from fcapm_dask.locations import PathLike, redact
from fcapm_dask.reporting import output_folder
from fcapm_dask.reporting.captions import figure_files
from fcapm_dask.reporting.caveats import for_scores
from fcapm_dask.reporting.explorer import page_data
from fcapm_dask.reporting.gallery import Picture, pictures
from fcapm_dask.reporting.tables import latex
from fcapm_dask.reporting.tables.contents import report_tables
from fcapm_dask.reporting.tables.formats import as_polars, local_path, write_csv, write_excel
from fcapm_dask.reporting.tables.printed import Table
from fcapm_dask.version import __version__

PAGE = "index.html"
MOST_WARNINGS = 10  # of input files


def write_report(contents: ReportContents, out: PathLike) -> Path:
    """Write index.html, tables/ and figures/ into a local folder. Return the page's path."""
    target = local_path(out)
    output_folder.check_free(target, [PAGE])
    tables = {table.name: table for table in report_tables(contents)}
    drawn = pictures(contents)
    written = dict(_table_files(tables, [STALE] * contents.stale))
    written |= figure_files(drawn, [STALE] * contents.stale)
    written[PAGE] = _page(contents, tables, drawn).encode()
    output_folder.publish(target, written)
    if unmatched := contents.firms.unmatched:
        message = (
            f"A firms file has no row for {listing(unmatched)}; see the report's Data quality."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return target / PAGE


def _table_files(tables: Mapping[str, Table], alerts: list[str]) -> Iterator[tuple[str, bytes]]:
    for name, table in tables.items():
        frame, text, book = as_polars(table.frame), io.BytesIO(), io.BytesIO()
        write_csv([frame], text)
        write_excel([frame], book, alerts + table.notes)
        yield f"tables/{name}.csv", text.getvalue()
        yield f"tables/{name}.xlsx", book.getvalue()
        if table.printed:
            yield f"tables/{name}.tex", latex.floats(name, table.printed).encode()
    yield "tables/all.tex", latex.document([n for n, t in tables.items() if t.printed]).encode()
    # A CSV file has no place for what must be said beside its numbers.
    notes = ["\n".join([f"{name}.csv", *t.notes]) for name, t in tables.items() if t.notes]
    yield "tables/notes.txt", ("\n\n".join(alerts + notes) + "\n").encode()


def _remarks(contents: ReportContents) -> list[str]:
    said = [f"{redact(r['name'])}: {text}" for r in contents.inputs for text in r["warnings"]]
    more = len(said) - MOST_WARNINGS
    rest = [f"fcapm info shows {more:,} more warnings on input files."] if more > 0 else []
    return contents.notes + said[:MOST_WARNINGS] + rest


def _page(
    contents: ReportContents, tables: Mapping[str, Table], drawn: Mapping[str, Picture]
) -> str:
    def asset(name: str) -> str:
        return (files(__package__) / "page" / name).read_text(encoding="utf-8")

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    data, thinned = page_data(contents)
    page = environment.from_string(asset("index.html.jinja")).render(
        fit=contents.fit,
        periods=contents.periods,
        by=contents.by,
        simulated=contents.simulated,
        has_sectors=contents.has_sectors,
        missing=contents.characteristics.missing,
        stale=STALE * contents.stale,
        findings=[finding.text for finding in findings(contents)],
        caveats=for_scores(contents.fit.models, contents.fit.factors),
        marked_caveats=for_scores(contents.fit.models, contents.fit.factors, marked=True),
        remarks=_remarks(contents),
        catalog=MODELS,
        tables=tables,
        pictures=drawn,
        data=data,
        thinned=thinned,
        version=__version__,
        style=asset("report.css"),
        script=asset("report.js"),
        plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
    )
    return page.lstrip()
