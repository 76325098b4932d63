import numpy as np
import pytest
from scipy.stats import chi2, kstest

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")


def test_every_model_ranks_what_matters(fit_of, model):
    table = fit_of(model, "a + noise", lag="knn:6").importance()
    assert set(table.index) == {"a", "noise", "neighbors"}
    assert set(table.index[:2]) == {"a", "neighbors"}
    assert abs(table.loss["noise"]) < 0.005 < table.loss["neighbors"]


@pytest.mark.parametrize(
    ("right", "variable", "reduced"),
    [
        ("a * b + I(a**2)", "a", "b"),
        ("b + a:C(kind)", "kind", "b + a"),
        ("0 + C(kind) + a", "kind", "a"),
        ("I(a / lots)", "lots", "a"),
    ],
)
def test_the_loss_of_independent_units_is_the_rise_in_aic(fit_of, right, variable, reduced):
    fit = fit_of("probit", right)
    rise = (fit_of("probit", reduced).aic - fit.aic) / (2 * fit.nobs)
    assert fit.importance().loss[variable] == pytest.approx(rise, abs=1e-7)


def test_the_loss_is_that_of_a_refit_s_conditional_predictions(fit_of, layer):
    def loss(fit):
        probabilities = fit.predict(kind="conditional")
        return -np.log(probabilities.where(layer.yes == 1, 1 - probabilities)).mean()

    fit = fit_of("probit", "a + b", lag="knn:6", durbin=True)
    rise = loss(fit_of("probit", "a", lag="knn:6", durbin=True)) - loss(fit) - 2 / len(layer)
    assert fit.importance().loss["b"] == pytest.approx(rise, abs=1e-5)


def test_twins_stand_in_for_each_other(layer):
    fit = gc.probit(
        "yes ~ a + twin + s(b, noise)", layer.assign(twin=layer.a + 0.05 * layer.lots), field=True
    )
    table = fit.importance(together={"both": ["a", "twin"]})
    assert table.loss[["a", "twin", "noise"]].max() < 0.01 < table.loss[["b", "field"]].min()
    assert min(table.loss["both"], table.alone["a"], table.alone["twin"]) > 0.08
    assert len(table.plot().patches) == 6
    with pytest.raises(gc.InputError, match="Choose among"):
        fit.importance(together={"both": ["a", "c"]})


def test_spatial_logits_are_refused(layer):
    with pytest.raises(gc.InputError, match="Use a probit"):
        gc.logit("yes ~ a", layer, lag="knn:6").importance()
    with pytest.raises(gc.InputError, match="sequential_probit"):
        gc.mlogit("use ~ a", layer).importance()


def test_every_model_tests_its_terms(fit_of, model):
    fit = fit_of(model, "s(a) + b * C(kind)", lag="knn:6", durbin="b", field=True, random="ward")
    table = fit.test_terms()
    assert set(table.index) == {"s(a)", "b", "C(kind)", "b:C(kind)", "W(b)"}
    levels = [name for name in fit.params.index if "C(kind)[" in name and "b:" not in name]
    assert table.statistic["C(kind)"] == pytest.approx(fit.wald_test(levels).statistic)
    assert table.df["C(kind)"] == len(levels)
    assert table.p_value["s(a)"] < 1e-6
    np.testing.assert_allclose(table.p_value, chi2.sf(table.statistic, table.df))


def test_a_category_is_tested_alike_in_any_coding(fit_of, layer):
    expected = fit_of("probit", "a + C(kind)").test_terms().loc["C(kind)"]
    np.testing.assert_allclose(
        fit_of("probit", "0 + C(kind) + a").test_terms().loc["C(kind)"], expected, rtol=1e-5
    )
    tests = [gc.mlogit("use ~ a + C(kind)", layer, base=base).test_terms() for base in ("farm", "shop")]
    np.testing.assert_allclose(*tests, rtol=1e-4)


def test_a_smooth_of_noise_has_uniform_p_values_and_a_curve_is_found(layer):
    rng = np.random.default_rng(0)
    frame = layer[["a", "yes"]]
    p_values = [
        gc.probit("yes ~ a + s(u)", frame.assign(u=rng.uniform(size=len(frame)))).test_terms().p_value["s(u)"]
        for _ in range(40)
    ]
    assert kstest(p_values, "uniform").pvalue > 0.01
    curved = frame.assign(yes=frame.a**2 + 2 * rng.standard_normal(len(frame)) > 1)
    assert gc.probit("yes ~ s(a)", curved).test_terms().p_value["s(a)"] < 1e-6
