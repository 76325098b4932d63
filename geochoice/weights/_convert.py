"""Between libpysal's graphs and sparse matrices with labels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import Advice, InputError, listing
from geochoice._typing import Array, Graph, Sparse


def check_labels(index: pd.Index) -> None:
    """Refuse an index that cannot name the units of a graph."""
    advice = Advice(
        "Use layer.reset_index(drop=True), or set_index on a column that is unique, and build again.",
        "Choose another --id.",
    )
    if not index.is_unique:
        repeated = index[index.duplicated()].unique()
        raise InputError(
            f"A graph names units by the layer's index, but {len(repeated):,} of its labels are "
            f"repeated: {listing(repeated)}. ",
            advice,
        )
    if index.nlevels == 1 and index.hasnans:
        raise InputError("A graph names units by the layer's index, but a label is missing. ", advice)


def link_matrix(rows: Array, cols: Array, n: int) -> Sparse:
    """The binary matrix with these links, which may be repeated."""
    kind = np.int32 if max(n, len(rows)) < 2**31 else np.int64
    links = (rows.astype(kind, copy=False), cols.astype(kind, copy=False))
    return sparse.csr_array((np.ones(len(rows), bool), links), shape=(n, n)).astype(float)


def row_numbers(matrix: Sparse) -> Array:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def among(matrix: Sparse, units: Array) -> Sparse:
    """The weights among the units at these positions; the matrix itself if that is all of them in order."""
    return matrix if np.array_equal(units, np.arange(matrix.shape[0])) else matrix[units][:, units]


def to_graph(matrix: Sparse, index: pd.Index) -> Graph:
    """A Graph whose units are the labels, in their order."""
    from libpysal.graph import Graph

    check_labels(index)
    matrix = sparse.csr_array(matrix, dtype=float)
    if not (matrix.has_canonical_format and matrix.data.all()):
        matrix = matrix.copy()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    # libpysal's canonical form: both levels in the units' order, and a zero self-weight for an island.
    islands = np.flatnonzero(np.diff(matrix.indptr) == 0)
    at = matrix.indptr[islands]
    codes = [np.insert(row_numbers(matrix), at, islands), np.insert(matrix.indices, at, islands)]
    labels = index.to_flat_index()
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    pairs = pd.MultiIndex([labels, labels], codes, names=["focal", "neighbor"], verify_integrity=False)
    weights = pd.Series(np.insert(matrix.data, at, 0), index=pairs, name="weight", copy=False)
    return Graph(weights, is_sorted=True)


def is_labeled(graph: object) -> bool:
    """Whether this is a libpysal Graph or W, told without importing libpysal."""
    kind = type(graph)
    return hasattr(kind, "id_order") or (hasattr(kind, "adjacency") and hasattr(kind, "unique_ids"))


def to_matrix(graph: Any) -> tuple[Sparse, pd.Index]:
    """A Graph or a legacy W as a new float CSR matrix with no stored zeros, and the labels of its rows."""
    if hasattr(type(graph), "adjacency") and is_labeled(graph):
        matrix, labels = _from_adjacency(graph.adjacency)
    elif is_labeled(graph):
        matrix = sparse.csr_array(graph.sparse, dtype=float, copy=True)
        ids = range(graph.n) if graph.id_order is None else graph.id_order
        labels = pd.Index(list(ids), tupleize_cols=False)
    else:
        raise InputError(
            f"Expected a libpysal Graph or W, not a {type(graph).__name__}. ",
            Advice(
                "Build one with "
                "geochoice.weights.contiguity, knn or distance_band, or read one with geochoice.weights.read.",
                "Name one, such as queen or knn:6.",
            ),
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, labels


def _from_adjacency(adjacency: pd.Series) -> tuple[Sparse, pd.Index]:
    """``Graph.sparse`` is slow, and follows the order of the levels, which need not be the units'."""
    (focal, neighbor) = adjacency.index.levels
    (rows, cols) = adjacency.index.codes
    if len(rows) and min(rows.min(), cols.min()) < 0:
        raise InputError("The graph has a missing label. Build it again from a layer with a complete index.")
    rows, order = pd.factorize(rows)
    labels = focal.take(order)
    position = labels.get_indexer(neighbor)
    only_neighbors = np.unique(cols[position[cols] < 0])
    if len(only_neighbors):
        position[only_neighbors] = len(labels) + np.arange(len(only_neighbors))
        labels = labels.append(neighbor.take(only_neighbors))
    links = (rows.astype(np.int32), position.astype(np.int32)[cols])
    matrix = sparse.csr_array((adjacency.to_numpy(float), links), shape=(len(labels), len(labels)))
    return matrix, labels.rename(None)
