"""What ``transitions`` was asked, as plain data."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from geochoice.models.change._variables import ChangingColumns
from geochoice.models.specification import GraphRecipe, JsonRecord


@dataclass(frozen=True)
class TransitionSpecification(JsonRecord):
    """All that is needed, besides a layer, to fit a model of change.

    Attributes
    ----------
    dates
        Each year in order, with the column that its classes come from.
    graph
        Text, a recipe, or ``Given`` for a graph that no rule makes from the layer.
    changing
        Each regressor that differs by date, with its years and their columns.
    formula, year_built, distances, field, carry
        As for ``geochoice.transitions``.

    Examples
    --------
    >>> specification = TransitionSpecification("slope", ((1985, "use85"), (1991, "use91")), distances=(300,))
    >>> TransitionSpecification.from_json(specification.to_json()) == specification
    True
    """

    formula: str
    dates: tuple[tuple[float, Hashable], ...]
    year_built: Hashable | None = None
    graph: GraphRecipe = "queen"
    distances: tuple[float, ...] | None = None
    field: bool | float = True
    carry: float | None = None
    changing: ChangingColumns = ()
