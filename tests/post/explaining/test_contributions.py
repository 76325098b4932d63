import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")


def test_rows_add_up_to_the_conditional_prediction(fit_of, model):
    fit = fit_of(model, "s(a) + b * C(kind)", lag="knn:6", durbin="b", field=True, random="ward")
    table = fit.explain()
    predicted = fit.predict(kind="conditional")
    if predicted.ndim == 2:
        label = fit.classes[1]
        np.testing.assert_allclose(table.T.groupby(level=0).sum().drop("base"), 0, atol=1e-4)
        pd.testing.assert_frame_equal(table.xs(label, axis=1, level=1), pd.DataFrame(fit.explain(on=label)))
        table = fit.explain(on=label)
        predicted = predicted[label]
    assert set(table) == {"base", "a", "b", "kind", "neighbors", "field", "ward"}
    np.testing.assert_allclose(table.sum(axis=1), predicted, rtol=1e-10, atol=1e-12)
    assert fit._reasons().shape == (len(table), 6)


def test_an_ordinary_probit_shares_its_rise_by_the_parts_of_its_index(fit_of, layer):
    fit = fit_of("probit", "a + b")
    parts = (layer[["a", "b"]] - layer[["a", "b"]].mean()) * fit.params[["a", "b"]]
    base = norm.cdf(norm.ppf(fit.predict()).mean())
    expected = parts.mul((fit.predict() - base) / parts.sum(axis=1), axis=0)
    np.testing.assert_allclose(fit.explain()["base"], base)
    np.testing.assert_allclose(fit.explain()[["a", "b"]], expected, atol=1e-7)


def test_an_interaction_is_shared_by_the_shapley_value(fit_of, layer):
    fit = fit_of("linear", "a * b")
    typical_b = layer.b.quantile(0.5, interpolation="lower")
    typical_a = layer.a.quantile(0.5, interpolation="lower")
    share = (layer.a - typical_a) * (fit.params["a"] + fit.params["a:b"] * (layer.b + typical_b) / 2)
    np.testing.assert_allclose(fit.explain()["a"], share - share.mean(), atol=1e-10)


def test_order_coding_and_units_change_nothing(fit_of, layer):
    table = fit_of("probit", "a * b * C(kind)", lag="knn:6").explain()
    other = layer.assign(a=1000 * layer.a + 5000).sample(frac=1, random_state=0)
    again = gc.probit("yes ~ C(kind, Treatment('c')) * b * a", other, lag="knn:6").explain()
    np.testing.assert_allclose(again.loc[table.index, table.columns], table, atol=2e-4)


def test_a_group_effect_is_what_the_other_units_say_of_it(fit_of, layer):
    fit = fit_of("linear", "a", random="ward")
    residuals = layer.number - fit.params["Intercept"] - fit.params["a"] * layer.a
    groups = residuals.groupby(layer.ward)
    shrinkage = (fit.params["sigma"] / fit.params["sd_ward"]) ** 2
    expected = (groups.transform("sum") - residuals) / (groups.transform("size") - 1 + shrinkage)
    table = fit.explain()
    assert list(table) == ["base", "a", "ward"]
    np.testing.assert_allclose(table["ward"], expected - expected.mean(), atol=1e-4)


def test_a_durbin_term_counts_toward_its_variable(fit_of, layer):
    fit = fit_of("linear", "a", lag="knn:6", durbin=True)
    links = gc.weights.knn(layer, 6).sparse > 0
    part = fit.params["a"] * layer.a + fit.params["W(a)"] * (links @ layer.a.to_numpy()) / 6
    np.testing.assert_allclose(fit.explain()["a"], part - part.mean(), atol=1e-10)


def test_untidy_layers(layer):
    untidy = layer.assign(base=layer.a.mask(layer.index == 103), neighbors=layer.b, wide=layer.a + 9)
    untidy["narrow"] = (
        untidy.wide - 0.1 * untidy.lots
    )  # one unit's wide less another's narrow may be negative
    untidy["yes"] = untidy.yes.mask(untidy.index == 104)
    fit = gc.probit("yes ~ base + neighbors + np.log(wide - narrow)", untidy, error="knn:6")
    table = fit.explain()
    assert list(table) == ["base_2", "base", "neighbors", "wide", "narrow", "neighbors_2"]
    assert table.isna().any(axis=1).sum() == table.loc[103].isna().all() == 1
    np.testing.assert_allclose(table.sum(axis=1, skipna=False), fit.predict(kind="conditional"))
    with pytest.raises(gc.InputError, match="lacks a regressor"):
        table.plot(103)


def test_logits_explain_their_marginal_predictions(layer):
    fit = gc.logit("yes ~ a + b", layer, lag="knn:6")
    np.testing.assert_allclose(fit.explain().sum(axis=1), fit.predict())
    fit = gc.mlogit("use ~ a + b", layer, lag="knn:6")
    np.testing.assert_allclose(fit.explain(on="farm").sum(axis=1), fit.predict()["farm"])
    with pytest.raises(gc.InputError, match="is not a class"):
        fit.explain(on="mill")


def test_the_frame_plots_and_what_is_derived_from_it_is_plain(fit_of):
    table = pickle.loads(pickle.dumps(fit_of("probit", "a + b").explain()))
    assert [text.get_text() for text in table.plot(labels={"a": "Area"}).get_yticklabels()] == ["Area", "b"]
    assert len(table.plot(100).patches) == 2
    assert type(table.abs()) is type(table.head()) is pd.DataFrame
    assert "Probability of" in fit_of("sequential_probit", "a + b").explain().plot(100).get_xlabel()
