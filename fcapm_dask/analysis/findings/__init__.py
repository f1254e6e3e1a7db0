"""What the results say, in plain sentences. A difference is claimed only where a test proves it."""

from fcapm_dask.analysis.findings import changes, counts, models, sectors, sorts
from fcapm_dask.analysis.findings.portfolios import backtest
from fcapm_dask.analysis.findings.wording import Finding
from fcapm_dask.analysis.report_contents import ReportContents


def findings(contents: ReportContents) -> list[Finding]:
    lead = models.leader(contents.models, contents.fit.curve_models)
    found = [
        *counts.constant_betas(contents),
        *changes.of_sectors(contents),
        *models.compared(contents),
        *models.by_period(contents),
        *sectors.explained(contents, lead),
        *sorts.sorted_stocks(contents, lead),
        *counts.assumptions(contents),
        *backtest(contents.cross_section),
    ]
    doubted = [at for at, finding in enumerate(found) if models.UNRELIABLE in finding.text]
    for at in doubted[1:]:  # it speaks of every gain, so once is enough
        found[at] = found[at]._replace(text=found[at].text.replace(models.UNRELIABLE, ""))
    return found
