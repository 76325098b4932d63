"""Queen weights against libpysal: ``python -m benchmarks.contiguity [number of polygons]``.

Both sides start from a GeoDataFrame and end with a Graph. libpysal's default links polygons that share a
vertex; with ``strict=True`` it tests for intersection, as geochoice always does.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import Voronoi

import geochoice as gc
from benchmarks.common import print_table, timed, yardstick


def _layer(shapes: Any) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(geometry=shapes, crs=32619)


def squares(n: int) -> gpd.GeoDataFrame:
    """A grid of 30 m squares."""
    x, y = 30.0 * np.array(np.divmod(np.arange(n), int(np.sqrt(n))))
    return _layer(shapely.box(x, y, x + 30, y + 30))


def voronoi(n: int) -> gpd.GeoDataFrame:
    """The Voronoi cells of uniform points, in no spatial order."""
    side = 30 * np.sqrt(n)
    along = np.arange(-30, side + 30, 30)
    fence = [np.c_[along, np.full_like(along, edge)] for edge in (-45, side + 45)]
    fence += [line[:, ::-1] for line in fence]
    cells = Voronoi(np.vstack([np.random.default_rng(0).uniform(0, side, (n, 2)), *fence]))
    corners = [cells.regions[region] for region in cells.point_region[:n]]
    owner = np.repeat(np.arange(n), [len(ring) for ring in corners])
    rings = shapely.linearrings(cells.vertices[np.concatenate(corners)], indices=owner)
    return _layer(shapely.polygons(rings))


def lots(n: int) -> gpd.GeoDataFrame:
    """Blocks of two rows of ten lots between 12 m streets. The rows meet in T-junctions."""
    rows = -(-n // 10)
    cuts = np.random.default_rng(0).uniform(1, 2, (rows, 10)).cumsum(axis=1)
    cuts = np.c_[np.zeros(rows), 200 * cuts / cuts[:, -1:]]
    block, back = np.divmod(np.arange(rows)[:, None], 2)
    column, street = np.divmod(block, int(np.sqrt(rows * 1.5)))
    x, y = 212 * column + cuts, 72.0 * street + 30 * back
    return _layer(shapely.box(x[:, :-1], y, x[:, 1:], y + 30).ravel()[:n])


def _best(work: Callable[[], Any]) -> tuple[float, int]:
    """The least CPU time of three runs, and the number of pairs found."""
    runs = [timed(work) for _ in range(3)]
    return min(run.cpu for run in runs), runs[0].value.nonzero // 2


def _rows(n: int) -> Iterator[list[object]]:
    from libpysal.graph import Graph

    for make in (squares, voronoi, lots):
        layer = make(n)
        ours, pairs = _best(partial(gc.weights.contiguity, layer))
        default, by_vertex = _best(partial(Graph.build_contiguity, layer, rook=False))
        strict, by_intersection = _best(partial(Graph.build_contiguity, layer, rook=False, strict=True))
        times = [ours, ours / yardstick(), f"{default / ours:.1f}", f"{strict / ours:.1f}"]
        yield [make.__name__, *times, *(f"{count:,}" for count in (pairs, by_vertex, by_intersection))]


def main() -> None:
    warnings.simplefilter("ignore", gc.InputWarning)  # streets cut the graph of lots into blocks
    n = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
    header = ["layer", "CPU seconds", "yardsticks", "times faster than libpysal", "than strict=True"]
    print(f"Queen weights for {n:,} simulated polygons. The target is twice libpysal's default speed.\n")
    print_table([*header, "pairs", "libpysal's pairs", "with strict=True"], _rows(n))


if __name__ == "__main__":
    main()
