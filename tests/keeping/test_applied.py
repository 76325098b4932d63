"""A fit on a layer that is not its own."""

import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from kept_fits import fitted, simulated_parcels, simulated_years
from libpysal.graph import Graph
from scipy import sparse, stats

import geochoice as gc

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")


def next_roll(parcels):
    """Some parcels are split and some merged. All are renumbered and shuffled, and have other values of x."""
    west, south, east, north = parcels.iloc[20:200:12].bounds.to_numpy().T
    middle = west + 0.4 * (east - west)
    pieces = [
        parcels.iloc[20:200:12].set_geometry(shapely.box(left, south, right, north), crs=parcels.crs)
        for left, right in ((west, middle), (middle, east))
    ]
    first = parcels.iloc[[0, 2, 210, 212]]
    second = parcels.iloc[[1, 3, 211, 213]]
    merged = first.set_geometry(first.union(second, align=False))
    others = parcels.drop([*pieces[0].index, *first.index, *second.index])
    roll = pd.concat([others, *pieces, merged]).sample(frac=1, random_state=0).reset_index(drop=True)
    return roll.assign(x=0.9 * roll["x"])


def rook_matrix(layer):
    shapes = layer.geometry.to_numpy()
    first, second = shapely.STRtree(shapes).query(shapes)
    links = np.zeros((len(shapes), len(shapes)), bool)
    links[first, second] = shapely.length(shapely.intersection(shapes[first], shapes[second])) > 0
    np.fill_diagonal(links, False)
    return links / links.sum(axis=1, keepdims=True)


def interpolation(layer, fitted_layer, field):
    """The bilinear weights of the field's knots at a layer's centroids, from the knots' own places."""
    lattice = field._lattices[0]
    fitted_xy = shapely.get_coordinates(fitted_layer.centroid)
    center = (fitted_xy.min(axis=0) + fitted_xy.max(axis=0)) / 2
    east = np.round(lattice.knots / 2**31)
    knots = center + field.spacing * (np.c_[east, lattice.knots - east * 2**31] - 0.5)
    steps = np.abs(shapely.get_coordinates(layer.centroid)[:, None] - knots) / field.spacing
    return np.pad((1 - steps).clip(0).prod(axis=2), [(0, 0), (0, field.size - len(knots))])


def test_split_and_merged_parcels_agree_with_dense_algebra():
    parcels = simulated_parcels()
    fit = gc.probit("built ~ x", parcels, lag="rook", error="rook", durbin=True)
    roll = next_roll(parcels)
    applied = fit.apply(roll.drop(columns="built").to_crs(2249))
    intercept, slope, lagged_slope, rho, lam = fit.params
    w = rook_matrix(roll)
    lag = np.linalg.inv(np.eye(len(w)) - rho * w)
    noise = lag @ np.linalg.inv(np.eye(len(w)) - lam * w)
    sd = np.linalg.norm(noise, axis=1)
    z = lag @ (intercept + slope * roll["x"] + lagged_slope * w @ roll["x"]) / sd
    np.testing.assert_allclose(applied.predict(), stats.norm.cdf(z), atol=1e-10)
    by_x = (stats.norm.pdf(z) / sd)[:, None] * (lag @ (slope * np.eye(len(w)) + lagged_slope * w))
    expected = [by_x.diagonal().mean(), by_x.sum(axis=1).mean()]
    np.testing.assert_allclose(applied.impacts().loc["x", ["direct", "total"]], expected, atol=1e-9)


@pytest.fixture(scope="module")
def with_field():
    parcels = simulated_parcels()
    return parcels, gc.linear("value ~ x", parcels, lag="rook", field=300)


@pytest.mark.parametrize("east_of", [0, 500_700, np.inf])
def test_the_field_and_the_outcomes_agree_with_dense_algebra(with_field, east_of):
    """The roll has new outcomes east of a line. West of it, the fitted ones still tell of the field."""
    parcels, fit = with_field
    roll = next_roll(parcels)
    has_outcome = (roll.centroid.x > east_of).to_numpy()
    roll["value"] = (roll["value"] + 20 * np.cos(np.arange(len(roll)))).where(has_outcome)
    applied = fit.apply(roll.to_crs(4326))

    solution = fit._fitted.solution
    (field,) = solution.system.components
    beta, (rho, *psi, _), _ = solution.split()
    precision = sum(np.exp(each) * penalty for each, penalty in zip(psi, field.penalties, strict=True))
    field_cov = np.linalg.inv(precision.toarray()) * fit._fitted.family.noise_size**2
    both = pd.concat([parcels, roll])
    lag = np.linalg.inv(
        np.eye(len(both)) - rho * sparse.block_diag([rook_matrix(parcels), rook_matrix(roll)]).toarray()
    )
    loadings = lag @ interpolation(both, parcels, field)
    mean = lag @ (beta[0] + beta[1] * both["x"])
    shared = loadings @ field_cov @ loadings.T
    cov = shared + fit.params["sigma"] ** 2 * lag @ lag.T
    deviation = both["value"].to_numpy() - mean
    old = np.arange(len(parcels))
    new = len(parcels) + np.arange(len(roll))

    def given(known, unit):
        return mean[unit] + cov[unit][..., known] @ np.linalg.solve(
            cov[np.ix_(known, known)], deviation[known]
        )

    np.testing.assert_allclose(applied.predict(kind="regional"), given(old, new), atol=1e-3)
    is_superseded = parcels.intersects(roll[has_outcome].buffer(-1).union_all()).to_numpy()
    known = np.r_[old[~is_superseded], new[has_outcome]]
    expected = [given(known[known != unit], unit) for unit in new[::9]]
    np.testing.assert_allclose(applied.predict(kind="conditional")[::9], expected, atol=1e-3)


