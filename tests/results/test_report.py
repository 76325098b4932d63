"""The one-file report, for each kind of result and in a browser."""

import io
import pickle
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from browser import ShownMap, open_page  # noqa: F401
from PIL import Image
from scipy import stats

import geochoice as gc
from geochoice.report import plots as report_plots

FORMULA = "adopted ~ owners + station_km"
OPENING = ["what_was_modeled", "what_was_found", "how_well_it_predicts", "what_the_checks_warn_of"]
ALL = [*OPENING, "map", "checks", "summary", "diagnostics", "impacts", "calibration"]
MARKUP = [
    "</script><script>alert(1)</script>",
    "<img src=x onerror=alert(1)>",
    "'></iframe>\" {{7*7}} &amp; $x^$",
]


@pytest.fixture(scope="module")
def districts():
    return gc.datasets.town_districts()


@pytest.fixture(scope="module")
def fit(districts):
    return gc.probit(FORMULA, districts.set_index("district"), lag="queen")


@pytest.fixture
def sections(tmp_path):
    """Each section of a fit's report, as text."""

    def read(fit):
        page = fit.report(tmp_path / "report.html", overwrite=True).read_text("utf-8")
        found = re.findall(r'<section id="(\w+)">(.*?)</section>', page, re.DOTALL)
        return {name: unescape(re.sub(r"(\s|<[^>]*>)+", " ", body)) for name, body in found}

    return read


@pytest.fixture
def plotted(monkeypatch):
    """The probabilities and outcomes of each calibration plot."""
    calls = []
    monkeypatch.setattr(report_plots, "calibration", lambda prob, y, weights: calls.append((prob, y)) or "")
    return calls


def test_a_probit(fit, sections):
    found = sections(pickle.loads(pickle.dumps(fit)))
    assert list(found) == ALL
    assert f"passed Durbin terms statistic {fit.check()['statistic']['durbin_terms']:.4f}" in found["checks"]
    assert f"rho {fit.params['rho']:.4f} {fit.bse['rho']:.4f}" in found["summary"]
    assert f"Pinkse χ²(1) {fit.diagnostics()['statistic']['pinkse']:.3f}" in found["diagnostics"]
    row = fit.impacts().loc["owners"]
    assert "{indirect:.4f} ({indirect_low:.4f} to {indirect_high:.4f})".format(**row) in found["impacts"]
    assert "Given the other units' outcomes too" in found["calibration"]


def test_an_ordinary_fit_is_tested_on_nearest_neighbors_if_it_has_geometry(districts, sections):
    ordinary = gc.logit(FORMULA, districts)
    found = sections(ordinary)
    assert f"{ordinary.diagnostics('knn:6')['statistic']['pinkse']:.3f}" in found["diagnostics"]
    assert "Nothing spills over" in found["impacts"]
    plain = gc.logit(FORMULA, pd.DataFrame(districts.drop(columns="geometry")))
    assert list(sections(plain)) == [*OPENING, "checks", "summary", "impacts", "calibration"]


def test_a_variable_in_several_terms_has_one_impact(districts, sections):
    fit = gc.probit("adopted ~ owners + I(owners**2)", districts)
    impacts = sections(fit)["impacts"]
    assert f"owners {fit.impacts(by='variable')['total']['owners']:.4f}" in impacts and "**2" not in impacts


def test_missing_rows_are_warned_of_and_calibration_stays_aligned(districts, sections, plotted):
    gaps = districts.assign(
        owners=districts["owners"].mask(districts.index % 9 == 0),
        adopted=districts["adopted"].mask(districts.index % 7 == 0),
        submarket=districts["submarket"].mask(districts.index % 7 == 0),
    )
    with pytest.warns(gc.InputWarning):
        binary, classes = gc.probit(FORMULA, gaps), gc.mlogit("submarket ~ owners", gaps)
    assert "Warning: 10 of 83 rows are left out" in sections(binary)["summary"]
    found = sections(classes)
    assert list(found) == ALL and "B:owners" in found["impacts"]
    assert "A {} {} {} B".format(*classes.confusion().loc["A"]) in found["diagnostics"]

    kept = gaps["owners"].notna()
    expected = [(binary.predict(), gaps["adopted"])]
    expected += [
        (classes.predict()[name], (gaps["submarket"] == name).where(gaps["submarket"].notna()))
        for name in "ABC"
    ]
    for (prob, y), (right_prob, right_y) in zip(plotted, expected, strict=True):
        np.testing.assert_array_equal([prob, y], [right_prob[kept], right_y[kept].astype(float)])


