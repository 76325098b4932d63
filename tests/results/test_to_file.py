"""Results as a layer that QGIS opens styled."""

import sqlite3
from contextlib import closing
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import geochoice as gc
from geochoice.io.formats import geopackage

FORMULA = "adopted ~ owners + station_km"


@pytest.fixture(scope="module")
def districts():
    return gc.datasets.town_districts()


@pytest.fixture(scope="module")
def fit(districts):
    return gc.probit(FORMULA, districts)


def saved(path, layer):
    """The layer's styles by name, and the names of those marked as its default."""
    with closing(sqlite3.connect(path)) as database:
        query = "SELECT styleName, styleQML, useAsDefault FROM layer_styles WHERE f_table_name = ?"
        rows = database.execute(query, [layer]).fetchall()
    return {name: qml for name, qml, _ in rows}, [name for name, _, default in rows if default]


def drawn(path, layer):
    """Each row's label and color under the default style. As in QGIS, the first class that holds a value wins."""
    styles, (default,) = saved(path, layer)
    renderer = ElementTree.fromstring(styles[default]).find("renderer-v2")
    with closing(sqlite3.connect(path)) as database:
        values = [row[0] for row in database.execute(f"SELECT {renderer.get('attr')} FROM {layer}")]

    def holds(entry, value):
        if entry.tag == "category":
            return entry.get("value") == ("" if value is None else str(value))
        return float(entry.get("lower")) <= value <= float(entry.get("upper"))

    def color(entry):
        option = renderer.find(f"symbols/symbol[@name='{entry.get('symbol')}']//Option[@name='color']")
        return to_hex(np.array(option.get("value").split(","), float) / 255)

    entries = [next(entry for entry in renderer[0] if holds(entry, value)) for value in values]
    return pd.DataFrame([(entry.get("label"), color(entry)) for entry in entries], columns=["label", "color"])


def legend(result):
    shown = result.plot(ax=Figure().subplots()).get_legend()
    return {
        t.get_text(): to_hex(p.get_facecolor()) for t, p in zip(shown.texts, shown.get_patches(), strict=True)
    }


@pytest.mark.filterwarnings("ignore::geochoice.InputWarning")
def test_each_unit_gets_the_class_and_color_of_the_plot(districts, tmp_path):
    odd = districts.assign(prob=7, owners=districts["owners"].mask(districts.index == 5))
    odd["submarket"] = odd["submarket"].replace({"A": "<a> & 'b'"})
    binary, classes = gc.probit(FORMULA, odd), gc.mlogit("submarket ~ owners", odd)
    results = {"yes": binary, "classes": classes, "changed": binary.scenario({"owners": 0.5})}
    path = tmp_path / "fits.gpkg"
    for name, result in results.items():
        result.to_file(path, layer=name)
    for name, result in results.items():
        found = drawn(path, name)
        assert list(found["color"]) == list(found["label"].map(legend(result)))
        assert list(found.index[found["label"] == "Missing"]) == [5]
    assert saved(path, "yes")[1] == ["prob_1"] and "resid" in saved(path, "yes")[0]
    limits = drawn(path, "yes")["label"].drop(5).str.split(" to ", expand=True).astype(float)
    assert binary.predict().drop(5).between(limits[0], limits[1]).all()
    assert list(drawn(path, "classes")["label"].drop(5)) == list(classes.predict().drop(5).idxmax(axis=1))


@pytest.mark.parametrize("suffix", [".gpkg", ".parquet", ".csv"])
def test_the_file_reads_back_with_no_layer_named(fit, tmp_path, suffix):
    np.testing.assert_allclose(gc.read_layer(fit.to_file(tmp_path / f"fit{suffix}"))["prob"], fit.predict())


def test_replacing_a_layer_replaces_our_styles_and_keeps_the_users(fit, districts, tmp_path):
    path = fit.to_file(tmp_path / "fit.gpkg")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(
            "INSERT INTO layer_styles (f_table_name, styleName, useAsDefault) VALUES ('fit', 'mine', 1)"
        )
    with pytest.raises(gc.InputError, match="already exists"):
        fit.to_file(path)
    styles, default = saved(fit.to_file(path, overwrite=True), "fit")
    assert default == ["prob"] and "mine" in styles
    assert list(saved(gc.write_layer(districts, path, overwrite=True), "fit")[0]) == ["mine"]


def test_a_failure_in_the_styles_leaves_no_file(fit, tmp_path, monkeypatch):
    monkeypatch.setattr(geopackage, "save_styles", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit.to_file(tmp_path / "fit.gpkg")
    assert not list(tmp_path.iterdir())


def test_a_table_with_no_geometry_and_no_index(districts, tmp_path):
    fit = gc.probit(FORMULA, pd.DataFrame(districts.drop(columns="geometry"))[::-1])
    assert "index" in gc.read_layer(fit.to_file(tmp_path / "with.gpkg"), geometry=False)
    assert "index" not in gc.read_layer(fit.to_file(tmp_path / "without.gpkg", index=False), geometry=False)


def test_classes_in_a_real_field_are_typed_as_real(districts, tmp_path):
    layer = districts.assign(band=1_000_000 * (1 + np.arange(len(districts)) % 3))
    layer.loc[layer.index[0], "owners"] = np.nan
    with pytest.warns(gc.InputWarning, match="left out"):
        gc.ordered_probit("band ~ owners", layer).to_file(tmp_path / "fit.gpkg")
    categories = ElementTree.fromstring(saved(tmp_path / "fit.gpkg", "fit")[0]["pred"]).iter("category")
    assert {entry.get("type") for entry in categories if entry.get("value")} == {"double"}
