"""What is written comes back, and what exists is never lost."""

import csv
import os
import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyogrio
import pytest
import shapely

import geochoice as gc
from geochoice.io.atomic import replacing

FORMATS = [".gpkg", ".shp", ".geojson", ".parquet", ".csv", ".xlsx"]
every_format = pytest.mark.parametrize("suffix", FORMATS)


def snapshot(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("name", ["out", "été v1.2; new!"])
@every_format
def test_round_trip(parcels, tmp_path, same, suffix, name):
    layer = parcels.assign(
        prob=[1 / 3, 2.5e-200, np.nan, -1.2345678901234567e18],
        pred=[True, False, True, False],
        maybe=pd.array([True, None, False, True], "boolean"),
        big=pd.array([2**59 + 1, None, -5, 0], "Int64"),
        use=pd.Categorical(["shop", None, "house", "shop"]),
        地区=["墨田区", 'a "b", c;\nd', "[1, 2]", "🏠"],
        fid=[4, 4, 1, 0],
        geom=["a", "b", "c", "d"],
    )
    layer = layer[[*layer.columns.drop("geometry"), "geometry"]]
    before = layer.copy()
    path = gc.write_layer(layer, tmp_path / f"{name}{suffix}")
    same(gc.read_layer(path), layer)
    pd.testing.assert_frame_equal(layer, before)
    assert all(file.name.startswith(name) for file in tmp_path.iterdir())


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".parquet", ".csv", ".xlsx"])
def test_floats_keep_every_digit(tmp_path, suffix):
    rng = np.random.default_rng(1)
    values = rng.normal(size=300) * 10.0 ** rng.integers(-300, 300, 300)
    layer = gpd.GeoDataFrame({"value": values}, geometry=shapely.points(rng.random((300, 2))), crs=4326)
    found = gc.read_layer(gc.write_layer(layer, tmp_path / f"a{suffix}"))
    np.testing.assert_array_equal(found["value"], values)
    np.testing.assert_allclose(found.geometry.x, layer.geometry.x, rtol=0, atol=1e-15)


@pytest.mark.parametrize("zone", [None, "UTC", "America/New_York"])
@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".parquet"])
def test_times(parcels, tmp_path, suffix, zone):
    sold = pd.DatetimeIndex(["2020-01-02 03:04:05", None, "1999-12-31", "2020-07-01 12:00"], tz=zone)
    found = gc.read_layer(gc.write_layer(parcels.assign(sold=sold), tmp_path / f"a{suffix}"))
    assert found["sold"].dropna().tolist() == sold.dropna().tolist()


@every_format
def test_a_meaningful_index_is_kept(parcels, tmp_path, suffix):
    def back(layer):
        found = gc.read_layer(gc.write_layer(layer, tmp_path / f"a{suffix}", overwrite=True))
        return found.reset_index() if suffix == ".parquet" else found

    assert back(parcels.set_index("pid"))["pid"].tolist() == parcels["pid"].tolist()
    assert back(parcels.iloc[[3, 1]])["index"].tolist() == [3, 1]
    assert list(back(parcels.set_index(["pid", "floors"])))[:2] == ["pid", "floors"]
    if suffix != ".parquet":
        assert list(back(parcels.set_index("pid", drop=False))) == list(parcels)
        found = back(parcels.rename_axis("floors"))
        assert (found["floors"].tolist(), found["floors_2"].tolist()) == ([1, 2, 3, 12], [0, 1, 2, 3])


def test_long_and_colliding_names_survive_a_shapefile(parcels, tmp_path, same):
    names = ["probability_a", "probability_b", "probabilit", "PID", "évéénement", "p_single family", "a:b"]
    layer = parcels.drop(columns="geometry").assign(**{name: i for i, name in enumerate(names)})
    layer = layer.assign(wide=2**62 + 1).set_geometry(parcels.geometry)
    with pytest.warns(gc.InputWarning, match="'probability_a' as 'probabil_2'"):
        path = gc.write_layer(layer, tmp_path / "a.shp")
    same(gc.read_layer(path), layer)
    plain = gpd.read_file(path)
    assert plain.iloc[0, 4:-2].tolist() == list(range(len(names)))
    assert (plain["probabilit"][0], plain["quartier"][0]) == (2, "Côte-des-Neiges")
    parcels.to_file(path)  # another program replaces the shapefile and leaves the names behind
    with pytest.warns(gc.InputWarning, match="no longer describes"):
        same(gc.read_layer(path), parcels)


