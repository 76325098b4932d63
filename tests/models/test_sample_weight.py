"""Sampling weights, in every model that takes them. The layers are simulated."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import geochoice as gc
from geochoice.cli import main
from geochoice.models.registry import MODELS

OUTCOMES = {
    "probit": ("yes", {}),
    "ordered_probit": ("grade", {}),
    "tobit": ("amount", {}),
    "sequential_probit": ("use", {}),
    "poisson": ("count", {"exposure": "lots", "dispersion": "none"}),
    "binomial": ("built", {"trials": "lots", "dispersion": "none"}),
    "linear": ("value", {}),
}
TERMS = {"field": {"field": 500.0}, "groups": {"random": "ward"}, "lag": {"lag": "knn:4"}}

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")


@pytest.fixture(scope="module")
def layer():
    """400 units, of which those with a high latent value were sampled more often."""
    rng = np.random.default_rng(0)
    north, east = np.divmod(np.arange(400), 20)
    x = rng.normal(size=400)
    latent = 0.7 * x + np.sin(east / 3) + rng.normal(size=400)
    lots = rng.integers(3, 12, 400)
    grade = np.digitize(latent, [-0.5, 1])
    outcomes = pd.DataFrame(
        {
            "yes": (latent > 1).astype(int),
            "grade": grade,
            "amount": latent.clip(0),
            "use": np.array(["farm", "house", "shop"])[grade],
            "count": rng.poisson(lots * np.exp(latent / 3 - 1)),
            "built": rng.binomial(lots, special.expit(latent / 2)),
            "value": latent,
        }
    )
    chance = np.where(latent > 1, 0.9, 0.45)
    outcomes = outcomes.assign(w=1 / chance)[rng.random(400) < chance]
    places = gpd.points_from_xy(100.0 * east + rng.random(400), 100.0 * north)
    return gpd.GeoDataFrame({"x": x, "lots": lots, "ward": east // 2}, geometry=places, crs=32619).join(
        outcomes
    )


@pytest.fixture(scope="module")
def sample(layer):
    return layer.dropna()


def fit(name, data, **options):
    outcome, own = OUTCOMES[name]
    return MODELS[name].function(f"{outcome} ~ x", data, **{"sample_weight": "w", **own, **options})


def test_every_latent_model_is_tested():
    assert {name for name, model in MODELS.items() if "once" in model.options} == set(OUTCOMES)
    assert {name for name, model in MODELS.items() if "sample_weight" in model.options} == set(OUTCOMES)


@pytest.mark.parametrize("name", ["probit", "poisson", "binomial", "linear"])
def test_independent_units_equal_statsmodels(name, sample):
    y = sample[OUTCOMES[name][0]]
    families = sm.families
    peer = {
        "probit": {"endog": y, "family": families.Binomial(families.links.Probit())},
        "poisson": {"endog": y, "family": families.Poisson(), "exposure": sample["lots"]},
        "binomial": {"endog": y / sample["lots"], "family": families.Binomial()},
        "linear": {"endog": y},
    }[name]
    weights = sample["w"] * (sample["lots"] if name == "binomial" else 1)
    with warnings.catch_warnings(action="ignore"):
        model = sm.GLM(exog=sm.add_constant(sample["x"]), var_weights=weights, **peer)
        expected = model.fit(method="newton", cov_type="HC0")
    found = fit(name, sample)
    np.testing.assert_allclose(found.params[:2], expected.params, atol=1e-5)
    np.testing.assert_allclose(found.bse[:2], expected.bse, rtol=1e-3)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("name", OUTCOMES)
def test_a_weighted_fit_is_kept_and_applied(name, terms, layer, tmp_path):
    found = fit(name, layer, **TERMS[terms])
    assert found.converged
    assert (found.bse > 0).all()
    assert np.isnan(found.aic)
    assert ("weighted pairwise" in str(found.summary())) == (terms == "lag")
    found.save(tmp_path / "fit.geochoice")
    applied = gc.load(tmp_path / "fit.geochoice").apply(layer)
    np.testing.assert_allclose(
        applied.predict(kind="conditional"), found.predict(kind="conditional"), atol=2e-3
    )


@pytest.mark.parametrize("options", [{}, *TERMS.values(), {"error": "knn:4"}], ids=str)
def test_the_scale_of_the_weights_changes_nothing(options, layer):
    found = fit("probit", layer, **options)
    scaled = fit("probit", layer.assign(w=layer["w"] / 700), **options)
    np.testing.assert_allclose(scaled.params, found.params, atol=1e-5)
    np.testing.assert_allclose(scaled.bse, found.bse, rtol=1e-3)
    np.testing.assert_allclose(scaled.impacts(), found.impacts(), atol=1e-4)


@pytest.mark.parametrize("name", ["probit", "linear"])
@pytest.mark.parametrize("ratio", [1, 1 + 1e-9])
def test_equal_weights_give_the_unweighted_estimates(name, ratio, sample):
    """Nearly equal ones go through the weighted estimator, whose integrals are other approximations."""
    equal = sample.assign(w=np.where(sample["yes"], 3, 3 * ratio))
    expected = fit(name, sample, sample_weight=None, random="ward")
    np.testing.assert_allclose(fit(name, equal, random="ward").params, expected.params, atol=1e-3)


def test_impacts_scores_and_totals_are_weighted(sample):
    found = fit("probit", sample)
    intercept, slope = found.params
    index = intercept + slope * sample["x"]
    weights = sample["w"]
    effect = np.average(stats.norm.pdf(index) * slope, weights=weights)
    assert found.impacts().loc["x", "total"] == pytest.approx(effect, rel=1e-4)
    gain = weights @ (special.ndtr(index + slope) - special.ndtr(index))
    assert found.scenario({"x": lambda x: x + 1}).summary().loc["all", "change"] == pytest.approx(gain)

    held_out = found.cross_validate(folds=2)
    assert held_out.scores.loc["model", "log_loss"] == pytest.approx(
        np.average(held_out.log_loss, weights=weights)
    )
    y, prob, fold = (
        np.asarray(each, float) for each in (sample["yes"], held_out.predictions, held_out.folds)
    )
    pairs = np.outer(weights, weights) * (y[:, None] > y) * (fold[:, None] == fold)
    assert held_out.scores.loc["model", "auc"] == pytest.approx(
        pairs[prob[:, None] > prob].sum() / pairs.sum()
    )


@pytest.mark.parametrize("name", OUTCOMES)
def test_a_row_counts_as_its_copies_would(name, sample):
    """The weights make the sample's commonest class the rarest."""
    sample = sample.drop(columns="geometry").assign(w=np.array([3, 2, 1])[sample["grade"].astype(int)])
    copies = sample.loc[sample.index.repeat(sample["w"])]
    found = fit(name, sample)
    expected = fit(name, copies.reset_index(drop=True), sample_weight=None)
    pd.testing.assert_series_equal(found.params, expected.params, atol=1e-4)
    np.testing.assert_allclose(found.impacts()["total"], expected.impacts()["total"], atol=1e-4)
    on = {"ordered_probit": 2, "sequential_probit": "shop"}.get(name)
    first_copies = ~copies.index.duplicated()
    np.testing.assert_allclose(found.explain(on=on), expected.explain(on=on)[first_copies], atol=1e-4)


