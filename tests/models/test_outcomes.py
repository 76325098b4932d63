"""The ordered probit and the Tobit, against other packages, direct integrals and dense algebra."""

import pickle
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from layers_for_tests import dense_knn, dense_moments, probit_layer
from scipy import optimize, sparse, special
from scipy.stats import multivariate_normal, norm, qmc
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import geochoice as gc

LEFT, RIGHT, Z = -0.5, 2.0, norm.ppf(0.975)
both = pytest.mark.parametrize("model", ["grade", "amount"])


def simulated(n, seed=0, sd_group=0.0):
    """Points with a lagged ``latent``, its classes ``grade``, and ``amount``, which is censored on both sides."""
    (layer, w), rng = probit_layer(n, seed=seed), np.random.default_rng([seed, 1])
    layer["group"] = rng.integers(12, size=n)
    index = 0.3 + layer["x"] - 0.4 * layer["flag"] + sd_group * rng.normal(size=12)[layer["group"]]
    latent = np.linalg.solve(np.eye(n) - 0.4 * (not sd_group) * w, index + rng.normal(size=n))
    grade = np.searchsorted([-0.8, 0.2, 1.4], latent)
    return layer.assign(latent=latent, grade=grade, amount=latent.clip(LEFT, RIGHT)), w


LAYER, W = simulated(200)


def fitted(model, layer=LAYER, terms="x + flag", **options):
    if model == "grade":
        return gc.ordered_probit(f"grade ~ {terms}", layer, **options)
    return gc.tobit(f"amount ~ {terms}", layer, **{"left": LEFT, "right": RIGHT} | options)


def index_of(p, layer, w=None):
    index = p.get("Intercept", 0) + p["x"] * layer["x"].to_numpy() + p["flag"] * layer["flag"].to_numpy()
    return index + p["W(x)"] * (w @ layer["x"].to_numpy()) if "W(x)" in p else index


def moments(p, layer, w):
    mean, cov = dense_moments(index_of(p, layer, w), [(p.get("rho", 0), w)], (p.get("lambda", 0), w))
    return mean, cov * p.get("sigma", 1) ** 2


def cuts_of(p):
    return np.r_[-np.inf, p.filter(like="cut"), np.inf]


def bounds(p, layer):
    """What each outcome says of y*. The two are equal where it is observed exactly."""
    if "sigma" not in p:
        return cuts_of(p)[layer["grade"]], cuts_of(p)[layer["grade"] + 1]
    y = layer["amount"].to_numpy()
    return np.where(y == LEFT, -np.inf, y), np.where(y == RIGHT, np.inf, y)


def unit_likelihoods(low, high, mean, sd):
    return np.where(low == high, norm.pdf(low, mean, sd), norm.cdf(high, mean, sd) - norm.cdf(low, mean, sd))


def predicted(p, mean, sd):
    """Each class's probability, or by quadrature the expected outcome and the chance of being uncensored."""
    mean, sd = np.reshape(mean, (-1, 1)), np.reshape(sd, (-1, 1))
    if "sigma" not in p:
        return np.diff(special.ndtr((cuts_of(p) - mean) / sd))
    nodes, weights = special.roots_legendre(12)
    above = special.ndtr((mean - np.r_[LEFT, RIGHT, LEFT + (nodes + 1) / 2 * (RIGHT - LEFT)]) / sd)
    return np.c_[LEFT + above[:, 2:] @ weights / 2 * (RIGHT - LEFT), above[:, 0] - above[:, 1]]


def of_vector(function, fit):
    return lambda values: function(pd.Series(values, fit.params.index))


def with_errors(function, fit):
    """A function of the reported parameters, and its delta-method errors."""
    value, flat = function(fit.params), of_vector(lambda p: np.ravel(function(p)), fit)
    jacobian = approx_fprime(fit.params.to_numpy(), flat, 1e-5, centered=True)
    return value, np.sqrt(np.diag(jacobian @ fit.cov_params().to_numpy() @ jacobian.T)).reshape(value.shape)


def table(prediction):
    return prediction.to_numpy().reshape(len(prediction), -1)


def assert_predicts(prediction, expected, atol=1e-6):
    np.testing.assert_allclose(table(prediction), expected[:, : table(prediction).shape[1]], atol=atol)


