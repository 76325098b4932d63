"""What the search minimizes, and how each move would change it, without refitting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from geochoice._typing import Array
from geochoice.inference.panel.data import group_means
from geochoice.inference.panel.moves import Moves
from geochoice.inference.panel.partition import SATURATED, Partition, Sample

_NEAR_ROWS = 48  # clusters up to this many rows are scored row by row
_TOLL_PER_AREA = 5.0  # for cutting off an area with the average number of neighbors
_SINGULAR = 1e-8  # a move that shrinks the regressors' determinant by this factor loses a coefficient
_EXACT_FIT = 1e-20  # sums of squares below this share of the total are rounding error


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)


def rss_changes(state: Partition, moves: Moves) -> Array:
    """The exact change in the residual sum of squares; infinite where a coefficient would be lost.

    Leaving a cluster takes one rank-one term from the scatter matrix of regressors and residuals, and
    joining one adds another, so Woodbury's identity leaves a 2-by-2 system.
    """
    old = state.labels[moves.area]
    new = state.labels[moves.target]
    count = np.where(moves.whole, state.counts[old], state.sample.counts[moves.area])
    mean = np.where(moves.whole[:, None], state.cluster_means[old], state.area_means[moves.area])
    leave = mean - state.cluster_means[old]
    join = mean - state.cluster_means[new]
    leave *= np.sqrt(count * state.counts[old] / np.maximum(state.counts[old] - count, 1))[:, None]
    join *= np.sqrt((moves.target >= 0) * count * state.counts[new] / (state.counts[new] + count))[:, None]
    (x1, e1) = (leave[:, :-1], leave[:, -1])
    (x2, e2) = (join[:, :-1], join[:, -1])
    a = 1 - _dot(x1, x1)
    b = 1 + _dot(x2, x2)
    c = _dot(x1, x2)
    determinant = a * b + c * c
    change = (a * e2 * e2 + 2 * c * e1 * e2 - b * e1 * e1) / np.maximum(determinant, _SINGULAR)
    return np.where(determinant > _SINGULAR, change, np.inf)


def press_changes(state: Partition, moves: Moves) -> tuple[Array, Array]:
    """For splits and merges, the change in summed squared leave-one-out error, and a lower bound on it.

    Such a move adds or removes one direction r of the fit, r = shift - x g with a shift only in the
    clusters concerned. Residuals e become e + step r, and leverages h become h + curve r². Rows where r is
    large are scored exactly. For the rest, with w = 1 / (1 - h), the change is to second order

        2 step Σ w² e r + step² Σ w² r² + 2 curve Σ w³ e² r²,

    which takes no pass over the rows once their moments are known. As 1 / (1 - u)² ≥ 1 + 2u, the true
    change is below this by at most the two higher terms of that product, which the largest rows bound.
    A move whose lower bound is not negative therefore cannot help.
    """
    from geochoice.inference.panel.kernels import near_rows  # numba is slow to load

    x, e, leverage = state.rows
    w = state.inflation
    split = ~moves.whole
    old = state.labels[moves.area]
    new = np.where(split, old, state.labels[moves.target])
    count = state.sample.counts[moves.area]
    n_old = state.counts[old]
    n_new = state.counts[new]
    gap = np.where(
        split[:, None],
        count[:, None] * (state.area_means[moves.area] - state.cluster_means[old]),
        state.cluster_means[old] - state.cluster_means[new],
    )
    g = np.ascontiguousarray(gap[:, :-1])
    length = _dot(g, g)
    plain = np.where(split, count * (n_old - count) / n_old, 1 / n_old + 1 / n_new)
    norm = np.where(split, plain - length, plain + length)
    possible = norm > _SINGULAR * plain
    curve = np.where(split, 1, -1) / np.where(possible, norm, np.inf)
    step = -curve * gap[:, -1]
    clusters = np.column_stack([old, new])
    shifts = np.column_stack([np.where(split, -count, 1) / n_old, np.where(split, 0, -1) / n_new])

    near = state.counts <= _NEAR_ROWS
    exact, near_linear, near_square, near_weighted = sums = tuple(np.zeros((4, len(g))))
    layout = state.sample.first_row, *state.members, near, np.where(split, moves.area, -1)
    near_rows(x, e, leverage, w, *layout, clusters, shifts, g, step, curve, SATURATED, sums)

    cluster = state.labels[state.sample.area]

    def far_squares(weight: Array) -> Array:
        totals, means = group_means(x, cluster, weight, state.n_clusters)
        total = _dot(g @ (x.T @ (x * weight[:, None])), g)
        for side, shift in zip(clusters.T, shifts.T, strict=True):
            total += totals[side] * shift * (shift - 2 * _dot(means[side], g))
        return total

    w2 = w * w
    error = np.abs(w * e)
    linear = _dot(np.bincount(cluster, w2 * e)[clusters], shifts) - g @ (x.T @ (w2 * e)) - near_linear
    square = np.maximum(far_squares(w2) - near_square, 0)
    weighted = far_squares(w * error * error) - near_weighted
    change = np.where(possible, exact + 2 * step * linear + step**2 * square + 2 * curve * weighted, np.inf)

    shift = np.abs(shifts * ~near[clusters]).max(axis=1)
    reach = np.sqrt(_dot(x, x))
    length = np.sqrt(length)
    third = 4 * np.abs(step * curve) * (shift * error.max() + length * (error * reach).max())
    fourth = (shift * np.sqrt(w.max()) + length * (np.sqrt(w) * reach).max()) ** 2
    return change, change - square * (third + 2 * np.maximum(-curve, 0) * step**2 * fourth)


class LeaveOneOut:
    """The logarithm of the summed squared leave-one-out errors, times the number of rows."""

    def value(self, state: Partition) -> float:
        return _scaled_log(state, state.press) if state.identified else np.inf

    def changes(self, state: Partition, moves: Moves) -> tuple[Array, Array]:
        """Each move's likely change in ``value``, and the least that it can be."""
        likely, least = (_scaled_log(state, state.press + change) for change in press_changes(state, moves))
        return likely - self.value(state), least - self.value(state)


