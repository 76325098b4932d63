"""Area panels: the US counties over four decades, and a large simulated lattice."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import geochoice as gc
from benchmarks.cases import Case
from benchmarks.common import REAL_DATA

_MODELS: dict[str, dict[str, str] | None] = {
    "forward, leave-one-out": {},
    "backward, leave-one-out": {"search": "backward"},
    "forward, BIC": {"criterion": "bic"},
    "backward, BIC": {"search": "backward", "criterion": "bic"},
    "CAR": None,
}


def _call(options: dict[str, str] | None, formula: str, data: Any, graph: Any) -> Callable[[], Any]:
    model = gc.car_effects if options is None else partial(gc.clustered_effects, **options)
    return partial(model, formula, data, unit="unit", time="period", graph=graph)


def _counties(options: dict[str, str] | None, size: int) -> Callable[[], Any]:
    counties = gc.read_layer(REAL_DATA / "ncovr" / "NAT.shp").iloc[:size]
    data = gc.wide_to_long(counties, ["HR", "RD", "PS", "UE", "DV"])
    return _call(options, "HR ~ RD + PS + UE + DV", data, gc.weights.contiguity(counties))


def _lattice(options: dict[str, str] | None, size: int) -> Callable[[], Any]:
    from geochoice.simulate._panel import panel

    data = panel(int(np.ceil(np.sqrt(size))), 4, effects="car" if options is None else "clustered")
    data[["x2", "x3", "x4"]] = np.random.default_rng(1).standard_normal((len(data), 3))
    graph = gc.weights.contiguity(data.drop_duplicates("unit").set_index("unit"), rook=True)
    return _call(options, "y ~ x + x2 + x3 + x4", data, graph)


CASES = [
    Case(
        f"panel of counties × 4 decades: {name}",
        partial(_counties, options),
        (3_085,),
        warm_up=1_000,
        yardsticks=3 if options is None else 40,
        real_data=True,
    )
    for name, options in _MODELS.items()
] + [
    Case(f"panel of areas × 4 periods: {name}", partial(_lattice, options), (30_000, 3_000), 900, gb=1)
    for name, options in _MODELS.items()
]
