"""GIS formats, whole and with the usual parts missing."""

import json
import shutil
import socket
import zipfile

import geopandas as gpd
import pandas as pd
import pyogrio
import pytest
import shapely

import geochoice as gc
from geochoice.io.paths import local_path


@pytest.fixture
def shp(parcels, tmp_path):
    parcels.to_file(tmp_path / "lots.shp")
    return tmp_path / "lots.shp"


def pack(archive, files, folder=""):
    with zipfile.ZipFile(archive, "w") as out:
        for file in files:
            out.write(file, folder + file.name)
        out.writestr("__MACOSX/._lots.shp", "x")
        out.writestr("fields.csv", "name,meaning\n")
    return archive


@pytest.mark.parametrize("folder", ["plain", "été (1); new!"])
@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".geojson", ".parquet", ".gdb", ".fgb"])
def test_formats_written_by_geopandas(parcels, tmp_path, same, suffix, folder):
    path = tmp_path / "made" / f"lots{suffix}"
    path.parent.mkdir()
    parcels["floors"] = parcels["floors"].astype("int32")
    if suffix == ".parquet":
        parcels.to_parquet(path)
    else:
        options = {".fgb": {"SPATIAL_INDEX": "NO"}, ".gdb": {"driver": "OpenFileGDB"}}
        parcels.to_file(path, **options.get(suffix, {}))
    moved = path.parent.rename(tmp_path / folder)
    same(gc.read_layer(moved / path.name), parcels)
    same(gc.read_layer(str(moved)), parcels)
    same(gc.read_layer(shutil.make_archive(tmp_path / "all", "zip", tmp_path, folder)), parcels)


def test_archives(parcels, shp, tmp_path, same):
    parts = list(tmp_path.glob("lots.*"))
    same(gc.read_layer(pack(tmp_path / "one.ZIP", parts, "export/2020/")), parcels)
    parcels[:2].to_file(tmp_path / "few.shp")
    both = pack(tmp_path / "two.zip", [*parts, *tmp_path.glob("few.*")])
    with pytest.raises(gc.InputError, match=r"several layers: 'few.shp', 'lots.shp'.*layer="):
        gc.read_layer(both)
    same(gc.read_layer(both, layer="FEW"), parcels[:2])
    with pytest.raises(gc.InputError, match="no layer 'roads'"):
        gc.read_layer(both, layer="roads")


def test_several_layers(parcels, tmp_path, same):
    path = tmp_path / "town.gpkg"
    parcels.to_file(path, layer="Lots")
    pyogrio.write_dataframe(pd.DataFrame({"style": ["red"]}), path, layer="layer_styles")
    same(gc.read_layer(path), parcels)
    assert gc.read_layer(path, layer="layer_styles", geometry=False)["style"].tolist() == ["red"]
    parcels[:1].to_file(path, layer="parks")
    with pytest.raises(gc.InputError, match=r"several layers.*'Lots'.*'parks'"):
        gc.read_layer(path)
    same(gc.read_layer(path, layer="lots"), parcels)
    with pytest.raises(gc.InputError, match=r"no layer 'roads'.*'parks'"):
        gc.read_layer(path, layer="roads")


def test_shapefile_parts_in_other_letter_cases(parcels, shp, same):
    for suffix, name in {".dbf": "LOTS.DBF", ".prj": "Lots.Prj", ".shp": "lots.SHP"}.items():
        shp.with_suffix(suffix).rename(shp.with_name(name))
    same(gc.read_layer(shp.with_name("lots.SHP")), parcels)
    same(gc.read_layer(shp.with_name("LOTS.DBF")), parcels)


def test_shapefile_without_its_index_is_read_and_left_alone(parcels, shp, same):
    shp.with_suffix(".shx").unlink()
    before = sorted(shp.parent.iterdir())
    same(gc.read_layer(shp), parcels)
    assert sorted(shp.parent.iterdir()) == before


def test_shapefile_without_crs_or_attributes(parcels, shp, same):
    shp.with_suffix(".prj").unlink()
    with pytest.warns(gc.InputWarning, match=r"no CRS.*x from 230000 to 230080.*crs="):
        assert gc.read_layer(shp).crs is None
    same(gc.read_layer(shp, crs=26986), parcels)
    with pytest.raises(gc.InputError, match="is in degrees, but"):
        gc.read_layer(shp, crs=4326)
    shp.with_suffix(".dbf").unlink()
    with pytest.warns(gc.InputWarning, match=r"no \.dbf"):
        assert list(gc.read_layer(shp, crs=26986)) == ["geometry"]


def test_crs_option_never_overrules_the_file(parcels, shp, same):
    same(gc.read_layer(shp, crs="EPSG:26986"), parcels)
    with pytest.raises(gc.InputError, match=r"states its CRS.*to_crs"):
        gc.read_layer(shp, crs=3857)