# Other packages and direct maximization.


def test_without_weights_the_ordered_probit_equals_statsmodels():
    fit, model = fitted("grade"), OrderedModel(LAYER["grade"], LAYER[["x", "flag"]])
    other = model.fit(method="newton", disp=False)

    def with_cuts(params):
        return np.r_[params[:2], model.transform_threshold_params(params)[1:-1]]

    jacobian = approx_fprime(other.params.to_numpy(), with_cuts, centered=True)
    assert fit.params.index.tolist() == ["x", "flag", "cut1", "cut2", "cut3"]
    np.testing.assert_allclose(fit.params, with_cuts(other.params.to_numpy()), atol=1e-6)
    np.testing.assert_allclose(
        fit.cov_params(), jacobian @ other.cov_params().to_numpy() @ jacobian.T, atol=1e-6
    )
    np.testing.assert_allclose([fit.llf, fit.aic], [other.llf, other.aic])
    np.testing.assert_allclose(fit.predict(), other.predict(), atol=1e-6)


def test_without_weights_the_tobit_equals_a_direct_maximization():
    fit = fitted("amount")
    each = of_vector(
        lambda p: np.log(unit_likelihoods(*bounds(p, LAYER), index_of(p, LAYER), p["sigma"])), fit
    )
    found = optimize.minimize(
        lambda values: -each(values).sum(),
        [0, 0, 0, 2],
        method="Nelder-Mead",
        tol=1e-7,
        options={"initial_simplex": np.eye(5, 4) + np.eye(4)[3]},
    )
    cov = np.linalg.inv(-approx_hess(found.x, lambda values: each(values).sum()))
    scores = approx_fprime(found.x, each, centered=True)
    np.testing.assert_allclose([*fit.params, fit.llf], [*found.x, -found.fun], atol=1e-5)
    np.testing.assert_allclose(fit.cov_params(), cov, atol=1e-6)
    np.testing.assert_allclose(
        fitted("amount", cov="robust").bse ** 2, ((scores @ cov) ** 2).sum(axis=0), rtol=1e-3
    )


@pytest.mark.parametrize("options", [{"lag": "knn:5"}, {"error": "knn:5", "random": "group"}])
def test_two_classes_equal_the_probit(options):
    layer = simulated(200, sd_group=0.8)[0].assign(grade=lambda d: (d["grade"] > 1).astype(int))
    fit, probit = fitted("grade", layer, **options), gc.probit("grade ~ x + flag", layer, **options)
    np.testing.assert_allclose(fit.params[:-1], probit.params[1:], atol=1e-4)
    np.testing.assert_allclose(fit.bse[:-1], probit.bse[1:], rtol=1e-3)
    cut = -probit.params["Intercept"] / (1 - probit.params.get("rho", 0))
    np.testing.assert_allclose([fit.params["cut1"], fit.llf], [cut, probit.llf], atol=1e-4)
    for kind in ("marginal", "regional", "conditional"):
        np.testing.assert_allclose(fit.predict(kind=kind)[1], probit.predict(kind=kind), atol=1e-4)
    np.testing.assert_allclose(fit.impacts().loc[["1:x", "1:flag"]], probit.impacts(), atol=1e-4)


#: spreg 1.9.0's ML_Lag and ML_Error of ``latent`` on x and flag: the coefficients, the spatial parameter, σ and log L.
SPREG = {
    "lag": [0.383876, 0.917722, -0.299713, 0.272508, 0.982007, -281.468761],
    "error": [0.480839, 0.915133, -0.309416, 0.317274, 0.983326, -282.245684],
}


@pytest.mark.parametrize("kind", SPREG)
def test_the_uncensored_tobit_equals_spreg(kind):
    fit = gc.tobit("latent ~ x + flag", LAYER, left=None, **{kind: "knn:5"})
    np.testing.assert_allclose([*fit.params, fit.llf], SPREG[kind], atol=1e-4)


# The integral.