def test_what_a_format_cannot_hold_is_refused(parcels, tmp_path):
    mixed = parcels.set_geometry([shapely.Point(0, 0), *parcels.geometry[1:]])
    for layer, name, message in [
        (parcels.assign(note="é" * 128), "a.shp", "254 bytes .* 'note'"),
        (mixed, "a.shp", "one kind of shape"),
        (parcels.assign(ratio=np.inf), "a.shp", "infinite .* 'ratio'"),
        (parcels.assign(ratio=np.inf), "a.geojson", "infinite .* 'ratio'"),
        (parcels.assign(PID=1), "a.gpkg", "'pid', 'PID'"),
        (parcels.assign(note="a\x07"), "a.xlsx", "control characters.*'note'"),
        (parcels.assign(note=[1, "a", 2, 3]), "a.parquet", "one plain type.*note"),
        (parcels[["pid", "pid", "geometry"]], "a.csv", "several columns named 'pid'"),
        (parcels[["pid"]], "a.shp", "needs geometry"),
        (parcels, "a.dxf", "gives no format"),
        (parcels, "absent/a.csv", "folder .* does not exist"),
        ("a.csv", "a.csv", "a frame and then a path"),
    ]:
        with pytest.raises(gc.InputError, match=message):
            gc.write_layer(layer, tmp_path / name)
    with pytest.raises(gc.InputError, match="only a GeoPackage"):
        gc.write_layer(parcels, tmp_path / "a.xlsx", layer="lots")
    assert not snapshot(tmp_path)


def test_what_a_format_changes_is_reported(parcels, tmp_path):
    with pytest.warns(gc.InputWarning, match="drops spaces .* 'note'"):
        gc.write_layer(parcels.assign(note=" a"), tmp_path / "a.shp")
    with pytest.warns(gc.InputWarning, match="geometry was left out"):
        gc.write_layer(parcels.set_geometry(parcels.buffer(5, 500)), tmp_path / "a.xlsx")
    assert list(pd.read_excel(tmp_path / "a.xlsx")) == list(parcels)[:-1]
    custom = parcels.to_crs("+proj=aeqd +lat_0=42 +lon_0=-71 +datum=WGS84")
    with pytest.warns(gc.InputWarning, match="longitude and latitude"):
        path = gc.write_layer(custom, tmp_path / "a.geojson")
    np.testing.assert_allclose(gc.read_layer(path).bounds, parcels.to_crs(4326).bounds, atol=1e-4)
    assert gc.read_layer(gc.write_layer(custom, tmp_path / "a.csv")).crs == custom.crs


FORMULAS = ["=cmd()", "+1+cmd()", "-2+3", "@SUM(A1)", "'=quoted", "a;=cmd()"]


def test_formulas_stay_text_in_a_workbook(tmp_path):
    table = pd.DataFrame({"=name()": [*FORMULAS[:4], "#REF!"], "n": -1.5})
    sheet = openpyxl.load_workbook(gc.write_layer(table, tmp_path / "a.xlsx")).active
    assert [(cell.value, cell.data_type) for cell in sheet["A"]] == [
        (text, "s") for text in ["=name()", *table["=name()"]]
    ]
    assert (sheet["B2"].value, sheet["B2"].data_type) == (-1.5, "n")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_formulas_come_back_as_they_were(tmp_path, suffix):
    table = pd.DataFrame({"=name()": pd.Categorical(FORMULAS), "n": -1.5})
    path = gc.write_layer(table, tmp_path / f"a{suffix}")
    assert gc.read_layer(path, geometry=False).to_dict("list") == table.to_dict("list")
    if suffix == ".csv":
        rows = list(csv.reader(path.read_text(encoding="utf-8-sig").splitlines()))
        assert not any(row[0].startswith(tuple("=+-@")) for row in rows)
        assert rows[1] == ["'=cmd()", "-1.5"]


@every_format
def test_an_existing_file_is_replaced_only_when_asked(parcels, tmp_path, same, suffix):
    path = gc.write_layer(parcels, tmp_path / f"a{suffix}")
    before = snapshot(tmp_path)
    with pytest.raises(gc.InputError, match=r"already exists.*overwrite=True"):
        gc.write_layer(parcels[:2], path)
    assert snapshot(tmp_path) == before
    same(gc.read_layer(gc.write_layer(parcels[:2], path, overwrite=True)), parcels[:2])


