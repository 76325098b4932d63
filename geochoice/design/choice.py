"""The design of a choice model: regressors, weights and outcome on the same rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import Advice, InputError, Message, listing, warn
from geochoice._options import require_memory
from geochoice._typing import Array, Sparse
from geochoice.design.graphs import Source, align, graph_facts, row_standardized
from geochoice.design.plan_cut import review_plans
from geochoice.design.rows import (
    fitted_rows,
    outcome_in,
    overwritten,
    positions_of,
    review_further,
    with_values,
)
from geochoice.formula.columns import require_frame
from geochoice.formula.evaluate import evaluate_formula, record_codings
from geochoice.formula.regressors import Regressors
from geochoice.formula.response import Response
from geochoice.geometry.places import joined_layers
from geochoice.geometry.shapes import has_geometry, metric_coordinates
from geochoice.weights._alignment import misfit, misfit_note
from geochoice.weights._checks import argument
from geochoice.weights._description import HUB_RATIO
from geochoice.weights._regional.plans import Plans
from geochoice.weights._spec import GraphSpec

SPATIAL_NAMES = ("rho", "rho2", "lambda")

D = TypeVar("D", bound="OnUnits")


@dataclass
class Weights:
    """A model's weights on the kept rows, and the lines on them for the summary."""

    lags: list[Sparse] = field(default_factory=list)
    error: Sparse | None = None
    facts: dict[str, object] = field(default_factory=dict)
    advice: str = ""  # names the hubs, for a refusal at the memory limit
    sources: list[Source] = field(default_factory=list)  # of the lags and then of the error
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
        if not islands.any() or not np.allclose(sums[~islands], sums.max(), rtol=1e-4, atol=0):
            return self.first
        return sparse.csr_array(self.first + sparse.diags_array(islands * sums[~islands].mean()))

    @property
    def plans(self) -> Plans | None:
        """The plans by which the first of the graphs that have any was cut."""
        return next(filter(None, (source.plans for source in self.sources)), None)

    def with_plans(self, moved: Plans) -> Weights:
        """The weights with each graph that plans have cut, cut by these instead."""
        cut = {s: replace(plans, member=moved.member).cut() for s in set(self.sources) if (plans := s.plans)}
        return self._with_matrices(cut, self.sources)

    def extended(self, frame: pd.DataFrame, kept: Array, further: pd.DataFrame) -> Weights:
        """The weights with further units after the present ones. ``frame`` and ``kept`` include them."""
        if not self.sources or not len(further):
            return self
        built = {source: source.extended(further) for source in dict.fromkeys(self.sources)}
        layer = frame[kept]
        matrices = {source: matrix for source, (matrix, _) in built.items()}
        review_further(list(matrices.values()), layer, len(further))
        for source, matrix in matrices.items():
            unchecked = source.origin is None and has_geometry(layer)  # then labels alone placed the rows
            if unchecked and (how := misfit(matrix, layer.geometry, first=len(source.units))):
                warn(misfit_note(how, argument(source.name)))
        return self._with_matrices(matrices, [built[source][1] for source in self.sources])

    def _with_matrices(self, fresh: dict[Source, Sparse], sources: list[Source]) -> Weights:
        if self.standardize:
            fresh = {source: row_standardized(matrix) for source, matrix in fresh.items()}
        matrices = [fresh.get(*pair) for pair in zip(self.sources, [*self.lags, self.error], strict=False)]
        error = None if self.error is None else matrices[-1]
        return replace(self, lags=matrices[: len(self.lags)], error=error, sources=sources)