def test_long_data(districts, sections, plotted):
    rng = np.random.default_rng(0)
    long = districts[["district", "geometry"]].merge(pd.DataFrame({"mode": ["bus", "car", "foot"]}), "cross")
    long["cost"] = rng.normal(size=len(long))
    utility = pd.Series(rng.gumbel(size=len(long))) - long["cost"]
    long["chosen"] = utility == utility.groupby(long["district"]).transform("max")
    fit = gc.mlogit(
        "chosen ~ cost | 1", long.sample(frac=1, random_state=0), chooser="district", alternative="mode"
    )
    assert list(sections(fit)) == ALL
    np.testing.assert_array_equal(plotted[1], [fit.predict()["car"], long["chosen"][long["mode"] == "car"]])


def test_panels(districts, sections):
    panel = gc.wide_to_long(districts, ["price", "jobs"], unit="district")
    layout = {"unit": "district", "time": "period", "graph": "queen"}
    clustered = gc.clustered_effects("price ~ jobs", panel, criterion="bic", **layout)
    car = gc.car_effects("price ~ jobs", panel, **layout)
    for fit in (clustered, car, car.pooled):
        found = sections(fit)
        assert list(found) == [name for name in ALL if name != "checks"] and "Not available" not in str(found)
        slopes = " ".join(f"{each.params['jobs']:.4f}" for each in (fit.pooled, fit.within, fit))
        assert fit is car.pooled or f"jobs {slopes}" in found["diagnostics"]
        assert ("The search for clusters" in found["diagnostics"]) == (fit is clustered)


@pytest.mark.filterwarnings("ignore::geochoice.GeochoiceWarning")
def test_an_estimate_outside_the_stable_range(districts, sections):
    lagged = gc.weights.contiguity(districts).transform("r").lag(districts["owners"])
    fit = gc.probit("y ~ owners", districts.assign(y=lagged > np.median(lagged)), lag="queen", method="lgmm")
    assert abs(fit.params["rho"]) > 1
    found = sections(fit)
    assert "Warning:" in found["summary"] and "Pinkse" in found["diagnostics"] and "map" not in found
    assert "outside the stable range" in found["impacts"]


def test_calibration_groups():
    rng = np.random.default_rng(0)
    prob = rng.uniform(size=1000)
    y = 1.0 * (rng.uniform(size=1000) < prob)
    groups, deciles = report_plots.calibration_groups(prob, y), np.argsort(prob).reshape(10, 100)
    np.testing.assert_allclose(groups[["prob", "share"]].T, [prob[deciles].mean(1), y[deciles].mean(1)])
    wilson = stats.binomtest(int(y[deciles[2]].sum()), 100).proportion_ci(method="wilson")
    np.testing.assert_allclose(groups[["low", "high"]].iloc[2], wilson)
    assert report_plots.calibration_groups(np.full(1000, 0.5), y)["units"].tolist() == [1000]


