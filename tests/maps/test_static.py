import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.colors import to_hex

from geochoice import InputError
from geochoice.maps import Theme, _paint, static_map


def colors_at(ax, points):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    return [to_hex(pixels[int(y), int(x)] / 255) for x, y in ax.transData.transform(points)]


def labels_at(ax, points):
    legend = ax.get_legend()
    rows = zip(legend.get_patches(), legend.get_texts(), strict=True)
    meaning = {to_hex(patch.get_facecolor()): text.get_text() for patch, text in rows}
    return [meaning.get(color) for color in colors_at(ax, points)]


@pytest.mark.parametrize("merged", [False, True])
def test_each_unit_has_the_color_that_the_legend_gives_its_value(lots, merged, monkeypatch):
    if merged:
        monkeypatch.setattr(_paint, "_SEPARATE", 5)
        monkeypatch.setattr(_paint, "_BATCH", 7)
    lots = lots.sample(frac=1, random_state=0)
    before = lots.copy()
    ax = static_map(lots, Theme("use", "Land use"), title="Lots")
    assert labels_at(ax, lots.centroid.get_coordinates()) == list(lots["use"])
    assert (ax.get_title(), ax.get_legend().get_title().get_text()) == ("Lots", "Land use")
    pd.testing.assert_frame_equal(lots, before)


@pytest.mark.parametrize(("share", "inches"), [(0.5, 0.8), (0.05, 2.5)])
def test_units_as_small_as_a_pixel_do_not_favor_a_color(share, inches):
    y, x = np.divmod(np.arange(200**2), 200)
    ones = np.random.default_rng(1).random(len(x)) < share
    frame = gpd.GeoDataFrame({"x": ones}, geometry=shapely.box(x, y, x + 1, y + 1))
    ax = static_map(frame, "x", cmap="gray", legend=False, figsize=(inches, inches))
    colors = colors_at(ax, np.random.default_rng(0).uniform(10, 190, (8000, 2)))
    assert colors.count("#ffffff") / 8000 == pytest.approx(share, rel=0.2)


def test_holes_parts_points_lines_and_empty_geometry():
    ring = shapely.Polygon(shapely.box(0, 0, 9, 9).exterior, [shapely.box(3, 3, 6, 6).exterior])
    pair = shapely.MultiPolygon([shapely.box(10, 0, 12, 2), shapely.box(10, 7, 12, 9)])
    mixed = shapely.GeometryCollection([shapely.MultiPoint([(14, 1), (14, 8)]), shapely.box(13, 4, 15, 5)])
    shapes = [shapely.box(1, 1, 2, 2), None, ring, shapely.Polygon(), pair, mixed]
    frame = gpd.GeoDataFrame(
        {"x": list("abcdefg")}, geometry=[*shapes, shapely.LineString([(16, 0), (16, 9)])]
    )
    points = [(1.5, 1.5), (8, 8), (4.5, 4.5), (11, 1), (11, 8), (11, 4), (14, 8), (14, 4.5)]
    assert labels_at(static_map(frame, "x"), points) == ["a", "c", None, "e", "e", None, "f", "f"]
    assert labels_at(static_map(frame, "x", linewidth=4), [(16, 5)]) == ["g"]


def test_borders_in_another_crs_are_drawn_on_top(lots):
    line = gpd.GeoSeries([shapely.LineString([(500_050, 5_000_000), (500_050, 5_000_400)])], crs=lots.crs)
    ax = static_map(lots, "built", borders=line.to_crs(4326))
    drawn = ax.collections[-1]
    np.testing.assert_allclose(drawn.get_paths()[0].vertices, line.get_coordinates(), atol=1e-3)
    assert drawn.get_zorder() > ax.collections[0].get_zorder()


def test_degrees_across_the_180th_meridian_stay_together():
    shapes = [shapely.box(179, 59, 180, 61), shapely.box(-180, 59, -179, 61)]
    ax = static_map(gpd.GeoDataFrame({"x": [0, 1]}, geometry=shapes, crs=4326), "x")
    assert np.ptp(ax.get_xlim()) < 3
    assert ax.get_aspect() == pytest.approx(2)


def test_the_legend_stays_in_the_callers_panel_and_off_the_map(lots):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
    assert static_map(lots, "prob", ax=left) is left
    figure.canvas.draw()
    legend = left.get_legend().get_window_extent()
    assert left.transData.transform(lots.total_bounds[2:])[0] <= legend.x0
    assert legend.x1 < right.get_window_extent().x0


def test_text_is_not_read_as_math(lots):
    lots["$\\a$"] = np.where(lots["built"], "$\\b$", "_hidden")
    ax = static_map(lots, "$\\a$", title="$\\c$")
    assert labels_at(ax, lots.centroid.get_coordinates()[:2]) == ["_hidden", "$\\b$"]


def test_options_reach_matplotlib(lots):
    ax = static_map(lots, "built", cmap="gray", legend=False, figsize=(3, 2), ec="red", lw=2)
    assert colors_at(ax, lots.centroid.get_coordinates()[:2]) == ["#000000", "#ffffff"]
    assert ax.get_legend() is None
    assert to_hex(ax.collections[0].get_edgecolor()[0]) == "#ff0000"


@pytest.mark.parametrize("crs", [32631, 4326, 3857, "+proj=utm +zone=31 +datum=WGS84 +units=ft"])
def test_the_scale_bar_is_true_on_the_ground(lots, crs):
    frame = lots.to_crs(crs)
    (bar,) = static_map(frame, "prob").artists
    assert bar.txt_label.get_text() == "100 m"
    one_lot = np.ptp(frame.geometry.iloc[0].bounds[::2])
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(one_lot, rel=0.005)


def test_a_map_without_one_known_scale_has_no_bar(lots):
    world = gpd.GeoDataFrame({"x": [1]}, geometry=[shapely.box(-170, -70, 170, 70)], crs=4326)
    assert not static_map(world, "x").artists
    assert not static_map(lots.set_crs(None, allow_override=True), "prob").artists
    assert not static_map(lots, "prob", scale_bar=False).artists


def test_mistakes_are_named(lots):
    for message, frame, column, options in [
        ("no column 'porb' to map. Did you mean 'prob'", lots, "porb", {}),
        ("no column 'z' to map. Its columns are 'prob', 'built', 'use'", lots, "z", {}),
        ("is geometry", lots, "geometry", {}),
        ("several columns named 'prob'", lots.rename(columns={"use": "prob"}), "prob", {}),
        ("has no geometry", pd.DataFrame(lots[["prob"]]), "prob", {}),
        ("nothing to draw", lots[:0], "prob", {}),
        ("no option 'colour'", lots, "prob", {"colour": "red"}),
        ("not a matplotlib colormap", lots, "prob", {"cmap": "nope"}),
        ("scheme='nope'", lots, "prob", {"scheme": "nope"}),
        ("borders has no geometry", lots, "prob", {"borders": [1]}),
    ]:
        with pytest.raises(InputError, match=message):
            static_map(frame, column, **options)
