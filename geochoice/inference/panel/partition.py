"""Least squares with one effect for each cluster of areas.

By the Frisch-Waugh-Lovell theorem, β is the fit of y on X after both are demeaned by cluster. Their scatter
matrix is the scatter within areas, which never changes, plus that of the areas' means about their cluster's.
So a partition is fitted from the areas' means alone.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geochoice._typing import Array, Sparse
from geochoice.inference.panel.data import group_means, pairs, row_dot

# Both are safety margins above rounding error.
ABSORBED = 1e-12  # a direction of X that keeps less than this share of its variation is lost to the effects
SATURATED = 1e-8  # a row whose leverage is this close to one cannot be predicted from the others


class Sample:
    """A panel reduced to what the search needs.

    X is centered and replaced by an orthonormal basis, so that nothing depends on units. Matrices hold
    those columns and then the centered outcome.

    Parameters
    ----------
    y, x
        The outcome and the regressors. ``x`` has no constant, and full rank beside one.
    area
        Each row's area, ascending. Each area has at least one row.
    adjacency
        The areas' symmetric binary adjacency.

    Attributes
    ----------
    center
        The means of the original columns.
    basis
        Takes coefficients of the orthonormal columns to those of the original ones.
    counts, means
        Each area's number of rows and its column means.
    within, within_root
        The rows less their area's means, and a triangular R with R'R equal to their scatter matrix.
    first_row
        Area a has the rows from ``first_row[a]`` up to ``first_row[a + 1]``.
    tss
        The outcome's total sum of squares.
    links
        Each pair of neighbors, once.
    """

    def __init__(self, y: Array, x: Array, area: Array, adjacency: Sparse) -> None:
        self.area = area
        self.adjacency = adjacency
        self.n_rows = len(y)
        self.n_areas = adjacency.shape[0]
        self.center = np.append(x.mean(axis=0), y.mean())
        orthonormal, triangle = np.linalg.qr(x - self.center[:-1])
        self.basis = np.linalg.inv(triangle)
        columns = np.column_stack([orthonormal, y - self.center[-1]])
        self.counts, self.means = group_means(columns, area, np.ones(len(y)), self.n_areas)
        self.within = columns - self.means[area]
        self.within_root = np.linalg.qr(self.within, mode="r")
        self.first_row = np.searchsorted(area, np.arange(self.n_areas + 1))
        self.tss = float(columns[:, -1] @ columns[:, -1])
        self.links = pairs(adjacency)

    def components(self, i: Array, j: Array) -> Array:
        """Labels of the connected components of the graph that has only the links (i, j)."""
        graph = sparse.csr_array((np.ones(len(i)), (i, j)), (self.n_areas, self.n_areas))
        return connected_components(graph, directed=False)[1]

    def connected_pieces(self, labels: Array) -> Array:
        """Labels under which every connected piece of a cluster is a cluster."""
        i, j = self.links
        same_cluster = labels[i] == labels[j]
        return self.components(i[same_cluster], j[same_cluster])

    def finest(self) -> Partition:
        """One cluster for each area: the within fit."""
        return Partition(self, np.arange(self.n_areas))

    @cached_property
    def coarsest(self) -> Partition:
        """One cluster for each connected component of the graph: as far as merging can go."""
        return Partition(self, self.components(*self.links))

    @cached_property
    def scored(self) -> Array:
        """The rows that count in the leave-one-out error: all but those that no merging makes predictable."""
        return self.coarsest.rows.leverage < 1 - SATURATED


class Rows(NamedTuple):
    """Regressors demeaned by cluster and whitened, residuals, and leverages hᵢ = 1/n_cluster + xᵢ'xᵢ."""

    x: Array
    resid: Array
    leverage: Array