def test_noise_has_no_importance():
    """A charge for 40 levels by the number of rows, and not by the effective size, would leave a gain."""
    rng = np.random.default_rng(3)
    rows = pd.DataFrame({"y": rng.normal(size=1000), "kind": rng.integers(40, size=1000)})
    rows["w"] = np.where(rng.random(1000) < 0.2, 20, 1)
    found = gc.linear("y ~ C(kind)", rows, sample_weight="w")
    assert found.importance().loc["kind", "loss"] < 0


def test_a_curve_a_varying_slope_and_trees_describe_the_population():
    rng = np.random.default_rng(4)
    x, z = rng.normal(size=(2, 2000))
    ward = rng.integers(8, size=2000)
    slopes = np.linspace(-1, 1, 8)
    mean = slopes[ward] * x + np.sin(2 * z)
    y = mean + rng.normal(size=2000)
    chance = np.where(y > 0, 0.9, 0.3)
    rows = gpd.GeoDataFrame(
        {"x": x, "z": z, "ward": ward},
        geometry=gpd.points_from_xy(*rng.uniform(0, 5000, (2, 2000))),
        crs=32619,
    )
    rows = rows.join(pd.DataFrame({"y": y, "w": 1 / chance})[rng.random(2000) < chance])
    assert rows["y"].mean() > 0.4
    found = gc.linear("y ~ x + s(z)", rows, varying={"x": "ward"}, sample_weight="w")
    assert np.std(found.predict(kind="conditional") - mean) < 0.25
    assert found.predict().mean() == pytest.approx(mean.mean(), abs=0.1)
    np.testing.assert_allclose(found.local_params["x"], slopes[ward], atol=0.25)
    boosted = gc.linear("y ~ x + z", rows, sample_weight="w").boost()
    assert boosted.predict().mean() == pytest.approx(mean.mean(), abs=0.1)


