"""The two loops of the cluster search that NumPy cannot express."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array
from geochoice.linalg.jit import kernel


@kernel
def near_rows(
    x: Array,
    resid: Array,
    leverage: Array,
    inflation: Array,
    first_row: Array,
    members: Array,
    first_member: Array,
    near: Array,
    split: Array,
    clusters: Array,
    shifts: Array,
    g: Array,
    step: Array,
    curve: Array,
    saturated: float,
    out: tuple[Array, Array, Array, Array],
) -> None:
    """Add up, for each move, the rows of the area that it splits off and of its ``near`` clusters.

    ``out`` receives their ``exact`` change in squared leave-one-out error, and their part in the three sums
    of the expansion that stands in for all other rows (see ``criteria.press_changes``).
    """
    exact, linear, square, weighted = out
    for move in range(len(step)):
        for side in range(1 if split[move] >= 0 else 2):  # the cluster left, and in a merge the one joined
            cluster = clusters[move, side]
            whole = near[cluster]
            for k in range(first_member[cluster + 1] - first_member[cluster] if whole else 1):
                area = members[first_member[cluster] + k] if whole else split[move]
                if area < 0:
                    continue
                for row in range(first_row[area], first_row[area + 1]):
                    w = inflation[row]
                    e = resid[row]
                    if w == 0:
                        continue
                    r = shifts[move, side]
                    for column in range(x.shape[1]):
                        r -= x[row, column] * g[move, column]
                    linear[move] += w * w * e * r
                    square[move] += w * w * r * r
                    weighted[move] += w * w * w * e * e * r * r
                    if area == split[move]:
                        r += 1
                    room = 1 - leverage[row] - curve[move] * r * r
                    if room > saturated:
                        error = (e + step[move] * r) / room
                        exact[move] += error * error - w * w * e * e
                    else:
                        exact[move] = np.inf


@kernel
def _holds_together(area: int, labels: Array, indptr: Array, indices: Array, work: Array) -> bool:
    """Whether the area's cluster stays connected without it.

    A search spreads from each of its neighbors at once, and searches that meet become one. It ends when
    one is left or one runs dry, so its cost is that of the smaller side, not of the cluster.
    ``work`` has four rows of scratch; the first is -1 on entry and on return.
    """
    owner = work[0]
    queue = work[1]
    parent = work[2]
    waiting = work[3]
    tail = 0
    for k in range(indptr[area], indptr[area + 1]):
        if labels[indices[k]] == labels[area]:
            owner[indices[k]] = tail
            queue[tail] = indices[k]
            parent[tail] = tail
            waiting[tail] = 1
            tail += 1
    searches = tail
    head = 0
    while searches > 1:
        node = queue[head]
        head += 1
        mine = owner[node]
        while parent[mine] != mine:
            mine = parent[mine]
        for k in range(indptr[node], indptr[node + 1]):
            other = indices[k]
            if other == area or labels[other] != labels[area]:
                continue
            theirs = owner[other]
            if theirs < 0:
                owner[other] = mine
                queue[tail] = other
                tail += 1
                waiting[mine] += 1
                continue
            while parent[theirs] != theirs:
                theirs = parent[theirs]
            if theirs != mine:
                parent[theirs] = mine
                waiting[mine] += waiting[theirs]
                searches -= 1
        waiting[mine] -= 1
        if waiting[mine] == 0:
            break
    for k in range(tail):
        owner[queue[k]] = -1
    return searches <= 1


@kernel
def make_moves(
    order: Array,
    limit: int,
    areas: Array,
    targets: Array,
    whole: Array,
    before: Array,
    members: Array,
    first_member: Array,
    room: Array,
    used: Array,
    contiguous: bool,
    indptr: Array,
    indices: Array,
    work: Array,
    labels: Array,
    made: Array,
) -> int:
    """Apply up to ``limit`` compatible moves to ``labels``, in order, and return how many.

    Their positions in ``order`` go to ``made``. A cluster takes part in at most ``room`` moves, which
    ``used`` counts.
    """
    count = 0
    for position in range(len(order)):
        move = order[position]
        area = areas[move]
        target = targets[move]
        old = before[area]
        new = before[target] if target >= 0 else len(room) + count
        if labels[area] != old or used[old] >= (1 if whole[move] else room[old]):
            continue
        if target >= 0 and (labels[target] != new or used[new] >= room[new]):
            continue
        if whole[move]:
            for k in range(first_member[old], first_member[old + 1]):
                labels[members[k]] = new
        elif not contiguous or _holds_together(area, labels, indptr, indices, work):
            labels[area] = new
        else:
            continue
        used[old] += 1
        if target >= 0:
            used[new] += 1
        made[count] = position
        count += 1
        if count == limit:
            break
    return count
