"""Estimates and standard errors against statsmodels, dense algebra, the binary logit and simulated truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.tools.numdiff import approx_fprime

import geochoice as gc
from geochoice.inference.methods.multinomial import MultinomialModel, Redraw
from geochoice.inference.methods.multinomial_logit import Choices, Utility
from geochoice.latent.autoregressive import Process


def test_without_a_lag_it_is_mnlogit(world):
    ours = gc.mlogit("use ~ x1 + x2", world.units)
    theirs = sm.MNLogit(world.units["use"], sm.add_constant(world.units[["x1", "x2"]])).fit(disp=0, tol=1e-12)
    assert list(ours.params.index[:4]) == ["house:Intercept", "house:x1", "house:x2", "shop:Intercept"]
    assert_allclose(ours.params, theirs.params.to_numpy().T.ravel(), rtol=1e-7)
    assert_allclose(ours.bse, theirs.bse.to_numpy().T.ravel(), rtol=1e-7)
    assert_allclose([ours.llf, ours.aic, ours.bic], [theirs.llf, theirs.aic, theirs.bic])
    assert_allclose(ours.predict(), theirs.predict(), atol=1e-8)
    assert_allclose(ours.confusion(), theirs.pred_table())
    assert ours._measures()["McFadden's R2"] == pytest.approx(theirs.prsquared, abs=1e-6)
    margins, impacts = theirs.get_margeff(), ours.impacts()
    assert_allclose(impacts["total"], margins.margeff.T.ravel(), atol=1e-7)
    assert_allclose(impacts["total_se"], margins.margeff_se.T.ravel(), rtol=1e-4)
    assert_allclose(impacts["indirect"], 0, atol=1e-15)


@pytest.mark.parametrize("shape", ["trips", "some_trips"])
def test_long_data_without_a_lag_is_the_conditional_logit(world, fit_long, shape):
    trips = getattr(world, shape)
    columns = trips[["cost", "time"]].copy()
    for mode in ["car", "tram", "walk"]:
        columns[f"{mode}:Intercept"] = 1.0 * (trips["mode"] == mode)
        columns[f"{mode}:x1"] = trips["x1"] * (trips["mode"] == mode)
    for formula, names in [
        ("chosen ~ cost + time", ["cost", "time"]),
        ("chosen ~ cost + time | x1", list(columns)),
    ]:
        ours = fit_long(formula, trips, lag=None)
        theirs = ConditionalLogit(trips["chosen"], columns[names], groups=trips["who"])
        assert list(ours.params.index) == names
        assert ours.llf == pytest.approx(theirs.loglike(ours.params.to_numpy()))
        assert_allclose(theirs.score(ours.params.to_numpy()), 0, atol=1e-6)
        assert_allclose(ours.cov_params(), np.linalg.inv(-theirs.hessian(ours.params.to_numpy())), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"groups": "block"}, {"durbin": "x1"}])
def test_two_classes_are_the_marginal_logit(world, options):
    units = world.units.assign(y=(world.units["use"] == "house").astype(int))
    ours = gc.mlogit("y ~ x1 + zone", units, lag=world.graph, **options)
    binary = gc.logit("y ~ x1 + zone", units, lag=world.graph, method="marginal", **options)
    assert ours.llf == pytest.approx(binary.llf, abs=1e-7)
    assert_allclose(ours.params, binary.params, atol=1e-4)
    assert_allclose(ours.bse, binary.bse, rtol=1e-3)
    assert_allclose(ours.predict()[1], binary.predict(), atol=1e-5)
    assert_allclose(ours.impacts().iloc[3:], binary.impacts(), atol=1e-4)


@pytest.mark.parametrize("scale", ["total", "own"])
def test_likelihood_optimum_and_clustered_errors_are_those_of_dense_algebra(world, dense, fit_long, scale):
    fit = fit_long("chosen ~ cost | x1", world.trips, scale=scale, groups="block")
    cost, chosen = (world.trips[name].to_numpy().reshape(-1, 4) for name in ("cost", "chosen"))
    x = sm.add_constant(world.units["x1"]).to_numpy()

    def log_prob(p):
        v = p[0] * cost + x @ np.r_[0, 0, p[1:-1]].reshape(4, 2).T
        return np.log(dense(v, world.w, p[-1], scale)).ravel()

    logs = log_prob(fit.params.to_numpy())
    slopes = approx_fprime(fit.params.to_numpy(), log_prob, centered=True)
    scores = slopes[chosen.ravel() == 1]
    assert fit.llf == pytest.approx(logs @ chosen.ravel(), abs=1e-9)
    assert_allclose(scores.sum(axis=0), 0, atol=2e-3)
    totals = pd.DataFrame(scores).groupby(world.units["block"].to_numpy()).sum().to_numpy()
    bread = np.linalg.inv((slopes.T * np.exp(logs)) @ slopes)
    assert_allclose(fit.cov_params(), 40 / 39 * bread @ totals.T @ totals @ bread, atol=1e-6)


@pytest.mark.parametrize("scale", ["total", "own"])
def test_derivatives_with_two_lags_on_the_sparse_engine(scale):
    rng, n = np.random.default_rng(0), 450
    lags = [sparse.csr_array(sparse.eye_array(n, k=k) + sparse.eye_array(n, k=-1)) / 2 for k in (1, 5)]
    utility = Utility(rng.normal(size=(n, 3, 1)), rng.normal(size=(n, 2)), 1)
    model = MultinomialModel(Process(n, lags), utility, Choices(rng.integers(-1, 3, n), None), scale)
    point = np.r_[0.4, -0.3, rng.normal(size=5)]
    index, slopes = model.index_and_jacobian(model.process.at(point[:2]), point[2:])
    multiplier = np.linalg.inv((np.eye(n) + 0.3 * lags[1]) @ (np.eye(n) - 0.4 * lags[0]))
    s = np.sqrt((multiplier**2).sum(axis=1)) if scale == "total" else multiplier.diagonal()
    assert_allclose(index, multiplier @ model.utility(point[2:]) / s[:, None], atol=1e-10)
    numeric = approx_fprime(
        point, lambda p: model.choices.evaluate(model.index(model.process.at(p[:2]), p[2:]))[0], centered=True
    )
    assert_allclose(slopes.by_unit(model.choices.evaluate(index)[2]).sum(axis=0), numeric, rtol=1e-4)


def test_an_unavailable_alternative_passes_on_its_additive_fill(world, dense, long_fit):
    trips = world.some_trips
    v = (
        sm.add_constant(world.units["x1"]).to_numpy()
        @ np.r_[0, 0, long_fit.params.iloc[2:-1]].reshape(4, 2).T
    )
    dummies = pd.get_dummies(world.trips[["who", "mode"]]).astype(float)
    known = trips[["cost", "time"]] @ long_fit.params.iloc[:2]
    whole = dummies @ np.linalg.lstsq(dummies.loc[trips.index], known)[0]
    whole[trips.index] = known
    available = world.trips.index.isin(trips.index).reshape(-1, 4)
    expected = dense(
        v + whole.to_numpy().reshape(-1, 4), world.w, long_fit.params["rho"], available=available
    )
    assert_allclose(long_fit.predict(), expected, atol=1e-9)
    assert (long_fit.predict().to_numpy()[~available] == 0).all()


def assert_same_model(one, other):
    assert one.llf == pytest.approx(other.llf, abs=1e-6)
    assert_allclose(one.predict().loc[other.predict().index], other.predict(), atol=1e-5)
    assert one.bse["rho"] == pytest.approx(other.bse["rho"], rel=1e-3)


def test_nothing_depends_on_the_base_the_row_order_or_the_units(world, fit):
    units = world.units.sample(frac=1, random_state=0)
    other = gc.mlogit("use ~ x1 + x2 + zone", units, lag=world.graph, base="shop")
    assert_same_model(fit, other)
    assert other.params["farm:x1"] == pytest.approx(-fit.params["shop:x1"], abs=1e-4)
    assert_allclose(other.impacts(), fit.impacts(), atol=1e-4)
    wild = units.assign(x1=1e9 * units["x1"], x2=1e-6 * units["x2"] + 2)
    assert_same_model(fit, gc.mlogit("use ~ x1 + x2 + zone", wild, lag=world.graph))


def test_nor_does_anything_in_long_data_with_unequal_choice_sets(world, fit_long, long_fit):
    trips = world.some_trips.sample(frac=1, random_state=0)
    trips = trips.assign(
        cost=1e6 * (trips["cost"] + 100 * trips["x2"]), chosen=trips["chosen"].map(["no", "yes"].__getitem__)
    )
    assert_same_model(long_fit, fit_long("chosen ~ 0 + cost + time | x1", trips, base="walk"))


def test_the_ways_to_write_constants_and_chooser_attributes_agree(world, fit_long):
    bar = fit_long("chosen ~ cost | x1", world.trips, base="car")
    terms = fit_long("chosen ~ cost + C(mode) + x1:C(mode) - 1", world.trips, base="car")
    assert_same_model(bar, terms)
    assert terms.params["C(mode)[T.bus]"] == pytest.approx(bar.params["bus:Intercept"], abs=1e-4)
    assert terms.params["x1:C(mode)[walk]"] == pytest.approx(bar.params["walk:x1"], abs=1e-4)
    assert_allclose(terms.impacts(by="variable"), bar.impacts(by="variable"), atol=1e-4)


def test_long_rows_of_unit_attributes_are_the_one_row_model(world, fit, fit_long):
    rows = world.units.reset_index().merge(pd.DataFrame({"mode": fit.classes}), how="cross")
    long = fit_long("I(use == mode) ~ 0 | x1 + x2 + zone", rows, lag="knn:4")
    pd.testing.assert_frame_equal(long.tidy(), fit.tidy(), atol=1e-6)
    pd.testing.assert_frame_equal(long.impacts(), fit.impacts(), atol=1e-6)


def test_the_town_gives_back_its_truth():
    truth, parcels = gc.datasets.town_truth()["land_use"], gc.datasets.town()
    fit = gc.mlogit(truth["formula"], parcels, lag="queen:20", base=truth["base"])
    assert fit.converged and np.isnan(fit.aic)
    assert ((fit.params - pd.Series(truth["params"])).abs() < 3 * fit.bse).all()
    assert fit.tests["Score test of rho = 0"].pvalue < 0.01


def test_the_score_test_is_the_efficient_score_over_its_variance(world, dense):
    fit = gc.mlogit("use ~ x1", world.units, lag=world.graph, cov="robust")
    x, chosen = (
        sm.add_constant(world.units["x1"]).to_numpy(),
        pd.get_dummies(world.units["use"]).to_numpy().ravel(),
    )

    def log_prob(p):
        return np.log(dense(x @ np.r_[0, 0, p[:-1]].reshape(3, 2).T, world.w, p[-1])).ravel()

    null = np.r_[gc.mlogit("use ~ x1", world.units).params, 0]
    slopes = approx_fprime(null, log_prob, centered=True)
    information, scores = (slopes.T * np.exp(log_prob(null))) @ slopes, slopes[chosen]
    efficient = scores[:, -1] - scores[:, :-1] @ np.linalg.solve(information[:-1, :-1], information[:-1, -1])
    statistic = len(efficient) * efficient.mean() ** 2 / efficient.var()
    assert fit.tests["Score test of rho = 0"].statistic == pytest.approx(statistic, rel=1e-5)


def test_bootstrap_draws_keep_the_fitted_probabilities_and_the_dependence(world, long_fit):
    design = long_fit._fitted.design
    utility, choices = Utility(design.z, design.x, 0), Choices(design.y, design.available)
    model = MultinomialModel(long_fit._fitted.process, utility, choices, "total")
    redraw, rng = Redraw(model, long_fit.params.to_numpy(), np.arange(240)), np.random.default_rng(0)
    drawn = np.eye(4)[[redraw.outcomes(rng) for _ in range(1000)]]
    prob = long_fit.predict().to_numpy()
    assert (np.abs(drawn.mean(axis=0) - prob) <= 5 * np.sqrt(prob / 1000) + 1e-3 * (prob > 0)).all()
    residuals = (drawn - prob)[:, :, 1]
    assert np.mean(residuals * (residuals @ world.w.T)) > 0.05 * np.mean(residuals**2)


@pytest.mark.parametrize("spatial", [True, False])
def test_bootstrap_errors_are_seeded_and_near_the_spread_over_simulated_outcomes(world, spatial):
    options = {"lag": world.graph if spatial else None, "cov": "bootstrap"}
    usual = gc.mlogit("use ~ x1", world.units, lag=options["lag"])
    truth = {"params": usual.params, "classes": usual.classes, "lag": options["lag"]}
    outcomes = (gc.simulate.mlogit("~ x1", world.units, seed=seed, **truth) for seed in range(20))
    refits = [gc.mlogit("use ~ x1", world.units.assign(use=y), lag=options["lag"]).params for y in outcomes]
    ratios = gc.mlogit("use ~ x1", world.units, draws=20, **options).bse / np.std(refits, axis=0, ddof=1)
    assert 0.65 < ratios.mean() < 1.5
    first, second = (
        gc.mlogit("use ~ x1", units, draws=3, **options) for units in (world.units, world.units[::-1])
    )
    assert_allclose(first.bse, second.bse, rtol=1e-3)
    assert "parametric bootstrap, 3 draws" in first.summary()


@pytest.mark.parametrize(
    ("path", "outcome", "terms", "lag"),
    [
        ("cambridge/parcels_fy2014.gpkg", "land_use", "np.log(lot_m2) + subway_km", "knn:8"),
        ("lucas/house.gpkg", "garage", "np.log(TLA) + np.log(lotsize) + age", "knn:6"),
    ],
)
@pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")  # these simple models misfit
def test_the_lag_lowers_held_out_log_loss_on_real_layers(real_data, path, outcome, terms, lag):
    layer = gc.read_layer(real_data / path)
    held = np.arange(len(layer)) % 3 == 0
    masked, observed = layer.assign(**{outcome: layer[outcome].mask(held)}), pd.get_dummies(layer[outcome])
    fits = [gc.mlogit(f"{outcome} ~ {terms}", masked, lag=weights) for weights in (lag, None)]
    spatial, ordinary = (-np.log((fit.predict() * observed).sum(axis=1)[held]).mean() for fit in fits)
    assert fits[0].converged and spatial < ordinary
