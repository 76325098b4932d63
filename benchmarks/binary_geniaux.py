"""The tables of Geniaux and Diallo, "Spatial logit for large samples…", beside our linearized GMM.

Run ``python -m benchmarks.binary_geniaux [draws]``. Their λ on W is our rho, and their ρ on M our rho2.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse, special
from scipy.spatial.distance import pdist, squareform

import geochoice as gc
from benchmarks.binary_methods import quiet
from benchmarks.common import REAL_DATA, print_table

# (type, n, neighbors in W and M, rho, rho2): the means of the ordinary slope, of LGMM's rho and rho2, and of
# ALGMM's rho, rho2 and slope. Tables 2 and 3, then 6, 8, 9, 11, 12, 14, 15 and 17.
PAPER = {
    ("A", 1000, 2, 4, 0.0, 0.0): (1.007, -0.004, 0.004, -0.004, 0.004, 1.010),
    ("A", 1000, 2, 4, 0.2, 0.2): (0.958, 0.188, 0.274, 0.188, 0.226, 0.995),
    ("A", 1000, 2, 4, 0.0, 0.4): (0.949, 0.022, 0.461, 0.022, 0.441, 0.999),
    ("A", 1000, 2, 4, 0.4, 0.4): (0.801, 0.319, 0.733, 0.319, 0.475, 0.927),
    ("A", 1000, 2, 4, 0.0, 0.8): (0.677, 0.083, 0.986, 0.083, 0.756, 0.970),
    ("A", 1000, 4, 2, 0.0, 0.4): (0.936, 0.171, 0.337, 0.075, 0.337, 0.979),
    ("A", 1000, 4, 2, 0.4, 0.4): (0.804, 0.724, 0.325, 0.469, 0.325, 0.928),
    ("A", 5000, 2, 4, 0.4, 0.4): (0.805, 0.333, 0.693, 0.333, 0.502, 0.928),
    ("A", 5000, 2, 4, 0.0, 0.8): (0.793, 0.067, 0.974, 0.067, 0.864, 0.959),
    ("A", 20_000, 4, 10, 0.0, 0.4): (0.975, 0.015, 0.507, 0.015, 0.494, 1.001),
    ("A", 100_000, 2, 4, 0.4, 0.4): (0.805, 0.336, 0.689, 0.336, 0.499, 0.926),
    ("A", 100_000, 2, 4, 0.0, 0.4): (0.951, 0.019, 0.455, 0.019, 0.440, 0.989),
    ("A", 100_000, 4, 10, 0.4, 0.4): (0.863, 0.433, 0.823, 0.433, 0.416, 0.955),
    ("B", 1000, 4, 2, 0.4, 0.4): (0.795, 0.539, 0.413, 0.409, 0.413, 0.931),
    ("B", 1000, 10, 4, 0.2, 0.2): (0.976, 0.273, 0.212, 0.205, 0.212, 1.002),
    ("C", 1000, 4, 2, 0.4, 0.4): (0.832, 0.506, 0.405, 0.417, 0.405, 0.945),
    ("C", 1000, 10, 4, 0.2, 0.2): (0.972, 0.227, 0.215, 0.194, 0.215, 0.997),
    ("D", 1000, 4, 2, 0.4, 0.4): (0.822, 0.474, 0.393, 0.409, 0.393, 0.935),
    ("D", 1000, 10, 4, 0.2, 0.2): (0.975, 0.230, 0.212, 0.199, 0.212, 0.998),
    ("E", 1000, 4, 2, 0.4, 0.4): (0.829, 0.488, 0.386, 0.426, 0.386, 0.941),
    ("E", 1000, 10, 4, 0.2, 0.2): (0.967, 0.245, 0.205, 0.213, 0.205, 0.995),
}
PARCELS = REAL_DATA / "cambridge" / "parcels_fy2014.gpkg"


def locations(kind: str, n: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform, around one center, around four (the paper gives no spread; ours is 0.1), or real parcels."""
    if kind == "E":
        return rng.choice(gc.read_layer(PARCELS).centroid.get_coordinates().to_numpy(), n, replace=False)
    centers, spread = (0.5, 0.2) if kind == "C" else (rng.choice([0.3, 0.6], (2 * n, 2)), 0.1)
    points = rng.uniform(size=(n, 2)) if kind == "B" else rng.normal(centers, spread, (2 * n, 2))
    return points[((points > 0) & (points < 1)).all(axis=1)][:n]


def weights(kind: str, n: int, counts: list[int], rng: np.random.Generator) -> list[sparse.csr_array]:
    """Bands along the diagonal (type A), or distance bands with these mean numbers of neighbors."""
    if kind == "A":
        offsets = [[d for d in range(-k // 2, k // 2 + 1) if d] for k in counts]
        links = [sparse.diags_array([1.0] * len(band), offsets=band, shape=(n, n)) for band in offsets]
    else:
        apart = pdist(locations(kind, n, rng))
        links = [sparse.csr_array(squareform(apart < np.quantile(apart, k / (n - 1))) * 1.0) for k in counts]
    return [(sparse.diags_array(1 / np.maximum(w.sum(axis=1), 1)) @ w).tocsr() for w in links]


def series(w: sparse.csr_array) -> sparse.csr_array:
    """The paper's stand-in for (I − w)⁻¹."""
    return sparse.eye_array(w.shape[0]) + w + w @ w + w @ w @ w


def rows(draws: int) -> Iterator[list[object]]:
    for number, ((kind, n, *counts, rho, rho2), paper) in enumerate(PAPER.items()):
        if kind == "E" and not PARCELS.exists():
            continue
        rng = np.random.default_rng(number)
        lags = weights(kind, n, counts, rng)
        spread = series(rho * lags[0]) @ series(rho2 * lags[1])
        sd, found, stable = np.sqrt(spread.multiply(spread).sum(axis=1)), [], []
        for _ in range(max(draws * 1000 // n, draws // 10, 1)):
            x1, x2 = rng.standard_normal((2, n))
            data = pd.DataFrame(
                {"y": rng.random(n) < special.expit(spread @ (x1 - x2) / sd), "x1": x1, "x2": x2}
            )
            linear, adjusted = (
                gc.logit("y ~ x1 + x2", data, lag=lags, method=m, cov="robust") for m in ("lgmm", "algmm")
            )
            slope = gc.logit("y ~ x1 + x2", data).params["x1"]
            found.append([slope, *linear.params.iloc[3:], *adjusted.params[["rho", "rho2", "x1"]]])
            stable.append(adjusted.converged)
        cells = [
            f"{ours:.3f} / {theirs:.3f}" for ours, theirs in zip(np.mean(found, axis=0), paper, strict=True)
        ]
        design = f"{kind}, {n:,}; {counts[0]}, {counts[1]}; {rho:g}, {rho2:g}"
        yield [design, len(found), *cells, f"{1 - np.mean(stable):.0%}"]


def main(draws: int = 100) -> None:
    quiet()
    compared = ["logit slope", "lgmm rho", "lgmm rho2", "algmm rho", "algmm rho2", "algmm slope"]
    print("Means, ours / the paper's.\n")
    print_table(["type, n; neighbors; rho, rho2", "draws", *compared, "unstable"], rows(draws))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
