"""Building weights."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np

import geochoice as gc
from benchmarks.cases import Case
from benchmarks.common import REAL_DATA
from benchmarks.contiguity import lots, voronoi


def _contiguity(make: Callable[[int], Any], n: int, **options: Any) -> Callable[[], Any]:
    warnings.simplefilter("ignore", gc.InputWarning)  # streets cut the graph of lots into blocks
    return partial(gc.weights.contiguity, make(n), **options)


def _points(n: int) -> gpd.GeoDataFrame:
    """One point per 900 square meters, in square regions of about 2,000 points."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 30 * np.sqrt(n), (2, n))
    columns = {
        "region": x // 1_350 * 1_000 + y // 1_350,
        "area": rng.lognormal(size=n),
        "slope": rng.normal(size=n),
        "zone": rng.integers(4, size=n),
    }
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y, crs=32619))


def _between(layer: Any, region: str, similar: list[str], exact: str) -> Callable[[], Any]:
    return partial(gc.weights.between_regions, layer, region, similar=similar, exact=exact)


def _cambridge(_: int) -> Callable[[], Any]:
    parcels = gpd.read_file(REAL_DATA / "cambridge" / "parcels_fy2014.gpkg").dropna(subset="nhood")
    return _between(parcels, "nhood", ["lot_m2", "subway_km"], "land_use")


_SIZES = (100_000, 1_000_000)

CASES = [
    Case("queen weights, Voronoi cells", partial(_contiguity, voronoi), _SIZES),
    Case("queen weights, lots with T-junctions", partial(_contiguity, lots), _SIZES),
    Case("rook weights, lots", partial(_contiguity, lots, rook=True), _SIZES),
    Case("queen weights within 20 m, lots", partial(_contiguity, lots, tolerance=20), _SIZES),
    Case("6 nearest neighbors", lambda n: partial(gc.weights.knn, _points(n), 6), _SIZES),
    Case("distance band of 75 m", lambda n: partial(gc.weights.distance_band, _points(n), 75), _SIZES),
    Case(
        "between_regions",
        lambda n: _between(_points(n), "region", ["area", "slope"], "zone"),
        _SIZES,
        warm_up=10_000,
    ),
    Case("between_regions, Cambridge", _cambridge, (12_947,), warm_up=None, gb=1, real_data=True),
]
