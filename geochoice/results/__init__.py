"""Fitted models: labels, tables, impacts, prediction and write-back.

The classes are here for annotations and ``isinstance``. The model functions make them.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Each is imported on first use: some load compiled kernels.
if TYPE_CHECKING:
    from geochoice.post.checks.plan_test import PlanTest as PlanTest
    from geochoice.post.validation import CrossValidation as CrossValidation
    from geochoice.report.summary import Summary as Summary
    from geochoice.results._base import Result as Result
    from geochoice.results._boosted import BoostedResult as BoostedResult
    from geochoice.results._choice import ChoiceResult as ChoiceResult
    from geochoice.results._classes import MultinomialResult as MultinomialResult
    from geochoice.results._classes import SequentialResult as SequentialResult
    from geochoice.results._counts import CountResult as CountResult
    from geochoice.results._latent import BinaryResult as BinaryResult
    from geochoice.results._latent import NumberResult as NumberResult
    from geochoice.results._latent import OrderedResult as OrderedResult
    from geochoice.results._latent import TobitResult as TobitResult
    from geochoice.results._panel import CarResult as CarResult
    from geochoice.results._panel import FixedResult as FixedResult
    from geochoice.results._panel import PanelResult as PanelResult
    from geochoice.results._panel_clusters import ClusteredResult as ClusteredResult
    from geochoice.results._policy import PolicyEffect as PolicyEffect
    from geochoice.results._scenario import Scenario as Scenario

_HOMES = {
    "AppliedResult": "keeping.applied.result",
    "BinaryResult": "results._latent",
    "BoostedResult": "results._boosted",
    "CarResult": "results._panel",
    "ChoiceResult": "results._choice",
    "ClusteredResult": "results._panel_clusters",
    "CountResult": "results._counts",
    "CrossValidation": "post.validation",
    "FixedResult": "results._panel",
    "MultinomialResult": "results._classes",
    "NumberResult": "results._latent",
    "OrderedResult": "results._latent",
    "PanelResult": "results._panel",
    "PlanTest": "post.checks.plan_test",
    "PolicyEffect": "results._policy",
    "Result": "results._base",
    "Scenario": "results._scenario",
    "SequentialResult": "results._classes",
    "Summary": "report.summary",
    "TobitResult": "results._latent",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"geochoice.{_HOMES[name]}"), name)