def test_it_warns_of_ranges_unseen_groups_and_places_beyond_the_field():
    parcels, fit = fitted("probit")
    annex = simulated_parcels(3, origin=(504_000, 4_600_000)).assign(ward="annex", x=0.0, area=5.0)
    layer = pd.concat([parcels, annex], ignore_index=True)
    layer.loc[3, "area"] = 900
    with pytest.warns(gc.InputWarning) as given:
        applied = fit.apply(layer)
    assert [
        str(warning.message) for warning in given if "component" not in str(warning.message)
    ] == applied.warnings
    summary = " ".join(str(applied.summary()).split())
    for words in (
        "'area' is outside the fitted range",
        "1 of 234 rows (3)",
        "9 of 234 rows",
        "beyond the",
        "unseen",
    ):
        assert words in summary
    assert (applied.to_geodataframe()["effect"].tail(9) == 0).all()


@pytest.mark.parametrize("crs", [32619, 4326, 32755])
def test_another_town_gets_the_average_field_wherever_it_lies(crs):
    parcels, fit = fitted("probit")
    town = parcels.set_geometry(parcels.translate(90_000, 0)).drop(columns="built")
    town = town.to_crs(crs) if crs == 4326 else town.set_crs(crs, allow_override=True)
    with pytest.warns(gc.InputWarning, match="groups have the same names"):
        applied = fit.apply(town)
    np.testing.assert_allclose(applied.predict(), fit.predict(), atol=1e-9)
    assert applied.to_geodataframe()["field"].std() < 1e-9
    assert applied.to_geodataframe()[town.columns].equals(town)


def test_it_scores_itself_on_the_layers_outcomes():
    _, fit = fitted("probit")
    later = simulated_parcels(seed=5)
    applied = fit.apply(later)
    y = later["built"] == "yes"
    for kind in ("marginal", "regional", "conditional"):
        prob = applied.predict(kind=kind)
        auc = stats.mannwhitneyu(prob[y], prob[~y]).statistic / y.sum() / (~y).sum()
        expected = [-np.log(prob.where(y, 1 - prob)).mean(), ((y - prob) ** 2).mean(), auc]
        np.testing.assert_allclose(applied.score().loc[kind], expected)
    assert applied.score().loc["constant", "brier"] == pytest.approx(y.var(ddof=0))
    assert applied.confusion().to_numpy().sum() == len(later)
    with pytest.raises(gc.InputError, match="values that the fit did not see"):
        fit.apply(later.assign(built="maybe"))


@pytest.mark.parametrize("name", ["probit", "long", "periods"])
def test_without_outcomes_it_predicts_maps_and_reports(name, tmp_path):
    data, fit = fitted(name)
    applied = fit.apply(data.drop(columns=fit.formula.split()[0]))
    np.testing.assert_allclose(applied.predict(), fit.predict(), atol=1e-9)
    page = applied.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "of which 0 have an outcome" in page and "<iframe" in page
    for method in ["score", "confusion", "moran"] if name == "probit" else ["score"]:
        with pytest.raises(gc.InputError, match="no outcomes to score"):
            getattr(applied, method)()


def test_its_explanations_add_up_and_it_refuses_what_would_fit_again(tmp_path):
    parcels, fit = fitted("probit")
    for layer in (parcels.drop(columns="built"), parcels.iloc[:100]):
        applied = pickle.loads(pickle.dumps(fit.apply(layer)))
        explained = applied.explain()
        np.testing.assert_allclose(explained.sum(axis=1), applied.predict(kind="conditional"), atol=1e-9)
        assert explained["field"].corr(fit.explain()["field"]) > 0.95
    for name in ("check", "cross_validate", "importance", "save"):
        with pytest.raises(gc.InputError, match="belongs to the fit itself"):
            getattr(applied, name)()


