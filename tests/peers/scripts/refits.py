"""Writes ``results/refits.json``: how a linearized estimate varies over outcomes drawn by dense algebra.

From ``tests/``: ``python -m peers.scripts.refits``.
"""

import json
import warnings

import numpy as np
from peers import stored
from scipy import sparse

import geochoice as gc

DRAWS = 600


def refit(method, outcome):
    points = stored.points()
    weights = stored.nearest(points)
    options = {"lag": sparse.csr_array(weights), "method": method, "cov": "robust"}
    intercept, x, z, rho = gc.probit(f"{outcome} ~ x + z", points, **options).params
    index = (intercept + x * points["x"] + z * points["z"]).to_numpy()
    shocks = np.random.default_rng(0).normal(size=(len(points), DRAWS))
    outcomes = np.linalg.solve(np.eye(len(points)) - rho * weights, index[:, None] + shocks) > 0
    refits = [gc.probit("y ~ x + z", points.assign(y=y), **options).params for y in outcomes.T]
    return {
        "call": f"gc.probit('{outcome} ~ x + z', lag='knn:5', method='{method}'), refitted to draws from that fit",
        "outcome": outcome,
        "draws": DRAWS,
        "sd": np.std(refits, axis=0, ddof=1).tolist(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", gc.EstimationWarning)
    # algmm's adjustment grows without bound as rho nears 1. Only weak dependence gives it near-normal draws.
    results = {"lgmm": refit("lgmm", "is_lagged"), "algmm": refit("algmm", "is_correlated")}
    record = {"package": "scripts/refits.py", "results": results}
    (stored.FOLDER / "refits.json").write_text(json.dumps(record, indent=1) + "\n")
