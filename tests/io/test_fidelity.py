"""Files give back what they hold, and a write that fails changes nothing."""

import datetime
import json
import shutil
import sqlite3
import stat
import struct
import threading
import warnings
import zipfile
from contextlib import closing
from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely

import geochoice as gc
from geochoice.io.atomic import staging
from geochoice.io.formats.gdal import translated

WIDE = [12345678901234561, 12345678901234562, None, 9223372036854775801]


def ask(path, query):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(query).fetchall()


def values(column):
    return column.astype(object).where(column.notna(), None).tolist()


def with_dbf(parcels, path, fields, language=0):
    """A shapefile with no .cpg, whose .dbf is packed here from (name, type, width, four cells)."""
    parcels.to_file(path)
    path.with_suffix(".cpg").unlink()
    sizes = (4, 33 + 32 * len(fields), 1 + sum(field[2] for field in fields))
    data = struct.pack("<4BIHH17xB2x", 3, 120, 1, 1, *sizes, language)
    data += b"".join(struct.pack("<11sc4xB15x", *field[:3]) for field in fields) + b"\r"
    for row in range(4):
        data += b" " + b"".join(cells[row].rjust(width) for _, _, width, cells in fields)
    path.with_suffix(".dbf").write_bytes(data)
    return path


def with_features(path, members):
    features = [
        {"type": "Feature", "properties": {}, "geometry": {"type": "Point", "coordinates": [x, 1]}, **own}
        for x, own in enumerate(members)
    ]
    if path.suffix == ".geojsonl":
        path.write_text("\n".join(map(json.dumps, features)))
    elif path.suffix == ".topojson":
        points = [{**feature, **feature.pop("geometry")} for feature in features]
        points = [{key: value for key, value in point.items() if key != "geometry"} for point in points]
        lots = {"type": "GeometryCollection", "geometries": points}
        crs = {"type": "name", "properties": {"name": "EPSG:4326"}}
        path.write_text(json.dumps({"type": "Topology", "arcs": [], "objects": {"lots": lots}, "crs": crs}))
    else:
        path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.mark.parametrize("name", ["parcel_id", "fid"])
def test_a_primary_key_is_a_column_and_stays_the_key(parcels, tmp_path, name):
    path = tmp_path / "town.gpkg"
    parcels.assign(**{name: [15, 230, 907, 2**60]}).to_file(path, FID=name)
    layer = gc.read_layer(path)
    assert layer[name].tolist() == [15, 230, 907, 2**60]
    gc.write_layer(layer, path, overwrite=True)
    assert ask(path, "SELECT name FROM pragma_table_info('town') WHERE pk") == [(name,)]
    gc.write_layer(layer[::-1].reset_index(drop=True), path, overwrite=True)
    assert gc.read_layer(path)[name].tolist() == [2**60, 907, 230, 15]


def test_a_key_that_counts_rows_shows_only_when_joined_on(parcels, tmp_path):
    path = gc.write_layer(parcels, tmp_path / "town.gpkg")
    assert "fid" not in gc.read_layer(path)
    roll = pd.DataFrame({"fid": [4, 3, 2, 1], "value": list("dcba")})
    assert gc.read_layer(path, join=roll, on="fid")["value"].tolist() == list("abcd")


@pytest.mark.parametrize("suffix", [".geojson", ".geojsonl", ".topojson"])
def test_json_keeps_ids_order_and_values(tmp_path, suffix):
    held = {
        "lot": ["12-01-03", "2020-01-02", None, "12:30:00"],
        "pin": WIDE,
        "owners": [[1, 2], {"id": True}, None, []],
        "built": [True, None, False, True],
        "geometry": list("abcd"),
        "id": [4, 3, 2, 1],
    }
    rows = [{name: column[i] for name, column in held.items()} | {"huge": 10**20 + i} for i in range(4)]
    members = [{"id": key, "properties": row} for key, row in zip([7, 3, 7, 1], rows, strict=True)]
    with warnings.catch_warnings(action="ignore"):  # about the repeated id
        layer = gc.read_layer(with_features(tmp_path / f"a{suffix}", members))
    assert {name: values(layer[name]) for name in held} == held
    assert (layer["id_2"].tolist(), layer.geometry.x.tolist()) == ([7, 3, 7, 1], [0, 1, 2, 3])
    assert layer["huge"][3] == "100000000000000000003"


def test_a_comma_after_the_last_member_is_overlooked(tmp_path):
    path = with_features(tmp_path / "a.geojson", [{"properties": {"note": 'a",}'}}])
    path.write_text(path.read_text()[:-1] + ",}")
    assert gc.read_layer(path)["note"].tolist() == ['a",}']


