"""The multinomial logit with 8 classes and 5 regressors, in both shapes of data."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.cases import Case
from benchmarks.common import standard_design

CLASSES, NAMES = 8, ["x1", "x2", "x3", "x4", "x5"]
TERMS = " + ".join(NAMES)


def _choose(index: np.ndarray, w: sparse.csr_array, rng: np.random.Generator) -> np.ndarray:
    solver = splu((sparse.eye_array(len(index)) - 0.5 * w).tocsc())
    return solver.solve(index + rng.gumbel(size=index.shape)).argmax(axis=1)


def _one_row(n: int) -> Callable[[], Any]:
    from geochoice import mlogit

    (layer, w), rng = standard_design(n), np.random.default_rng(1)
    layer[NAMES] = x = rng.standard_normal((n, len(NAMES)))
    layer["y"] = _choose(x @ rng.uniform(-1, 1, (len(NAMES), CLASSES)), w, rng)
    return lambda: mlogit(f"y ~ {TERMS}", layer, lag=w)


def _long(n: int) -> Callable[[], Any]:
    from geochoice import mlogit

    (layer, w), rng = standard_design(n), np.random.default_rng(1)
    z = rng.standard_normal((n, CLASSES, len(NAMES)))
    y = _choose(z @ np.linspace(-1, 1, len(NAMES)), w, rng)
    rows = layer.iloc[np.repeat(np.arange(n), CLASSES)].reset_index(names="unit")
    rows["option"], rows[NAMES] = np.tile(np.arange(CLASSES), n), z.reshape(len(rows), -1)
    rows["y"] = rows["option"] == np.repeat(y, CLASSES)
    return lambda: mlogit(f"y ~ {TERMS} | 1", rows, lag=w, chooser="unit", alternative="option")


def _impacts(n: int) -> Callable[[], Any]:
    return _one_row(n)().impacts


CASES = [
    Case("mlogit, 8 classes, 5 regressors", _one_row, (100_000, 10_000), yardsticks=40, gb=2),
    Case("mlogit, long rows, 8 alternatives, 5 attributes", _long, (100_000, 10_000), yardsticks=40, gb=2),
    Case("mlogit impacts, 8 classes, 5 regressors", _impacts, (100_000,)),
]
