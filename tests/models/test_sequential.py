"""The sequential probit, against separate probits, dense algebra and its own predictions."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import norm

import geochoice as gc
from geochoice.cli import main

TREE = (("flats", "house"), ("shop", "vacant"))
SIDES = {"flats+house": TREE, "flats": (["flats"], ["house"]), "shop": (["shop"], ["vacant"])}
TRUTH = [0.2, 0.8, 0.0, 0.5, -0.3, -0.5, 0.7, 0.4, -0.3, 0.4, -0.8, 0.3]
FORMULA = "use ~ x + z"


def points(n, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(size=n), "z": rng.normal(size=n), "zone": rng.choice(list("pqr"), n)}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*rng.uniform(0, 1000, (2, n)), crs=26986))


def answers(layer, name):
    ones, zeros = SIDES[name]
    return layer["use"].isin(ones).astype(float).where(layer["use"].isin([*ones, *zeros]))


def along_paths(built, flats, shop):
    return np.c_[built * flats, built * (1 - flats), (1 - built) * shop, (1 - built) * (1 - shop)]


@pytest.fixture(scope="module")
def layer():
    layer = points(400)
    layer["use"] = gc.simulate.sequential_probit("x + z", layer, TRUTH, tree=TREE, lag="knn:4", seed=1)
    layer.loc[::23, "use"] = None
    return layer


@pytest.fixture(scope="module")
def fit(layer):
    return gc.sequential_probit(FORMULA, layer, tree=TREE, lag="knn:4")


@pytest.fixture(scope="module")
def regional():
    layer = points(500, 2).assign(
        wave=lambda d: np.sin(d.geometry.x / 150), ward=lambda d: d.geometry.y // 125
    )
    params, tree = [-0.5, 0.5, 1.2, 0.3, 0, -0.5, -1.2, 0.3], ("shop, large", ("shop, lavish", "house"))
    layer["use"] = gc.simulate.sequential_probit("x + wave", layer, params, tree=tree, error="knn:4", seed=0)
    return gc.sequential_probit("use ~ s(x)", layer, tree=tree, error="knn:4", field=True, random="ward")


def test_it_equals_separate_probits(layer, fit):
    parts = {
        name: gc.probit("y ~ x + z", layer.assign(y=answers(layer, name)), lag="knn:4") for name in SIDES
    }
    expected = pd.concat([part.tidy().rename(f"{name}:{{}}".format) for name, part in parts.items()])
    pd.testing.assert_frame_equal(fit.tidy(), expected, atol=1e-4)
    assert fit.llf == pytest.approx(sum(part.llf for part in parts.values()), abs=1e-4)
    assert fit.aic == pytest.approx(sum(part.aic for part in parts.values()), abs=1e-3)
    assert fit.nobs == layer["use"].count() and fit.converged
    further = points(5, 9).set_axis(range(900, 905))
    for rows in ({}, {"data": layer.iloc[:9].assign(x=1.0)}, {"data": further, "new": True}):
        for kind in ("marginal", "conditional"):
            paths = along_paths(*(part.predict(**rows, kind=kind) for part in parts.values()))
            np.testing.assert_allclose(fit.predict(**rows, kind=kind), paths, atol=1e-5)


def test_the_simulator_and_the_fit_agree(fit):
    assert ((fit.params - TRUTH) / fit.bse).abs().max() < 3


def test_without_weights_it_equals_statsmodels_with_a_joint_sandwich(layer):
    data, scores = layer.assign(group=np.arange(len(layer)) % 40), []
    fit = gc.sequential_probit(FORMULA, data, tree=TREE, groups="group")
    for name in SIDES:
        rows = data.assign(y=answers(layer, name)).dropna(subset="y")
        other = smf.probit("y ~ x + z", rows).fit(disp=False)
        np.testing.assert_allclose(fit.splits[name].params, other.params, atol=1e-7)
        each = other.model.score_obs(other.params) @ other.cov_params().to_numpy()
        scores.append(pd.DataFrame(each, rows["group"]).groupby("group").sum())
    totals = pd.concat(scores, axis=1).fillna(0).to_numpy()
    np.testing.assert_allclose(fit.cov_params(), totals.T @ totals * 40 / 39, atol=1e-8)


def test_the_bootstrap_is_near_the_information():
    layer = points(2000)
    without_lags = np.reshape(TRUTH, (3, 4))[:, :3].ravel()
    layer["use"] = gc.simulate.sequential_probit("x + z", layer, without_lags, tree=TREE, seed=1)
    draws = 200
    usual = gc.sequential_probit(FORMULA, layer, tree=TREE)
    drawn = gc.sequential_probit(FORMULA, layer, tree=TREE, cov="bootstrap", draws=draws)
    assert "bootstrap" in drawn.summary() and not drawn.bse.equals(usual.bse)
    monte_carlo_error = 1 / np.sqrt(2 * (draws - 1))  # of a standard deviation, as a share of it
    np.testing.assert_allclose(drawn.bse, usual.bse, rtol=3 * monte_carlo_error)


def test_predictions_impacts_and_their_errors_equal_dense_algebra(layer, fit):
    w = gc.weights.knn(layer, 4).transform("r").sparse.toarray()
    x = np.c_[np.ones(len(layer)), layer[["x", "z"]]]

    def dense(params):
        """The probabilities, and the direct and total impacts of x."""
        z, own, total = [], [], []
        for *beta, rho in params.reshape(3, 4):
            spread = np.linalg.inv(np.eye(len(w)) - rho * w)
            sd = np.linalg.norm(spread, axis=1)
            z.append(spread @ x @ beta / sd)
            own.append(beta[1] * spread.diagonal() / sd)
            total.append(beta[1] * spread.sum(axis=1) / sd)

        def at(move, step):
            return along_paths(*norm.cdf(np.array(z) + step * np.array(move)))

        return np.vstack(
            [*((at(m, 1e-4) - at(m, -1e-4)).mean(axis=0) / 2e-4 for m in (own, total)), at(own, 0)]
        )

    params = fit.params.to_numpy()
    value = dense(params)
    slopes = np.stack([(dense(params + 1e-5 * along) - value) / 1e-5 for along in np.eye(12)], axis=-1)
    se = np.sqrt(((slopes @ fit.cov_params().to_numpy()) * slopes).sum(axis=-1))
    table = fit.impacts().loc[[f"{label}:x" for label in fit.classes]]
    np.testing.assert_allclose(table[["direct", "total"]].T, value[:2], atol=1e-7)
    np.testing.assert_allclose(table[["direct_se", "total_se"]].T, se[:2], rtol=2e-3)
    np.testing.assert_allclose(fit.predict(), value[2:], atol=1e-9)
    score = norm.ppf(value[2:])
    high = norm.cdf(score + norm.ppf(0.975) * se[2:] / norm.pdf(score))
    np.testing.assert_allclose(fit.predict_interval()["high"], high, atol=1e-4)


def test_impacts_sum_to_zero_and_equal_differences_of_predictions(layer):
    fit = gc.sequential_probit("use ~ x + C(zone)", layer, lag="knn:4", durbin="x")
    table = fit.impacts()
    sums = table[["direct", "indirect", "total"]].groupby(lambda name: name.partition(":")[2]).sum()
    np.testing.assert_allclose(sums, 0, atol=1e-12)
    for term, after, before, step in [
        ("x", {"x": layer["x"] + 1e-4}, {"x": layer["x"] - 1e-4}, 2e-4),
        ("C(zone)[T.q]", {"zone": "q"}, {"zone": "p"}, 1),
    ]:
        change = (fit.predict(layer.assign(**after)) - fit.predict(layer.assign(**before))).mean() / step
        np.testing.assert_allclose(
            table.loc[[f"{c}:{term}" for c in fit.classes], "total"], change, atol=1e-7
        )


def test_a_units_conditional_prediction_ignores_its_own_class(layer, fit):
    unit = layer.index[layer["use"] == "shop"][:1]
    told, changed = (
        fit.predict(layer.loc[unit].assign(use=use), kind="conditional") for use in ("shop", "flats")
    )
    np.testing.assert_allclose(told, changed, atol=2e-3)
    with pytest.raises(gc.InputError, match="did not see: 'barn'"):
        fit.predict(layer.loc[unit].assign(use="barn"), kind="conditional")


@pytest.mark.parametrize("share", [-0.5, 0.5])
def test_two_classes_equal_the_probit(layer, share):
    data = layer.assign(y=gc.simulate.probit("x", layer, [share, 1, 0.4], error="knn:4", seed=1))
    tree, probit = (model("y ~ x", data, error="knn:4") for model in (gc.sequential_probit, gc.probit))
    np.testing.assert_allclose(tree.tidy(), probit.tidy(), atol=1e-10)
    assert tree.llf == pytest.approx(probit.llf)
    np.testing.assert_allclose(tree.predict(kind="conditional")[1], probit.predict(kind="conditional"))
    np.testing.assert_allclose(tree.impacts().loc["1:x"], probit.impacts().loc["x"], atol=1e-6)


def test_the_default_tree_takes_off_the_rarest_class(layer):
    a, b, c, d = layer.groupby("use").size().sort_values(kind="stable").index
    assert gc.sequential_probit(FORMULA, layer).tree == (a, (b, (c, d)))


def test_row_order_and_labels_change_nothing(layer, fit):
    shuffled = layer.rename("p{}".format).sample(frac=1, random_state=0)
    other = gc.sequential_probit(FORMULA, shuffled, tree=TREE, lag="knn:4").predict(kind="conditional")
    expected = fit.predict(kind="conditional").rename("p{}".format).loc[shuffled.index]
    pd.testing.assert_frame_equal(other, expected, atol=1e-5)


@pytest.mark.parametrize("dtype", ["category", "object", "string", "Int64", "float64"])
def test_the_outcomes_type_changes_nothing(layer, dtype):
    expected = gc.sequential_probit(FORMULA, layer, tree=TREE).predict()
    numbers = layer["use"].map({label: j for j, label in enumerate(expected)})
    numeric = dtype.endswith("64")
    data = layer.assign(use=(numbers if numeric else layer["use"]).astype(dtype))
    fit = gc.sequential_probit(FORMULA, data, tree=[[0, "1"], (2.0, 3)] if numeric else TREE)
    np.testing.assert_allclose(fit.predict(data, kind="conditional"), expected)


def test_blanks_are_missing_and_numbers_may_stand_among_words(layer):
    data = layer.assign(use=layer["use"].fillna(" ").astype(object).replace("shop", 7))
    fit, expected = (
        gc.sequential_probit(FORMULA, rows) for rows in (data, layer.replace({"use": {"shop": "7"}}))
    )
    assert not fit.warnings
    np.testing.assert_allclose(fit.predict(data, kind="conditional"), expected.predict())


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ("house", "is not a pair"),
        (("flats", "house", ("shop", "vacant")), "which is not a pair"),
        ((("flats",), ("house", ("shop", "vacant"))), "which is not a pair"),
        (({"flats", "house"}, ("shop", "vacant")), "neither a class nor a pair"),
        (("flats", ("house", "shop")), "lacks 'vacant'"),
        ((TREE, "shop"), "repeats 'shop'"),
        ((TREE, "barn"), "names 'barn', which no row"),
    ],
)
def test_a_bad_tree_is_refused(layer, tree, message):
    with pytest.raises(gc.InputError, match=message):
        gc.sequential_probit(FORMULA, layer, tree=tree)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("use ~ x + I(2 * x)", {}, "collinear"),
        ("x ~ z", {}, "'x' has 400"),
        ("I(x < 99) ~ z", {}, "The outcome"),
        (FORMULA, {"lag": "knn:4", "cov": "hac"}, "has no cov"),
    ],
)
def test_bad_input_is_refused(layer, formula, options, message):
    with pytest.raises(gc.InputError, match=message):
        gc.sequential_probit(formula, layer, **options)


def test_a_class_that_no_used_row_has_is_left_out_with_a_warning(layer):
    data = layer.assign(use=pd.Categorical(layer["use"], ["vacant", "barn", "shop", "house", "flats"]))
    with pytest.warns(gc.InputWarning, match="No row used has the classes 'barn'"):
        assert gc.sequential_probit(FORMULA, data).classes == ["vacant", "shop", "house", "flats"]


@pytest.mark.parametrize("level", ["p", "r"])
def test_a_class_that_never_occurs_in_a_level_is_ordinary_data(layer, level):
    there = layer["zone"] == level
    data = layer.assign(use=layer["use"].mask(there & (layer["use"] == "house"), "shop"))
    fit = gc.sequential_probit("use ~ x + C(zone)", data, lag="knn:4", durbin=True)
    assert fit.converged and not fit.warnings and fit.bse.max() < 2.5
    assert fit.predict().loc[there, "house"].sum() < 3  # with more expected, none seen would be a surprise
    assert f"'house' never occurs in 1 level of C(zone): '{level}'" in " ".join(fit.summary().split())
    with pytest.raises(gc.InputError, match="sequential_probit"):
        gc.mlogit("use ~ x + C(zone)", data)


def test_a_level_with_no_outcome_is_predicted_like_the_base_with_a_warning(layer):
    data = layer.assign(use=layer["use"].mask(layer["zone"] == "r"))
    with pytest.warns(gc.InputWarning, match=r"rest on a weak prior.*T\.r"):
        fit = gc.sequential_probit("use ~ C(zone)", data)
    shares = fit.predict().groupby(data["zone"]).mean()
    np.testing.assert_allclose(shares.loc["r"], shares.loc["p"], atol=1e-9)


def test_a_separated_fit_does_not_depend_on_a_regressors_origin_or_scale(layer):
    data = layer.assign(use=layer["use"].mask(layer["x"] > 1.5, "tower"), year=1950 + 30 * layer["x"])
    plain, years = (gc.sequential_probit(f"use ~ {term} + z", data) for term in ("x", "year"))
    assert years.converged and "Split tower: 'year' can predict it perfectly" in years.summary()
    np.testing.assert_allclose(plain.predict(), years.predict(), atol=1e-7)


@pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")
@pytest.mark.parametrize(("count", "options"), [(1, {}), (4, {"error": "knn:4"})])
def test_a_very_rare_class_gets_a_sane_fit(layer, count, options):
    data = layer.copy()
    data.loc[1:count, "use"] = "chapel"
    fit = gc.sequential_probit(FORMULA, data, **options)
    assert fit.converged and np.isfinite(fit.bse).all()
    assert 0.5 < fit.predict()["chapel"].sum() / count < 2
    if not options:  # one fold lacks the class
        assert np.isfinite(fit.cross_validate(2).scores["log_loss"]).all()


def test_each_split_has_its_field_and_groups(regional):
    frame = regional.to_geodataframe()
    added = frame.columns[frame.columns.get_loc("use") + 1 :]
    assert added.is_unique and max(map(len, added)) <= 10
    assert frame["f_shop_lar"].corr(frame["wave"]) > 0.7 and frame["f_shop_lav"].corr(frame["wave"]) < -0.7
    assert {"fse_shop_l", "fse_shop_2", "e_shop_lar", "pred_field", "entr_cond"} <= set(added)
    assert regional.summary().count("on the latent scale") == 2 and "shop, large:sd_ward" in regional.params
    first, second = (split.predict(kind="regional") for split in regional.splits.values())
    np.testing.assert_allclose(regional.predict(kind="regional")["house"], (1 - first) * (1 - second))
    # The first class's probability is the first split's, so the uncertainty of the field must carry over.
    split = regional.splits["shop, large"]
    np.testing.assert_allclose(
        regional.impacts(by="variable").loc["shop, large:x"], split.impacts(by="variable").loc["x"], atol=1e-6
    )
    np.testing.assert_allclose(
        regional.predict_interval(kind="regional")["low", "shop, large"],
        split.predict_interval(kind="regional")["low"],
        atol=1e-7,
    )


def test_the_checks_cover_the_splits(layer, fit):
    assert fit.check()["passed"].all()
    with pytest.warns(gc.EstimationWarning, match="durbin"):
        wrong = gc.sequential_probit(FORMULA, layer, tree=TREE, error="knn:4")
    assert not wrong.check().loc["durbin_terms", "passed"]


def test_a_scenario_equals_the_change_of_predictions(layer, fit):
    chosen = layer["zone"] == "p"
    change = fit.predict(layer.assign(x=layer["x"].mask(chosen, 2.0))) - fit.predict()
    summary = fit.scenario({"x": 2.0}, where=chosen).summary()
    np.testing.assert_allclose(summary.loc["all"]["change"], change.sum())


def test_a_fit_survives_pickling_and_writes_its_report(regional, tmp_path):
    again = pickle.loads(pickle.dumps(regional))
    assert again.summary() == regional.summary()
    pd.testing.assert_frame_equal(again.to_geodataframe(), regional.to_geodataframe())
    page = again.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(heading in page for heading in ("Impacts", "Calibration", "Most likely class"))


def test_the_command_fits_a_given_tree(layer, tmp_path, capsys):
    source, out = (str(tmp_path / name) for name in ("layer.parquet", "out.parquet"))
    gc.write_layer(layer, source)
    command = ["fit", source, FORMULA, "--model", "sequential-probit", "--tree"]
    assert main([*command, "((flats, house), (shop, vacant))", "--out", out]) == 0
    assert "flats+house:x" in capsys.readouterr().out
    expected = gc.sequential_probit(FORMULA, layer, tree=TREE).predict()["shop"]
    np.testing.assert_allclose(gc.read_layer(out)["p_shop"], expected)
    assert main([*command, "(flats, house)"]) != 0
    assert "--tree lacks 'shop', 'vacant'" in capsys.readouterr().err
