"""Table 1 of Hoshino, "GMM Estimation of Spatial Autoregressive Probit Models", beside our estimates.

Run ``python -m benchmarks.binary_hoshino [draws]``. Cells are means, with standard deviations in brackets.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

import geochoice as gc
from benchmarks.binary_methods import is_weak, quiet
from benchmarks.common import print_table

# (n, rho, lambda): the ordinary probit's intercept and slope, then GMM's rho and lambda.
PAPER = {
    (300, 0.0, 0.0): ("-1.54", "0.51", "-0.01 (0.11)", "0.00 (0.0004)"),
    (300, 0.2, 0.2): ("-1.34", "0.49", "0.20 (0.10)", "0.18 (0.06)"),
    (300, 0.6, 0.2): ("-0.89", "0.40", "0.60 (0.13)", "0.18 (0.07)"),
    (300, 0.2, 0.6): ("-1.17", "0.43", "0.20 (0.11)", "0.57 (0.11)"),
    (300, 0.6, 0.6): ("-0.82", "0.37", "0.60 (0.14)", "0.55 (0.11)"),
    (800, 0.0, 0.0): ("-1.51", "0.50", "-0.01 (0.11)", "0.00 (0.0001)"),
    (800, 0.2, 0.2): ("-1.40", "0.50", "0.20 (0.12)", "0.19 (0.04)"),
    (800, 0.6, 0.2): ("-1.15", "0.48", "0.60 (0.14)", "0.19 (0.04)"),
    (800, 0.2, 0.6): ("-1.21", "0.43", "0.19 (0.13)", "0.57 (0.09)"),
    (800, 0.6, 0.6): ("-1.00", "0.42", "0.60 (0.15)", "0.57 (0.09)"),
}


def draw(
    n: int, rho: float, lam: float, seed: int
) -> tuple[pd.DataFrame, sparse.csr_array, sparse.csr_array]:
    """W links uniform points within 0.1, M is a ring, and x is N(4, 4)."""
    rng, eye = np.random.default_rng([n, int(10 * rho), int(10 * lam), seed]), np.eye(n)
    points, x = rng.uniform(size=(n, 2)), rng.normal(4, 2, n)
    w = (cdist(points, points) < 0.1) - eye
    w /= np.maximum(w.sum(axis=1, keepdims=True), 1)
    m = (np.roll(eye, 1, axis=0) + np.roll(eye, -1, axis=0)) / 2
    latent = np.linalg.solve(eye - rho * w, x / 2 - 1.5 + np.linalg.solve(eye - lam * m, rng.normal(size=n)))
    return pd.DataFrame({"y": latent > 0, "x": x}), sparse.csr_array(w), sparse.csr_array(m)


def rows(draws: int) -> Iterator[list[object]]:
    for (n, rho, lam), paper in PAPER.items():
        found, warned = [], []
        for seed in range(draws if n == 300 else max(draws // 3, 2)):
            data, w, m = draw(n, rho, lam, seed)
            gmm = gc.probit("y ~ x", data, lag=w, error=m, method="gmm", gmm="optimal")
            ml = gc.probit("y ~ x", data, lag=w, error=m)
            found.append([*gc.probit("y ~ x", data).params, *gmm.params.iloc[2:], *ml.params.iloc[2:]])
            warned.append(is_weak(gmm))
        mean, sd = np.mean(found, axis=0), np.std(found, axis=0, ddof=1)
        cells = [f"{value:.2f}" for value in mean[:2]] + [
            f"{a:.2f} ({b:.2f})" for a, b in zip(mean[2:], sd[2:], strict=True)
        ]
        both = [f"{ours} / {theirs}" for ours, theirs in zip(cells, paper, strict=False)]
        yield [f"{n}, {rho:g}, {lam:g}", *both, f"{np.mean(warned):.0%}", *cells[4:]]


def main(draws: int = 90) -> None:
    quiet()
    compared = ["probit intercept", "probit slope", "gmm rho", "gmm lambda"]
    print("Ours / the paper's.\n")
    print_table(["n, rho, lambda", *compared, "warned", "ml rho", "ml lambda"], rows(draws))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
