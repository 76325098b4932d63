import joblib
import numpy as np
import pytest
from peers import stored
from scipy import special

import geochoice as gc
from geochoice.design.observations import Observations
from geochoice.families.binary import Binary
from geochoice.families.links import LOGIT
from geochoice.inference.covariance.bootstrap import bootstrapped
from geochoice.inference.covariance.resample import Redraw
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.latent.autoregressive import Process
from geochoice.latent.local_errors import ConstantCorrelation, MovingAverage

F = "y ~ x1 + x2"


def errors(world, **options):
    return gc.logit(F, world.layer, lag=world.w, cov="bootstrap", draws=6, **options).bse


def test_the_seed_alone_decides(world):
    expected = errors(world)
    assert not np.allclose(errors(world, seed=1), expected)
    for backend in ("threading", "loky"):
        with joblib.parallel_config(backend):
            assert errors(world, n_jobs=2).equals(expected)
    shuffled = world.layer.sample(frac=1, random_state=0)
    np.testing.assert_allclose(
        gc.logit(F, shuffled, lag="knn:4", cov="bootstrap", draws=6).bse, expected, rtol=1e-5
    )


def test_runs_on_a_dask_client(world):
    distributed = pytest.importorskip("distributed")
    settings = {"processes": False, "n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with distributed.Client(**settings), joblib.parallel_config("dask"):
        found = errors(world)
    assert found.equals(errors(world))


def monte_carlo_error(draws):
    """The relative standard error of a standard deviation that is estimated from normal draws."""
    return 1 / np.sqrt(2 * (draws - 1))


@pytest.mark.parametrize(("lagged", "draws"), [(True, 120), (False, 300)])
def test_agrees_with_the_information(make_world, lagged, draws):
    world = make_world(600, rho=0.3)  # enough units for the information to be right to about 2%
    lag = world.w if lagged else None
    fit = gc.probit(F, world.plain, lag=lag, cov="bootstrap", draws=draws)
    default = gc.probit(F, world.plain, lag=lag)
    assert fit.params.equals(default.params)
    np.testing.assert_allclose(fit.bse, default.bse, rtol=3 * monte_carlo_error(draws))
    assert f"bootstrap, {draws} draws" in fit.summary()


@pytest.mark.parametrize("method", ["lgmm", "algmm"])
def test_agrees_with_refits_of_outcomes_drawn_by_dense_algebra(method):
    """The linearized estimators' default errors are too noisy to compare with."""
    draws = 150
    refits = stored.results("refits")[method]
    options = {"lag": "knn:5", "method": method, "cov": "bootstrap", "draws": draws}
    fit = gc.probit(f"{refits['outcome']} ~ x + z", stored.points(), **options)
    both_errors = np.hypot(monte_carlo_error(draws), monte_carlo_error(refits["draws"]))
    np.testing.assert_allclose(fit.bse, refits["sd"], rtol=3 * both_errors)


def test_draws_have_the_models_probabilities_and_keep_gaps(world):
    x, y, rng = world.plain[["x1"]].to_numpy(), np.r_[np.nan, np.ones(249)], np.random.default_rng(0)
    problem, estimate = (
        Problem(x, Observations(y), Binary(LOGIT), Process(250, [world.w])),
        Estimate(np.array([1, 0.6]), None, "", ""),
    )
    redraw = Redraw(None, Solution(problem, estimate, problem.system(())), np.arange(250))
    spread = np.linalg.inv(np.eye(250) - 0.6 * world.w)
    share = np.mean([redraw.outcomes(rng) for _ in range(1000)], axis=0)
    assert np.isnan(share[0])
    np.testing.assert_allclose(
        share[1:], special.expit(spread @ x[:, 0] / np.linalg.norm(spread, axis=1))[1:], atol=0.06
    )


def test_local_errors_are_drawn_with_their_covariance(world):
    eye, w = np.eye(250), world.w.toarray()
    average = (eye + 0.25 * w) @ (eye + 0.25 * w).T
    for kind, expected in ((MovingAverage, average), (ConstantCorrelation, eye + 0.25 * (w + w.T > 0))):
        root = kind(250, (), world.w).at([0.25]).solve_a(eye)
        np.testing.assert_allclose(root @ root.T, expected, atol=1e-5)
    with pytest.raises(gc.EstimationError, match="nothing to draw from"):
        ConstantCorrelation(250, (), world.w).require_joint([0.6])


def test_draws_without_an_estimate_are_counted(world):
    rare = world.plain.assign(rare=world.plain.index.isin(world.plain.groupby("y").head(1).index.union([9])))
    with pytest.warns(gc.EstimationWarning, match="draws have no estimate"):
        assert gc.logit("y ~ rare", rare, cov="bootstrap", draws=40).bse.max() < 2
    with pytest.raises(gc.EstimationError, match="5 of the 5"):
        bootstrapped(Estimate(np.ones(1), np.eye(1), "", ""), lambda rng: np.array([np.nan]), 5, 0)


def test_draws_past_the_memory_limit_are_refused():
    with pytest.raises(gc.MemoryLimitError, match="bootstrap draws"):
        gc.probit("adopted ~ owners", gc.datasets.town_districts(), cov="bootstrap", draws=10**11)
