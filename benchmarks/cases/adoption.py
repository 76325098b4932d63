"""Each unit's trigger from its earlier neighbors."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.cases import Case
from benchmarks.common import standard_design


def _triggers(n: int, signal: str | None = None) -> Callable[[], Any]:
    from geochoice.adoption import Investment, unit_triggers

    layer, graph = standard_design(n)
    layer["year"] = np.where(layer["y"], np.random.default_rng(0).integers(1980, 2020, n), np.nan)
    layer["report"] = 0.02 + 0.1 * layer["x2"]
    investment = Investment(
        cost=1, rate=0.1, volatility=0.2, drift=0.02, drift_variance=0.005, horizon=10, signal_variance=0.01
    )
    return lambda: unit_triggers(layer, graph, "year", investment, signal=signal)


CASES = [
    Case("adoption triggers", _triggers, (100_000, 1_000_000), yardsticks=10),
    Case(
        "adoption triggers, a report per adopter",
        partial(_triggers, signal="report"),
        (100_000,),
        yardsticks=10,
    ),
]
