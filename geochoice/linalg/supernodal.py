"""The path for large layers: an ordering, supernodes, and the compiled kernels."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from geochoice._errors import Advice, Message
from geochoice._options import options, require_memory
from geochoice._typing import Array, Sparse
from geochoice.linalg import numeric as _numeric
from geochoice.linalg import symbolic as _symbolic
from geochoice.linalg.dissection import flops_of_a_map, nested_dissection
from geochoice.linalg.factor import Factor, NotPositiveDefinite
from geochoice.linalg.minimum_degree import minimum_degree
from geochoice.linalg.schedule import Schedule, Task
from geochoice.linalg.symbolic import (
    ENTRIES_AT,
    FIELDS,
    FIRST_COLUMN,
    HEIGHT,
    PANEL_AT,
    PARENT,
    ROWS_AT,
    SUBTREE_START,
    WIDTH,
)
from geochoice.linalg.threads import run_all, serial_blas

_ADVICE = Message(
    "Use weights with fewer or nearer neighbors, or fit the layer in tiles with ",
    Advice("geochoice.distributed", "--scheduler"),
    ".",
)
_CHEAP = 1e8  # operations that are not worth a second ordering


def _inverse(order: Array) -> Array:
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    return rank


def _permuted(structure: Sparse, order: Array) -> tuple[Array, Array]:
    """Row starts and column indices with the units in the given order."""
    rows = structure[order]
    return rows.indptr.astype(np.int64), _inverse(order).astype(np.int32).take(rows.indices)


class _Elimination(NamedTuple):
    """An order of elimination, and for each column in that order:"""

    order: Array
    parent: Array  # its parent in the elimination tree; n for a root
    below: Array  # the entries of the factor below its diagonal
    top: Array  # the last column of its supernode

    @property
    def flops(self) -> float:
        return float(np.square(self.below + 1.0).sum())


def _eliminate(structure: Sparse, order: Array) -> _Elimination:
    n = len(order)
    parent, rank, top = np.empty((3, n), np.int64)
    work = np.empty(3 * (n + 1), np.int64)
    below = np.zeros(n + 1, np.int64)
    _symbolic.elimination_tree(n, *_permuted(structure, order), parent, rank, work)
    post = _inverse(rank)
    order = order[post]
    parent = np.r_[rank, n][parent[post]]
    _symbolic.find_supernodes(n, *_permuted(structure, order), parent, below, top, work)
    return _Elimination(order, parent, below[:n], top)


def _cheap_elimination(structure: Sparse) -> _Elimination:
    """By dissection, unless links between far places spoil it and minimum degree does better."""
    dissected = _eliminate(structure, nested_dissection(structure))
    if dissected.flops <= max(flops_of_a_map(structure), _CHEAP):
        return dissected
    return min(dissected, _eliminate(structure, minimum_degree(structure)), key=lambda way: way.flops)


class _Branch(NamedTuple):
    task: Task
    shared: Array  # the rows above it that it reads and writes
    copies: slice  # where it keeps its copies of them


class SupernodalAnalysis:
    def __init__(self, structure: Sparse, units: Array) -> None:
        n = structure.shape[0]
        order, parent, below, top = elimination = _cheap_elimination(structure)
        last, owner, k = np.unique(top, return_inverse=True, return_counts=True)
        count = len(last)
        r = below[last]
        node_parent = np.r_[owner, len(last)][parent[last]]
        first = list(range(count + 1))
        for node, above in enumerate(node_parent.tolist()):
            first[above] = min(first[above], first[node])
        self.schedule = Schedule(k, r, node_parent, np.array(first[:-1]))
        self.size = int(k @ (k + r))
        self.widest = int((k + r).max())
        #: Floating-point operations of the textbook factorization; the selected inverse takes twice as many.
        self.flops = elimination.flops
        require_memory(
            8 * (self.size + self.schedule.peak(max(options.threads, 1)) + 3 * r.sum() + 3 * structure.nnz),
            f"The Cholesky factor for these {n:,} units",
            _ADVICE,
        )

        grouped = np.argsort(top, kind="stable")
        order = order[grouped]
        owner = owner[grouped].astype(np.int64)
        self.order = units[order].astype(np.int64)
        self.rank = _inverse(self.order)
        indptr, indices = _permuted(structure, order)
        # A column has as many entries on and below the diagonal as its row has on and right of it.
        on_right = indices >= np.repeat(np.arange(n, dtype=np.int32), np.diff(indptr))
        entries = np.add.reduceat(on_right, indptr[np.cumsum(k) - k], dtype=np.int64)
        self.tree = np.zeros((count + 1, FIELDS), np.int64)
        self.tree[1:, [FIRST_COLUMN, ROWS_AT, PANEL_AT, ENTRIES_AT]] = np.cumsum(
            [k, r, k * (k + r), entries], 1
        ).T
        self.tree[:-1, [WIDTH, HEIGHT, PARENT, SUBTREE_START]] = np.transpose([k, r, node_parent, first[:-1]])
        self.structure, self.relative = np.empty((2, r.sum()), np.int32)
        ends = np.empty((2, entries.sum()), np.int32)
        self.places = np.empty(entries.sum(), np.int32 if self.widest**2 < 2**31 else np.int64)
        outputs = self.structure, self.relative, *ends, self.places
        _symbolic.place_entries(n, indptr, indices, self.tree, owner, *outputs, np.zeros(3 * count, np.int64))
        self.rows, self.cols = self.order.astype(np.int32)[ends]
        self.branches, self.solve_rows = self._branches()

    def _branches(self) -> tuple[list[_Branch], int]:
        """The tasks without children, which a solve runs side by side, and the rows that its array needs.

        They share the rows of the trunk above them. So ``structure`` is changed to give each its own copies,
        after the n true rows, and the sums are then made in one order on any number of threads.
        """
        branches = []
        used = len(self.order)
        for task in self.schedule.tasks:
            if task.wave == 0:
                first, after = self.tree[[task.begin, task.end]]
                rows = self.structure[first[ROWS_AT] : after[ROWS_AT]]
                in_trunk = rows >= after[FIRST_COLUMN]
                shared, number = np.unique(rows[in_trunk], return_inverse=True)
                rows[in_trunk] = used + number
                branches.append(_Branch(task, shared, slice(used, used + len(shared))))
                used += len(shared)
        return branches, used

    def factor(self, values: Array, spent: Factor | None = None) -> SupernodalFactor:
        if isinstance(spent, SupernodalFactor) and spent._analysis is self:
            panels = spent._panels  # fresh memory costs up to a third as much as the arithmetic
        else:
            panels = np.empty(self.size)
        return SupernodalFactor(self, panels, self.log_determinant(values, panels))

    def log_determinant(self, values: Array, panels: Array | None = None) -> float:
        """The factor is written to ``panels``, or else forgotten on the way."""
        shares = []

        def work(task: Task, blocks: Array, scratch: Array) -> None:
            arguments = self.arguments(task, values, np.empty(task.scratch) if panels is None else panels)
            share = _numeric.factor_nodes(
                *arguments, blocks, scratch, np.zeros(1, np.int64), panels is not None
            )
            if not math.isfinite(share):
                raise NotPositiveDefinite
            shares.append(share)

        self.schedule.run(work, upward=True)
        return math.fsum(shares)  # exact, so the order in which tasks finish does not matter

    def arguments(self, task: Task, values: Array, panels: Array) -> tuple[object, ...]:
        return task.begin, task.end, self.tree, self.relative, self.places, values, panels


class SupernodalFactor:
    def __init__(self, analysis: SupernodalAnalysis, panels: Array, logdet: float) -> None:
        self._analysis = analysis
        self._panels = panels
        self.logdet = logdet

    @serial_blas()
    def solve(self, b: Array) -> Array:
        a = self._analysis
        if len(b) != len(a.order):
            raise ValueError(f"Expected {len(a.order)} rows, not {len(b)}.")
        n = len(b)
        m = math.prod(b.shape[1:])
        x = np.empty((a.solve_rows, *b.shape[1:]))
        np.asarray(b, float).take(a.order, axis=0, out=x[:n], mode="clip")  # "raise" would make a copy
        x[n:] = 0

        def substitute(task: Task, forward: bool) -> None:
            arrays = a.tree, a.structure, self._panels, x.ravel(), np.empty(a.widest * m)
            _numeric.solve_nodes(task.begin, task.end, forward, m, *arrays)

        if m:
            trunk = [task for task in a.schedule.tasks if task.wave > 0]
            run_all(lambda branch: substitute(branch.task, True), a.branches)
            for branch in a.branches:
                x[branch.shared] += x[branch.copies]
            for task in trunk:
                substitute(task, True)
            for task in reversed(trunk):
                substitute(task, False)
            for branch in a.branches:
                x[branch.copies] = x[branch.shared]
            run_all(lambda branch: substitute(branch.task, False), a.branches)
        return x.take(a.rank, axis=0)

    def inverse(self) -> Array:
        values = np.empty(len(self._analysis.places))

        def work(task: Task, blocks: Array, scratch: Array) -> None:
            arguments = self._analysis.arguments(task, values, self._panels)
            _numeric.invert_nodes(*arguments, blocks, scratch, np.zeros(1, np.int64))

        self._analysis.schedule.run(work, upward=False)
        return values
