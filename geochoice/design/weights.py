"""A choice model's weights: the graphs of its lags and its error, on the rows of the fit."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import Advice, InputError, Message, listing, warn
from geochoice._typing import Array, Sparse
from geochoice.design.graphs import Source, align, graph_facts, row_standardized
from geochoice.design.rows import review_further
from geochoice.design.time.graphs import align_in_periods
from geochoice.design.time.panel import Panel
from geochoice.geometry.shapes import has_geometry
from geochoice.weights._alignment import misfit, misfit_note
from geochoice.weights._checks import argument
from geochoice.weights._description import HUB_RATIO
from geochoice.weights._regional.plans import Plans
from geochoice.weights._spec import GraphSpec

_SAME_SUM = 1e-4  # row sums that differ by a smaller share were standardized, and then rounded in a file
_SAME_WEIGHT = 1e-12  # what rounding leaves between two copies of one graph

# When an outcome counts as tied to the plans. Its variety is the chance that two random units differ.
_NEARLY = 0.2  # of the outcome's variety: a group with less has nearly one outcome
_MOSTLY = 0.35  # of the outcome's variety, explained by having a plan
_EVIDENCE = 8  # pairs' worth of variety that a group would show by chance


@dataclass
class Weights:
    """A model's weights on the kept rows.

    Attributes
    ----------
    lags, error
        The matrices of up to two lags, and that of the error.
    facts
        A line on each, for the summary.
    advice
        How to need less memory, for a refusal at the limit. It names any hubs.
    sources
        Where each came from: the lags, and then the error.
    standardize
        Whether rows are made to sum to one.
    """

    lags: list[Sparse] = field(default_factory=list)
    error: Sparse | None = None
    facts: dict[str, object] = field(default_factory=dict)
    advice: str = ""
    sources: list[Source] = field(default_factory=list)
    standardize: bool = True

    @property
    def first(self) -> Sparse | None:
        """The first lag's matrix, or else the error's."""
        return self.lags[0] if self.lags else self.error

    @cached_property
    def lagging(self) -> Sparse | None:
        """The matrix that makes Durbin terms: ``first``, in which an island is its own neighbor.

        With a zero instead, an island's term would not move with the regressor's origin as all others do.
        Weights whose rows have different sums make totals, not means, and an island's total is zero.
        """
        if self.first is None:
            return None
        sums = self.first.sum(axis=1)
        islands = sums == 0
        if not islands.any() or not np.allclose(sums[~islands], sums.max(), rtol=_SAME_SUM, atol=0):
            return self.first
        return sparse.csr_array(self.first + sparse.diags_array(islands * sums[~islands].mean()))

    @property
    def plans(self) -> Plans | None:
        """The plans by which the first of the graphs that have any was cut."""
        return next(filter(None, (source.plans for source in self.sources)), None)

    @property
    def has_plan(self) -> Array | None:
        """Which rows are in those plans."""
        plans = self.plans
        return None if plans is None else plans.covered

    def extended(self, frame: pd.DataFrame, kept: Array, further: pd.DataFrame) -> Weights:
        """The weights with further units after the present ones. ``frame`` and ``kept`` include them."""
        if not self.sources or not len(further):
            return self
        matrices = {}
        extended_sources = {}
        for source in dict.fromkeys(self.sources):
            matrices[source], extended_sources[source] = source.extended(further)
        layer = frame[kept]
        review_further(list(matrices.values()), layer, len(further))
        for source, matrix in matrices.items():
            if source.origin is None and has_geometry(layer):  # then labels alone placed the rows
                how = misfit(matrix, layer.geometry, first=len(source.units))
                if how:
                    warn(misfit_note(how, argument(source.name)))
        return self.with_matrices(matrices, [extended_sources[source] for source in self.sources])

    def with_matrices(self, fresh: dict[Source, Sparse], sources: list[Source]) -> Weights:
        """The weights with other sources, in which the present sources that are in ``fresh`` have those matrices."""
        if self.standardize:
            fresh = {source: row_standardized(matrix) for source, matrix in fresh.items()}
        present = zip(self.sources, [*self.lags, self.error], strict=False)
        matrices = [fresh.get(source, matrix) for source, matrix in present]
        error = None if self.error is None else matrices[-1]
        return replace(self, lags=matrices[: len(self.lags)], error=error, sources=sources)


def choice_weights(
    frame: pd.DataFrame,
    kept: Array,
    lag: Any,
    error: Any,
    *,
    standardize: bool,
    notes: list[str],
    panel: Panel | None = None,
) -> Weights:
    """Align and check a model's graphs.

    Parameters
    ----------
    frame, kept
        The layer, and which of its rows are in the fit.
    lag, error
        Weights in any form that ``aligned_graph`` takes, or None. ``lag`` may be a list of two.
    standardize
        Whether to make each row sum to one.
    notes
        Gets the warnings, for the summary.
    panel
        If the rows are periods, they are linked within each only.
    """
    aligned = align if panel is None else partial(align_in_periods, panel=panel)
    weights = Weights(standardize=standardize)
    most_neighbors = 0
    built: dict[object, tuple[Sparse, Source]] = {}  # a graph that is given twice is built once
    for symbol, name, graph in _graphs_given(lag, error):
        is_rule = isinstance(graph, str | GraphSpec)
        key = graph if is_rule else id(graph)
        if key not in built:
            matrix, source = aligned(graph, frame, name=name, kept=kept, notes=notes)
            built[key] = (row_standardized(matrix) if standardize else matrix, source)
        matrix, source = built[key]
        weights.sources.append(source)
        if name == "lag":
            weights.lags.append(matrix)
        else:
            weights.error = matrix

        facts = [str(graph)] if is_rule else []
        facts.append(graph_facts(matrix))
        if source.stacked:
            facts.append(f"{source.stacked:,} units that share a place")
        if not standardize:
            facts.append("as given")
        weights.facts[f"Weights {symbol}"] = ", ".join(facts)

        degree = np.diff(matrix.indptr)
        if degree.max() > most_neighbors:
            most_neighbors = degree.max()
            weights.advice = _memory_advice(name, degree, frame.index[kept])
    if len(weights.lags) == 2 and abs(weights.lags[0] - weights.lags[1]).max() < _SAME_WEIGHT:
        raise InputError("The two lags have the same weights, so rho and rho2 cannot be told apart.")
    return weights


def _graphs_given(lag: Any, error: Any) -> list[tuple[str, str, Any]]:
    """Each graph's symbol in the summary, the name of its argument, and the graph."""
    lags = []
    if lag is not None:
        lags = list(lag) if isinstance(lag, list | tuple) else [lag]
    if len(lags) > 2:
        raise InputError(f"lag takes one graph or a list of two, not {len(lags)}.")
    given = [(symbol, "lag", graph) for symbol, graph in zip(("W", "W2"), lags, strict=False)]
    if error is not None:
        given.append(("M", "error", error))
    return given


