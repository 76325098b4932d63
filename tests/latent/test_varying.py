"""Coefficients that vary over the map or by group."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice.cli import main
from geochoice.models.registry import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.EstimationWarning")

SIDE = 1000
OUTCOMES = {
    "probit": "yes",
    "sequential_probit": "kind",
    "ordered_probit": "grade",
    "tobit": "amount",
    "linear": "latent",
    "poisson": "events",
    "binomial": "successes",
}
NEEDED = {"poisson": {"exposure": "lots"}, "binomial": {"trials": "lots"}}
LATENT = [name for name, model in MODELS.items() if "varying" in model.options and "logit" not in name]
WAYS = [["x"], {"x": "ward"}]


def simulated(n, seed=0, size=1.0):
    """The coefficient of x rises from west to east, and that of z is -0.5 everywhere."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, SIDE, (n, 2))
    x, z, noise = rng.normal(size=(3, n))
    slope = 0.5 + size * np.sin(np.pi * (xy[:, 0] / SIDE - 0.5))
    index = slope * x - 0.5 * z
    latent = index + noise
    grade = np.digitize(latent, [-0.7, 0.7])
    lots = rng.integers(1, 20, n)
    columns = {
        "x": x + 3,
        "z": z,
        "slope": slope,
        "ward": (xy // (SIDE / 4) @ [4, 1]).astype(int),
        "latent": latent,
        "yes": (latent > 0).astype(int),
        "grade": grade,
        "kind": np.array(["farm", "house", "shop"])[grade],
        "amount": latent.clip(0),
        "lots": lots,
        "events": rng.poisson(lots * np.exp(index / 2 - 1)),
        "successes": rng.binomial(lots, 1 / (1 + np.exp(-index))),
    }
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*xy.T, crs=32619))


@pytest.fixture(scope="module")
def layer():
    return simulated(600)


@pytest.fixture(scope="module", params=WAYS, ids=["map", "ward"])
def fit(request, layer):
    return gc.probit("yes ~ x + z", layer, varying=request.param)


@pytest.mark.parametrize("model", LATENT)
def test_every_latent_model_finds_the_pattern(model, layer, tmp_path):
    fit = MODELS[model].function(f"{OUTCOMES[model]} ~ x + z", layer, varying=["x"], **NEEDED.get(model, {}))
    assert set(fit.local_params) <= set(fit.params.index)
    assert abs(fit.local_params.iloc[:, 0].corr(layer["slope"])) > 0.85
    assert (fit.local_bse > 0).all(axis=None)
    written = gpd.read_file(fit.to_file(tmp_path / "fit.shp"))
    assert set(fit.to_geodataframe()) <= set(written)


def test_slopes_by_group_equal_the_dense_mixed_model(layer):
    """Henderson's equations give the coefficients and their errors, at the variances that maximize the likelihood."""
    from scipy.optimize import minimize

    fit = gc.linear("latent ~ x + z", layer, varying={"x": "ward"})
    y = layer["latent"].to_numpy()
    x = np.c_[np.ones(len(layer)), layer[["x", "z"]]]
    member = pd.get_dummies(layer["ward"]).to_numpy(float)
    both = np.c_[x, member * (x[:, [1]] - x[:, 1].mean())]
    count = member.shape[1]

    def solved(log_sd):
        noise_variance, slope_variance = np.exp(2 * log_sd)
        prior_precision = np.r_[np.zeros(3), np.full(count, 1 / slope_variance)]
        precision = both.T @ both / noise_variance + np.diag(prior_precision)
        effects = np.linalg.solve(precision, both.T @ y / noise_variance)
        squares = y @ (y - both @ effects) / noise_variance
        log_det = np.linalg.slogdet(precision[3:, 3:])[1] + 2 * log_sd @ [len(y), count]
        return (squares + log_det) / 2, effects, precision

    log_sd = minimize(lambda point: solved(point)[0], np.zeros(2)).x
    _, effects, precision = solved(log_sd)
    to_slopes = np.c_[np.tile([0, 1, 0], (len(y), 1)), member]
    errors = np.sqrt(np.sum(to_slopes @ np.linalg.inv(precision) * to_slopes, axis=1))
    assert np.allclose(fit.local_params["x"], to_slopes @ effects, atol=1e-3)
    assert np.allclose(fit.local_bse["x"], errors, rtol=0.05)  # ours allow for the variances' own error
    assert f"standard deviation {np.exp(log_sd[1]):.2f}"[:-1] in str(fit.summary())


@pytest.mark.parametrize("varying", WAYS)
def test_impacts_and_scenarios_agree_with_differences_of_predictions(layer, varying):
    lagged = layer.assign(yes=layer["latent"] + np.sin(layer.geometry.y / 100) > 0)
    fit = gc.probit("yes ~ x + z", lagged, lag="knn:4", varying=varying)
    assert fit.local_params["x"].std() > 0.3

    def predicted(step):
        return fit.predict(lagged.assign(x=lagged["x"] + step), kind="regional")

    derivative = (predicted(0.001) - predicted(-0.001)).mean() / 0.002
    assert fit.impacts().loc["x", "total"] == pytest.approx(derivative, rel=1e-3)
    change = fit.scenario({"x": lambda x: x + 1}).table["change"]
    assert np.allclose(change, predicted(1) - predicted(0), atol=1e-6)