@dataclass(frozen=True)
class Penalized:
    """N log RSS, plus a ``price`` for each cluster and a ``toll`` for each pair of neighbors that a border parts."""

    price: float
    toll: float = 0.0

    def value(self, state: Partition) -> float:
        penalty = self.price * state.n_clusters + (self.toll and self.toll * len(state.borders[0]))
        return _scaled_log(state, state.rss) + penalty if state.identified else np.inf

    def changes(self, state: Partition, moves: Moves) -> tuple[Array, Array]:
        """Each move's change in ``value``, twice: it is exact, and so its own lower bound."""
        change = _scaled_log(state, state.rss + rss_changes(state, moves)) - _scaled_log(state, state.rss)
        change += self.price * moves.added + self.toll * moves.parted
        return change, change


AIC = Penalized(2.0)


def bic(sample: Sample, *, border: bool) -> Penalized:
    """Schwarz's criterion, with a cluster counted as two parameters: its effect and its place.

    The number of shapes grows exponentially with their ``border``, and so the gain from picking the one that
    best fits the noise grows in proportion to it. A toll on the border holds that back on a map of any size.
    It is shared among an area's neighbors, so that a line costs about the same in a denser graph.
    """
    degree = np.diff(sample.adjacency.indptr)
    toll = _TOLL_PER_AREA * np.count_nonzero(degree) / max(degree.sum(), 1) if border else 0.0
    return Penalized(2 * np.log(sample.n_rows), float(toll))


def _scaled_log(state: Partition, squares: Array | float) -> Any:
    sample = state.sample
    return sample.n_rows * np.log(np.maximum(squares, _EXACT_FIT * sample.total) / sample.n_rows)