def _memory_advice(name: str, degree: Array, labels: pd.Index) -> Message:
    """How to thin the graph of this argument, given each unit's number of neighbors."""
    if degree.max() < HUB_RATIO * np.median(degree):
        return Message(
            f"Units have {degree.mean():,.0f} neighbors in ",
            argument(name),
            " on average. Use weights with fewer.",
        )
    hubs = np.argsort(-degree, kind="stable")[:3]
    listed = ", ".join(f"{listing([labels[i]])} ({degree[i]:,})" for i in hubs)
    return Message(
        "The units with most neighbors in ",
        argument(name),
        f" are {listed}. ",
        Advice("Drop such hubs, or use knn.", "Add --drop-hubs, or use knn:6."),
    )


def review_plans(has_plan: Array | None, outcome: pd.Series, notes: list[str]) -> None:
    """Warn if units with a plan, or those without, nearly all have one outcome, or if the two differ widely."""
    if has_plan is None:
        return
    codes = pd.factorize(outcome)[0]
    covered = has_plan[codes >= 0]
    codes = codes[codes >= 0]
    if covered.all() or not covered.any():
        return
    overall = _variety(codes)
    if not overall:
        return
    sizes = np.array([covered.sum(), (~covered).sum()])
    within = np.array([_variety(codes[covered]), _variety(codes[~covered])]) / overall
    uniform = (within < _NEARLY) & (sizes * overall >= _EVIDENCE)
    explained = 1 - within @ sizes / len(codes)
    if uniform.any() or explained > _MOSTLY:
        notes.append(
            Message(
                f"The outcome {outcome.name!r} is closely tied to having a plan, and the links within plans are cut, "
                "so the graph depends on the outcome. Plans dropped at random then give a spatial parameter of "
                "either sign that looks significant: it is no lower bound, and its p-value does not hold. ",
                Advice("Use fit.plan_test()", "In Python, use plan_test"),
                ", which compares it with the same plans moved at random.",
                topic="plans",
            )
        )
        warn(notes[-1])


def _variety(codes: Array) -> float:
    """The chance that two random units have different outcomes."""
    return float(1 - ((np.bincount(codes) / len(codes)) ** 2).sum())
