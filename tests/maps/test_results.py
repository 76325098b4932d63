"""The map of every kind of result."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from browser import centers, open_page  # noqa: F401

import geochoice as gc
from geochoice._errors import withheld
from geochoice.cli import main

LABELS = {"district": "District number", "adopted": "adoption", "owners": "Landowners"}
BUILT = [1950, 1985, 1995, 2005, np.nan]


@cache
def districts():
    layer = gc.datasets.town_districts()
    rng = np.random.default_rng(0)
    return layer.assign(
        permits=rng.poisson(layer["area_ha"]),
        year_built=rng.choice(BUILT, len(layer)),
        excess=(layer["price2020"] - layer["price2020"].median()).clip(0),
    )


@cache
def stacked():
    rng = np.random.default_rng(0)
    long = pd.concat([districts().assign(year=year) for year in (2003, 2000, 2001, 2002)], ignore_index=True)
    long["x"] = rng.normal(size=len(long))
    long["y"] = (long["x"] + (long["year"] - 2001) / 2 > rng.normal(size=len(long))).astype(int)
    long["price"] = long["x"] + 3 * (long["submarket"] == "A") + rng.normal(size=len(long))
    long["rezoned"] = ((long["year"] >= 2002) & (long.index % len(districts()) < 30)).astype(int)
    return long


@cache
def result(name):
    with withheld():  # small simulated layers draw warnings that are not about maps
        return RESULTS[name]()


RESULTS = {
    "probit": lambda: gc.probit("adopted ~ owners + station_km", districts(), lag="queen"),
    "classes": lambda: gc.mlogit("submarket ~ station_km", districts()),
    "tobit": lambda: gc.tobit("excess ~ station_km", districts(), random="ward"),
    "counts": lambda: gc.poisson("permits ~ station_km", districts(), exposure="area_ha"),
    "scenario": lambda: result("probit").scenario({"owners": lambda x: x + 5}, where=districts().index[:20]),
    "unit impacts": lambda: result("probit").unit_impacts({"station_km": 0.2}),
    "panel": lambda: gc.probit("y ~ x", stacked(), unit="district", time="year"),
    "policy": lambda: result("panel").policy_effect("rezoned"),
    "clusters": lambda: gc.clustered_effects(
        "price ~ x", stacked(), unit="district", time="year", graph="queen"
    ),
    "transitions": lambda: gc.transitions(
        "station_km", districts(), dates=[1980, 2000], year_built="year_built", field=False
    ),
    "projection": lambda: result("transitions").project(2010, draws=10),
    "validation": lambda: result("projection").validate("year_built"),
}


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def page_of(result, **options):
    return result.explore(**options).get_root().render()


@pytest.mark.parametrize("name", RESULTS)
def test_it_is_read_on_a_desktop_and_on_a_phone(name, show):
    unit = districts().nlargest(1, "area_ha")
    shown = show(result(name).explore(id="district", labels=LABELS))
    title = shown.page.locator(".geochoice-legend-title").inner_text()
    static_legend = legend_of(result(name).plot(labels=LABELS))
    assert shown.page.locator(".geochoice-legend-row").all_text_contents() == static_legend
    values = shown.tooltip_at(centers(unit)[0])
    assert values["District number"] == unit["district"].item()

    shown.page.set_viewport_size({"width": 390, "height": 700})
    shown.page.wait_for_function(f"{shown.name}.getSize().x === 390")
    assert all(shown.in_view(centers(districts())))
    (label,) = shown.labels_at(centers(unit))
    if label != values[title]:
        low, high = map(float, label.split(" to "))
        assert low <= float(values[title]) <= high
    shown.search(unit["district"].item())
    assert shown.card() == values


def test_a_click_shows_the_predictions_and_their_largest_reasons(show):
    fit = result("probit")
    unit = districts().nlargest(1, "area_ha")
    shown = show(fit.explore(labels=LABELS))
    assert shown.page.locator("h1").inner_text() == "Predictions of adoption"
    shown.page.mouse.click(*shown.pixels(centers(unit))[0])
    values = shown.card()
    assert float(values["Probability from the variables alone"]) == pytest.approx(
        fit.predict()[unit.index[0]], 1e-3
    )
    assert values["Observed: adoption"] == ["No", "Yes"][unit["adopted"].item()]
    parts = fit.explain().loc[unit.index[0]].drop("base").rename(LABELS).sort_values(key=abs, ascending=False)
    expected = [
        (name, f"{'raises' if part > 0 else 'lowers'} it by {abs(part):.2g}") for name, part in parts.items()
    ]
    assert list(shown.card("reasons").items()) == expected
    assert "station_km" not in page_of(fit, reasons=False)
    rows = shown.page.locator(".geochoice-card th").all_text_contents()
    assert rows[2:5] == list(parts.index)  # a phone shows only the first rows


def test_labels_reach_the_variables_within_terms():
    fit = gc.linear("np.log(price2020) ~ I((owners - 5) / 2)", districts(), varying={"owners": "ward"})
    page = page_of(fit, labels=LABELS | {"price2020": "the price"})
    assert "Predictions of the logarithm of the price" in page and "of (Landowners - 5) / 2" in page
    assert "price2020" not in page and "(owners" not in page


def test_unit_impacts_say_what_is_changed_and_which_units_are_no_candidates(show):
    unit = districts().nlargest(1, "area_ha")
    pilot = result("probit").unit_impacts(
        {"owners": lambda x: x + 5}, where=districts().index.drop(unit.index)
    )
    shown = show(pilot.explore(labels=LABELS))
    assert "Landowners was raised by 5 in 82 units" in shown.page.inner_text("header")
    assert shown.labels_at(centers(unit)) == ["Not a candidate"]
    assert list(shown.tooltip_at(centers(unit)[0]).values())[1:] == ["Not a candidate"] * 3


def test_all_probabilities_have_one_legend():
    fit = result("probit")
    assert legend_of(fit.plot("prob", scheme="quantiles")) == legend_of(
        fit.plot("prob_cond", scheme="quantiles")
    )


def test_a_scenario_outlines_the_units_that_it_changes(show):
    layer = districts()
    largest = layer.nlargest(1, "area_ha")
    fewest = layer["owners"].min()
    chosen = (layer["owners"] == fewest) | (layer.index == largest.index[0])
    scenario = result("probit").scenario({"owners": fewest}, where=chosen)
    assert chosen.sum() > 1 and scenario.table.index[scenario.table["changed"] == 1].equals(largest.index)
    assert scenario.summary().loc["changed units", "units"] == 1
    shown = show(scenario.explore(labels=LABELS))
    assert f"Landowners was set to {fewest} in 1 unit." in shown.page.inner_text("header")
    for distance, inked in ((1.5, True), (20, False)):
        around = largest.buffer(distance).exterior.to_crs(4326).segmentize(1e-4).get_coordinates().to_numpy()
        share = np.mean([max(color) < 60 for color in shown.colors_at(around)])
        assert share > 0.5 if inked else share == 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x - 2, "owners was lowered by 2 in 83 units"),
        (lambda x: x * 1.5, "owners was multiplied by 1.5"),
        (lambda x: x**2, "on average"),
        (lambda x: x, "Nothing was changed"),
    ],
)
def test_a_scenario_says_what_it_changes(change, words):
    ax = result("probit").scenario({"owners": change}).plot()
    assert words in " ".join(ax.texts[0].get_text().split())


def test_a_projection_tells_new_building_from_old(show):
    layer = districts()
    future = result("projection")
    old = (layer["year_built"] <= 2000).to_numpy()
    new = (future.most_likely == "built").to_numpy() & ~old
    large = layer["area_ha"].to_numpy() > 2
    shown = show(future.explore())
    expected = np.select([old, new], ["Stays built", "Becomes built"], "Stays unbuilt")
    assert new[large].any() and shown.labels_at(centers(layer)[large]) == list(expected[large])
    shown.choose("Probability of built in 2010")
    labels = np.array(shown.labels_at(centers(layer)[large]))
    assert list(labels == "Already built in 2000") == list(old[large])


def test_a_panel_shows_one_period(show):
    fit = result("panel")
    unit = districts().nlargest(1, "area_ha")
    rows = fit.to_geodataframe().set_index(["district", "year"])
    for period, year in ((None, 2003), ("2001", 2001)):
        shown = show(fit.explore("x", period=period))
        assert f"Period shown: {year}." in shown.page.inner_text("header")
        values = shown.tooltip_at(centers(unit)[0])
        assert float(values["x"]) == pytest.approx(rows.loc[(values["district"], year), "x"], rel=1e-3)
    assert legend_of(fit.plot(period=2000)) == legend_of(fit.plot())


@pytest.mark.parametrize("name", ["panel", "policy"])
def test_a_file_holds_all_periods_or_one(name, tmp_path):
    everything = result(name).to_geodataframe()
    pd.testing.assert_frame_equal(
        result(name).to_geodataframe(period=2001.0), everything.query("year == 2001")
    )
    assert len(everything) == len(stacked())
    assert set(gc.read_layer(result(name).to_file(tmp_path / "one.gpkg", period=2002))["year"]) == {2002}
    with pytest.raises(gc.InputError, match="period=1999 is not one of the periods: '2000', '2001'"):
        result(name).plot(period=1999)


def test_periods_may_be_dates():
    long = stacked().assign(day=lambda rows: pd.to_datetime(rows["year"], format="%Y"))
    with withheld():
        fit = gc.probit("y ~ x", long, unit="district", time="day")
    for period in ("2001-01-01", pd.Timestamp(2001, 1, 1)):
        assert set(fit.scenario({"x": 0}).to_geodataframe(period=period)["year"]) == {2001}


@pytest.mark.parametrize("name", ["probit", "clusters", "projection"])
def test_a_result_without_periods_refuses_one(name):
    for method in (result(name).explore, result(name).plot, result(name).to_geodataframe):
        with pytest.raises(gc.InputError, match="no rows by period"):
            method(period=2000)


def test_stacked_rows_are_counted():
    with withheld():
        fit = gc.probit("y ~ x", stacked())
    for draw in (fit.explore, fit.plot):
        with pytest.warns(gc.InputWarning, match="249 of the 332 rows.*stacked.*unit= and time="):
            draw()


def test_the_command_line_takes_a_period_and_labels(tmp_path):
    source = gc.write_layer(stacked(), tmp_path / "long.gpkg")
    outputs = ["--map", str(tmp_path / "map.html"), "--out", str(tmp_path / "out.csv")]
    options = ["--unit", "district", "--time", "year", "--period", "2001", "--labels", "y=new homes"]
    assert main(["fit", str(source), "y ~ x", *options, *outputs]) == 0
    page = (tmp_path / "map.html").read_text("utf-8")
    assert "<title>Predictions of new homes</title>" in page and "Period shown: 2001." in page
    assert set(pd.read_csv(tmp_path / "out.csv")["year"]) == {2001}
