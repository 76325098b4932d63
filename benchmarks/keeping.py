"""The time to save and to load a fit, beside the time to fit it.

Run ``python -m benchmarks.keeping [UNITS]``. Times are CPU seconds on one thread. The polygons are the Voronoi cells
of the standard design's points.
"""

from __future__ import annotations

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import shapely

import geochoice as gc
from benchmarks.common import print_table, standard_design, timed


def measured(name: str, layer: Any, options: dict[str, Any], path: Path) -> list[object]:
    fit = partial(gc.probit, "y ~ x1 + x2", **options)
    gc.load(fit(layer.iloc[:1000]).save(path, overwrite=True))  # imports and compiles
    fitting = timed(lambda: fit(layer))
    saving = timed(lambda: fitting.value.save(path, overwrite=True))
    loading = timed(lambda: gc.load(path))
    share = (saving.cpu + loading.cpu) / fitting.cpu
    return [name, fitting.cpu, saving.cpu, loading.cpu, f"{share:.0%}", f"{path.stat().st_size / 1e6:.1f}"]


def main(n: int = 100_000) -> None:
    gc.options.threads = 1
    warnings.simplefilter("ignore", gc.GeochoiceWarning)
    points, _ = standard_design(n, rho=0.5, regional=0.5)
    cells = shapely.voronoi_polygons(shapely.multipoints(points.geometry.array), ordered=True)
    polygons = points.set_geometry(shapely.get_parts(cells), crs=points.crs)
    cases: list[tuple[str, Any, dict[str, Any]]] = [
        ("points, no weights", points, {}),
        ("points, lag", points, {"lag": "knn:6"}),
        ("points, lag and field", points, {"lag": "knn:6", "field": True}),
        ("polygons, lag", polygons, {"lag": "queen"}),
        ("polygons, field", polygons, {"field": True}),
    ]
    with tempfile.TemporaryDirectory() as folder:
        rows = (measured(*case, Path(folder) / "fit.geochoice") for case in cases)
        print_table(["probit", "fit", "save", "load", "both, of the fit", "MB"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
