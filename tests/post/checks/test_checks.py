"""The checks of misfit, and the plan test."""

import pickle
from types import SimpleNamespace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import geochoice as gc
from geochoice._errors import Option, withheld
from geochoice.design.choice import choice_design
from geochoice.inference.checks.regional import regional_pattern
from geochoice.inference.checks.residuals import Innovations
from geochoice.post.checks import terms
from geochoice.post.checks.plan_test import plan_test
from geochoice.post.checks.review import NAMES


def simulated(n=1500, *, rho=0.4, durbin=0.0, bend=0.0, field=0.0, seed=0):
    rng = np.random.default_rng(seed)
    xy, x, z = rng.uniform(size=(n, 2)), rng.normal(size=n), rng.normal(size=n)
    layer = gpd.GeoDataFrame({"x": x, "z": z}, geometry=gpd.points_from_xy(*(1000 * xy.T), crs=32619))
    w = gc.weights.knn(layer, k=6).transform("r").sparse
    index = x + 0.5 * z + durbin * (w @ x) + bend * (z**2 - 1) + field * np.sin(9 * xy).prod(axis=1)
    latent = shocks = index + rng.normal(size=n)
    for _ in range(50):
        latent = shocks + rho * (w @ latent)
    return layer.assign(y=latent > 0, amount=latent.clip(0), grade=np.digitize(latent, [-0.7, 0.7]), wx=w @ x)


def failed(fit):
    table = fit.check()
    return table.index[~table["passed"]].tolist()


def alarms(model, *args, **options):
    with pytest.warns(gc.EstimationWarning) as said:
        fit = model(*args, **options)
    assert [warning.message.message for warning in said] == fit.warnings
    return fit, {note.topic: note for note in fit.warnings}


def test_a_true_model_passes():
    fit = gc.probit("y ~ x + z", simulated(), lag="knn:6")
    table = fit.check()
    assert table.index.tolist() == list(NAMES)
    assert table.columns.tolist() == ["statistic", "p_value", "passed", "advice"]
    assert table["passed"].all()
    assert (table["advice"] == "").all()
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).check(), table, atol=1e-4)


@pytest.mark.parametrize(
    ("truth", "check", "advice", "formula", "options"),
    [
        ({"n": 2500, "field": 1.2, "rho": 0}, "regional_pattern", "field=True", "y ~ x + z", {"field": True}),
        ({"durbin": -1.5}, "durbin_terms", "values of x matter", "y ~ x + z", {"durbin": True}),
        ({"bend": 0.3}, "linearity", "Write s(z) in", "y ~ x + s(z)", {}),
    ],
)
def test_a_misfit_is_warned_of_and_its_advice_cures_it(truth, check, advice, formula, options):
    layer = simulated(**truth)
    fit, said = alarms(gc.probit, "y ~ x + z", layer, lag="knn:6")
    assert advice in said[check]
    assert fit.check().loc[check, "advice"] == said[check]
    assert said[check][:30] in str(fit.summary())
    assert failed(gc.probit(formula, layer, lag="knn:6", **options)) == []


@pytest.mark.parametrize(
    ("model", "outcome", "options", "advice"),
    [
        (gc.ordered_probit, "grade", {"lag": "knn:6"}, "s(z)"),
        (gc.tobit, "amount", {"lag": "knn:6"}, "s(z)"),
        (gc.tobit, "amount", {}, "s(z)"),
        (gc.logit, "y", {"lag": "knn:6"}, "bs(z, df=4)"),
        (gc.probit, "y", {"lag": "knn:6", "method": "lgmm"}, "bs(z, df=4)"),
        (gc.mlogit, "grade", {"lag": "knn:6"}, "bs(z, df=4)"),
    ],
)
def test_every_model_finds_a_bend(model, outcome, options, advice):
    said = alarms(model, f"{outcome} ~ x + z", simulated(1000, bend=0.5), **options)[1]
    assert f"Write {advice} in" in said["linearity"]


def test_long_data_finds_a_bend_in_an_attribute():
    rng, n = np.random.default_rng(0), 1500
    cost = rng.uniform(0, 3, (n, 3))
    utility = -2 * (cost - 1) ** 2 + rng.gumbel(size=(n, 3))
    rows = pd.DataFrame({"cost": cost.ravel(), "chosen": (utility == utility.max(axis=1)[:, None]).ravel()})
    rows["who"], rows["mode"] = np.divmod(rows.index, 3)
    fit, said = alarms(gc.mlogit, "chosen ~ cost | 1", rows, chooser="who", alternative="mode")
    assert "Write bs(cost, df=4) in" in said["linearity"]
    assert fit.check().index.tolist() == ["linearity"]


@pytest.mark.parametrize(
    ("model", "outcome", "term"),
    [(gc.probit, "y", "lag"), (gc.ordered_probit, "grade", "lag"), (gc.tobit, "amount", "error")],
)
def test_the_score_statistic_is_near_the_likelihood_ratio(model, outcome, term):
    layer = simulated(1000, rho=0.3, durbin=0.25 * (term == "lag"), seed=1)
    with withheld():
        without, full = (
            model(f"{outcome} ~ x + z{more}", layer, **{term: "knn:6"}) for more in ("", " + wx")
        )
    found = Innovations(without._fitted.solution).tests([layer[["wx"]].to_numpy()], 0)[0]
    assert found.statistic**0.5 == pytest.approx((2 * (full.llf - without.llf)) ** 0.5, rel=0.1, abs=0.15)


