"""The estimators of R's spldv and McSpatial, written out with dense algebra from their papers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from peers import stored
from scipy import optimize, stats

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")
LINKS = {"probit": stats.norm, "logit": stats.logistic}
FORMULA = "is_lagged ~ x + z"


class Dense:
    """A binary lag model, P(y = 1) = F(μ/σ). The first column of ``x`` is the constant."""

    def __init__(self, y, x, weights, link):
        self.signs = 2 * y - 1
        self.x = x
        self.weights = weights
        self.link = LINKS[link]
        lagged = weights @ x[:, 1:]
        self.instruments = np.linalg.qr(np.c_[x, lagged, weights @ lagged])[0]

    def index(self, params):
        multiplier = np.linalg.inv(np.eye(len(self.x)) - params[-1] * self.weights)
        return multiplier @ self.x @ params[:-1] / np.linalg.norm(multiplier, axis=1)

    def residuals(self, index):
        return self.signs * np.exp(self.link.logpdf(index) - self.link.logcdf(self.signs * index))

    def solve(self, equations, size):
        return optimize.least_squares(equations, np.zeros(size), xtol=1e-12, ftol=1e-12, gtol=1e-12).x

    def gmm(self):
        """Pinkse and Slade, "Contracting in space", with the weight matrix (H'H)⁻¹."""
        return self.solve(
            lambda params: self.residuals(self.index(params)) @ self.instruments, self.x.shape[1] + 1
        )

    def marginal(self):
        def root_loss(params):
            return np.sqrt(-self.link.logcdf(self.signs * self.index(params)))

        return self.solve(root_loss, self.x.shape[1] + 1)

    def linearized(self):
        """Klier and McMillen, "Clustering of auto supplier plants in the United States", with HC3 errors."""
        beta = self.solve(lambda beta: self.residuals(self.x @ beta) @ self.x, self.x.shape[1])
        index = self.x @ beta
        slope = (self.residuals(index - 1e-5) - self.residuals(index + 1e-5)) / 2e-5
        gradient = slope[:, None] * np.c_[self.x, self.weights @ index]
        projected = self.instruments @ (self.instruments.T @ gradient)
        response = self.residuals(index) + slope * index
        solver = np.linalg.pinv(projected)
        params = solver @ response
        leverage = (projected * solver.T).sum(axis=1)
        errors = (response - projected @ params) / (1 - leverage)
        return params, np.linalg.norm(solver * errors, axis=1)


@pytest.fixture(scope="module")
def layer():
    return stored.points().nsmallest(200, "east")


def dense(layer, link):
    x = np.c_[np.ones(len(layer)), layer[["x", "z"]]]
    return Dense(layer["is_lagged"].to_numpy(), x, stored.nearest(layer), link)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("method", ["gmm", "marginal"])
def test_gmm_and_marginal_likelihood_reach_the_dense_optimum(layer, link, method):
    fit = getattr(gc, link)(FORMULA, layer, lag="knn:5", method=method)
    assert_allclose(fit.params, getattr(dense(layer, link), method)(), atol=1e-4)


@pytest.mark.parametrize("link", LINKS)
def test_linearized_gmm_equals_the_dense_regressions(layer, link):
    fit = getattr(gc, link)(FORMULA, layer, lag="knn:5", method="lgmm")
    params, bse = dense(layer, link).linearized()
    assert_allclose(fit.params, params, atol=1e-6)
    assert_allclose(fit.bse, bse, atol=1e-6)


def test_a_linearized_estimate_past_the_stable_range_refuses_to_predict():
    layer = stored.points()
    layer["y"] = gc.simulate.probit("x + z", layer, [0, 1, -1, 0.9], lag="knn:5", seed=0)
    with pytest.warns(gc.EstimationWarning, match="outside its stable range"):
        fit = gc.probit("y ~ x + z", layer, lag="knn:5", method="lgmm")
    assert fit.params["rho"] > 1
    assert not fit.converged
    for use in (fit.predict, fit.impacts, fit.to_geodataframe):
        with pytest.raises(gc.EstimationError, match="exact method"):
            use()
    with pytest.warns(gc.EstimationWarning, match="left unadjusted"):
        adjusted = gc.probit("y ~ x + z", layer, lag="knn:5", method="algmm")
    pd.testing.assert_series_equal(adjusted.params, fit.params)
    with pytest.raises(gc.EstimationError, match="no model to draw from"):
        gc.probit("y ~ x + z", layer, lag="knn:5", method="lgmm", cov="bootstrap")


@pytest.mark.parametrize("link", LINKS)
def test_the_dense_regressions_equal_spldv_on_katrina(real_data, link):
    """Where the real layers are at hand, this ties the algebra above to spldv 0.1.4."""
    folder = real_data / "katrina"
    data = pd.read_csv(folder / "katrina.csv")
    links = pd.read_csv(folder / "katrina_knn11.csv")
    reference = pd.read_json(folder / "reference.json", typ="series")
    weights = np.zeros((len(data), len(data)))
    weights[links["focal"], links["neighbor"]] = links["weight"]
    x = np.c_[np.ones(len(data)), data[reference["names"][1:-1]]]
    params, bse = Dense(data["y1"].to_numpy(), x, weights, link).linearized()
    assert_allclose(params, reference[f"spldv_lgmm_{link}"]["params"], atol=1e-4)
    assert_allclose(bse, reference[f"spldv_lgmm_{link}"]["bse"], atol=1e-4)
