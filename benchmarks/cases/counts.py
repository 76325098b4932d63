"""The Poisson lag model, which chooses its dispersion, on the design of the probit's first case."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.cases import Case
from benchmarks.counts import fitted, simulated


def _fit(truth: dict[str, float], n: int) -> Callable[[], Any]:
    return partial(fitted, "poisson", "lag", *simulated(n, "poisson", truth, seed=0))


CASES = [
    Case(
        "poisson, rho = 0.5, sigma = 0.4", partial(_fit, {"rho": 0.5, "sigma": 0.4}), (100_000,), yardsticks=8
    ),
    Case("poisson, rho = 0.5, no dispersion", partial(_fit, {"rho": 0.5}), (100_000,), yardsticks=8),
]
