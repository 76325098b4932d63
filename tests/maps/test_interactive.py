import pickle
import re

import folium
import geopandas as gpd
import numpy as np
import pytest
import shapely
from browser import ShownMap, centers, open_page  # noqa: F401

from geochoice import InputError, InputWarning
from geochoice.maps import Theme, interactive_map
from geochoice.maps._web import build

THEMES = [Theme("prob", "Probability", "probability"), Theme("use", "Land use"), Theme("built")]
MARKUP = [
    "</script><script>alert(1)</script>",
    "<img src=x onerror=alert(1)>",
    "{{7*7}} {% raw %} {# x",
    "${alert(1)} `x` \\ \"'",
    "<!--<script> &amp;",
]


def test_polygons_legend_tooltip_and_switch(lots, show):
    shown = show(interactive_map(lots, THEMES, borders=lots.dissolve("use").boundary.to_crs(3857)))
    assert shown.page.locator(".geochoice-border").count() == 4
    assert shown.labels_at(centers(lots)[[0, 7, 19]]) == ["0 to 0.1", "0.3 to 0.4", "Missing"]
    expected = {"Row in the data": "lot 7", "Probability": "0.375", "Land use": "house", "built": "0"}
    assert shown.tooltip_at(centers(lots)[7]) == expected
    assert shown.tooltip_at(centers(lots)[19])["Probability"] == "missing"

    shown.page.get_by_label("Land use").check()
    assert shown.page.locator(".geochoice-legend-title").inner_text() == "Land use"
    assert shown.labels_at(centers(lots)) == list(lots["use"])


def test_class_options_apply_to_the_themes_on_the_first_ones_scale(lots, show):
    themes = [THEMES[0], Theme("half", "Half", "probability"), Theme("gap", "Gap", "diverging")]
    lots = lots.assign(half=lots["prob"] / 2, gap=lots["prob"] - 0.5)
    shown, places = show(interactive_map(lots, themes, vmax=0.6, k=3)), centers(lots)[[0, 18]]
    assert shown.labels_at(places) == ["0 to 0.2", "0.4 and over"]
    shown.page.get_by_label("Half").check()
    assert shown.labels_at(places) == ["0 to 0.2", "0.4 and over"]
    shown.page.get_by_label("Gap").check()
    assert shown.page.locator(".geochoice-legend-row").count() > 4


def test_probabilities_share_their_colors(lots, show):
    lots = lots.assign(rare=lots["prob"] / 50)
    shown = show(interactive_map(lots, [THEMES[0], Theme("rare", "Rare", "probability")]))
    before = shown.legend()
    shown.choose("Rare")
    assert shown.legend() == before


def test_markup_stays_text(lots, show):
    frame = lots.iloc[:5][["geometry"]].assign(**dict.fromkeys(MARKUP, MARKUP), key=MARKUP)
    title = MARKUP[0] + "</title>"
    themes = [Theme(name, note=name) for name in MARKUP]
    shown = show(
        interactive_map(frame, themes, id="key", labels={"key": "<b>id</b>"}, title=title, note=MARKUP[1])
    )
    assert shown.page.title() == shown.page.locator("h1").inner_text() == title
    assert shown.page.locator(".geochoice-note").all_text_contents() == [MARKUP[1], MARKUP[0]]
    assert shown.page.locator(".geochoice-switch label").all_text_contents() == MARKUP
    assert shown.labels_at(centers(frame)) == MARKUP
    assert shown.tooltip_at(centers(frame)[1]) == dict.fromkeys(["<b>id</b>", *MARKUP], MARKUP[1])
    for value in MARKUP:
        shown.search(value)
        assert shown.card() == dict.fromkeys(["<b>id</b>", *MARKUP], value)
    shown.search("<img src=y onerror=alert(2)>")
    assert "<img src=y" in shown.page.locator(".geochoice-matches").inner_text()
    assert shown.page.locator("b, img").count() == 0