def test_esri_json_keeps_its_order(tmp_path):
    features = [{"attributes": {"OID": key}, "geometry": {"x": key, "y": 2}} for key in (9, 4, 6)]
    fields = [{"name": "OID", "type": "esriFieldTypeOID"}]
    document = {"geometryType": "esriGeometryPoint", "fields": fields, "features": features}
    (tmp_path / "a.json").write_text(json.dumps(document))
    layer = gc.read_layer(tmp_path / "a.json", crs=4326)
    assert layer["OID"].tolist() == layer.geometry.x.tolist() == [9, 4, 6]


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".parquet", ".csv", ".xlsx"])
def test_wide_integers_and_text_like_dates_come_back(parcels, tmp_path, suffix):
    wide = [*WIDE[:3], 5]
    layer = parcels.assign(
        pin=pd.array(wide, "Int64"),
        plus=pd.array(wide, "UInt64"),
        exact=[value and Decimal(value) for value in wide],
        lot=["12-01-03", "12-01-04", "13-02-11", "2020-01-02"],
    )
    found = gc.read_layer(gc.write_layer(layer, tmp_path / f"a{suffix}"))
    assert [values(found[name]) for name in ("pin", "plus", "exact")] == [wide] * 3
    assert found["lot"].tolist() == layer["lot"].tolist()


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_names_and_shapes_that_gdal_treats_apart(parcels, tmp_path, suffix):
    layer = parcels.set_geometry(parcels.exterior).rename_geometry("ring")
    layer = layer.assign(OGC_FID=[5, 3, 9, 3], geometry=list("abcd"))
    with warnings.catch_warnings(action="ignore"):  # about the repeated id
        found = gc.read_layer(gc.write_layer(layer, tmp_path / f"a{suffix}"))
    assert (found["OGC_FID"].tolist(), found["geometry"].tolist()) == ([5, 3, 9, 3], list("abcd"))
    assert found.length.tolist() == [100] * 4


def test_wide_integers_of_other_writers(parcels, tmp_path):
    cells = [b"" if value is None else b"%d" % value for value in WIDE]
    fields = [(b"pin", b"N", 20, cells), (b"long", b"N", 20, [b"98765432109876543211"] * 4)]
    layer = gc.read_layer(with_dbf(parcels, tmp_path / "a.shp", fields), geometry=False)
    assert (values(layer["pin"]), layer["long"][0]) == (WIDE, "98765432109876543211")
    pq.write_table(pa.table({"pin": WIDE}), tmp_path / "a.parquet")
    assert values(gc.read_layer(tmp_path / "a.parquet", geometry=False)["pin"]) == WIDE


def test_repeated_field_names_keep_their_own_values(parcels, tmp_path):
    fields = [(b"VALUE", b"N", 5, [b"1"] * 4), (b"VALUE", b"N", 18, [b"", *[b"12345678901234561"] * 3])]
    with pytest.warns(gc.InputWarning, match="two columns named 'VALUE'"):
        layer = gc.read_layer(with_dbf(parcels, tmp_path / "a.shp", fields))
    assert (layer["VALUE"][1], layer["VALUE_2"][1]) == (1, 12345678901234561)


@pytest.mark.parametrize(
    ("stated", "page", "word"),
    [
        (0x23, "cp852", "Łódź"),
        (0x6B, "cp857", "Şişli"),
        (0x59, "cp1252", "Cœur"),
        (0x7D, "cp1255", "חיפה"),
        ("Windows-874", "cp874", "ภูเก็ต"),
        ("28592", "iso8859-2", "Łódź"),
        ("ISO 88595", "iso8859-5", "Тверь"),
    ],
)
def test_code_pages(parcels, tmp_path, stated, page, word):
    fields = [(b"name", b"C", 20, [word.encode(page)] * 4)]
    path = with_dbf(parcels, tmp_path / "a.shp", fields, stated if isinstance(stated, int) else 0)
    if isinstance(stated, str):
        path.with_suffix(".cpg").write_text(stated)
    assert gc.read_layer(path)["name"][0] == word


