"""The table of models. Each names its file in `kernels/models/`, which is imported on first use."""

from typing import NamedTuple


class Model(NamedTuple):
    kernel: str
    summary: str
    causal: bool = False  # its prediction at time v uses the market up to v only
    surface: bool = False  # it has a beta(u, v)
    factors: bool = False  # it uses --factors
    daily: bool = False  # it explains daily returns, so its errors compare with no other's
    bends: bool = False  # twice the market's move need not give twice the stock's
    custom: bool = False  # the user's estimator, of which results keep only scores and predictions

    @property
    def linear(self) -> bool:
        """Whether it has a response to the market's curve."""
        return not (self.daily or self.bends or self.custom)


class _Models(dict[str, Model]):
    """Any other name among results is that of a user's estimator."""

    def __missing__(self, name: str) -> Model:
        return Model("", "your own estimator", custom=True)


_BUILT_IN = {
    "capm": Model("capm", "one beta from daily close-to-close returns", daily=True),
    "fpcr": Model("fpcr", "functional principal component regression", surface=True),
    "fplsr": Model("fplsr", "functional partial least squares", surface=True),
    "pflm": Model("pflm", "penalised function-on-function regression", surface=True, factors=True),
    "fpcr-causal": Model("fpcr_causal", "fpcr on the market up to v", causal=True, surface=True),
    "fplsr-causal": Model("fplsr_causal", "fplsr on the market up to v", causal=True, surface=True),
    "pflm-causal": Model("pflm_causal", "pflm on the market up to v", causal=True, surface=True),
    "realized": Model("realized", "one beta from all intraday returns", causal=True),
    "concurrent": Model("concurrent", "one regression at each time of day", causal=True),
    "adaptive": Model(
        "adaptive", "a shrunk beta that follows the day and recent days", causal=True, factors=True
    ),
    "lagged": Model(
        "lagged", "adaptive's beta, and what arrives in later bars", causal=True, factors=True
    ),
    "har": Model("har", "pflm with the stock's own curves 1, 5 and 22 days back", surface=True),
    "nonlinear": Model("nonlinear", "pflm with a response that may bend", surface=True, bends=True),
}
MODELS = _Models(_BUILT_IN)
DEFAULT_MODELS = ("capm", "fpcr", "fplsr", "pflm", "realized", "adaptive", "lagged")
BASELINE = "realized"
EQUAL_WEIGHT = "equal-weight"  # a market, and the portfolio that the models' are compared with
# What tables and figures set beside the models, so that no estimator may be named so.
RESERVED = (EQUAL_WEIGHT, "no hedge", "realized-full", "ledoit-wolf")
