"""Compiled multifrontal Cholesky, top-down selected inverse, and solves.

A supernode has k consecutive columns and r further rows; its front is the dense matrix on those k + r
rows. ``tree`` describes the supernodes, in the fields that ``_symbolic`` names.

With the front's Cholesky factor [L11; L21] and T = inv(L11), the panel holds [T; -L21 T], column-major.
That makes each step of a solve or of the inverse one matrix product. ``blocks`` has the address of each
supernode's r-by-r block: its update matrix on the way up, and its part of the inverse on the way down.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from geochoice._typing import Array
from geochoice.linalg.jit import (
    L,
    N,
    R,
    T,
    doubles_at,
    gemm,
    gemv,
    kernel,
    lauum,
    pointer,
    potrf,
    shift,
    symm,
    syrk,
    trmm,
    trtri,
)
from geochoice.linalg.narrow import ADD, LOWER, PLAIN, TRANSPOSE, multiply
from geochoice.linalg.symbolic import (
    ENTRIES_AT,
    FIELDS,
    FIRST_COLUMN,
    HEIGHT,
    PANEL_AT,
    ROWS_AT,
    SUBTREE_START,
    WIDTH,
)

# Up to these sizes plain loops and the general product beat the triangular and symmetric routines.
NARROW = 64  # columns
SHORT = 300  # further rows
STRIP = 96  # columns of a triangle that one product gives


@kernel
def _is_small(node: Any) -> bool:
    """Whether a supernode's part of the inverse comes from general products, which need both its triangles."""
    return node[WIDTH] <= NARROW and node[HEIGHT] <= SHORT


@kernel
def _add_children(nodes: Any, s: int, to_parent: Any, block: Any, matrix: Any, low: int, high: int) -> None:
    """Add the children's updates to the columns ``low:high`` of a front. ``matrix`` holds the front from row
    and column ``low`` on."""
    node = shift(nodes, FIELDS * s)
    stride = node[WIDTH] + node[HEIGHT] - low
    c = s - 1
    while c >= node[SUBTREE_START]:
        child = shift(nodes, FIELDS * c)
        size = child[HEIGHT]
        to = shift(to_parent, child[ROWS_AT])
        for j in range(size):
            if low <= to[j] < high:
                source = shift(doubles_at(block[c]), j * size)
                target = shift(matrix, (to[j] - low) * stride - low)
                for i in range(j, size):
                    target[to[i]] += source[i]
        c = child[SUBTREE_START] - 1


@kernel
def _invert_narrow_head(panel: Any, k: int, f: int, temp: Any) -> bool:
    """Overwrite the panel's first k rows by T, if they are positive definite. It eliminates column by column,
    and builds T's transpose in ``temp`` on the way."""
    for i in range(k * k):
        temp[i] = 0.0
    for j in range(k):
        column = shift(panel, j * f)
        row = shift(temp, j * k)
        if not column[j] > 0.0:
            return False
        scale = 1.0 / math.sqrt(column[j])
        row[j] = 1.0
        for i in range(j + 1):
            row[i] *= scale
        for later in range(j + 1, k):
            weight = column[later] * scale
            target = shift(temp, later * k)
            for i in range(j + 1):
                target[i] -= weight * row[i]
            weight *= scale
            target = shift(panel, later * f)
            for i in range(later, k):
                target[i] -= weight * column[i]
        for i in range(j + 1):
            panel[i * f + j] = row[i]
    return True


@kernel
def factor_nodes(
    begin: int, end: int, tree: Array, relative: Array, places: Array, values: Array,
    panels: Array, blocks: Array, scratch: Array, status: Array, keep: bool,
) -> float:  # fmt: skip
    """Factor a range of supernodes. Returns their share of the log-determinant, or NaN.

    Unless they are to ``keep``, all panels use the same place and stay unfinished.
    """
    nodes = pointer(tree)
    place = pointer(places)
    value = pointer(values)
    block = pointer(blocks)
    to_parent = pointer(relative)
    temp = pointer(scratch)
    info = pointer(status)
    logdet = 0.0
    zero = np.int64(0)  # a literal 0 would compile a second _add_children
    for s in range(begin, end):
        node = shift(nodes, FIELDS * s)
        k = node[WIDTH]
        r = node[HEIGHT]
        f = k + r
        panel = shift(pointer(panels), keep * node[PANEL_AT])
        update = doubles_at(block[s])
        tail = shift(panel, k)
        for i in range(f * k):
            panel[i] = 0.0
        for e in range(node[ENTRIES_AT], node[FIELDS + ENTRIES_AT]):
            panel[place[e]] = value[e]
        _add_children(nodes, s, to_parent, block, panel, zero, k)
        # In turn: the head becomes T; L21 is found; the update is -L21 L21'; and the tail becomes -L21 T.
        # The update is written before the children's are added, so it never needs zeroing.
        if k <= NARROW:
            if not _invert_narrow_head(panel, k, f, temp):
                return math.nan
            multiply(r, k, k, 1.0, tail, f, panel, f, temp, r, TRANSPOSE)
            multiply(r, r, k, -1.0, temp, r, temp, r, update, r, TRANSPOSE + LOWER)
            if keep:
                multiply(r, k, k, -1.0, temp, r, panel, f, tail, f, PLAIN)
        else:
            potrf((L, k, panel, f, info))
            if info[0]:
                return math.nan
            trtri((L, N, k, panel, f, info))
            if r:
                trmm((R, L, T, N, r, k, 1.0, panel, f, tail, f))
                syrk((L, N, r, k, -1.0, tail, f, 0.0, update, r))
                if keep:
                    trmm((R, L, N, N, r, k, -1.0, panel, f, tail, f))
        for j in range(k):
            logdet -= 2.0 * math.log(panel[j * f + j])
        _add_children(nodes, s, to_parent, block, update, k, f)
    return logdet


