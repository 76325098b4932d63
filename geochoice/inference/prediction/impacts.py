"""What changes of the regressors do to the predictions, with the derivatives that their errors need.

The *total* impact of a change is the mean change of the predictions when every unit makes it. The *direct* impact is
the mean change of a unit's own when it alone does, which includes what comes back to it through its neighbors
(LeSage and Pace, "Introduction to Spatial Econometrics"). Arrays hold the two in that order: direct, total.

A change first becomes a *move* of each unit's indexes, and the link then takes that to its predictions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from geochoice._typing import Array, Sparse
from geochoice.design.changes import Change
from geochoice.inference.prediction.surface import Block, Link, NormalLink, Surface

DIRECT, TOTAL = 0, 1
#: Direct and total to direct, indirect and total.
SPLIT = np.array([[1, 0], [-1, 1], [0, 1]])

_SECOND_DERIVATIVE_STEP = 1e-7  # of the link's width; about the square root of the rounding error
_VARIANCE_STEP = 1e-3  # relative; a central difference, large enough to be differenced again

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
        states = [(1, dict.fromkeys(blocks, (change.columns, change.after)))]
        if change.before is not None:
            states.append((-1, dict.fromkeys(blocks, (change.columns, change.before))))
        return cls(change.name, states, rate=change.before is None)


class AverageImpacts(NamedTuple):
    """The impacts of some contrasts.

    Attributes
    ----------
    values, jacobian
        Shaped (contrasts, outputs, 2), and their derivatives by the parameters along a last axis.
    effects_variance
        The further variance, from estimated random effects, of the direct, indirect and total impact.
    """

    names: list[str]
    values: Array
    jacobian: Array
    effects_variance: Array


class _ShiftedBlock:
    """A shift of some of a block's columns, as it meets the coefficients and the random effects.

    Attributes
    ----------
    met
        The coefficients that it meets: those of its columns, and of their Durbin terms.
    alone, together
        Matrices that take those coefficients to each unit's move when it alone shifts, and to its change of Xβ
        when all do.
    loadings
        What it adds to the random effects' loadings. None unless those hold one of its columns.
    """

    def __init__(self, block: Block, columns: Sequence[int], shift: Array) -> None:
        self.block = block
        self.met = list(columns)
        self.alone = block.own_multipliers * shift
        self.together = shift
        first_durbin = block.x.shape[1] - len(block.lagged)
        durbin_term_of = {column: first_durbin + i for i, column in enumerate(block.lagged)}
        lagged = [i for i, column in enumerate(columns) if column in durbin_term_of]
        if lagged:
            self.met += [durbin_term_of[columns[i]] for i in lagged]
            self.alone = np.hstack([self.alone, block.own_durbin_multipliers * shift[:, lagged]])
            self.together = np.hstack([shift, block.lagging @ shift[:, lagged]])
        slopes = block.effects.loading_slopes if block.effects else {}
        added = [
            sparse.diags_array(self.together[:, i]) @ slopes[j] for i, j in enumerate(columns) if j in slopes
        ]
        self.loadings: Sparse | None = sum(added) if added else None

    def moves(self) -> Array:
        """Shaped (2, units, the block's indexes)."""
        block = self.block
        beta = block.beta[self.met]
        alone = self.alone @ beta
        if len(self.met) < len(block.indexes):  # fewer columns to solve for; never so with random effects
            return np.array([alone, block.latent.solve_s(self.together) @ beta])
        together = self.together @ beta
        if self.loadings is not None:
            assert block.effects is not None
            from_effects = (self.loadings @ block.effects.mean)[:, None]
            alone += block.own_multipliers * from_effects
            together += from_effects
        return np.array([alone, block.latent.solve_s(together)])

    def by_coefficients(self, kind: int, by_move: Array, weights: Array) -> Array:
        """The gradient of a weighted sum by the coefficients met, shaped (those, outputs, the block's indexes).

        ``kind`` is DIRECT or TOTAL, and ``by_move`` is the derivative of each unit's term by that move.
        """
        block = self.block
        if kind == DIRECT:
            return _sum_over_units(weights[:, None] * self.alone, by_move, block)
        if len(self.met) <= by_move.shape[1] * len(block.indexes):  # solve for whichever has fewer columns
            return _sum_over_units(weights[:, None] * block.latent.solve_s(self.together), by_move, block)
        weighted = weights[:, None, None] * by_move[..., block.indexes]
        by_index = block.latent.solve_s(weighted.reshape(len(weighted), -1), transpose=True)
        return np.tensordot(self.together, by_index.reshape(weighted.shape), (0, 0))

    def by_effects(self, kind: int, by_move: Array, weights: Array) -> Array:
        """The same by the random effects, through the loadings that were added. Shaped (effects, outputs)."""
        assert self.loadings is not None
        block = self.block
        weighted = weights[:, None] * by_move[..., block.indexes[0]]
        if kind == DIRECT:
            return self.loadings.T @ (block.own_multipliers * weighted)
        return self.loadings.T @ block.latent.solve_s(weighted, transpose=True)


def moves(surface: Surface, shifts: Shifts, known: dict[tuple[Block, int], Array] | None = None) -> Array:
    """Each unit's change of indexes when it alone shifts, and when all do: shaped (2, units, indexes).

    ``known`` keeps each block's part, since a nudge leaves most blocks as they are.
    """
    known = {} if known is None else known
    both = np.zeros((2, *surface.mean.shape))
    for number, (columns, shift) in shifts.items():
        block = surface.blocks[number]
        if (block, number) not in known:
            known[block, number] = _ShiftedBlock(block, columns, shift).moves()
        both[:, :, block.indexes] += known[block, number]
    return both


def unlagged_moves(block: Block, columns: Sequence[int], shift: Array) -> tuple[Array, Array]:
    """What each unit's shift adds to its own Xβ + Kz, and through the Durbin terms to a neighbor's of weight 1.

    Both are shaped (units, the block's indexes).
    """
    shifted = _ShiftedBlock(block, columns, shift)
    beta, durbin_beta = np.split(block.beta[shifted.met], [len(columns)])
    own = shift @ beta
    if shifted.loadings is not None:
        assert block.effects is not None
        own += (shifted.loadings @ block.effects.mean)[:, None]
    return own, shift[:, [column in block.lagged for column in columns]] @ durbin_beta


def added_variances(surface: Surface, shifts: Shifts, rate: bool = False) -> Array | None:
    """What the shifts add to the variance of each unit's indexes, shaped as the ``moves``.

    An estimated slope is uncertain, so an index is the less certain the larger the regressor that it multiplies.
    None if no loadings hold a shifted column. With ``rate``, it is the derivative along the shifts.
    """
    both = None
    for number, (columns, shift) in shifts.items():
        block = surface.blocks[number]
        effects = block.effects
        if effects is None or effects.loading_slopes.keys().isdisjoint(columns):
            continue
        added = _ShiftedBlock(block, columns, shift).loadings
        assert added is not None
        if not added.count_nonzero():
            continue
        if rate:
            loadings_size = abs(effects.loadings.multiply(added != 0)).max() or 1.0
            step = _VARIANCE_STEP * loadings_size / abs(added).max()
            change = (effects.added_variance(step * added) - effects.added_variance(-step * added)) / (
                2 * step
            )
        else:
            change = effects.added_variance(added)
        if both is None:
            both = np.zeros((2, *surface.mean.shape))
        both[:, :, block.indexes[0]] += change
    return both


def links_after(surface: Surface, variances: Array | None) -> list[Link]:
    """The surface's link for the direct and the total move, once these ``added_variances`` are counted."""
    if variances is None:
        return [surface.link, surface.link]
    return [cast(NormalLink, surface.link).widened(variance) for variance in variances]


def _along_variance(surface: Surface, variance_rate: Array, of: Callable[[Link], Array]) -> Array:
    """The derivative of something ``of`` the link, as the indexes' variance changes at this rate."""
    link = cast(NormalLink, surface.link)
    step = _VARIANCE_STEP * link.width**2 / np.abs(variance_rate).max().clip(1e-100)
    return (of(link.widened(step * variance_rate)) - of(link.widened(-step * variance_rate))) / (2 * step)


def average_impacts(surface: Surface, contrasts: Iterable[Contrast], weights: Array) -> AverageImpacts:
    """The impacts of the contrasts, summed over the units with these weights."""
    nudges = list(surface.nudges())
    slopes = surface.link.slopes(surface.mean)
    names, values, jacobians, variances = [], [], [], []
    for contrast in contrasts:
        impact = _Impact(surface, nudges, slopes if contrast.rate else None)
        for sign, shifts in contrast.states:
            impact.add_state(shifts, sign * weights)
        variances.append(impact.finish())
        names.append(contrast.name)
        values.append(impact.value)
        jacobians.append(impact.jacobian)
    shape = len(names), surface.values.shape[1]
    return AverageImpacts(
        names,
        np.reshape(values, (*shape, 2)),
        np.reshape(jacobians, (*shape, 2, surface.size)),
        np.reshape(variances, (*shape, 3)),
    )


class _Impact:
    """One contrast's impact and its derivatives, added up state by state.

    The coefficients act on it in two ways: through the size of the move, and through the indexes that the move
    starts from. The second is the same for all states, so it is gathered and applied once, in ``finish``.

    Parameters
    ----------
    rates
        If the impact is a derivative, the link's slopes at the surface's indexes.
    """

    def __init__(
        self, surface: Surface, nudges: Sequence[tuple[int, Surface, float]], rates: Array | None
    ) -> None:
        self._surface = surface
        self._nudges = nudges
        self._rates = rates
        outputs = surface.values.shape[1]
        self.value = np.zeros((outputs, 2))
        self.jacobian = np.zeros((outputs, 2, surface.size))
        self._by_indexes: dict[int, Array] = {}  # for each kind of impact, shaped (units, outputs, indexes)
        self._by_effects = {
            block: np.zeros((2, len(block.effects.mean), outputs))
            for block in surface.blocks
            if block.effects
        }

    def add_state(self, shifts: Shifts, weights: Array) -> None:
        """Add the weighted sum of the predictions after these shifts, or of their derivatives along them."""
        surface = self._surface
        known: dict[tuple[Block, int], Array] = {}
        both = moves(surface, shifts, known)
        variances = added_variances(surface, shifts, rate=self._rates is not None)
        sums = _weighted_sums(surface, both, variances, weights, self._rates)
        self.value += sums
        for place, moved, step in self._nudges:
            rates = None if self._rates is None else moved.link.slopes(moved.mean)
            moved_sums = _weighted_sums(moved, moves(moved, shifts, dict(known)), variances, weights, rates)
            self.jacobian[..., place] += (moved_sums - sums) / step
        for kind in (DIRECT, TOTAL):
            by_indexes, by_move = self._unit_slopes(kind, both[kind], variances, weights)
            if kind in self._by_indexes:
                self._by_indexes[kind] += by_indexes
            else:
                self._by_indexes[kind] = by_indexes
            for number, (columns, shift) in shifts.items():
                shifted = _ShiftedBlock(surface.blocks[number], columns, shift)
                gradient = shifted.by_coefficients(kind, by_move, weights)
                self._add_gradient(kind, shifted.block.positions[shifted.met], gradient)
                if shifted.loadings is not None:
                    self._by_effects[shifted.block][kind] += shifted.by_effects(kind, by_move, weights)

    def _unit_slopes(
        self, kind: int, move: Array, variances: Array | None, weights: Array
    ) -> tuple[Array, Array]:
        """The derivatives of each unit's term: by its indexes, times its weight; and by their move."""
        link = self._surface.link
        mean = self._surface.mean
        if self._rates is None:
            slopes = links_after(self._surface, variances)[kind].slopes(mean + move)
            return slopes * weights[:, None, None], slopes
        step = _SECOND_DERIVATIVE_STEP * link.width / np.abs(move).max(axis=1).clip(1e-100)
        second_derivative = link.slopes(mean + step[:, None] * move) - self._rates
        second_derivative *= (weights / step)[:, None, None]
        if variances is not None:
            by_variance = _along_variance(self._surface, variances[kind], lambda wider: wider.slopes(mean))
            second_derivative += by_variance * weights[:, None, None]
        return second_derivative, self._rates

    def _add_gradient(self, kind: int, positions: Array, gradient: Array) -> None:
        """``gradient`` is shaped (coefficients, outputs, indexes), and ``positions`` (coefficients, indexes)."""
        self.jacobian[:, kind][:, positions] += gradient.swapaxes(0, 1)

    def finish(self) -> Array:
        """Complete the jacobian, and return the variance from estimated effects, shaped (outputs, 3)."""
        outputs = len(self.value)
        variance = np.zeros((outputs, 3))
        for block in self._surface.blocks:
            for kind, by_indexes in self._by_indexes.items():
                self._add_gradient(kind, block.positions, _sum_over_units(block.slopes, by_indexes, block))
            if block.effects is None:
                continue
            by_effects = self._by_effects[block]
            for kind, by_indexes in self._by_indexes.items():
                through_move = (
                    block.effects.by_beta.T @ by_effects[kind]
                )  # the effects move with the coefficients
                self._add_gradient(kind, block.positions, through_move[:, :, None])
                by_index = block.latent.solve_s(by_indexes[..., block.indexes[0]], transpose=True)
                by_effects[kind] += block.effects.loadings.T @ by_index
            split = np.einsum("st,teo->eos", SPLIT, by_effects).reshape(by_effects.shape[1], -1)
            variance += block.effects.variance_of_sums(split).reshape(outputs, 3)
        return variance


def _weighted_sums(
    surface: Surface, both: Array, variances: Array | None, weights: Array, rates: Array | None
) -> Array:
    """For both moves, shaped (outputs, 2): the sum of the predictions after the move or, given their ``rates`` by
    the indexes, of their derivatives along it."""
    if rates is None:
        pairs = zip(links_after(surface, variances), both, strict=True)
        return np.transpose([weights @ link(surface.mean + move) for link, move in pairs])
    sums = np.tensordot(weights, rates @ both.transpose(1, 2, 0), 1)
    if variances is not None:
        for kind, rate in enumerate(variances):
            sums[:, kind] += weights @ _along_variance(surface, rate, lambda wider: wider(surface.mean))
    return sums


def _sum_over_units(columns: Array, slopes: Array, block: Block) -> Array:
    """Of each column times the slopes by the block's indexes. Shaped (columns, outputs, the block's indexes)."""
    if len(block.indexes) == 1:
        return np.tensordot(columns, slopes[..., block.indexes], (0, 0))
    return np.tensordot(columns, slopes, (0, 0))[..., block.indexes]  # choosing first would copy nearly all
