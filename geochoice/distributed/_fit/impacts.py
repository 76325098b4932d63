"""Average impacts as sums over the tiles' cores."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geochoice._errors import Advice, InputError, Message, withheld
from geochoice._typing import Array
from geochoice.design.changes import Change, Changes, telling_rows
from geochoice.design.observations import Observations
from geochoice.design.variable import SEVERAL
from geochoice.distributed._cluster import Future, Workers
from geochoice.distributed._fit.tile import Tile
from geochoice.distributed._formula import first_of_each
from geochoice.distributed._layer.blocks import Units
from geochoice.distributed._recipe import Recipe
from geochoice.families.binary import Binary
from geochoice.formula.column_types import ColumnType
from geochoice.formula.regressors import Regressors
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.prediction.forecast import Forecast
from geochoice.inference.prediction.impacts import Contrast, average_impacts
from geochoice.linalg import serial_blas


class AverageImpacts(NamedTuple):
    """Direct and total effects, their derivatives by the parameters, and the warnings that go with them."""

    names: list[str]
    values: Array
    jacobian: Array
    notes: list[Message]


class Witnesses:
    """A few rows that show all that the whole layer shows.

    What counts as a dummy, a level, a base or a step depends on the rows at hand, so each tile's rows are judged
    together with these.
    """

    def __init__(self, workers: Workers, tiles: list[Future], recipe: Recipe) -> None:
        found = workers.collect(lambda tile: _telling(tile.units, recipe), tiles)
        self._units = _telling(Units.joined(*found), recipe)
        self._recipe = recipe

    def _changes(self, by: str, *others: Units) -> Changes:
        units = Units.joined(self._units, *others)
        return Changes(self._recipe.regressors, units.x, self._recipe.frame(units.rows), by)

    def regressors(self) -> Regressors:
        """The recipe's, with each number's range over the whole layer. Those that it learned from show only levels."""
        regressors: Regressors = self._recipe.regressors
        side = regressors.side
        frame = side.typed(side.select(self._recipe.frame(self._units.rows)))
        types = {
            name: replace(kind, limits=ColumnType.of(frame[name]).limits) for name, kind in side.types.items()
        }
        return replace(regressors, side=replace(side, types=types))

    def discrete(self) -> dict[str, str]:
        """The impacts by variable that are discrete changes. If there are none to be had, ``effects`` says why."""
        with withheld(), suppress(InputError):
            return self._changes("variable").discrete
        return {}

    def effects(
        self, workers: Workers, tiles: list[Future], by: str, beta: Array, theta: Array
    ) -> AverageImpacts:
        with withheld() as said:
            names = [change.name for change in self._changes(by)]
        values, jacobian, n = workers.total(self._core_sums, tiles, by=by, beta=beta, theta=theta)
        return AverageImpacts(
            names, values / n, jacobian / n, [note for note in said if note.topic != "no-data"]
        )

    @serial_blas()
    def _core_sums(self, tile: Tile, *, by: str, beta: Array, theta: Array) -> tuple[Array, Array, int]:
        extra = len(self._units)
        in_core = (np.arange(len(tile.ids)) < tile.size).astype(float)
        problem = Problem(tile.units.x, Observations(tile.units.y), Binary(), tile.process)
        solution = Solution(problem, Estimate(np.r_[beta, theta], np.zeros(0), "", ""), problem.system(()))
        with withheld():
            changes = self._changes(by, tile.units)
            if changes.discrete != self._changes(by).discrete:
                raise InputError(
                    "The formula's steps differ from tile to tile, so it has no impacts by variable. Use ",
                    Advice("impacts(by='term')", "--impacts term"),
                    ", or compute the terms as columns before fitting.",
                )
            contrasts = (
                Contrast.of(Change(name, columns, after[extra:], None if before is None else before[extra:]))
                for name, columns, after, before in changes
            )
            found = average_impacts(
                Forecast(solution, problem, (), None).surface("marginal"), contrasts, in_core
            )
        return found.values[:, 0], found.jacobian[:, 0], tile.size


def _telling(units: Units, recipe: Recipe) -> Units:
    with withheld():
        chosen = [telling_rows(recipe.regressors, units.x, recipe.frame(units.rows))]
    for term in recipe.regressors.terms:
        block = units.x[:, term.columns]
        tests = block.any(axis=1), block.sum(axis=1) > 1, np.isin(block, (0, 1)).all(axis=1), block[:, -1]
        chosen += [first_of_each(test)[: SEVERAL + 1] for test in tests]
    return units.take(np.unique(np.concatenate(chosen)))
