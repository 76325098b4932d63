import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import W
from scipy import sparse
from weights.shapes import grid, links, scatter, shuffled

import geochoice as gc
from geochoice.weights import contiguity, describe, distance_band, knn
from geochoice.weights._convert import to_graph, to_matrix
from geochoice.weights._spec import GraphSpec

DENSE = np.array([[0, 2, 0, 1], [0, 0, 0, 0], [3, 0, 0, 0], [0, 0, 4, 0.0]])
LABELS = [
    pd.RangeIndex(4),
    pd.Index([30, 10, 40, 20], name="id"),
    pd.Index(["d", "b", "a", "c"]),
    pd.CategoricalIndex(["d", "b", "a", "c"]),
]


@pytest.mark.parametrize("labels", LABELS)
def test_our_graph_behaves_as_libpysals_own(labels):
    ours = to_graph(sparse.csr_array(DENSE), labels)
    theirs = Graph.from_sparse(sparse.csr_array(DENSE), list(labels))
    assert ours == theirs
    np.testing.assert_array_equal(ours.sparse.toarray(), DENSE)
    np.testing.assert_array_equal(ours.lag(np.arange(4.0)), DENSE @ np.arange(4))
    np.testing.assert_array_equal(ours.to_W().full()[0], DENSE)
    assert ours.neighbors == theirs.neighbors
    assert ours[labels[0]].to_dict() == {labels[1]: 2, labels[3]: 1}
    assert list(ours.isolates) == [labels[1]]
    assert ours.transform("r") == theirs.transform("r")
    assert ours.higher_order(2) == theirs.higher_order(2)
    assert ours.subgraph(list(labels[[3, 2]])) == theirs.subgraph(list(labels[[3, 2]]))
    assert ours.union(theirs).nonzero == 4
    assert pickle.loads(pickle.dumps(ours)) == ours


@pytest.mark.parametrize("labels", LABELS[:3])
def test_to_matrix_follows_the_labels(labels):
    graph = Graph.from_sparse(sparse.csr_array(DENSE), list(labels))
    unsorted = Graph.from_arrays(*graph.index_pairs, graph.adjacency.to_numpy(), is_sorted=True)
    for each in (graph, unsorted, graph.to_W(), to_graph(sparse.csr_array(DENSE), labels)):
        matrix, found = to_matrix(each)
        assert list(found) == list(labels)
        assert matrix.nnz == 4
        np.testing.assert_array_equal(matrix.toarray(), DENSE)


def test_a_legacy_w_is_copied_and_a_unit_may_be_only_a_neighbor():
    w = W({"b": ["a"], "a": ["b", "c"], "c": ["a"]})
    matrix, labels = to_matrix(w)
    assert matrix[labels.get_loc("a"), labels.get_loc("c")] == 1
    matrix.data[:] = 0
    assert w.sparse.sum() == 4
    matrix, labels = to_matrix(Graph.from_arrays(["b"], ["a"], [2.0], is_sorted=True))
    assert (list(labels), matrix.toarray().tolist()) == (["b", "a"], [[0, 2], [0, 0]])


def test_a_two_level_index_gives_tuples():
    frame = grid(2).assign(block=[2, 2, 1, 1], lot=list("abab")).set_index(["block", "lot"])
    graph = contiguity(frame, rook=True)
    assert list(to_matrix(graph)[1]) == list(frame.index)
    assert ((2, "a"), (1, "a")) in links(graph)


def test_esda_accepts_it():
    import esda

    frame = shuffled(grid(6).rename(index=lambda i: f"p{i}"))
    y, graph = frame.centroid.x.to_numpy(), contiguity(frame)
    w, z = graph.transform("r").sparse.toarray(), y - y.mean()
    assert pytest.approx(z @ w @ z / (z @ z)) == esda.Moran(y, graph, permutations=0).I
    assert graph == Graph.build_contiguity(frame, rook=False)


def test_describe():
    found = describe(to_graph(sparse.block_diag([np.zeros((1, 1)), DENSE]), pd.Index(list("vwxyz"))))
    assert (found.n, found.links, found.pairs, found.components, found.symmetric) == (5, 4, 4, 2, False)
    assert list(found.islands) == ["v", "x"]
    assert found.neighbors.tolist() == [0, 2, 0, 1, 1]
    assert found.component.tolist() == [1, 0, 0, 0, 0]
    assert "Islands     2: 'v', 'x'" in str(found)
    assert "tolerance" in str(found)
    assert "tolerance" not in str(describe(contiguity(grid(3))))


def test_specs():
    frame = shuffled(grid(4, gap=0))
    cases = {
        " Queen ": contiguity(frame),
        "ROOK": contiguity(frame, rook=True),
        "queen:35": contiguity(frame, tolerance=35),
        "rook: 0.5 m": contiguity(frame, rook=True, tolerance=0.5),
        "knn:3": knn(frame, 3),
        "band:1e2": distance_band(frame, 100),
    }
    for spec, graph in cases.items():
        assert GraphSpec.parse(spec).graph(frame) == graph
        assert (GraphSpec.parse(spec).matrix(frame.set_axis([0] * 16)) != graph.sparse).nnz == 0


@pytest.mark.parametrize("spec", ["", "bishop", "knn", "knn:", "knn:6m", "band:-3", "band:1,5", "w.gal"])
def test_bad_specs(spec):
    with pytest.raises(gc.InputError, match=r'does not name a graph.*"knn:6"'):
        GraphSpec.parse(spec)


def test_a_spec_does_not_import_libpysal():
    code = "import sys, geochoice.weights._spec; assert 'libpysal' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: contiguity(grid(2).set_axis([1, 1, 2, 3])), "repeated: 1.*reset_index"),
        (lambda: knn(grid(2).set_axis([1, np.nan, 2, 3]), 1), "label is missing"),
        (lambda: contiguity(pd.DataFrame({"x": [1]})), "no geometry"),
        (lambda: contiguity(grid(2).iloc[:0]), "no rows"),
        (lambda: contiguity(grid(2).set_geometry([None] * 4)), "only empty geometry"),
        (lambda: contiguity(grid(2), tolerance=-1), "tolerance must be a number of meters"),
        (lambda: distance_band(grid(2), "300"), "radius must be a number of meters"),
        (lambda: distance_band(grid(2), np.nan), "radius must be a number of meters"),
        (lambda: distance_band(grid(2), 0), "above zero"),
        (lambda: knn(scatter(5), 5), "only 5 units"),
        (lambda: knn(scatter(5), 2.5), "whole number"),
        (lambda: knn(scatter(5), True), "whole number"),
        (lambda: describe("queen"), "Expected a libpysal Graph"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(gc.InputError, match=message):
        call()
