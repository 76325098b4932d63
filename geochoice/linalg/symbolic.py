"""Compiled graph algorithms of the symbolic analysis.

Arrays are allocated by the caller, and int64 but for ``indices`` and where said.
"""

from __future__ import annotations

from geochoice._typing import Array
from geochoice.linalg.jit import kernel, pointer, shift

# The fields of the table ``tree``. It has a row for each supernode, in postorder, and a closing row.
FIRST_COLUMN = 0
WIDTH = 1  # k, the supernode's consecutive columns
HEIGHT = 2  # r, the further rows below them
ROWS_AT = 3  # where those rows start in ``structure`` and ``relative``
PANEL_AT = 4  # where its part of the factor starts in ``panels``
ENTRIES_AT = 5  # where its entries of the matrix start in ``places`` and ``values``
PARENT = 6
SUBTREE_START = 7  # its first descendant; the supernode before a child's is the previous child
FIELDS = 8

# The time for a supernode of k columns and r further rows, in floating-point operations: the arithmetic,
# moving its update matrix and its panel, and the fixed price of its BLAS calls.
PER_UPDATE = 10
PER_PANEL = 200
PER_NODE = 10_000


@kernel
def elimination_tree(
    n: int, indptr: Array, indices: Array, parents: Array, ranks: Array, work: Array
) -> None:
    """Each column's parent (Liu's algorithm; n for a root) and its rank in a postorder. ``work`` is 3(n+1)."""
    start = pointer(indptr)
    index = pointer(indices)
    parent = pointer(parents)
    rank = pointer(ranks)
    ancestor = pointer(work)
    size = shift(ancestor, n + 1)
    free = shift(ancestor, 2 * n + 2)
    for i in range(n):
        parent[i] = ancestor[i] = n
        size[i] = 1
        for e in range(start[i], start[i + 1]):
            j = index[e]
            while j < i:
                above = ancestor[j]
                ancestor[j] = i
                if above == n:
                    parent[j] = i
                    size[i] += size[j]
                j = above
    free[n] = n - 1
    for back in range(n):
        j = n - 1 - back
        rank[j] = free[parent[j]]
        free[parent[j]] -= size[j]
        free[j] = rank[j] - 1


@kernel
def find_supernodes(
    n: int, indptr: Array, indices: Array, parents: Array, below: Array, tops: Array, work: Array
) -> None:
    """For a postordered matrix: the entries below each column's diagonal, and its supernode's last column.

    The counts follow Gilbert, Ng and Peyton, "An efficient algorithm to compute row and column counts
    for sparse Cholesky factorization", so their cost does not grow with the fill. ``below`` comes
    zeroed, with n + 1 elements; ``work`` is 3(n+1).
    """
    start = pointer(indptr)
    index = pointer(indices)
    parent = pointer(parents)
    count = pointer(below)
    top = pointer(tops)
    group = pointer(work)
    previous = shift(group, n + 1)
    width = shift(group, 2 * n + 2)
    for j in range(n):
        group[j] = top[j] = j
        previous[j] = -1
        width[j] = 1
    # Row i of the factor is a subtree. Mark it by +1 at each of the row's entries, -1 where the paths from
    # two consecutive ones meet, and -1 at i; sums over descendants then count the rows through a column.
    for j in range(n):
        for e in range(start[j], start[j + 1]):
            i = index[e]
            if i > j:
                count[j] += 1
                meet = previous[i]
                if meet < 0:
                    count[i] -= 1
                else:
                    while group[meet] != meet:
                        group[meet] = group[group[meet]]
                        meet = group[meet]
                    count[meet] -= 1
                previous[i] = j
        group[j] = parent[j]
        count[parent[j]] += count[j]
    # Join a column to its parent where that adds no zeros.
    for j in range(n):
        p = parent[j]
        if p < n and width[p] == 1 and count[j] == count[p] + 1:
            top[j] = p
            width[p] += width[j]
    for back in range(n):
        top[n - 1 - back] = top[top[n - 1 - back]]
    # Join a supernode to its parent where the zeros cost less than keeping the two apart.
    for j in range(n):
        if top[j] == j and parent[j] < n:
            p = top[parent[j]]
            k = width[j]
            r = count[j]
            kp = width[p]
            grown = kp + count[p]
            extra = k * (grown - r) * (3.0 * (k + grown + r) + PER_PANEL) + PER_PANEL * k * kp
            if extra < PER_UPDATE * r * r + PER_NODE:
                top[j] = p
                width[p] += k
    for back in range(n):
        top[n - 1 - back] = top[top[n - 1 - back]]


@kernel
def place_entries(
    n: int, indptr: Array, indices: Array, tree: Array, owners: Array,
    structure: Array, relative: Array, rows: Array, columns: Array, places: Array, work: Array,
) -> None:  # fmt: skip
    """Fill each supernode's further rows (``structure``) and their places in its parent's front (``relative``),
    and each entry's row, column and place in its panel. The first four are int32.

    ``owners`` has each column's supernode. ``work`` is zeroed, three for each supernode.
    """
    start = pointer(indptr)
    index = pointer(indices)
    nodes = pointer(tree)
    owner = pointer(owners)
    further = pointer(structure)
    in_parent = pointer(relative)
    row = pointer(rows)
    column = pointer(columns)
    place = pointer(places)
    count = owner[n - 1] + 1
    latest_row = pointer(work)  # plus one
    rows_filled = shift(latest_row, count)
    entries_filled = shift(latest_row, 2 * count)
    for i in range(n):
        for e in range(start[i], start[i + 1]):
            j = index[e]
            if j > i:
                continue
            s = owner[j]
            node = shift(nodes, FIELDS * s)
            entry = node[ENTRIES_AT] + entries_filled[s]
            entries_filled[s] += 1
            row[entry] = i
            column[entry] = j
            place[entry] = (j - node[FIRST_COLUMN]) * (node[WIDTH] + node[HEIGHT])
            # Row i belongs to each front from here up to its owner's. Climb until one has it already, and tell
            # the entry, then each front on the way, the row's place in the next.
            asking = -1
            while True:
                node = shift(nodes, FIELDS * s)
                new = s != owner[i] and latest_row[s] != i + 1
                if new:
                    latest_row[s] = i + 1
                    rows_filled[s] += 1
                in_front = i - node[FIRST_COLUMN] if s == owner[i] else node[WIDTH] + rows_filled[s] - 1
                if asking < 0:
                    place[entry] += in_front
                else:
                    in_parent[asking] = in_front
                if not new:
                    break
                asking = node[ROWS_AT] + rows_filled[s] - 1
                further[asking] = i
                s = node[PARENT]
