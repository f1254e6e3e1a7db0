"""The summary of a fit, for Python."""

from fcapm_dask.analysis.results.periods import StoreOrResults, open_fits
from fcapm_dask.reporting.summary import Summary
from fcapm_dask.settings.fit import DEFAULT_NAME


def summary(store: StoreOrResults, name: str = DEFAULT_NAME) -> Summary:
    """What `fcapm fit` prints: the models side by side, the betas, and what was left out.

    It takes a store and the `name` of a fit, or the results that `fit` or `open_results` gave.
    `print` shows it as text, and a notebook sets it as a table.
    """
    return Summary([(fit, fit.record) for fit in open_fits(store, name).values()])