def log_integral(low, high, mean, cov, uniform):
    """The density of the exact values, times the GHK simulator's probability of the others' bounds."""
    exact, rest = low == high, low != high
    density = 0
    if exact.any():
        density = multivariate_normal.logpdf(low[exact], mean[exact], cov[exact][:, exact])
        pull = np.linalg.solve(cov[exact][:, exact], cov[exact]).T
        mean, cov = mean + pull @ (low - mean)[exact], cov - pull @ cov[exact]
    root, draws, weight = np.linalg.cholesky(cov[rest][:, rest]), np.zeros((rest.sum(), len(uniform))), 1
    for i, ends in enumerate(np.c_[low - mean, high - mean][rest]):
        a, b = special.ndtr((ends[:, None] - root[i] @ draws) / root[i, i])
        draws[i], weight = special.ndtri(a + (b - a) * uniform[:, i]), weight * (b - a)
    return density + np.log(weight.mean())


@both
@pytest.mark.filterwarnings("ignore:One slope misstates")  # a false alarm among so few units
@pytest.mark.parametrize("kind", ["lag", "error"])
def test_a_small_fit_is_the_maximum_of_the_simulated_integral(model, kind):
    (layer, w), uniform = simulated(40), qmc.Sobol(40, seed=0).random(1024)
    fit = fitted(model, layer, **{kind: "knn:5"})
    llf = of_vector(lambda p: log_integral(*bounds(p, layer), *moments(p, layer, w), uniform), fit)
    cov = np.linalg.inv(-approx_hess(at := fit.params.to_numpy(), llf))
    assert fit.llf == pytest.approx(llf(at), abs=0.02)
    assert (np.abs(cov @ approx_fprime(at, llf, centered=True)) < 0.02 * fit.bse).all()
    np.testing.assert_allclose(fit.bse, np.sqrt(cov.diagonal()), rtol=0.02)

    # A conditional probability is the integral with the unit's outcome, over that with none.
    (low, high), model_moments = bounds(fit.params, layer), moments(fit.params, layer, w)
    given = table(fit.predict(kind="conditional"))[0]
    ends = cuts_of(fit.params) if model == "grade" else np.r_[-np.inf, np.linspace(LEFT, RIGHT, 26), np.inf]
    logs = [
        log_integral(np.r_[a, low[1:]], np.r_[b, high[1:]], *model_moments, uniform)
        for a, b in pairwise(ends)
    ]
    prob = special.softmax(logs)
    middles = ((ends[1:] + ends[:-1]) / 2).clip(LEFT, RIGHT)
    np.testing.assert_allclose(given, prob if model == "grade" else prob @ middles, atol=0.01)


@both
def test_group_effects_equal_quadrature(model):
    layer = simulated(200, sd_group=0.8)[0]
    fit, grid = fitted(model, layer, random="group"), np.linspace(-5, 5, 201)[:, None]
    p, member = fit.params, np.eye(12)[layer["group"]]
    index, sigma = index_of(p, layer), p.get("sigma", 1)
    own = np.log(unit_likelihoods(*bounds(p, layer), index + grid, sigma).clip(1e-300))
    joint = own @ member + norm.logpdf(grid, 0, p["sd_group"]) + np.log(0.05)
    assert fit.llf == pytest.approx(special.logsumexp(joint, axis=0).sum(), abs=0.02)
    assert_predicts(fit.predict(), predicted(p, index, np.hypot(sigma, p["sd_group"])))
    at_each = np.array([predicted(p, index + effect, sigma) for effect in grid])
    for kind, logs in (("regional", joint @ member.T), ("conditional", joint @ member.T - own)):
        expected = np.einsum("gi,gio->io", special.softmax(logs, axis=0), at_each)
        assert_predicts(fit.predict(kind=kind), expected, atol=0.005)


# Dense algebra.


@pytest.fixture(scope="module", params=["grade", "amount"])
def fit(request):
    return fitted(request.param, lag="knn:5", error="knn:5", durbin="x")


def marginal(p, layer=LAYER, w=W):
    mean, cov = moments(p, layer, w)
    return predicted(p, mean, np.sqrt(cov.diagonal()))


