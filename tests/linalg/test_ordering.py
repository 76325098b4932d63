"""The orderings: any graph gets a permutation, and the factor stays cheap."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components, maximum_flow
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

from geochoice.linalg import Pattern
from geochoice.linalg import cuts as _cuts
from geochoice.linalg import dissection as _dissection
from geochoice.linalg.minimum_degree import minimum_degree

seeded = settings(max_examples=60, deadline=None, derandomize=True, database=None)


def linked(i, j, n):
    links = sparse.csr_array((np.ones(len(i)), (i, j)), (n, n)) + sparse.eye_array(n)
    return sparse.csr_array((links + links.T).astype(bool))


def parcels(n, k, seed, far_links=0, knots=0, groups=0):
    """Second-order neighbors of random points, with a lattice of knots and scattered groups if asked."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(size=(n, 2))
    near = cKDTree(points).query(points, list(range(1, min(k + 1, n) + 1)))[1]
    a = sparse.csr_array((np.ones(near.size), near.ravel(), near.shape[1] * np.arange(n + 1)), (n, n))
    pairs, size = [np.array((a.T @ a).nonzero()), rng.integers(n, size=(2, far_links))], n
    if knots:
        cell = (points * knots).astype(int) @ [knots + 1, 1]
        pairs += [[np.arange(n), n + cell + corner] for corner in (0, 1, knots + 1, knots + 2)]
        size += (knots + 1) ** 2
    if groups:
        pairs.append([np.arange(n), size + rng.integers(groups, size=n)])
    return linked(*np.hstack(pairs), size + groups)


def superlu_flops(structure, order=None):
    """SuperLU's count for the given order, or for its own minimum degree."""
    matrix = sparse.csc_array(sparse.diags_array(2.0 * structure.sum(axis=0)) - structure)
    matrix, spec = (matrix, "MMD_AT_PLUS_A") if order is None else (matrix[order][:, order], "NATURAL")
    lower = splu(matrix, spec, diag_pivot_thresh=0, options={"SymmetricMode": True}).L
    return np.square(np.diff(lower.indptr), dtype=float).sum()


@seeded
@given(
    n=st.integers(1, 400),
    k=st.sampled_from([0, 1, 2, 6, 400]),
    seed=st.integers(0, 10**6),
    far_links=st.sampled_from([0, 5, 2000]),
    knots=st.sampled_from([0, 1, 6]),
    groups=st.sampled_from([0, 1, 50]),
    small=st.sampled_from([20, 100]),
)
def test_any_graph_gets_each_vertex_once(n, k, seed, far_links, knots, groups, small):
    structure = parcels(n, k, seed, far_links, knots, groups)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_dissection, "_SMALL", small)
        for ordering in (_dissection.nested_dissection, minimum_degree):
            np.testing.assert_array_equal(np.sort(ordering(structure)), np.arange(structure.shape[0]))


@seeded
@given(n=st.integers(10, 200), links=st.floats(0.5, 4), seed=st.integers(0, 10**6))
def test_a_cut_separates_and_is_as_small_as_the_maximum_flow(n, links, seed):
    rng = np.random.default_rng(seed)
    i, j = np.sort(rng.integers(n, size=(2, int(links * n))), axis=0)
    low, high = n // 5, n - n // 5
    kept = (i >= low) | (j < high)
    graph, band = linked(i[kept], j[kept], n), np.arange(low, high, dtype=np.int32)
    marks = np.where(np.arange(n) < low, _cuts.LEFT, _cuts.RIGHT).astype(np.int32)
    work = np.empty(7 * n + graph.nnz, np.int32)
    _cuts.cut_band(
        len(band), graph.indptr.astype(np.int64), graph.indices.astype(np.int32), band, marks, work
    )

    rest = np.flatnonzero(marks != _cuts.SEPARATOR)
    piece = connected_components(graph[rest][:, rest])[1]
    assert not set(piece[marks[rest] == _cuts.LEFT]) & set(piece[marks[rest] == _cuts.RIGHT])
    capacity = np.zeros((2 * n + 2, 2 * n + 2), np.int32)  # vertex v is entered at v and left at n + v
    capacity[n : 2 * n, :n] = n * graph.toarray()
    capacity[band, n + band] = 1
    capacity[-2, n : n + low] = capacity[high:n, -1] = n
    assert n - len(rest) == maximum_flow(sparse.csr_matrix(capacity), 2 * n, 2 * n + 1).flow_value


@pytest.mark.parametrize(
    ("extra", "ratio"), [({}, 1.1), ({"knots": 15, "groups": 8}, 1.1), ({"far_links": 1500}, 1.3)]
)
def test_the_factor_is_about_as_cheap_as_with_superlus_ordering(extra, ratio):
    structure = parcels(12_000, 6, 0, **extra)
    analysis = Pattern(structure)._analysis
    assert analysis.flops == pytest.approx(superlu_flops(structure, analysis.order), rel=0.05)
    assert analysis.flops < ratio * superlu_flops(structure)


def test_units_that_only_knots_link_stay_cheap_when_one_row_links_every_knot():
    n, side = 20_000, 40
    i, j = parcels(n, 0, 0, knots=side).nonzero()
    knots = np.arange(n, last := n + (side + 1) ** 2)
    structure = linked(np.r_[i, knots], np.r_[j, np.full(len(knots), last)], last + 1)
    assert Pattern(structure)._analysis.flops < 1e8  # a full matrix of the knots alone takes 1.6e9


def test_a_tree_is_eliminated_without_fill():
    child = np.arange(1, 3000)
    tree = linked(child, np.random.default_rng(0).integers(child), 3000)
    assert superlu_flops(tree, minimum_degree(tree)) == 4 * 2999 + 1


def test_the_order_is_the_same_on_any_number_of_threads(options, monkeypatch):
    monkeypatch.setattr(_dissection, "_SMALL", 200)
    structure, orders = parcels(8000, 6, 1, knots=10, groups=3), []
    for options.threads in (1, 4):
        orders.append(_dissection.nested_dissection(structure))
    np.testing.assert_array_equal(*orders)
