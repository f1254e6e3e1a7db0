"""Beta surfaces as heat maps, on a diverging scale that is centred on zero."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from fcapm_dask.reporting.plots.canvas import (
    clock_axis,
    colour_bar,
    heading,
    panels,
    short,
    styled,
)

MARKET_TIME, STOCK_TIME = "Market's time u", "Stock's time v"
BETA = "β(u, v)"
COLOURS = "RdBu_r"  # Brewer's red and blue, safe for the colour-blind


def scale(surfaces: Sequence[xr.DataArray]) -> float:
    """Where the colours end. A spline's wild corner must not wash out all the rest."""
    sizes = np.abs(np.concatenate([surface.values.ravel() for surface in surfaces]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.quantile(sizes, 0.99)) if len(sizes) else 1.0


def heat_map(
    axes: Axes, surface: xr.DataArray, limit: float, *, ticks: tuple[bool, bool] = (True, True)
) -> AxesImage:
    image = axes.imshow(
        surface.transpose("v", "u").values,
        origin="lower",
        aspect="auto",
        cmap=COLOURS,
        vmin=-limit,
        vmax=limit,
        interpolation="none",
    )
    axes.spines[:].set_visible(True)
    inches = axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi
    for axis, label, shown in zip(
        (axes.xaxis, axes.yaxis), (MARKET_TIME, STOCK_TIME), ticks, strict=True
    ):
        if shown:
            clock_axis(axis, surface["u"], most=4 if inches > 1.2 else 2)
            axis.set_label_text(label)
        else:
            axis.set_visible(False)
    return image


def beta_bar(figure: Figure, image: AxesImage, axes: Sequence[Axes], label: str = BETA) -> None:
    ticks = MaxNLocator(4, symmetric=True, steps=[1, 2, 5, 10])
    colour_bar(figure, image, axes, label, extend="both", ticks=ticks)


@styled
def side_by_side(surfaces: Mapping[str, xr.DataArray], title: str) -> Figure:
    """A few surfaces, each on its own scale, since estimators differ tenfold in roughness."""
    figure, axes = panels(
        len(surfaces), 2 if len(surfaces) == 4 else 3, left=0.62, right=0.55, top=0.5,
        gap=(0.62, 0.7),
    )  # fmt: skip
    for panel, (name, surface) in zip(axes, surfaces.items(), strict=True):
        first = panel.get_position().x0 == axes[0].get_position().x0
        beta_bar(
            figure, heat_map(panel, surface, scale([surface]), ticks=(True, first)), [panel], ""
        )
        panel.set_title(short(name))
    heading(figure, title)
    return figure


@styled
def on_one_scale(
    surfaces: Mapping[str, xr.DataArray],
    title: str,
    columns: int = 4,
    notes: Sequence[str] = (),
    outlined: Mapping[str, xr.DataArray] | None = None,
) -> Figure:
    """Surfaces to be compared with each other. `outlined` marks a region in some of them."""
    columns = min(columns, len(surfaces))
    lines = max(name.count("\n") for name in surfaces)
    figure, axes = panels(
        len(surfaces), columns, left=0.62, right=0.75, top=0.5 + 0.12 * lines,
        gap=(0.14, 0.28 + 0.12 * lines), notes=notes,
    )  # fmt: skip
    limit = scale(list(surfaces.values()))
    for number, (name, surface) in enumerate(surfaces.items()):
        ticks = (number + columns >= len(surfaces), number % columns == 0)
        image = heat_map(axes[number], surface, limit, ticks=ticks)
        most = max(110 // columns, 12)
        axes[number].set_title("\n".join(short(line, most) for line in name.split("\n")), size=7)
        region = (outlined or {}).get(name)
        if region is not None and region.any() and not region.all() and region.size > 1:
            values = region.transpose("v", "u").values.astype(float)
            axes[number].contour(values, [0.5], colors="black", linewidths=0.7)
    beta_bar(figure, image, axes)
    heading(figure, title)
    return figure
