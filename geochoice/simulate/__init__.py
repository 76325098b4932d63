"""Simulated outcomes and layers with known truth."""

from geochoice.simulate._choice import (
    binomial,
    linear,
    logit,
    mlogit,
    ordered_probit,
    poisson,
    probit,
    sequential_probit,
    tobit,
)
from geochoice.simulate._history import history
from geochoice.simulate._panel import panel
from geochoice.simulate._town import town

__all__ = [
    "binomial",
    "history",
    "linear",
    "logit",
    "mlogit",
    "ordered_probit",
    "panel",
    "poisson",
    "probit",
    "sequential_probit",
    "tobit",
    "town",
]
