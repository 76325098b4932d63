"""A family and a component that live outside the package, written by the recipes of docs/architecture.md.

All data are simulated. The references are dense algebra, sums over a grid, and differences of predictions.
"""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from extensions.poisson_family import PoissonLognormal
from extensions.random_slope import RandomSlope
from scipy import optimize, special, stats

import geochoice as gc
from geochoice.models.fitting import fit_specification, specification_of
from geochoice.models.specification import Covariance, Part, Specification

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")

SIDE = 18
N = SIDE**2
CRITICAL = stats.norm.ppf(0.975)
COUNTS = Specification("permits ~ x", Part(PoissonLognormal.key, {"exposure": "lots"}))
SLOPE = Part(RandomSlope.key, {"term": "x", "by": "ward"})
LINEAR = Part("censored", {"left": None, "right": None})


@pytest.fixture(scope="module")
def grid():
    """The layer, and its dense row-standardized rook weights."""
    rng = np.random.default_rng(0)
    row, column = np.divmod(np.arange(N), SIDE)
    cells = shapely.box(100 * column, 100 * row, 100 * column + 100, 100 * row + 100)
    layer = gpd.GeoDataFrame(geometry=cells, crs=32619).translate(4e5, 46e5).to_frame("geometry")
    w = (np.abs(row - row[:, None]) + np.abs(column - column[:, None]) == 1).astype(float)
    w /= w.sum(axis=1, keepdims=True)
    multiplier = np.linalg.inv(np.eye(N) - 0.4 * w)
    x = rng.normal(size=N)
    ward = rng.integers(0, 12, N)
    lots = rng.integers(5, 60, N).astype(float)
    log_rate = multiplier @ (-1 - 0.5 * x + 0.4 * rng.normal(size=N))
    # The first three wards respond against the others.
    slopes = np.where(np.arange(12) < 3, -0.8, 0.8)
    latent = multiplier @ (slopes[ward] * x + rng.normal(size=N))
    permits = rng.poisson(lots * np.exp(log_rate))
    return layer.assign(x=x, ward=ward, lots=lots, permits=permits, value=latent, built=latent > 0), w


def jacobian(function, point, step=1e-5):
    """By central differences, with the parameters along the last axis."""
    steps = step * np.eye(len(point))
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in steps], axis=-1)


def delta_errors(function, fit):
    gradient = np.atleast_2d(jacobian(function, fit.params.to_numpy()))
    return np.sqrt(np.einsum("ij,jk,ik->i", gradient, fit.cov_params().to_numpy(), gradient))


def hessian_errors(loss, point):
    hessian = jacobian(lambda at: jacobian(loss, at, 1e-4), point, 1e-4)
    return np.sqrt(np.linalg.inv(hessian).diagonal())


# The family.


def count_log_probabilities(layer, mean, sd):
    """Of each count, summed over a fine grid of the latent noise."""
    t, step = np.linspace(-8, 8, 321, retstep=True)
    rates = layer["lots"].to_numpy() * np.exp(mean + sd * t[:, None])
    y = layer["permits"].to_numpy()
    terms = y * np.log(rates) - rates - special.gammaln(y + 1) + stats.norm.logpdf(t)[:, None]
    return special.logsumexp(terms, axis=0) + np.log(step)


def expected_counts(params, layer, w):
    intercept, slope, rho, sigma = params
    multiplier = np.linalg.inv(np.eye(N) - rho * w)
    mean = multiplier @ (intercept + slope * layer["x"].to_numpy())
    variance = sigma**2 * (multiplier**2).sum(axis=1)
    return layer["lots"].to_numpy() * np.exp(mean + variance / 2)


@pytest.fixture(scope="module")
def independent_counts(grid):
    return fit_specification(COUNTS, grid[0])


@pytest.fixture(scope="module")
def lagged_counts(grid):
    return fit_specification(replace(COUNTS, lags=("rook",)), grid[0])


