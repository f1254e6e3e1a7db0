"""The report's folder. A list of our files tells them from the user's, which are never touched."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from fcapm_dask.errors import DataError, SettingError, listing
from fcapm_dask.reporting.tables.formats import replacing

LIST = ".fcapm-report"
_OUR_NAME = re.compile(r"index\.html|(tables|figures|stocks)/[a-zQ0-9_-]+\.[a-z]+")


def check_free(folder: Path, names: Iterable[str]) -> None:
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
    check_free(folder, files)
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
