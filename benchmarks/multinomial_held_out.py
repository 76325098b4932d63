"""Log loss on held-out outcomes of real layers, with and without the lag.

Run ``python -m benchmarks.multinomial_held_out``. A held-out unit stays in the graph with a missing outcome.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

import geochoice as gc
from benchmarks.common import REAL_DATA, print_table

FOLDS = 5
LAYERS = [
    ("Cambridge", "cambridge/parcels_fy2014.gpkg", "land_use", "np.log(lot_m2) + subway_km", "queen:20"),
    ("Lucas County", "lucas/house.gpkg", "garage", "np.log(TLA) + np.log(lotsize) + age", "knn:6"),
]


def losses(layer: pd.DataFrame, outcome: str, terms: str, **options: Any) -> np.ndarray:
    """Each unit's log loss under the fit that did not see its outcome."""
    fold, loss = np.random.default_rng(0).permutation(len(layer)) % FOLDS, np.zeros(len(layer))
    for held in (fold == k for k in range(FOLDS)):
        prob = gc.mlogit(
            f"{outcome} ~ {terms}", layer.assign(**{outcome: layer[outcome].mask(held)}), **options
        ).predict()
        loss[held] = -np.log(prob.to_numpy()[held, prob.columns.get_indexer(layer[outcome][held])])
    return loss


def gain_error(gain: np.ndarray, layer: Any) -> float:
    """The standard error of the mean gain, with units clustered in 100 blocks of equal count."""
    centers = layer.centroid
    column = pd.qcut(centers.x, 10, labels=False)
    row = centers.y.groupby(column).transform(lambda y: pd.qcut(y, 10, labels=False))
    totals = np.bincount(10 * column + row, gain - gain.mean())
    return float(np.sqrt(totals @ totals) / len(gain))


def compare(name: str, path: str, outcome: str, terms: str, lag: str) -> list[object]:
    layer = gc.read_layer(REAL_DATA / path)
    fit = gc.mlogit(f"{outcome} ~ {terms}", layer, lag=lag)
    shares, ordinary = losses(layer, outcome, "1"), losses(layer, outcome, terms)
    spatial = losses(layer, outcome, terms, lag=lag)
    gain = ordinary - spatial
    return [
        f"{name}, `{outcome}`",
        f"{fit.nobs:,}",
        len(fit.classes),
        f"{fit.params['rho']:.3f} ({fit.bse['rho']:.3f})",
        *(f"{loss.mean():.4f}" for loss in (shares, ordinary, spatial)),
        f"{gain.mean():.4f} ({gain_error(gain, layer):.4f})",
    ]


if __name__ == "__main__":
    gc.options.progress = False
    warnings.filterwarnings("ignore", ".* units are islands", gc.InputWarning)
    header = ["layer", "units", "classes", "rho (s.e.)", "class shares", "no lag", "lag", "gain (s.e.)"]
    print_table(header, (compare(*layer) for layer in LAYERS))
