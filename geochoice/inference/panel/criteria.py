"""What the search minimizes, and how each move would change it, without refitting."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.inference.panel.data import group_means, row_dot
from geochoice.inference.panel.moves import Moves
from geochoice.inference.panel.partition import SATURATED, Partition, Sample

# Clusters of up to this many rows are scored row by row. It trades the screening's cost against its accuracy;
# every move is confirmed by a refit either way.
_SMALL_CLUSTER_ROWS = 48
# The border penalty for cutting off an area that has the average number of neighbors. Chosen by trial.
_BORDER_PENALTY_PER_AREA = 5.0
# Both are safety margins above rounding error.
_SINGULAR = 1e-8  # a move that shrinks the regressors' determinant by this factor loses a coefficient
_EXACT_FIT = 1e-20  # a sum of squares below this share of the total counts as that share


class LeaveOneOut:
    """N log(PRESS / N), for N rows."""

    def value(self, partition: Partition) -> float:
        if not partition.identified:
            return np.inf
        return _n_log_mean(partition.sample, partition.press)

    def changes(self, partition: Partition, moves: Moves) -> tuple[Array, Array]:
        """Each move's predicted change in ``value``, and a lower bound on the true change."""
        predicted, lower_bound = press_changes(partition, moves)
        current = self.value(partition)
        return (
            _n_log_mean(partition.sample, partition.press + predicted) - current,
            _n_log_mean(partition.sample, partition.press + lower_bound) - current,
        )


@dataclass(frozen=True)
class Penalized:
    """N log(RSS / N), plus penalties.

    Attributes
    ----------
    cluster_penalty
        For each cluster.
    border_penalty
        For each pair of neighbors that are in different clusters.
    """

    cluster_penalty: float
    border_penalty: float = 0.0

    def value(self, partition: Partition) -> float:
        if not partition.identified:
            return np.inf
        penalty = self.cluster_penalty * partition.n_clusters
        if self.border_penalty:
            penalty += self.border_penalty * len(partition.borders[0])
        return _n_log_mean(partition.sample, partition.rss) + penalty

    def changes(self, partition: Partition, moves: Moves) -> tuple[Array, Array]:
        """Each move's change in ``value``, twice: it is exact, and so its own lower bound."""
        new_rss = partition.rss + rss_changes(partition, moves)
        change = _n_log_mean(partition.sample, new_rss) - _n_log_mean(partition.sample, partition.rss)
        change += self.cluster_penalty * moves.cluster_change + self.border_penalty * moves.border_change
        return change, change


Criterion = LeaveOneOut | Penalized

AIC = Penalized(2.0)


def bic(sample: Sample, *, border: bool) -> Penalized:
    """Schwarz's criterion, with a cluster counted as two parameters: its effect and its place.

    Parameters
    ----------
    border
        Whether to penalize the borders' length too. The number of shapes grows exponentially with their
        border, and so the gain from picking the one that best fits the noise grows in proportion to it. The
        penalty holds that back on a map of any size. It is shared among an area's neighbors, so that a line
        costs about the same in a denser graph.
    """
    cluster_penalty = 2 * np.log(sample.n_rows)
    if not border:
        return Penalized(cluster_penalty)
    degree = np.diff(sample.adjacency.indptr)
    border_penalty = _BORDER_PENALTY_PER_AREA * np.count_nonzero(degree) / max(degree.sum(), 1)
    return Penalized(cluster_penalty, float(border_penalty))


def _n_log_mean(sample: Sample, sum_of_squares: Array | float) -> Any:
    """N log(sum_of_squares / N), kept finite for an exact fit."""
    floored = np.maximum(sum_of_squares, _EXACT_FIT * sample.tss)
    return sample.n_rows * np.log(floored / sample.n_rows)


