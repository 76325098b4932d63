"""Boosted trees on a fit: what they gain, and that no outcome leaks into its own prediction."""

import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice.cli import main
from geochoice.models.registry import MODELS
from geochoice.post.boosting.holes import gaps, in_holes, matching_side
from geochoice.post.boosting.neighbors import Pool

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")  # the first stages misfit

SIDE = 1000
OUTCOMES = {
    "probit": "yes",
    "logit": "yes",
    "mlogit": "kind",
    "sequential_probit": "kind",
    "ordered_probit": "grade",
    "tobit": "amount",
    "linear": "latent",
    "poisson": "events",
    "binomial": "successes",
}
NEEDED = {"poisson": {"exposure": "lots"}, "binomial": {"trials": "lots"}}
BOOSTED = [name for name, model in MODELS.items() if model.offers("boost")]


def simulated(n, seed=0):
    """Outcomes that depend on the product of two regressors, which a formula of lines misses."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, SIDE, (n, 2))
    a, b, noise = rng.normal(size=(3, n))
    index = 0.5 * a + 1.5 * np.sign(a * b) + np.sin(xy[:, 0] / 150)
    latent = index + noise
    grade = np.digitize(latent, [-1, 1])
    lots = rng.integers(1, 20, n)
    columns = {
        "a": a,
        "b": b,
        "zone": rng.choice(["n", "s", "w"], n),
        "latent": latent,
        "yes": (latent > 0).astype(float),
        "grade": grade,
        "kind": np.array(["farm", "house", "shop"])[grade],
        "amount": latent.clip(0),
        "lots": lots,
        "events": rng.poisson(lots * np.exp(index / 3 - 1)),
        "successes": rng.binomial(lots, 1 / (1 + np.exp(-index / 2))),
    }
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*xy.T, crs=32619))


@pytest.fixture(scope="module", autouse=True)
def few_rounds():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("geochoice.post.boosting.trees._MOST_ROUNDS", 60)
        yield


@pytest.fixture(scope="module")
def layer():
    return simulated(400)


@pytest.fixture(scope="module")
def fit(layer):
    return gc.probit("yes ~ a + b + zone", layer, error="knn:4")


@pytest.fixture(scope="module")
def boosted(fit):
    return fit.boost()


def loss(y, prob):
    return -np.log(np.where(y == 1, prob, 1 - prob)).mean()


@pytest.mark.parametrize("model", BOOSTED)
def test_trees_improve_every_models_predictions_of_missing_outcomes(model, tmp_path):
    layer = simulated(500)
    outcome = OUTCOMES[model]
    held = np.arange(len(layer)) % 4 == 0
    masked = layer.assign(**{outcome: layer[outcome].mask(held)})
    fit = MODELS[model].function(f"{outcome} ~ a + b", masked, **NEEDED.get(model, {}))
    boosted = fit.boost()
    before = fit.predict()
    after = boosted.predict()
    truth = layer[outcome]
    if isinstance(after, pd.DataFrame):
        assert np.allclose(after.sum(axis=1), 1)
        truth = pd.DataFrame({label: truth == label for label in after})
    squared_errors = [np.square(np.asarray(truth - each, float)[held]).mean() for each in (before, after)]
    assert squared_errors[1] < 0.8 * squared_errors[0]
    written = gpd.read_file(boosted.to_file(tmp_path / "boosted.shp"))
    assert set(boosted.to_geodataframe()) <= set(written)
    assert boosted.plot().collections


@pytest.mark.parametrize(("outcome", "blocks"), [("latent", None), ("yes", 250)])
def test_a_folds_predictions_do_not_depend_on_its_outcomes(layer, outcome, blocks):
    model = gc.probit if outcome == "yes" else gc.linear

    def validated(data):
        return model(f"{outcome} ~ a + b", data, error="knn:4").boost().cross_validate(2, blocks=blocks)

    first = validated(layer)
    held = (first.folds == 0).to_numpy(bool)
    second = validated(layer.assign(**{outcome: layer[outcome].mask(held, 1 - layer[outcome])}))
    change = pd.DataFrame(first.predictions - second.predictions).iloc[:, 0].abs()
    assert change[held].max() < 1e-6
    assert change[~held].max() > 0.05


def test_folds_are_those_of_the_fit_and_score_better(fit, boosted):
    plain = fit.cross_validate(3)
    with_trees = boosted.cross_validate(3)
    assert with_trees.folds.equals(plain.folds)
    pd.testing.assert_series_equal(with_trees.scores.loc["ordinary"], plain.scores.loc["ordinary"])
    assert with_trees.scores.loc["model", "log_loss"] < plain.scores.loc["model", "log_loss"] - 0.02


def test_trees_do_not_learn_noise_by_heart(layer):
    noise = layer.assign(yes=np.random.default_rng(1).integers(2, size=len(layer)))
    prob = gc.probit("yes ~ a + b", noise).boost().predict()
    assert loss(noise["yes"], prob) > np.log(2) - 0.02


def test_row_order_and_units_do_not_matter_but_the_seed_does(layer, fit, boosted):
    shuffled = layer.sample(frac=1, random_state=0).assign(a=lambda frame: 1000 * frame["a"])
    again = gc.probit(fit.formula, shuffled, error="knn:4").boost().predict()
    assert (again - boosted.predict()).abs().max() < 1e-3
    assert (fit.boost(seed=1).predict() - boosted.predict()).abs().max() > 0.01


@pytest.mark.parametrize("threads", [1, 3])
def test_any_number_of_threads_gives_the_same_trees_in_silence(fit, boosted, threads, monkeypatch, capfd):
    monkeypatch.setattr(gc.options, "threads", threads)
    assert fit.boost().predict().equals(boosted.predict())
    assert capfd.readouterr() == ("", "")


def test_changed_and_further_units(layer, fit, boosted):
    assert np.allclose(boosted.predict(layer), boosted.predict(), atol=1e-4)
    further = simulated(200, seed=1).set_axis(range(1000, 1200))
    unknown = further.drop(columns="yes")
    prob = boosted.predict(unknown, new=True)
    assert prob.index.equals(further.index)
    assert loss(further["yes"], prob) < loss(
        further["yes"], fit.predict(unknown, kind="conditional", new=True)
    )


def test_a_panel_is_boosted_in_its_fitted_periods_and_forecast_by_the_fit():
    places = simulated(200).geometry
    periods = [
        simulated(200, year).assign(year=year, parcel=places.index, geometry=places) for year in range(4)
    ]
    long = pd.concat(periods, ignore_index=True)
    later = long["year"] == 3
    in_hole = (long.geometry.x < 300) & ~later
    masked = long.assign(yes=long["yes"].mask(later | in_hole))
    fit = gc.probit("yes ~ a + b", masked, time="year", unit="parcel", error="knn:4")
    before = fit.predict(kind="conditional")
    after = fit.boost().predict()
    assert np.allclose(after[later], before[later])
    assert loss(long["yes"][in_hole], after[in_hole]) < loss(long["yes"][in_hole], before[in_hole]) - 0.03


def test_rows_without_a_regressor_or_a_layer_without_geometry(layer):
    table = pd.DataFrame(layer.drop(columns="geometry")).assign(a=layer["a"].mask(layer.index < 3))
    with pytest.warns(gc.GeochoiceWarning):
        prob = gc.probit("yes ~ a + b", table).boost().predict()
    assert prob.isna().tolist() == (layer.index < 3).tolist()


def test_a_unit_is_never_its_own_neighbor_among_stacked_points():
    xy = np.repeat([[0.0, 0], [1, 0]], 10, axis=0)
    units = np.arange(20)
    _, neighbors = Pool(xy, np.ones(20, bool), units).nearest(units, 4)
    assert neighbors.shape == (20, 4)
    assert (neighbors != units[:, None]).all()


def test_holes_are_told_from_scattered_gaps_and_their_size_is_found():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 3000, (9000, 2))
    ranks = np.arange(len(xy))
    for share in (0.02, 0.2, 0.7):
        seen = rng.random(len(xy)) > share
        assert not in_holes(xy, seen, ~seen, ranks).any()
    for side in (200, 500):
        seen = (xy + 70) // side @ [2, 1] % 5 != 0
        holes = in_holes(xy, seen, ~seen, ranks)
        assert holes[~seen].mean() > 0.6
        assert matching_side(xy, seen, ranks, gaps(xy, seen, holes, ranks)) == pytest.approx(side, rel=0.4)


def test_refusals(layer, fit, monkeypatch):
    with pytest.raises(gc.InputError, match="at least 100 outcomes"):
        gc.probit("yes ~ a", layer.iloc[:60]).boost()
    with pytest.raises(gc.InputError, match="seed"):
        fit.boost(seed=-1)
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(ImportError, match=r"geochoice\[boost\]"):
        fit.boost()


def test_the_command_writes_the_boosted_predictions(layer, fit, tmp_path, capsys):
    layer.to_file(tmp_path / "in.gpkg")
    flags = ["--error", "knn:4", "--boost", "--seed", "3", "--out", str(tmp_path / "out.gpkg")]
    assert (
        main(["fit", str(tmp_path / "in.gpkg"), fit.formula, *flags, "--map", str(tmp_path / "map.html")])
        == 0
    )
    assert "without the trees" in capsys.readouterr().out
    assert np.allclose(gpd.read_file(tmp_path / "out.gpkg", layer="out")["prob"], fit.boost(seed=3).predict())