def test_predictions_and_their_intervals_equal_dense_algebra(fit):
    (value, se), found = with_errors(marginal, fit), fit.predict_interval()
    assert_predicts(fit.predict(), value)
    if (
        "sigma" in fit.params
    ):  # symmetric in the latent mean, by which the slope is the chance of being uncensored
        np.testing.assert_allclose(fit.to_geodataframe()[["expected", "uncensored"]], value, atol=1e-6)
        (mean, cov), move = moments(fit.params, LAYER, W), Z * se[:, 0] / value[:, 1]
        ends = [predicted(fit.params, mean + sign * move, np.sqrt(cov.diagonal())) for sign in (-1, 1)]
    else:
        ends = [norm.cdf(norm.ppf(value) + sign * Z * se / norm.pdf(norm.ppf(value))) for sign in (-1, 1)]
    assert_predicts(found["low"], ends[0], atol=1e-4)
    assert_predicts(found["high"], ends[1], atol=1e-4)


def changes(p, before, after):
    """Each unit's change of predictions when it alone goes from one layer's values to the other's, and when all do."""
    (mean, cov), spread = moments(p, LAYER, W), np.linalg.inv(np.eye(len(W)) - p["rho"] * W)
    reach = {"x": spread @ (p["x"] * np.eye(len(W)) + p["W(x)"] * W), "flag": spread * p["flag"]}

    def levels(layer):
        moves = sum(matrix * (layer[name] - LAYER[name]).to_numpy() for name, matrix in reach.items())
        return np.array(
            [predicted(p, mean + m, np.sqrt(cov.diagonal())) for m in (moves.diagonal(), moves.sum(axis=1))]
        )

    return levels(after) - levels(before)


def test_impacts_equal_dense_algebra(fit):
    def impacts(p):
        slope = changes(p, *(LAYER.assign(x=LAYER["x"] + step) for step in (-1e-3, 1e-3))) / 2e-3
        alone, together = np.mean(
            [slope, changes(p, LAYER.assign(flag=0), LAYER.assign(flag=1))], axis=2
        ).T.swapaxes(0, 1)
        return np.c_[alone.ravel(), (together - alone).ravel(), together.ravel()]

    found = pd.concat([fit.impacts(), *([fit.impacts(on="uncensored")] if "sigma" in fit.params else [])])
    value, se = with_errors(impacts, fit)
    np.testing.assert_allclose(found[["direct", "indirect", "total"]], value, atol=1e-5)
    np.testing.assert_allclose(found[["direct_se", "indirect_se", "total_se"]], se, atol=2e-5)


def test_a_scenario_equals_dense_algebra(fit):
    chosen = LAYER["zone"] == "a"
    found = fit.scenario({"x": lambda x: x + 1}, where=chosen).summary().loc[["all"]]
    value, se = with_errors(
        lambda p: changes(p, LAYER, LAYER.assign(x=LAYER["x"] + chosen)).sum(axis=1).T, fit
    )
    assert_predicts(found[["own", "change"]], value[: len(found)], atol=1e-5)
    np.testing.assert_allclose(found[["own_se", "change_se"]], se[: len(found)], rtol=1e-3)


def test_further_units_join_the_graph(fit):
    further = LAYER.iloc[:5].set_axis(list("abcde")).drop(columns=["grade", "amount"])
    further["geometry"] = further.translate(7, 11)
    whole = pd.concat([LAYER, further])
    expected = marginal(fit.params, whole, dense_knn(whole.get_coordinates().to_numpy(), 5))
    assert_predicts(fit.predict(further, new=True), expected[-5:])


@pytest.mark.parametrize("origin", [0, 2000])
def test_conditional_intervals_of_exact_outcomes_equal_dense_algebra(origin):
    layer = LAYER.assign(latent=LAYER["latent"] + origin)
    fit = gc.tobit("latent ~ x + flag", layer, left=None, lag="knn:5")

    def conditional(p):
        mean, cov = moments(p, layer, W)
        precision, y = np.linalg.inv(cov), layer["latent"].to_numpy()
        return y - precision @ (y - mean) / precision.diagonal()

    value, se = with_errors(conditional, fit)
    assert_predicts(
        fit.predict_interval(kind="conditional"), np.c_[value, value - Z * se, value + Z * se], atol=1e-3
    )


