"""Cross-validation, against refits by hand."""

from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import geochoice as gc
from geochoice._errors import withheld

SIDE = 15


@pytest.fixture(scope="module")
def layer():
    rng, n = np.random.default_rng(0), SIDE**2
    row, column = np.divmod(np.arange(n), SIDE)
    east, north = 230_000 + 100 * column, 900_000 + 100 * row
    cells = gpd.GeoDataFrame(geometry=shapely.box(east, north, east + 100, north + 100), crs=26986)
    w = gc.weights.contiguity(cells).transform("r").sparse.toarray()
    x = rng.normal(size=n)
    latent = np.linalg.solve(np.eye(n) - 0.5 * w, x + rng.normal(size=n))
    return cells.assign(
        x=x, y=latent > 0, amount=latent.clip(0), grade=np.digitize(latent, [-0.7, 0.7]), strip=column // 3
    ).set_axis([f"lot {i}" for i in range(n)])


def concordance_within(y, predicted, folds):
    y, predicted, folds = (each.to_numpy(float) for each in (y, predicted, folds))
    pairs = (y[:, None] > y) & (folds[:, None] == folds)
    return (1 + np.sign(predicted[:, None] - predicted)[pairs].mean()) / 2


def long_fit(layer):
    rows = pd.concat([layer.assign(mode=j, cost=layer["x"] * j + j % 2) for j in range(3)]).reset_index()
    rows = rows[(rows["mode"] != 2) | (rows["strip"] > 0)]
    rows["chosen"] = rows["mode"] == rows["grade"].where(rows["strip"] > 0, rows["grade"] % 2)
    return gc.mlogit("chosen ~ cost | 1", rows, chooser="index", alternative="mode", lag="queen")


MODELS = {
    "lag": partial(gc.probit, "y ~ x", lag="queen", durbin=True),
    "field": partial(gc.probit, "y ~ x", error="queen", field=True),
    "logit": partial(gc.logit, "y ~ x", lag="queen", method="marginal"),
    "ordered": partial(gc.ordered_probit, "grade ~ x", lag="queen"),
    "tobit": partial(gc.tobit, "amount ~ x", lag="queen"),
    "mlogit": partial(gc.mlogit, "grade ~ x", lag="queen"),
    "sequential": partial(gc.sequential_probit, "grade ~ x", lag="queen", tree=(0, (1, 2))),
    "long": long_fit,
}


@pytest.mark.parametrize("name", MODELS)
def test_a_folds_outcomes_do_not_reach_its_predictions(layer, name):
    with withheld():  # of weak identification
        first = MODELS[name](layer).cross_validate(2)
    held = first.folds.index[first.folds == 1]
    changed = layer.copy()
    for column in ("y", "amount", "grade"):
        changed.loc[held, column] = np.roll(layer.loc[held, column], 1)
    with withheld():
        second = MODELS[name](changed).cross_validate(2)
    np.testing.assert_allclose(second.predictions.loc[held], first.predictions.loc[held], atol=1e-9, rtol=0)
    assert np.abs(second.predictions - first.predictions).to_numpy().max() > 0.02
    assert first.scores.loc["model", "log_loss"] < first.scores.loc["constant", "log_loss"]


def test_scores_equal_those_of_refits_by_hand(layer):
    found = MODELS["lag"](layer).cross_validate(3, blocks=400)
    y, by_hand = layer["y"], pd.DataFrame(np.nan, layer.index, ["model", "ordinary", "constant"])
    for fold in range(3):
        held = (found.folds == fold).to_numpy(bool)
        rest = layer.assign(y=y.astype(float).mask(held))
        by_hand.loc[held, "model"] = MODELS["lag"](rest).predict(kind="conditional")
        by_hand.loc[held, "ordinary"] = gc.probit("y ~ x", rest).predict()
        by_hand.loc[held, "constant"] = rest["y"].mean()
    np.testing.assert_allclose(found.predictions, by_hand["model"], atol=1e-4)
    for name, p in by_hand.items():
        auc = concordance_within(y, p, found.folds)
        expected = [-np.log(p.where(y, 1 - p)).mean(), ((y - p) ** 2).mean(), auc]
        np.testing.assert_allclose(found.scores.loc[name], expected, atol=2e-4)


def test_a_tobit_is_scored_by_its_density(layer):
    found, y, scores = gc.tobit("amount ~ x", layer).cross_validate(blocks="strip"), layer["amount"], []
    for _, strip in layer.groupby("strip"):
        b = gc.tobit("amount ~ x", layer.drop(strip.index)).params
        law = stats.norm(b["Intercept"] + b["x"] * strip["x"], b["sigma"])
        scores += np.where(strip["amount"] > 0, law.logpdf(strip["amount"]), law.logcdf(0)).tolist()
    concordance = concordance_within(y, found.predictions, found.folds)
    expected = [-np.mean(scores), ((y - found.predictions) ** 2).mean(), concordance]
    np.testing.assert_allclose(found.scores.loc["model"], expected, atol=1e-6)


