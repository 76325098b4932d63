"""A model of change on another layer, which it projects from the last fitted date.

The coefficients, fields and pace are drawn as for the fitted layer, and read at the other layer's units.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import InputError, listing, withheld
from geochoice._typing import Array
from geochoice.design.choice import choice_design
from geochoice.design.graphs import graph_facts
from geochoice.formula.columns import require_columns
from geochoice.formula.evaluate import report_missing
from geochoice.keeping.applied.graphs import among_same_units
from geochoice.keeping.applied.places import DesignElsewhere, beside
from geochoice.keeping.applied.result import AppliedResult, only_for_the_fit
from geochoice.keeping.applied.review import note, review_ranges
from geochoice.keeping.kinds.change import links_among_rows
from geochoice.keeping.kinds.shared import only_columns
from geochoice.maps import Theme
from geochoice.models.change._history import History
from geochoice.models.change._neighborhood import Neighborhood
from geochoice.models.change._origin import Origin
from geochoice.models.change._result import TransitionResult
from geochoice.models.change._setting import Setting
from geochoice.models.change._transition import Transition
from geochoice.models.change._variables import Variables
from geochoice.models.inputs import resolved_graph
from geochoice.models.specification import Given
from geochoice.report import parts
from geochoice.report.opening.words import Reader
from geochoice.results._base import Result
from geochoice.values.ids import level_codes


def apply_change(result: TransitionResult, layer: pd.DataFrame, graph: Any = None) -> AppliedTransitionResult:
    fitted = result._setting
    history = _history(fitted.history, layer)
    near = beside(fitted.history.layer, layer)
    if graph is None:
        graph = _graph(fitted, layer if near is None else near)
    variables = Variables(history, fitted.specification.changing)
    start = variables.layer_in(history.years[-1]).iloc[history.rows]
    side = fitted.regressors.side
    values = side.select(start)
    usable = side.complete(values)
    history.notes += report_missing(side.missing(values).sum(), int(usable.sum()), len(usable))
    review_ranges(fitted.regressors, start[usable], history.notes)
    setting = replace(
        fitted,
        history=history,
        neighborhood=Neighborhood(history, graph, fitted.neighborhood.distances),
        variables=variables,
        usable=np.broadcast_to(usable, (len(history.lengths), len(usable))),
        covered=usable,
    )
    places = None if fitted.field is None else _places(fitted, history, is_near=near is not None)
    beyond = np.zeros(len(usable), bool)
    if fitted.field is not None and places is not None:
        on_fitted_knots = fitted.field.on(places).loadings[:, : fitted.field.size]
        beyond = np.asarray(on_fitted_knots.sum(axis=1)) == 0
    if beyond.any() and len(result.carry):
        note(
            f"{beyond.sum():,} of {len(beyond):,} rows ({listing(start.index[beyond])}) lie beyond the fitted field. "
            "In each future they get that of a fitted unit of their class, at random.",
            history.notes,
        )
    origins = [_origin(origin, fitted, start, places, beyond) for origin in result._origins]
    return AppliedTransitionResult(result, setting, origins)


def _history(fitted: History, layer: pd.DataFrame) -> History:
    """The layer's classes by the fit's coding. Only the last date's column must be there."""
    require_columns(layer, [fitted.columns[fitted.years[-1]]])  # type: ignore[list-item]
    present = {year: name for year, name in fitted.columns.items() if name in layer.columns}
    history = History.read(layer, present, fitted.year_built)
    codes, unknown = level_codes(history.classes, list(fitted.classes))
    if unknown:
        raise InputError(
            f"The layer has classes that the fit did not see: {listing(unknown)}. Code them as in the fit "
            f"({listing(fitted.classes, 20)}), or set them to missing."
        )
    states = np.full((len(fitted.years), len(history.rows)), -1)
    states[[year in present for year in fitted.years]] = np.r_[codes, -1][history.states]
    return replace(history, columns=fitted.columns, classes=fitted.classes, states=states)


def _graph(fitted: Setting, layer: pd.DataFrame) -> Any:
    recipe = fitted.specification.graph
    if not isinstance(recipe, Given):
        return resolved_graph("graph", recipe, layer, {})
    frame = fitted.history.layer
    return among_same_units(links_among_rows(fitted), frame, np.ones(len(frame), bool), layer, "graph")


def _places(fitted: Setting, history: History, *, is_near: bool) -> DesignElsewhere:
    """A design that holds only where the history's units are, on the plane of the fitted field."""
    with withheld():
        design = choice_design("1", history.layer.iloc[history.rows], outcome=False)
    covered = only_columns(fitted.history.layer, []).iloc[np.sort(fitted.history.rows[fitted.covered])]
    return DesignElsewhere.of(design, covered if is_near else None)


