"""Least squares with one effect for each cluster of areas."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geochoice._typing import Array, Sparse
from geochoice.inference.panel.data import group_means, pairs

ABSORBED = 1e-12  # a direction that keeps less than this share of its variation is lost to the effects
SATURATED = 1e-8  # a row whose leverage is this close to one cannot be predicted from the others


class Sample:
    """A panel reduced to what the search needs.

    Rows are sorted by ``area``, and each area has at least one. ``x`` has no constant and full rank
    beside one. It is replaced by an orthonormal basis, so that nothing depends on units; ``basis``
    takes coefficients back.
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
        self.total = float(columns[:, -1] @ columns[:, -1])
        self.links = pairs(adjacency)

    def pieces(self, labels: Array) -> Array:
        """Labels under which every connected piece of a cluster is a cluster."""
        i, j = self.links
        same = labels[i] == labels[j]
        return self.joined(i[same], j[same])

    def joined(self, i: Array, j: Array) -> Array:
        """Labels of the clusters that these links form."""
        graph = sparse.csr_array((np.ones(len(i)), (i, j)), (self.n_areas, self.n_areas))
        return connected_components(graph, directed=False)[1]

    @cached_property
    def coarsest(self) -> Partition:
        """One cluster for each connected component of the graph: as far as merging can go."""
        return Partition(self, self.joined(*self.links))

    @cached_property
    def scored(self) -> Array:
        """The rows that count in the leave-one-out error: all but those that no merging makes predictable."""
        return self.coarsest.rows.leverage < 1 - SATURATED


class Rows(NamedTuple):
    """Regressors demeaned by cluster and made orthonormal, residuals, and leverages."""

    x: Array
    resid: Array
    leverage: Array


class Partition:
    """The least-squares fit for one assignment of areas to clusters.

    Making one costs O(areas); only ``rows`` and what follows from it touch the rows. Directions of ``x``
    that the effects absorb are left out of the fit and listed in ``null``.
    """

    def __init__(self, sample: Sample, labels: Array) -> None:
        self.sample = sample
        self.labels = (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
        self.sizes = np.bincount(self.labels)
        self.n_clusters = len(self.sizes)
        self.counts, means = group_means(sample.means, self.labels, sample.counts, self.n_clusters)
        between = sample.means - means[self.labels]
        root = np.vstack([sample.within_root, between * np.sqrt(sample.counts)[:, None]])
        scatter = root.T @ root
        values, vectors = np.linalg.eigh(scatter[:-1, :-1])
        kept = values > ABSORBED
        self.null = vectors[:, ~kept]
        self.whitener = vectors[:, kept] / np.sqrt(values[kept])
        self.beta = self.whitener @ (self.whitener.T @ scatter[:-1, -1])
        # Takes a row (x, y) to its whitened regressors and its residual.
        self._transform = np.zeros((len(scatter), kept.sum() + 1))
        self._transform[:-1, :-1], self._transform[:, -1] = self.whitener, np.append(-self.beta, 1)
        self.rss = float(np.sum((root @ self._transform[:, -1]) ** 2))
        self.cluster_means = means @ self._transform
        self.area_means = sample.means @ self._transform

    @property
    def identified(self) -> bool:
        return not self.null.shape[1]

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
        parted = self.labels[i] != self.labels[j]
        return i[parted], j[parted]

    @cached_property
    def rows(self) -> Rows:
        area = self.sample.area
        demeaned = self.sample.within @ self._transform
        demeaned += (self.area_means - self.cluster_means[self.labels]).take(area, axis=0)
        x = np.ascontiguousarray(demeaned[:, :-1])
        leverage = (1 / self.counts)[self.labels][area] + np.einsum("ij,ij->i", x, x)
        return Rows(x, demeaned[:, -1].copy(), leverage)

    @cached_property
    def saturated(self) -> Array:
        """Scored rows that the fit passes through whatever their outcome."""
        return self.sample.scored & (self.rows.leverage >= 1 - SATURATED)

    @cached_property
    def inflation(self) -> Array:
        """1 / (1 - leverage), which turns a residual into a leave-one-out error; zero on unscored rows."""
        return self.sample.scored / np.maximum(1 - self.rows.leverage, SATURATED)

    @cached_property
    def press(self) -> float:
        """The sum of squared leave-one-out errors."""
        return np.inf if self.saturated.any() else float(np.sum((self.rows.resid * self.inflation) ** 2))

    @property
    def loo(self) -> float:
        """The mean squared leave-one-out error; NaN where some row cannot be left out."""
        return self.press / int(self.sample.scored.sum()) if np.isfinite(self.press) else np.nan
