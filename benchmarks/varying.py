"""A coefficient that varies over the map: how well it is recovered, and how often it is found where there is none.

Run ``python -m benchmarks.varying [--draws N] [--units N] [--mgwr PYTHON]``. ``PYTHON`` is an interpreter that has
mgwr, which is no dependency of geochoice. The layers are simulated. Times are CPU seconds on one thread.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import special

import geochoice as gc
from benchmarks.common import pattern, print_table, timed

SLOPE_SD = 0.6
WARDS_ACROSS = 6
PATTERNS = ["smooth", "rough"]

#: Binomial GWR with mgwr's default kernel and its search for the bandwidth. It prints the seconds and the slopes.
MGWR = """
import json, sys, time
import numpy as np
from mgwr.gwr import GWR
from mgwr.sel_bw import Sel_BW
from spglm.family import Binomial

table = np.load(sys.argv[1])
places, y, x = table[:, :2], table[:, 2:3], table[:, 3:]
start = time.process_time()
bandwidth = Sel_BW(places, y, x, family=Binomial(), n_jobs=1).search()
fit = GWR(places, y, x, bandwidth, family=Binomial(), n_jobs=1).fit()
print(json.dumps([time.process_time() - start, fit.params[:, 1].tolist()]))
"""


def layer(n: int, seed: int, kind: str | None, regional: float = 0) -> gpd.GeoDataFrame:
    """A probit outcome whose ``slope`` on x is 1, plus a pattern of this ``kind`` or an effect of each ward."""
    rng = np.random.default_rng(seed)
    side = 30 * np.sqrt(n)
    points = rng.uniform(0, side, (n, 2))
    ward = points // (side / WARDS_ACROSS) @ [1, WARDS_ACROSS]
    x, z, noise = rng.standard_normal((3, n))
    slope = np.ones(n)
    if kind == "wards":
        slope += SLOPE_SD * rng.standard_normal(WARDS_ACROSS**2)[ward.astype(int)]
    elif kind is not None:
        slope += SLOPE_SD * pattern(points, kind, rng)
    y = slope * x - 0.5 * z + regional * pattern(points, "rough", rng) + noise > 0
    columns = {"y": y.astype(int), "x": x, "z": z, "ward": ward, "slope": slope}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*points.T, crs=32619))


def error(estimate: Any, truth: Any) -> float:
    return float(np.sqrt(np.mean((np.asarray(estimate) - np.asarray(truth)) ** 2)))


def slopes_of(data: gpd.GeoDataFrame) -> pd.Series:
    return gc.probit("y ~ x + z", data, varying=["x"]).local_params["x"]


def run_mgwr(python: str, data: gpd.GeoDataFrame) -> tuple[float, np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "layer.npy"
        np.save(path, np.c_[data.get_coordinates(), data[["y", "x", "z"]]])
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        run = subprocess.run(
            [python, "-c", MGWR, path], capture_output=True, text=True, check=True, env=one_thread
        )
    seconds, slopes = json.loads(run.stdout.splitlines()[-1])
    return seconds, np.array(slopes)


def against_mgwr(python: str, n: int, patterns: list[str]) -> Iterator[list[object]]:
    """GWR's slopes are a logit's. They get the factor that brings them closest to the truth, which favors them."""
    for kind in patterns:
        data = layer(n, 0, kind)
        ours = timed(partial(slopes_of, data))
        seconds, slopes = run_mgwr(python, data)
        slopes *= slopes @ data["slope"] / (slopes @ slopes)
        errors = [error(estimate, data["slope"]) for estimate in (ours.value, slopes)]
        yield [kind, float(data["slope"].std()), *errors, ours.cpu, seconds, round(seconds / ours.cpu)]


def simulations(n: int, draws: int) -> Iterator[list[object]]:
    by_ward = {"varying": {"x": "ward"}}
    over_map = {"varying": ["x"]}
    designs: list[tuple[str, str | None, float, dict[str, Any]]] = [
        ("none, sought over the map", None, 0, over_map),
        ("none, beside a regional field", None, 0.7, over_map | {"field": True}),
        ("none, sought by ward", None, 0, by_ward),
        ("smooth", "smooth", 0, over_map),
        ("by ward", "wards", 0, by_ward),
    ]
    for name, kind, regional, options in designs:
        found = []
        errors = []
        covered = []
        for seed in range(draws if kind is None else draws // 4):
            data = layer(n, seed, kind, regional)
            fit = gc.probit("y ~ x + z", data, **options)
            slopes = fit.local_params["x"]
            found.append(np.ptp(slopes) > 0)
            errors.append(error(slopes, data["slope"]))
            covered.append(np.mean(abs(slopes - data["slope"]) < special.ndtri(0.975) * fit.local_bse["x"]))
        yield [name, len(found), f"{np.mean(found):.0%}", np.mean(errors), f"{np.mean(covered):.0%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--units", type=int, default=4000)
    parser.add_argument("--mgwr", metavar="PYTHON")
    parser.add_argument("--patterns", nargs="+", choices=PATTERNS, default=PATTERNS, help="for mgwr")
    args = parser.parse_args()
    warnings.simplefilter("ignore", gc.GeochoiceWarning)
    gc.options.progress = False
    gc.options.threads = 1
    # A smaller layer would leave some kernels to be compiled or loaded on the clock.
    slopes_of(layer(args.units, 1, "smooth"))
    if args.mgwr:
        header = ["pattern", "its sd", "error", "mgwr's error", "seconds", "mgwr's seconds", "ratio"]
        print_table(header, against_mgwr(args.mgwr, args.units, args.patterns))
    if args.draws:
        header = ["variation", "layers", "found", "error", "95% intervals cover"]
        print_table(header, simulations(args.units, args.draws))
