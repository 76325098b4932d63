"""The partitions one move away from a given one.

A *split* gives one area a cluster of its own, a *merge* joins two neighboring clusters, and a *boundary*
move hands one area to a neighboring cluster.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.inference.panel.partition import Partition

SPLIT = "split"
MERGE = "merge"
BOUNDARY = "boundary"

# In a batch, a cluster takes part in one move, and one more for each this many of its areas. Moves are scored
# one at a time, and on a large cluster they barely affect each other. The value is a safety margin.
_AREAS_PER_MOVE = 16


class Moves(NamedTuple):
    """Candidate moves, one to an element.

    Attributes
    ----------
    area, target
        ``area`` leaves its cluster for that of its neighbor ``target``, or for a new one where that is -1.
    is_merge
        Whether the area's entire cluster goes along.
    border_change
        The change in the number of pairs of neighbors that are in different clusters.
    """

    area: Array
    target: Array
    is_merge: Array
    border_change: Array

    @property
    def cluster_change(self) -> Array:
        """The change in the number of clusters."""
        is_split = self.target < 0
        return is_split.astype(int) - self.is_merge

    def kind(self, move: int) -> str:
        if self.is_merge[move]:
            return MERGE
        return SPLIT if self.target[move] < 0 else BOUNDARY


def candidates(partition: Partition, kinds: Collection[str]) -> Moves:
    """Every distinct move of these kinds, whether or not it would disconnect a cluster."""
    groups = []
    if MERGE in kinds:
        groups.append(_merges(partition))
    if SPLIT in kinds:
        groups.append(_splits(partition))
    if BOUNDARY in kinds:
        groups.append(_boundary_moves(partition))
    return Moves(*(np.concatenate(field) for field in zip(*groups, strict=True)))


def _merges(partition: Partition) -> Moves:
    """One move for each pair of neighboring clusters, in which the smaller joins the larger."""
    labels = partition.labels
    i, j = partition.borders
    size_rank = partition.sizes[labels] * partition.n_clusters + labels  # the label breaks ties
    area, target = np.where(size_rank[i] < size_rank[j], (i, j), (j, i))
    cluster_pair = labels[area] * partition.n_clusters + labels[target]
    _, first, shared_links = np.unique(cluster_pair, return_index=True, return_counts=True)
    return Moves(area[first], target[first], np.ones(len(first), bool), -shared_links)


def _splits(partition: Partition) -> Moves:
    """One move for each area that is not alone in its cluster."""
    area = np.flatnonzero(partition.sizes[partition.labels] > 1)
    no_target = np.full(len(area), -1)
    return Moves(area, no_target, np.zeros(len(area), bool), _neighbors_in_cluster(partition)[area])


def _boundary_moves(partition: Partition) -> Moves:
    """One move for each area that is not alone in its cluster, and each other cluster that it touches."""
    labels = partition.labels
    i, j = partition.borders
    area = np.append(i, j)
    target = np.append(j, i)
    not_alone = partition.sizes[labels[area]] > 1
    area = area[not_alone]
    target = target[not_alone]
    area_and_cluster = area * partition.n_clusters + labels[target]
    _, first, shared_links = np.unique(area_and_cluster, return_index=True, return_counts=True)
    area = area[first]
    border_change = _neighbors_in_cluster(partition)[area] - shared_links
    return Moves(area, target[first], np.zeros(len(area), bool), border_change)


def _neighbors_in_cluster(partition: Partition) -> Array:
    """How many of each area's neighbors are in its own cluster."""
    degree = np.diff(partition.sample.adjacency.indptr)
    across_border = np.bincount(np.append(*partition.borders), minlength=len(degree))
    return degree - across_border


def apply(
    partition: Partition, moves: Moves, order: Array, limit: int, contiguous: bool
) -> tuple[Array, Array]:
    """Make the first moves that are allowed and do not get in each other's way.

    Parameters
    ----------
    order
        The moves to try, as positions in ``moves``, best first.
    limit
        The most moves to make.
    contiguous
        Whether to skip a move that would disconnect the cluster that it leaves.

    Returns
    -------
    labels, made
        The areas' new clusters, and the positions in ``order`` of the moves made.
    """
    from geochoice.inference.panel.kernels import make_moves  # numba is slow to load

    graph = partition.sample.adjacency
    members, first_member = partition.members
    labels = partition.labels.copy()
    made = np.empty(limit, np.int64)
    n_made = make_moves(
        order=order,
        areas=moves.area,
        targets=moves.target,
        is_merge=moves.is_merge,
        old_labels=partition.labels,
        members=members,
        first_member=first_member,
        max_moves=1 + partition.sizes // _AREAS_PER_MOVE,
        n_moves=np.zeros(partition.n_clusters, np.int64),
        contiguous=contiguous,
        indptr=graph.indptr.astype(np.int64, copy=False),
        indices=graph.indices.astype(np.int64, copy=False),
        scratch=np.full((4, len(labels)), -1, np.int64),
        labels=labels,
        made=made,
    )
    return labels, made[:n_made]
