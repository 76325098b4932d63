"""Spatial discrete choice models for parcel and district layers."""

from __future__ import annotations

from importlib import import_module
from typing import Any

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

__version__ = "0.1.0"

# Everything else is imported on first use, so that importing geochoice costs almost nothing.
_MODULES = ("adoption", "datasets", "distributed", "simulate", "weights")
_FUNCTIONS = {
    "car_effects": "models.panel",
    "clustered_effects": "models.panel",
    "compare": "results.compare",
    "logit": "models.binary",
    "mlogit": "models.multinomial",
    "probit": "models.binary",
    "read_layer": "layers.read",
    "wide_to_long": "design.wide",
    "write_layer": "layers.write",
}

__all__ = [
    "EstimationError",
    "EstimationWarning",
    "GeochoiceError",
    "GeochoiceWarning",
    "InputError",
    "InputWarning",
    "MemoryLimitError",
    "options",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"geochoice.{name}")
    if name in _FUNCTIONS:
        return getattr(import_module(f"geochoice.{_FUNCTIONS[name]}"), name)
    raise AttributeError(f"module 'geochoice' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
