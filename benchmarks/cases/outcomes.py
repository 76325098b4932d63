"""The ordered probit, and the Tobit with half its units censored, on the design of the probit's first case."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import geochoice as gc
from benchmarks.cases import Case
from benchmarks.common import pattern, standard_design
from benchmarks.outcomes import fitted, simulated


def _fit(model: str, n: int) -> Callable[[], Any]:
    return partial(fitted, model, "lag", *simulated(n, "lag"))


def _ordered_with_field(n: int) -> Callable[[], Any]:
    layer, w = standard_design(n)
    rng = np.random.default_rng(1)
    regional = 0.7 * pattern(layer.get_coordinates().to_numpy(), "rough", rng)
    layer["grade"] = np.digitize(np.sin(layer.x1) - layer.x2 + regional + rng.normal(size=n), [-1, 0, 1])
    return partial(gc.ordered_probit, "grade ~ s(x1) + s(x2)", layer, lag=w, field=True)


# The target is twice the probit's.
CASES = [
    Case("ordered probit, 4 classes, rho = 0.5", partial(_fit, "ordered"), (100_000,), yardsticks=2 * 3),
    Case("tobit, rho = 0.5", partial(_fit, "tobit"), (100_000,), yardsticks=2 * 3),
    Case("ordered probit, lag, field and two smooths", _ordered_with_field, (50_000, 5_000)),
]
