"""What the panel estimators take and return."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geochoice._typing import Array, Sparse
from geochoice.inference.estimate import Estimate


@dataclass(frozen=True)
class Panel:
    """The rows that have an outcome, sorted by area.

    Attributes
    ----------
    y, x
        The outcome and the regressors.
    area
        Each row's area, as a position in ``adjacency``. An area may have no row.
    adjacency
        Symmetric and binary, with a zero diagonal.
    """

    y: Array
    x: Array
    area: Array
    adjacency: Sparse

    @property
    def n_areas(self) -> int:
        return self.adjacency.shape[0]


@dataclass
class PanelFit:
    """An estimate with the areas' effects.

    Attributes
    ----------
    effect, effect_se
        Each area's effect and its standard error.
    loo
        The mean squared leave-one-out error.
    """

    estimate: Estimate
    effect: Array
    effect_se: Array
    loo: float


def pairs(adjacency: Sparse) -> tuple[Array, Array]:
    """Each pair of neighbors (i, j), once, with i < j."""
    upper = sparse.triu(adjacency, 1).tocoo()
    return upper.row.astype(np.int64), upper.col.astype(np.int64)


def group_means(values: Array, groups: Array, weights: Array, n_groups: int) -> tuple[Array, Array]:
    """Each group's total weight, and its weighted column means (zero for an empty group).

    Parameters
    ----------
    values
        A matrix.
    groups, weights
        Each row's group, from 0 to ``n_groups - 1``, and its weight.
    """
    totals = np.bincount(groups, weights, n_groups)
    sums = np.empty((n_groups, values.shape[1]))
    for k, column in enumerate(values.T):
        sums[:, k] = np.bincount(groups, column * weights, n_groups)
    return totals, sums / np.where(totals > 0, totals, 1)[:, None]


def row_dot(a: Array, b: Array) -> Array:
    """The inner product of each row of ``a`` with the same row of ``b``."""
    return np.einsum("ij,ij->i", a, b)


def gaussian_llf(rss: float, n: int) -> float:
    """−(n/2)(log(2π RSS/n) + 1): the log-likelihood of n independent normal errors, at their best variance."""
    with np.errstate(divide="ignore"):
        return float(-n / 2 * (np.log(2 * np.pi * rss / n) + 1))
