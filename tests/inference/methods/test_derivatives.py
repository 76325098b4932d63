"""Every analytic derivative against central differences."""

from itertools import product

import numpy as np
import pytest

from geochoice.families.links import LOGIT, PROBIT
from geochoice.inference.methods.gmm import Moments
from geochoice.inference.methods.index import generalized_residuals, index_and_jacobian, reduced_form
from geochoice.inference.methods.instruments import instruments
from geochoice.inference.methods.linearized import adjustment
from geochoice.inference.methods.marginal import Marginal
from geochoice.inference.methods.pairwise import Pairwise, linked_pairs
from geochoice.latent.autoregressive import Process
from geochoice.latent.local_errors import ConstantCorrelation, MovingAverage

BETA = np.array([0.1, 0.9, -1.1])
MODELS = {
    "two lags and error": lambda d: (Process(60, [d.w, d.far], d.w), [0.4, -0.2, 0.3]),
    "ma": lambda d: (MovingAverage(60, (), d.w), [0.6]),
    "constant": lambda d: (ConstantCorrelation(60, (), d.w), [0.2]),
}


def differenced(function, point):
    return np.array([(function(point + h) - function(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))]).T


@pytest.fixture(params=MODELS)
def case(request, make_world):
    d = make_world(60)
    process, theta = MODELS[request.param](d)
    q = (2 * d.plain["y"].to_numpy() - 1) * (np.arange(60) % 3 > 0)
    return process, np.r_[BETA, theta], np.column_stack([np.ones(60), d.plain[["x1", "x2"]]]), q


def at(process, params, x):
    latent = process.at(params[3:])
    return latent, reduced_form(latent, x @ params[:3])


def test_index(case):
    process, params, x, _ = case
    expected = differenced(lambda p: at(process, p, x)[1], params)
    np.testing.assert_allclose(index_and_jacobian(process.at(params[3:]), x, BETA)[1], expected, atol=1e-4)


@pytest.mark.parametrize("name", ["marginal probit", "marginal logit", "gmm probit", "gmm logit", "pairwise"])
def test_gradient_and_curvature_by_the_coefficients(case, name):
    process, params, x, q = case
    link, latent = LOGIT if "logit" in name else PROBIT, process.at(params[3:])
    if name == "pairwise":
        criterion = Pairwise(process, q, linked_pairs(process.weights, q != 0)[0])
    else:
        criterion = (
            Moments(link, q, instruments(process, x, q != 0, 2)) if "gmm" in name else Marginal(link, q)
        )
    x = reduced_form(latent, x)
    value, gradient, curvature = criterion.derivatives(latent, x @ BETA, x)
    assert value == pytest.approx(criterion.value(latent, x @ BETA))
    np.testing.assert_allclose(
        gradient, differenced(lambda b: criterion.value(latent, x @ b), BETA), atol=1e-6
    )
    expected = -differenced(lambda b: criterion.derivatives(latent, x @ b, x)[1], BETA)
    np.testing.assert_allclose(curvature, expected, atol=1e-5)


@pytest.mark.parametrize("link", [PROBIT, LOGIT])
def test_jacobian_of_the_moments(case, link):
    process, params, x, q = case
    h = instruments(process, x, q != 0, 2)
    jacobian = Moments(link, q, h).resid_and_jacobian(*index_and_jacobian(process.at(params[3:]), x, BETA))[1]
    expected = -differenced(lambda p: generalized_residuals(link, q, at(process, p, x)[1])[0] @ h, params)
    np.testing.assert_allclose(jacobian, expected, atol=1e-4)


def test_pairwise_scores_add_up_to_the_gradient(case):
    process, params, x, q = case
    criterion = Pairwise(process, q, linked_pairs(process.weights, q != 0)[0][:, :15])
    latent = process.at(params[3:])
    scores = criterion.scores_and_information(latent, *index_and_jacobian(latent, x, BETA))[0]
    expected = differenced(lambda p: criterion.value(*at(process, p, x)), params)
    np.testing.assert_allclose(scores.sum(axis=0), expected, atol=1e-4)
    assert not scores[q == 0].any()


def test_pairwise_information_is_the_variance_of_a_pairs_score(case):
    process, params, x, _ = case
    pair, expected = linked_pairs(process.weights, np.ones(60, bool))[0][:, :1], 0
    for signs in product((-1, 1), repeat=2):
        criterion = Pairwise(process, np.bincount(pair.ravel(), signs, 60), pair)
        score = differenced(lambda p, c=criterion: c.value(*at(process, p, x)), params)
        expected += np.exp(criterion.value(*at(process, params, x))) * np.outer(score, score)
    latent = process.at(params[3:])
    information = criterion.scores_and_information(latent, *index_and_jacobian(latent, x, BETA))[1]
    np.testing.assert_allclose(information, expected, atol=1e-4)


@pytest.mark.parametrize("theta", [[0.7, 0.2], [-0.4, 0.5]])
def test_slope_of_the_adjustment(world, theta):
    process, theta = Process(250, [world.w, world.far]), np.array(theta)
    exact = differenced(lambda t: np.log(adjustment(process, t)[0]), theta)
    np.testing.assert_allclose(adjustment(process, theta)[1], exact, atol=1e-5)
