"""Reading and writing simulated points in the common formats."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np

import geochoice as gc
from benchmarks.cases import Case


def _round_trip(suffix: str, n: int) -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    columns: dict[str, Any] = {f"x{i}": rng.normal(size=n) for i in range(6)}
    columns |= {"pid": [f"{i:08}" for i in range(n)], "use": rng.choice(["café", "house", "shop"], n)}
    layer = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*rng.uniform(0, 9e4, (2, n))), crs=26986)

    def run() -> gpd.GeoDataFrame:
        with tempfile.TemporaryDirectory() as folder:
            return gc.read_layer(gc.write_layer(layer, Path(folder, "points" + suffix)))

    return run


CASES = [
    Case(f"write and read {suffix}", partial(_round_trip, suffix), (100_000, 10_000))
    for suffix in (".gpkg", ".shp", ".parquet", ".csv")
]