def test_the_search_finds_ids_as_readers_type_them(lots, show):
    lots["pin"] = [f"0{number // 5}-{number % 5}A" for number in range(20)]
    lots.loc[["lot 0", "lot 1", "lot 2"], "pin"] = ["1-23", "12-3", None]
    lots["street"] = [f"{number} Elm Street" for number in range(20)]
    shown = show(interactive_map(lots, THEMES, id="pin", tooltip=["street"]))
    for typed, pin in {"12-3": "12-3", "1-23": "1-23", " 3 4a": "03-4A", "7 elm": "01-2A"}.items():
        shown.search(typed)
        assert shown.card()["pin"] == pin
    box = shown.container.bounding_box()
    center = (box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    assert shown.pixels(centers(lots)[[7]])[0] == pytest.approx(center, abs=3)
    shown.search("99")
    assert shown.page.locator(".geochoice-matches").inner_text() == "Nothing matches “99”."


def test_long_ids_keep_every_digit_and_other_columns_stay_out(lots):
    lots = lots.assign(pin=250173531.09 + np.arange(20), owner="Secret Holdings")
    text = interactive_map(lots, ["prob"], id="pin", labels={"owner": "Unused words"}).get_root().render()
    assert '"250173531.09"' in text
    assert not re.search("Secret|Unused words|lot 7|farm", text)


def test_the_keyboard_reaches_the_search_the_switch_and_a_unit(lots, show):
    shown = show(interactive_map(lots[:15], THEMES))
    keyboard = shown.page.keyboard
    for key in ("Tab", "Tab", "ArrowDown"):
        keyboard.press(key)
    assert shown.page.locator(".geochoice-legend-title").inner_text() == "Land use"
    for key in ("Tab", "Enter"):
        keyboard.press(key)
    assert shown.card()["Row in the data"] == "lot 7"
    for key in ("Escape", "Shift+Tab", "Shift+Tab"):
        keyboard.press(key)
    assert shown.page.locator(".geochoice-card").is_hidden()
    keyboard.type("lot 3\n")
    for key in ("Tab", "Tab", "Enter"):
        keyboard.press(key)
    assert shown.card()["Row in the data"] == "lot 4"


def test_a_phone_zooms_turns_and_taps(lots, show):
    lots["remark"] = "A long remark " * 8 + "x" * 70
    shown = show(interactive_map(lots, THEMES, tooltip=["remark"]), phone=True)
    page = shown.page
    shown.choose("Land use")
    assert shown.labels_at(centers(lots)) == list(lots["use"])

    page.set_viewport_size({"width": 700, "height": 390})
    page.wait_for_function(f"{shown.name}.getSize().y === 390")
    assert shown.labels_at(centers(lots)) == list(lots["use"])

    zoom = page.evaluate(f"{shown.name}.getZoom()")
    page.get_by_label("Zoom in").tap()
    page.wait_for_function(
        f"{shown.name}.getZoom() > {zoom} && !document.querySelector('.leaflet-zoom-anim')"
    )
    page.set_viewport_size({"width": 390, "height": 700})
    page.wait_for_function(f"{shown.name}.getSize().x === 390")
    assert shown.labels_at(centers(lots)[[7, 12]]) == ["house", "farm"]

    page.touchscreen.tap(*shown.pixels(centers(lots)[[7]])[0])
    assert shown.card()["Row in the data"] == "lot 7"
    card = page.locator(".geochoice-card")
    assert card.evaluate("card => card.scrollWidth <= card.clientWidth && card.clientWidth <= 390")
    assert shown.colors_at(centers(lots)[[7]]) != [(255, 255, 255)]


def test_on_paper_the_whole_view_lies_above_the_legend(lots, show):
    shown = show(interactive_map(lots, THEMES))
    shown.page.emulate_media(media="print")
    shown.page.set_viewport_size({"width": 500, "height": 700})
    picture = shown.container.bounding_box()
    assert picture["width"] == pytest.approx(500, abs=1)
    assert picture["y"] + picture["height"] <= shown.page.locator(".geochoice-legend").bounding_box()["y"]


@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_mixed_geometry_in_plain_coordinates(show, scale):
    ring = shapely.Polygon(shapely.box(0, 0, 9, 9).exterior, [shapely.box(3, 3, 6, 6).exterior])
    pair = shapely.MultiPolygon([shapely.box(10, 0, 12, 2), shapely.box(10, 7, 12, 9)])
    shapes = [
        shapely.Point(1, 1),
        None,
        ring,
        shapely.Polygon(),
        pair,
        shapely.LineString([(14, 0), (14, 9)]),
    ]
    frame = gpd.GeoDataFrame(
        {"x": list("abcdef")}, geometry=gpd.GeoSeries(shapes).scale(scale, scale, origin=(0, 0))
    )
    shown = show(interactive_map(frame, ["x"]))
    points = scale * np.array([(1, 1), (8, 8), (4.5, 4.5), (11, 1), (11, 8), (11, 4), (14, 4)])
    assert shown.labels_at(points) == ["a", "c", None, "e", "e", None, "f"]
    assert shown.tooltip_at(points[0]) == {"Row in the data": "0", "x": "a"}


@pytest.mark.parametrize("crs", [4326, None])
def test_a_single_point(show, crs):
    frame = gpd.GeoDataFrame({"x": ["only"]}, geometry=[shapely.Point(5, 50)], crs=crs)
    assert show(interactive_map(frame, ["x"])).labels_at([(5, 50)]) == ["only"]


def test_the_notebook_form_draws_once_its_folded_section_opens(lots, open_page, tmp_path):  # noqa: F811
    cell = interactive_map(lots, THEMES)._repr_html_()
    (tmp_path / "cell.html").write_text(f'<meta charset="utf-8"><main hidden>{cell}</main>', "utf-8")
    visit = open_page(tmp_path / "cell.html")
    visit.page.evaluate("document.querySelector('main').hidden = false")
    shown = ShownMap(visit.page, visit.page.frames[1])
    shown.frame.wait_for_function("document.querySelector('canvas').width > 500")
    assert shown.labels_at(centers(lots)[[0, 19]]) == ["0 to 0.1", "Missing"]
    assert visit.errors + visit.requests == []


def test_a_users_own_folium_layers_work_offline_too(lots, show):
    page = interactive_map(lots, THEMES)
    folium.Marker(centers(lots)[7][::-1], popup="Station").add_to(page)
    folium.GeoJson(lots[:1], tooltip=folium.GeoJsonTooltip(["use"])).add_to(page)
    folium.LayerControl().add_to(page)
    shown = show(page)
    shown.page.locator(".leaflet-marker-icon").click()
    assert shown.page.locator(".leaflet-popup-content").text_content().strip() == "Station"


def test_an_icon_links_its_plugin_and_is_a_plain_marker_without_it(lots, open_page, tmp_path):  # noqa: F811
    page = interactive_map(lots, THEMES)
    folium.Marker(page.location, icon=folium.Icon()).add_to(page)
    page.save(tmp_path / "map.html")
    visit = open_page(tmp_path / "map.html")
    assert any("awesome-markers.js" in address for address in visit.requests)
    assert ShownMap(visit.page).page.locator(".leaflet-marker-icon").count() == 1


def test_each_of_many_units_can_be_found_and_has_its_own_color(show):
    y, x = np.divmod(np.arange(250**2), 250)
    values = np.random.default_rng(0).integers(5, size=len(x))
    cells = shapely.box(x, y, x + 1, y + 1)
    frame = gpd.GeoDataFrame({"value": values, "pin": [f"P{row}" for row in range(len(x))]}, geometry=cells)
    shown = show(interactive_map(frame, ["value"], id="pin"))
    shown.search("P51234")
    assert shown.card() == {"pin": "P51234", "value": str(values[51234])}
    near = frame.iloc[[51232, 51233, 50984]]
    assert shown.labels_at(centers(near)) == list(near["value"].astype(str))
    assert shown.tooltip_at(centers(near)[2])["pin"] == "P50984"


def test_a_layer_that_spans_the_globe_is_drawn_in_place(show):
    y, x = np.divmod(np.arange(20), 5)
    cells = shapely.box(70 * x - 175, 40 * y - 80, 70 * x - 105, 40 * y - 40)
    frame = gpd.GeoDataFrame({"row": y}, geometry=cells, crs=4326)
    shown = show(interactive_map(frame, ["row"]), phone=True)
    assert shown.labels_at(centers(frame)[7::5]) == ["1", "2", "3"]


def test_detail_is_dropped_to_keep_the_size_and_a_page_beyond_it_warns(monkeypatch):
    rng = np.random.default_rng(0)
    angles = np.linspace(0, 2 * np.pi, 400, endpoint=False)
    rings = np.column_stack([np.cos(angles), np.sin(angles)]) * rng.normal(1, 0.01, (400, 400, 1))
    rings += 3 * np.column_stack(np.divmod(np.arange(400), 20))[:, None]
    frame = gpd.GeoDataFrame({"x": rng.random(400)}, geometry=shapely.polygons(rings))
    full = len(interactive_map(frame, ["x"]).get_root().render())
    monkeypatch.setattr(build, "MOST_BYTES", full - 20_000)
    assert len(interactive_map(frame, ["x"]).get_root().render()) < full - 20_000
    monkeypatch.setattr(build, "MOST_BYTES", 1000)
    with pytest.warns(InputWarning, match="400 units takes"):
        interactive_map(frame, ["x"])


def test_cambridge_is_small_and_readable(real_data, show):
    parcels = gpd.read_file(real_data / "cambridge" / "parcels_fy2014.gpkg")
    noise = {name: np.random.default_rng(0).random(len(parcels)) for name in ("prob", "prob_cond", "resid")}
    page = interactive_map(parcels.assign(**noise), ["land_use", "single", "year_built", "zoning", *noise])
    assert len(page.get_root().render().encode()) < 1.5e6
    large = parcels.nlargest(2, "lot_m2")
    shown = show(page)
    assert shown.labels_at(centers(large)) == list(large["land_use"])
    assert shown.tooltip_at(centers(large)[0])["Row in the data"] == str(large.index[0])


def test_the_page_links_nothing_and_holds_the_geometry_once(lots):
    page = interactive_map(lots, THEMES)
    text = page.get_root().render()
    assert isinstance(page, folium.Map)
    assert not re.search(
        r"<script[^>]* src=|<link[^>]*http|url\(['\"]?(http|images)|@import|sourceMapping", text
    )
    assert text.count('"shapes":') == 1
    assert page.get_root().render() == text == pickle.loads(pickle.dumps(page)).get_root().render()
    assert folium.Map().default_js


@pytest.mark.parametrize("crs", [4326, 3857, 2154])
def test_any_crs_lands_in_the_same_place(lots, crs):
    west, south, east, north = lots.to_crs(4326).total_bounds
    np.testing.assert_allclose(
        interactive_map(lots.to_crs(crs), THEMES).get_bounds(), [[south, west], [north, east]]
    )


def test_a_layer_across_the_180th_meridian_stays_together(lots):
    fiji = lots.set_geometry(lots.translate(318_950, 3_100_000)).set_crs(32760, allow_override=True)
    assert np.ptp(fiji.to_crs(4326).total_bounds[::2]) > 359
    (_, west), (_, east) = interactive_map(fiji, THEMES).get_bounds()
    assert 179.99 < west < 180 < east < 180.01


def test_a_wrong_or_local_crs_gives_plain_coordinates(lots):
    with pytest.warns(InputWarning, match="do not fit its CRS"):
        assert interactive_map(lots.set_crs(4326, allow_override=True), THEMES).crs == "Simple"
    site = lots.set_crs('LOCAL_CS["site",UNIT["metre",1]]', allow_override=True)
    assert interactive_map(site, THEMES).crs == "Simple"


def test_the_basemap_is_optional(lots):
    def text(frame, **options):
        return interactive_map(frame, THEMES, **options).get_root().render()

    assert "L.tileLayer(" not in text(lots)
    assert "tile.opentopomap.org" in text(lots, basemap=True)
    assert "nationalmap.gov" in text(lots.set_crs(32615, allow_override=True), basemap=True)
    assert "tile.openstreetmap.org" in text(lots, basemap="OpenStreetMap")
    assert "World_Light_Gray_Base" in text(lots, basemap="Esri WorldGrayCanvas")
    with pytest.warns(InputWarning, match="basemap is left out"):
        assert "L.tileLayer(" not in text(lots.set_crs(None, allow_override=True), basemap=True)


@pytest.mark.parametrize(
    ("place", "in_us"),
    [
        ((-79.38, 43.65), False),  # Toronto
        ((-83.02, 42.3), False),  # Windsor
        ((-83.05, 42.35), True),  # Detroit
        ((-78.87, 42.89), True),  # Buffalo
        ((-123.37, 48.43), False),  # Victoria
        ((-122.33, 47.6), True),  # Seattle
        ((-117.03, 32.5), False),  # Tijuana
        ((-106.43, 31.8), True),  # El Paso
        ((-100.31, 25.67), False),  # Monterrey
        ((-81.78, 24.56), True),  # Key West
    ],
)
def test_the_default_basemap_follows_the_border(place, in_us):
    frame = gpd.GeoDataFrame({"x": [1]}, geometry=[shapely.Point(place)], crs=4326)
    assert ("nationalmap.gov" in interactive_map(frame, ["x"], basemap=True).get_root().render()) == in_us


def test_mistakes_are_named(lots):
    with pytest.raises(InputError, match="at least one theme"):
        interactive_map(lots, [])
    with pytest.raises(InputError, match="no column 'owner'"):
        interactive_map(lots, THEMES, tooltip=["owner"])
    with pytest.raises(InputError, match="no column 'pin'"):
        interactive_map(lots, THEMES, id="pin")
    with pytest.raises(InputError, match="the name of one column"):
        interactive_map(lots, THEMES, id=lots["use"])
    with pytest.raises(InputError, match="maps names to the reader's words"):
        interactive_map(lots, THEMES, labels=["Use"])
    with pytest.raises(InputError, match="basemap='Mars' is not a tile provider"):
        interactive_map(lots, THEMES, basemap="Mars")
