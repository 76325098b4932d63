"""Graphs from the distances between centroids."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from geochoice._errors import Advice, InputError
from geochoice._typing import Array, GeoSeries, Sparse
from geochoice.weights._checks import require_links
from geochoice.weights._convert import link_matrix
from geochoice.weights._geometric.nearest import Sites
from geochoice.weights._geometric.points import Points, label_ranks

_SAMPLE = 2_000


def nearest_links(geometry: GeoSeries, k: int, where: str) -> tuple[Sparse, Array]:
    """The binary matrix of each unit's k nearest, and the positions of the units that have geometry."""
    points = Points.of(geometry)
    known = points.known
    if k >= len(known):
        raise InputError(
            Advice(f"k={k}", f"k = {k}"),
            f" is too many: {where} has only {len(known):,} units with geometry, and a unit is not "
            "its own neighbor. Use a smaller k.",
        )
    sites = Sites(points.xyz[known], label_ranks(geometry.index)[known], points.resolution)
    return link_matrix(np.repeat(known, k), known[sites.neighbors(k)].ravel(), len(geometry)), known


def radius_links(geometry: GeoSeries, radius: float) -> tuple[Sparse, Array]:
    """The binary matrix of units within a radius, and the positions of the units that have geometry."""
    points = Points.of(geometry)
    known = points.known
    reach = radius + points.resolution
    tree = cKDTree(points.xyz[known], balanced_tree=False)
    links = count_links(tree.data, tree, reach) - tree.n
    require_links(links, f"A radius of {radius:,.10g} m", "Use a smaller radius, or knn.")
    rows, cols = known.astype(np.int32)[tree.query_pairs(reach, output_type="ndarray").T]
    near = points.within(rows, cols, radius)
    rows, cols = rows[near], cols[near]
    return link_matrix(np.r_[rows, cols], np.r_[cols, rows], len(geometry)), known


def count_links(points: np.ndarray, tree: cKDTree, reach: float) -> float:
    """How many of the tree's points are within reach of these points; from a sample if they are many."""
    sample = np.random.default_rng(0).choice(len(points), min(len(points), _SAMPLE), replace=False)
    return cKDTree(points[sample], leafsize=1).count_neighbors(tree, reach) * len(points) / len(sample)
