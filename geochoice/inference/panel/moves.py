"""The partitions one step away from a given one."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.inference.panel.partition import Partition

SPLIT = "split"
MERGE = "merge"
SHIFT = "boundary"
_AREAS_PER_MOVE = 16  # a cluster this much larger can take one more move in a batch and barely notice


class Moves(NamedTuple):
    """Candidate moves.

    ``area`` leaves its cluster for that of its neighbor ``target``, or for a new one where that is -1.
    Where ``whole`` is set, its entire cluster goes along. ``parted`` is the change in the number of pairs
    of neighbors that a border parts.
    """

    area: Array
    target: Array
    whole: Array
    parted: Array

    @property
    def added(self) -> Array:
        """The change in the number of clusters."""
        return (self.target < 0).astype(int) - self.whole

    def kind(self, move: int) -> str:
        return MERGE if self.whole[move] else SPLIT if self.target[move] < 0 else SHIFT


def candidates(state: Partition, kinds: Collection[str]) -> Moves:
    """Every distinct move of these kinds, whether or not it would disconnect a cluster."""
    labels = state.labels
    sizes = state.sizes
    (i, j) = state.borders
    inside = np.diff(state.sample.adjacency.indptr) - np.bincount(np.append(i, j), minlength=len(labels))
    found = []

    def add(area: Array, target: Array, key: Array, whole: bool) -> None:
        _, first, joined = np.unique(key, return_index=True, return_counts=True)
        area = area[first]
        found.append(
            (area, target[first], np.full(len(area), whole), (0 if whole else inside[area]) - joined)
        )

    if MERGE in kinds:
        rank = sizes[labels] * state.n_clusters + labels  # the smaller cluster joins the larger
        area, target = np.where(rank[i] < rank[j], (i, j), (j, i))
        add(area, target, labels[area] * state.n_clusters + labels[target], True)
    if SPLIT in kinds:
        area = np.flatnonzero(sizes[labels] > 1)
        found.append((area, np.full(len(area), -1), np.zeros(len(area), bool), inside[area]))
    if SHIFT in kinds:
        area = np.append(i, j)
        target = np.append(j, i)
        free = sizes[labels[area]] > 1
        area = area[free]
        target = target[free]
        add(area, target, area * state.n_clusters + labels[target], False)
    return Moves(*map(np.concatenate, zip(*found, strict=True)))


def apply(state: Partition, moves: Moves, order: Array, limit: int, contiguous: bool) -> tuple[Array, Array]:
    """Make the first ``limit`` moves of ``order`` that are allowed and do not get in each other's way.

    Returns the new labels, and the positions in ``order`` of the moves made.
    """
    from geochoice.inference.panel.kernels import make_moves  # numba is slow to load

    graph = state.sample.adjacency
    labels = state.labels.copy()
    made = np.empty(limit, np.int64)
    room = 1 + state.sizes // _AREAS_PER_MOVE
    used = np.zeros(state.n_clusters, np.int64)
    work = np.full((4, len(labels)), -1, np.int64)
    links = graph.indptr.astype(np.int64, copy=False), graph.indices.astype(np.int64, copy=False)
    count = make_moves(
        order,
        limit,
        moves.area,
        moves.target,
        moves.whole,
        state.labels,
        *state.members,
        room,
        used,
        contiguous,
        *links,
        work,
        labels,
        made,
    )
    return labels, made[:count]
