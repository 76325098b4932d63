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
        auc = 0.5 if name == "constant" else stats.mannwhitneyu(p[y], p[~y])[0] / y.sum() / (~y).sum()
        expected = [-np.log(p.where(y, 1 - p)).mean(), ((y - p) ** 2).mean(), auc]
        np.testing.assert_allclose(found.scores.loc[name], expected, atol=2e-4)


def test_a_tobit_is_scored_by_its_density(layer):
    found, y, scores = gc.tobit("amount ~ x", layer).cross_validate(blocks="strip"), layer["amount"], []
    for _, strip in layer.groupby("strip"):
        b = gc.tobit("amount ~ x", layer.drop(strip.index)).params
        law = stats.norm(b["Intercept"] + b["x"] * strip["x"], b["sigma"])
        scores += np.where(strip["amount"] > 0, law.logpdf(strip["amount"]), law.logcdf(0)).tolist()
    higher, p = y.to_numpy()[:, None] > y.to_numpy(), found.predictions.to_numpy()
    concordance = (p[:, None] > p)[higher].mean()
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
