"""In which sectors the market explains most and least, out of sample."""

import math
from collections.abc import Iterator

import numpy as np

from fcapm_dask.analysis.findings.wording import Finding
from fcapm_dask.analysis.report_contents import ReportContents
from fcapm_dask.analysis.results.fitted import Fitted
from fcapm_dask.analysis.sorts.sectors import OVER_SECTORS, gap_p
from fcapm_dask.array_types import Floats
from fcapm_dask.kernels.inference.chance import CLAIM_LEVEL, PROVING_TEST_DAYS
from fcapm_dask.kernels.scores import daily_square


def explained(contents: ReportContents, model: str | None) -> Iterator[Finding]:
    table = contents.sectors
    r2 = table[(table["model"] == model) & ~table["sector"].isin(OVER_SECTORS)]
    r2 = r2.set_index("sector")["r2_out"].dropna()
    if model is None or len(r2) < 2 or (most := r2.idxmax()) == (least := r2.idxmin()):
        return
    ends = f"{r2[most]:z.3f} in {most} and {r2[least]:z.3f} in {least}"
    if contents.compared_days < PROVING_TEST_DAYS:
        doubt = "The test days are too few to prove that order."
    elif _gap_p(contents, model, most, least) * math.comb(len(r2), 2) >= CLAIM_LEVEL:
        doubt = "A range that wide could be chance."
    else:
        text = (
            f"The market explains more in some sectors: by {model}, the out-of-sample R² is {ends}."
        )
        yield Finding(text, ("sectors",))
        return
    ends = f"{r2[least]:z.3f} in {least} and {r2[most]:z.3f} in {most}"
    yield Finding(f"By sector, the out-of-sample R² of {model} lies between {ends}. {doubt}")


def _gap_p(contents: ReportContents, model: str, one: str, other: str) -> float:
    fit, groups = contents.fit, contents.sector_groups(model)
    return gap_p(*_losses(fit, model, groups[one]), *_losses(fit, model, groups[other]))


def _losses(fit: Fitted, model: str, stocks: list[str]) -> tuple[Floats, Floats]:
    blocks = list(fit.blocks(stocks))
    loss = [fit.read("daily_loss", model=[model], stock=block).values[0] for block in blocks]
    unhedged = [daily_square(fit.read("observed", stock=block).values) for block in blocks]
    return np.concatenate(loss), np.concatenate(unhedged)
