"""A multinomial logit fitted on long data, with a row for each chooser and alternative."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import Advice, Message, listing, warn
from geochoice._typing import Array
from geochoice.design.changes import Change, Changes
from geochoice.design.multinomial.checks import steady
from geochoice.design.multinomial.long import LongDesign, filled
from geochoice.inference.methods.multinomial_logit import Choices, Utility, log_probabilities, maximize
from geochoice.inference.prediction.impacts import Contrast, Shifts
from geochoice.inference.prediction.surface import Surface
from geochoice.post.fitted.base import Guess
from geochoice.post.fitted.multinomial import MultinomialFit
from geochoice.post.selection import NewValues, changed_layer


class LongFit(MultinomialFit):
    """A ``MultinomialFit`` whose units are choosers, while its layer has their long rows."""

    design: LongDesign

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.variables = LongVariables(self.design, self.layer)

    def constant_guess(self, held_out: Array) -> Guess:
        """Where choice sets differ, the best constants are not the classes' shares, and must be fitted."""
        design = self.design
        if design.available is None:
            return super().constant_guess(held_out)
        y = np.where(held_out, -1, design.y)
        commonest = int(np.bincount(y[y >= 0]).argmax())
        constants = Utility(design.z[:, :, :0], np.ones((len(y), 1)), commonest)
        _, coefficients, converged = maximize(constants, Choices(y, design.available))
        probabilities = np.exp(log_probabilities(constants(coefficients), design.available))
        return Guess.of_classes(probabilities, self.y, converged)


class LongVariables:
    """The ``Variables`` of long data."""

    def __init__(self, design: LongDesign, layer: pd.DataFrame) -> None:
        self._design = design
        self._layer = layer

    @property
    def names(self) -> list[str]:
        design = self._design
        parts = [part for part in (design.z_regressors, design.x_regressors) if part is not None]
        names = dict.fromkeys(name for part in parts for name in part.variables)
        return [name for name in names if name != design.alternative]

    @property
    def used(self) -> Array:
        return self._design.row_kept

    def units(self, rows: Array) -> Array:
        return np.bincount(self._design.row_chooser, rows, len(self._design.kept)) > 0

    def contrasts(self, surface: Surface, by: str) -> Iterable[Contrast]:
        return _LongContrasts(self._design, self._layer[self.used], by)

    def discrete(self) -> dict[str, str]:
        return {}

    def shifts(self, surface: Surface, changes: Mapping[str, NewValues], rows: Array) -> Shifts:
        design = self._design
        layer = self._layer.copy()
        layer[self.names] = changed_layer(layer, self.names, changes, rows)
        changed, _ = design.with_rows(layer[self.used])
        x_columns = range(design.x.shape[1])
        z_columns = range(design.z.shape[2])
        return _by_block(x_columns, changed.x - design.x, z_columns, changed.z - design.z)


def _by_block(x_columns: Sequence[int], x_shift: Array, z_columns: Sequence[int], z_shift: Array) -> Shifts:
    """The first block has the choosers' attributes, and each further one an alternative's."""
    blocks = [(x_columns, x_shift)]
    blocks += [(z_columns, z_shift[:, j]) for j in range(z_shift.shape[1])]
    return {number: (columns, shift) for number, (columns, shift) in enumerate(blocks) if shift.any()}


class _LongContrasts:
    """An alternative's attribute changes for one alternative at a time, and a chooser's for all.

    Parameters
    ----------
    rows
        The long rows that are in the fit.
    by
        ``"term"`` or ``"variable"``.
    """

    def __init__(self, design: LongDesign, rows: pd.DataFrame, by: str) -> None:
        self._design = design
        self._by = by
        self._row_chooser, self._row_class = design.cells
        self._z_changes = Changes(design.z_regressors, design.z_regressors.matrix(rows), rows, by)
        self._x_changes: Iterable[Change] = ()
        if design.x_regressors is not None:
            self._x_changes = Changes(design.x_regressors, design.x[self._row_chooser], rows, by)
            if by == "term":
                _warn_of_shared_variables(design.z_regressors.variables, design.x_regressors.variables)
        self._chooser_variables = [
            name
            for name in design.z_regressors.variables
            if steady(pd.factorize(rows[name])[0][:, None], self._row_chooser).all()
        ]

    def __iter__(self) -> Iterator[Contrast]:
        design = self._design
        constant_terms = [
            term for term in design.z_regressors.terms if term.variables == [design.alternative]
        ]
        constants = {j for term in constant_terms for j in term.columns}
        x_changes = {change.name: change for change in self._x_changes}
        for change in self._z_changes:
            if set(change.columns) <= constants or self._is_of(change, [design.alternative]):
                continue
            if self._is_of(change, self._chooser_variables):
                yield self._contrast(change.name, change, x_changes.pop(change.name, None))
                continue
            for j, label in enumerate(design.classes):
                if self._has_attribute(j, change):
                    yield self._contrast(f"{change.name}[{label}]", change, None, alternative=j)
        for name, change in x_changes.items():
            yield self._contrast(name, None, change)

    def _is_of(self, change: Change, variables: list[str]) -> bool:
        """Whether this is the change of one of these variables, or of a level of one."""
        if self._by != "variable":
            return False
        return any(change.name == name or change.name.startswith(f"{name}[T.") for name in variables)

    def _has_attribute(self, alternative: int, change: Change) -> bool:
        design = self._design
        columns = [design.z_columns.index(j) for j in change.columns if j in design.z_columns]
        choosers = self._row_chooser[self._row_class == alternative]
        return bool(design.z[choosers, alternative][:, columns].any())

    def _contrast(
        self, name: str, z_change: Change | None, x_change: Change | None, alternative: int | None = None
    ) -> Contrast:
        """``z_change`` applies to one ``alternative``, or for None to all."""
        states = []
        for sign, state in ((1, "after"), (-1, "before")):
            if getattr(z_change or x_change, state) is not None:
                shifts = _by_block(
                    *self._x_shift(x_change, state), *self._z_shift(z_change, state, alternative)
                )
                states.append((sign, shifts))
        return Contrast(name, states, rate=len(states) == 1)

    def _z_shift(self, change: Change | None, state: str, alternative: int | None) -> tuple[list[int], Array]:
        """The columns of z that a change moves, and their shift to its ``state``."""
        design = self._design
        if change is None:
            return [], design.z[:, :, :0]
        used = [i for i, j in enumerate(change.columns) if j in design.z_columns]
        rows = slice(None) if alternative is None else self._row_class == alternative
        shift = np.zeros((*design.z.shape[:2], len(used)))
        shift[self._row_chooser[rows], self._row_class[rows]] = getattr(change, state)[rows][:, used]
        return [design.z_columns.index(change.columns[i]) for i in used], filled(shift, design.available)

    def _x_shift(self, change: Change | None, state: str) -> tuple[list[int], Array]:
        """The columns of x that a change moves, and their shift to its ``state``."""
        if change is None:
            return [], self._design.x[:, :0]
        shift = np.zeros((len(self._design.x), len(change.columns)))
        shift[self._row_chooser] = getattr(change, state)
        return change.columns, shift


def _warn_of_shared_variables(z_variables: Sequence[str], x_variables: Sequence[str]) -> None:
    shared = [name for name in z_variables if name in x_variables]
    if shared:
        warn(
            Message(
                f"Both parts of the formula move with {listing(shared)}, and each row of these impacts holds the "
                "other columns fixed. Use ",
                Advice("impacts(by='variable')", "--impacts variable"),
                " for the whole effect.",
            )
        )
