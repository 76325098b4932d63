"""The field's prior, which is centered on the log density of the units."""

import geopandas as gpd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")
SPACING = 150.0
VILLAGES = np.array([[-350, -200], [300, -250], [50, 350]])
VILLAGE_SD = 150.0


def villages(size, generator):
    """Simulated units in three villages, with the log of the density that they were drawn from."""
    places = VILLAGES[generator.integers(3, size=size)] + generator.normal(0, VILLAGE_SD, (size, 2))
    density = sum(stats.norm.pdf(places, center, VILLAGE_SD).prod(axis=1) for center in VILLAGES)
    columns = {"x": generator.normal(size=size), "crowding": np.log(density) - np.log(density).mean()}
    geometry = gpd.points_from_xy(*(places + np.array([5e5, 4e6])).T, crs=32619)
    return gpd.GeoDataFrame(columns, geometry=geometry)


def lattice(layer):
    """The bilinear weights of the knots at the units, and the lattice's Laplacian.

    The layer's middle is a cell's middle, and three rows of knots surround each occupied cell.
    """
    places = layer.get_coordinates().to_numpy()
    places = (places - (places.min(axis=0) + places.max(axis=0)) / 2) / SPACING + 0.5
    grid = np.mgrid[-20:21, -20:21].reshape(2, -1).T
    middles = np.unique(np.floor(places), axis=0) + 0.5
    knots = grid[np.abs(grid[:, None] - middles).max(axis=2).min(axis=1) < 4]
    weights = (1 - np.abs(places[:, None] - knots)).clip(min=0).prod(axis=2)
    linked = np.abs(knots[:, None] - knots).sum(axis=2) == 1
    return weights, np.diag(linked.sum(axis=1)) - linked


def dense_fit(layer, *, crowding=True):
    """The Gaussian model y ~ x with a field, from its covariance matrix: coefficients, σ and the field at the units."""
    weights, laplacian = lattice(layer)
    size = len(laplacian)
    eigenvalues, eigenvectors = np.linalg.eigh(laplacian)
    modes = weights @ eigenvectors
    counts = weights.sum(axis=0)
    smoothed = [np.linalg.solve(np.eye(size) + reach * laplacian, counts) for reach in (2, size / 20)]
    log_density = weights @ np.log(np.transpose(smoothed) + 0.01)
    log_density = log_density - log_density.mean(axis=0) if crowding else np.zeros_like(log_density)
    x = np.c_[np.ones(len(layer)), layer["x"]]
    y = layer["y"].to_numpy()

    def profile(logs):
        a, b, noise_variance = np.exp(logs)
        mode_precision = a * (eigenvalues + 1 / size) + b * eigenvalues**2
        field_covariance = (modes / mode_precision) @ modes.T + log_density @ log_density.T / a
        precision = np.linalg.inv(field_covariance + noise_variance * np.eye(len(y)))
        beta = np.linalg.solve(x.T @ precision @ x, x.T @ precision @ y)
        residuals = y - x @ beta
        llf = (np.linalg.slogdet(precision / (2 * np.pi))[1] - residuals @ precision @ residuals) / 2
        log_prior = -(np.log(b / a) ** 2) / 8
        return -(llf + log_prior), beta, field_covariance @ precision @ residuals

    best = optimize.minimize(lambda logs: profile(logs)[0], np.zeros(3), method="BFGS")
    _, beta, field = profile(best.x)
    return beta[1], np.exp(best.x[2] / 2), field - field.mean()


def test_an_uncensored_tobit_equals_the_dense_gaussian_model():
    generator = np.random.default_rng(0)
    layer = villages(200, generator)
    wave = np.sin(layer.geometry.x / 200)
    layer["y"] = layer["x"] + 0.8 * layer["crowding"] + wave + generator.normal(size=200)
    fit = gc.tobit("y ~ x", layer, left=None, field=SPACING)
    found = fit.to_geodataframe()["field"]

    slope, sigma, field = dense_fit(layer)
    assert_allclose(fit.params[["x", "sigma"]], [slope, sigma], rtol=1e-4)
    assert_allclose(found, field, atol=1e-3)
    assert np.abs(found - dense_fit(layer, crowding=False)[2]).max() > 0.1  # so the comparison can tell


def test_a_probit_finds_that_the_outcome_falls_off_at_every_edge():
    """Few units lie at the edges, so a prior centered on zero would shrink the field there toward the mean."""
    shares = []
    for seed in range(4):
        generator = np.random.default_rng(seed)
        layer = villages(500, generator)
        layer["y"] = layer["x"] + 0.6 * layer["crowding"] + generator.normal(size=500) > 0
        field = gc.probit("y ~ x", layer, field=True).to_geodataframe()["field"]
        edge = layer["crowding"].nsmallest(50).index
        shares.append(field[edge].mean() / (0.6 * layer["crowding"][edge].mean()))
    assert np.mean(shares) > 0.6
