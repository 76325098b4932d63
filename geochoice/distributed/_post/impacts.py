"""Average impacts as sums over the tiles' cores."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geochoice._errors import Advice, InputError, Message, withheld
from geochoice._typing import Array, Sparse
from geochoice.design.changes import Change, Changes, telling_rows
from geochoice.design.variable import SEVERAL
from geochoice.distributed._fit.effects import LayerEffects
from geochoice.distributed._fit.tile import Roles, Tile
from geochoice.distributed._fit.tiling import Tiles
from geochoice.distributed._formula import first_of_each
from geochoice.distributed._layer.blocks import Units
from geochoice.distributed._layer.space import Space
from geochoice.distributed._post.estimated import on_tile
from geochoice.distributed._recipe import Recipe
from geochoice.formula.column_types import ColumnType
from geochoice.formula.regressors import Regressors
from geochoice.inference.likelihood.problem import Solution
from geochoice.inference.prediction.impacts import Contrast, average_impacts
from geochoice.linalg import serial_blas


class AverageImpacts(NamedTuple):
    """Direct and total effects, their derivatives by the parameters, and the warnings that go with them.

    ``effects_variance`` is as for the engine's ``AverageImpacts``.
    """

    names: list[str]
    values: Array
    jacobian: Array
    notes: list[Message]
    effects_variance: Array | float = 0.0


class Witnesses:
    """A few rows that show all that the whole layer shows.

    What counts as a dummy, a level, a base or a step depends on the rows at hand, so each tile's rows are judged
    together with these.
    """

    def __init__(self, tiles: Tiles) -> None:
        recipe = tiles.recipe
        found = tiles.workers.collect(lambda tile: _telling(tile.units, recipe), tiles.tiles)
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

    def effects(self, tiles: Tiles, solution: Solution, by: str) -> AverageImpacts:
        with withheld() as said:
            names = [change.name for change in self._changes(by)]
        workers = tiles.workers
        shared = [workers.share(solution)] * len(tiles)
        fixed = {"by": by, "roles": tiles.roles, "space": tiles.space}
        values, jacobian, by_effects, n = workers.total(self._core_sums, tiles.tiles, shared, **fixed)
        variance = np.zeros((len(names), 3))
        if isinstance(solution.effects, LayerEffects) and names:
            variance = solution.effects.variance_of_sums(by_effects.toarray() / n).reshape(-1, 3)
        notes = [note for note in said if note.topic != "no-data"]
        return AverageImpacts(names, values / n, jacobian / n, notes, variance)

    @serial_blas()
    def _core_sums(
        self, tile: Tile, solution: Solution, *, by: str, roles: Roles, space: Space
    ) -> tuple[Array, Array, Sparse | int, int]:
        """The impacts, their derivatives by the parameters and by the effects, and the number of units."""
        extra = len(self._units)
        fitted = on_tile(solution, tile, roles, self._recipe, space, None)
        counted = (np.arange(len(tile.ids)) < tile.size) & fitted.has_size()
        by_effects: list[Sparse] = []

        def put_off(weights: Array) -> Array:
            """The variance is that of the sum over all tiles."""
            by_effects.append(sparse.csr_array(weights))
            return np.zeros(weights.shape[1])

        surface = fitted.baseline
        for block in surface.blocks:
            block.effects = block.effects and block.effects._replace(variance_of_sums=put_off)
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
            found = average_impacts(surface, contrasts, counted.astype(float))
        gradient = sparse.hstack(by_effects, format="csr") if by_effects else 0
        return found.values[:, 0], found.jacobian[:, 0], gradient, int(counted.sum())


def _telling(units: Units, recipe: Recipe) -> Units:
    with withheld():
        chosen = [telling_rows(recipe.regressors, units.x, recipe.frame(units.rows))]
    for term in recipe.regressors.terms:
        block = units.x[:, term.columns]
        tests = block.any(axis=1), block.sum(axis=1) > 1, np.isin(block, (0, 1)).all(axis=1), block[:, -1]
        chosen += [first_of_each(test)[: SEVERAL + 1] for test in tests]
    return units.take(np.unique(np.concatenate(chosen)))