def choice_weights(
    frame: pd.DataFrame, kept: Array, lag: Any, error: Any, *, standardize: bool, notes: list[str]
) -> Weights:
    """Align, check and row-standardize ``lag`` (one graph or a list of two) and ``error``."""
    lags = [] if lag is None else list(lag) if isinstance(lag, list | tuple) else [lag]
    if len(lags) > 2:
        raise InputError(f"lag takes one graph or a list of two, not {len(lags)}.")
    given = [(name, "lag", graph) for name, graph in zip(("W", "W2"), lags, strict=False)]
    given += [] if error is None else [("M", "error", error)]
    weights = Weights(standardize=standardize)
    most = 0
    built: dict[object, tuple[Sparse, Source]] = {}
    for symbol, name, graph in given:
        key = graph if isinstance(graph, str | GraphSpec) else id(graph)
        if key not in built:
            matrix, source = align(graph, frame, name=name, kept=kept, notes=notes)
            built[key] = (row_standardized(matrix) if standardize else matrix, source)
        matrix, source = built[key]
        weights.sources.append(source)
        if name == "lag":
            weights.lags.append(matrix)
        else:
            weights.error = matrix
        text = f"{graph}, " if isinstance(graph, str | GraphSpec) else ""
        stacked = f", {source.stacked:,} units that share a place" if source.stacked else ""
        given_as = "" if standardize else ", as given"
        weights.facts[f"Weights {symbol}"] = text + graph_facts(matrix) + stacked + given_as
        degree = np.diff(matrix.indptr)
        if degree.max() > most:
            most = degree.max()
            hubs = np.argsort(-degree, kind="stable")[:3]
            listed = ", ".join(f"{listing([frame.index[kept][i]])} ({degree[i]:,})" for i in hubs)
            weights.advice = (
                Message(
                    "The units with most neighbors in ",
                    argument(name),
                    f" are {listed}. ",
                    Advice("Drop such hubs, or use knn.", "Add --drop-hubs, or use knn:6."),
                )
                if most >= HUB_RATIO * np.median(degree)
                else Message(
                    f"Units have {degree.mean():,.0f} neighbors in ",
                    argument(name),
                    " on average. Use weights with fewer.",
                )
            )
    if len(lags) == 2 and abs(weights.lags[0] - weights.lags[1]).max() < 1e-12:
        raise InputError("The two lags have the same weights, so rho and rho2 cannot be told apart.")
    return weights


class OnUnits:
    """What every design knows of its units. A subclass is a dataclass with these fields.

    Attributes
    ----------
    frame, kept
        A snapshot of the layer with a row per unit, and which of its rows are those of the arrays.
    anchor
        How many rows the arrays had before further ones joined, if any did.
    """

    frame: pd.DataFrame
    kept: Array
    weights: Weights
    anchor: int | None

    @cached_property
    def coordinates(self) -> Array | None:
        """The place of each kept unit in meters, NaN if its geometry is empty. None with no geometry."""
        if not has_geometry(self.frame):
            return None
        return metric_coordinates(self.frame.geometry[self.kept], self.anchor)

    def _placed(self: D, data: pd.DataFrame, complete: Array | None) -> tuple[D, Array]:
        """A copy with these units in its frame and weights, and their positions in the arrays to be filled.

        With ``complete``, which marks those that have their regressors, they are further units.
        """
        design: Any = self
        if complete is None:
            rows = fitted_rows(self.frame, data)
            return replace(design, frame=with_values(self.frame, data, rows)), positions_of(self.kept)[rows]
        frame = joined_layers(self.frame, data)
        kept = np.r_[self.kept, complete]
        weights = self.weights.extended(frame, kept, data[complete])
        anchor = self.anchor or int(self.kept.sum())
        design = replace(design, frame=frame, kept=kept, weights=weights, anchor=anchor)
        return design, positions_of(kept)[len(self.frame) :]