@every_format
def test_a_full_disk_leaves_the_old_file(parcels, tmp_path, monkeypatch, suffix):
    path = gc.write_layer(parcels, tmp_path / f"a{suffix}")
    before, calls = snapshot(tmp_path), []

    def fail(descriptor):
        calls.append(descriptor)
        if suffix != ".shp" or len(calls) == 3:  # after some parts of a shapefile are in place
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(gc.InputError, match="No space left"):
        gc.write_layer(parcels[:2], path, overwrite=True)
    assert snapshot(tmp_path) == before


def test_no_part_of_an_old_shapefile_outlives_it(parcels, tmp_path):
    (tmp_path / "a.DBF").write_text("someone's table")
    with pytest.raises(gc.InputError, match=r"a\.DBF' already exists"):
        gc.write_layer(parcels, tmp_path / "a.shp")
    for name in ("a.prj", "a.qix", "a.fields.json", "a.csv", "a.old.shp"):
        (tmp_path / name).write_text("old")
    gc.write_layer(parcels.set_crs(None, allow_override=True), tmp_path / "a.shp", overwrite=True)
    assert set(snapshot(tmp_path)) == {"a.shp", "a.shx", "a.dbf", "a.cpg", "a.csv", "a.old.shp"}


def test_other_layers_of_a_geopackage_are_kept(parcels, tmp_path, same):
    path = tmp_path / "town.gpkg"
    parcels.to_file(path, layer="lots")
    gc.write_layer(parcels[:3], path, layer="Fitted")
    gc.write_layer(pd.DataFrame({"term": ["rho"]}), path, layer="estimates")
    with pytest.raises(gc.InputError, match=r"layer 'Fitted' .* already exists"):
        gc.write_layer(parcels[:1], path, layer="fitted")
    gc.write_layer(parcels[:2], path, layer="fitted", overwrite=True)
    gc.write_layer(parcels[:1], path, overwrite=True)
    assert sorted(pyogrio.list_layers(path)[:, 0]) == ["Fitted", "estimates", "lots", "town"]
    same(gpd.read_file(path, layer="lots"), parcels)
    same(gpd.read_file(path, layer="Fitted"), parcels[:2])


def test_a_geopackage_open_elsewhere_is_left_alone(parcels, tmp_path):
    path = gc.write_layer(parcels, tmp_path / "town.gpkg")
    with closing(sqlite3.connect(path)) as other:
        other.executescript("PRAGMA journal_mode=WAL; CREATE TABLE notes (note TEXT);")
        with pytest.raises(gc.InputError, match="open in another program"):
            gc.write_layer(parcels, path, layer="fitted")


def test_replacing_is_whole_or_nothing(tmp_path):
    path = tmp_path / "map.html"
    with replacing(path, overwrite=False) as draft:
        draft.write_text("first")
        assert not path.exists()
    path.chmod(0o640)
    mode = path.stat().st_mode
    with pytest.raises(KeyboardInterrupt), replacing(path, overwrite=True) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert snapshot(tmp_path) == {"map.html": b"first"}
    with replacing(path, overwrite=True) as draft:
        draft.write_text("second")
    assert (snapshot(tmp_path), path.stat().st_mode) == ({"map.html": b"second"}, mode)


def test_replacing_spares_a_file_that_appears_meanwhile(tmp_path):
    path = tmp_path / "map.html"
    with pytest.raises(gc.InputError, match="already exists"), replacing(path, overwrite=False) as draft:
        draft.write_text("ours")
        path.write_text("theirs")
    assert snapshot(tmp_path) == {"map.html": b"theirs"}


def test_parquet_takes_a_cut_column(tmp_path):
    frame = pd.DataFrame({"band": pd.cut([1, 20, 3], [0, 2, 10, 30])})
    found = gc.read_layer(gc.write_layer(frame, tmp_path / "bands.parquet"), geometry=False)
    assert found.band.cat.categories.tolist() == ["(0, 2]", "(2, 10]", "(10, 30]"]
    assert found.band.cat.codes.tolist() == frame.band.cat.codes.tolist() == [0, 2, 1]