def test_the_file_is_written_whole_and_replaces_nothing_unasked(fit, tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("mine")
    with pytest.raises(gc.InputError, match="overwrite=True"):
        fit.report(path)
    with pytest.raises(gc.InputError, match=r"\.html"):
        fit.report(tmp_path / "report.pdf")
    monkeypatch.setattr(report_plots, "calibration", lambda *pair: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.report(path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "mine"


def card(page, label):
    """The values that the map shows for the unit with this label."""
    page.locator("iframe").scroll_into_view_if_needed()
    shown = ShownMap(page, page.frames[1])
    shown.search(str(label))
    return shown.card()


def test_in_a_browser_with_no_network(fit, open_page, tmp_path):  # noqa: F811
    visit = open_page(fit.report(tmp_path / "report.html"))
    page, frame = visit.page, visit.page.frame_locator("iframe")
    assert page.locator("h2").all_text_contents() == [name.capitalize().replace("_", " ") for name in ALL]
    assert page.locator("figure img").evaluate_all("all => all.map(image => image.naturalWidth > 200)") == [
        True,
        True,
    ]
    label = fit.predict().index[40]
    shown = card(page, label)
    assert float(shown["Probability from the variables alone"]) == pytest.approx(
        fit.predict()[label], rel=1e-3
    )
    assert frame.locator(".geochoice-legend-row").count() == 10
    frame.get_by_label("Observed minus predicted", exact=True).check()
    assert frame.locator(".geochoice-legend-title").inner_text() == "Observed minus predicted"
    assert visit.errors + visit.requests == []


def test_markup_stays_text(districts, open_page, tmp_path):  # noqa: F811
    classes = districts["submarket"].map(dict(zip("ABC", MARKUP, strict=True)))
    outcome, regressor = "<b>use</b>", "</title><script>alert(2)</script>"
    layer = districts.assign(**{outcome: classes, regressor: districts["owners"].mask(districts.index == 0)})
    formula = f"`{outcome}` ~ `{regressor}`"
    with pytest.warns(gc.InputWarning):
        fit = gc.mlogit(formula, layer.rename_axis(MARKUP[1]))
    visit = open_page(fit.report(tmp_path / "report.html"))
    page = visit.page
    assert page.title().endswith(formula) and page.locator("header code").text_content() == formula
    assert regressor in page.locator("#summary p").text_content()
    for where in ("figcaption", "#diagnostics tbody th"):
        assert sorted(page.locator(where).all_text_contents()) == sorted(MARKUP)
    assert f"{MARKUP[1]}:{regressor}" in page.locator("#impacts tbody th").all_text_contents()
    assert page.locator("script, b, img:not(figure > img, .map > img)").count() == 0
    shown = card(page, 40)
    assert shown[MARKUP[1]] == "40" and shown[f"Observed: {outcome}"] == classes[40]
    assert visit.errors + visit.requests == []


def test_the_analysts_words_stay_text_and_no_other_column_shows(districts, open_page, tmp_path):  # noqa: F811
    layer = districts.assign(owner_name=[f"Confidential {row}" for row in districts.index])
    labels = {"adopted": MARKUP[0], "owners": MARKUP[1], "station_km": MARKUP[2]}
    path = gc.probit(FORMULA, layer).report(
        tmp_path / "report.html", title=MARKUP[0], labels=labels, notes=[MARKUP[1], f"{MARKUP[2]}\n\nLast."]
    )
    visit = open_page(path, phone=True)
    page = visit.page
    assert page.title() == page.locator("h1").text_content() == MARKUP[0]
    assert page.locator("#notes p").all_text_contents() == [*MARKUP[1:], "Last."]
    assert sorted(page.locator(".findings strong").all_text_contents()) == sorted(MARKUP[1:])
    assert f"the chance of {MARKUP[0]}" in page.locator("#what_was_found").text_content()
    assert page.locator("script, img:not(figure > img, .map > img)").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]
    assert "Confidential" not in str(card(page, 40))
    assert not re.search("Confidential|owner_name|submarket", path.read_text("utf-8"))
    assert visit.errors + visit.requests == []


def test_on_paper_no_table_is_cut_and_the_map_shows(open_page, tmp_path, plotted):  # noqa: F811
    town = gc.datasets.town().iloc[:400]
    long_name = "steepness_of_the_ground_" * 4
    uses = [f"Residential_and_commercial_class_{row % 10}" for row in range(len(town))]
    layer = town.assign(use=uses, **{long_name: town["slope"] * 1e-7})
    page = open_page(gc.mlogit(f"use ~ {long_name}", layer).report(tmp_path / "report.html")).page
    page.emulate_media(media="print")
    page.set_viewport_size(
        {"width": 680, "height": 940}
    )  # within the margins, A4's width and Letter's height
    overflowing = "all => all.filter(part => part.getBoundingClientRect().right > innerWidth + 1).length"
    assert page.locator("table, th, td, p, img").evaluate_all(overflowing) == 0
    assert page.locator("#diagnostics td").count() == 100
    assert page.locator("iframe").is_hidden() and page.locator("#map").bounding_box()["height"] < 940
    picture = np.asarray(Image.open(io.BytesIO(page.locator(".map img").screenshot())).convert("HSV"))
    assert (picture[..., 1] > 40).mean() > 0.03  # of the pixels have a color
