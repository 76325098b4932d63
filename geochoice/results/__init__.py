"""Fitted models: labels, tables, impacts, prediction and write-back.

The classes are here for annotations and ``isinstance``. The model functions make them.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Each is imported on first use: some load compiled kernels.
if TYPE_CHECKING:
    from geochoice.report.summary import Summary as Summary
    from geochoice.results.base import Result as Result
    from geochoice.results.binary import BinaryResult as BinaryResult
    from geochoice.results.censored import TobitResult as TobitResult
    from geochoice.results.choice import ChoiceResult as ChoiceResult
    from geochoice.results.multinomial import MultinomialResult as MultinomialResult
    from geochoice.results.ordered import OrderedResult as OrderedResult
    from geochoice.results.panel import CarResult as CarResult
    from geochoice.results.panel import FixedResult as FixedResult
    from geochoice.results.panel import PanelResult as PanelResult
    from geochoice.results.panel_clusters import ClusteredResult as ClusteredResult
    from geochoice.results.plan_test import PlanTest as PlanTest
    from geochoice.results.scenario import Scenario as Scenario
    from geochoice.results.sequential import SequentialResult as SequentialResult
    from geochoice.results.validation import CrossValidation as CrossValidation

_HOMES = {
    "BinaryResult": "results.binary",
    "CarResult": "results.panel",
    "ChoiceResult": "results.choice",
    "ClusteredResult": "results.panel_clusters",
    "CrossValidation": "results.validation",
    "FixedResult": "results.panel",
    "MultinomialResult": "results.multinomial",
    "OrderedResult": "results.ordered",
    "PanelResult": "results.panel",
    "PlanTest": "results.plan_test",
    "Result": "results.base",
    "Scenario": "results.scenario",
    "SequentialResult": "results.sequential",
    "Summary": "report.summary",
    "TobitResult": "results.censored",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"geochoice.{_HOMES[name]}"), name)