def rss_changes(partition: Partition, moves: Moves) -> Array:
    """Each move's exact change in the residual sum of squares; infinite where a coefficient would be lost.

    When m rows leave a cluster of n, the scatter matrix of the whitened regressors and the residuals loses
    vv', where v = (x₁, e₁) is √(mn / (n − m)) times their mean less the cluster's. When they join a cluster
    of n it gains such a term, (x₂, e₂), with √(mn / (n + m)). Woodbury's identity then gives

        ΔRSS = (a e₂² + 2c e₁e₂ − b e₁²) / (ab + c²),   a = 1 − x₁'x₁,   b = 1 + x₂'x₂,   c = x₁'x₂.
    """
    old = partition.labels[moves.area]
    new = partition.labels[moves.target]
    n_old = partition.counts[old]
    n_new = partition.counts[new]
    old_mean = partition.cluster_means[old]
    n_moved = np.where(moves.is_merge, n_old, partition.sample.counts[moves.area])
    moved_mean = np.where(moves.is_merge[:, None], old_mean, partition.area_means[moves.area])

    leave_weight = n_moved * n_old / np.maximum(n_old - n_moved, 1)
    join_weight = np.where(moves.target >= 0, n_moved * n_new / (n_new + n_moved), 0)
    leave = (moved_mean - old_mean) * np.sqrt(leave_weight)[:, None]
    join = (moved_mean - partition.cluster_means[new]) * np.sqrt(join_weight)[:, None]
    x1 = leave[:, :-1]
    e1 = leave[:, -1]
    x2 = join[:, :-1]
    e2 = join[:, -1]

    a = 1 - row_dot(x1, x1)
    b = 1 + row_dot(x2, x2)
    c = row_dot(x1, x2)
    determinant = a * b + c * c
    change = (a * e2 * e2 + 2 * c * e1 * e2 - b * e1 * e1) / np.maximum(determinant, _SINGULAR)
    return np.where(determinant > _SINGULAR, change, np.inf)


def press_changes(partition: Partition, moves: Moves) -> tuple[Array, Array]:
    """For splits and merges, the predicted change in PRESS, and a lower bound on the true change.

    Such a move adds one direction r to the fit, or removes one. Residuals e become e + αr, and leverages h
    become h + γr² (see ``_RankOneUpdates``). The *near* rows, where r is large, are scored exactly: those of
    an area that is split off, and of a small cluster. For the rest, with w = 1 / (1 − h), the change is to
    second order

        2α Σ w²er + α² Σ w²r² + 2γ Σ w³e²r²,

    which takes no pass over the rows for each move once their moments are known. A move whose lower bound is
    not negative cannot help.
    """
    updates = _rank_one_updates(partition, moves)
    is_small = partition.counts <= _SMALL_CLUSTER_ROWS
    near_change, near_er, near_rr, near_eerr = _sums_over_near_rows(partition, updates, is_small)
    all_er, all_rr, all_eerr = _sums_over_all_rows(partition, updates)
    far_er = all_er - near_er
    far_rr = np.maximum(all_rr - near_rr, 0)
    far_eerr = all_eerr - near_eerr

    alpha = updates.resid_scale
    gamma = updates.leverage_scale
    change = near_change + 2 * alpha * far_er + alpha**2 * far_rr + 2 * gamma * far_eerr
    change = np.where(updates.identified, change, np.inf)
    return change, change - far_rr * _remainder_bound(partition, updates, is_small)


class _RankOneUpdates(NamedTuple):
    """For each split or merge, the direction r that it adds to the fit or removes from it.

    On row i, rᵢ = (the offset of its cluster) − xᵢ'slopes, plus one in an area that is split off.

    Attributes
    ----------
    split_area
        The area that is split off; -1 for a merge.
    clusters, offsets
        In two columns: the cluster left and the one joined, and their offsets. Other clusters have none.
    slopes
        The coefficients of the whitened regressors x.
    resid_scale, leverage_scale
        α and γ: residuals become e + αr, and leverages h + γr².
    identified
        False where a coefficient would be lost. α and γ are then zero.
    """

    split_area: Array
    clusters: Array
    offsets: Array
    slopes: Array
    resid_scale: Array
    leverage_scale: Array
    identified: Array


def _rank_one_updates(partition: Partition, moves: Moves) -> _RankOneUpdates:
    """A split adds the area's dummy as a regressor. A merge imposes that two effects are equal."""
    is_split = ~moves.is_merge
    old = partition.labels[moves.area]
    new = np.where(is_split, old, partition.labels[moves.target])
    n_area = partition.sample.counts[moves.area]
    n_old = partition.counts[old]
    n_new = partition.counts[new]
    contrast = np.where(
        is_split[:, None],
        n_area[:, None] * (partition.area_means[moves.area] - partition.cluster_means[old]),
        partition.cluster_means[old] - partition.cluster_means[new],
    )
    slopes = np.ascontiguousarray(contrast[:, :-1])

    # r'r is what it would be with no regressors, less or plus the regressors' part.
    without_regressors = np.where(is_split, n_area * (n_old - n_area) / n_old, 1 / n_old + 1 / n_new)
    sign = np.where(is_split, 1, -1)
    squared_norm = without_regressors - sign * row_dot(slopes, slopes)
    identified = squared_norm > _SINGULAR * without_regressors
    leverage_scale = sign / np.where(identified, squared_norm, np.inf)

    old_offset = np.where(is_split, -n_area, 1) / n_old
    new_offset = np.where(is_split, 0, -1) / n_new
    return _RankOneUpdates(
        split_area=np.where(is_split, moves.area, -1),
        clusters=np.column_stack([old, new]),
        offsets=np.column_stack([old_offset, new_offset]),
        slopes=slopes,
        resid_scale=-leverage_scale * contrast[:, -1],
        leverage_scale=leverage_scale,
        identified=identified,
    )


