"""The coverage and power of a panel's intervals, where the truth is known.

Run ``python -m benchmarks.policy_coverage [DRAWS] [UNITS] [FIRST SEED]``. The panels are those of ``panels.py``, with
five periods. A disc of 20% of the units gets a policy, half of it from the third period and half from the fourth. It
adds 0.6 to the index there, and 0.3 within a buffer. The true effects are changes in probability, which include the
lag's part.
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

import geochoice as gc
from benchmarks.common import print_table
from benchmarks.panels import TRUTH, SimulatedPanel, simulated_panel

BUFFER = 120.0  # meters, or four times the distance between units
ADDED = {"treated": 0.6, "near": 0.3}


def with_policy(panel: SimulatedPanel, rng: np.random.Generator) -> pd.DataFrame:
    long = panel.long
    points = long.get_coordinates().to_numpy()
    center = points[rng.integers(len(points))]
    distance = np.hypot(*(points - center).T)
    start = np.where(points[:, 0] < center[0], 2002, 2003)
    treated = ((distance <= np.quantile(distance, 0.2)) & (long["year"] >= start)).to_numpy()
    near = np.zeros(len(long), bool)
    for year in long["year"][treated].unique():
        now = (long["year"] == year).to_numpy()
        near[now] = cKDTree(points[now & treated]).query(points[now])[0] <= BUFFER
    return long.assign(treated=treated.astype(int), near=(near & ~treated).astype(int))


def one_draw(n: int, seed: int) -> pd.DataFrame:
    """For each quantity: the truth, the estimate and its 95% interval."""
    rng = np.random.default_rng([seed, 1])
    panel = simulated_panel(n, 5, seed)
    long = with_policy(panel, rng)
    added = (long[list(ADDED)] @ pd.Series(ADDED)).to_numpy()
    long["y"] = panel.outcomes(added)
    noises = rng.standard_normal((100, len(long)))
    change = np.mean([panel.outcomes(added, noise) - panel.outcomes(0, noise) for noise in noises], axis=0)

    options = {"lag": "knn:6", "field": True, "time": "year", "unit": "parcel"}
    fit = gc.probit("y ~ x1 + x2 + treated + near", long, **options)
    intervals = fit.conf_int()
    found = {name: [truth, fit.params[name], *intervals.loc[name]] for name, truth in TRUTH.items()}
    effect = gc.probit("y ~ x1 + x2", long, **options).policy_effect("treated", buffer=BUFFER)
    for name, column, mean in (("effect", "treated", effect), ("spillover", "near", effect.spillover)):
        found[name] = [change[long[column] == 1].mean(), mean.estimate, mean.low, mean.high]
    return pd.DataFrame.from_dict(found, orient="index", columns=["truth", "estimate", "low", "high"])


def main() -> None:
    given = [int(word) for word in sys.argv[1:]]
    draws, n, first_seed = given + [200, 1000, 0][len(given) :]
    warnings.simplefilter("ignore", gc.GeochoiceWarning)
    gc.options.progress = False
    found = pd.concat(one_draw(n, first_seed + draw) for draw in range(draws))
    found["covers"] = found["truth"].between(found["low"], found["high"])
    found["excludes zero"] = found["low"] * found["high"] > 0
    found["width"] = found["high"] - found["low"]
    means = found.drop(columns=["low", "high"]).groupby(level=0, sort=False).mean()
    print(f"Means over {draws} simulated panels of {n:,} units.\n")
    print_table(["", *means], means.itertuples())


if __name__ == "__main__":
    main()