@pytest.mark.parametrize("varying", [["z"], {"z": "ward"}])
def test_a_coefficient_that_does_not_vary_gives_the_fit_without(varying):
    layers = [simulated(300, seed, size=0) for seed in range(10)]
    fits = [gc.probit("yes ~ x + z", layer, varying=varying) for layer in layers]
    constant = [np.ptp(fit.local_params["z"]) == 0 for fit in fits]
    assert np.mean(constant) >= 0.9
    fit = fits[constant.index(True)]
    plain = gc.probit("yes ~ x + z", layers[constant.index(True)])
    pd.testing.assert_frame_equal(fit.tidy(), plain.tidy())
    assert np.allclose(fit.local_params["z"], plain.params["z"])
    assert np.allclose(fit.local_bse["z"], plain.bse["z"])
    assert "none found" in str(fit.summary())


def test_of_two_coefficients_only_the_one_that_varies_is_found(layer):
    fit = gc.probit("yes ~ x + z", layer, varying=["z", "x"], random="ward")
    assert np.ptp(fit.local_params["z"]) == 0
    assert fit.local_params["x"].corr(layer["slope"]) > 0.9
    assert fit.params["x"] == pytest.approx(fit.local_params["x"].mean())
    assert fit.bse.notna().all()


@pytest.mark.parametrize("varying", WAYS)
def test_row_order_origin_and_units_do_not_matter(layer, varying):
    fit = gc.probit("yes ~ x + z", layer, varying=varying)
    other = layer.sample(frac=1, random_state=0).assign(x=lambda frame: 1000 * frame["x"] + 1e5)
    again = gc.probit("yes ~ x + z", other, varying=varying)
    assert np.allclose(1000 * again.local_params.loc[layer.index], fit.local_params, atol=1e-3)
    assert np.allclose(1000 * again.local_bse.loc[layer.index], fit.local_bse, atol=1e-3)


def test_a_unit_at_the_regressors_mean_has_the_error_of_one_just_beside_it():
    layer = simulated(600)
    x = np.tile([-1.0, 0, 1], 200)
    layer = layer.assign(x=x, latent=layer["slope"] * x + layer["z"])
    at_mean = gc.linear("latent ~ x", layer, varying=["x"])
    beside_mean = gc.linear("latent ~ x", layer.assign(x=x + 1e-6 * (x == 0)), varying=["x"])
    assert np.allclose(at_mean.local_bse, beside_mean.local_bse, rtol=1e-3)


def test_the_map_shows_where_the_coefficient_is_clearly_not_zero(fit, layer):
    columns = fit.to_geodataframe()
    assert np.array_equal(columns["b_x"], fit.local_params["x"])
    assert np.array_equal(columns["b_x_sg"] == "positive", columns["b_x"] > 1.959964 * columns["b_x_se"])
    assert (columns["b_x_sg"][layer["slope"] > 1.2] == "positive").all()
    assert (columns["b_x_sg"][layer["slope"].abs() < 0.1] == "unclear").mean() > 0.5
    assert "unclear" in [text.get_text() for text in fit.plot("b_x_sg").get_legend().get_texts()]


def test_folds_further_units_and_explanations(fit, layer):
    scores = fit.cross_validate(2).scores["log_loss"]
    assert scores["model"] < scores["ordinary"] - 0.03
    far = (
        layer.iloc[:50].set_geometry(layer.translate(50 * SIDE).iloc[:50]).assign(ward=99).drop(columns="yes")
    )
    assert np.allclose(fit.predict(far, kind="regional", new=True), fit.predict().iloc[:50], atol=0.03)
    assert np.allclose(fit.explain().sum(axis=1), fit.predict(kind="conditional"))


def test_a_saved_or_applied_fit_keeps_each_units_coefficient(fit, layer, tmp_path):
    fit.save(tmp_path / "fit.geochoice")
    loaded = gc.load(tmp_path / "fit.geochoice")
    assert np.allclose(loaded.local_params, fit.local_params)
    assert np.allclose(loaded.local_bse, fit.local_bse)
    assert np.allclose(loaded.apply(layer).local_params, fit.local_params, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "varying", "message"),
    [
        ("x", ["w"], "not a term of the formula. Choose among 'x'"),
        ("s(x)", ["x"], "smooth term"),
        ("x + I(x**2) + C(ward)", ["ward"], "several coefficients"),
        ("x", ["Intercept"], "field=True"),
        ("np.exp(z)", ["z", "np.exp(z)"], "twice"),
        ("x", {"x": "wards"}, "'ward'"),
        ("x", {"x": ["ward"]}, "takes a list of terms"),
        ("x", True, "takes a list of terms"),
    ],
)
def test_refusals(layer, formula, varying, message):
    with pytest.raises(gc.InputError, match=message):
        gc.probit(f"yes ~ {formula}", layer, varying=varying)


def test_models_and_data_that_cannot_take_it(layer):
    for model, outcome in [(gc.logit, "yes"), (gc.mlogit, "kind")]:
        with pytest.raises(gc.InputError, match="cannot take varying="):
            model(f"{outcome} ~ x", layer, varying=["x"])
    with pytest.raises(gc.InputError, match="varying= needs to know where"):
        gc.probit("yes ~ x", pd.DataFrame(layer.drop(columns="geometry")), varying="x")


def test_the_command(layer, tmp_path):
    layer.to_file(tmp_path / "in.gpkg")
    files = ["--out", str(tmp_path / "out.csv"), "--map", str(tmp_path / "map.html"), "--show", "b_x_sg"]
    assert main(["fit", str(tmp_path / "in.gpkg"), "yes ~ x + z", "--varying", "x=ward", "z", *files]) == 0
    expected = gc.probit("yes ~ x + z", layer, varying={"x": "ward", "z": None}).local_params
    assert np.allclose(pd.read_csv(tmp_path / "out.csv")[["b_x", "b_z"]], expected)