def test_independent_counts_reach_the_maximum_of_the_exact_likelihood(grid, independent_counts):
    layer = grid[0]

    def loss(params):
        return -count_log_probabilities(layer, params[0] + params[1] * layer["x"].to_numpy(), params[2]).sum()

    best = optimize.minimize(
        loss, [0, 0, 1], method="L-BFGS-B", bounds=[(-5, 5), (-5, 5), (0.1, 2)], tol=1e-13
    )
    np.testing.assert_allclose(independent_counts.params, best.x, atol=1e-4)
    assert independent_counts.llf == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(independent_counts.bse, hessian_errors(loss, best.x), rtol=1e-3)


def test_lagged_counts_have_the_likelihood_that_importance_sampling_gives(grid, lagged_counts):
    layer, w = grid
    assert lagged_counts.converged
    assert (np.abs(lagged_counts.params - [-1, -0.5, 0.4, 0.4]) < 3 * lagged_counts.bse).all()
    intercept, slope, rho, sigma = lagged_counts.params
    s = np.eye(N) - rho * w
    precision = s.T @ s / sigma**2
    mean = np.linalg.solve(s, intercept + slope * layer["x"].to_numpy())
    y = layer["permits"].to_numpy()
    lots = layer["lots"].to_numpy()
    mode = np.log((y + 0.5) / lots)
    for _ in range(20):
        hessian = precision + np.diag(lots * np.exp(mode))
        mode += np.linalg.solve(hessian, y - lots * np.exp(mode) - precision @ (mode - mean))
    proposal = stats.multivariate_normal(mode, np.linalg.inv(hessian), seed=0)
    draws = proposal.rvs(10_000)
    log_prior = stats.multivariate_normal(mean, np.linalg.inv(precision)).logpdf(draws)
    log_weights = (
        stats.poisson.logpmf(y, lots * np.exp(draws)).sum(axis=1) + log_prior - proposal.logpdf(draws)
    )
    weights = np.exp(log_weights - log_weights.max())
    error = weights.std() / weights.mean() / np.sqrt(len(draws))
    assert error < 0.15
    assert lagged_counts.llf == pytest.approx(
        special.logsumexp(log_weights) - np.log(len(draws)), abs=4 * error
    )


def test_a_counts_interval_is_symmetric_in_its_logarithm(grid, lagged_counts):
    expected = expected_counts(lagged_counts.params, *grid)
    errors = delta_errors(lambda params: np.log(expected_counts(params, *grid)), lagged_counts)
    interval = lagged_counts.predict_interval()
    np.testing.assert_allclose(interval["expected"], expected, rtol=1e-8)
    np.testing.assert_allclose(interval["low"], expected * np.exp(-CRITICAL * errors), rtol=1e-3)
    np.testing.assert_allclose(interval["high"], expected * np.exp(CRITICAL * errors), rtol=1e-3)


def test_impacts_on_counts_agree_with_dense_algebra(grid, lagged_counts):
    def direct_and_total(params):
        multiplier = np.linalg.inv(np.eye(N) - params[2] * grid[1])
        derivatives = params[1] * expected_counts(params, *grid)[:, None] * multiplier
        return np.array([np.trace(derivatives), derivatives.sum()]) / N

    impacts = lagged_counts.impacts().loc["x"]
    np.testing.assert_allclose(
        impacts[["direct", "total"]], direct_and_total(lagged_counts.params.to_numpy())
    )
    errors = delta_errors(direct_and_total, lagged_counts)
    np.testing.assert_allclose(impacts[["direct_se", "total_se"]], errors, rtol=1e-3)


