"""The figures of a report, each drawn once and kept as PNG and PDF, with their captions."""

import base64
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from fcapm_dask.analysis.models import METRICS, SCORES, example_stock, factor_variables
from fcapm_dask.errors import DataWarning
from fcapm_dask.reporting.caveats import EARLIER_DAYS, RESPONSE
from fcapm_dask.reporting.figures import cross_section, curves, surfaces
from fcapm_dask.reporting.figures.canvas import Chart, NothingToDraw, draw
from fcapm_dask.reporting.figures.style import lighten, png_and_pdf, users_settings
from fcapm_dask.reporting.second_process import Job, SecondProcess
from fcapm_dask.reporting.tables import printed
from fcapm_dask.reporting.tables.paper import MEANINGS
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import FitResults

EARLIER_YEARS = 2  # that get their own violins by sector
PERIODS_A_PAGE = 6  # with all four scores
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


class Picture(NamedTuple):
    """The files show neither the `title` nor the `notes`, which are its caveats."""

    caption: str
    width: int
    title: str
    notes: tuple[str, ...]
    png: bytes = b""
    pdf: bytes = b""

    @property
    def base64(self) -> str:
        return base64.b64encode(self.png).decode()


Drawing = tuple[Picture, Job[tuple[bytes, bytes]]]  # a picture whose files are on their way


def drawings(fit: FitResults, second: SecondProcess) -> dict[str, Drawing]:
    """By file name, all the figures that these results can give."""
    drawn, settings = {}, users_settings()
    for name, period, function, caption in _figures(fit):
        with suppress(NothingToDraw), prices.optional(period, f"the figure {name}"):
            figure = draw(function, period, for_a_caption=True)
            assert isinstance(figure, Chart)
            lighten(figure)
            width = round(figure.get_figwidth() * PIXELS_AN_INCH)
            blank = Picture(caption, width, figure.title, tuple(figure.notes))
            drawn[name] = blank, second.submit(png_and_pdf, figure, settings)
    return drawn


def pictures(drawn: dict[str, Drawing]) -> dict[str, Picture]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _NO_GLYPH)
        files = {name: job.result() for name, (_, job) in reversed(drawn.items())}
    messages = [_OTHER_FONT if re.match(_NO_GLYPH, str(w.message)) else w.message for w in caught]
    for message in dict.fromkeys(messages):
        warnings.warn(message, DataWarning, stacklevel=2)
    return {
        name: blank._replace(png=files[name][0], pdf=files[name][1])
        for name, (blank, _) in drawn.items()
    }


def figure_files(drawn: Mapping[str, Picture], alerts: Sequence[str] = ()) -> dict[str, bytes]:
    """Everything in the report's folder figures/. `alerts` concern all figures."""
    files, captions = {}, list(alerts)
    for name, picture in drawn.items():
        text = " ".join([f"{picture.title}.", picture.caption, *picture.notes])
        captions.append(f"{name}.png, {name}.pdf\n{text}")
        files[f"figures/{name}.png"], files[f"figures/{name}.pdf"] = picture.png, picture.pdf
        files[f"figures/{name}.tex"] = printed.figure(name, picture.title, text).encode()
    if drawn:
        files["figures/all.tex"] = printed.document(list(drawn)).encode()
        files["figures/captions.txt"] = ("\n\n".join(captions) + "\n").encode()
    return files


def _figures(fit: FitResults) -> Iterator[tuple[str, FitResults, Callable[..., None], str]]:
    """Each one's file name, the period that it shows, its function and its caption."""
    captioned: dict[str, tuple[Callable[..., None], str]] = {
        "baseline": (cross_section.against_baseline, _VIOLINS),
        "scores": (
            curves.score_curves,
            "The scores at each time of day, averaged over the stocks.",
        ),
        "cidr": (curves.cidr, "Cumulative intraday returns (CIDRs) less the risk-free rate."),
        "response": (surfaces.stock_response, RESPONSE),
        "surfaces": (
            surfaces.stock_surfaces,
            "How the market's return up to time u bears on the stock's up to time v. Each surface "
            "has its own scale, centred on zero.",
        ),
        "stock-scores": (
            partial(curves.score_curves, stock=example_stock(fit)),
            "One stock's scores at each time of day.",
        ),
        "betas": (curves.beta_curves, "The betas of the models that have no surface."),
        "truth": (
            cross_section.against_truth,
            "Each dot is a stock, with its 95% interval. On the line, the estimate is exact.",
        ),
        "beta-path": (
            curves.sector_beta_paths,
            "A sector's beta on a day is the mean of its stocks' betas from that day's bars. The "
            "steps are the changes that a test proves; a flat line means only that none is proven.",
        ),
        **{
            f"deciles-{measure}": (
                partial(cross_section.decile_means, measure=measure),
                MEANINGS[measure],
            )
            for measure in ("beta", "delay", "gain", "r2_out")
        },
        "sector-surfaces": (surfaces.sector_surfaces, "The mean of each group's beta surfaces."),
        "decile-surfaces": (
            surfaces.decile_surfaces,
            "The mean beta surface of the stocks that are high and low in each characteristic.",
        ),
        "prediction": (curves.prediction, "The last test days, each predicted from earlier ones."),
        "portfolio": (
            curves.portfolio,
            f"The hedge ratio is how much of the market to sell at {fit.origin} for the least "
            "variance at each later time. The market's share of the variance is measured on the "
            "test days.",
        ),
        "backtest": (curves.backtest, EARLIER_DAYS),
        "years": (cross_section.period_violins, _VIOLINS),
        "surface-bands": (
            surfaces.surface_bands,
            "A pointwise band holds for each point, and a simultaneous one for all at once.",
        ),
    }
    for metric in SCORES if len(fit.periods) > PERIODS_A_PAGE else ():  # each then takes a page
        alone = partial(cross_section.period_violins, metrics=[metric])
        captioned["years" if metric == "r2" else f"years-{metric}"] = alone, _VIOLINS
    for model in factor_variables(fit):
        captioned[f"factors-{model}"] = (
            partial(surfaces.mean_factor_betas, model=model),
            f"The betas of {model} on the market and each factor, averaged over the stocks.",
        )
    for name, (function, caption) in captioned.items():
        yield name, fit, function, caption
    earlier = list(fit.periods.items())[:-1][-EARLIER_YEARS:]
    for suffix, part in [("", fit), *((f"-{period}", part) for period, part in earlier)]:
        for metric in METRICS:
            violins = partial(cross_section.sector_violins, metric=metric)
            yield f"violins-{metric}{suffix}", part, violins, _VIOLINS
