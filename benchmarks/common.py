"""The standard design, the yardstick, and the measuring and printing that all benchmarks share."""

from __future__ import annotations

import multiprocessing
import os
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

REAL_DATA = Path(
    os.environ.get("GEOCHOICE_REAL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data")
)


def nearest(points: np.ndarray, k: int = 6) -> sparse.csr_array:
    """Row-standardized k-nearest-neighbor weights."""
    n = len(points)
    neighbors = cKDTree(points).query(points, k + 1)[1][:, 1:]
    return sparse.csr_array((np.full(n * k, 1 / k), (np.repeat(np.arange(n), k), neighbors.ravel())), (n, n))


def standard_design(n: int, *, rho: float = 0, lam: float = 0, seed: int = 0) -> tuple[Any, sparse.csr_array]:
    """Uniform points, 6 nearest neighbors, standard normal x1 and x2, beta = (0, 1, -1), probit outcome y.

    The outcome is drawn with SciPy's solver, independently of the code under test.
    """
    import geopandas as gpd

    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 30 * np.sqrt(n), (n, 2))
    w = nearest(points)
    x1, x2, noise = rng.standard_normal((3, n))

    def spread(values: np.ndarray, strength: float) -> np.ndarray:
        return splu((sparse.eye_array(n) - strength * w).tocsc()).solve(values) if strength else values

    y = (spread(x1 - x2 + spread(noise, lam), rho) > 0).astype(int)
    geometry = gpd.points_from_xy(*points.T, crs=32619)
    return gpd.GeoDataFrame({"y": y, "x1": x1, "x2": x2}, geometry=geometry), w


class Timing(NamedTuple):
    """Wall-clock and CPU seconds of one call, and what it returned."""

    wall: float
    cpu: float
    value: Any


def timed(work: Callable[[], Any]) -> Timing:
    wall, cpu = time.perf_counter(), time.process_time()
    value = work()
    return Timing(time.perf_counter() - wall, time.process_time() - cpu, value)


@cache
def yardstick() -> float:
    """Seconds for SciPy's default sparse LU of I - 0.5 W on 100,000 standard points; the best of three."""
    w = nearest(np.random.default_rng(0).uniform(size=(100_000, 2)))
    matrix = (sparse.eye_array(w.shape[0]) - 0.5 * w).tocsc()
    return min(timed(lambda: splu(matrix)).cpu for _ in range(3))


def peak_gb() -> float:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux carries ru_maxrss over from the parent process; VmHWM starts afresh
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def isolated(function: Callable[..., Any], *args: Any) -> Any:
    """Call a module-level function in a fresh process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, a row as soon as it is ready."""
    print("| " + " | ".join(header) + " |\n|" + " --- |" * len(header))
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()