def test_a_unit_far_beyond_a_limit_has_a_narrow_interval():
    fit = fitted(
        "amount", LAYER.assign(amount=LAYER["latent"].clip(0.3, 1.7)), left=0.3, right=1.7, lag="knn:5"
    )
    far = LAYER.assign(x=LAYER["x"] * 2 + 10)
    found = fit.predict_interval(far)

    def past_limit(p):
        mean, cov = moments(p, far, W)
        return (mean - 1.7) / np.sqrt(cov.diagonal())

    z, se = with_errors(past_limit, fit)
    lowest, sd = z - Z * se, np.sqrt(moments(fit.params, far, W)[1].diagonal())
    shortfall = sd * (norm.pdf(lowest) - lowest * norm.sf(lowest))
    rounded = found["expected"] > 1.7 - 1e-12
    assert rounded.sum() > 50
    np.testing.assert_allclose(
        (found["high"] - found["low"])[rounded], shortfall[rounded], rtol=0.05, atol=1e-12
    )


def test_the_simulators_draw_from_the_models_probabilities(fit):
    tobit, options = "sigma" in fit.params, {"lag": "knn:5", "error": "knn:5", "durbin": "x", "seed": 3}
    if tobit:
        drawn = gc.simulate.tobit("x + flag", LAYER, fit.params, left=LEFT, right=RIGHT, **options)
    else:
        drawn = gc.simulate.ordered_probit("x + flag", LAYER, fit.params, classes=4, **options)
    p, eye = fit.params, np.eye(len(W))
    shocks = p.get("sigma", 1) * np.random.default_rng(3).standard_normal(len(W))
    latent = moments(p, LAYER, W)[0] + np.linalg.solve((eye - p["lambda"] * W) @ (eye - p["rho"] * W), shocks)
    expected = latent.clip(LEFT, RIGHT) if tobit else np.searchsorted(cuts_of(p), latent) - 1
    np.testing.assert_allclose(drawn.astype(float), expected, atol=1e-9)


# What must not matter.


