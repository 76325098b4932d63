"""What a model of a choice supplies, on which its predictions, checks and cross-validation are built."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option
from geochoice._typing import Array
from geochoice.inference.prediction.forecast import Kind
from geochoice.inference.prediction.surface import Surface
from geochoice.results.base import Result


class Guess(NamedTuple):
    """Predictions for every unit, with a column for each output, and the log score of each unit's outcome.

    A probability of zero, or one from a fit that has not ``converged``, may be an accident of the fold.
    """

    values: Array
    log_scores: Array
    converged: bool = True


class Specification(Protocol):
    """A model apart from its data, which a fit keeps so that it can fit again."""

    def refit(self, design: Any) -> ChoiceBase:
        """The model on another design, with the cheapest errors and no checks of misfit."""

    def ordinary(self) -> Self:
        """The model without a field or groups. On a design without weights, its units are independent."""


class ChoiceBase(Result):
    """Arrays have a row for each unit in the fit, and outcomes are NaN where unknown."""

    _design: Any
    _specification: Specification
    _y: Array
    _cov: Array  # of the parameters that its surfaces count
    _kinds: Sequence[Kind]  # those that differ for this model, the least informed first
    _independent: bool  # whether a unit's prediction needs no other unit

    def _surface(self, kind: Kind, design: Any = None) -> Surface:
        """The model for its own design, or for one with changed or further rows."""
        raise NotImplementedError

    def _labeled(self, values: Array, index: pd.Index, kind: Kind) -> pd.Series | pd.DataFrame:
        """Predictions, a column for each of a surface's outputs, as users get them."""
        raise NotImplementedError

    def _outputs(self, on: str | None = None) -> dict[int, str]:
        """The surface's outputs that impacts are about, each with its class's name, or "" if there is one."""
        if on is not None:
            raise InputError(Option("on"), " applies only to a Tobit, which predicts two things.")
        return {0: ""}

    def _with_rows(self, data: pd.DataFrame, new: bool) -> tuple[Any, Array, pd.Index]:
        """The design with these rows, each prediction's place in it (-1 for none), and the predictions' labels."""
        if self._independent and isinstance(data, pd.DataFrame):
            data, new = pd.DataFrame(data), True  # places and their CRS do not matter
        return *self._design.with_rows(data, new=new), data.index

    def _log_scores(self, surface: Surface, y: Array) -> Array:
        """The log-probability of each of these outcomes, and zero where it is unknown."""
        chosen = np.take_along_axis(surface.values, np.nan_to_num(y).astype(int)[:, None], axis=1)[:, 0]
        return np.where(np.isnan(y), 0, np.log(np.maximum(chosen, 1e-300)))

    def _constant_guess(self, held: Array) -> Guess:
        """From the other units' outcomes alone. This serves for classes that are open to all."""
        counts = np.bincount(self._y[self._seen & ~held].astype(int), minlength=len(self._outputs()))
        return self._class_guess(np.tile(counts / counts.sum(), (len(held), 1)))

    def _class_guess(self, values: Array) -> Guess:
        with np.errstate(divide="ignore"):
            return Guess(values, np.log(values[np.arange(len(values)), np.nan_to_num(self._y).astype(int)]))

    @cached_property
    def _surfaces(self) -> dict[Kind, Surface]:
        return {}

    def _fitted(self, kind: Kind) -> Surface:
        if kind not in self._surfaces:
            self._surfaces[kind] = self._surface(kind)
        return self._surfaces[kind]

    @property
    def _in_place(self) -> Surface:
        """What impacts and scenarios start from: the estimated field and group effects stay as they are."""
        return self._fitted("regional" if "regional" in self._kinds else "marginal")

    @property
    def _seen(self) -> Array:
        return ~np.isnan(self._y)


def at_places(values: Array, places: Array) -> Array:
    return np.where(places[:, None] < 0, np.nan, values[places])