@pytest.mark.parametrize("column", ["x", "lots"])
def test_a_scenario_of_counts_agrees_with_dense_algebra(grid, lagged_counts, column):
    layer, w = grid
    where = layer["ward"] < 3
    changed = layer.assign(**{column: layer[column] + where})
    after = expected_counts(lagged_counts.params, changed, w)
    np.testing.assert_allclose(lagged_counts.predict(changed), after, rtol=1e-8)
    if column == "lots":  # a scenario changes regressors only, and says so
        with pytest.raises(gc.InputError, match="lots"):
            lagged_counts.scenario({column: changed[column]}, where=where)
        return
    change = lagged_counts.scenario({column: changed[column]}, where=where).to_geodataframe()["change"]
    np.testing.assert_allclose(change, after - expected_counts(lagged_counts.params, layer, w), atol=1e-8)


def test_folds_score_counts_by_their_probability(grid, independent_counts, lagged_counts):
    layer = grid[0]
    validation = independent_counts.cross_validate(folds=2)
    log_scores = np.zeros(N)
    for fold in (0, 1):
        held_out = (validation.folds == fold).to_numpy(bool)
        intercept, slope, sigma = fit_specification(COUNTS, layer[~held_out]).params
        scores = count_log_probabilities(layer, intercept + slope * layer["x"].to_numpy(), sigma)
        log_scores[held_out] = scores[held_out]
    assert validation.scores.loc["model", "log_loss"] == pytest.approx(-log_scores.mean(), abs=1e-5)
    losses = lagged_counts.cross_validate(folds=2).scores["log_loss"]
    assert losses["model"] < losses["ordinary"] < losses["constant"]


def test_the_bootstrap_draws_counts(grid, lagged_counts):
    draws = 40
    specification = replace(specification_of(lagged_counts), covariance=Covariance("bootstrap", draws=draws))
    monte_carlo_error = 1 / np.sqrt(2 * (draws - 1))
    errors = fit_specification(specification, grid[0]).bse
    np.testing.assert_allclose(errors, lagged_counts.bse, rtol=3 * monte_carlo_error)


# The component.


@pytest.fixture(scope="module")
def linear_slopes(grid):
    return fit_specification(Specification("value ~ x", LINEAR, ("rook",), components=(SLOPE,)), grid[0])


@pytest.fixture(scope="module")
def probit_slopes(grid):
    return fit_specification(
        Specification("built ~ x", Part("binary"), ("rook",), components=(SLOPE,)), grid[0]
    )


class DenseSlopes:
    """The linear model with a lag and random slopes, which is normal and so has everything in closed form."""

    def __init__(self, params, layer, w):
        intercept, self.slope, rho, slope_sd, sigma = params
        x = layer["x"].to_numpy()
        s = np.eye(N) - rho * w
        self.multiplier = np.linalg.inv(s)
        self.membership = np.eye(12)[layer["ward"]]
        loadings = x[:, None] * self.membership
        residual = s @ layer["value"].to_numpy() - intercept - self.slope * x
        self.effects_cov = np.linalg.inv(loadings.T @ loadings / sigma**2 + np.eye(12) / slope_sd**2)
        self.effects = self.effects_cov @ loadings.T @ residual / sigma**2
        cov = slope_sd**2 * loadings @ loadings.T + sigma**2 * np.eye(N)
        quadratic = residual @ np.linalg.solve(cov, residual)
        log_density = -(quadratic + np.linalg.slogdet(2 * np.pi * cov)[1]) / 2
        self.llf = log_density + np.linalg.slogdet(s)[1]
        self.regional = self.multiplier @ (intercept + self.slope * x + loadings @ self.effects)

    def total_impact_by_ward(self, chosen):
        """What each ward's slope adds to the total impact on the chosen units."""
        return self.multiplier[chosen].mean(axis=0) @ self.membership