class Partition:
    """The least-squares fit for one assignment of areas to clusters.

    Making one costs O(areas); only ``rows`` and what follows from it touch the rows.

    Parameters
    ----------
    labels
        Each area's cluster, as a nonnegative integer. The attribute is renumbered to leave no gaps.

    Attributes
    ----------
    sizes, counts
        Each cluster's number of areas, and of rows.
    absorbed
        As columns, the directions of X that the effects absorb. They are left out of the fit.
    whitener
        Takes the other directions of the demeaned X to orthonormal columns.
    beta, rss
        The coefficients of the sample's orthonormal columns, and the residual sum of squares.
    cluster_means, area_means
        The means of the whitened regressors and, in the last column, of y − Xβ. For a cluster that is its
        effect.
    """

    def __init__(self, sample: Sample, labels: Array) -> None:
        self.sample = sample
        new_label = np.cumsum(np.bincount(labels) > 0) - 1
        self.labels = new_label[labels]
        self.sizes = np.bincount(self.labels)
        self.n_clusters = len(self.sizes)
        self.counts, means = group_means(sample.means, self.labels, sample.counts, self.n_clusters)

        between = sample.means - means[self.labels]
        scatter_root = np.vstack([sample.within_root, between * np.sqrt(sample.counts)[:, None]])
        scatter = scatter_root.T @ scatter_root
        eigenvalues, eigenvectors = np.linalg.eigh(scatter[:-1, :-1])
        kept = eigenvalues > ABSORBED
        self.absorbed = eigenvectors[:, ~kept]
        self.whitener = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
        self.beta = self.whitener @ (self.whitener.T @ scatter[:-1, -1])

        # Takes a row (x, y) to its whitened regressors and y − xβ.
        self._transform = np.zeros((len(scatter), kept.sum() + 1))
        self._transform[:-1, :-1] = self.whitener
        self._transform[:, -1] = np.append(-self.beta, 1)
        self.rss = float(np.sum((scatter_root @ self._transform[:, -1]) ** 2))
        self.cluster_means = means @ self._transform
        self.area_means = sample.means @ self._transform

    @property
    def identified(self) -> bool:
        """Whether the effects leave every coefficient estimable."""
        return self.absorbed.shape[1] == 0

    @property
    def df_resid(self) -> int:
        return self.sample.n_rows - self.n_clusters - self.whitener.shape[1]

    @cached_property
    def members(self) -> tuple[Array, Array]:
        """Areas sorted by cluster, and where each cluster starts among them."""
        return np.argsort(self.labels, kind="stable"), np.append(0, np.cumsum(self.sizes))

    @cached_property
    def borders(self) -> tuple[Array, Array]:
        """The pairs of neighbors that are in different clusters."""
        i, j = self.sample.links
        differ = self.labels[i] != self.labels[j]
        return i[differ], j[differ]

    @cached_property
    def rows(self) -> Rows:
        area = self.sample.area
        demeaned = self.sample.within @ self._transform
        demeaned += (self.area_means - self.cluster_means[self.labels]).take(area, axis=0)
        x = np.ascontiguousarray(demeaned[:, :-1])
        leverage = (1 / self.counts)[self.labels][area] + row_dot(x, x)
        return Rows(x, demeaned[:, -1].copy(), leverage)

    @cached_property
    def saturated(self) -> Array:
        """Scored rows that the fit passes through whatever their outcome."""
        return self.sample.scored & (self.rows.leverage >= 1 - SATURATED)

    @cached_property
    def loo_weights(self) -> Array:
        """1 / (1 − hᵢ), which turns a residual into a leave-one-out error; zero on unscored rows."""
        return self.sample.scored / np.maximum(1 - self.rows.leverage, SATURATED)

    @cached_property
    def press(self) -> float:
        """PRESS = Σ (eᵢ / (1 − hᵢ))², the sum of squared leave-one-out errors."""
        if self.saturated.any():
            return np.inf
        return float(np.sum((self.rows.resid * self.loo_weights) ** 2))

    @property
    def loo(self) -> float:
        """The mean squared leave-one-out error; NaN where some row cannot be left out."""
        if not np.isfinite(self.press):
            return np.nan
        return self.press / int(self.sample.scored.sum())
