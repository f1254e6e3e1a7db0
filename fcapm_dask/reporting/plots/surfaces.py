"""Beta surfaces as heat maps, on a diverging scale that is centred on zero."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from fcapm_dask.reporting.plots.canvas import (
    colour_bar,
    heading,
    legend,
    legend_room,
    panels,
    short,
)
from fcapm_dask.reporting.plots.colours import BLUE, GREY
from fcapm_dask.reporting.plots.curves import through_the_day
from fcapm_dask.reporting.plots.look import styled
from fcapm_dask.reporting.plots.time_axes import clock_axis

MARKET_TIME, STOCK_TIME = "Market's time u", "Stock's time v"
BETA = "β(u, v)"
COLOURS = "RdBu_r"  # Brewer's red and blue, safe for the colour-blind


def scale(surfaces: Sequence[xr.DataArray]) -> float:
    """Where the colours end. A spline's wild corner must not wash out all the rest."""
    sizes = np.abs(np.concatenate([surface.values.ravel() for surface in surfaces]))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    return float(np.quantile(sizes, 0.99)) if len(sizes) else 1.0


def heat_map(
    axes: Axes,
    surface: xr.DataArray,
    limit: float,
    *,
    ticks: tuple[bool, bool] = (True, True),
    crowded: bool = False,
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
    for axis, label, shown in zip(
        (axes.xaxis, axes.yaxis), (MARKET_TIME, STOCK_TIME), ticks, strict=True
    ):
        if shown:
            clock_axis(axis, surface["u"], crowded=crowded and axis is axes.xaxis)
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
    time_label: str = MARKET_TIME,
    label: str = BETA,
) -> Figure:
    """Surfaces to be compared with each other."""
    columns = min(columns, len(surfaces))
    lines = max(name.count("\n") for name in surfaces)
    figure, axes = panels(
        len(surfaces), columns, left=0.62, right=0.75, top=0.5 + 0.14 * lines,
        gap=(0.14, 0.28 + 0.14 * lines), notes=notes,
    )  # fmt: skip
    limit = scale(list(surfaces.values()))
    for number, (name, surface) in enumerate(surfaces.items()):
        ticks = (number + columns >= len(surfaces), number % columns == 0)
        image = heat_map(axes[number], surface, limit, ticks=ticks, crowded=True)
        axes[number].tick_params(labelsize=8.5 if columns < 5 else 7)
        most = max(110 // columns, 12)
        axes[number].set_title(
            "\n".join(short(line, most) for line in name.split("\n")), size=8.5, linespacing=1.05
        )
        axes[number].set_xlabel(time_label)
    beta_bar(figure, image, axes, label)
    heading(figure, title)
    return figure


@styled
def with_bands(bands: xr.Dataset, title: str, notes: Sequence[str]) -> Figure:
    """Two cuts through a surface with its bands, and the surface with where it is not zero."""
    figure, (*cuts, whole) = panels(
        3, 3, height=1.6, top=legend_room(3), right=0.6, gap=(0.65, 0), notes=notes, main=0
    )
    kinds = {"simultaneous band": ("_simultaneous", 0.15, "-"), "pointwise band": ("", 0.3, ":")}
    places: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "Along u = v": np.diag,
        "At the close": lambda values: values[:, -1],
    }
    for panel, (name, cut) in zip(cuts, places.items(), strict=True):
        panel.plot(cut(bands["beta"].values), color=BLUE, label="estimate")
        for label, (suffix, alpha, _) in kinds.items():
            low, high = (cut(bands[f"beta_{end}{suffix}"].values) for end in ("lower", "upper"))
            panel.fill_between(
                range(len(low)), low, high, color=BLUE, alpha=alpha, lw=0, label=label
            )
        panel.axhline(0, color=GREY, linewidth=0.5)
        through_the_day(panel, bands["u"], "")
        panel.set(title=name, xlabel=MARKET_TIME)
    cuts[0].set_ylabel(BETA)
    beta_bar(figure, heat_map(whole, bands["beta"], scale([bands["beta"]])), [whole], "")
    whole.set_title("The whole surface")
    for suffix, _, dashes in kinds.values():
        clear = (bands[f"beta_lower{suffix}"] > 0) | (bands[f"beta_upper{suffix}"] < 0)
        if clear.any() and not clear.all():
            whole.contour(
                1.0 * clear.values.T, [0.5], colors="black", linewidths=0.8, linestyles=dashes
            )
    legend(figure, cuts[0])
    heading(figure, title)
    return figure
