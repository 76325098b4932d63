"""A fit's specification is plain data, and gives the same fit again."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice.models.fitting import fit_specification, specification_of
from geochoice.models.index.model import LatentModel
from geochoice.models.registry import MODELS
from geochoice.models.specification import Given, Specification

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")


@pytest.fixture(scope="module")
def layer():
    town = gc.datasets.town().iloc[::12].reset_index(drop=True)
    rng = np.random.default_rng(0)
    town["x"] = rng.normal(size=len(town))
    latent = town["x"] + rng.normal(size=len(town))
    town["yes"] = np.where(latent > 0, "built", "vacant")
    town["amount"] = latent.clip(-0.5, 2)
    town["grade"] = pd.qcut(latent, 3, labels=["low", "middle", "high"])
    town["ward"] = rng.choice(list("abcdefgh"), len(town))
    town["kind"] = rng.choice(["p", "q", "r"], len(town))
    town["plan"] = rng.integers(0, 40, len(town)) + 1
    town["latent"] = latent
    town["count"] = rng.poisson(town["plan"] * np.exp(latent / 2 - 1))
    return town


CALLS = {
    "probit": ("yes ~ s(x) + kind", {"lag": "knn:4", "field": True, "random": "ward"}),
    "logit": ("yes ~ x", {"lag": "knn:4", "method": "gmm", "gmm": "two-step", "groups": "district"}),
    "ordered_probit": ("grade ~ x + slope", {"error": "knn:4", "durbin": ["x"], "standardize": False}),
    "tobit": ("amount ~ scale(x)", {"left": np.float64(-0.5), "right": 2, "cov": "bootstrap", "draws": 20}),
    "sequential_probit": ("grade ~ x", {"tree": ["middle", ("low", "high")], "lag": "knn:4"}),
    "poisson": ("count ~ x", {"exposure": "plan", "error": "knn:4"}),
    "binomial": ("count ~ x", {"trials": 500, "lag": "knn:4", "dispersion": "normal"}),
    "linear": ("latent ~ x", {"error": "knn:4"}),
    "mlogit": ("grade ~ x + kind", {"lag": "knn:4", "base": "high", "scale": "own", "bandwidth": 400}),
}


def through_json(specification):
    text = specification.to_json()
    json.loads(text, parse_constant=pytest.fail)
    again = Specification.from_json(text)
    assert again.to_json() == text
    return again


def assert_same_numbers(fit, other):
    assert type(fit) is type(other)
    pd.testing.assert_series_equal(fit.params, other.params, rtol=1e-9)
    pd.testing.assert_series_equal(fit.bse, other.bse, rtol=1e-7)
    np.testing.assert_allclose(fit.predict(), other.predict(), rtol=1e-9)


@pytest.mark.parametrize("name", [name for name, model in MODELS.items() if not model.is_panel])
def test_every_choice_model_goes_to_json_and_back(layer, name):
    formula, options = CALLS[name]
    fit = MODELS[name].function(formula, layer, **options)
    for learned in (False, True):
        specification = through_json(specification_of(fit, learned=learned))
        assert_same_numbers(fit, fit_specification(specification, layer))


def test_long_data_goes_to_json_and_back():
    rng = np.random.default_rng(1)
    long = pd.DataFrame({"who": np.repeat(range(150), 3), "mode": ["bus", "car", "foot"] * 150})
    long["cost"] = rng.normal(size=len(long))
    utility = pd.Series(rng.gumbel(size=len(long)) - long["cost"])
    long["chosen"] = utility == utility.groupby(long["who"]).transform("max")
    fit = gc.mlogit("chosen ~ cost | 1", long, chooser="who", alternative="mode")
    assert_same_numbers(fit, fit_specification(through_json(specification_of(fit, learned=True)), long))


BUILDERS = {
    "knn": lambda layer: gc.weights.knn(layer, 3, inverse_distance=True, by="kind"),
    "regions": lambda layer: gc.weights.between_regions(layer, "ward", similar="slope", k=3),
    "plans": lambda layer: gc.weights.drop_shared_plans(gc.weights.knn(layer, 5), layer, "plan"),
}


@pytest.mark.parametrize("builder", BUILDERS)
def test_a_graph_that_geochoice_built_is_built_again(layer, builder):
    graph = BUILDERS[builder](layer)
    # The graph was built with the rows that the fit leaves out, and in another order.
    data = layer.assign(x=layer["x"].where(layer.index % 9 > 0)).sample(frac=1, random_state=0)
    fit = gc.probit("yes ~ x", data, lag=graph)
    assert_same_numbers(fit, fit_specification(through_json(specification_of(fit)), data))


def test_any_other_graph_must_be_passed_in_again(layer):
    graph = gc.weights.knn(layer, 4)
    half = layer.iloc[::2]
    cases = [
        (layer, graph.sparse),
        (half, graph),  # built again on these rows, it would have other links
        (layer.set_geometry(layer.geometry.scale(2, 1, origin=(0, 0))), graph),
        (half, gc.weights.drop_shared_plans(graph, half, "plan")),
        (layer, gc.weights.drop_shared_plans(graph, layer, layer.iloc[::20].buffer(60))),
    ]
    for data, lag in cases:
        fit = gc.probit("yes ~ x", data, lag=lag)
        specification = through_json(specification_of(fit))
        assert specification.lags == (Given("lag"),)
        with pytest.raises(gc.InputError, match="lag cannot be made from the layer alone"):
            fit_specification(specification, data)
        assert_same_numbers(fit, fit_specification(specification, data, {"lag": lag}))


def test_learned_codings_hold_on_another_layer(layer):
    fit = gc.probit("yes ~ scale(x)", layer, field=True)
    specification = through_json(specification_of(fit, learned=True))
    assert specification.components[0].options["spacing"] == fit._fitted.components[0].spacing
    specification = replace(specification, components=())
    # Learned afresh, the doubled x would be scaled back, and the categories' order would swap 0 and 1.
    other = layer.assign(x=2 * layer["x"], yes=pd.Categorical(layer["yes"], ["vacant", "built"]))
    slope = fit_specification(specification, layer).params["scale(x)"]
    assert fit_specification(specification, other).params["scale(x)"] == pytest.approx(slope / 2)


def test_a_fold_is_the_specification_fitted_without_its_outcomes(layer):
    fit = gc.probit("yes ~ x", layer, lag="knn:4", random="ward")
    folds = fit.cross_validate(folds=2)
    held_out = (folds.folds == 0).to_numpy(bool)
    alone = fit_specification(specification_of(fit), layer.assign(yes=layer["yes"].mask(held_out)))
    expected = alone.predict(kind="conditional")[held_out]
    np.testing.assert_allclose(np.squeeze(folds.predictions)[held_out], expected, atol=1e-6)


def test_refits_on_the_same_units_share_the_process(layer):
    fitted = gc.probit("yes ~ x", layer, lag="knn:4", random="ward")._fitted
    design = fitted.design.without_outcomes(np.arange(len(layer)) < 20)
    with warnings.catch_warnings(action="ignore"):
        shared = fitted.model.refit(design)
        afresh = LatentModel(fitted.model.specification).refit(design)
    assert shared.process is fitted.process
    assert afresh.process is not fitted.process
    np.testing.assert_allclose(shared.solution.estimate.params, afresh.solution.estimate.params, atol=1e-10)


@pytest.mark.parametrize(
    "text", ["", "[]", '{"Part": {"key": "binary"}}', '{"Specification": {"x": 1}}', '{"os": 1}']
)
def test_other_text_is_refused(text):
    with pytest.raises(gc.InputError, match="not a model's specification"):
        Specification.from_json(text)
