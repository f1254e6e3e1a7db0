"""The report: one page that works offline, and its tables and figures as files."""

import io
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.results.staleness import STALE
from fcapm_dask.analysis.stock_views import StockViews
from fcapm_dask.errors import DataWarning, listing
from fcapm_dask.locations import PathLike
from fcapm_dask.reporting import output_folder
from fcapm_dask.reporting.captions import figure_files
from fcapm_dask.reporting.gallery import pictures
from fcapm_dask.reporting.meanwhile import meanwhile
from fcapm_dask.reporting.page.document import document
from fcapm_dask.reporting.page.stock_plots import stock_plots
from fcapm_dask.reporting.tables import latex
from fcapm_dask.reporting.tables.contents import report_tables
from fcapm_dask.reporting.tables.formats import as_polars, local_path, write_csv, write_excel
from fcapm_dask.reporting.tables.printed import Table

PAGE = "index.html"
_SLOW_PARTS = "hedge", "minimum_variance", "coverage"  # in the order in which they are needed


def write_report(contents: ReportContents, out: PathLike) -> Path:
    """Write index.html, tables/ and figures/ into a local folder. Return the page's path."""
    target = local_path(out)
    output_folder.check_free(target, [PAGE])
    alerts, together = [STALE] * contents.stale, contents.cross_section
    views = StockViews(contents)
    with meanwhile() as pool:
        slow = [pool.submit(getattr, together, name) for name in _SLOW_PARTS]
        plots = pool.submit(stock_plots, views)
        drawn = pictures(contents)
        for part in slow:
            part.result()
        tables = {table.name: table for table in report_tables(contents)}
        written = dict(_table_files(tables, alerts)) | figure_files(drawn, alerts)
        page = document(contents, tables, drawn, plots.result())
    written |= plots.result().side_files | {PAGE: page.encode()}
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
