"""What a fitted choice model predicts, what changes of its regressors do, and how uncertain both are.

Every model is a few latent indexes, each linear in some coefficients and spread by a lag, and a link from a
unit's indexes to its predictions. The total effect of a change is the mean change of the predictions when every
unit makes it. The direct effect is the mean change of a unit's own when it alone does, which includes what comes
back to it through its neighbors.

Derivatives by the coefficients are exact. Those by the few other parameters come from nudging them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, Protocol

import numpy as np

from geochoice._typing import Array, Sparse
from geochoice.design.changes import Change
from geochoice.inference.estimate import delta_errors
from geochoice.latent.autoregressive import Latent

#: Direct and total to direct, indirect and total.
SPLIT = np.array([[1, 0], [-1, 1], [0, 1]])


class Link(Protocol):
    """From indexes, shaped (units, indexes), to predictions. A move of ``width`` is a large one."""

    width: float

    def __call__(self, mean: Array) -> Array:
        """Shaped (units, outputs)."""

    def slopes(self, mean: Array) -> Array:
        """Shaped (units, outputs, indexes)."""


class Hidden(NamedTuple):
    """The uncertainty of estimated effects in an index, at known parameters.

    ``each`` is every unit's variance, and ``of_sums`` gives that of weighted sums, for weights in columns.
    """

    each: Array
    of_sums: Callable[[Array], Array]


@dataclass(eq=False)
class Block:
    """Regressors, the coefficients that they meet, and the lag that spreads the product into some indexes.

    Attributes
    ----------
    x, lagged, lagging
        ``x`` ends with the Durbin terms, which are ``lagging`` times its columns ``lagged``.
    beta, positions
        The coefficients, with a column for each of the ``indexes``, and their places among the parameters.
    derivative
        Gives the derivative of an index by its coefficients, where that is not simply S⁻¹X.
    """

    latent: Latent
    x: Array
    beta: Array
    positions: Array
    indexes: Sequence[int]
    lagged: Sequence[int] = ()
    lagging: Sparse | None = None
    derivative: Callable[[], Array] | None = None
    hidden: Hidden | None = None

    @cached_property
    def slopes(self) -> Array:
        return self.latent.solve_s(self.x) if self.derivative is None else self.derivative()

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        own = self.latent.own()[:, None]
        return own, self.latent.own(self.lagging)[:, None] if self.lagged else own

    def reach(self, columns: Sequence[int], shift: Array) -> tuple[list[int], Array, Array]:
        """For a shift of some columns: the coefficients that it meets, and the matrices that take those to each
        unit's change of index when it alone shifts and when all do."""
        lag_of = {column: self.x.shape[1] - len(self.lagged) + i for i, column in enumerate(self.lagged)}
        chosen = [i for i, column in enumerate(columns) if column in lag_of]
        alone = self._own[0] * shift
        together = shift
        if chosen:
            alone = np.hstack([alone, self._own[1] * shift[:, chosen]])
            together = np.hstack([shift, self.lagging @ shift[:, chosen]])
        return [*columns, *(lag_of[columns[i]] for i in chosen)], alone, together


@dataclass(eq=False)
class Surface:
    """A model at its parameters.

    Attributes
    ----------
    mean
        The indexes, shaped (units, indexes).
    size
        The number of parameters.
    nudges
        For each parameter that is not a coefficient: its place, the surface a small step along it, and that step.
    """

    blocks: Sequence[Block]
    mean: Array
    link: Link
    size: int
    nudges: Callable[[], Iterable[tuple[int, Surface, float]]] = tuple

    @cached_property
    def values(self) -> Array:
        """The predictions, shaped (units, outputs)."""
        return self.link(self.mean)

    @cached_property
    def _slopes(self) -> tuple[Array, list[tuple[int, Array]]]:
        """Of the predictions: by the indexes, and by each parameter that is not a coefficient."""
        others = [(place, (moved.values - self.values) / step) for place, moved, step in self.nudges()]
        return self.link.slopes(self.mean), others

    def gradient(self, output: int) -> Array:
        """Of each unit's prediction of one output, by the parameters."""
        (slopes, others) = self._slopes
        gradient = np.zeros((len(self.mean), self.size))
        for block in self.blocks:
            for positions, index in zip(block.positions.T, block.indexes, strict=True):
                gradient[:, positions] += slopes[:, output, [index]] * block.slopes
        for place, change in others:
            gradient[:, place] = change[:, output]
        return gradient

    def errors(self, cov: Array) -> Array:
        """The standard error of each prediction, by the delta method."""
        slopes = self._slopes[0]
        errors = np.empty(self.values.shape)
        for output in range(self.values.shape[1]):
            gradient = self.gradient(output)
            hidden = sum(
                slopes[:, output, j] ** 2 * b.hidden.each for b in self.blocks if b.hidden for j in b.indexes
            )
            errors[:, output] = delta_errors(gradient, cov, hidden)
        return errors


#: For some of a surface's blocks, by number: columns of its regressors, and what to add to them.
Shifts = Mapping[int, tuple[Sequence[int], Array]]


class Contrast(NamedTuple):
    """The states compared, each with its sign and the shifts that lead to it. With ``rate`` it is a derivative."""

    name: str
    states: Sequence[tuple[int, Shifts]]
    rate: bool = False

    @classmethod
    def of(cls, change: Change, blocks: Iterable[int] = (0,)) -> Contrast:
        """For blocks that share their regressors."""
        states = [(1, change.after)] + ([] if change.before is None else [(-1, change.before)])
        shifted = [(sign, dict.fromkeys(blocks, (change.columns, shift))) for sign, shift in states]
        return cls(change.name, shifted, change.before is None)