def test_weights_without_a_recipe_serve_the_same_units_and_must_be_given_for_others():
    parcels = simulated_parcels()
    fit = gc.probit("built ~ x", parcels, lag=Graph.build_contiguity(parcels), method="lgmm")
    by_recipe = gc.probit("built ~ x", parcels, lag="rook", method="lgmm")
    part = parcels.iloc[:100].sample(frac=1, random_state=0)
    np.testing.assert_allclose(fit.apply(part).predict(), by_recipe.apply(part).predict())
    roll = next_roll(parcels)
    with pytest.raises(gc.InputError, match=r"no recipe.*lag=graph"):
        fit.apply(roll)
    np.testing.assert_allclose(fit.apply(roll, lag="rook").predict(), by_recipe.apply(roll).predict())
    with pytest.raises(gc.InputError, match="no error="):
        fit.apply(roll, error="rook")
    with pytest.raises(gc.InputError, match="cannot be applied with graph="):
        fit.apply(roll, graph="rook")


@pytest.mark.parametrize("name", ["drift", "history", "once"])
def test_a_later_period_is_predicted_as_the_fit_predicts_it(name):
    _, fit = fitted(name)
    later = simulated_years([2022]).drop(columns=["built", "value"])
    applied = fit.apply(later.to_crs(4326))
    for kind in fit._fitted.kinds[:2]:
        expected = fit.predict_interval(later, kind=kind)
        np.testing.assert_allclose(applied.predict_interval(kind=kind), expected, rtol=1e-5, atol=1e-5)
    with pytest.raises(gc.InputError, match="at another place in the fit"):
        fit.apply(later.assign(pid=later["pid"].to_numpy()[::-1]))


def test_an_area_panel_takes_later_periods_and_other_areas():
    data, fit = fitted("periods")
    last = data[data["year"] == 2021]
    later = last.assign(year=2023, pid=last["pid"] + "a")
    later = pd.concat(
        [later, later.iloc[:1].assign(pid="far").set_geometry(later.iloc[:1].translate(-500, 0))]
    )
    with pytest.warns(gc.InputWarning) as given:
        applied = fit.apply(later)
    # Of the period, of the areas that lie in fitted ones, and of the one that does not.
    assert len(given) == 3
    np.testing.assert_allclose(applied.predict()[:-1], fit.predict(last))
    assert applied.predict().iloc[-1] == pytest.approx(fit.predict(last, kind="marginal").iloc[0])
    errors = applied.predict() - later["value"]
    assert applied.score().loc["conditional", "rmse"] == pytest.approx(np.sqrt((errors**2).mean()))
    with pytest.raises(gc.InputError, match="No effect was estimated for the periods 2001"):
        fit.apply(last.assign(year=2001))


def test_change_is_projected_on_split_parcels_and_in_another_town():
    parcels, fit = fitted("transitions")
    expected = fit.project(2030, draws=40).totals
    roll = next_roll(parcels).drop(columns=["use0", "use1"])
    town = roll.set_geometry(roll.translate(90_000, 0))
    for layer in (roll, town):
        applied = fit.apply(layer)
        future = applied.project(2030, draws=40)
        assert (future.probabilities.loc[layer["use2"] == "built", "built"] == 1).all()
        np.testing.assert_allclose(future.totals["area"], expected["area"], rtol=0.05)
        assert applied.explore() is not None
    with pytest.raises(gc.InputError, match="classes that the fit did not see: 'lake'"):
        fit.apply(roll.replace({"use2": {"open": "lake"}}))


def test_it_warns_of_text_that_a_formula_tests_and_of_an_exposure_in_other_units():
    parcels = simulated_parcels(8)
    fit = gc.poisson("permits ~ I(zone == 'town')", parcels, exposure="lots", dispersion="none")
    assert not fit.apply(parcels).warnings
    later = parcels.assign(zone=parcels["zone"].str.title(), lots=parcels["lots"] * 4047)
    *_, of_text, of_exposure = fit.apply(later).warnings
    assert "'zone' has values that the fit did not see" in of_text and "'Town'" in of_text
    assert "median of 'lots'" in of_exposure
    fit = gc.probit("I(use == 'shop') ~ x", parcels)
    assert "'SHOP'" in fit.apply(parcels.assign(use=parcels["use"].str.upper())).warnings[-1]


@pytest.mark.parametrize("name", ["history", "once"])
def test_a_renumbered_unit_does_not_lose_its_history_in_silence(name):
    later = simulated_years([2022])
    later.loc[:4, "pid"] += "a"
    assert any("In 5 rows, 'pid' has an id" in text for text in fitted(name)[1].apply(later).warnings)


def test_another_town_needs_its_own_period_before():
    later = simulated_years([2022])
    town = later.assign(pid=later["pid"] + "a").set_geometry(later.translate(90_000, 0))
    with pytest.raises(gc.InputError, match="Add the rows of the period before"):
        fitted("history")[1].apply(town)
