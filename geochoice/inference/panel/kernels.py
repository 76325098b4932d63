"""The loops of the cluster search that NumPy cannot express.

They allocate nothing, which keeps their compilation short: callers pass in outputs and scratch.
"""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array
from geochoice.linalg.jit import kernel


@kernel
def score_near_rows(
    x: Array,
    resid: Array,
    leverage: Array,
    loo_weights: Array,
    first_row: Array,
    members: Array,
    first_member: Array,
    is_small: Array,
    split_area: Array,
    clusters: Array,
    offsets: Array,
    slopes: Array,
    resid_scale: Array,
    leverage_scale: Array,
    saturated: float,
    out: tuple[Array, Array, Array, Array],
) -> None:
    """For each move, sum over the rows of the area that it splits off and of its small clusters.

    See ``criteria.press_changes`` for the notation.

    Parameters
    ----------
    x, resid, leverage, loo_weights, members, first_member
        Of the ``Partition``.
    first_row
        Of the ``Sample``.
    is_small
        The clusters whose rows are all scored.
    split_area, clusters, offsets, slopes, resid_scale, leverage_scale
        Of the moves' ``_RankOneUpdates``.
    saturated
        A move that takes a leverage this close to one has an infinite change.
    out
        Zeros on entry. Receives these rows' exact change in PRESS, and their Σ w²er, Σ w²r² and Σ w³e²r².
    """
    exact, sum_er, sum_rr, sum_eerr = out
    for move in range(len(resid_scale)):
        n_sides = 1 if split_area[move] >= 0 else 2  # the cluster left, and in a merge the one joined
        for side in range(n_sides):
            cluster = clusters[move, side]
            first = first_member[cluster]
            n_areas = first_member[cluster + 1] - first if is_small[cluster] else 1
            for k in range(n_areas):
                area = members[first + k] if is_small[cluster] else split_area[move]
                if area < 0:  # a large cluster in a merge
                    continue
                for row in range(first_row[area], first_row[area + 1]):
                    w = loo_weights[row]
                    e = resid[row]
                    if w == 0:
                        continue
                    r = offsets[move, side]
                    for column in range(x.shape[1]):
                        r -= x[row, column] * slopes[move, column]
                    # The caller subtracts these from sums over all rows, which lack the area's dummy too.
                    sum_er[move] += w * w * e * r
                    sum_rr[move] += w * w * r * r
                    sum_eerr[move] += w * w * w * e * e * r * r
                    if area == split_area[move]:
                        r += 1
                    one_minus_leverage = 1 - leverage[row] - leverage_scale[move] * r * r
                    if one_minus_leverage > saturated:
                        loo_error = (e + resid_scale[move] * r) / one_minus_leverage
                        exact[move] += loo_error * loo_error - w * w * e * e
                    else:
                        exact[move] = np.inf


@kernel
def _stays_connected(area: int, labels: Array, indptr: Array, indices: Array, scratch: Array) -> bool:
    """Whether the area's cluster stays connected without it.

    A breadth-first search starts from each of its neighbors at once, and searches that meet become one, by
    union-find. It ends when one is left or one runs out of areas, so its cost is that of the smaller side,
    not of the cluster.

    Parameters
    ----------
    indptr, indices
        The adjacency, in CSR form.
    scratch
        Four rows with a column for each area. The first is -1 on entry and on return.
    """
    reached_by = scratch[0]  # for each area, the search that came first
    queue = scratch[1]
    parent = scratch[2]  # for each search, the one that it became part of
    n_queued = scratch[3]  # for each search, its areas that are still in the queue
    tail = 0
    for k in range(indptr[area], indptr[area + 1]):
        neighbor = indices[k]
        if labels[neighbor] == labels[area]:
            reached_by[neighbor] = tail
            queue[tail] = neighbor
            parent[tail] = tail
            n_queued[tail] = 1
            tail += 1

    n_searches = tail
    head = 0
    while n_searches > 1:
        node = queue[head]
        head += 1
        search = reached_by[node]
        while parent[search] != search:
            search = parent[search]
        for k in range(indptr[node], indptr[node + 1]):
            neighbor = indices[k]
            if neighbor == area or labels[neighbor] != labels[area]:
                continue
            other_search = reached_by[neighbor]
            if other_search < 0:
                reached_by[neighbor] = search
                queue[tail] = neighbor
                tail += 1
                n_queued[search] += 1
                continue
            while parent[other_search] != other_search:
                other_search = parent[other_search]
            if other_search != search:
                parent[other_search] = search
                n_queued[search] += n_queued[other_search]
                n_searches -= 1
        n_queued[search] -= 1
        if n_queued[search] == 0:
            break

    for k in range(tail):
        reached_by[queue[k]] = -1
    return n_searches <= 1


@kernel
def make_moves(
    order: Array,
    areas: Array,
    targets: Array,
    is_merge: Array,
    old_labels: Array,
    members: Array,
    first_member: Array,
    max_moves: Array,
    n_moves: Array,
    contiguous: bool,
    indptr: Array,
    indices: Array,
    scratch: Array,
    labels: Array,
    made: Array,
) -> int:
    """Apply compatible moves in order until ``made`` is full, and return how many.

    Parameters
    ----------
    order, contiguous
        As in ``moves.apply``.
    areas, targets, is_merge
        Of the ``Moves``.
    old_labels, members, first_member
        Of the ``Partition`` before any move.
    max_moves, n_moves
        How many moves each cluster may take part in, and how many it has: zeros on entry.
    indptr, indices, scratch
        As in ``_stays_connected``.
    labels
        A copy of ``old_labels``, which is changed in place.
    made
        Receives the positions in ``order`` of the moves made.
    """
    n_clusters = len(max_moves)
    n_made = 0
    for position in range(len(order)):
        move = order[position]
        area = areas[move]
        target = targets[move]
        old = old_labels[area]
        new = old_labels[target] if target >= 0 else n_clusters + n_made
        allowed = 1 if is_merge[move] else max_moves[old]  # only an untouched cluster moves as a whole
        if labels[area] != old or n_moves[old] >= allowed:
            continue
        if target >= 0 and (labels[target] != new or n_moves[new] >= max_moves[new]):
            continue
        if is_merge[move]:
            for k in range(first_member[old], first_member[old + 1]):
                labels[members[k]] = new
        elif not contiguous or _stays_connected(area, labels, indptr, indices, scratch):
            labels[area] = new
        else:
            continue
        n_moves[old] += 1
        if target >= 0:
            n_moves[new] += 1
        made[n_made] = position
        n_made += 1
        if n_made == len(made):
            break
    return n_made
