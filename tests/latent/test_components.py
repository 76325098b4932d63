"""A field and group effects against dense algebra and an independent integral."""

import pickle

import numpy as np
import pandas as pd
import pytest
from layers_for_tests import dense_knn, probit_layer
from scipy import linalg, optimize, sparse, special, stats

import geochoice as gc
from geochoice.design.choice import choice_design
from geochoice.design.observations import Observations
from geochoice.families.binary import Binary
from geochoice.families.likelihood import Likelihood
from geochoice.inference.likelihood import search as _search
from geochoice.inference.likelihood.propagation import converge
from geochoice.latent.autoregressive import Process
from geochoice.latent.field import Field
from geochoice.latent.groups import Groups
from geochoice.latent.log_determinant import LogDeterminant
from geochoice.latent.system import System

FORMULA = "y ~ x + z"


def regional_layer(n=500, size=1.0, seed=0):
    """Simulated: a lag of 0.4, a wave over the layer, and effects of 20 scattered groups."""
    layer, w = probit_layer(n, seed=seed)
    rng, xy = np.random.default_rng(seed), layer.get_coordinates().to_numpy()
    east, north = ((xy - xy.min(axis=0)) / np.ptp(xy, axis=0)).T
    layer["wave"] = size * 2 * np.sin(5 * east) * np.cos(4 * north)
    layer["g"] = rng.integers(20, size=n)
    index = layer.x - layer.z + layer.wave + size * 0.7 * rng.normal(size=20)[layer.g]
    layer["y"] = (np.linalg.solve(np.eye(n) - 0.4 * w, index + rng.normal(size=n)) > 0).astype(float)
    return layer


@pytest.fixture(scope="module")
def layer():
    return regional_layer()


@pytest.fixture(scope="module")
def fit(layer):
    return gc.probit(FORMULA, layer, lag="knn:5", field=True, random="g")


def effects_covariance(components, psi):
    """The prior covariance of all the components' Kz, densely."""
    weights = iter(np.exp(psi))
    precisions = [sum(next(weights) * penalty.toarray() for penalty in c.penalties) for c in components]
    loadings = np.hstack([c.loadings.toarray() for c in components])
    return loadings @ np.linalg.solve(linalg.block_diag(*precisions), loadings.T)


@pytest.mark.parametrize(("rho", "lam"), [(0.4, 0), (0, 0.5), (0.3, 0.3), (0, 0)])
def test_small_cases_agree_with_an_independent_integral(rho, lam):
    layer, w = probit_layer(12, rho=0.3, k=3, seed=1)
    design = choice_design("y ~ x", layer.assign(g=np.arange(12) % 3))
    components, psi = [Field(design, 1.0, 25.0), Groups(design, 1.0, "g")], [1.0, 0.0, 1.2]
    process = Process(12, [sparse.csr_array(w)] * bool(rho), sparse.csr_array(w) if lam else None)
    theta, y = np.array([value for value in (rho, lam) if value]), layer.y.to_numpy(float)
    posterior = converge(
        System(process, components).at([*theta, *psi]),
        layer.x.to_numpy(),
        Likelihood(Binary(), Observations(y)),
    )
    spread, errors = (np.linalg.inv(np.eye(12) - value * w) for value in (rho, lam))
    cov, q = spread @ (errors @ errors.T + effects_covariance(components, psi)) @ spread.T, 2 * y - 1
    normal = stats.multivariate_normal(
        cov=cov * np.outer(q, q), seed=0, abseps=1e-12, releps=1e-3, maxpts=100_000
    )
    expected = np.log(normal.cdf(q * (spread @ layer.x)))
    assert posterior.log_likelihood(LogDeterminant(process).value(theta)) == pytest.approx(expected, abs=0.03)


def test_random_intercepts_equal_quadrature(layer):
    fit = gc.probit(FORMULA, layer, random="g")
    (nodes, weights), x, q = (
        np.polynomial.hermite_e.hermegauss(60),
        fit._fitted.design.x,
        2 * layer.y.to_numpy() - 1,
    )

    def loss(params):
        logs = special.log_ndtr(q[:, None] * ((x @ params[:3])[:, None] + params[3] * nodes))
        by_group = pd.DataFrame(logs).groupby(layer.g.to_numpy()).sum().to_numpy()
        return -special.logsumexp(by_group, b=weights / weights.sum(), axis=1).sum()

    best = optimize.minimize(loss, [0, 0, 0, 1])
    assert (np.abs(fit.params - best.x) / fit.bse).max() < 0.02
    assert fit.llf == pytest.approx(-best.fun, abs=0.02)
    marginal = special.ndtr(x @ fit.params[:3] / np.hypot(1, fit.params["sd_g"]))
    np.testing.assert_allclose(fit.predict(), marginal, atol=1e-8)


