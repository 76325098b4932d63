"""A specification laid over a layer: what the fits of all classes share."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import InputError, Option, listing, withheld
from geochoice._options import require_memory
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign, choice_design
from geochoice.design.identification import check_rank
from geochoice.formula.columns import BYTES_PER_CELL
from geochoice.formula.regressors import Regressors
from geochoice.geometry.shapes import has_geometry
from geochoice.latent.component import Component
from geochoice.models.change._history import History
from geochoice.models.change._neighborhood import Neighborhood
from geochoice.models.change._specification import TransitionSpecification
from geochoice.models.change._variables import Variables
from geochoice.models.index.model import build_components
from geochoice.models.inputs import resolved_graph
from geochoice.models.specification import component_parts


@dataclass
class Setting:
    """The history, the neighborhoods and the field. Units are in the history's order.

    Attributes
    ----------
    variables, regressors
        Their values in any year, and the formula with what it learned from them.
    usable
        Shaped (periods, units): which units have their regressors at the period's start.
    covered, field, loadings
        One field is laid over the units that may be fitted or projected, so that its crowding counts each once,
        whatever its history. The loadings have a row for every unit.
    """

    specification: TransitionSpecification
    history: History
    neighborhood: Neighborhood
    variables: Variables
    regressors: Regressors
    usable: Array
    covered: Array
    field: Component | None
    loadings: Sparse

    @classmethod
    def of(
        cls,
        specification: TransitionSpecification,
        layer: pd.DataFrame,
        given: Mapping[str, Any],
        codings: Mapping[str, Any] | None = None,
    ) -> Setting:
        """``given`` is as for ``fit_transitions``, and ``codings`` as for ``choice_design``."""
        history = History.read(layer, dict(specification.dates), specification.year_built)
        variables = Variables(history, specification.changing)
        design, usable = _formula_design(specification.formula, history, variables, codings)
        history.notes += design.notes
        _check_formula(design, history, variables)
        graph = resolved_graph("graph", specification.graph, layer, given)
        neighborhood = Neighborhood(history, graph, specification.distances)
        # A unit that lacks a changing regressor in the past may have it in a projection.
        covered = np.asarray(usable.any(axis=0) | bool(variables.changing))
        field, loadings = _shared_field(specification.field, history, covered)
        return cls(
            specification,
            history,
            neighborhood,
            variables,
            design.regressors,
            usable,
            covered,
            field,
            loadings,
        )

    @property
    def variable_names(self) -> list[str]:
        """The variables that the formula uses."""
        return self.regressors.variables

    def frame(self, units: Array, periods: Array) -> pd.DataFrame:
        """These units' geometry, and their variables at the start of these periods."""
        layer = self.history.layer
        geometry = [layer.active_geometry_name] if has_geometry(layer) else []
        names = list(dict.fromkeys(self.variable_names + geometry))
        return self.variables.stacked(self.history.rows[units], periods, names)

    def components(self, units: Array) -> list[Component]:
        """The field, if there is one, with a row of loadings for each of these units."""
        if self.field is None:
            return []
        field = copy(self.field)
        field.loadings = sparse.csr_array(self.loadings[units])
        field.level_loadings = sparse.csr_array(np.ones((len(units), 1)))
        field.carried = 1.0
        return [field]


def _formula_design(
    formula: str, history: History, variables: Variables, codings: Mapping[str, Any] | None
) -> tuple[ChoiceDesign, Array]:
    """The formula on every unit, in each period if regressors change. Also returns ``Setting.usable``."""
    placed = np.sort(history.rows)
    period_count = len(history.lengths)
    if variables.changing:
        periods = np.repeat(np.arange(period_count), len(placed))
        rows = np.tile(placed, period_count)
        cell_count = len(rows) * history.layer.shape[1]
        what = f"The layer's columns in {period_count:,} periods"
        require_memory(BYTES_PER_CELL * cell_count, what, "Use fewer dates, or drop unused columns.")
        frame = variables.stacked(rows, periods)
        frame.index = pd.MultiIndex.from_arrays(
            [np.array(history.years)[periods], frame.index.to_flat_index()]
        )
    else:
        frame = history.layer.iloc[placed]
    design = choice_design(formula, frame, outcome=False, codings=codings)
    kept = design.kept.reshape(-1, len(placed))[:, np.searchsorted(placed, history.rows)]
    return design, np.broadcast_to(kept, (period_count, len(placed)))


def _shared_field(option: bool | float, history: History, covered: Array) -> tuple[Component | None, Sparse]:
    """The field over the ``covered`` units, if the option asks for one, and its loadings for all units."""
    rows = np.sort(history.rows[covered])
    with withheld():  # the layer has been reviewed
        design = choice_design("1", history.layer.iloc[rows], outcome=False)
    components = build_components(component_parts(option), design)
    if not components:
        return None, sparse.csr_array((len(covered), 0))
    (field,) = components
    loadings = field.loadings[np.searchsorted(rows, history.rows).clip(max=len(rows) - 1)]
    return field, sparse.csr_array(sparse.diags_array(covered.astype(float)) @ loadings)


def _check_formula(design: ChoiceDesign, history: History, variables: Variables) -> None:
    unused = [name for name in variables.changing if name not in design.regressors.variables]
    if unused:
        raise InputError(
            Option("changing"),
            f" names {listing(unused)}, which the formula lacks. Use that name in the formula.",
        )
    outcomes = [name for name in design.regressors.variables if name in history.columns.values()]
    if outcomes:
        raise InputError(
            f"The formula uses {listing(outcomes)}, which the classes come from. Remove it: each class at the start "
            "has its own coefficients already."
        )
    if "Intercept" not in design.names:
        raise InputError(
            f"The formula {design.formula!r} has no intercept, which sets the pace of change. Keep it in."
        )
    unpenalized = np.setdiff1d(np.arange(len(design.names)), design.regressors.penalized)
    x = design.x[:, unpenalized]
    names = [design.names[j] for j in unpenalized]
    if variables.changing:
        _check_varies_within_periods(design, variables)
    check_rank(x, names)


def _check_varies_within_periods(design: ChoiceDesign, variables: Variables) -> None:
    """Refuse a term that is the same for all units at each date, such as an interest rate."""
    years = design.outcome.index.get_level_values(0)
    for term in design.regressors.terms:
        if not variables.changing.keys() & set(term.variables):
            continue
        by_period = pd.DataFrame(design.x[:, list(term.columns)]).groupby(years)
        if by_period.max().equals(by_period.min()):
            raise InputError(
                f"{term.name!r} is the same for all units at the start of each period, so its effect cannot be told "
                "from the period's own pace. Remove it, or use it only in an interaction."
            )