def test_sampled_rows_are_not_taken_for_sampled_groups():
    """A change of the weights by a thousandth must not change the method."""
    rng = np.random.default_rng(5)
    ward = np.repeat(np.arange(30), 30)
    x = rng.normal(size=900)
    yes = x + rng.normal(size=30)[ward] + rng.normal(size=900) > 0.5
    rows = pd.DataFrame({"yes": yes, "x": x, "ward": ward})[yes | (rng.random(900) < 0.5)]
    below, above = (
        fit("probit", rows.assign(w=np.where(rows["yes"], 1, weight)), random="ward")
        for weight in (1.999, 2.001)
    )
    np.testing.assert_allclose(below.params, above.params, atol=0.005)


def test_a_layer_of_the_population_counts_each_row_once(layer):
    scenario = fit("probit", layer).scenario({"x": lambda x: x + 1})
    assert scenario.summary().loc["all", "change"] == pytest.approx(scenario.table["change"].sum())


def test_an_oversampled_outcome_is_predicted_at_its_true_share():
    rng = np.random.default_rng(1)
    people = pd.DataFrame({"x": rng.normal(size=20_000)})
    people["yes"] = -1.7 + 0.8 * people["x"] + rng.normal(size=len(people)) > 0
    chance = np.where(people["yes"], 0.5, 0.05)
    survey = people.assign(w=1 / chance)[rng.random(len(people)) < chance]
    assert survey["yes"].mean() > 0.45
    assert fit("probit", survey).predict(people).mean() == pytest.approx(people["yes"].mean(), abs=0.01)


def test_whole_units_of_a_panel_equal_dense_algebra():
    rng = np.random.default_rng(2)
    x, noise = rng.normal(size=(2, 40, 3))
    y = x + rng.normal(size=(40, 1)) + noise
    weights = np.where(y.mean(axis=1) > 0, 1.0, 5.0)
    parcel, year = np.divmod(np.arange(120), 3)
    rows = pd.DataFrame(
        {"value": y.ravel(), "x": x.ravel(), "parcel": parcel, "year": year, "w": weights[parcel]}
    )

    def loss(params):
        intercept, slope, sd, sigma = params
        cov = sd**2 + sigma**2 * np.eye(3)
        return -weights @ stats.multivariate_normal(cov=cov).logpdf(y - intercept - slope * x)

    found = fit("linear", rows, time="year", unit="parcel", period_effects=False)
    np.testing.assert_allclose(found.params, optimize.minimize(loss, [0, 0, 0.5, 0.5]).x, atol=1e-4)
    with pytest.raises(gc.InputError, match="depend strongly on the outcome"):
        fit("linear", rows.assign(w=np.where(rows["value"] > 0, 1, 5)), time="year", unit="parcel")


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, "many"])
def test_a_bad_weight_is_named(bad, sample):
    row = sample.index[5]
    with pytest.raises(gc.InputError, match=rf"'w' is .* in 1 row \({row}\)"):
        fit("probit", sample.assign(w=sample["w"].astype(object).mask(sample.index == row, bad)))


@pytest.mark.parametrize(
    ("name", "options", "way_out"),
    [
        ("probit", {"lag": "knn:4", "field": True}, "Leave out one"),
        ("sequential_probit", {"error": "knn:4", "random": "ward"}, "Leave out one"),
        ("probit", {"lag": "knn:4", "method": "gmm"}, "Leave it out"),
        ("probit", {"error": "knn:4", "method": "marginal"}, "only pairs"),
        ("tobit", {"cov": "bootstrap"}, "Leave it out"),
        ("tobit", {"lag": "knn:4", "cov": "robust"}, "'hac' or 'cluster'"),
        ("linear", {"field": True, "groups": "ward"}, "Leave out that"),
        ("poisson", {"error": "knn:4", "dispersion": "gamma"}, "dispersion='normal'"),
    ],
)
def test_what_cannot_be_right_is_refused(name, options, way_out, layer):
    with pytest.raises(gc.InputError, match=way_out):
        fit(name, layer, **options)


def test_a_sample_without_its_neighbors_is_warned_of(sample):
    with pytest.warns(UserWarning, match="Keep the unsampled units"):
        fit("probit", sample, lag="knn:4")


def test_the_front_doors(sample, tmp_path, capsys):
    slope = sample.geochoice.probit("yes ~ x", sample_weight="w").params["x"]
    assert slope == fit("probit", sample).params["x"]
    gc.write_layer(sample, tmp_path / "sample.parquet")
    assert not main(["fit", str(tmp_path / "sample.parquet"), "yes ~ x", "--sample-weight", "w"])
    assert f"{slope:.4f}" in capsys.readouterr().out
    with pytest.raises(TypeError, match="sample_weight="):
        gc.probit("yes ~ x", sample, weights="w")
