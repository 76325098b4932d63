"""A specification laid over a layer: what the fits of all classes share."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import InputError, listing
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign, choice_design
from geochoice.design.identification import check_rank
from geochoice.design.rows import positions_of
from geochoice.geometry.shapes import has_geometry
from geochoice.latent.component import Component
from geochoice.models.change._history import History
from geochoice.models.change._neighborhood import Neighborhood
from geochoice.models.change._specification import TransitionSpecification
from geochoice.models.index.model import build_components
from geochoice.models.inputs import resolved_graph
from geochoice.models.specification import component_parts


@dataclass
class Setting:
    """The history, the neighborhoods and the field. Units are in the history's order.

    Attributes
    ----------
    variables
        The layer's columns that the formula uses.
    usable
        Which units have their regressors.
    field, loadings
        One field is laid over those units, so that its crowding counts each once, whatever its history.
        The loadings have a row for every unit.
    """

    specification: TransitionSpecification
    history: History
    neighborhood: Neighborhood
    variables: list[str]
    usable: Array
    field: Component | None
    loadings: Sparse

    @classmethod
    def of(
        cls, specification: TransitionSpecification, layer: pd.DataFrame, given: Mapping[str, Any]
    ) -> Setting:
        """``given`` is as for ``fit_transitions``."""
        history = History.read(layer, dict(specification.dates), specification.year_built)
        placed = np.sort(history.rows)
        design = choice_design(specification.formula, history.layer.iloc[placed], outcome=False)
        history.notes += design.notes
        _check_formula(design, history)
        graph = resolved_graph("graph", specification.graph, layer, given)
        neighborhood = Neighborhood(history, graph, specification.distances)

        design_rows = positions_of(design.kept)[np.searchsorted(placed, history.rows)]  # -1 for none
        usable = design_rows >= 0
        components = build_components(component_parts(specification.field), design)
        field = components[0] if components else None
        loadings = sparse.csr_array((len(usable), 0)) if field is None else field.loadings[design_rows]
        return cls(specification, history, neighborhood, design.regressors.variables, usable, field, loadings)

    def frame(self, units: Array) -> pd.DataFrame:
        """These units' variables and geometry."""
        layer = self.history.layer
        geometry = [layer.active_geometry_name] if has_geometry(layer) else []
        columns = list(dict.fromkeys(self.variables + geometry))
        return layer[columns].iloc[self.history.rows[units]]

    def components(self, units: Array) -> list[Component]:
        """The field, if there is one, with a row of loadings for each of these units."""
        if self.field is None:
            return []
        field = copy(self.field)
        field.loadings = sparse.csr_array(self.loadings[units])
        field.level_loadings = sparse.csr_array(np.ones((len(units), 1)))
        field.carried = 1.0
        return [field]


def _check_formula(design: ChoiceDesign, history: History) -> None:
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
    check_rank(design.x[:, unpenalized], [design.names[j] for j in unpenalized])
