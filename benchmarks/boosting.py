"""Held-out log loss of boosted fits on real layers, beside LightGBM alone.

Run ``python -m benchmarks.boosting [WORD ...]``. With words, only the tasks whose names contain one of them run.
A held-out unit stays in the layer with a missing outcome. Times are CPU seconds on one thread.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import lightgbm
import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

import geochoice as gc
from benchmarks.common import print_table, timed
from benchmarks.real import CAMBRIDGE, LUCAS, Place, complete_rows, splits
from geochoice.post.boosting.fitted import BoostedFit

NEIGHBORS = (5, 15, 50)
PARAMETERS = {"learning_rate": 0.05, "num_leaves": 15, "feature_fraction": 0.8, "lambda_l2": 10}
PATIENCE = 30


class Task(NamedTuple):
    """The outcome is the ``column``'s class, or whether it has this ``value``."""

    name: str
    place: Place
    column: str
    value: str | None = None


TWO_REGRESSORS = CAMBRIDGE._replace(regressors=CAMBRIDGE.regressors[:2])
TASKS = [
    Task("Cambridge, single-family", CAMBRIDGE, "land_use", "single"),
    Task("Lucas County, attached garage", LUCAS, "garage", "attached"),
    Task("Cambridge `land_use`", TWO_REGRESSORS, "land_use"),
    Task("Lucas County `garage`", LUCAS, "garage"),
    Task("untuned: Cambridge, condominiums", CAMBRIDGE, "land_use", "condo"),
    Task("untuned: Lucas County, brick walls", LUCAS, "wall", "brick"),
    Task("untuned: Lucas County, one story", LUCAS, "stories", "one"),
]


def log_loss(probabilities: Any, codes: np.ndarray) -> float:
    """``probabilities`` has a column for each class, or is that of a 1."""
    probabilities = np.asarray(probabilities)
    if probabilities.ndim == 1:
        probabilities = np.c_[1 - probabilities, probabilities]
    return float(-np.log(probabilities[np.arange(len(codes)), codes]).mean())


def lightgbm_alone(
    features: np.ndarray, codes: np.ndarray, folds: np.ndarray, held_out: np.ndarray
) -> np.ndarray:
    """Probabilities for the ``held_out`` features. One fold chooses the number of trees for a fit to all."""
    count = codes.max() + 1
    objective = {"objective": "binary"} if count == 2 else {"objective": "multiclass", "num_class": count}
    parameters = PARAMETERS | objective | {"num_threads": 1, "verbosity": -1}
    trial = lightgbm.train(
        parameters,
        lightgbm.Dataset(features[folds != 0], codes[folds != 0]),
        2000,
        valid_sets=[lightgbm.Dataset(features[folds == 0], codes[folds == 0])],
        callbacks=[lightgbm.early_stopping(PATIENCE, verbose=False)],
    )
    return lightgbm.train(parameters, lightgbm.Dataset(features, codes), trial.best_iteration).predict(
        held_out
    )


def with_shares(layer: Any, place: Place, codes: np.ndarray, held: np.ndarray, in_blocks: bool) -> np.ndarray:
    """LightGBM on the regressors, the coordinates and the neighbors' class shares, with none of geochoice's code.

    In blocks, a training unit's shares leave out its own block.
    """
    xy = layer.centroid.get_coordinates().to_numpy()
    regressors = layer[[name.removeprefix("np.log(").removesuffix(")") for name in place.regressors]]
    indicators = np.eye(codes.max() + 1)[codes]
    known = np.flatnonzero(~held)
    most = max(NEIGHBORS)
    neighbors = np.zeros((len(xy), most), int)
    neighbors[held] = known[cKDTree(xy[known]).query(xy[held], most)[1]]
    if in_blocks:
        cells = (xy // place.block).astype(int)
        _, block = np.unique(cells, axis=0, return_inverse=True)
        for number in np.unique(block[known]):
            others = known[block[known] != number]
            tree = cKDTree(xy[others], balanced_tree=False)
            neighbors[block == number] = others[tree.query(xy[block == number], most)[1]]
        folds = cells @ [2, 1] % 5
    else:
        _, found = cKDTree(xy[known]).query(xy[known], most + 1)
        self_last = np.argsort(known[found] == known[:, None], axis=1, kind="stable")
        neighbors[known] = known[np.take_along_axis(found, self_last, axis=1)[:, :most]]
        folds = np.arange(len(xy)) % 5
    shares = [indicators[neighbors[:, :count]].mean(axis=1) for count in NEIGHBORS]
    features = np.column_stack([regressors, xy, *shares])
    return lightgbm_alone(features[known], codes[known], folds[known], features[held])


def with_same_features(boosted: BoostedFit, held: np.ndarray) -> np.ndarray:
    """LightGBM on the boosted fit's features, without the first stage's predictions."""
    side = next((side for side in boosted.trees if side is not None), None)
    examples, folds = boosted.examples(side)
    width = examples.start.shape[1]
    units = np.flatnonzero(held)
    held_out = boosted._features.of(units, boosted._responses, boosted.seen, with_places=side is None)
    return lightgbm_alone(examples.features[:, :-width], examples.observations.y.astype(int), folds, held_out)


def scores(task: Task) -> Iterator[list[object]]:
    layer = complete_rows(task.place)
    y = layer[task.column] if task.value is None else (layer[task.column] == task.value).astype(float)
    codes, _ = pd.factorize(y, sort=True)
    model: Callable[..., Any] = gc.sequential_probit if task.value is None else gc.probit
    formula = "y ~ " + " + ".join(f"s({term})" for term in task.place.regressors)
    for split, held in splits(layer, task.place.block).items():
        fit = timed(partial(model, formula, layer.assign(y=y.mask(held)), error="knn:6", field=True))
        boosted = timed(fit.value.boost)
        alone = timed(partial(with_shares, layer, task.place, codes, held, split == "blocks"))
        predictions = [
            fit.value.predict(kind="conditional")[held],
            boosted.value.predict()[held],
            alone.value,
            with_same_features(boosted.value._fitted, held),
        ]
        losses = [f"{log_loss(each, codes[held]):.4f}" for each in predictions]
        yield [task.name, split, *losses, f"{fit.cpu:.0f} + {boosted.cpu:.0f} / {alone.cpu:.0f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", gc.GeochoiceWarning)
    gc.options.progress = False
    gc.options.threads = 1
    tasks = [task for task in TASKS if any(word in task.name for word in sys.argv[1:] or [""])]
    header = ["outcome", "split", "fit", "boosted", "LightGBM", "on the same features", "CPU seconds"]
    print_table(header, (row for task in tasks for row in scores(task)))
