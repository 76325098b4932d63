"""Smirnov's Tables 1 and 2 for both scales, and interval coverage where residuals are spatially correlated.

Run ``python -m benchmarks.multinomial_replication``. Outcomes are drawn with SciPy's solver.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import geopandas as gpd
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

import geochoice as gc
from benchmarks.common import print_table, standard_design

ALTERNATIVES, BETA = 8, (-4.0, 2.0)
SHAPES = {400: (20, 20), 5_000: (80, 63), 20_000: (152, 132)}

# Bias and MSE of rho, beta1 and beta2 in the paper's rows for 100 trials.
PAPER = {
    (400, 0.05): (-0.00187, 0.00014, 0.07116, 0.13738, 0.02108, 0.03796),
    (400, 0.2): (-0.00229, 0.00021, 0.05747, 0.18281, 0.03739, 0.05211),
    (400, 0.5): (0.00212, 0.00009, -0.11730, 0.12115, -0.06224, 0.03714),
    (5_000, 0.2): (0.00006, 0.00003, -0.01890, 0.02007, -0.01098, 0.00605),
    (20_000, 0.2): (-0.00041, 0.000007, -0.00499, 0.00494, -0.00005, 0.00139),
}
EXPERIMENTS = [
    (400, 0.05, 100),
    (400, 0.2, 100),
    (400, 0.5, 100),
    (5_000, 0.2, 100),
    (5_000, 0.5, 60),
    (20_000, 0.2, 60),
]


def thinned_lattice(n: int, rng: np.random.Generator) -> tuple[np.ndarray, sparse.csr_array]:
    """Hexagon centers and their standardized links, 30% of them cut. Inner units keep two, outer ones one."""
    row, column = np.divmod(np.arange(n), SHAPES[n][1])
    points = 100 * np.column_stack([column + row % 2 / 2, row * np.sqrt(0.75)])
    links = rng.permutation(cKDTree(points).query_pairs(101, output_type="ndarray"))
    degree = np.bincount(links.ravel())
    least, keep, left = np.where(degree == 6, 2, 1), np.ones(len(links), bool), round(0.3 * len(links))
    for e, ends in enumerate(links):
        if left and (degree[ends] > least[ends]).all():
            degree[ends] -= 1
            keep[e], left = False, left - 1
    i, j = np.r_[links[keep], links[keep, ::-1]].T
    return points, sparse.csr_array((1 / degree[i], (i, j)), (n, n))


def experiment(n: int, rho: float, trials: int) -> Iterator[list[object]]:
    """The paper's row, and ours for each scale on the same draws."""
    rng = np.random.default_rng([n, round(100 * rho)])
    points, w = thinned_lattice(n, rng)
    solver = splu((sparse.eye_array(n) - rho * w).tocsc())
    unit, mode = np.divmod(np.arange(n * ALTERNATIVES), ALTERNATIVES)
    rows = gpd.GeoDataFrame(
        {"unit": unit, "mode": mode}, geometry=gpd.points_from_xy(*points.T, crs=32619)[unit]
    )
    found: dict[str, list[np.ndarray]] = {"own": [], "total": []}
    for _ in range(trials):
        cost, quality = rng.uniform(0, 10, (n, ALTERNATIVES)), rng.uniform(0, 10, ALTERNATIVES)
        utility = solver.solve(BETA[0] * cost + BETA[1] * quality + rng.gumbel(size=cost.shape))
        data = rows.assign(
            cost=cost.ravel(), quality=quality[mode], chosen=utility.argmax(axis=1)[unit] == mode
        )
        for scale, results in found.items():
            fit = gc.mlogit(
                "chosen ~ cost + quality", data, lag=w, chooser="unit", alternative="mode", scale=scale
            )
            if fit.converged:
                order = ["rho", "cost", "quality"]
                results.append(np.array([fit.params[order] - [rho, *BETA], fit.bse[order]]))
    if (n, rho) in PAPER:
        yield [f"{n:,}", f"{rho:g}", "paper", 100, *_figures(PAPER[n, rho]), ""]
    for scale, results in found.items():
        errors, bse = np.swapaxes(results, 0, 1)
        figures = np.column_stack([errors.mean(axis=0), (errors**2).mean(axis=0)]).ravel()
        coverage = ", ".join(f"{share:.0%}" for share in (np.abs(errors) < 1.96 * bse).mean(axis=0))
        count = trials if len(results) == trials else f"{len(results)} of {trials}"
        yield [f"{n:,}", f"{rho:g}", scale, count, *_figures(tuple(figures)), coverage]


def _figures(values: tuple[float, ...]) -> list[str]:
    return [f"{value:.{digits}f}" for value, digits in zip(values, (4, 6, 3, 4, 3, 4), strict=True)]


def coverage(rho: float, trials: int, n: int = 2_000) -> Iterator[list[object]]:
    """One row per unit, 4 classes, and a regressor that is smooth in space, so that scores are correlated."""
    layer, w = standard_design(n)
    rng, eye = np.random.default_rng([1, round(100 * rho)]), sparse.eye_array(n)
    smooth = splu((eye - 0.9 * w).tocsc()).solve(layer["x2"].to_numpy())
    layer["x2"] = smooth / smooth.std()
    beta = np.array([[0.0, 0.0, 0.0], [0.2, 1.0, -0.5], [-0.2, -1.0, 0.0], [0.0, 0.5, 0.5]])
    index, solver = np.column_stack([np.ones(n), layer[["x1", "x2"]]]) @ beta.T, splu((eye - rho * w).tocsc())
    truth, kinds = np.r_[beta[1:].ravel(), rho], ("hac", "robust") if rho else ("hac",)
    found: dict[str, list[list[float]]] = {kind: [] for kind in kinds}
    for _ in range(trials):
        layer["y"] = solver.solve(index + rng.gumbel(size=index.shape)).argmax(axis=1)
        for kind, results in found.items():
            fit = gc.mlogit("y ~ x1 + x2", layer, lag=w, cov=kind)
            inside = (np.abs(fit.params - truth) < 1.96 * fit.bse).to_numpy()
            rejects = fit.tests["Score test of rho = 0"].pvalue < 0.05
            results.append([fit.params["rho"], inside[-1], *inside[:-1].reshape(3, 3).mean(axis=0), rejects])
    for kind, results in found.items():
        mean, *shares = np.mean(results, axis=0)
        yield [f"{rho:g}", kind, trials, mean, *(f"{share:.1%}" for share in shares)]


if __name__ == "__main__":
    gc.options.progress = False
    warnings.simplefilter("ignore", gc.EstimationWarning)  # fits that fail are counted in the table
    figures = [f"{name} {kind}" for name in ("rho", "beta1", "beta2") for kind in ("bias", "MSE")]
    print_table(
        ["n", "rho", "scale", "trials", *figures, "coverage of rho, beta1, beta2"],
        (row for settings in EXPERIMENTS for row in experiment(*settings)),
    )
    print_table(
        [
            "rho",
            "cov",
            "trials",
            "mean rho",
            "covers rho",
            "intercepts",
            "x1",
            "x2 (smooth)",
            "score test rejects",
        ],
        (row for rho in (0.0, 0.5) for row in coverage(rho, 200)),
    )