def test_the_estimate_is_the_maximum_and_its_errors_are_the_curvature(fit):
    solution, log_det = fit._fitted.solution, LogDeterminant(fit._fitted.process)

    def llf(params):
        beta, of_system, _ = solution.split(params)
        prior, away = solution.system.at(of_system), of_system - solution.system.start
        posterior = converge(
            prior,
            fit._fitted.design.x @ beta,
            Likelihood(Binary(), Observations(fit._fitted.y)),
            solution.sites,
            tolerance=1e-7,
        )
        return (
            posterior.log_likelihood(log_det.value(prior.latent.theta))
            - away @ solution.system.hyperprior_precision @ away / 2
        )

    best, cov, h = solution.estimate.params, solution.estimate.cov, 0.05
    center = llf(best)
    for direction in cov / np.sqrt(cov.diagonal())[:, None]:
        up, down = llf(best + h * direction), llf(best - h * direction)
        assert abs(up - down) / (2 * h) < 3e-3
        assert (2 * center - up - down) / h**2 == pytest.approx(1, abs=0.04)


def test_the_fall_back_finds_the_same_maximum(fit, layer, monkeypatch):
    monkeypatch.setattr(_search, "_JOINT_SWEEPS", 1)
    safe = gc.probit(FORMULA, layer, lag="knn:5", field=True, random="g")
    assert safe.converged
    assert (np.abs(safe.params - fit.params) / fit.bse).max() < 5e-3


def test_the_truth_is_recovered(fit, layer):
    frame = fit.to_geodataframe()
    assert (np.abs(fit.params.iloc[1:] - [1, -1, 0.4, 0.7]) / fit.bse.iloc[1:]).max() < 3
    assert frame.field.mean() == pytest.approx(0, abs=1e-9)
    assert frame.field.corr(layer.wave) > 0.85
    assert (np.abs(frame.field - layer.wave + layer.wave.mean()) < 2 * frame.field_se).mean() > 0.9
    assert frame.groupby("g").effect.nunique().eq(1).all()
    assert "on the latent scale" in fit.summary()


def test_no_regional_pattern_gives_the_fit_without_one():
    layer = regional_layer(size=0)
    plain, fit = (gc.probit(FORMULA, layer, lag="knn:5", field=field) for field in (False, True))
    assert fit.converged
    assert not fit.warnings
    assert "none found" in fit.summary()
    pd.testing.assert_frame_equal(fit.tidy(), plain.tidy(), atol=1e-5)
    np.testing.assert_allclose(fit.predict(kind="regional"), plain.predict(), atol=1e-6)
    assert not fit.to_geodataframe()[["field", "field_se"]].any(axis=None)


def test_groups_that_do_not_differ_have_a_deviation_of_zero(layer):
    balanced = layer.assign(g=layer.sort_values(["y", "x"]).groupby("y").cumcount() % 10)
    fit = gc.probit(FORMULA, balanced, random="g")
    assert fit.params["sd_g"] == fit.conf_int().loc["sd_g", 0] == 0
    assert 0 < fit.bse["sd_g"] < 0.3
    np.testing.assert_allclose(fit.params[:3], gc.probit(FORMULA, balanced).params)


def test_row_order_labels_units_and_projection_change_nothing(fit, layer):
    other = layer.sample(frac=1, random_state=0).assign(
        x=lambda d: 1000 * d.x + 5e4, g=lambda d: "g" + d.g.astype(str)
    )
    again = gc.probit(FORMULA, other.to_crs(4326).to_crs(layer.crs), lag="knn:5", field=True, random="g")
    for kind in ("marginal", "regional", "conditional"):
        np.testing.assert_allclose(again.predict(kind=kind)[layer.index], fit.predict(kind=kind), atol=2e-4)


def test_further_units_equal_dense_algebra(layer):
    """In a Gaussian model the conditional mean has a closed form. The last units are in a group of their own."""
    rng, n = np.random.default_rng(0), 300
    data = layer.iloc[: n + 20].assign(y=lambda d: d.x + d.wave + d.g / 10 + rng.normal(size=len(d)))
    data.iloc[-5:, data.columns.get_loc("g")] = 99
    fit = gc.tobit("y ~ x", data.iloc[:n], left=None, lag="knn:5", field=True, random="g")
    further = data.iloc[n:].drop(columns="y")
    (beta, (rho, *psi, _), _), design = (
        fit._fitted.solution.split(),
        fit._fitted.design.with_rows(further, new=True)[0],
    )
    components = [component.on(design) for component in fit._fitted.solution.system.components]
    spread = np.linalg.inv(np.eye(n + 20) - rho * dense_knn(data.get_coordinates().to_numpy(), 5))
    mean = spread @ np.c_[np.ones(n + 20), data.x] @ beta
    cov = (
        spread @ (fit.params["sigma"] ** 2 * np.eye(n + 20) + effects_covariance(components, psi)) @ spread.T
    )
    expected = mean[n:] + cov[n:, :n] @ np.linalg.solve(cov[:n, :n], data.y.to_numpy()[:n] - mean[:n])
    np.testing.assert_allclose(fit.predict(further, kind="conditional", new=True), expected, atol=1e-5)
    frame = fit.to_geodataframe()
    index = fit.params["Intercept"] + fit.params["x"] * frame.x + frame.field + frame.effect
    within = np.eye(n) - rho * dense_knn(frame.get_coordinates().to_numpy(), 5)
    np.testing.assert_allclose(frame.exp_field, np.linalg.solve(within, index), atol=1e-8)