def test_bytes_lists_and_dates_are_kept_or_reported(parcels, tmp_path):
    photos, owners = [b"\0\xffA", None, b"", b"b"], [np.array([1, 2]), {"a": [True, np.nan]}, None, []]
    layer = parcels.assign(photo=photos, owners=owners, sold=datetime.date(2020, 1, 2))
    path = gc.write_layer(layer, tmp_path / "a.gpkg")
    found = gc.read_layer(gc.write_layer(gc.read_layer(path, na=-9), path, overwrite=True))
    plain = [[1, 2], {"a": [True, None]}, None, []]
    assert (values(found["photo"]), values(found["owners"])) == (photos, plain)
    assert ask(path, "SELECT photo, sold FROM a")[0] == (photos[0], "2020-01-02")
    with pytest.warns(gc.InputWarning, match="'photo' is written as hexadecimal"):
        path = gc.write_layer(layer, tmp_path / "a.geojson")
    assert [item["properties"]["owners"] for item in json.loads(path.read_text("utf-8"))["features"]] == plain
    with pytest.warns(gc.InputWarning, match="'owners' is written as JSON"):
        path = gc.write_layer(layer.drop(columns="photo"), tmp_path / "a.shp")
    assert gpd.read_file(path).loc[0, ["owners", "sold"]].tolist() == ["[1, 2]", pd.Timestamp("2020-01-02")]
    with pytest.warns(gc.InputWarning, match="millisecond"):
        gc.write_layer(parcels.assign(at=pd.Timestamp("2020-01-02 03:04:05.678901")), tmp_path / "b.gpkg")


def test_arcs_become_short_lines(tmp_path):
    arc = struct.pack("<BIII6d", 1, 0x20000008, 32619, 3, 0, 5, 5, 10, 10, 5).hex()
    disc = "CURVEPOLYGON (CIRCULARSTRING (0 5,5 10,10 5,5 0,0 5))"
    (tmp_path / "a.csv").write_text(f'lot,geom\n1,"{disc}"\n2,POINT (1 2)\n3,{arc}\n')
    layer = gc.read_layer(tmp_path / "a.csv")
    assert (layer.area[0], layer.length[2]) == pytest.approx((25 * np.pi, 5 * np.pi), rel=2e-3)
    assert (layer.geometry[1], layer.crs) == (shapely.Point(1, 2), "EPSG:32619")


@pytest.mark.skipif(shapely.geos_version < (3, 12), reason="GEOS has no measures")
@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson"])
def test_measures_are_left_out_with_a_word(tmp_path, suffix):
    layer = gpd.GeoDataFrame(geometry=shapely.from_wkt(["LINESTRING ZM (0 0 5 1, 9 0 6 2)"]), crs=32619)
    with pytest.warns(gc.InputWarning, match="measures"):
        path = gc.write_layer(layer, tmp_path / f"a{suffix}")
    assert gc.read_layer(path).geometry[0].wkt == "LINESTRING Z (0 0 5, 9 0 6)"


def test_parquet_parts_are_one_layer(parcels, tmp_path, same):
    folder = tmp_path / "lots.parquet"
    folder.mkdir()
    for row, number in enumerate([1, 2, 10, 11]):
        parcels[row : row + 1].reset_index(drop=True).to_parquet(folder / f"part.{number}.parquet")
    same(gc.read_layer(folder), parcels)
    same(gc.read_layer(shutil.make_archive(tmp_path / "all", "zip", tmp_path, folder.name)), parcels)
    same(gc.read_layer(folder, layer="part.1.parquet"), parcels[:1])
    parcels.to_crs(4326).to_parquet(folder / "part.12.parquet")
    with pytest.raises(gc.InputError, match="differ in their columns or CRS"):
        gc.read_layer(folder)


def test_parquet_partitions_and_other_layers(parcels, tmp_path):
    for year, rows in ((2019, [0, 3, 1]), (2020, [2])):
        (folder := tmp_path / "all" / f"year={year}" / "town=Lee").mkdir(parents=True)
        parcels.set_index("pid").iloc[rows].to_parquet(folder / "0.parquet")
    layer = gc.read_layer(tmp_path / "all")
    assert layer["year"].to_dict() == {"0101": 2019, "1104": 2019, "0102": 2019, "0103": 2020}
    shutil.rmtree(tmp_path / "all")
    parcels.to_parquet(tmp_path / "north.parquet")
    parcels[:1].to_parquet(tmp_path / "south.parquet")
    with pytest.warns(gc.InputWarning) as caught:
        assert len(gc.read_layer(tmp_path)) == 5
    assert "read as one layer" in str(caught[0].message)
    parcels[["geometry"]].to_parquet(tmp_path / "roads.parquet")
    with pytest.raises(gc.InputError, match="several layers"):
        gc.read_layer(tmp_path)


