"""The papers' binary estimators on the standard lag design."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import geochoice as gc
from benchmarks.cases import Case
from benchmarks.common import standard_design


def _fit(n: int, **options: Any) -> Callable[[], Any]:
    layer, w = standard_design(n, rho=0.5)
    return lambda: gc.probit("y ~ x1 + x2", layer, lag=w, **options)


CASES = [
    Case(f"probit, {method}", partial(_fit, method=method), (100_000, 10_000), yardsticks=target)
    for method, target in {"lgmm": 1, "algmm": None, "marginal": 30, "gmm": 30, "pairwise": 30}.items()
]
