"""Bias and coverage with ``field=True``, on simulated layers with and without a regional pattern.

Run ``python -m benchmarks.field_accuracy [DRAWS]``. The pattern is not drawn from the model's own prior: it is a
Gaussian process with a standard deviation of 0.7, smooth or rough. One regressor is noise, and half of the other's
variance is a smooth pattern of its own. The true impacts are by dense algebra, with the true pattern in place.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator

import numpy as np
from scipy import stats

import geochoice as gc
from benchmarks.common import pattern, print_table, standard_design

N, BETA = 2000, np.array([0.2, 1.0, -1.0])
CASES = [("smooth", 0.0), ("smooth", 0.4), ("rough", 0.4), ("none", 0.0), ("none", 0.4)]


def row(kind: str, rho: float, draws: int) -> list[object]:
    layer, w = standard_design(N)
    points, spread = layer.get_coordinates().to_numpy(), np.linalg.inv(np.eye(N) - rho * w.toarray())
    sd, reach = np.linalg.norm(spread, axis=1), np.c_[spread.diagonal(), spread.sum(axis=1)]
    rhos, covered, found, converged = [], [], 0, 0
    for seed in range(draws):
        rng = np.random.default_rng([seed, CASES.index((kind, rho))])
        layer["x1"], noise = rng.standard_normal((2, N))
        layer["x2"] = (rng.standard_normal(N) + pattern(points, "smooth", rng)) / np.sqrt(2)
        index = np.c_[np.ones(N), layer.x1, layer.x2] @ BETA + 0.7 * pattern(points, kind, rng) * (
            kind != "none"
        )
        layer["y"] = (spread @ (index + noise) > 0).astype(int)
        fit = gc.probit("y ~ x1 + x2", layer, lag=w, field=True)
        direct, total = (stats.norm.pdf(spread @ index / sd) / sd) @ reach / N
        limits, impacts = fit.conf_int().to_numpy()[1:], fit.impacts()
        limits = np.r_[limits, *(impacts[[f"{k}_low", f"{k}_high"]] for k in ("direct", "indirect", "total"))]
        truth = np.r_[BETA[1:], rho, np.outer([direct, total - direct, total], BETA[1:]).ravel()]
        covered.append((limits[:, 0] <= truth) & (truth <= limits[:, 1]))
        rhos.append(fit.params["rho"])
        found, converged = found + (fit._fitted.solution.effects is not None), converged + fit.converged
    return [
        kind,
        f"{rho:g}",
        np.mean(rhos),
        found,
        converged,
        *(f"{100 * share:.1f}" for share in np.mean(covered, axis=0)),
    ]


def rows(draws: int) -> Iterator[list[object]]:
    return (row(kind, rho, draws) for kind, rho in CASES)


def main() -> None:
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    warnings.simplefilter("ignore", gc.GeochoiceWarning)
    gc.options.progress = False
    print(f"n = {N:,}, {draws} draws; then the coverage of 95% intervals, in percent.\n")
    impacts = [f"{kind} {x}" for kind in ("direct", "indirect", "total") for x in ("x1", "x2")]
    print_table(
        ["pattern", "rho", "mean estimate", "fields found", "converged", "x1", "x2", "rho", *impacts],
        rows(draws),
    )


if __name__ == "__main__":
    main()
