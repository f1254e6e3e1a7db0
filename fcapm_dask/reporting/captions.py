"""The captions of the figures' files, which carry no title or caveat themselves."""

from collections.abc import Mapping, Sequence

from fcapm_dask.reporting.gallery import Picture
from fcapm_dask.reporting.tables import latex


def figure_files(drawn: Mapping[str, Picture], alerts: Sequence[str] = ()) -> dict[str, bytes]:
    """Everything in the report's folder figures/. `alerts` concern all figures."""
    files, captions = {}, list(alerts)
    for name, picture in drawn.items():
        text = " ".join([f"{picture.title}.", picture.caption, *picture.notes])
        captions.append(f"{name}.png, {name}.pdf\n{text}")
        files[f"figures/{name}.png"], files[f"figures/{name}.pdf"] = picture.png, picture.pdf
        files[f"figures/{name}.tex"] = latex.figure(name, picture.title, text).encode()
    if drawn:
        files["figures/all.tex"] = latex.document(list(drawn)).encode()
        files["figures/captions.txt"] = ("\n\n".join(captions) + "\n").encode()
    return files