@pytest.mark.parametrize("blocks", [None, 300, "strip"])
def test_folds_ignore_row_order(layer, blocks):
    first, second = (
        gc.probit("y ~ x", rows).cross_validate(blocks=blocks)
        for rows in (layer, layer.sample(frac=1, random_state=0))
    )
    pd.testing.assert_series_equal(second.predictions.loc[layer.index], first.predictions)


@pytest.mark.parametrize("crs", [26986, 2249, 4326])
def test_blocks_are_meters(layer, crs):
    folds = gc.probit("y ~ x", layer.to_crs(crs)).cross_validate(100, blocks=530).folds
    assert folds.nunique() == 9
    assert folds.value_counts().between(16, 36).all()


def test_rows_without_an_outcome_or_a_regressor_are_not_scored(layer):
    gaps = layer.assign(y=layer["y"].mask(layer["strip"] == 0), x=layer["x"].mask(layer.index == "lot 100"))
    with pytest.warns(gc.InputWarning):
        found = gc.probit("y ~ x", gaps, lag="queen").cross_validate(blocks="strip")
    lacking = gaps[["x", "y"]].isna().any(axis=1)
    assert found.predictions.isna().equals(lacking)
    assert found.folds.isna().equals(lacking)
    assert found.folds.nunique() == 4
    assert found.scores.notna().all(axis=None)


@pytest.mark.parametrize("model", [gc.ordered_probit, gc.mlogit])
def test_a_class_that_only_one_fold_has(layer, model):
    rare = layer.assign(
        grade=layer["grade"].mask((layer["strip"] == 2) & (np.arange(len(layer)) % 4 == 0), -1)
    )
    with withheld() as said:
        found = model("grade ~ x", rare).cross_validate(blocks="strip")
    assert any("other folds lack" in note for note in said)
    assert found.predictions.loc[layer["strip"] == 2, -1].max() < 1e-4
    assert found.scores["log_loss"].between(0.5, 1.7).all()
    assert any("did not converge" in note for note in found.warnings) == (model is gc.mlogit)


def test_a_level_that_only_one_fold_has(layer):
    found = gc.probit("y ~ x + C(strip)", layer, lag="queen").cross_validate(blocks="strip")
    assert found.predictions.between(1e-6, 1 - 1e-6).all()


def test_compare_scores_all_fits_on_the_same_folds(layer):
    fits = gc.probit("y ~ x", layer, lag="queen"), gc.probit("y ~ x", layer.iloc[::-1].to_crs(4326))
    table, scores = gc.compare(*fits, blocks=400, folds=3), fits[0].cross_validate(3, blocks=400).scores
    np.testing.assert_allclose(table.iloc[-3:].astype(float).T, scores.iloc[:2], atol=1e-8)
    assert "Held-out log loss" not in gc.compare(*fits).index


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "at least 2"),
        ({"folds": 10**6}, "too many"),
        ({"blocks": "last"}, "time="),
        ({"buffer": 5000}, "covers all other outcomes"),
        ({"buffer": -1}, "number of meters"),
        ({"blocks": 1e6}, "one block"),
        ({"blocks": -5}, "number of meters"),
        ({"blocks": "strap"}, "strap"),
        ({"blocks": ["x"]}, "must name a column"),
    ],
)
def test_refusals(layer, options, message):
    with pytest.raises(gc.InputError, match=message):
        gc.probit("y ~ x", layer).cross_validate(**options)


def test_a_fold_that_cannot_be_fitted_is_named(layer):
    with pytest.raises(gc.EstimationError, match=r"of fold 0.*only one value"):
        gc.probit("y ~ x", layer).cross_validate(blocks="y")


def test_a_model_of_noise_ranks_nothing_however_the_folds_differ(layer):
    rng = np.random.default_rng(1)
    noise = layer.assign(y=rng.random(len(layer)) < 0.1 + 0.2 * layer["strip"], x=rng.normal(size=len(layer)))
    auc = gc.probit("y ~ x", noise).cross_validate(blocks="strip").scores["auc"]
    assert auc["constant"] == 0.5
    assert auc.between(0.35, 0.65).all()


def test_folds_of_one_unit_have_no_auc(layer):
    with pytest.warns(gc.EstimationWarning, match="within a fold"):
        scores = gc.probit("y ~ 1", layer.iloc[::12]).cross_validate(100).scores
    assert scores["auc"].isna().all()


def test_a_buffer_hides_near_outcomes(layer):
    found = gc.probit("y ~ x", layer).cross_validate(blocks="strip", buffer=150)
    column = np.arange(len(layer)) % SIDE
    far = (column < 5) | (column > 9)  # strip 2 has the columns 6 to 8
    held = layer[layer["strip"] == 2]
    np.testing.assert_allclose(
        found.predictions[held.index], gc.probit("y ~ x", layer[far]).predict(held), atol=1e-6
    )


@pytest.mark.parametrize(
    ("model", "formula"), [(gc.probit, "y ~ x"), (gc.mlogit, "grade ~ x"), (gc.tobit, "amount ~ x")]
)
def test_each_rows_log_loss(layer, model, formula):
    fit = model(formula, layer)
    found = fit.cross_validate(2)
    assert found.log_loss.index.equals(layer.index)
    assert found.log_loss.mean() == pytest.approx(found.scores.loc["model", "log_loss"])
    assert found.predictions.shape == fit.predict().shape


