"""The report: one page that works offline, and its tables and figures as files.

In its folder, a list of our files tells them from the user's.
"""

import io
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import polars as pl
from threadpoolctl import threadpool_limits

from fcapm_dask.analysis.forecasts import Outlook
from fcapm_dask.errors import DataError, DataWarning, SettingError, listing
from fcapm_dask.locations import PathLike
from fcapm_dask.reporting.figures.gallery import drawings, figure_files, pictures
from fcapm_dask.reporting.files import as_polars, local_path, replacing, workbook, write_csv
from fcapm_dask.reporting.page.document import document
from fcapm_dask.reporting.page.stocks import Stocks
from fcapm_dask.reporting.second_process import second_process
from fcapm_dask.reporting.tables import printed
from fcapm_dask.reporting.tables.contents import forecast_tables, report_tables
from fcapm_dask.reporting.tables.printed import Table
from fcapm_dask.results.firms import firms
from fcapm_dask.results.fit_results import STALE, FitResults
from fcapm_dask.results.record import Record

PAGE = "index.html"
# A page on a disk can tell whether its folders are beside it only by loading a picture.
PROBE = {"tables/here.svg": b'<svg xmlns="http://www.w3.org/2000/svg" width="1" height="1"/>\n'}
LIST = ".fcapm-report"
_OUR_NAME = re.compile(r"index\.html|(tables|figures|stocks)/[a-zQ0-9_-]+\.[a-z]+")


def write_report(
    fit: FitResults | None, record: Record | None, out: PathLike, firm_files: Sequence[str] = ()
) -> Path:
    """Write index.html, tables/ and figures/ into a local folder. Return the page's path."""
    target = local_path(out)
    _check_free(target, [PAGE])
    omitted: list[str] = []
    for part in fit.parts if fit else ():
        part.omitted = omitted
    # The second process is given its work as early as can be, and the views need none of it.
    with second_process() as second, threadpool_limits(1):
        begun = drawings(fit, second) if fit else {}
        outlook = Outlook(record) if record else None
        every = report_tables(fit) if fit else []
        every += forecast_tables(outlook) if outlook else []
        tables = {table.name: table for table in every}
        alerts = [STALE, *omitted] if fit and fit.stale else omitted
        frames = {name: as_polars(table.frame) for name, table in tables.items()}
        books = {
            f"tables/{name}.xlsx": second.submit(workbook, frame, alerts + tables[name].notes)
            for name, frame in frames.items()
        }
        stocks = Stocks(fit, outlook, firm_files)
        written = {name: books[name].result() for name in reversed(books)}
        drawn = pictures(begun)
    written |= dict(_text_files(tables, frames, alerts)) | figure_files(drawn, alerts)
    written |= stocks.side_files | PROBE | {PAGE: document(stocks, tables, drawn).encode()}
    publish(target, written)
    for note in omitted:
        warnings.warn(note, DataWarning, stacklevel=2)
    if fit and (unmatched := firms(fit).unmatched):
        note = f"A firms file has no row for {listing(unmatched)}; see the report's Data quality."
        warnings.warn(note, DataWarning, stacklevel=2)
    return target / PAGE


def _text_files(
    tables: Mapping[str, Table], frames: Mapping[str, pl.DataFrame], alerts: list[str]
) -> Iterator[tuple[str, bytes]]:
    for name, table in tables.items():
        text = io.BytesIO()
        write_csv([frames[name]], text)
        yield f"tables/{name}.csv", text.getvalue()
        if table.printed:
            yield f"tables/{name}.tex", printed.floats(name, table.printed).encode()
    yield "tables/all.tex", printed.document([n for n, t in tables.items() if t.printed]).encode()
    # A CSV file has no place for what must be said beside its numbers.
    notes = ["\n".join([f"{name}.csv", *t.notes]) for name, t in tables.items() if t.notes]
    yield "tables/notes.txt", ("\n\n".join(alerts + notes) + "\n").encode()


def _check_free(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder in which one of these names belongs to a file that we did not write."""
    if folder.exists() and not folder.is_dir():
        raise SettingError(f"--out {folder} is a file; give a folder")
    ours = _listed(folder)
    taken = [name for name in names if name not in ours and (folder / name).exists()]
    if taken:
        raise SettingError(
            f"--out {folder} holds {listing(taken, 3)}, which no report wrote; "
            "choose another folder"
        )


def publish(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write these files in order, and remove an earlier report's other files."""
    _check_free(folder, files)
    earlier = _listed(folder)
    _write_list(folder, earlier | files.keys())  # first, so that a stopped run can be repeated
    for name, content in files.items():
        with replacing(folder / name) as file:
            file.write(content)
    for name in earlier - files.keys():
        try:
            (folder / name).unlink(missing_ok=True)
        except OSError as error:
            raise DataError(
                f"{folder / name}: outdated, but cannot be removed ({error.strerror}); remove it"
            ) from None
    _write_list(folder, files)


def _listed(folder: Path) -> set[str]:
    try:
        lines = (folder / LIST).read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError:
        return set()
    return set(filter(_OUR_NAME.fullmatch, lines))


def _write_list(folder: Path, names: Iterable[str]) -> None:
    lines = ["# Written by fcapm report, which replaces these files and no others.", *sorted(names)]
    with replacing(folder / LIST) as file:
        file.write("\n".join([*lines, ""]).encode())
