"""The engine's flop rate against dense BLAS, and the gain from a second core. Part of ``benchmarks.speed``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dgemm
from scipy.spatial import Delaunay

import geochoice as gc
from benchmarks.common import isolated, nearest, print_table, timed
from geochoice.linalg import Pattern, serial_blas


def _best(work: Callable[[], Any]) -> float:
    return min(timed(work).wall for _ in range(3))


@serial_blas()
def _dense_rate() -> float:
    a = np.asfortranarray(np.random.default_rng(0).normal(size=(2000, 2000)))
    return 2 * 2000**3 / _best(lambda: dgemm(1.0, a, a))


def random_weights(graph: str, n: int) -> sparse.csr_array:
    points = np.random.default_rng(0).uniform(size=(n, 2))
    if graph.endswith("nearest"):
        return nearest(points, int(graph.split()[0]))
    starts, neighbors = Delaunay(points).vertex_neighbor_vertices
    return sparse.csr_array((np.repeat(1 / np.diff(starts), np.diff(starts)), neighbors, starts))


def _sweep(graph: str, n: int) -> tuple[float, float, float, bool]:
    """Textbook flops of a factor and its selected inverse, and their time on one and on two threads."""
    a = sparse.eye_array(n) - 0.5 * random_weights(graph, n)
    q = (a.T @ a).tocsr()
    pattern = Pattern(q)
    values, times, results = pattern.gather(q), [], []
    for gc.options.threads in (1, 2):
        results.append(pattern.factor(values).inverse())
        times.append(_best(lambda: pattern.factor(values).inverse()))
    return 3 * pattern.flops, times[0], times[1], np.array_equal(*results)


def _rows(dense: float) -> Iterator[list[str]]:
    for graph in ("6 nearest", "Delaunay"):
        for n in (100_000, 1_000_000):
            flops, one, two, same = isolated(_sweep, graph, n)
            rate = [f"{flops / one / 1e9:.0f}", f"{flops / one / dense:.0%}"]
            yield [graph, f"{n:,}", f"{one:.2f}", *rate, f"{one / two:.2f}×", "yes" if same else "NO"]


def report() -> None:
    dense = _dense_rate()
    print(f"One factor and selected inverse. Dense BLAS does {dense / 1e9:.0f} Gflop/s on one core.\n")
    header = ["graph", "units", "seconds, one core", "Gflop/s", "share of BLAS", "second core", "same bits"]
    print_table(header, _rows(dense))
