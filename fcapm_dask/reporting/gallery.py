"""The figures of a report, each drawn once and kept as PNG and PDF."""

import base64
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from matplotlib.figure import Figure

from fcapm_dask.analysis.fit_tables import factor_variables
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.sorts.sectors import METRICS
from fcapm_dask.errors import DataWarning
from fcapm_dask.reporting import drawing
from fcapm_dask.reporting.caveats import EARLIER_DAYS, RESPONSE
from fcapm_dask.reporting.plots.canvas import bare
from fcapm_dask.reporting.plots.look import Chart, lighten, png_and_pdf, users_settings
from fcapm_dask.reporting.second_process import Job, SecondProcess
from fcapm_dask.reporting.tables.gains import MEANINGS

EARLIER_YEARS = 2  # that get their own violins by sector
PIXELS_AN_INCH = 128  # on the page
_NO_GLYPH = r"Glyph \d+"  # matplotlib says so for each letter of each figure
_OTHER_FONT = (
    "The figures' fonts lack some letters of your names; add one that has them to font.family "
    "in your matplotlibrc."
)
_VIOLINS = (
    "Each violin is widest where most stocks lie; the dot is their median, and the bar their "
    "middle half."
)


@dataclass(frozen=True)
class Picture:
    """The files show neither the `title` nor the `notes`, which are its caveats."""

    caption: str
    width: int
    png: bytes
    pdf: bytes
    title: str
    notes: tuple[str, ...]

    @property
    def base64(self) -> str:
        return base64.b64encode(self.png).decode()


class Drawing(NamedTuple):
    """A picture whose files are on their way."""

    blank: Picture
    files: Job[tuple[bytes, bytes]]


def drawings(contents: ReportContents, second: SecondProcess) -> dict[str, Drawing]:
    """By file name, all the figures that these results can give."""
    drawn, settings = {}, users_settings()
    for name, draw, caption in _figures(contents):
        try:
            with bare():
                figure = draw()
        except drawing.NothingToDraw:
            continue
        assert isinstance(figure, Chart)
        lighten(figure)
        width = round(figure.get_figwidth() * PIXELS_AN_INCH)
        blank = Picture(caption, width, b"", b"", figure.title, tuple(figure.notes))
        drawn[name] = Drawing(blank, second.submit(png_and_pdf, figure, settings))
    return drawn


def pictures(drawn: Mapping[str, Drawing]) -> dict[str, Picture]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _NO_GLYPH)
        files = {name: drawn[name].files.result() for name in reversed(list(drawn))}
    said = [warning.message for warning in caught]
    for message in dict.fromkeys(_OTHER_FONT if re.match(_NO_GLYPH, str(m)) else m for m in said):
        warnings.warn(message, DataWarning, stacklevel=2)
    return {
        name: replace(own.blank, png=files[name][0], pdf=files[name][1])
        for name, own in drawn.items()
    }


def _figures(contents: ReportContents) -> Iterator[tuple[str, Callable[[], Figure], str]]:
    captions: dict[str, tuple[Callable[[ReportContents], Figure], str]] = {
        "baseline": (drawing.against_baseline, _VIOLINS),
        "scores": (drawing.scores, "The scores at each time of day, averaged over the stocks."),
        "cidr": (
            drawing.cidr,
            "Cumulative intraday returns (CIDRs) less the risk-free rate.",
        ),
        "response": (drawing.stock_response, RESPONSE),
        "surfaces": (
            drawing.stock_surfaces,
            "How the market's return up to time u bears on the stock's up to time v. Each surface "
            "has its own scale, centred on zero.",
        ),
        "stock-scores": (
            partial(drawing.scores, stock=contents.fit.example),
            "One stock's scores at each time of day.",
        ),
        "betas": (drawing.betas, "The betas of the models that have no surface."),
        "truth": (
            drawing.against_truth,
            "Each dot is a stock, with its 95% interval. On the line, the estimate is exact.",
        ),
        "beta-path": (
            drawing.beta_path,
            "A sector's beta on a day is the mean of its stocks' betas from that day's bars. The "
            "steps are the changes that a test proves; a flat line means only that none is proven.",
        ),
        **{
            f"deciles-{measure}": (partial(drawing.deciles, measure=measure), MEANINGS[measure])
            for measure in ("beta", "delay", "gain", "r2_out")
        },
        "sector-surfaces": (drawing.sector_surfaces, "The mean of each group's beta surfaces."),
        "decile-surfaces": (
            drawing.decile_surfaces,
            "The mean beta surface of the stocks that are high and low in each characteristic.",
        ),
        "prediction": (drawing.prediction, "The last test days, each predicted from earlier ones."),
        "portfolio": (
            drawing.portfolio,
            "The hedge ratio is how much of the market to sell at the first bar for the least "
            "variance at each later time. The market's share of the variance is measured on the "
            "test days.",
        ),
        "backtest": (drawing.backtest, EARLIER_DAYS),
        "years": (drawing.year_violins, _VIOLINS),
        "surface-bands": (
            drawing.surface_bands,
            "A pointwise band holds for each point, and a simultaneous one for all at once.",
        ),
    }
    for name, (draw, caption) in captions.items():
        yield name, partial(draw, contents), caption
    for model in factor_variables(contents.fit):
        caption = f"The betas of {model} on the market and each factor, averaged over the stocks."
        yield f"factors-{model}", partial(drawing.factor_betas, contents, model), caption
    earlier = [item for item in contents.periods.items() if item[1] is not contents][
        -EARLIER_YEARS:
    ]
    for suffix, part in [("", contents), *((f"-{year}", part) for year, part in earlier)]:
        for metric in METRICS:
            violins = partial(drawing.sector_violins, part, metric, bool(contents.periods))
            yield f"violins-{metric}{suffix}", violins, _VIOLINS
