"""From changes in the layer's columns to shifts of a surface's regressors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

import numpy as np

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.design.changes import Changes
from geochoice.design.choice import ChoiceDesign
from geochoice.inference.prediction.impacts import Contrast, Shifts
from geochoice.inference.prediction.surface import Surface
from geochoice.post.selection import NewValues, changed_layer


class Variables(Protocol):
    """The layer's columns that a formula uses. ``rows`` is always a mask of the layer's rows."""

    @property
    def names(self) -> list[str]:
        """The columns that can be changed."""

    @property
    def used(self) -> Array:
        """Which rows of the layer are in the fit."""

    def units(self, rows: Array) -> Array:
        """Which rows of the design's frame these rows describe."""

    def contrasts(self, surface: Surface, by: str) -> Iterable[Contrast]:
        """The states that impacts compare, for each ``"term"`` or each ``"variable"``."""

    def discrete(self) -> dict[str, str]:
        """The variables whose impacts are discrete changes, each with the states compared."""

    def shifts(self, surface: Surface, changes: Mapping[str, NewValues], rows: Array) -> Shifts:
        """What these changes, made in these rows, add to the surface's regressors."""


def refuse_size_changes(size_columns: Sequence[str], changes: Mapping[str, NewValues]) -> None:
    """Raise an error if an exposure or a number of trials is among the changes."""
    for name in size_columns:
        if isinstance(changes, Mapping) and name in changes:
            raise InputError(
                f"{name!r} is what the counts are out of, and only regressors can be changed here. To change it, "
                "pass a changed copy of the layer to predict. For a regressor that is made from it, fit on a copy "
                "of the column."
            )


class UnitVariables:
    """The ``Variables`` of a layer with one row per unit. All of a surface's blocks share their regressors.

    ``size_columns`` are those of the family, which no shift of the regressors can change.
    """

    def __init__(self, design: ChoiceDesign, size_columns: Sequence[str] = ()) -> None:
        self._size_columns = size_columns
        self._design = design

    @property
    def names(self) -> list[str]:
        return self._design.regressors.variables

    @property
    def used(self) -> Array:
        return self._design.kept

    def units(self, rows: Array) -> Array:
        return rows

    def contrasts(self, surface: Surface, by: str) -> Iterable[Contrast]:
        blocks = range(len(surface.blocks))
        return (Contrast.of(change, blocks) for change in self._changes(by))

    def discrete(self) -> dict[str, str]:
        return self._changes("variable").discrete

    def shifts(self, surface: Surface, changes: Mapping[str, NewValues], rows: Array) -> Shifts:
        design = self._design
        refuse_size_changes(self._size_columns, changes)
        changed = changed_layer(design.frame, self.names, changes, rows)
        chosen = rows[self.used]
        shift = np.zeros(design.own.shape)
        shift[chosen] = design.regressors.matrix(changed[rows]) - design.own[chosen]
        columns = np.flatnonzero(shift.any(axis=0)).tolist()
        return dict.fromkeys(range(len(surface.blocks)), (columns, shift[:, columns]))

    def _changes(self, by: str) -> Changes:
        design = self._design
        return Changes(design.regressors, design.own, design.frame[self.used], by)