def test_a_numbers_predictions_hold_its_log_loss(layer):
    data = layer.assign(value=layer["x"] + np.random.default_rng(1).normal(size=len(layer)))
    found = gc.linear("value ~ x", data).cross_validate(2)
    assert list(found.predictions) == ["expected", "log_loss"]
    held = data[found.folds == 0]
    b = gc.linear("value ~ x", data.drop(held.index)).params
    density = stats.norm.logpdf(held["value"], b["Intercept"] + b["x"] * held["x"], b["sigma"])
    np.testing.assert_allclose(found.predictions.loc[held.index, "log_loss"], -density, atol=1e-5)


@pytest.mark.parametrize("crs", [26986, 4326])
@pytest.mark.parametrize("option", ["blocks", "buffer", "field", "bandwidth"])
def test_a_length_in_kilometers_is_shown_for_what_it_gave(layer, option, crs):
    layer = layer.to_crs(crs)
    with withheld() as said:
        if option in ("blocks", "buffer"):
            gc.probit("y ~ x", layer).cross_validate(2, **{option: 0.3})
        else:
            gc.probit("y ~ x", layer, method="ml" if option == "field" else "marginal", **{option: 0.3})
    [note] = [text for text in said if text.topic == "length"]
    assert note.startswith(f"{option}=0.3 is in meters, but units are usually 100 m")
    assert "give 300;" in note


def test_repeated_units_are_counted_and_held_out_together(layer):
    rng = np.random.default_rng(0)
    years = [layer.assign(year=year, lot=layer.index) for year in range(3)]
    years[2] = years[2].to_crs(4326).to_crs(layer.crs)
    long = pd.concat(years, ignore_index=True).iloc[rng.permutation(3 * len(layer))]
    counted = "675 of 675 rows.*there are 225.*unit= and time="
    with pytest.warns(gc.InputWarning, match=counted):
        fit = gc.probit("y ~ x", long)
    with pytest.warns(gc.InputWarning, match=counted):
        found = fit.cross_validate()
    assert (found.folds.groupby(long["lot"]).nunique() == 1).all()
    with pytest.warns(gc.InputWarning, match="blocks part them"):
        fit.cross_validate(blocks="year")
    assert not gc.probit("y ~ x", long, method="marginal", groups="lot").warnings


def test_a_rare_outcome_is_judged_by_its_ranking():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2000)})
    y = data["y"] = data["x"] + rng.normal(size=2000) > 2.7
    fit = gc.probit("y ~ x", data)
    prob = fit.predict()
    measures = gc.compare(fit).iloc[:, 0]
    assert measures["AUC"] == pytest.approx(stats.mannwhitneyu(prob[y], prob[~y])[0] / y.sum() / (~y).sum())
    assert measures[f"Hits among the likeliest {y.sum()}"] == y[prob.nlargest(y.sum()).index].sum()
    for text in (str(fit.summary()), str(gc.table(fit))):
        assert "AUC" in text
        assert "Hit rate" not in text
    assert np.array_equal(fit.confusion(threshold=0.05), pd.crosstab(y, prob > 0.05))
    with pytest.raises(gc.InputError, match="probability"):
        fit.confusion(threshold=5)


@pytest.fixture(scope="module")
def panel(layer):
    rng = np.random.default_rng(2)
    lots = layer.iloc[:90].assign(lasting=rng.normal(size=90)).reset_index(names="lot")
    long = pd.concat([lots.assign(year=year) for year in (2003, 2000, 2001, 2002)], ignore_index=True)
    long["x"] = rng.normal(size=len(long))
    long["y"] = (long["x"] + long["lasting"] + rng.normal(size=len(long)) > 0).astype(float)
    return long


@pytest.mark.parametrize("blocks", [None, 300])
def test_a_panels_units_stay_together_with_no_warning(panel, blocks):
    found = gc.probit("y ~ x", panel, unit="lot", time="year").cross_validate(2, blocks=blocks)
    assert (found.folds.groupby(panel["lot"]).nunique() == 1).all()
    assert not found.warnings


@pytest.mark.parametrize("options", [{}, {"neighbors_before": "knn:4"}])
def test_the_last_period_is_forecast_from_the_others(panel, options):
    fit = partial(gc.probit, "y ~ x", unit="lot", time="year", **options)
    last = panel["year"] == 2003
    found = fit(panel).cross_validate(blocks="last")
    assert found.folds.notna().equals(last)
    assert found.log_loss.notna().equals(last)
    assert found.scores.notna().all(axis=None)
    forecast = fit(panel[~last]).predict(panel[last].drop(columns="y"), kind="regional")
    np.testing.assert_allclose(found.predictions[last], forecast, atol=2e-3)


def test_a_column_named_last_is_a_column(layer):
    assert (
        gc.probit("y ~ x", layer.assign(last=layer["strip"])).cross_validate(blocks="last").folds.nunique()
        == 5
    )
