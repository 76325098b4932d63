"""Are projections calibrated, and do their totals' intervals cover? On simulated histories.

    python -m benchmarks.change_calibration [REPLICATIONS] [DESIGN ...]

The truth moves year by year, which the fit does not know. Everything is left at its default.
"""

from __future__ import annotations

import sys
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage

import geochoice as gc
from benchmarks.common import print_table

SIDE = 45
BINS = [0, 0.05, 0.1, 0.2, 0.4, 0.7, 1]
PARAMS = {
    ("forest", "built"): {"Intercept": -2.6, "x": 0.3, "neighbors": 1.0, "hidden": 1},
    ("farm", "built"): {"Intercept": -2.3, "x": 0.3, "neighbors": 0.7, "hidden": 1},
    ("farm", "forest"): {"Intercept": -2.5, "x": -0.2, "neighbors": 0.4},
}


class Design(NamedTuple):
    """The last date is projected. A hidden pattern has a part that lasts and one that is drawn for each period."""

    dates: tuple[int, ...]
    lasting: float = 0
    passing: float = 0
    reach: float = 3  # in cells
    boom: float = 0  # the standard deviation of a period's own level; 0.2 is about 50% on the hazard


DESIGNS = {
    "two dates": Design((2000, 2006, 2014)),
    "unequal periods, far ahead": Design((2000, 2003, 2010, 2025)),
    "lasting field": Design((2000, 2005, 2010, 2018), lasting=0.35),
    "half-lasting field": Design((2000, 2006, 2012), lasting=0.25, passing=0.25),
    "clumps": Design((2000, 2006, 2012), passing=0.7, reach=0.8),
    "passing field": Design((2000, 2005, 2010, 2015, 2020), lasting=0.15, passing=0.3),
    "booms, three dates": Design((2000, 2004, 2008, 2012), boom=0.2),
    "booms, five dates": Design((2000, 2003, 2006, 2009, 2012, 2015), boom=0.2),
}


def simulated(design: Design, seed: int) -> gpd.GeoDataFrame:
    rng, (row, col) = np.random.default_rng(seed), np.divmod(np.arange(SIDE**2), SIDE)

    def pattern(reach: float) -> np.ndarray:
        spike = np.eye(1, SIDE**2).reshape(SIDE, SIDE)
        kernel, values = (
            ndimage.gaussian_filter(v, reach, mode="wrap") for v in (spike, rng.normal(size=spike.shape))
        )
        return values.ravel() / np.linalg.norm(kernel)

    cells = shapely.box(2e5 + 100 * col, 9e5 + 100 * row, 2e5 + 100 * (col + 1), 9e5 + 100 * (row + 1))
    layer = gpd.GeoDataFrame({"x": (pattern(2) + pattern(0.1)) / np.sqrt(2)}, geometry=cells, crs=26986)
    layer[f"use{design.dates[0]}"] = np.array(["built", "farm", "forest"])[np.digitize(pattern(1), [-1, 0])]
    lasting, graph = design.lasting * pattern(design.reach), gc.weights.contiguity(layer)
    for begin, end in zip(design.dates, design.dates[1:], strict=False):
        layer["hidden"] = lasting + design.passing * pattern(design.reach)
        if design.boom:
            layer["hidden"] += design.boom * rng.normal()
        options = {"start": f"use{begin}", "dates": [begin, end], "graph": graph, "seed": rng}
        layer[f"use{end}"] = gc.simulate.history("x + hidden", layer, PARAMS, **options)[f"use{end}"]
    return layer


def measure(name: str, replications: int) -> list[object]:
    *past, year = DESIGNS[name].dates
    covered, ratios, carried, pairs = [], [], [], []
    for seed in range(replications):
        layer = simulated(DESIGNS[name], seed)
        fit = gc.transitions("x", layer, dates={date: f"use{date}" for date in past})
        future, truth = fit.project(year, seed=seed), layer[f"use{year}"]
        totals, free = future.totals, layer[f"use{past[-1]}"] != "built"
        covered += list(truth.value_counts()[totals.index].between(totals["units_low"], totals["units_high"]))
        carried += list(fit.carry.filter(like="built"))
        pairs.append(pd.DataFrame({"p": future.probabilities["built"], "y": truth == "built"})[free])
        ratios.append(pairs[-1].sum())
    every, total = pd.concat(pairs), sum(ratios)
    bins = every.groupby(pd.cut(every["p"], BINS), observed=True).agg(["mean", "size"])
    curve = ", ".join(
        f"{row['p', 'mean']:.2f}: {row['y', 'mean']:.2f}"
        for _, row in bins.iterrows()
        if row["p", "size"] > 300
    )
    return [
        name,
        np.mean(covered),
        total["p"] / total["y"],
        -np.log(every["p"].where(every["y"], 1 - every["p"])).mean(),
        f"{np.mean(carried):.2f}" if carried else "",
        curve,
    ]


if __name__ == "__main__":
    gc.options.progress = False
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    print_table(
        [
            "history",
            "95% intervals cover",
            "projected / true gain",
            "log loss",
            "carry",
            "probability: share built",
        ],
        (measure(name, count) for name in sys.argv[2:] or DESIGNS),
    )
