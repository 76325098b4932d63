"""The report's sentences, against numbers from public calls and from known truths."""

import re
from html import unescape

import numpy as np
import pandas as pd
import pytest

import geochoice as gc
from geochoice.models.registry import MODELS
from geochoice.post.checks import skill
from geochoice.report import plots
from geochoice.report.opening.words import higher_or_lower

pytestmark = pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")

MODELED, FOUND, SKILL, CAUTIONS = (
    "what_was_modeled",
    "what_was_found",
    "how_well_it_predicts",
    "what_the_checks_warn_of",
)
CAUSAL = re.compile(r"caus|effect|impact|leads? to|raises|lowers|increases|reduces|due to", re.IGNORECASE)
FINDING = re.compile(
    r"Where (?P<name>.+?) is (?P<after>\S+) rather than (?P<before>\S+), .+? is (?P<size>[\d.]+) "
    r"(?:percentage points )?(?P<way>higher|lower) \(95% interval: (?P<low>[\d.]+)(?: lower)? to (?P<high>[\d.]+)"
)


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Each section of a report, as text. The pictures are not drawn."""
    monkeypatch.setattr(plots, "drawn", lambda *_, **__: "")
    monkeypatch.setattr(plots, "map_picture", lambda _: "")

    def sections(result, **options):
        page = result.report(tmp_path / "report.html", overwrite=True, **options).read_text("utf-8")
        found = re.findall(r'<section id="(\w+)">(.*?)</section>', page, re.DOTALL)
        return {name: unescape(re.sub(r"(\s|<[^>]*>)+", " ", body)) for name, body in found}

    return sections


@pytest.fixture(scope="module")
def layer():
    rng = np.random.default_rng(0)
    layer = gc.datasets.town().iloc[:300][["geometry"]].copy()
    layer["x"] = rng.normal(size=300)
    layer["meters"] = rng.normal(5000, 1000, 300)
    layer["noise"] = rng.normal(size=300)
    layer["size"] = rng.integers(5, 50, 300)
    layer["amount"] = 0.3 * layer["x"] - (layer["meters"] - 5000) / 1000 + rng.normal(size=300)
    layer["yes"] = layer["amount"] > 0
    layer["floored"] = layer["amount"].clip(0)
    layer["grade"] = pd.cut(layer["amount"], [-9, -0.6, 0.6, 9], labels=["low", "mid", "high"])
    layer["count"] = rng.binomial(layer["size"], 1 / (1 + np.exp(2 - layer["amount"] / 2)))
    return layer


def findings(text):
    return [match.groupdict() for match in FINDING.finditer(text)]


def as_number(text):
    return float(text.replace(",", ""))


@pytest.mark.parametrize("name", MODELS)
def test_every_model_opens_with_its_largest_difference(name, layer, read):
    model = MODELS[name]
    outcomes = {"tobit": "floored", "poisson": "count", "binomial": "count", "probit": "yes", "logit": "yes"}
    is_linear = name == "linear" or model.is_panel
    outcome = outcomes.get(name, "amount" if is_linear else "grade")
    options = {key: "size" for key in ("exposure", "trials") if key in model.options}
    if model.is_panel:
        layer = layer.assign(area=np.arange(300) // 5, period=np.arange(300) % 5)
        layer["geometry"] = layer.geometry.array.take(layer["area"])
        options = {"unit": "area", "time": "period", "graph": "knn:4"}
        options |= {"n_clusters": 2} if "n_clusters" in model.options else {}
    labels = {"meters": "Distance", outcome: "Take-up"}
    found = read(model.function(f"{outcome} ~ noise + x + meters", layer, **options), labels=labels)
    assert list(found)[:5] == [MODELED, FOUND, SKILL, CAUTIONS, "map"]
    opening = " ".join(found[section] for section in (MODELED, FOUND, SKILL))
    assert "Take-up" in found[MODELED] and not re.search(r"meters|Not available|\bnan\b", opening)
    assert not CAUSAL.search(opening)
    assert findings(found[FOUND])[0]["name"] == "Distance"  # per unit, its impact is the smallest
    assert "against" in found[SKILL]


def test_a_difference_is_that_of_two_predictions_and_has_a_scenarios_interval(layer, read):
    layer = layer.assign(treated=layer["noise"] > 0)
    fit = gc.probit("yes ~ np.log(meters) + treated", layer, lag="knn:4")
    distance, treated = findings(read(fit)[FOUND])
    after, before = as_number(distance["after"]), as_number(distance["before"])
    np.testing.assert_allclose([after, before], layer["meters"].quantile([0.75, 0.25]), rtol=0.02)
    means = [fit.predict(layer.assign(meters=value)).mean() for value in (after, before)]
    assert distance["way"] == "lower"
    assert float(distance["size"]) == pytest.approx(100 * (means[1] - means[0]), abs=0.5)
    impact = 100 * fit.impacts(by="variable").loc["treated"]
    stated = [-float(treated["low"]), float(treated["high"])]
    np.testing.assert_allclose(stated, impact[["total_low", "total_high"]], atol=0.5)


def test_a_curve_is_reported_in_both_directions(layer, read):
    bent = layer.assign(amount=layer["x"] ** 2 + 0.3 * layer["noise"])
    assert {each["way"] for each in findings(read(gc.linear("amount ~ s(x)", bent))[FOUND])} == {
        "higher",
        "lower",
    }


def test_a_share_is_compared_as_a_term_and_has_its_rate_ratio(read):
    fit = gc.poisson("SID74 ~ I(NWBIR74 / BIR74)", gc.datasets.sids(), exposure="BIR74", dispersion="none")
    text = read(fit, labels={"BIR74": "births"})[FOUND]
    (share,) = findings(text)
    assert share["name"] == "NWBIR74 / births"
    ratio, low, high = fit.ratios().iloc[0] ** (float(share["after"]) - float(share["before"]))
    assert f"The rate is {ratio:.2f} times as high (95% interval: {low:.2f} to {high:.2f})" in text


@pytest.mark.parametrize("term", ["I(x * size)", "I(x / size)"])
def test_an_interaction_that_is_written_out_moves_with_its_variables(layer, read, term):
    fit = gc.linear(f"I(amount + x * size / 20) ~ x + size + {term}", layer)
    found = {each["name"]: each for each in findings(read(fit)[FOUND])}
    assert set(found) == {"x", "size"}
    after, before = (
        fit.predict(layer.assign(x=float(found["x"][end]))).mean() for end in ("after", "before")
    )
    assert float(found["x"]["size"]) == pytest.approx(after - before, abs=0.05)


def test_a_share_is_not_moved_without_its_square(layer, read):
    text = read(gc.linear("amount ~ I(count / size) + I((count / size) ** 2) + np.log(size)", layer))[FOUND]
    assert [each["name"] for each in findings(text)] == ["size"] and "could be made for count." in text


def test_an_exposure_among_the_regressors_has_only_its_rate_compared(layer, read):
    fit = gc.poisson("count ~ np.log(size)", layer, exposure="size", dispersion="none")
    text = read(fit)[FOUND]
    after, before, ratio = map(
        float, re.search(r"is (\d+) rather than (\d+), the rate is (\S+)", text).groups()
    )
    assert ratio == pytest.approx((after / before) ** fit.params.iloc[1], abs=0.006)
    assert "expected count" not in text


def test_a_coefficient_that_varies_has_no_one_ratio(layer, read):
    group = np.arange(len(layer)) % 6
    count = np.random.default_rng(0).poisson(np.exp(1 + layer["x"] * group / 5))
    fit = gc.poisson(
        "count ~ x", layer.assign(count=count, group=group), dispersion="none", varying={"x": "group"}
    )
    text = read(fit)[FOUND]
    assert findings(text) and "times as high" not in text and "x is not the same everywhere" in text
    steady = gc.linear("amount ~ x", layer.assign(group=group), varying={"x": "group"}, random="size")
    found = read(steady, labels={"size": "lots"})
    assert "x does not clearly differ" in found[FOUND] and "differences by lots" in found[MODELED]


def test_rows_without_an_exposure_do_not_lower_the_means(layer, read):
    gaps = layer.index < layer.index[100]
    with_gaps = layer.assign(size=layer["size"].mask(gaps), count=layer["count"].mask(gaps))
    fit = gc.poisson("count ~ yes", with_gaps, exposure="size", dispersion="none")
    (found,) = findings(read(fit)[FOUND])
    assert float(found["size"]) == pytest.approx(fit.impacts(by="variable")["total"].iloc[0], abs=0.05)


def test_a_logarithm_is_given_as_a_ratio(layer, read):
    fit = gc.linear("np.log(price) ~ yes", layer.assign(price=np.exp(layer["amount"] / 2)))
    ratio = np.exp(fit.params.iloc[1])
    assert (
        f"the price is typically {ratio:.2f} times as high" in read(fit, labels={"price": "the price"})[FOUND]
    )


def test_the_scores_are_held_out_ones(layer, read, monkeypatch):
    fit = gc.probit("yes ~ x + meters", layer, error="knn:4")
    validation = fit.cross_validate()
    text = read(fit)[SKILL]
    assert "are better than" in text and f"{validation.scores.loc['model', 'auc']:.0%} of the time" in text
    assert f"right for {((validation.predictions > 0.5) == layer['yes']).mean():.0%}" in text
    monkeypatch.setattr(skill, "_MOST_REFITTED", 100)
    text = read(fit)[SKILL]
    hits = (fit.predict(kind="conditional") > 0.5) == layer["yes"]
    assert "own outcome was left out" in text and f"right for {hits.mean():.0%}" in text


def test_a_model_of_noise_claims_nothing(layer, read):
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(300, 25))).add_prefix("z")
    found = read(gc.probit(f"yes ~ {' + '.join(noise)}", noise.assign(yes=layer["yes"].to_numpy())))
    assert "are better than" not in found[SKILL] and "No clear difference goes with" in found[FOUND]


@pytest.mark.parametrize(("rho", "words"), [(0.6, "are more alike"), (-0.8, "differ more")])
def test_the_sign_of_dependence(layer, read, rho, words):
    y = gc.simulate.probit(
        "x", layer, {"Intercept": 0, "x": 1.5, "rho": rho}, lag="knn:4", seed=1
    )  # 0 made x
    assert f"Neighbors {words}" in read(gc.probit("y ~ x", layer.assign(y=y), lag="knn:4"))[FOUND]


def test_failed_checks_and_warnings_are_in_the_opening(layer, read):
    bent = layer.assign(amount=layer["x"] ** 2 + layer["noise"], x=layer["x"].mask(layer["size"] == 5))
    fit = gc.linear("amount ~ x", bent)
    text = read(fit)[CAUTIONS]
    assert (
        f"fails {(~fit.check()['passed']).sum()} of" in text
        and "bends" in text
        and "rows are left out" in text
    )
    fit.converged = False
    assert "should not be relied on" in read(fit)[FOUND]


def test_a_panel_and_its_policy(read):
    districts = gc.datasets.town_districts()
    long = pd.concat([districts.assign(year=year) for year in range(2020, 2025)], ignore_index=True)
    long["rezoned"] = (long["year"] >= 2023) & (long["station_km"] < 0.5)
    long["built"] = gc.simulate.probit("rezoned", long, [-0.5, 1.0], seed=0)
    fit = gc.probit("built ~ owners", long, time="year", unit="district")
    found = read(fit, period=2021)
    assert "83 units over 5 periods from 2020 to 2024" in found[MODELED] and "last period" in found[SKILL]
    assert f"{fit.cross_validate(blocks='last').scores.loc['model', 'auc']:.0%} of the time" in found[SKILL]
    effect = fit.policy_effect("rezoned", buffer=100, alpha=0.1)
    text = read(effect, labels={"rezoned": "new zoning", "owners": "Landowners"})[FOUND]
    estimate, low, high = 100 * np.array([effect.estimate, effect.low, effect.high])
    assert f"{estimate:.0f} percentage points higher (90% interval: {low:.0f} to {high:.0f})" in text
    assert "within 100 m" in text and "did not change Landowners" in text and "rezoned" not in text

    long["price"] = np.exp(0.3 * long["rezoned"] + np.random.default_rng(0).normal(0, 0.2, len(long)))
    effect = gc.linear("np.log(price) ~ 1", long, time="year", unit="district").policy_effect("rezoned")
    text = read(effect, labels={"price": "the price"})[FOUND]
    assert f"the price is typically {np.exp(effect.estimate):.2f} times as high" in text


def test_a_projection_and_the_test_of_its_fit(read):
    town = gc.datasets.town()
    options = {"year_built": "year_built", "graph": "knn:6", "field": False}
    future = gc.transitions("slope", town, dates=[1980, 1990, 2000], **options).project(2020, draws=40)
    found = read(future)
    area, low, high = future.totals.loc["built", ["area", "area_low", "area_high"]] / 1e4
    assert f"to have {area:.0f} in 2020 (95% interval: {low:.0f} to {high:.0f})" in found["what_is_projected"]
    earlier = gc.transitions("slope", town, dates=[1980, 1990], **options)
    assert (
        f"had {earlier.project(2000).validate('year_built').table['units']['hit']} of those right"
        in found[SKILL]
    )
    assert "not tested on a later date" in read(earlier)[SKILL]
    assert "applied to another layer" in read(earlier.apply(town.iloc[:500]).project(2000, draws=5))[MODELED]
    assert "the share of “built” next door, within" in found[FOUND]
    assert "near_" not in found[FOUND] and "period is" in found[FOUND]


def test_an_applied_fit_is_scored_on_its_new_layer(layer, read):
    applied = gc.probit("yes ~ x + meters", layer.iloc[::2]).apply(layer.iloc[1::2])
    assert f"{applied.score().loc['marginal', 'auc']:.0%} of the time" in read(applied)[SKILL]
    assert "not tested on this layer" in read(applied.apply(layer.drop(columns="yes")))[SKILL]


@pytest.mark.parametrize(
    "options", [{"notes": {"a": "b"}}, {"labels": ["x"]}, {"id": "absent"}, {"period": 2020}]
)
def test_bad_arguments_are_refused(layer, tmp_path, options):
    with pytest.raises(gc.InputError):
        gc.probit("yes ~ x", layer).report(tmp_path / "report.html", **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("estimate", "margin", "words"),
    [
        (-12.3, 3.1, "12 lower (95% interval: 9 to 15)"),
        (2.0, 5.04, "2.0 higher (95% interval: 3.0 lower to 7.0 higher)"),
        (123_456.0, 3_000.0, "123,000 higher (95% interval: 120,000 to 126,000)"),
        (0.000123, 0.00002, "0.00012 higher (95% interval: 0.00010 to 0.00014)"),
        (1.0, np.nan, "1.0 higher (the fit gives no interval)"),
    ],
)
def test_rounding(estimate, margin, words):
    assert higher_or_lower(estimate, margin) == words