def test_random_slopes_reach_the_maximum_of_the_exact_likelihood(grid, linear_slopes):
    assert linear_slopes.params.index.tolist() == ["Intercept", "x", "rho", "sd_x", "sigma"]
    params = linear_slopes.params.to_numpy()
    dense = DenseSlopes(params, *grid)
    score = jacobian(lambda at: np.array(DenseSlopes(at, *grid).llf), params)
    newton_step = linear_slopes.cov_params().to_numpy() @ score
    assert (np.abs(newton_step) < 0.01 * linear_slopes.bse).all()
    assert linear_slopes.llf == pytest.approx(dense.llf, abs=1e-2)
    errors = hessian_errors(lambda at: np.array(-DenseSlopes(at, *grid).llf), params)
    np.testing.assert_allclose(linear_slopes.bse, errors, rtol=0.01)
    np.testing.assert_allclose(linear_slopes.predict(kind="regional"), dense.regional, atol=1e-4)
    own_part = grid[0]["x"] * (dense.membership @ dense.effects)
    np.testing.assert_allclose(linear_slopes.to_geodataframe()["varying"], own_part, atol=1e-4)


def test_an_impact_and_its_error_hold_the_random_slopes(grid, linear_slopes):
    chosen = (grid[0]["ward"] < 3).to_numpy()

    def total(params):
        dense = DenseSlopes(params, *grid)
        return dense.total_impact_by_ward(chosen) @ (dense.slope + dense.effects)

    params = linear_slopes.params.to_numpy()
    dense = DenseSlopes(params, *grid)
    by_ward = dense.total_impact_by_ward(chosen)
    error = np.sqrt(delta_errors(total, linear_slopes)[0] ** 2 + by_ward @ dense.effects_cov @ by_ward)
    impacts = linear_slopes.impacts(where=chosen).loc["x"]
    assert impacts["total"] == pytest.approx(total(params), abs=1e-4)
    assert impacts["total_se"] == pytest.approx(error, rel=0.01)
    assert impacts["direct_high"] < 0 < linear_slopes.params["x"]


def test_the_interval_of_a_prediction_with_random_slopes(grid, linear_slopes):
    dense = DenseSlopes(linear_slopes.params, *grid)
    by_effects = dense.multiplier @ (grid[0]["x"].to_numpy()[:, None] * dense.membership)
    effects_variance = np.einsum("ij,jk,ik->i", by_effects, dense.effects_cov, by_effects)
    errors = delta_errors(lambda params: DenseSlopes(params, *grid).regional, linear_slopes)
    interval = linear_slopes.predict_interval(kind="regional")
    half_width = (interval["high"] - interval["low"]) / 2
    np.testing.assert_allclose(half_width, CRITICAL * np.sqrt(errors**2 + effects_variance), rtol=0.01)


def test_a_probits_impacts_and_scenario_agree_with_differences_of_predictions(grid, probit_slopes):
    layer = grid[0]
    chosen = layer["ward"] < 3
    step = 1e-4
    above, below = (
        probit_slopes.predict(layer.assign(x=layer["x"] + h), kind="regional") for h in (step, -step)
    )
    impacts = probit_slopes.impacts(where=chosen).loc["x"]
    assert impacts["total"] == pytest.approx((above - below)[chosen].mean() / (2 * step), abs=1e-4)
    assert impacts["direct_high"] < 0 < probit_slopes.params["x"]

    changed = layer.assign(x=layer["x"] + chosen)
    difference = probit_slopes.predict(changed, kind="regional") - probit_slopes.predict(kind="regional")
    scenario = probit_slopes.scenario({"x": changed["x"]}, where=chosen).to_geodataframe()
    np.testing.assert_allclose(scenario["change"], difference, atol=1e-4)


def test_a_trees_impacts_with_random_slopes_agree_with_differences_of_predictions(grid):
    layer = grid[0].assign(use=pd.qcut(grid[0]["value"], 3, labels=["farm", "house", "shop"]))
    fit = fit_specification(Specification("use ~ x", Part("sequential"), components=(SLOPE,)), layer)
    step = 1e-4
    above, below = (fit.predict(layer.assign(x=layer["x"] + h), kind="regional") for h in (step, -step))
    impacts = fit.impacts()
    np.testing.assert_allclose(impacts["total"], (above - below).mean() / (2 * step), atol=1e-6)
    np.testing.assert_allclose(impacts["direct"], impacts["total"], atol=1e-6)


