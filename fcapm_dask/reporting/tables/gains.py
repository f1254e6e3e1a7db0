"""The table of gains as it is printed: a part for each measure, through all ten deciles."""

from collections.abc import Callable, Iterator
from functools import partial

from fcapm_dask.analysis.findings.models import leader
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.sorts.gains import EACH_DECILE
from fcapm_dask.catalog import BASELINE
from fcapm_dask.reporting.caveats import WITHIN_SECTORS, for_scores
from fcapm_dask.reporting.tables.paper import not_printed, period_in_title, printed_names
from fcapm_dask.reporting.tables.printed import Columns, Printed, fixed, p_value, plain

_two = partial(fixed, digits=2)
_MEASURES: dict[str, tuple[str, Callable[[float], str], str]] = {
    "gain": (
        f"Gain of {{}} over one {BASELINE} beta, in percent,",
        lambda gain: fixed(100 * gain, 1),
        f"The gain is how far a stock's RMSPE lies below its RMSPE by {BASELINE}. Unlike the RMSPE "
        "itself, it does not grow with the stock's volatility.",
    ),
    "r2_out": ("Out-of-sample R² of {}", _two, "No hedge at all has an out-of-sample R² of 0."),
    "beta": ("Beta", _two, "Beta is the slope of the stock's bar returns on the market's."),
    "delay": (
        "Delay",
        _two,
        "The delay is the share of what the market explains that only its lags explain. Noise "
        "alone raises it where the market explains little.",
    ),
}
MEANINGS = {measure: meaning for measure, (_, _, meaning) in _MEASURES.items()}
_NOTE = (
    "Means over the stocks of each decile; a binary characteristic has only Low (0) and High (1). "
    "t is Welch's t-statistic of High − Low. BH p is its p-value after allowing, as Benjamini and "
    "Hochberg do, for all tests in the file, of every model."
)


def by_decile(contents: ReportContents, dated: bool) -> Iterator[Printed]:
    """Of the best model out of sample, and for the gain also of the best surface."""
    fit, names = contents.fit, contents.sorts.selection.names
    lead, surface = (leader(contents.models, own) for own in (fit.curve_models, fit.surface_models))
    table = contents.sorts.gains[contents.sorts.gains["characteristic"].isin(printed_names(names))]
    shown = [("gain", surface), ("gain", lead), ("r2_out", lead), ("beta", ""), ("delay", "")]
    first = True
    for measure, model in dict.fromkeys(shown):
        rows = table[(table["measure"] == measure) & (table["model"] == model)]
        if rows.empty:
            continue
        title, form, meaning = _MEASURES[measure]
        heads = ["Low", *map(str, range(2, len(EACH_DECILE))), "High"]
        columns: Columns = {"characteristic": ("", str)}
        columns |= {name: (head, form) for name, head in zip(EACH_DECILE, heads, strict=True)}
        columns |= {"high_minus_low": ("High − Low", form), "t": ("t", _two)}
        groups = ["", *["Decile"] * len(EACH_DECILE), *["All stocks"] * 2]
        notes = [meaning, *[_NOTE] * first]
        if rows["t_within"].count():
            columns |= {"t_within": ("t", _two), "p_within_bh": ("BH p", p_value)}
            groups, notes = groups + ["Within sectors"] * 2, notes + [WITHIN_SECTORS] * first
        notes += [*contents.sorts.selection.notes, *not_printed(names)] * first
        notes += for_scores([model], fit.factors) if model else []
        title = f"{title.format(model)} by decile{period_in_title(contents, dated)}"
        yield plain(title, rows, columns, notes, groups)
        first = False
