"""The figure of one measure through all ten deciles."""

from matplotlib.figure import Figure

from fcapm_dask.analysis.findings.models import leader
from fcapm_dask.analysis.findings.sorts import spoken_of, why_unreliable, with_proof
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.sorts.gains import OF_MODELS
from fcapm_dask.catalog import BASELINE
from fcapm_dask.errors import SettingError, listing, suggestion
from fcapm_dask.reporting.caveats import for_scores
from fcapm_dask.reporting.drawing.choices import MOST_SORTS, require
from fcapm_dask.reporting.plots.canvas import short
from fcapm_dask.reporting.plots.deciles import through_deciles

# Each measure's title, the label of its axis, and its unit there
_MEASURES = {
    "gain": (f"Gain of {{}} over one {BASELINE} beta", "Gain (%)", 100),
    "r2_out": ("Out-of-sample R² of {}", "R² out", 1),
    "beta": ("Beta", "Beta", 1),
    "delay": ("Delay", "Delay", 1),
}
_INTERVALS = (
    "Dots are means over a decile's stocks. Bars are 95% intervals of the mean of such stocks, in "
    "these sectors and on these days; they are longer on the side of a long tail, and the "
    "longest may be cut off at the figure's edge."
)
_STAR = (
    "A star and filled dots mark where the top and bottom deciles differ within sectors, allowing "
    "for the many tests."
)


def deciles(contents: ReportContents, measure: str, model: str | None = None) -> Figure:
    if measure not in _MEASURES:
        raise SettingError(f"there is no measure {measure!r}; {suggestion(measure, [*_MEASURES])}")
    tests = contents.sorts.gains[contents.sorts.gains["measure"] == measure]
    need = f"test days, {BASELINE} and another model" if measure == "gain" else "test days"
    require(len(tests), f"a characteristic, and {need if measure in OF_MODELS else 'the betas'}")
    model = _model(contents, measure, model, list(tests["model"].unique()))
    title, label, unit = _MEASURES[measure]
    sorts = contents.sorts.intervals(measure, model)
    require(sorts, "a characteristic whose top and bottom deciles differ")

    # The marks are the findings' claims. Another model's tests are a family of their own.
    spoken = spoken_of(contents, leader(contents.models, contents.fit.curve_models))
    own = spoken[(spoken["measure"] == measure) & (spoken["model"] == model)]
    own = own if len(own) else with_proof(tests[tests["model"] == model])
    doubt = why_unreliable(contents, own)
    proven = [] if doubt else own.loc[own["proven"], "characteristic"].tolist()
    kept = sorted(sorts, key=lambda name: name not in proven)[:MOST_SORTS]
    notes = [_INTERVALS, f"No difference is marked as proven, as {doubt}." if doubt else _STAR]
    if rest := [short(name) for name in sorts if name not in kept]:
        notes.append(f"Not shown: {listing(rest)}.")
    return through_deciles(
        {name: unit * sort for name, sort in sorts.items() if name in kept},
        proven,
        label,
        f"{title.format(model)} by decile" + f", {contents.fit.period}" * bool(contents.periods),
        notes + (for_scores([model], contents.fit.factors) if model else []),
        with_zero=measure == "gain",
    )


def _model(contents: ReportContents, measure: str, model: str | None, among: list[str]) -> str:
    """Unless one is named, the best out of sample; for the gain, the best surface if any."""
    if measure not in OF_MODELS:
        if model:
            raise SettingError(f"the {measure} of a stock belongs to no model; leave model out")
        return ""
    surfaces = [own for own in among if own in contents.fit.surface_models and measure == "gain"]
    return contents.fit.model(model or leader(contents.models, surfaces or among), among, measure)
