"""Fits in tiles: how close they are to the whole fit, and their time and memory by the number of tiles.

python -m benchmarks.distributed agreement
python -m benchmarks.distributed field [UNITS ...]    # a field alone
python -m benchmarks.distributed lag [UNITS ...]      # a lag and a field
"""

from __future__ import annotations

import sys
import tempfile
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pyarrow.dataset as ds
from scipy import special

import geochoice as gc
from benchmarks.common import isolated, nearest, peak_gb, print_table, yardstick
from benchmarks.real import LUCAS, complete_rows

SIZES = (600_000, 3_000_000)
RHO = 0.5
FIELD_SD = 0.5
WAVES = 40
MODEL = {"lag": "knn:6", "field": True}
#: The lag's graph and the number of workers. With a lag, a tile needs more memory.
SCALED = {"field": (None, 2), "lag": ("knn:6", 4)}


def simulated(n: int, rho: float = RHO) -> gpd.GeoDataFrame:
    """The standard design with a field of random waves, its rows in random order.

    ``y`` has straight effects. The other outcomes have a curve in x2. A series solves for y*, as LU would not fit.
    """
    rng = np.random.default_rng(0)
    side = 30 * np.sqrt(n)
    points = rng.uniform(0, side, (n, 2))
    x1, x2, noise = rng.standard_normal((3, n))
    field = np.zeros(n)
    for frequency in np.geomspace(3, 100, WAVES) / side:
        field += np.cos(points @ rng.normal(0, frequency, 2) + rng.uniform(0, 2 * np.pi))
    field *= FIELD_SD / np.sqrt(WAVES / 2)
    latent = index = (x1 + field + noise)[:, None] - np.c_[x2, np.sin(1.5 * x2)]
    if rho:
        w = nearest(points)
        for _ in range(40):
            latent = index + rho * (w @ latent)
    straight, curved = latent.T
    size = rng.integers(1, 30, n)
    columns = {
        "x1": x1,
        "x2": x2,
        "size": size,
        "ward": (points // (side / 8) @ [1, 8]).astype(int),
        "y": (straight > 0).astype(int),
        "built": (curved > 0).astype(int),
        "value": curved,
        "permits": rng.poisson(size * np.exp(0.4 * curved - 2)),
        "vacant": rng.binomial(size, special.expit(0.5 * curved)),
    }
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*points.T, crs=32619))


def compared(name: str, layer: gpd.GeoDataFrame, model: str, formula: str, **options: Any) -> list[object]:
    """One row of the table of agreement, with four tiles."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "layer.parquet"
        layer.to_parquet(path)
        tiled = getattr(gc.distributed, model)(
            formula, path, tile_size=len(layer) // 4 + 1, **MODEL, **options
        )
    whole = getattr(gc, model)(formula, layer, **MODEL, **options)
    if not (tiled.converged and whole.converged):
        raise RuntimeError("A fit did not converge.")
    impacts = whole.impacts()
    gaps = [
        ((tiled.params - whole.params) / whole.bse).abs().max(skipna=False),
        ((tiled.impacts()["total"] - impacts["total"]) / impacts["total_se"]).abs().max(skipna=False),
    ]
    errors = (tiled.bse / whole.bse - 1).abs().max(skipna=False)
    return [
        name,
        model,
        *(f"{gap:.4f}" for gap in gaps),
        f"{errors:.1%}",
        f"{tiled.llf - whole.llf:.3f}",
        tiled.halo,
    ]


def agreement_rows() -> Iterator[list[object]]:
    layer = simulated(10_000)
    name = "10,000 simulated points"
    yield compared(name, layer, "probit", "built ~ x1 + s(x2)")
    lucas = complete_rows(LUCAS)
    formula = "I(garage == 'attached') ~ np.log(TLA) + np.log(lotsize) + s(age)"
    yield compared("Lucas County", lucas, "probit", formula)
    yield compared(name, layer, "linear", "value ~ x1 + s(x2)")
    yield compared(name, layer, "poisson", "permits ~ x1 + s(x2)", exposure="size", dispersion="normal")
    yield compared(name, layer, "binomial", "vacant ~ x1 + s(x2)", trials="size", dispersion="normal")


def agreement() -> None:
    warnings.simplefilter("ignore", gc.GeochoiceWarning)
    header = [
        "layer",
        "model",
        "estimates, in errors",
        "impacts, in errors",
        "standard errors",
        "llf",
        "halo",
    ]
    with gc.distributed.connect():
        print_table(header, agreement_rows())


def write_layer(n: int, rho: float, path: Path) -> None:
    simulated(n, rho)[["y", "x1", "x2", "geometry"]].to_parquet(path, row_group_size=100_000)


def measure(folder: Path, lag: str | None, workers: int) -> list[object]:
    """One row of the table: reading, weights, fit, standard errors, impacts and writing, on a new cluster."""
    gc.options.threads = workers
    gc.options.progress = False
    model = MODEL | {"lag": lag}
    with gc.distributed.connect() as client:
        gc.distributed.probit("y ~ x1 + x2", folder / "small.parquet", tile_size=500, **model)

        def of_workers() -> float:
            return sum(client.run(time.process_time).values())

        workers_before = of_workers()
        driver_before = time.process_time()
        fit = gc.distributed.probit("y ~ x1 + x2", folder / "layer.parquet", output=folder / "out", **model)
        workers_cpu = of_workers() - workers_before
        driver_cpu = time.process_time() - driver_before
        peak = max(client.run(peak_gb).values())
    if ds.dataset(folder / "out").count_rows() != fit.nobs or not fit.converged:
        raise RuntimeError("The fit did not converge, or its output is incomplete.")
    return [
        f"{fit.nobs:,}",
        fit.tiles,
        f"{len(fit._solution.effects.mean):,}",
        fit._estimate.iterations,
        f"{workers_cpu / fit.tiles:.0f}",
        f"{peak:.2f}",
        f"{driver_cpu:.0f}",
        f"{peak_gb():.2f}",
        f"{fit.params['x1']:.4f} ± {fit.bse['x1']:.4f}",
        fit.halo,
        f"{fit.approximation:.0e}",
    ]


def scale_rows(sizes: Sequence[int], lag: str | None, workers: int) -> Iterator[list[object]]:
    rho = RHO if lag else 0
    for n in sizes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_layer(2_000, rho, folder / "small.parquet")
            isolated(write_layer, n, rho, folder / "layer.parquet")
            yield isolated(measure, folder, lag, workers)


def scale(model: str, sizes: Sequence[int]) -> None:
    header = ["units", "tiles", "effects", "passes", "workers' CPU s per tile", "a worker's peak GB"]
    header += ["driver's CPU s", "driver's peak GB", "slope of x1", "halo", "approximation"]
    print_table(header, scale_rows(sizes or SIZES, *SCALED[model]))
    print(f"Yardstick: {yardstick():.2f} s")


def main() -> None:
    if sys.argv[1:] and sys.argv[1] in SCALED:
        scale(sys.argv[1], [int(n) for n in sys.argv[2:]])
    else:
        agreement()


if __name__ == "__main__":
    main()