class Effects(NamedTuple):
    """Direct and total effects, shaped (contrasts, outputs, 2), and their derivatives by the parameters.

    ``hidden`` is the further variance, from estimated effects, of the direct, indirect and total effect.
    """

    names: list[str]
    values: Array
    jacobian: Array
    hidden: Array


def moves(surface: Surface, shifts: Shifts, known: dict[tuple[Block, int], Array] | None = None) -> Array:
    """Each unit's change of indexes when it alone shifts, and when all do: shaped (2, units, indexes).

    ``known`` keeps each block's part, since a nudge leaves most blocks as they are.
    """
    known = {} if known is None else known
    total = np.zeros((2, *surface.mean.shape))
    for number, (columns, shift) in shifts.items():
        block = surface.blocks[number]
        if (block, number) not in known:
            met, alone, together = block.reach(columns, shift)
            beta = block.beta[met]
            spread = block.latent.solve_s
            narrow = len(met) < len(block.indexes)  # spread whichever has fewer columns
            known[block, number] = np.array(
                [alone @ beta, spread(together) @ beta if narrow else spread(together @ beta)]
            )
        total[:, :, block.indexes] += known[block, number]
    return total


def _levels(surface: Surface, both: Array, weights: Array, rates: Array | None) -> Array:
    """Weighted sums for both moves, shaped (outputs, 2): of the predictions after the move or, given their
    ``rates`` by the indexes, of their derivative along it."""
    if rates is None:
        return np.transpose([weights @ surface.link(surface.mean + move) for move in both])
    return np.tensordot(weights, rates @ both.transpose(1, 2, 0), 1)


def average_effects(surface: Surface, contrasts: Iterable[Contrast], weights: Array) -> Effects:
    """Sums over the units with these weights."""
    nudges = list(surface.nudges())
    outputs = surface.values.shape[1]
    names = []
    values = []
    jacobians = []
    hidden = []
    slopes = surface.link.slopes(surface.mean)
    for name, states, rate in contrasts:
        value = np.zeros((outputs, 2))
        jacobian = np.zeros((outputs, 2, surface.size))
        parts: tuple[list[Array], list[Array]] = [], []
        for sign, shifts in states:
            known: dict[tuple[Block, int], Array] = {}
            both = moves(surface, shifts, known)
            signed = sign * weights
            rates = slopes if rate else None
            levels = _levels(surface, both, signed, rates)
            value += levels
            for place, moved, step in nudges:
                there = (
                    moves(moved, shifts, dict(known)),
                    signed,
                    moved.link.slopes(moved.mean) if rate else None,
                )
                jacobian[..., place] += (_levels(moved, *there) - levels) / step
            for total, move in enumerate(both):
                of_mean, of_move = _slopes(surface, move, signed, rates)
                parts[total].append(of_mean)
                for block, met, gradient in _through_move(surface, shifts, of_move, signed, total):
                    _add(jacobian[:, total], block.positions[met], gradient)
        variance = np.zeros((outputs, 3))
        by_mean = [reduce(np.add, part) for part in parts]
        for block in surface.blocks:
            for total in range(2):
                _add(jacobian[:, total], block.positions, _summed(block.slopes, by_mean[total], block))
            if block.hidden:
                own = [part[..., block.indexes[0]] for part in by_mean]
                split = np.einsum("st,tio->ios", SPLIT, own).reshape(len(weights), -1)
                variance += block.hidden.of_sums(split).reshape(outputs, 3)
        names.append(name)
        values.append(value)
        jacobians.append(jacobian)
        hidden.append(variance)
    shape = len(names), outputs
    return Effects(
        names,
        np.reshape(values, (*shape, 2)),
        np.reshape(jacobians, (*shape, 2, surface.size)),
        np.reshape(hidden, (*shape, 3)),
    )


def _slopes(surface: Surface, move: Array, weights: Array, rates: Array | None) -> tuple[Array, Array]:
    """The derivatives of each unit's level: by the indexes, times its weight, and by their move."""
    link = surface.link
    mean = surface.mean
    if rates is None:
        return (slopes := link.slopes(mean + move)) * weights[:, None, None], slopes
    step = 1e-7 * link.width / np.abs(move).max(axis=1).clip(1e-100)
    bend = link.slopes(mean + step[:, None] * move) - rates
    bend *= (weights / step)[:, None, None]
    return bend, rates


def _summed(columns: Array, slopes: Array, block: Block) -> Array:
    """Over the units, of each column times the slopes by the block's indexes."""
    if len(block.indexes) == 1:
        return np.tensordot(columns, slopes[..., block.indexes], (0, 0))
    return np.tensordot(columns, slopes, (0, 0))[..., block.indexes]  # choosing first would copy nearly all


def _through_move(
    surface: Surface, shifts: Shifts, of_move: Array, weights: Array, total: int
) -> Iterator[tuple[Block, list[int], Array]]:
    """The gradient by the coefficients that a shift meets, shaped (those, outputs, the block's indexes)."""
    for number, (columns, shift) in shifts.items():
        block = surface.blocks[number]
        met, alone, together = block.reach(columns, shift)
        if total and len(met) > of_move.shape[1] * len(block.indexes):  # spread whichever has fewer columns
            own = weights[:, None, None] * of_move[..., block.indexes]
            back = block.latent.solve_s(own.reshape(len(own), -1), transpose=True).reshape(own.shape)
            yield block, met, np.tensordot(together, back, (0, 0))
        else:
            moved = block.latent.solve_s(together) if total else alone
            yield block, met, _summed(weights[:, None] * moved, of_move, block)


def _add(jacobian: Array, positions: Array, gradient: Array) -> None:
    jacobian[:, positions] += gradient.swapaxes(0, 1)
