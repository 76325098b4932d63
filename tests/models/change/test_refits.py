"""A fold, or a specification read from JSON, fits the very model that was fitted."""

import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice.models.change._fit import fit_transitions
from geochoice.models.change._specification import TransitionSpecification

DATES = {2000: "use2000", 2006: "use2006"}


@pytest.fixture(scope="module")
def subdivided(grid):
    """Built in blocks of four cells, and sooner in some regions."""
    layer = grid(36)
    block = (layer["row"] // 2 * 18 + layer["col"] // 2).to_numpy()
    year = 1990 + 30 * np.random.default_rng(0).random(18**2)[block] + 14 * np.sin(layer["row"] / 4)
    layer["use2000"] = np.where(year <= 1985, "built", "open")
    layer["use2006"] = np.where(year <= 2005, "built", "open")
    return layer


def test_a_fold_is_the_fit_without_its_outcomes(subdivided):
    options = {"dates": DATES, "field": 400, "distances": [300]}
    fit = gc.transitions("x", subdivided, **options)
    assert "in clumps" in str(fit.summary())
    assert "open->built" in fit.carry
    model = fit.models["open"]
    held_out = model.cross_validate(2)

    fold = held_out.folds.index[held_out.folds == 0]
    blanked = subdivided.assign(use2006=subdivided["use2006"].drop(fold))
    with pytest.warns(UserWarning, match="no class"):
        without = gc.transitions("x", blanked, **options).models["open"]
    expected = without.predict(model.to_geodataframe().loc[fold], new=True, kind="regional")["built"]
    np.testing.assert_allclose(held_out.predictions.loc[fold, "built"], expected, atol=1e-3)

    (split,) = model.splits.values()
    np.testing.assert_allclose(split.cross_validate(2).predictions, held_out.predictions["built"], atol=1e-8)


def test_a_class_finds_the_shared_field_in_a_layer_in_degrees(subdivided):
    layer = subdivided.to_crs(4326)
    layer.loc[layer["col"] > 24, list(DATES.values())] = "built"  # so the class lies to one side
    fit = gc.transitions("x", layer, dates=DATES, field=400, distances=[])
    assert "open->built" in fit.carry
    model = fit.models["open"]
    as_new = model.predict(model.to_geodataframe(), new=True, kind="regional")
    pd.testing.assert_frame_equal(as_new, model.predict(kind="regional"), atol=1e-6)


def test_a_refit_on_the_same_outcomes_changes_nothing(cells):
    dates = DATES | {2014: "use2014"}
    for result in gc.transitions("x", cells, dates=dates, field=False).models.values():
        fitted = result._fitted
        again = fitted.model.refit(fitted.design)
        pd.testing.assert_series_equal(again.description.params, result.params)


@pytest.mark.parametrize("graph", [lambda layer: "rook", lambda layer: gc.weights.knn(layer, 5)])
def test_a_specification_goes_to_json_and_refits_alike(cells, graph):
    options = {"distances": np.array([300.0]), "field": 900, "carry": 0.3}
    fit = gc.transitions(
        "~ x", cells, dates={2006: "use2006", 2000: "use2000"}, graph=graph(cells), **options
    )
    specification = TransitionSpecification.from_json(fit._specification.to_json())
    assert specification == fit._specification
    again = fit_transitions(specification, cells)
    pd.testing.assert_series_equal(again.params, fit.params)
    pd.testing.assert_frame_equal(again.project(2012, draws=4).totals, fit.project(2012, draws=4).totals)


def test_a_graph_without_a_recipe_is_given_again(cells):
    layer = cells.assign(year=np.random.default_rng(0).integers(1990, 2030, len(cells)))
    matrix = gc.weights.knn(layer, 5).sparse
    fit = gc.transitions(
        "x", layer, dates=range(2000, 2011, 10), year_built="year", graph=matrix, field=False
    )
    specification = TransitionSpecification.from_json(fit._specification.to_json())
    with pytest.raises(gc.InputError, match="Pass it in again"):
        fit_transitions(specification, layer)
    pd.testing.assert_series_equal(
        fit_transitions(specification, layer, {"graph": matrix}).params, fit.params
    )


def test_a_drift_is_carried_from_the_last_period_and_fades(grid):
    layer = grid(30)
    for year, side in ((0, "row"), (1, "col")):
        hidden = layer.assign(hidden=np.sin(layer[side] / 3))
        params = {("forest", "built"): {"Intercept": -1.4, "hidden": 0.9}}
        drawn = gc.simulate.history(
            "hidden", hidden, params, start="start", dates=[year, year + 1], seed=year
        )
        layer[drawn.columns] = drawn
        layer["start"] = drawn.iloc[:, 1]
    fit = gc.transitions("1", layer, dates={year: f"use{year}" for year in range(3)}, field=400, distances=[])
    (transition,) = fit._transitions.values()
    drift = transition._patterns[-1]
    assert drift.carried(1) == drift.carry
    assert drift.carried(2) == pytest.approx((drift.carry + drift.carry**2) / 2)

    # The class's own result finds the drift at its rows by the latent models' route.
    last = fit.models["forest"].to_geodataframe().loc[1]
    carried = pd.Series(fit._history.on_layer(drift.values), layer.index)[last.index]
    assert carried.corr(last["d_built"]) == pytest.approx(1)
    assert carried.corr(np.sin(layer["col"] / 3)) > 0.6
