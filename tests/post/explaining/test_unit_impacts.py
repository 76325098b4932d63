import numpy as np
import pandas as pd
import pytest

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")


def assert_agrees_with_scenarios(fit, changes):
    table = fit.unit_impacts(changes)
    column = "change"
    if table.columns.nlevels > 1:
        np.testing.assert_allclose(table["total"].sum(axis=1), 0, atol=1e-10)
        table = fit.unit_impacts(changes, on=fit.classes[0])
        column = "d" + fit.class_columns[fit.classes[0]][1:]
    units = [*table.index[:12], table["indirect"].abs().idxmax()]
    moved = [fit.scenario(changes, where=[unit]).table[column] for unit in units]
    own = [change[unit] for change, unit in zip(moved, units, strict=True)]
    total = [change.sum() for change in moved]
    np.testing.assert_allclose(table.loc[units, "direct"], own, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(table.loc[units, "total"], total, rtol=0.02, atol=1e-3)
    np.testing.assert_allclose(table["total"], table["direct"] + table["indirect"])


@pytest.mark.parametrize(
    "changes", [{"a": lambda a: a + 2}, {"kind": "b", "b": 0}], ids=["large", "discrete"]
)
def test_every_model_agrees_with_single_unit_scenarios(fit_of, model, changes):
    fit = fit_of(model, "s(a) + b * C(kind)", lag="knn:6", durbin="b", field=True, random="ward")
    assert_agrees_with_scenarios(fit, changes)


@pytest.mark.parametrize("options", [{"lag": ("knn:3", "knn:10")}, {"error": "knn:6", "durbin": True}])
def test_two_lags_and_durbin_terms_alone(fit_of, options):
    assert_agrees_with_scenarios(fit_of("probit", "a + b", **options), {"a": 2})


def test_logits(layer):
    assert_agrees_with_scenarios(gc.logit("yes ~ a + b", layer, lag="knn:6"), {"a": 2})
    assert_agrees_with_scenarios(gc.mlogit("use ~ a + b", layer, lag="knn:6"), {"a": 2})


def test_a_linear_model_has_the_column_sums_of_its_multiplier(fit_of, layer):
    fit = fit_of("linear", "a", lag="knn:6", durbin=True)
    w = (gc.weights.knn(layer, 6).sparse.toarray() > 0) / 6
    identity = np.eye(len(w))
    effects = np.linalg.solve(
        identity - fit.params["rho"] * w, fit.params["a"] * identity + fit.params["W(a)"] * w
    )
    table = fit.unit_impacts({"a": lambda a: a + 1})
    np.testing.assert_allclose(table["direct"], effects.diagonal())
    np.testing.assert_allclose(table["total"], effects.sum(axis=0))


def test_nothing_spills_over_without_a_lag(fit_of):
    assert not fit_of("probit", "a + b", error="knn:6").unit_impacts({"a": 1})["indirect"].any()


def test_candidates_maps_and_files(fit_of, layer, tmp_path):
    fit = fit_of("probit", "a + b", lag="knn:6")
    chosen = layer.kind == "a"
    table = fit.unit_impacts({"a": 1}, where=chosen)
    pd.testing.assert_frame_equal(table.dropna(), fit.unit_impacts({"a": 1})[chosen])
    written = gc.read_layer(table.to_file(tmp_path / "where.gpkg"))
    np.testing.assert_allclose(written["total"], table["total"])
    assert table.plot("indirect").collections
    assert "t_farm" in fit_of("sequential_probit", "a + b").unit_impacts({"a": 1}).to_geodataframe()
    with pytest.raises(gc.InputError, match="not a regressor"):
        fit.unit_impacts({"lots": 1})


def test_impacts_by_group_are_those_of_its_units(fit_of, layer, model):
    fit = fit_of(model, "a + b", lag="knn:6")
    table = fit.impacts(groups="kind")
    assert table.index.names == ["kind", "term"]
    pd.testing.assert_frame_equal(table.loc["b"], fit.impacts(where=layer.kind == "b"))


def test_groups_as_they_come(fit_of, layer):
    fit = fit_of("probit", "a + b")
    groups = pd.cut(layer.a, [-1, 0, 9], labels=["low", "high"]).iloc[::-1]
    with pytest.warns(gc.GeochoiceWarning, match="have no group"):
        table = fit.impacts(groups=groups, where=layer.b > 0)
    assert table.index.unique(0).tolist() == ["low", "high"]
    pd.testing.assert_frame_equal(table.loc["high"], fit.impacts(where=(layer.a > 0) & (layer.b > 0)))
    with pytest.raises(gc.InputError, match="wards"):
        fit.impacts(groups="wards")


def test_a_panel_that_looks_back_agrees_with_predictions_for_its_changed_rows(layer):
    rng = np.random.default_rng(0)
    units = layer.iloc[:60].reset_index(names="unit")
    long = pd.concat([units.assign(year=year) for year in (1, 2, 3)], ignore_index=True)
    long["yes"] = long["a"] > rng.normal(size=len(long))
    fit = gc.probit("yes ~ a", long, lag="knn:4", time="year", unit="unit", neighbors_before=True)
    changed = long.assign(a=long["a"].mask(long.index == 100, 2)).sample(frac=1, random_state=0)
    moved = fit.predict(changed, kind="regional") - fit.predict(kind="regional")
    expected = [moved[100], moved.sum()]
    np.testing.assert_allclose(fit.unit_impacts({"a": 2}).loc[100, ["direct", "total"]], expected, rtol=0.01)
