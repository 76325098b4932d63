"""A multinomial logit fitted on long data, with a row for each chooser and alternative."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy

import numpy as np
import pandas as pd

from geochoice._errors import Advice, Message, listing, warn
from geochoice._typing import Array
from geochoice.design.changes import Change, Changes
from geochoice.design.multinomial.checks import steady
from geochoice.design.multinomial.long import LongDesign, filled
from geochoice.inference.methods.multinomial_logit import Choices, Utility, log_probabilities, maximize
from geochoice.inference.prediction.impacts import Contrast, Shifts
from geochoice.results.base import Result
from geochoice.results.choice_base import Guess
from geochoice.results.multinomial import MultinomialResult
from geochoice.results.scenario import NewValues, changed_layer


class LongResult(MultinomialResult):
    """Predictions have a row for each chooser. ``where`` and a scenario's changes speak of the long rows.

    In ``impacts``, ``bus:cost[car]`` is the effect of the car's cost on the probability of the bus.
    """

    _design: LongDesign

    def _contrasts(self, by: str) -> Iterable[Contrast]:
        return _Contrasts(self._design, self._layer, by)

    def _discrete(self) -> dict[str, str]:
        return {}

    @property
    def _used(self) -> Array:
        return self._design.row_kept

    def _units(self, rows: Array) -> Array:
        return np.bincount(self._design.row_chooser, rows, len(self._design.kept)) > 0

    @property
    def _variables(self) -> list[str]:
        parts = [part for part in (self._design.z_regressors, self._design.x_regressors) if part is not None]
        return [
            n
            for n in dict.fromkeys(n for part in parts for n in part.variables)
            if n != self._design.alternative
        ]

    def _changed(self, changes: Mapping[str, NewValues], rows: Array) -> Shifts:
        design = self._design
        layer = self._layer.copy()
        layer[self._variables] = changed_layer(layer, self._variables, changes, rows)
        changed = design.with_rows(layer[design.row_kept])[0]
        return _shifts(
            range(design.x.shape[1]), changed.x - design.x, range(design.z.shape[2]), changed.z - design.z
        )

    def _constant_loss(self) -> float:
        return -float(self._constant_guess(~self._seen).log_scores[self._seen].mean())

    def _constant_guess(self, held: Array) -> Guess:
        design = self._design
        y = np.where(held, -1, self._design.y)
        if design.available is None:
            return super()._constant_guess(held)
        constants = Utility(design.z[:, :, :0], np.ones((len(y), 1)), int(np.bincount(y[y >= 0]).argmax()))
        coef, converged = maximize(constants, Choices(y, design.available))[1:]
        values = np.exp(log_probabilities(constants(coef), design.available))
        return self._class_guess(values)._replace(converged=converged)

    def _columns(self) -> pd.DataFrame:
        design = self._design
        table = super()._columns().iloc[design.row_chooser]
        table.insert(0, "prob", self._spread(self._fitted("marginal").values[design.cells], design.row_kept))
        return table

    def _map_frame(self, wanted: Sequence[str]) -> pd.DataFrame:
        """Maps draw each chooser once, however many rows it has."""
        choosers = copy(self)
        choosers._layer = self._design.frame
        return Result._map_frame(choosers, wanted)


def _shifts(of_x: Sequence[int], x: Array, of_z: Sequence[int], z: Array) -> Shifts:
    """By block: the choosers' attributes, then each alternative's."""
    every = [(of_x, x), *((of_z, z[:, j]) for j in range(z.shape[1]))]
    return {number: (columns, shift) for number, (columns, shift) in enumerate(every) if shift.any()}


class _Contrasts:
    """For long data: an alternative's attribute changes for one alternative at a time, a chooser's for all."""

    def __init__(self, design: LongDesign, layer: pd.DataFrame, by: str) -> None:
        self._design = design
        self._by = by
        rows = layer[design.row_kept]
        self._units, self._classes = design.cells
        regressors = design.z_regressors
        self._z_changes = Changes(regressors, regressors.matrix(rows), rows, by)
        self._x_changes = (
            ()
            if design.x_regressors is None
            else Changes(design.x_regressors, design.x[self._units], rows, by)
        )
        later = [] if design.x_regressors is None else design.x_regressors.variables
        if by == "term" and (both := [name for name in regressors.variables if name in later]):
            warn(
                f"Both parts of the formula move with {listing(both)}, and each row of these impacts holds the other "
                "columns fixed. Use "
                + Message(Advice("impacts(by='variable')", "--impacts variable"), " for the whole effect.")
            )
        codes = {name: pd.factorize(rows[name])[0][:, None] for name in regressors.variables}
        self._of_chooser = [name for name in codes if steady(codes[name], self._units).all()]

    def __iter__(self) -> Iterator[Contrast]:
        design = self._design
        constants = {
            j
            for term in design.z_regressors.terms
            if term.variables == [design.alternative]
            for j in term.columns
        }
        later = {change.name: change for change in self._x_changes}
        for change in self._z_changes:
            if set(change.columns) <= constants or self._is_of(change, [design.alternative]):
                continue
            if self._is_of(change, self._of_chooser):
                yield self._contrast(change.name, change, later.pop(change.name, None))
                continue
            used = [design.z_columns.index(j) for j in change.columns if j in design.z_columns]
            for j, label in enumerate(design.classes):
                if design.z[self._units[self._classes == j], j][
                    :, used
                ].any():  # else j has no such attribute
                    yield self._contrast(f"{change.name}[{label}]", change, None, only=j)
        yield from (self._contrast(name, None, change) for name, change in later.items())

    def _is_of(self, change: Change, variables: list[str]) -> bool:
        return self._by == "variable" and any(
            change.name == name or change.name.startswith(f"{name}[T.") for name in variables
        )

    def _contrast(
        self, name: str, of_z: Change | None, of_x: Change | None, only: int | None = None
    ) -> Contrast:
        states = [
            (sign, _shifts(*self._in_x(of_x, state), *self._in_z(of_z, state, only)))
            for sign, state in ((1, "after"), (-1, "before"))
            if getattr(of_z or of_x, state) is not None
        ]
        return Contrast(name, states, rate=len(states) == 1)

    def _in_z(self, change: Change | None, state: str, only: int | None) -> tuple[list[int], Array]:
        design = self._design
        if change is None:
            return [], design.z[:, :, :0]
        used = [i for i, j in enumerate(change.columns) if j in design.z_columns]
        rows = slice(None) if only is None else self._classes == only
        shift = np.zeros((*design.z.shape[:2], len(used)))
        shift[self._units[rows], self._classes[rows]] = getattr(change, state)[rows][:, used]
        return [design.z_columns.index(change.columns[i]) for i in used], filled(shift, design.available)

    def _in_x(self, change: Change | None, state: str) -> tuple[list[int], Array]:
        if change is None:
            return [], self._design.x[:, :0]
        shift = np.zeros((len(self._design.x), len(change.columns)))
        shift[self._units] = getattr(change, state)
        return change.columns, shift
