"""Simulated counts, drawn with dense algebra and independently of the code under test."""

import geopandas as gpd
import numpy as np
import pytest
from scipy import special
from scipy.spatial import KDTree


def _simulated(n=300, *, rho=0.0, lam=0.0, sigma=0.0, mixing=0.0, size=10, seed=0):
    """``y`` is a count with the exposure ``lots``, and ``k`` one out of ``lots`` trials. The weights are knn:5."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 2000, (n, 2))
    w = np.zeros((n, n))
    np.put_along_axis(w, KDTree(places).query(places, 6)[1][:, 1:], 0.2, axis=1)
    x = rng.standard_normal(n)
    errors = np.linalg.solve(np.eye(n) - lam * w, sigma * rng.standard_normal(n))
    latent = np.linalg.solve(np.eye(n) - rho * w, -0.5 + 0.4 * x + errors)
    lots = np.ceil(size * rng.lognormal(0, 0.6, n)).astype(int)
    rate = np.exp(latent)
    chance = special.expit(latent)
    if mixing:
        rate *= rng.gamma(1 / mixing, mixing, n)
        chance = rng.beta(chance / mixing, (1 - chance) / mixing)
    columns = {"x": x, "lots": lots, "y": rng.poisson(lots * rate), "k": rng.binomial(lots, chance)}
    return gpd.GeoDataFrame(columns, np.arange(n) + 100, geometry=gpd.points_from_xy(*places.T, crs=32619))


@pytest.fixture(scope="session")
def counts():
    return _simulated
