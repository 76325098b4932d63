"""The sources of a prediction, by the names that explanations give them."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any

import pandas as pd

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.multinomial.units import UnitDesign
from geochoice.formula.regressors import Term
from geochoice.latent.component import Component
from geochoice.post.fitted.base import Fitted
from geochoice.values.names import unused_name


class Sources:
    """A fit's variables, neighbors and components.

    Parameters
    ----------
    method
        The public method that asks, for messages.

    Attributes
    ----------
    design
        The design that knows the formula.
    terms
        The formula's terms, and those that options add. Durbin terms are not among them: see ``lag_of``.
    lag_of
        For each column that has a Durbin term, that term's column.
    variables
        What the terms read.
    base, neighbors
        The names of those two, which give way to a variable of the same name.
    """

    def __init__(self, fitted: Fitted, method: str) -> None:
        design = fitted.design.source if isinstance(fitted.design, UnitDesign) else fitted.design
        if not isinstance(design, ChoiceDesign):
            raise InputError(
                f"{method}() needs one row for each unit, and this fit has long data. "
                "See impacts(), scenario() and wald_test()."
            )
        self.design = design
        first_lag = len(design.names) - len(design.lagged)
        self.lag_of = {column: first_lag + i for i, column in enumerate(design.lagged)}
        self.terms = [*design.regressors.terms, *_added_terms(design, first_lag)]
        read = [name for term in self.terms for name in term.variables]
        self.variables = list(dict.fromkeys(read))
        self.base = self._free("base")
        self.neighbors = self._free("neighbors")

    def _free(self, name: str) -> str:
        return unused_name(name, self.variables) if name in self.variables else name

    def owners(self, component: Component) -> list[str]:
        """The sources that a component counts toward: its own, or for a varying coefficient the variables."""
        held = component.loading_slopes().keys()
        if held:
            terms = [term for term in self.terms if not held.isdisjoint(term.columns)]
            return list(dict.fromkeys(name for term in terms for name in term.variables))
        if component.role == "group" and component.parameter:
            grouping = component.parameter.removeprefix("sd_")
            if grouping not in (self.base, self.neighbors):
                return [grouping]
        return [self._free(component.column)]

    def of_components(self, components: Iterable[Component]) -> list[str]:
        """All the owners of these components, each once."""
        return list(dict.fromkeys(name for component in components for name in self.owners(component)))

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self.design.regressors.prepared(self.design.frame[self.design.kept], refit=True)

    def columns_at_typical(self, variables: Collection[str]) -> Array:
        """The formula's columns if all units had the typical value of these variables. NaN where undefined."""
        regressors = self.design.regressors
        *others, last = variables
        frame = self._frame
        for name in others:
            frame = regressors.changed(frame, name, self._typical(name))
        return regressors.at(frame, last, self._typical(last), strict=False)

    def _typical(self, variable: str) -> Any:
        """A number's median, or else the commonest value. Both are values that occur."""
        values = self._frame[variable].dropna()
        regressors = self.design.regressors
        is_category = any(regressors.reads[code] == [variable] for code in regressors.levels)
        if values.dtype.kind in "iuf" and not is_category:
            return values.quantile(0.5, interpolation="lower")
        return values.mode().iloc[0]


def _added_terms(design: ChoiceDesign, first_lag: int) -> list[Term]:
    """The columns between the formula's and the Durbin terms. Those named ``name[level]`` make one term."""
    columns: dict[str, list[int]] = {}
    for j in range(len(design.regressors.names), first_lag):
        name, _, _ = design.names[j].partition("[")
        columns.setdefault(name, []).append(j)
    return [Term(name, positions, [name], []) for name, positions in columns.items()]
