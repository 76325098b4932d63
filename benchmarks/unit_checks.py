"""What the checks of rows against places cost, and how they judge real layers.

python benchmarks/unit_checks.py [LAYER ...]

The layers in libpysal's wheel are always used. Graphs lose their memory first, so only the statistical
test sees them.
"""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import geopandas as gpd
import libpysal
import numpy as np
import shapely
from libpysal.graph import Graph

import geochoice as gc
from geochoice._errors import withheld
from geochoice.design.graphs import aligned_graph
from geochoice.values.suspect_codes import no_data_note
from geochoice.weights._convert import to_graph, to_matrix

EXAMPLES = Path(libpysal.__file__).parent / "examples"
NAMES = "Chicago77 10740 baltim us48 G_utm stl_hom juvenile virginia columbus SohoPeople mexicojoin tokyomet262 sids2"


def flagged(graph: Graph, layer: gpd.GeoDataFrame) -> bool:
    with withheld() as said:
        aligned_graph(graph, layer, name="lag")
    return bool(said)


def real_layers(paths: list[str | Path]) -> None:
    rng, found = np.random.default_rng(0), []
    for path in paths:
        layer = gpd.read_file(path)
        with withheld() as said:
            graphs = [gc.weights.knn(layer, 6)]
            graphs += [gc.weights.contiguity(layer)] if layer.geom_type[0] != "Point" else []
        said += [note for name, values in layer.items() for note in no_data_note(name, values)]
        for note in (note for note in said if note.topic in ("stacked", "no-data")):
            print(f"{Path(path).name}: {note[:90]}")
        for graph in (to_graph(*to_matrix(graph)) for graph in graphs):
            dropped = layer.drop(rng.choice(len(layer), 3, replace=False)).reset_index(drop=True)
            shuffled = layer.sample(frac=1, random_state=0, ignore_index=True)
            found.append([flagged(graph, rows) for rows in (layer, dropped, shuffled)])
    intact, dropped, shuffled = np.sum(found, axis=0)
    print(f"Of {len(found)} graphs, flagged: {intact} intact, {dropped} less 3 rows, {shuffled} shuffled")


def seconds(call: Callable[..., object], *args: object, **options: object) -> float:
    start = time.process_time()
    with withheld():
        call(*args, **options)
    return time.process_time() - start


def cost(side: int = 316) -> None:
    rng, (row, column) = np.random.default_rng(0), np.divmod(np.arange(side * side), side)
    x, y = 330_000 + 30 * column, 4_690_000 + 30 * row
    dots = shapely.points(x + rng.uniform(0, 300, len(x)), y + rng.uniform(0, 300, len(x)))
    for what, shapes, build in (
        ("cells", shapely.box(x, y, x + 30, y + 30), gc.weights.contiguity),
        ("points", dots, lambda layer: gc.weights.knn(layer, 6)),
    ):
        layer = gpd.GeoDataFrame({"x": rng.normal(size=len(x))}, geometry=shapes, crs=32619)
        own = build(layer)
        layer["y"] = gc.simulate.probit("x", layer, {"Intercept": 0, "x": 1, "rho": 0.5}, lag=own, seed=1)
        fit = min(seconds(gc.probit, "y ~ x", layer, lag=own) for _ in range(2))  # the first may compile
        print(
            f"A fit of {len(layer):,} simulated {what}: {fit:.1f} CPU seconds. The checks, as a share of it:"
        )
        for name, graph, rows in (
            ("geochoice's graph", own, layer),
            ("the same, on the layer in degrees", own, layer.to_crs(4326)),
            ("another graph", to_graph(*to_matrix(own)), layer),
        ):
            checked, unchecked = (
                min(seconds(aligned_graph, graph, frame, name="lag") for _ in range(3))
                for frame in (rows, rows[["x"]])
            )
            codes = sum(seconds(no_data_note, column, layer[column]) for column in "xy")
            print(f"  {name}: {(checked - unchecked + codes) / fit:.1%}")


if __name__ == "__main__":
    real_layers([next(EXAMPLES.glob(f"*/{name}.shp")) for name in NAMES.split()] + sys.argv[1:])
    cost()
