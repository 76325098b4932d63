"""The supernodal tree cut into tasks that can run side by side, and the memory of their blocks.

The cut depends on the tree alone, so results are the same for any number of threads.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.linalg.numeric import NARROW
from geochoice.linalg.symbolic import PER_NODE, PER_PANEL, PER_UPDATE
from geochoice.linalg.threads import run_all, serial_blas

_SHARES = 16  # a task of whole subtrees holds about this share of the work, or less
_SMALLEST_TASK = 2e8  # operations; below this a thread costs more than it saves


class Task(NamedTuple):
    """The supernodes ``begin:end``. Sizes count doubles."""

    begin: int
    end: int
    wave: int  # tasks of one wave are independent
    last_use: int  # the last wave that reads the blocks that this task exports
    exported: int
    stack: int
    scratch: int


class Schedule:
    """Blocks that stay inside a task live on two stacks, one for even and one for odd depths, so that a
    supernode's block is never on the same stack as its children's. The inverse uses the same places in
    the reverse order of time. Blocks that cross tasks live in a buffer of the task below."""

    def __init__(self, k: Array, r: Array, parent: Array, first: Array) -> None:
        count = len(k)
        cost = k * (k * k + 3.0 * r * (k + r) + PER_PANEL * (k + r)) + PER_UPDATE * r * r + PER_NODE
        before = np.r_[0, np.cumsum(cost)]
        limit = max(before[-1] / _SHARES, _SMALLEST_TASK)
        on_top = np.r_[before[1:] - before[first] > limit, True]
        crosses = on_top[parent]
        ends = np.flatnonzero(crosses)  # each top supernode, and the root of each subtree below them
        share = before[ends + 1] // limit
        cut = on_top[ends[:-1]] | on_top[ends[1:]] | (share[:-1] != share[1:])
        bounds = np.r_[0, ends[:-1][cut] + 1, count]

        depth = np.cumsum(np.bincount(first, minlength=count)) - np.arange(count)
        size = r * r
        inner = np.where(crosses, 0, size)
        popped = np.bincount(parent, inner, count + 1)[:-1].astype(np.int64)
        odd = depth % 2 == 1
        height = [np.cumsum(np.where(on_this, inner, -popped)) for on_this in (~odd, odd)]
        wave = np.zeros(count + 1, int)
        for s in ends:
            wave[parent[s]] = max(wave[parent[s]], wave[s] + 1)
        wave[count] = 0

        self._crosses = crosses
        self._offset = np.where(odd, height[1], height[0]) - inner
        self.tasks = []
        for begin, end in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True):
            own = slice(begin, end)
            even_peak, odd_peak = (int(h[own].max()) for h in height)
            exported = np.cumsum(size[own] - inner[own])
            self._offset[own] = np.where(
                crosses[own], exported - size[own], self._offset[own] + even_peak * odd[own]
            )
            last_use = max(wave[end - 1], wave[parent[own]].max())
            scratch = (
                (1 + (k[own] <= NARROW)) * k[own] * (k[own] + r[own])
            ).max()  # a panel, and its transpose
            self.tasks.append(
                Task(begin, end, wave[end - 1], last_use, exported[-1], even_peak + odd_peak, scratch)
            )
        self._waves = range(max(task.wave for task in self.tasks) + 1)

    def peak(self, threads: int) -> int:
        """The most doubles of working memory that a pass holds."""
        alive = (sum(t.exported for t in self.tasks if t.wave <= w <= t.last_use) for w in self._waves)
        return int(max(alive) + sum(sorted(t.stack + t.scratch for t in self.tasks)[-threads:]))

    @serial_blas()
    def run(self, work: Callable[[Task, Array, Array], None], *, upward: bool) -> None:
        """Call ``work(task, block addresses, scratch)`` for every task, children first or parents first."""
        blocks = np.zeros(len(self._offset), np.int64)
        buffers: dict[Task, Array] = {}

        def address(task: Task, memory: Array, crossing: bool) -> None:
            own = slice(task.begin, task.end)
            addresses = memory.ctypes.data + 8 * self._offset[own]
            np.copyto(blocks[own], addresses, where=self._crosses[own] == crossing)

        def start(held: dict[Task, Array], task: Task) -> None:
            """``held`` keeps the addresses valid even if an interrupt has ended the pass around this task."""
            memory = np.empty(task.stack + task.scratch)
            address(task, memory, crossing=False)
            work(task, blocks, memory[task.stack :])

        for wave in self._waves if upward else reversed(self._waves):
            alive = [task for task in self.tasks if task.wave <= wave <= task.last_use]
            buffers = {task: buffers[task] for task in alive if task in buffers}
            for task in alive:
                if task not in buffers:
                    buffers[task] = np.empty(task.exported)
                    address(task, buffers[task], crossing=True)
            run_all(partial(start, buffers), [task for task in alive if task.wave == wave])
