"""The order of elimination for graphs that are not like a map.

It follows Amestoy, Davis and Duff, "An approximate minimum degree ordering algorithm". Eliminating a vertex
links all its neighbors. Instead of adding those links, the vertex stays as a *clique* that lists them, and
absorbs the cliques that it was in. Vertices whose neighbors have become the same are merged into one, whose
*weight* counts them.
"""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array, Sparse
from geochoice.linalg.jit import kernel, pointer

_NONE = -1


def minimum_degree(structure: Sparse) -> Array:
    """The vertices, those with the fewest neighbors first. ``structure`` is a symmetric CSR matrix with its
    whole diagonal. Very long rows would be scanned at every step, so they go last unexamined."""
    degree = np.diff(structure.indptr)
    long = degree > np.sqrt(len(degree)) + 3 * degree.mean()
    rest = np.flatnonzero(~long)
    graph = structure[rest][:, rest]
    n = len(rest)
    lists = np.r_[graph.indices, np.empty(graph.nnz + 2 * n, np.int32)].astype(np.int32, copy=False)
    turns = np.full(n, _NONE)
    state = tuple(np.full((12, n + 1), _NONE))
    _eliminate(n, graph.nnz, len(lists), graph.indptr.astype(np.int64), lists, turns, state)
    return np.r_[rest[np.argsort(turns, kind="stable")], np.flatnonzero(long)]


@kernel
def _eliminate(
    n: int, links: int, room: int, indptr: Array, lists: Array, turns: Array, state: tuple[Array, ...]
) -> None:
    """Write each vertex's turn. ``lists`` starts with each vertex's neighbors, which never grow and may be
    vertices or cliques; the cliques' members follow. ``turns`` and ``state`` come filled with -1."""
    start = pointer(indptr)
    entry = pointer(lists)
    turn = pointer(turns)
    end = pointer(state[0])
    weight = pointer(state[1])
    degree = pointer(state[2])
    # Vertices of one degree form a doubly linked list. While a vertex is off it, ``after`` chains the
    # vertices of one hash and ``before`` holds the hash.
    first = pointer(state[3])
    after = pointer(state[4])
    before = pointer(state[5])
    first_of_hash = pointer(state[6])
    # A live clique's total weight, and how much of that lies outside the newest clique.
    size = pointer(state[7])
    outside = pointer(state[8])
    seen = pointer(state[9])
    pivots = pointer(state[10])
    merged_into = pointer(state[11])
    for v in range(n):
        end[v] = start[v + 1]
        weight[v] = 1
        degree[v] = start[v + 1] - start[v] - 1
        after[v] = first[degree[v]]
        if after[v] != _NONE:
            before[after[v]] = v
        first[degree[v]] = v
    left = n
    least = 0
    top = links
    step = 0
    stamp = 0
    while left:
        while first[least] == _NONE:
            least += 1
        p = first[least]
        if top + n > room:  # close the gaps that absorbed cliques left
            top = links
            for earlier in range(step):
                c = pivots[earlier]
                if size[c] > 0:
                    for e in range(end[c] - start[c]):
                        entry[top + e] = entry[start[c] + e]
                    end[c] = top + end[c] - start[c]
                    start[c] = top
                    top = end[c]

        # The new clique: p's neighbors and the members of its cliques, all taken off the lists by degree.
        stamp += 1
        begin = top
        total = 0
        for e in range(start[p], end[p]):  # p is among them, as its own neighbor or in its cliques
            c = entry[e]
            low = e
            high = e + 1
            if size[c] > 0:
                size[c] = 0
                low = start[c]
                high = end[c]
            for f in range(low, high):
                v = entry[f]
                if weight[v] > 0 and seen[v] != stamp:
                    seen[v] = stamp
                    entry[top] = v
                    top += 1
                    total += weight[v]
                    if after[v] != _NONE:
                        before[after[v]] = before[v]
                    if before[v] != _NONE:
                        after[before[v]] = after[v]
                    else:
                        first[degree[v]] = after[v]
        total -= weight[p]
        left -= weight[p]
        weight[p] = 0
        turn[p] = step
        pivots[step] = p
        start[p] = begin
        end[p] = top
        step += 1
        for f in range(begin, top):
            v = entry[f]
            for e in range(start[v], end[v] if weight[v] else 0):
                c = entry[e]
                if size[c] > 0:
                    outside[c] = (outside[c] if seen[c] == stamp else size[c]) - weight[v]
                    seen[c] = stamp

        # Prune each member's list, and bound its degree outside the new clique by a sum that ignores overlaps.
        for f in range(begin, top):
            v = entry[f]
            if not weight[v]:
                continue
            kept = start[v]
            bound = 0
            checksum = 0
            for e in range(start[v], end[v]):
                c = entry[e]
                if size[c] > 0:
                    beyond = outside[c]
                elif seen[c] != stamp:
                    beyond = weight[c]
                else:
                    beyond = 0
                if beyond:
                    entry[kept] = c
                    kept += 1
                    bound += beyond
                    checksum += c
                else:
                    size[c] = 0  # a clique inside the new one is absorbed
            entry[kept] = p
            end[v] = kept + 1
            if bound:
                degree[v] = bound if bound < degree[v] else degree[v]
                before[v] = checksum % n
                after[v] = first_of_hash[before[v]]
                first_of_hash[before[v]] = v
            else:  # it has no neighbor outside, so it goes with p at no cost
                total -= weight[v]
                left -= weight[v]
                weight[v] = 0
                merged_into[v] = p

        # Merge the members whose lists are the same.
        for f in range(begin, top):
            v = _NONE
            if weight[entry[f]]:
                v = first_of_hash[before[entry[f]]]
                first_of_hash[before[entry[f]]] = _NONE
            while v != _NONE:
                if weight[v] and after[v] != _NONE:
                    stamp += 1
                    for e in range(start[v], end[v]):
                        seen[entry[e]] = stamp
                    twin = after[v]
                    while twin != _NONE:
                        if weight[twin] and end[twin] - start[twin] == end[v] - start[v]:
                            e = start[twin]
                            while e < end[twin] and seen[entry[e]] == stamp:
                                e += 1
                            if e == end[twin]:
                                weight[v] = weight[v] + weight[twin]
                                weight[twin] = 0
                                merged_into[twin] = v
                        twin = after[twin]
                v = after[v]

        size[p] = total
        last = top
        top = begin
        for f in range(begin, last):
            v = entry[f]
            if weight[v]:
                d = (degree[v] + total if degree[v] + total < left else left) - weight[v]
                degree[v] = d
                after[v] = first[d]
                before[v] = _NONE
                entry[top] = v
                if after[v] != _NONE:
                    before[after[v]] = v
                first[d] = v
                least = d if d < least else least
                top += 1
        end[p] = top
    for v in range(n):
        p = v
        while turn[p] == _NONE:
            p = merged_into[p]
        turn[v] = turn[p]