def test_units_far_beyond_the_layer_are_less_certain(fit, layer):
    near = layer.iloc[:8].assign(x=0.0, z=0.0).drop(columns="y")
    places = near.set_geometry(near.translate(1, 1)), near.set_geometry(near.translate(5e4, 0))
    widths = [
        fit.predict_interval(data, kind="regional", new=True).eval("high - low").mean() for data in places
    ]
    assert widths[1] > 1.3 * widths[0]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("model", ["probit", "tobit", "poisson"])
def test_units_beyond_the_field_keep_the_expected_total(model, seed):
    """A copy of the town, far away, has the same regressors and a field that nothing is known of."""
    town = regional_layer(400, seed=seed)
    rng = np.random.default_rng(seed)
    index = 0.5 * town.x + 0.7 * town.wave - 1
    latent = index + rng.normal(size=len(town))
    outcomes = {"probit": latent > 0, "tobit": latent.clip(0), "poisson": rng.poisson(np.exp(index + 1))}
    town["y"] = outcomes[model]
    options = {"dispersion": "none"} if model == "poisson" else {}
    fit = getattr(gc, model)("y ~ x", town, field=True, **options)
    copy = town.set_geometry(town.translate(5e4, 0)).drop(columns="y")
    for kind in ("regional", "conditional"):
        total = fit.predict(copy, kind=kind, new=True).sum()
        assert total == pytest.approx(fit.predict(kind="marginal").sum(), rel=0.02)
        assert total == pytest.approx(town["y"].sum(), rel=0.15)


def test_impacts_and_scenarios_keep_the_effects_in_place(fit, layer):
    def total(step):
        return fit.predict(layer.assign(x=layer.x + step), kind="regional")

    assert fit.impacts().loc["x", "total"] == pytest.approx(
        (total(1e-4) - total(-1e-4)).mean() / 2e-4, rel=1e-5
    )
    chosen = layer.wave > 0
    slope = (total(1e-4) - total(-1e-4))[chosen].mean() / 2e-4
    assert fit.impacts(where=chosen).loc["x", "total"] == pytest.approx(slope, rel=1e-5)
    scenario = fit.scenario({"x": lambda x: x + 1})
    np.testing.assert_allclose(scenario.table.prob_new, total(1), atol=1e-9)
    summary = scenario.summary().loc["all"]
    assert summary.change == pytest.approx(scenario.table.change.sum())
    assert 0 < summary.change_low < summary.change < summary.change_high


def test_it_pickles(fit):
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(again.impacts(), fit.impacts())
    assert again.summary() == fit.summary()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": True, "lag": "knn:5", "method": "gmm"}, "cannot take field="),
        ({"random": "g", "lag": "knn:5", "method": "pairwise"}, "cannot take random="),
        ({"field": "yes"}, "True, False, or a spacing"),
        ({"field": 1e6}, "across"),
        ({"field": True, "cov": "hac"}, "Leave out cov='hac'"),
        ({"random": "flag"}, "at least 3 groups"),
        ({"random": "x"}, "several units"),
        ({"random": "district"}, "no column 'district'"),
    ],
)
def test_mistakes_are_named(layer, options, message):
    with pytest.raises(gc.InputError, match=message):
        gc.probit(FORMULA, layer, **options)


def test_a_field_needs_places_and_groups_need_values(layer):
    with pytest.raises(gc.InputError, match="no geometry"):
        gc.probit(FORMULA, pd.DataFrame(layer.drop(columns="geometry")), field=True)
    with pytest.raises(gc.InputError, match="missing for 1 rows"):
        gc.probit(FORMULA, layer.assign(g=layer.g.mask(np.arange(len(layer)) == 3)), random="g")


@pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")
@pytest.mark.parametrize("places", [2, 4, 40])
def test_a_field_chooses_a_spacing_for_very_few_places(layer, places):
    for first in range(0, 200, 40):
        few = layer.iloc[first : first + 40]
        few = few.set_geometry(few.geometry.to_numpy()[np.arange(40) % places], crs=few.crs)
        spacing = gc.probit("y ~ x", few, field=True)._fitted.solution.problem.components[0].spacing
        assert spacing > np.ptp(few.get_coordinates().to_numpy(), axis=0).max() / 10
