"""Small simulated layers, and the model in dense algebra, for tests."""

import geopandas as gpd
import numpy as np
from scipy.spatial import cKDTree


def dense_knn(points, k):
    n = len(points)
    w = np.zeros((n, n))
    w[np.arange(n)[:, None], cKDTree(points).query(points, k + 1)[1][:, 1:]] = 1 / k
    return w


def probit_layer(n=300, *, rho=0.0, lam=0.0, seed=0, k=5):
    """Points with text labels and an outcome drawn by dense algebra, and their dense weights."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 30 * np.sqrt(n), (n, 2))
    w, eye = dense_knn(points, k), np.eye(n)
    x, z, u = rng.normal(size=(3, n))
    zone, flag = rng.choice(["a", "b", "c"], n), rng.integers(2, size=n)
    index = 0.1 + x - 0.7 * z + 0.5 * (zone == "b") - 0.4 * flag
    latent = np.linalg.solve(eye - rho * w, index + np.linalg.solve(eye - lam * w, u))
    columns = {"y": (latent > 0).astype(int), "x": x, "z": z, "zone": zone, "flag": flag}
    geometry = gpd.points_from_xy(points[:, 0] + 5e5, points[:, 1] + 46e5, crs=32619)
    return gpd.GeoDataFrame(columns, index=[f"p{i}" for i in range(n)], geometry=geometry), w


def dense_moments(index, lags=(), error=None):
    """The latent mean and covariance. ``lags`` and ``error`` are (parameter, matrix) pairs."""
    s = eye = np.eye(len(index))
    for rho, w in lags:
        s = (eye - rho * w) @ s
    a = s if error is None else (eye - error[0] * error[1]) @ s
    return np.linalg.solve(s, index), np.linalg.inv(a.T @ a)
