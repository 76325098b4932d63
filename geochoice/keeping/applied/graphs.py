"""A fit's graphs for another layer."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import Advice, InputError, Option
from geochoice._typing import Array, Sparse
from geochoice.design.choice import OnUnits
from geochoice.design.graphs import Source
from geochoice.design.rows import fitted_rows
from geochoice.models.specification import GraphRecipe, Part, Specification
from geochoice.values.names import counted
from geochoice.weights._origin import Origin, Recipe, origin_of
from geochoice.weights._spec import GraphSpec


def graphs_on(
    units: pd.DataFrame, specification: Specification, fitted: OnUnits | None, lag: Any, error: Any
) -> tuple[list[Any] | None, Any]:
    """The lags and the error's weights, in forms that a design takes.

    Parameters
    ----------
    units
        The other layer, with a row for each unit.
    fitted
        The fit's design, if it has one.
    lag, error
        What the user gave in place of the recipes, or None.
    """
    recipes = list(specification.lags)
    given = [None] * len(recipes) if lag is None else _as_list(lag)
    if len(given) != len(recipes):
        count = counted(len(recipes), "graph")
        raise InputError(f"The fit has {count} in ", Option("lag"), f", not {len(given)}.")
    names = ["lag"] * len(recipes)
    if specification.error is not None:
        recipes.append(specification.error)
        given.append(error)
        names.append("error")
    elif error is not None:
        raise InputError("The fit has no ", Option("error"), ", so leave that out.")
    graphs = [
        _rebuilt(units, recipe, fitted, position, name) if graph is None else graph
        for position, (recipe, graph, name) in enumerate(zip(recipes, given, names, strict=True))
    ]
    if specification.error is not None:
        error = graphs.pop()
    return graphs or None, error


def _as_list(graphs: Any) -> list[Any]:
    return list(graphs) if isinstance(graphs, list | tuple) else [graphs]


def _rebuilt(units: pd.DataFrame, recipe: GraphRecipe, fitted: Any, position: int, name: str) -> Any:
    """The graph at this ``position`` among the lags and the error."""
    if isinstance(recipe, str):
        return recipe
    timing = getattr(fitted, "timing", None)
    if timing is not None:  # a graph of the units serves for any period
        graph = [*_as_list(timing.lag or []), timing.error][position]
        origin = origin_of(graph)
        return origin.recipe if origin is not None and isinstance(origin.recipe, GraphSpec) else graph
    if isinstance(recipe, Part):
        return Recipe.named(recipe.key)(**recipe.options).graph(units)
    source: Source = fitted.weights.sources[position]
    if source.origin is not None and source.origin.recipe is not None:
        return by_origin(source.origin, units, len(source.units))
    matrix = [*fitted.weights.lags, fitted.weights.error][position]
    return among_same_units(matrix, fitted.frame, fitted.kept, units, name)


def by_origin(origin: Origin, units: pd.DataFrame, fitted_count: int) -> Any:
    """A graph's recipe on other units. One that was built on just the rows of the fit stays a rule for those."""
    assert origin.recipe is not None
    if isinstance(origin.recipe, GraphSpec) and len(origin.layer) == fitted_count:
        return origin.recipe
    return origin.recipe.graph(units)


def among_same_units(
    matrix: Sparse, frame: pd.DataFrame, kept: Array, units: pd.DataFrame, name: str
) -> Sparse:
    """Weights that have no recipe, among the ``kept`` rows of the fitted frame, for units that are among those."""
    try:
        rows = fitted_rows(frame, units)
    except InputError:
        raise InputError(
            "The fit's weights in ",
            Option(name),
            " have no recipe, and this layer has other units than the fit's. ",
            Advice(f"Pass its own, as in apply(layer, {name}=graph).", f"Give its own with --{name}."),
        ) from None
    placed = sparse.eye_array(len(frame), format="csr")[rows][:, np.flatnonzero(kept)]
    return sparse.csr_array(placed @ matrix @ placed.T)