def test_the_regional_statistic_is_a_nested_analysis_of_variance():
    values = np.random.default_rng(0).normal(size=(4, 4, 10)) + np.arange(4)[:, None, None] / 3
    (found,) = regional_pattern(values.ravel(), np.repeat(np.arange(16), 10), dependent=False)
    expected = stats.f_oneway(*values.mean(axis=2))
    assert found.statistic == pytest.approx(expected.statistic)
    assert expected.pvalue < found.p_value < 10 * expected.pvalue


def test_predictions_worse_than_the_ordinary_models():
    layer = simulated(rho=0.8, durbin=-2.0)
    fit, said = alarms(gc.probit, "y ~ x + z", layer, lag="knn:6", method="ml")
    own, ordinary = (
        -np.log(p.where(layer["y"], 1 - p)).mean()
        for p in (fit.predict(), gc.probit("y ~ x + z", layer).predict())
    )
    assert fit.check().loc["marginal_predictions", "statistic"] == pytest.approx(own - ordinary)
    assert f"{own:.3f} against {ordinary:.3f}" in said["marginal_predictions"]
    assert Option("durbin", True) in said["marginal_predictions"].parts


def test_an_ordinary_fit_tells_of_dependence_only_when_asked():
    fit = gc.probit("y ~ x + z", simulated(rho=0.7))
    assert fit.warnings == []
    assert failed(fit) == ["regional_pattern"]
    assert "error='knn:6' and field=True" in fit.check().loc["regional_pattern", "advice"]


def test_checks_ignore_row_order_and_the_regressors_scales():
    layer = simulated(600)
    layer["y"] = layer["y"].mask(layer.index % 7 == 0)
    other = layer.sample(frac=1, random_state=0).assign(
        x=lambda rows: 1950 + 30 * rows["x"], z=layer["z"] / 1e6
    )
    first, second = (gc.probit("y ~ x + z", rows, lag="knn:6").check() for rows in (layer, other))
    pd.testing.assert_frame_equal(second, first, rtol=1e-3, atol=1e-4)


def test_a_constant_is_not_worse_than_itself():
    assert failed(gc.probit("adopted ~ 1", gc.datasets.town_districts(), error="queen")) == []


def test_a_check_that_breaks_leaves_the_fit_and_says_so(monkeypatch):
    monkeypatch.setattr(terms, "linearity", lambda *_, **__: 1 / 0)
    with pytest.warns(gc.EstimationWarning, match="could not be checked.*ZeroDivisionError"):
        fit = gc.probit("y ~ x + z", simulated(300), lag="knn:6")
    assert fit.converged
    with pytest.raises(ZeroDivisionError):
        fit.check()


@pytest.mark.parametrize(("model", "instead"), [(gc.logit, "probit"), (gc.mlogit, "sequential_probit")])
@pytest.mark.parametrize("option", [{"field": True}, {"random": "ward"}])
def test_the_logits_say_which_model_takes_a_field_or_groups(model, instead, option):
    with pytest.raises(gc.InputError, match=f"cannot take {next(iter(option))}=. Use {instead}"):
        model("adopted ~ owners", gc.datasets.town_districts(), **option)


# The plan test.


def planned(corners, side=12):
    row, column = np.divmod(np.arange(side**2), side)
    cells = gpd.GeoDataFrame(geometry=shapely.box(column, row, column + 1, row + 1), crs=32619)
    east, north = np.asarray(corners).T + 0.5
    plans = gpd.GeoSeries(shapely.box(east, north, east + 1, north + 1), crs=32619)
    cells = cells.assign(
        y=cells.intersects(plans.union_all()), x=np.random.default_rng(0).normal(size=side**2)
    )
    return cells, gc.weights.drop_shared_plans(gc.weights.contiguity(cells), cells, plans)


@pytest.fixture(scope="module")
def gathered():
    return planned([(2 * i, 2 * j) for i in range(3) for j in range(3)])


def test_plans_that_gather_stand_out(gathered):
    cells, cut = gathered
    with withheld() as said:
        fit = gc.probit("y ~ x", cells, lag=cut)
        found, again = fit.plan_test(9), gc.probit("y ~ x", cells.iloc[::-1], lag=cut).plan_test(2)
        fit.cross_validate(2)
    assert (found.parameter, found.estimate, found.p_value) == ("rho", fit.params["rho"], 0.2)
    assert found.null.max() < found.estimate
    np.testing.assert_allclose(again.null, found.null[:2], atol=1e-4)
    assert any("gives away held-out outcomes" in note for note in said)


def test_the_level_for_plans_dropped_at_random():
    """With Moran's I on the cut graph as the estimator, which is quick. benchmarks/checks.py uses the probit."""

    def moran(design):
        y = design.outcome.to_numpy(float) - design.outcome.mean()
        description = SimpleNamespace(params=pd.Series({"lambda": y @ (design.weights.error @ y) / (y @ y)}))
        return SimpleNamespace(description=description, design=design, model=SimpleNamespace(refit=moran))

    rng, found = np.random.default_rng(0), []
    for seed in range(25):
        cells, cut = planned(rng.integers(0, 8, (6, 2)), side=9)
        with withheld():
            design = choice_design("y ~ x", cells, error=cut)
        found.append(plan_test(moran(design), 4, seed).p_value)
    assert stats.binomtest(sum(p <= 0.4 for p in found), 25, 0.4).pvalue > 0.01


def test_the_plan_test_needs_plans(gathered):
    with pytest.raises(gc.InputError, match="drop_shared_plans"):
        gc.probit("y ~ x", gathered[0]).plan_test()