def test_utf8_shapefile_with_no_cpg_or_a_wrong_one(parcels, shp, same):
    shp.with_suffix(".cpg").unlink()
    same(gc.read_layer(shp), parcels)
    shp.with_suffix(".cpg").write_text("1252")
    with pytest.warns(gc.InputWarning, match="its text is UTF-8"):
        same(gc.read_layer(shp), parcels)


def test_western_shapefile(parcels, tmp_path, same):
    path = tmp_path / "lots.shp"
    parcels.loc[0, "quartier"] = "Cœur d’Alène"  # not in Latin-1
    parcels.to_file(path, encoding="cp1252")
    path.with_suffix(".cpg").write_text("ANSI 1252\r\n")
    same(gc.read_layer(path), parcels)
    path.with_suffix(".cpg").write_text("UTF-8")
    with pytest.warns(gc.InputWarning, match="Windows-1252"):
        same(gc.read_layer(path), parcels)
    path.with_suffix(".cpg").unlink()
    with pytest.warns(gc.InputWarning, match="Windows-1252"):
        same(gc.read_layer(path), parcels)
    same(gc.read_layer(path, encoding="windows-1252"), parcels)


def test_japanese_shapefile(parcels, tmp_path, same):
    path = tmp_path / "lots.shp"
    layer = parcels[["geometry"]].assign(地区=["表参道", "墨田区", "向島", "京島"])[["地区", "geometry"]]
    layer.to_file(path, encoding="cp932")
    path.with_suffix(".cpg").unlink()
    with pytest.raises(gc.InputError, match=r"'cp932' gives '(表参道|墨田区)'"):
        gc.read_layer(path)
    same(gc.read_layer(path, encoding="cp932"), layer)
    table = bytearray(path.with_suffix(".dbf").read_bytes())
    table[29] = 0x13  # the language byte
    path.with_suffix(".dbf").write_bytes(table)
    same(gc.read_layer(path), layer)


def test_shapefile_whose_table_has_other_rows(parcels, shp, tmp_path):
    parcels[:3].to_file(tmp_path / "few.shp")
    shutil.copy(tmp_path / "few.dbf", shp.with_suffix(".dbf"))
    with pytest.raises(gc.InputError, match="4 shapes but 3 rows"):
        gc.read_layer(shp)


