"""The tiled probit on two workers: time by the number of tiles, and each process's peak memory.

python -m benchmarks.distributed [UNITS ...]
"""

from __future__ import annotations

import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyarrow.dataset as ds

import geochoice as gc
from benchmarks.common import isolated, nearest, peak_gb, print_table, yardstick

SIZES = (600_000, 1_200_000, 3_000_000)
RHO = 0.5


def write_layer(n: int, path: Path) -> None:
    """The standard design, its rows in random order. A series solves for y*, as LU would not fit."""
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 30 * np.sqrt(n), (n, 2))
    w, (x1, x2, noise) = nearest(points), rng.standard_normal((3, n))
    latent = index = x1 - x2 + noise
    for _ in range(40):
        latent = index + RHO * (w @ latent)
    columns = {"y": (latent > 0).astype(int), "x1": x1, "x2": x2}
    layer = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*points.T, crs=32619))
    layer.to_parquet(path, row_group_size=100_000)


def measure(folder: Path) -> list[object]:
    """One row of the table: reading, weights, fit, standard errors, impacts and writing, on a new cluster."""
    gc.options.threads, gc.options.progress = 2, False
    with gc.distributed.connect() as client:
        gc.distributed.probit("y ~ x1 + x2", folder / "small.parquet", lag="knn:6", tile_size=1_000)

        def spent() -> float:
            return time.process_time() + sum(client.run(time.process_time).values())

        cpu, wall = spent(), time.perf_counter()
        fit = gc.distributed.probit(
            "y ~ x1 + x2", folder / "layer.parquet", lag="knn:6", output=folder / "out"
        )
        cpu, wall = spent() - cpu, time.perf_counter() - wall
        peaks = " and ".join(f"{peak:.2f}" for peak in client.run(peak_gb).values())
    if ds.dataset(folder / "out").count_rows() != fit.nobs or not fit.converged:
        raise RuntimeError("The fit did not converge, or its output is incomplete.")
    rho = f"{fit.params['rho']:.4f} ± {fit.bse['rho']:.4f}"
    times = f"{cpu:.0f}", f"{cpu / fit.tiles:.1f}", f"{wall:.0f}"
    return [
        f"{fit.nobs:,}",
        fit.tiles,
        *times,
        peaks,
        f"{peak_gb():.2f}",
        rho,
        fit.halo,
        f"{fit.approximation:.0e}",
    ]


def rows(sizes: Sequence[int]) -> Iterator[list[object]]:
    for n in sizes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_layer(2_000, folder / "small.parquet")
            isolated(write_layer, n, folder / "layer.parquet")
            yield isolated(measure, folder)


def main() -> None:
    header = ["units", "tiles", "CPU s", "CPU s per tile", "wall s", "workers' peak GB", "driver's peak GB"]
    print_table([*header, "rho", "halo", "approximation"], rows([int(n) for n in sys.argv[1:]] or SIZES))
    print(f"Yardstick: {yardstick():.2f} s")


if __name__ == "__main__":
    main()