def _origin(
    origin: Origin, fitted: Setting, start: pd.DataFrame, places: DesignElsewhere | None, beyond: Array
) -> Origin:
    """A class's fit, for the units whose values at the start of a projection are ``start``."""
    applied = copy(origin)
    applied.design = origin.design.for_units(pd.DataFrame(start[fitted.variable_names]))
    loadings = {}
    for component in origin.fitted.components:
        assert places is not None
        panel = origin.design.fitted.panel
        if panel is not None:  # the drift is read in the last period
            last = np.full(len(start), panel.fitted[-1])
            places = replace(places, panel=replace(panel, frame_period=last, kept=places.kept))
        on_layer = component.on(places).loadings[:, : component.size]
        loadings[component.key] = sparse.vstack([origin.loadings[component.key], on_layer], format="csr")
    applied.transitions = [
        _AppliedTransition(transition, origin, fitted, loadings, beyond) for transition in origin.transitions
    ]
    return applied


class _AppliedTransition(Transition):
    """Its units are the fitted ones, on which its pace is pinned, and then the other layer's.

    Parameters
    ----------
    setting
        The fit's.
    beyond
        For each of the other layer's units, whether it lies beyond the fitted field.
    """

    def __init__(
        self,
        fitted: Transition,
        origin: Origin,
        setting: Setting,
        loadings: dict[str, Any],
        beyond: Array,
    ) -> None:
        design = origin.design
        carry = setting.specification.carry
        fitted_count = len(setting.covered)
        unit_count = fitted_count + len(beyond)
        super().__init__(
            fitted.solution, design.rows, fitted.clumps, design.lasting, loadings, unit_count, carry
        )
        self._fitted_count = fitted_count
        # Where the field is high, units have left the class already. Those that remain stand for the other layer's.
        remaining = np.flatnonzero((setting.history.states[-1] == origin.code) & setting.covered)
        self._at_risk = remaining if len(remaining) else np.unique(design.rows.unit)
        self._beyond = beyond

    def draws(self, rng: np.random.Generator, booms: Array, steps: float) -> Iterator[tuple[Array, Array]]:
        for beta, offsets in super().draws(rng, booms, steps):
            own = offsets[self._fitted_count :].copy()
            own[self._beyond] = offsets[rng.choice(self._at_risk, self._beyond.sum())]
            yield beta, own

    def centered_field(self, fitted_covered: Array) -> Array:
        """At the other layer's units, around its mean over these of the fitted ones."""
        of_fitted, own = np.split(self.field, [self._fitted_count])
        return np.where(self._beyond, 0, own - of_fitted[fitted_covered].mean())


class AppliedTransitionResult(AppliedResult, TransitionResult):
    """``project``, ``matrix``, files and maps are this layer's. ``models`` and the estimates are the fit's."""

    _source: TransitionResult
    _has_outcomes = False

    impacts = only_for_the_fit("impacts")

    def __init__(self, source: TransitionResult, setting: Setting, origins: list[Origin]) -> None:
        vars(self).update(vars(source))
        history = setting.history
        self._source = source
        self._setting = setting
        self._origins = origins
        self._history = history
        applied = [transition for origin in origins for transition in origin.transitions]
        self._transitions = dict(zip(source._transitions, applied, strict=True))
        facts = {
            **source._description.facts,
            "Applied to": f"{len(history.rows):,} rows",
            "Neighbors, applied": graph_facts(setting.neighborhood.links),
        }
        Result.__init__(self, replace(source._description, facts=facts, notes=history.notes), history.layer)

    def _findings(self, reader: Reader) -> str:
        return self._source._findings(reader)

    def score(self) -> NoReturn:
        """Not for a model of change, whose projections are judged instead."""
        raise InputError(
            "A model of change is scored by its projections: use project(year).validate(column)."
        )

    def _columns(self) -> pd.DataFrame:
        history = self._history
        first, last = history.states[[0, -1]]
        table = {"changed": history.on_layer(np.where((first < 0) | (last < 0), np.nan, first != last))}
        fitted_covered = self._source._setting.covered
        for name, column in self._field_columns().items():
            transition = self._transitions[name]
            assert isinstance(transition, _AppliedTransition)
            field = transition.centered_field(fitted_covered)
            table[column] = history.on_layer(np.where(self._setting.covered, field, np.nan))
        return pd.DataFrame(table)

    def _themes(self) -> list[Theme]:
        """Those that have values: the layer may lack the earlier dates."""
        columns = self._map_columns([])
        return [theme for theme in super()._themes() if columns[theme.column].notna().any()]

    def _sections(self) -> parts.Sections:
        has_changes = self._history.flows().any()
        return {"Transitions": super()._sections()["Transitions"]} if has_changes else {}