@both
def test_row_order_and_missing_outcomes(model):
    layer = LAYER.assign(**{model: LAYER[model].mask(LAYER["zone"] == "c")})
    fit, shuffled = (
        fitted(model, rows, lag="knn:5") for rows in (layer, layer.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(shuffled.params, fit.params, atol=1e-6)
    again = pickle.loads(pickle.dumps(shuffled)).predict(kind="conditional").loc[layer.index]
    assert_predicts(again, table(fit.predict(kind="conditional")))
    assert_predicts(fit.predict(), marginal(fit.params))


@pytest.mark.parametrize("options", [{"lag": "knn:5"}, {"error": "knn:5", "random": "group"}])
def test_the_tobits_units_and_origin_change_nothing(options):
    layer = simulated(200, sd_group=0.8)[0]
    fit = fitted("amount", layer, **options)
    for scale, origin in [(1e6, 0), (1e-6, 0), (1, 2000), (-1, 1e7)]:
        left, right = sorted([scale * LEFT + origin, scale * RIGHT + origin])
        moved = layer.assign(amount=scale * layer["amount"] + origin)
        other = fitted("amount", moved, left=left, right=right, **options)
        sizes = np.where(fit.params.index.isin(["rho", "lambda"]), 1, abs(scale))
        assert other.converged
        np.testing.assert_allclose((other.params.abs() / sizes)[1:], fit.params.abs()[1:], rtol=1e-4)
        np.testing.assert_allclose((other.bse / sizes)[1:], fit.bse[1:], rtol=1e-3)
        for kind in ("marginal", "regional", "conditional"):
            found = np.sort((other.predict_interval(kind=kind) - origin) / scale)
            np.testing.assert_allclose(found, np.sort(fit.predict_interval(kind=kind)), atol=1e-3)


def test_only_the_order_of_the_labels_counts():
    fit, words = fitted("grade", lag="knn:5"), ["poor", "fair", "good", "excellent"]
    for labels, outcome in [
        (words, pd.Categorical.from_codes(LAYER["grade"], words, ordered=True)),
        ([-5, 0.5, 2, 10], np.array([-5, 0.5, 2, 10])[LAYER["grade"]]),
        ([0, 1, 2, 3], pd.Categorical(LAYER["grade"], [3, 0, 2, 1])),
    ]:
        other = fitted("grade", LAYER.assign(grade=outcome), lag="knn:5")
        assert other.predict().columns.tolist() == labels
        np.testing.assert_allclose(other.params, fit.params)
    cut = gc.ordered_probit("pd.cut(latent, [-99, -0.8, 0.2, 1.4, 99]) ~ x + flag", LAYER, lag="knn:5")
    np.testing.assert_allclose(cut.params, fit.params)


def test_a_limit_may_have_been_rounded():
    layer = LAYER.assign(amount=LAYER["latent"].clip(0.1, np.log(8)))
    exact, single = (
        fitted("amount", rows, left=0.1, right=np.log(8))
        for rows in (layer, layer.astype({"amount": "float32"}))
    )
    np.testing.assert_allclose(single.params, exact.params, atol=1e-5)


# Refusals and warnings.


@pytest.mark.parametrize(
    ("model", "outcome", "options", "message"),
    [
        ("grade", LAYER["zone"], {}, "text with no order.*sequential_probit"),
        ("grade", LAYER["latent"], {}, "use a Tobit"),
        ("grade", 1, {}, "needs 2 to 50 classes"),
        ("grade", LAYER["grade"], {"terms": "0 + x"}, "place of the intercept"),
        ("grade", LAYER["grade"], {"terms": "latent"}, "Separation"),
        ("grade", LAYER["grade"] * LAYER["flag"], {}, "Separation in flag"),
        ("amount", LAYER["amount"].where(LAYER["flag"] == 1, LEFT), {}, "Separation in flag"),
        ("amount", LAYER["latent"], {}, "beyond the limits"),
        ("amount", LAYER["zone"], {}, "needs numbers"),
        ("amount", LAYER["y"], {}, "needs a measurement"),
        ("amount", LAYER["x"], {"left": None, "right": None}, "exactly"),
        ("amount", LAYER["amount"], {"left": RIGHT}, "add left=None"),
        ("amount", LAYER["amount"], {"left": "0"}, "must be a number"),
    ],
)
def test_bad_input_is_refused(model, outcome, options, message):
    with pytest.raises(gc.InputError, match=message):
        fitted(model, LAYER.assign(**{model: outcome}), **options)


def test_a_class_that_no_row_has_is_left_out_with_a_warning():
    with pytest.warns(gc.InputWarning, match="classes 7 of 'grade'"):
        fit = fitted(
            "grade", LAYER.assign(grade=pd.Categorical(LAYER["grade"], [0, 1, 7, 2, 3], ordered=True))
        )
    assert fit.classes == [0, 1, 2, 3]
    with pytest.warns(gc.InputWarning) as said:
        fitted("grade", LAYER.assign(x=LAYER["x"].mask(LAYER["grade"] == 1)))
    assert any("classes 1 of 'grade'" in str(warning.message) for warning in said)


@pytest.mark.filterwarnings("ignore:.*looks like a no-data code")
def test_a_code_for_unknown_is_warned_of():
    with pytest.warns(gc.InputWarning, match="99 counts as the highest class"):
        fitted("grade", LAYER.replace({"grade": {3: 99}}))


@pytest.mark.parametrize(("side", "limit"), [("left", LEFT), ("right", RIGHT)])
def test_a_limit_that_was_not_declared_is_warned_of(side, limit):
    with pytest.warns(gc.InputWarning, match=f"piles up.*give {side}={limit}"):
        fitted("amount", **{side: None})


def test_islands_in_a_lag_are_warned_of_if_the_outcome_is_far_from_zero():
    w = sparse.csr_array(W * (np.arange(len(W)) >= 3)[:, None])
    with warnings.catch_warnings(action="ignore"):  # that there are islands
        near, far = (gc.tobit(f"I(latent + {c}) ~ x + flag", LAYER, left=None, lag=w) for c in (0, 30))
    assert [any("draws rho toward zero" in text for text in fit.warnings) for fit in (near, far)] == [
        False,
        True,
    ]
    assert far.params["rho"] < near.params["rho"] / 2
    np.testing.assert_allclose(far.predict(), moments(far.params, LAYER, w.toarray())[0])


def test_a_skewed_outcome_fails_the_check_of_the_censored_share():
    layer = LAYER.assign(amount=np.expm1(LAYER["latent"]).clip(0))
    with pytest.warns(gc.EstimationWarning, match="are at 0, where the model expects"):
        skewed = gc.tobit("amount ~ s(x) + flag", layer)
    assert not skewed.check().loc["censored_share", "passed"]
    assert gc.tobit("np.log1p(amount) ~ x + flag", layer).check().loc["censored_share", "passed"]