def _sums_over_near_rows(partition: Partition, updates: _RankOneUpdates, is_small: Array) -> Array:
    """In four rows: the near rows' exact change in PRESS, and their Σ w²er, Σ w²r² and Σ w³e²r²."""
    from geochoice.inference.panel.kernels import score_near_rows  # numba is slow to load

    members, first_member = partition.members
    sums = np.zeros((4, len(updates.slopes)))
    score_near_rows(
        x=partition.rows.x,
        resid=partition.rows.resid,
        leverage=partition.rows.leverage,
        loo_weights=partition.loo_weights,
        first_row=partition.sample.first_row,
        members=members,
        first_member=first_member,
        is_small=is_small,
        split_area=updates.split_area,
        clusters=updates.clusters,
        offsets=updates.offsets,
        slopes=updates.slopes,
        resid_scale=updates.resid_scale,
        leverage_scale=updates.leverage_scale,
        saturated=SATURATED,
        out=tuple(sums),
    )
    return sums


def _sums_over_all_rows(partition: Partition, updates: _RankOneUpdates) -> tuple[Array, Array, Array]:
    """Σ w²er, Σ w²r² and Σ w³e²r² for r = offset − x'slopes, from the clusters' weighted moments."""
    x, e, _ = partition.rows
    w = partition.loo_weights
    row_cluster = partition.labels[partition.sample.area]
    slopes = updates.slopes

    def sum_of_r_squared(weights: Array) -> Array:
        cluster_weights, cluster_means = group_means(x, row_cluster, weights, partition.n_clusters)
        total = row_dot(slopes @ (x.T @ (x * weights[:, None])), slopes)
        for cluster, offset in zip(updates.clusters.T, updates.offsets.T, strict=True):
            total += (
                cluster_weights[cluster] * offset * (offset - 2 * row_dot(cluster_means[cluster], slopes))
            )
        return total

    weighted_resid = w * w * e
    cluster_totals = np.bincount(row_cluster, weighted_resid)
    sum_er = row_dot(cluster_totals[updates.clusters], updates.offsets) - slopes @ (x.T @ weighted_resid)
    loo_error = w * e
    return sum_er, sum_of_r_squared(w * w), sum_of_r_squared(w * loo_error * loo_error)


def _remainder_bound(partition: Partition, updates: _RankOneUpdates, is_small: Array) -> Array:
    """The most by which the second-order change can exceed the true one, per unit of the far rows' Σ w²r².

    A row's new squared error is w²(e + αr)² / (1 − γwr²)². As 1 / (1 − u)² ≥ 1 + 2u, it is at least the
    second-order value plus 4αγ w³er³ + 2α²γ w³r⁴. Those two terms are bounded through the largest |wer| and
    wr² of any row, with |r| ≤ |offset| + |x||slopes|.
    """
    x, e, _ = partition.rows
    w = partition.loo_weights
    alpha = updates.resid_scale
    gamma = updates.leverage_scale
    loo_error = np.abs(w * e)
    far_offset = np.where(is_small[updates.clusters], 0, np.abs(updates.offsets)).max(axis=1)
    x_norm = np.sqrt(row_dot(x, x))
    slope_norm = np.sqrt(row_dot(updates.slopes, updates.slopes))

    max_wer = far_offset * loo_error.max() + slope_norm * (loo_error * x_norm).max()
    max_wrr = (far_offset * np.sqrt(w.max()) + slope_norm * (np.sqrt(w) * x_norm).max()) ** 2
    third_order = 4 * np.abs(alpha * gamma) * max_wer
    fourth_order = 2 * np.maximum(-gamma, 0) * alpha**2 * max_wrr
    return third_order + fourth_order
