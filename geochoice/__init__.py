"""Spatial discrete choice models for parcel and district layers."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from geochoice import accessor as accessor  # registers layer.geochoice
from geochoice._errors import (
    EstimationError,
    EstimationWarning,
    GeochoiceError,
    GeochoiceWarning,
    InputError,
    InputWarning,
    MemoryLimitError,
)
from geochoice._options import options
from geochoice.models.registry import MODELS as _MODELS

__version__ = "0.3.0"

# Everything else is imported on first use, so that importing geochoice costs almost nothing.
if TYPE_CHECKING:
    from geochoice import adoption, covariates, datasets, distributed, maps, results, simulate, weights
    from geochoice.design.panel.wide import wide_to_long
    from geochoice.design.time.events import event_panel
    from geochoice.io.read import read_layer
    from geochoice.io.write import write_layer
    from geochoice.keeping.files import load
    from geochoice.models.binary import logit as logit
    from geochoice.models.binary import probit as probit
    from geochoice.models.censored import tobit as tobit
    from geochoice.models.change import transitions
    from geochoice.models.counts import binomial as binomial
    from geochoice.models.counts import poisson as poisson
    from geochoice.models.linear import linear as linear
    from geochoice.models.multinomial import mlogit as mlogit
    from geochoice.models.ordered import ordered_probit as ordered_probit
    from geochoice.models.panel import car_effects as car_effects
    from geochoice.models.panel import clustered_effects as clustered_effects
    from geochoice.models.sequential import sequential_probit as sequential_probit
    from geochoice.report.compare import compare
    from geochoice.report.table import table

_HOMES = {
    "compare": "report.compare",
    "event_panel": "design.time.events",
    "load": "keeping.files",
    "read_layer": "io.read",
    "table": "report.table",
    "transitions": "models.change",
    "wide_to_long": "design.panel.wide",
    "write_layer": "io.write",
}

__all__ = [
    "EstimationError",
    "EstimationWarning",
    "GeochoiceError",
    "GeochoiceWarning",
    "InputError",
    "InputWarning",
    "MemoryLimitError",
    "adoption",
    "compare",
    "covariates",
    "datasets",
    "distributed",
    "event_panel",
    "load",
    "maps",
    "options",
    "read_layer",
    "results",
    "simulate",
    "table",
    "transitions",
    "weights",
    "wide_to_long",
    "write_layer",
]
__all__ += list(_MODELS)


def __getattr__(name: str) -> Any:
    if name in _MODELS:
        return _MODELS[name].function
    if name in _HOMES:
        return getattr(import_module(f"geochoice.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"geochoice.{name}")
    raise AttributeError(f"module 'geochoice' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