def test_strict_workbook(parcels, tmp_path, same):
    path = gc.write_layer(parcels, tmp_path / "a.xlsx")
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as new:
        for name in old.namelist():
            data = old.read(name)
            for part in (b"spreadsheetml", b"officeDocument"):
                data = data.replace(
                    b"schemas.openxmlformats.org/%s/2006" % part, b"purl.oclc.org/ooxml/" + part
                )
            new.writestr(name, data)
    same(gc.read_layer(tmp_path / "strict.xlsx"), parcels)


def test_no_table_of_a_geopackage_is_replaced_unasked(parcels, tmp_path):
    path = gc.write_layer(parcels, tmp_path / "town.gpkg")
    ask(path, "CREATE TABLE sales (id INTEGER PRIMARY KEY, price REAL)")
    ask(path, "CREATE VIEW dear AS SELECT * FROM sales")
    before = path.read_bytes()
    for name, overwrite, message in [
        ("SALES", False, "already exists"),
        ("dear", True, "is a view"),
        ("rtree_town_geom", True, "its own tables"),
        ("layer_styles", True, "its own tables"),
    ]:
        with pytest.raises(gc.InputError, match=message):
            gc.write_layer(parcels, path, layer=name, overwrite=overwrite)
    assert path.read_bytes() == before
    gc.write_layer(parcels, path, layer="sales", overwrite=True)
    assert len(gc.read_layer(path, layer="sales")) == 4


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".parquet", ".csv", ".xlsx"])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_disk_that_fills_at_any_point_is_called_full(parcels, tmp_path, suffix):
    resource = pytest.importorskip("resource")
    layer = pd.concat([parcels] * 50, ignore_index=True)
    path = gc.write_layer(layer, tmp_path / f"a{suffix}")
    size = max(file.stat().st_size for file in tmp_path.iterdir())
    path.unlink()
    gc.write_layer(parcels, path, overwrite=True)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (50, size // 2, size - 10):
        with pytest.raises(gc.InputError, match="disk is full"):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            try:
                gc.write_layer(layer, path, overwrite=True)
            finally:
                resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_drafts_are_made_in_an_ordinary_folder(tmp_path):
    (tmp_path / "ordinary").mkdir()
    with staging(tmp_path / "a.csv") as folder:
        assert stat.S_IMODE(folder.stat().st_mode) == stat.S_IMODE((tmp_path / "ordinary").stat().st_mode)


def test_reading_does_not_take_the_warnings_of_other_threads():
    other = threading.Thread(target=warnings.warn, args=["from elsewhere"])
    with pytest.warns(UserWarning, match="^from elsewhere$"), translated("Reading", ""):
        other.start()
        other.join()


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".parquet", ".csv", ".xlsx"])
def test_no_data_codes(parcels, tmp_path, suffix):
    layer = parcels.assign(
        slope=np.array([1.5, np.finfo("f4").min, -99.9, 0], "f4"),
        depth=[np.finfo(float).min, 0, -9999, 2],
        pin=[2**59 + 1, -9999, 0, 1],
        use=pd.Categorical(["shop", "n.d.", "-9999", "shop"]),
    )
    path = gc.write_layer(layer, tmp_path / f"a{suffix}")
    found = gc.read_layer(path, na=[-9999, -3.4e38, "n.d.", -1.8e308, {"SLOPE": [-99.9, "0"]}])
    assert values(found["slope"]) == [1.5, None, None, None]
    assert values(found["depth"]) == [None, 0, None, 2]
    assert values(found["pin"]) == [2**59 + 1, None, 0, 1]
    assert values(found["use"]) == ["shop", None, None, "shop"]


def test_no_data_codes_in_tables_keys_and_coordinates(tmp_path):
    (path := tmp_path / "a.csv").write_text("lot;lon;lat;area\n1;-71;42;1,5\n-9;-9;-9;n.d.\n3;-71;43;-9,0\n")
    roll = pd.DataFrame({"lot": [-9, -9, 1, 3], "value": [1, 2, -9, 4]})
    with pytest.warns(gc.InputWarning):
        layer = gc.read_layer(path, na=(-9, "n.d."), join=roll, on="lot")
    assert (values(layer["area"]), values(layer["value"])) == ([1.5, None, None], [None, None, 4])
    assert (layer.geometry.isna().tolist(), roll["value"][2]) == ([False, True, False], -9)
    with pytest.raises(gc.InputError, match="no column 'aera'"):
        gc.read_layer(path, na=["n.d.", {"aera": 0}])
    with pytest.raises(gc.InputError, match="na= takes"):
        gc.read_layer(path, na=True)