@dataclass
class ChoiceDesign(OnUnits):
    """Everything that a choice model needs, on the rows whose regressors are complete.

    Attributes
    ----------
    x, names
        The formula's columns, followed by the spatial lags of those in ``lagged`` (Durbin terms).
    response
        The formula's left side. None if the outcome was not asked for.
    """

    kept: Array
    x: Array
    names: list[str]
    outcome: pd.Series
    regressors: Regressors
    weights: Weights
    lagged: list[int]
    notes: list[str]
    frame: pd.DataFrame
    response: Response | None = None
    formula: str = ""
    anchor: int | None = None

    @property
    def own(self) -> Array:
        """The formula's columns alone."""
        return self.x[:, : len(self.regressors.names)]

    @property
    def codings(self) -> dict[str, Any]:
        """What both sides of the formula learned, as data for strict JSON that ``choice_design`` takes."""
        return record_codings(self.formula, self.regressors, self.response)

    @property
    def context(self) -> dict[str, Any]:
        """The user's functions and constants by name. ``codings`` holds only the names of the functions."""
        left = {} if self.response is None else self.response.side.context
        return left | self.regressors.side.context

    def with_lags(self, own: Array) -> Array:
        """The formula's columns followed by their Durbin terms."""
        return np.hstack([own, self.weights.lagging @ own[:, self.lagged]]) if self.lagged else own

    def with_rows(self, data: pd.DataFrame, *, new: bool = False) -> tuple[ChoiceDesign, Array]:
        """The design with the units in ``data`` changed, or with its rows as ``new`` units after the others.

        Also returns each row's position in the new ``x``: -1 for a unit that was left out of the fit, and
        for a new one that lacks a regressor. Outcomes are taken from ``data`` if it has their columns.
        """
        require_frame(data)
        design, places = self._placed(data, self.regressors.complete(data) if new else None)
        used = places >= 0
        n = int(design.kept.sum())
        own = np.empty((n, self.own.shape[1]))
        own[: len(self.x)] = self.own
        if used.any():
            own[places[used]] = self.regressors.matrix(data[used])
        outcome = self.outcome.reset_index(drop=True).reindex(range(n))
        if used.any() and (given := outcome_in(self.response, data)) is not None:
            outcome = overwritten(outcome, given[used], places[used])
        design.x, design.outcome = design.with_lags(own), outcome.set_axis(design.frame.index[design.kept])
        return design, places


def choice_design(
    formula: str,
    data: pd.DataFrame,
    *,
    lag: Any = None,
    error: Any = None,
    standardize: bool = True,
    durbin: bool | str | Sequence[str] = False,
    outcome: bool = True,
    smooth: bool = True,
    codings: Mapping[str, Any] | None = None,
    context: Mapping[str, Any] | None = None,
) -> ChoiceDesign:
    """Evaluate the formula and align the weights with its rows."""
    model = evaluate_formula(formula, data, outcome=outcome, smooth=smooth, codings=codings, context=context)
    names = model.regressors.names
    if clash := [name for name in names if name in SPATIAL_NAMES and (lag is not None or error is not None)]:
        raise InputError(f"The column {clash[0]!r} has the name of a spatial parameter. Rename it.")
    weights = choice_weights(data, model.kept, lag, error, standardize=standardize, notes=model.notes)
    review_plans(weights.plans, model.outcome, model.notes)
    lagged = _durbin_columns(model.regressors, durbin)
    if lagged and weights.first is None:
        raise InputError(
            argument("durbin"),
            " lags regressors with the weights of ",
            argument("lag"),
            " or ",
            argument("error"),
            ", but neither is given.",
        )
    if lagged:
        what = f"The formula's {len(names):,} columns and their {len(lagged):,} Durbin terms"
        require_memory(32.0 * len(model.x) * (len(names) + len(lagged)), what, "Lag fewer terms.")
    names = names + [f"W({names[j]})" for j in lagged]
    design = ChoiceDesign(
        model.kept,
        model.x,
        names,
        model.outcome,
        model.regressors,
        weights,
        lagged,
        model.notes,
        data.copy(),
        model.response,
        formula,
    )
    design.x = design.with_lags(model.x)
    return design


def _durbin_columns(regressors: Regressors, durbin: bool | str | Sequence[str]) -> list[int]:
    terms = [term for term in regressors.terms if term.variables]
    if durbin is None or isinstance(durbin, bool):
        return [j for term in terms for j in term.columns] if durbin else []
    chosen: set[int] = set()
    for name in [durbin] if isinstance(durbin, str) else durbin:
        found = [term for term in terms if name == term.name] or [
            term for term in terms if [name] == term.variables
        ]
        if not found:
            raise InputError(
                argument("durbin"),
                f" names {name!r}, which is not a term. Terms: {listing((t.name for t in terms), 20)}.",
            )
        chosen.update(j for term in found for j in term.columns)
    return sorted(chosen)
