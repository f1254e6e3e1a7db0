"""The page as one HTML document."""

import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import fields
from functools import partial
from importlib.resources import files
from itertools import compress
from typing import Any

import jinja2
from markupsafe import Markup, escape

from fcapm_dask.analysis import findings
from fcapm_dask.analysis.advice import (
    doubts_on_means,
    notes_of_period,
    serious_trouble,
    ways_to_keep_thin,
)
from fcapm_dask.analysis.comparisons import RARE_DAYS, compared_days
from fcapm_dask.analysis.forecasts import MONTH, Outlook
from fcapm_dask.analysis.models import example_stock
from fcapm_dask.analysis.overview import Overview
from fcapm_dask.analysis.quality import periods_left_out, quality_notes
from fcapm_dask.analysis.sectors import has_sectors
from fcapm_dask.catalog import BASELINE, MODELS
from fcapm_dask.errors import Message, Remedy
from fcapm_dask.locations import redact
from fcapm_dask.reporting import caveats
from fcapm_dask.reporting.figures.gallery import Picture
from fcapm_dask.reporting.page.first_screen import cards, forecast_cards
from fcapm_dask.reporting.page.stocks import Stocks
from fcapm_dask.reporting.tables.printed import Table
from fcapm_dask.results import prices
from fcapm_dask.results.fit_results import STALE, FitResults, widely_traded
from fcapm_dask.settings.fields import flag, names_a_file
from fcapm_dask.settings.fit import DEFAULT_NAME
from fcapm_dask.settings.models import CustomModel, NamedFrame
from fcapm_dask.version import __version__

SCRIPTS = "tables.js", "packs.js", "plots.js", "stock.js", "lookup.js", "page.js"
# The page puts these in its own words, where their subject first comes up.
_REWORDED = (
    *(caveats.NO_FORECAST, caveats.GIVEN_THE_MARKET, caveats.AGAINST_NO_HEDGE, caveats.RESPONSE),
    *(caveats.NOT_COMPARABLE, caveats.MORE_INFORMATION, caveats.GROSS_AND_TURNOVER),
)


class _Once:
    """Lets each note through the first time only. A table's file needs all of its own notes."""

    def __init__(self, elsewhere: Iterable[str]) -> None:
        self._shown = list(elsewhere)

    def __call__(self, notes: Iterable[str]) -> list[str]:
        new = []
        for note in notes:
            if not any(note in shown or note.endswith(shown) for shown in self._shown):
                first, stop, rest = note.partition(". ")  # a table and its figure may open alike
                repeated = stop and any(shown.startswith(first + stop) for shown in self._shown)
                new.append(rest if repeated else note)
                self._shown.append(note)
        return new


def document(stocks: Stocks, tables: Mapping[str, Table], drawn: Mapping[str, Picture]) -> str:
    fit, outlook = stocks.fit, stocks.outlook
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: _text("templates", f"{name}.html.jinja")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    of_the_fit = _of_the_fit(stocks.overview) if stocks.overview else {}
    environment.filters |= {
        "once": _Once([*_REWORDED, *of_the_fit.get("said", ())]),
        "whole_dates": _whole_dates,
        "count": "{:,}".format,
        "command": partial(_command, stocks.store, fit),
    }
    environment.globals |= {"tables": tables, "pictures": drawn, "fit": fit, "catalog": MODELS}
    page = environment.get_template("index").render(
        of_the_fit,
        outlook=outlook,
        forecast_cards=forecast_cards(outlook) if outlook else [],
        last_prices=_last_prices(outlook) if outlook else "",
        month=MONTH,
        stocks=stocks,
        data=stocks.data,
        version=__version__,
        style=_text("assets", "report.css"),
        script="\n".join(_text("assets", name) for name in SCRIPTS),
        plotly=(files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8"),
    )
    return page.lstrip()


def _of_the_fit(overview: Overview) -> dict[str, Any]:
    fit = overview.fit
    sentences = [finding.text for finding in findings.findings(fit)]
    flattered = list(findings.market_holds_the_stocks(fit))
    remarks = [*(fit.omitted or ()), *quality_notes(fit)]
    has_a_winner = findings.winners(fit) or findings.winners_by_period(fit)
    doubted = [RARE_DAYS] if has_a_winner else []
    stale = [Message(f"These results are stale. {STALE}", remedy=("fit", {}))] if fit.stale else []
    return {
        "said": [*doubted, *sentences, *remarks],  # so that no table's notes repeat them
        "periods": fit.periods,
        "by": fit.by,
        "left_out": list(periods_left_out(fit)),
        "baseline": BASELINE,
        "test_days": compared_days(fit),
        "overview": overview,
        "example": example_stock(fit),
        "simulated": prices.inputs(fit)["simulated"],
        "has_sectors": has_sectors(fit),
        "trouble": [*stale, *flattered, *serious_trouble(fit)],
        "cards": cards(overview),
        "findings": [text for text in sentences if text not in flattered],
        "caveats": caveats.for_scores(fit.models, fit.factors, rmspe=False, marked=True),
        "remarks": remarks,
        "keeping_thin": ways_to_keep_thin(fit),
        "earlier_remarks": {
            part.period: [*doubts_on_means(part), *notes_of_period(part)] for part in fit.parts[:-1]
        },
    }


def _last_prices(outlook: Outlook) -> str:
    """The stocks' last day, if it is after the record's. The market alone gets no forecast."""
    store, market = outlook.record.store, outlook.record.settings["market"]
    days = store.cube.days
    if not days or days[-1] <= outlook.day:
        return ""
    traded = store.traded()[[stock != market for stock in store.stocks]]
    later = [day for day in compress(days, widely_traded(traded.sum(axis=0))) if day > outlook.day]
    return max(later, default="")


def _command(store: str | None, fit: FitResults | None, remedy: Remedy | None) -> str:
    """As one would type it. A fit keeps its other settings. Empty where only Python can do it."""
    if not (store and remedy):
        return ""
    verb, settings = remedy
    if verb == "fit" and fit:
        fitted = fit.settings
        if any(isinstance(x, CustomModel | NamedFrame) for x in (*fitted.models, *fitted.firms)):
            return ""
        values = ((field, getattr(fitted, field.name)) for field in fields(fitted))
        given = {field.name: value for field, value in values if value != field.default}
        given = {"market": fitted.market} | given | prices.asked_for(fit)
        settings = given | ({"start": None} if fitted.last else {}) | settings
    words = ["fcapm", verb, redact(store)]
    for name, value in settings.items():
        if value is True:
            words.append(flag(name))
        elif value and (name, value) != ("name", DEFAULT_NAME):
            items = [*map(str, value if isinstance(value, tuple) else [value])]
            paths = [redact(item) for item in items if names_a_file(item)]
            for item in filter(None, [*paths, ",".join(i for i in items if not names_a_file(i))]):
                words += [flag(name), item]
    return shlex.join(words)


def _text(folder: str, name: str) -> str:
    return (files(__package__) / folder / name).read_text(encoding="utf-8")


def _whole_dates(text: str) -> Markup:
    """A browser would break a date at its hyphens."""
    return Markup(re.sub(r"\d{4}-\d\d-\d\d", r"<time>\g<0></time>", str(escape(text))))