@kernel
def invert_nodes(
    begin: int, end: int, tree: Array, relative: Array, places: Array, values: Array,
    panels: Array, blocks: Array, scratch: Array, status: Array,
) -> None:  # fmt: skip
    """Write the inverse's entries for a range of supernodes to ``values`` (Takahashi's recurrences)."""
    nodes = pointer(tree)
    place = pointer(places)
    value = pointer(values)
    block = pointer(blocks)
    front = pointer(scratch)
    for back in range(end - begin):
        s = end - 1 - back
        node = shift(nodes, FIELDS * s)
        k = node[WIDTH]
        r = node[HEIGHT]
        f = k + r
        panel = shift(pointer(panels), node[PANEL_AT])
        known = doubles_at(block[s])
        tail = shift(panel, k)
        front_tail = shift(front, k)
        # With Z22 known and the tail U = -L21 T: Z21 = Z22 U, and Z11 = T'T + U'Z21.
        if _is_small(node):
            multiply(r, k, r, 1.0, known, r, tail, f, front_tail, f, PLAIN)
        elif r:
            symm((L, L, r, k, 1.0, known, r, tail, f, 0.0, front_tail, f))
        if k <= NARROW:
            transpose = shift(front, k * f)
            for j in range(k):
                for i in range(f):
                    transpose[i * k + j] = panel[j * f + i]
            multiply(k, k, k, 1.0, transpose, k, panel, f, front, f, LOWER)
            multiply(k, k, r, 1.0, shift(transpose, k * k), k, front_tail, f, front, f, ADD + LOWER)
        else:
            for j in range(k):
                for i in range(j * f, j * f + k):
                    front[i] = panel[i]
            lauum((L, k, front, f, pointer(status)))
            for j in range(0, k, STRIP):  # of the lower triangle
                below = shift(tail, j * f)
                right = shift(front_tail, j * f)
                width = min(STRIP, k - j)
                gemm((T, N, k - j, width, r, 1.0, below, f, right, f, 1.0, shift(front, j * f + j), f))
        for e in range(node[ENTRIES_AT], node[FIELDS + ENTRIES_AT]):
            value[e] = front[place[e]]
        # Hand each child the inverse on its further rows: its lower triangle, or both.
        c = s - 1
        while c >= node[SUBTREE_START]:
            child = shift(nodes, FIELDS * c)
            size = child[HEIGHT]
            to = shift(pointer(relative), child[ROWS_AT])
            out = doubles_at(block[c])
            both = _is_small(child)
            for j in range(size):
                source = shift(known, (to[j] - k) * r - k) if to[j] >= k else shift(front, to[j] * f)
                target = shift(out, j * size)
                if not both:
                    for i in range(j, size):
                        target[i] = source[to[i]]
                else:
                    for i in range(j, size):
                        target[i] = out[i * size + j] = source[to[i]]
            c = child[SUBTREE_START] - 1


@kernel
def solve_nodes(
    begin: int, end: int, forward: bool, m: int,
    tree: Array, structure: Array, panels: Array, b: Array, scratch: Array,
) -> None:  # fmt: skip
    """One half of a solve for a range of supernodes, in place. ``b`` is row-major with m columns."""
    nodes = pointer(tree)
    x = pointer(b)
    temp = pointer(scratch)
    for step in range(end - begin):
        node = shift(nodes, FIELDS * (begin + step if forward else end - 1 - step))
        k = node[WIDTH]
        r = node[HEIGHT]
        f = k + r
        panel = shift(pointer(panels), node[PANEL_AT])
        rows = shift(pointer(structure), node[ROWS_AT])
        own = shift(x, node[FIRST_COLUMN] * m)
        rest = shift(temp, k * m)
        if forward:
            if m == 1:
                gemv((N, f, k, 1.0, panel, f, own, 1, 0.0, temp, 1))
                for i in range(r):
                    x[rows[i]] += rest[i]
            else:
                if k <= NARROW:
                    multiply(m, f, k, 1.0, own, m, panel, f, temp, m, TRANSPOSE)
                else:
                    gemm((N, T, m, f, k, 1.0, own, m, panel, f, 0.0, temp, m))
                for i in range(r):
                    source = shift(rest, i * m)
                    target = shift(x, rows[i] * m)
                    for j in range(m):
                        target[j] += source[j]
            for i in range(k * m):
                own[i] = temp[i]
        else:
            for i in range(k * m):
                temp[i] = own[i]
            if m == 1:
                for i in range(r):
                    rest[i] = x[rows[i]]
                gemv((T, f, k, 1.0, panel, f, temp, 1, 0.0, own, 1))
            else:
                for i in range(r):
                    source = shift(x, rows[i] * m)
                    target = shift(rest, i * m)
                    for j in range(m):
                        target[j] = source[j]
                multiply(m, k, f, 1.0, temp, m, panel, f, own, m, PLAIN)
