"""Panels with a lag, a field, a drift and unit effects."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import geochoice as gc
from benchmarks.cases import Case
from benchmarks.panels import simulated_panel


def _fit(n: int, *, periods: int) -> Callable[[], Any]:
    long = simulated_panel(n, periods).long
    return partial(gc.probit, "y ~ x1 + x2", long, lag="knn:6", field=True, time="year", unit="parcel")


CASES = [
    Case("panel probit, 5 periods", partial(_fit, periods=5), (10_000,), yardsticks=40),
    Case("panel probit, 5 periods, large", partial(_fit, periods=5), (100_000,), gb=8),
    *(
        Case(f"panel probit, {count} periods, small", partial(_fit, periods=count), (1_000,))
        for count in (5, 10, 25)
    ),
]
