import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import cKDTree

from geochoice.design.covariance import CovarianceRequest
from geochoice.inference.covariance.sandwich import (
    Clustered,
    Conley,
    Network,
    inverse_information,
    long_run_variance,
)

N = 300
SEEN = np.ones(N, bool)


def links(points, k=4):
    neighbors = cKDTree(points).query(points, k + 1)[1][:, 1:].ravel()
    return sparse.csr_array((np.ones(len(neighbors)), (np.repeat(np.arange(len(points)), k), neighbors)))


@pytest.fixture
def points():
    return np.random.default_rng(0).uniform(0, 1000, (N, 2))


def test_conley_is_the_bartlett_window_in_each_coordinate(points):
    exact = np.maximum(1 - np.abs(points[:, None] - points) / 200, 0).prod(axis=2)
    variance = Conley(points, 200, SEEN)
    kernel = variance(np.eye(N)) * (1 - variance.mean_weight)
    assert variance.mean_weight == pytest.approx(exact.mean(), rel=1e-3)
    np.testing.assert_allclose(kernel.diagonal(), 1)
    assert np.abs(kernel - exact).max() < 1 / 16
    assert np.median(np.abs(kernel - exact)[exact > 0]) < 1e-12
    assert np.linalg.eigvalsh(kernel)[0] > -1e-12


def test_units_far_apart_or_without_coordinates_are_independent(points):
    points[:5] = np.nan
    np.testing.assert_allclose(Conley(points, 1e-9, SEEN)(np.eye(N)), np.eye(N) * N / (N - 1), atol=1e-12)


def test_network_kernel_is_the_overlap_of_balls(points):
    w = links(points)
    balls = (shortest_path(w, directed=False, unweighted=True) <= 2).astype(float)
    exact = balls @ balls.T / np.sqrt(np.outer(*[balls.sum(axis=1)] * 2))
    np.testing.assert_allclose(Network([w], 4, SEEN)(np.eye(N)), exact / (1 - exact.mean()), atol=1e-12)


def test_clusters_count_only_groups_with_an_outcome():
    groups = np.arange(N) % 20
    exact = (groups[:, None] == groups) * 19 / 18
    np.testing.assert_allclose(Clustered(groups, groups > 0)(np.eye(N)), exact)


def test_default_uses_distance_only_where_links_are_short(points):
    def name(w, xy):
        return long_run_variance(CovarianceRequest("hac", [w], xy), SEEN).name

    assert "Conley" in name(links(points), points)
    assert "graph" in name(links(points), None)
    assert "graph" in name(links(points[::-1]), points)
    assert "graph" in name(links(points), np.zeros((N, 2)))


def test_singular_information_gives_no_numbers():
    assert np.isnan(inverse_information(np.ones((2, 2)))).all()
    assert np.isnan(inverse_information(np.diag([1.0, 0.0]))).all()
    np.testing.assert_allclose(inverse_information(np.diag([1e20, 1e-20])), np.diag([1e-20, 1e20]))


def test_bias_correction_extrapolates_only_upward_in_any_basis(points):
    rng = np.random.default_rng(1)
    variance = long_run_variance(CovarianceRequest("hac", [links(points)], points), SEEN)
    scores = np.column_stack([np.sin(points[:, 0] / 90), rng.normal(size=(N, 3))])
    wide, narrow = variance.plain(scores), Conley(points, variance.bandwidth / 3, SEEN)(scores)
    assert variance(scores[:, :1])[0, 0] == pytest.approx(1.5 * wide[0, 0] - 0.5 * narrow[0, 0])
    assert np.linalg.eigvalsh(variance(scores) - wide)[0] > -1e-9
    basis = rng.normal(size=(4, 4)) * [1e-8, 1, 1e8, 0]
    np.testing.assert_allclose(variance(scores @ basis[:, :3]), variance(scores @ basis)[:3, :3], rtol=1e-7)
    basis[:, 3] = 1
    np.testing.assert_allclose(variance(scores @ basis), basis.T @ variance(scores) @ basis, rtol=1e-7)