@pytest.mark.parametrize(
    "name", ["lots.shp", "lots.dbf", "a.gpkg", "a.geojson", "a.parquet", "a.xlsx", "a.zip"]
)
def test_files_cut_short(parcels, shp, tmp_path, name):
    path = tmp_path / name
    if name == "a.zip":
        pack(path, tmp_path.glob("lots.*"))
    elif not path.exists():
        gc.write_layer(parcels, path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(gc.InputError, match=path.stem):
        gc.read_layer(path)


def collection(*points, **members):
    features = [
        {
            "type": "Feature",
            "properties": {"name": "Noël"},
            "geometry": {"type": "Point", "coordinates": point},
        }
        for point in points
    ]
    return {"type": "FeatureCollection", **members, "features": features}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_geojson_encodings(tmp_path, encoding):
    (tmp_path / "a.json").write_text(json.dumps(collection([1, 2]), ensure_ascii=False), encoding=encoding)
    layer = gc.read_layer(tmp_path / "a.json")
    assert (layer["name"][0], layer.geometry.y[0], layer.crs) == ("Noël", 2, "EPSG:4326")


def test_relatives_of_geojson(tmp_path):
    lines = "\n".join(map(json.dumps, collection([1, 2], [3, 4])["features"]))
    (tmp_path / "a.geojsonl").write_text(lines)
    assert gc.read_layer(tmp_path / "a.geojsonl").geometry.x.tolist() == [1, 3]
    esri = {
        "geometryType": "esriGeometryPoint",
        "spatialReference": {"wkid": 4326},
        "fields": [{"name": "n", "type": "esriFieldTypeInteger"}],
        "features": [{"attributes": {"n": 7}, "geometry": {"x": 1, "y": 2}}],
        "exceededTransferLimit": True,
    }
    (tmp_path / "b.json").write_text(json.dumps(esri))
    with pytest.warns(gc.InputWarning, match="server cut it short"):
        assert gc.read_layer(tmp_path / "b.json")["n"].tolist() == [7]


def test_projected_geojson_is_not_taken_for_degrees(tmp_path):
    (tmp_path / "a.geojson").write_text(json.dumps(collection([230000, 900000])))
    with pytest.warns(gc.InputWarning, match="not in degrees"):
        assert gc.read_layer(tmp_path / "a.geojson").crs is None
    assert gc.read_layer(tmp_path / "a.geojson", crs=26986).crs == "EPSG:26986"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "a.geojson",
            json.dumps(collection([1, 2], [3, 4])).replace('"Feature"', '"feature."', 1),
            "only 1 can",
        ),
        ("a.geojson", json.dumps(collection()), "no rows"),
        ("a.geojson", "// exported\n{}", "not valid JSON at line 1"),
        ("a.json", '{"a": 1}', "not a layer"),
        ("a.gpkg", "<html>Sign in</html>", "not a .gpkg dataset"),
        ("a.shx", "index", "one part of a shapefile"),
        ("a.xls", "old", "Save it as"),
    ],
)
def test_files_that_are_not_layers(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(gc.InputError, match=message):
        gc.read_layer(tmp_path / name)


def test_a_misspelled_name_gets_a_suggestion(shp, parcels):
    with pytest.raises(gc.InputError, match=r"no file .*Did you mean 'lots.shp'"):
        gc.read_layer(shp.with_name("Lot.shp"))
    with pytest.raises(gc.InputError, match="name of a file, not a GeoDataFrame"):
        gc.read_layer(parcels)


@pytest.mark.parametrize(
    "name", ["s3://bucket/a.shp", "zip+https://host/a.zip", "/vsis3/b/a", "/x/../vsizip/a.zip"]
)
def test_only_local_names_pass(name):
    with pytest.raises(gc.InputError, match="local files only"):
        local_path(name)


def test_nothing_is_fetched(tmp_path, parcels, monkeypatch):
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"http://127.0.0.1:{server.getsockname()[1]}/a.geojson"
        for name in (url, f"/vsicurl/{url}"):
            with pytest.raises(gc.InputError, match="local files only"):
                gc.read_layer(name)
            with pytest.raises(gc.InputError, match="local files only"):
                gc.write_layer(parcels, name)
        redirect = (
            f"<OGRVRTDataSource><OGRVRTLayer name='a'><SrcDataSource>{url}</SrcDataSource></OGRVRTLayer>"
        )
        for name in ("a.vrt", "b.geojson", "c.gpkg", "d.shp", "e.dbf", "f.fgb"):
            (tmp_path / name).write_text(redirect + "</OGRVRTDataSource>")
            with pytest.raises(gc.InputError):
                gc.read_layer(tmp_path / name)
        linked = collection([1, 2], crs={"type": "link", "properties": {"href": url, "type": "proj4"}})
        (tmp_path / "linked.geojson").write_text(json.dumps(linked))
        with pytest.warns(gc.InputWarning, match="no CRS"):
            gc.read_layer(tmp_path / "linked.geojson")
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_flaws_are_listed_once_and_left_as_they_are(tmp_path):
    shapes = [shapely.box(i, 0, i + 1, 1) for i in range(8)]
    shapes += [shapely.Polygon([(0, 2), (1, 3), (1, 2), (0, 3)]), None]
    frame = gpd.GeoDataFrame({"lot_id": [*range(9), 3], "year": [1, 2] * 5}, geometry=shapes, crs=26986)
    frame.to_file(tmp_path / "a.gpkg")
    with pytest.warns(gc.InputWarning) as caught:
        layer = gc.read_layer(tmp_path / "a.gpkg")
    (warning,) = caught
    assert warning.filename == __file__
    for part in ("Invalid geometry in 1 row (index 8", "geometry in 1 row (index 9", "'lot_id' in 1 row (3)"):
        assert part in str(warning.message)
    assert not layer.is_valid[8]


def test_raw_cambridge_leads_to_a_clean_layer(real_data, tmp_path):
    path = real_data / "cambridge" / "ASSESSING_ParcelsFY2014.topojson"
    with pytest.warns(gc.InputWarning) as caught:
        gc.read_layer(path)
    (message,) = [str(warning.message) for warning in caught]
    for part in (
        "crs='EPSG:4326'",
        "Invalid geometry in 37 rows",
        "missing geometry in 1 row",
        "'ML' in 80 rows",
    ):
        assert part in message
    with pytest.warns(gc.InputWarning, match="Invalid"):
        layer = gc.read_layer(path, crs="EPSG:4326")
    layer.geometry = layer.make_valid()
    layer = layer[~(layer.is_empty | layer.geometry.isna())]
    assert (len(layer), layer.is_valid.all(), layer.crs) == (13115, True, "EPSG:4326")


@pytest.mark.parametrize("name", ["cambridge/parcels_fy2014.gpkg", "ncovr/NAT.shp", "lucas/house.gpkg"])
def test_clean_real_layers_equal_what_geopandas_reads(real_data, name):
    pd.testing.assert_frame_equal(gc.read_layer(real_data / name), gpd.read_file(real_data / name))
