"""What a referee needs to repeat a study: its inputs' fingerprints, its settings, and versions.

`STUDY-run.json` stands in each folder with an output. It has the `inputs` with their rows read and
kept, the `study` file's fingerprint, its `steps` with all their settings and other `files`, the
`store`'s state and digests, and the `versions`. A fingerprint is what `xxhsum -H128` prints.
"""

import datetime
import json
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from fcapm_dask.curves.securities import SecurityCube
from fcapm_dask.files.packing import fingerprint
from fcapm_dask.locations import PathLike, absolute, redact
from fcapm_dask.reporting.files import local_path, replacing
from fcapm_dask.settings.fields import names_a_file, path_fields
from fcapm_dask.settings.study_file import Step, Study
from fcapm_dask.store.cube import Cube
from fcapm_dask.version import __version__


def write_provenance(study: Study, file: PathLike) -> list[Path]:
    """As STUDY-run.json, in each folder that holds an output of the study's."""
    steps = [step for step in study.steps if "out" in step.arguments]
    outputs = [(step.table, local_path(step.arguments["out"])) for step in steps]
    folders = dict.fromkeys(out if table == "report" else out.parent for table, out in outputs)
    if not folders:
        return []
    cube = Cube.open(study.store)
    document = {
        "study": _file(file),
        "finished": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "versions": _versions(),
        "store": {
            "location": redact(study.store),
            "state": cube.manifest.number,
            "grid": cube.manifest.grid,
            "prices": cube.manifest.cube_state(opens=True),
            "names_and_actions": SecurityCube(cube).state(None, None),
        },
        "steps": [_step(step) for step in study.steps],
        "inputs": [
            {"name": redact(record["name"]), "fingerprint": record["fingerprint"].partition("-")[0]}
            | {"rows": record["rows"], "kept": record["kept"]}
            for record in cube.inputs()
        ],
    }
    name = f"{Path(redact(file)).stem}-run.json"
    for folder in folders:
        with replacing(folder / name) as written:
            written.write(json.dumps(document, indent=1, default=str).encode())
    return [folder / name for folder in folders]


def _step(step: Step) -> dict[str, Any]:
    given = step.arguments | vars(step.settings)
    settings = {name: _shown(value) for name, value in given.items()}
    files = []
    for name in path_fields(type(step.settings)):
        for item in given[name] if isinstance(given[name], list | tuple) else [given[name]]:
            if isinstance(item, str) and (names_a_file(item) or Path(item).is_file()):
                files.append(_file(item))
    return {"step": step.table, "settings": settings, "files": files}


def _shown(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [*map(_shown, value)]
    return redact(value) if isinstance(value, str) else value


def _file(path: PathLike) -> dict[str, str | None]:
    return {"name": redact(absolute(path)), "fingerprint": fingerprint([path])}


def _versions() -> dict[str, str]:
    versions = {"fcapm-dask": __version__, "python": platform.python_version()}
    with suppress(metadata.PackageNotFoundError):
        for requirement in metadata.requires("fcapm-dask") or ():
            if ";" not in requirement:  # so it is no extra
                name = re.split(r"[^\w.-]", requirement)[0]
                versions[name] = metadata.version(name)
    return versions
