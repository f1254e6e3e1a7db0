"""Each model's colour and line, the same in every figure."""

import zlib
from typing import Any

from fcapm_dask.analysis.truth import TRUTH
from fcapm_dask.catalog import MODELS, RESERVED
from fcapm_dask.reporting.caveats import NO_HEDGE

GREY = "#666666"
# Okabe and Ito's colours, and Tol's wine, which the colour-blind can tell apart.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
_COLOURS = {
    "capm": "#999999",
    "fpcr": BLUE,
    "fplsr": ORANGE,
    "pflm": GREEN,
    "realized": "#000000",
    "concurrent": "#56B4E9",
    "adaptive": RED,
    "lagged": "#5D3A9B",
    "har": "#CC79A7",
    "nonlinear": "#882255",
    "realized-full": "#8C510A",
    "ledoit-wolf": "#E7298A",
}
# For the user's estimators, of which each name keeps its own in every figure.
_OWN_COLOURS = "#332288", "#88CCEE", "#117733", "#999933", "#CC6677", "#AA4499", "#44AA99"


def colour(model: str) -> str:
    if model not in MODELS and model not in RESERVED:
        return _OWN_COLOURS[zlib.crc32(model.encode()) % len(_OWN_COLOURS)]
    return _COLOURS.get(model.removesuffix("-causal"), GREY)


def line_style(model: str) -> dict[str, Any]:
    if model == TRUTH:
        return {"color": "black", "linestyle": "--", "linewidth": 0.9, "label": TRUTH}
    dashed = model.endswith("-causal") or model == NO_HEDGE
    dashes = "--" if dashed else ":" if model == "realized" else "-"
    # matplotlib leaves a label with a leading underscore out of the legend.
    return {"color": colour(model), "linestyle": dashes, "label": " " * (model[0] == "_") + model}
