"""Writes ``results/ghk.json``: the spatial probit by maximum simulated likelihood, which shares nothing with geochoice.

The simulator is that of Geweke, Hajivassiliou and Keane, with dense algebra and the same draws at every point.
From ``tests/``: ``python -m peers.scripts.simulated_likelihood``.
"""

import json

import numpy as np
from peers import stored
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_hess3

ROWS = 120  # the first ones by `east`; the simulator's noise grows with their number
DRAWS = 10_000
SETS = 8


def log_likelihood(params, kind, x, signs, weights, uniforms):
    multiplier = np.linalg.inv(np.eye(len(x)) - params[-1] * weights)
    mean = x @ params[:-1]
    if kind == "lag":
        mean = multiplier @ mean
    root = np.linalg.cholesky(multiplier @ multiplier.T * np.outer(signs, signs))
    shocks = np.zeros_like(uniforms)
    log_weights = np.zeros(uniforms.shape[1])
    for i in range(len(x)):
        limit = (signs[i] * mean[i] + root[i, :i] @ shocks[:i]) / root[i, i]
        chance = special.ndtr(limit).clip(min=1e-300)
        log_weights += np.log(chance)
        shocks[i] = -special.ndtri(uniforms[i] * chance)
    return special.logsumexp(log_weights) - np.log(len(log_weights))


def loss(params, *arguments):
    return -log_likelihood(params, *arguments)


def fit(kind, outcome):
    table = stored.points().nsmallest(ROWS, "east")
    x = np.c_[np.ones(ROWS), table[["x", "z"]]]
    known = (kind, x, 2 * table[outcome].to_numpy() - 1, stored.nearest(table))
    generator = np.random.default_rng(0)
    bounds = [(-3, 3)] * 3 + [(-0.9, 0.9)]
    estimates = []
    start = np.zeros(4)
    for _ in range(SETS):
        arguments = (*known, generator.uniform(size=(ROWS, DRAWS)))
        start = optimize.minimize(loss, start, arguments, method="L-BFGS-B", bounds=bounds, tol=1e-7).x
        estimates.append(start)
    params = np.mean(estimates, axis=0)
    values = [log_likelihood(params, *known, generator.uniform(size=(ROWS, DRAWS))) for _ in range(20)]
    return {
        "call": f"{outcome} ~ x + z ({kind}, 5 nearest): the mean over {SETS} sets of {DRAWS} draws",
        "rows": ROWS,
        "params": params.tolist(),
        "params_noise": (np.std(estimates, axis=0, ddof=1) / np.sqrt(SETS)).tolist(),
        "bse": np.sqrt(np.linalg.inv(approx_hess3(params, loss, args=arguments)).diagonal()).tolist(),
        "llf": special.logsumexp(values) - np.log(len(values)),
        "llf_noise": np.std(values, ddof=1) / np.sqrt(len(values)),
    }


if __name__ == "__main__":
    results = {"lag": fit("lag", "is_lagged"), "error": fit("error", "is_correlated")}
    record = {"package": "scripts/simulated_likelihood.py", "results": results}
    (stored.FOLDER / "ghk.json").write_text(json.dumps(record, indent=1) + "\n")
