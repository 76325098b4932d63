"""A simulated layer with an outcome for every latent model."""

import warnings
from functools import cache

import geopandas as gpd
import numpy as np
import pytest

import geochoice as gc
from geochoice.models.registry import MODELS

OUTCOMES = {
    "probit": ("yes", {}),
    "ordered_probit": ("grade", {}),
    "tobit": ("amount", {}),
    "sequential_probit": ("use", {}),
    "linear": ("number", {}),
    "poisson": ("count", {"exposure": "lots"}),
    "binomial": ("hits", {"trials": "lots"}),
}


def simulated(n=380, rho=0.5, seed=0):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 2000, (n, 2))
    layer = gpd.GeoDataFrame(geometry=gpd.points_from_xy(*xy.T), crs=32619, index=np.arange(n) + 100)
    layer["a"], layer["b"], layer["noise"] = rng.standard_normal((3, n))
    layer["kind"] = rng.choice(["a", "b", "c"], n, p=[0.5, 0.3, 0.2])
    layer["ward"] = rng.integers(0, 25, n)
    layer["lots"] = rng.integers(3, 12, n)
    links = gc.weights.knn(layer, 6).sparse.toarray() > 0
    index = layer.a - 0.5 * layer.b + 0.8 * (layer.kind == "b") + 0.5 * rng.standard_normal(25)[layer.ward]
    index += 0.6 * np.sin(xy[:, 0] / 350) - 0.3
    latent = np.linalg.solve(np.eye(n) - rho * links / 6, index + rng.standard_normal(n))
    layer["number"] = latent
    layer["yes"] = (latent > 0).astype(int)
    layer["grade"] = np.digitize(latent, [-1, 1])
    layer["use"] = np.array(["farm", "house", "shop"])[layer.grade]
    layer["amount"] = latent.clip(0)
    layer["count"] = rng.poisson(layer.lots * np.exp(0.4 * latent - 1))
    layer["hits"] = rng.binomial(layer.lots, 1 / (1 + np.exp(-0.6 * latent)))
    return layer


@pytest.fixture(scope="session")
def layer():
    return simulated()


@pytest.fixture(scope="session")
def fit_of(layer):
    """Fits a model by its name, given the formula's right side. Equal calls share their fit."""

    @cache
    def fit(model, right, **options):
        outcome, own_options = OUTCOMES[model]
        with warnings.catch_warnings(action="ignore"):  # some models lack terms on purpose
            return getattr(gc, model)(f"{outcome} ~ {right}", layer, **own_options, **options)

    return fit


@pytest.fixture(params=[name for name in OUTCOMES if name in MODELS])
def model(request):
    return request.param
