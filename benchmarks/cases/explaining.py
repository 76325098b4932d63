"""Explanations of the fit of the case "probit ml, rho = 0.5". Each is to take less time than that."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import geochoice as gc
from benchmarks.cases import Case
from benchmarks.common import standard_design


def _after_fit(method: str, n: int, **arguments: Any) -> Callable[[], Any]:
    layer, w = standard_design(n, rho=0.5)
    return partial(getattr(gc.probit("y ~ x1 + x2", layer, lag=w), method), **arguments)


_SIZES = (100_000,)

CASES = [
    Case("explain", partial(_after_fit, "explain"), _SIZES, yardsticks=4.5),
    Case(
        "unit_impacts",
        partial(_after_fit, "unit_impacts", changes={"x1": lambda x: x + 1}),
        _SIZES,
        yardsticks=4.5,
    ),
    Case("importance", partial(_after_fit, "importance"), _SIZES),
]
