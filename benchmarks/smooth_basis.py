"""Held-out log loss of the smooth terms' basis on Cambridge and Lucas County, and of variations on it.

Run with ``python -m benchmarks.smooth_basis``. The model is a quick one, so that only the basis is judged: a
probit with independent errors, the smooths, and a low-rank surface over the map, with each variance estimated.
"""

from __future__ import annotations

from itertools import combinations
from unittest import mock

import geopandas as gpd
import numpy as np
from scipy import special, stats
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from benchmarks.common import REAL_DATA
from geochoice.formula import smooth
from geochoice.formula.evaluate import evaluate_formula

LAYERS = [  # file, outcome, regressors, and the side of a held-out block in meters
    ("cambridge/parcels_fy2014.gpkg", "single", ["np.log(lot_m2)", "year_built", "subway_km"], 400),
    ("lucas/house.gpkg", "I(garage == 'attached')", ["np.log(lotsize)", "age", "np.log(TLA)"], 2000),
]
VARIANTS = {  # how one regressor and a pair enter, and settings of the basis
    "linear terms": ("{}", None, {}),
    "s(x)": ("s({})", None, {}),
    "s(x) and s(x, z)": ("s({})", "s({}, {})", {}),
    "the same, with twice the columns": ("s({}, k=20)", "s({}, {}, k=64)", {}),
    "the same, with knots by rank": ("s({})", "s({}, {})", {"_STRETCH": 0.0}),
    "the same, with knots by value": ("s({})", "s({}, {})", {"_STRETCH": 1.0, "_MOST_STRETCH": np.inf}),
}


def surface(points: np.ndarray, reach: float) -> np.ndarray:
    """Columns whose independent coefficients give an exponential covariance, through 90 knots."""
    knots = kmeans2(points[::10], 90, seed=0, minit="++")[0]
    root = np.linalg.cholesky(np.exp(-cdist(knots, knots) / reach))
    return np.linalg.solve(root, np.exp(-cdist(knots, points) / reach)).T


def penalized_probit(x: np.ndarray, sign: np.ndarray, blocks: list[list[int]]) -> np.ndarray:
    """Newton steps for the coefficients, between fixed-point steps for each block's precision."""
    beta, precision = np.zeros(x.shape[1]), np.zeros(x.shape[1])
    precision[np.concatenate(blocks)] = 10
    for _ in range(8):
        index = sign * (x @ beta)
        ratio = np.exp(stats.norm.logpdf(index) - special.log_ndtr(index))
        information = x.T @ (x * (ratio * (ratio + index))[:, None])
        target = information @ beta + x.T @ (sign * ratio)
        for _ in range(12):
            covariance = np.linalg.inv(information + np.diag(precision))
            beta = covariance @ target
            for block in blocks:
                used = (1 - precision[block] * covariance.diagonal()[block]).sum()
                precision[block] = min(used / (beta[block] @ beta[block]), 1e7)
    return beta


def main() -> None:
    losses: dict[str, list[str]] = {name: [] for name in VARIANTS}
    for path, outcome, regressors, side in LAYERS:
        layer = gpd.read_file(REAL_DATA / path)
        layer = layer.dropna(subset=layer.columns.intersection(regressors))
        points = layer.centroid.get_coordinates().to_numpy()
        splits = [np.random.default_rng(0).random(len(layer)) < 0.2, points // side @ [1, 2] % 5 == 0]
        regional = surface(points, 2 * side)
        for name, (single, pair, settings) in VARIANTS.items():
            terms = [single.format(code) for code in regressors]
            terms += [pair.format(*codes) for codes in combinations(regressors, 2)] if pair else []
            with mock.patch.dict(vars(smooth), settings):
                model = evaluate_formula(f"{outcome} ~ {' + '.join(terms)}", layer)
            x, sign = np.hstack([model.x, regional]), 2 * model.outcome.to_numpy(float) - 1
            blocks = [term.penalized for term in model.regressors.terms if term.penalized]
            blocks.append(list(range(model.x.shape[1], x.shape[1])))
            scores = [sign[out] * (x[out] @ penalized_probit(x[~out], sign[~out], blocks)) for out in splits]
            losses[name].append(" / ".join(f"{-special.log_ndtr(score).mean():.4f}" for score in scores))
    print("| terms | Cambridge | Lucas |\n| --- | --- | --- |")
    for name, cells in losses.items():
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
