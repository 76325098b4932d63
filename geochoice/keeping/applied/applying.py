"""The way in: a result and a layer to the applied result of its kind."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any

import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice.formula.columns import require_frame
from geochoice.results._base import Result

#: For each kind of fit: the module of this folder, its function, and the graphs that may be passed to it.
_APPLIERS = {
    "change": ("change", "apply_change", ["graph"]),
    "choice": ("choice", "apply_choice", ["lag", "error"]),
    "linear_probability": ("linear", "apply_linear", []),
    "panel": ("linear", "apply_linear", []),
    "tiled": ("choice", "apply_tiled", ["lag", "error"]),
}


def apply(result: Result, layer: pd.DataFrame, graphs: Mapping[str, Any]) -> Any:
    """See ``Result.apply``."""
    require_frame(layer, "layer")
    module, function, graph_names = _APPLIERS[result._kind]
    for name in graphs:
        if name not in graph_names:
            instead = f" It takes {listing(graph_names)}." if graph_names else " It needs no graph."
            raise InputError("This fit cannot be applied with ", Option(name), ".", instead)
    given = {name: graph for name, graph in graphs.items() if graph is not None}
    return getattr(import_module(f"geochoice.keeping.applied.{module}"), function)(
        result, layer.copy(), **given
    )