def test_an_impacts_error_is_that_of_a_small_scenario(grid, probit_slopes):
    step = 1e-3
    totals = probit_slopes.scenario({"x": grid[0]["x"] + step}).summary().loc["all"]
    impacts = probit_slopes.impacts().loc["x"]
    assert totals["change"] / (N * step) == pytest.approx(impacts["total"], abs=1e-4)
    assert totals["change_se"] / (N * step) == pytest.approx(impacts["total_se"], rel=0.01)


def test_folds_keep_the_random_slopes(grid, linear_slopes):
    layer, w = grid
    validation = linear_slopes.cross_validate(folds=2)
    held_out = (validation.folds == 0).to_numpy(bool)
    known = ~held_out
    fold = fit_specification(specification_of(linear_slopes), layer.assign(value=layer["value"].where(known)))
    intercept, slope, rho, slope_sd, sigma = fold.params
    multiplier = np.linalg.inv(np.eye(N) - rho * w)
    loadings = layer["x"].to_numpy()[:, None] * np.eye(12)[layer["ward"]]
    mean = multiplier @ (intercept + slope * layer["x"].to_numpy())
    cov = multiplier @ (slope_sd**2 * loadings @ loadings.T + sigma**2 * np.eye(N)) @ multiplier.T
    surprise = np.linalg.solve(cov[np.ix_(known, known)], (layer["value"] - mean)[known])
    kriged = mean[held_out] + cov[np.ix_(held_out, known)] @ surprise
    np.testing.assert_allclose(np.squeeze(validation.predictions)[held_out], kriged, atol=1e-3)


def test_the_bootstrap_refuses_a_new_component_as_it_does_a_field(grid, linear_slopes):
    specification = replace(specification_of(linear_slopes), covariance=Covariance("bootstrap"))
    with pytest.raises(gc.InputError, match="errors come from the likelihood"):
        fit_specification(specification, grid[0])


# Both at once.


@pytest.fixture(scope="module")
def both(grid):
    layer = grid[0]
    rates = np.exp(layer["value"] / 2 - 1.5)
    layer = layer.assign(permits=np.random.default_rng(1).poisson(layer["lots"] * rates))
    return layer, fit_specification(replace(COUNTS, lags=("rook",), components=(SLOPE,)), layer)


def test_impacts_on_counts_with_random_slopes_agree_with_differences_of_predictions(both):
    layer, fit = both
    step = 1e-4
    above, below = (fit.predict(layer.assign(x=layer["x"] + h), kind="regional") for h in (step, -step))
    assert fit.impacts().loc["x", "total"] == pytest.approx((above - below).mean() / (2 * step), rel=1e-3)


def test_the_specification_goes_to_json_and_back(both):
    layer, fit = both
    text = specification_of(fit, learned=True).to_json()
    pd.testing.assert_series_equal(fit_specification(Specification.from_json(text), layer).params, fit.params)


def test_the_summary_map_and_report_speak_of_counts_and_slopes(both, tmp_path):
    _, fit = both
    summary = str(fit.summary())
    assert "Spatial Poisson model" in summary
    assert "Effect of x by ward" in summary
    written = fit.to_geodataframe()
    np.testing.assert_allclose(written["expected"], fit.predict())
    np.testing.assert_allclose(written["exp_field"], fit.predict(kind="regional"))
    assert fit.check()["p_value"].dropna().between(0, 1).all()
    fit.explore().save(tmp_path / "map.html")
    page = (tmp_path / "map.html").read_text(encoding="utf-8")
    assert "Expected count" in page
    assert "Effect of x by ward" in page
    fit.report(tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Spatial Poisson model" in report
    assert "sd_x" in report
    assert "Expected count" in report
