"""Files mean what their formats' specifications say: datums, logs, types, code pages and names."""

import json
import shutil
import sqlite3
import unicodedata
from contextlib import closing

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import shapely

import geochoice as gc
from geochoice.distributed._layer.source import open_source


@pytest.mark.filterwarnings("ignore:GeoJSON can name a CRS only")
@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".parquet", ".csv"])
@pytest.mark.parametrize(
    "crs",
    [
        "+proj=utm +zone=19 +ellps=clrk66",
        "+proj=utm +zone=31 +ellps=intl",
        "+proj=utm +zone=31 +ellps=intl +towgs84=-20,-30,40",
        "+proj=longlat +ellps=bessel",
    ],
)
def test_writing_does_not_move_a_layer(tmp_path, crs, suffix):
    point = shapely.Point(139, 35) if "longlat" in crs else shapely.Point(380_000, 4_690_000)
    layer = gpd.GeoDataFrame({"lot": [1]}, geometry=[point], crs=crs)
    found = gc.read_layer(gc.write_layer(layer, tmp_path / f"a{suffix}"))
    before, after = (frame.to_crs(4326).geometry[0] for frame in (layer, found))
    assert pyproj.Geod(ellps="WGS84").inv(before.x, before.y, after.x, after.y)[2] < 0.02


def test_a_crs_in_esri_spelling_keeps_its_code(parcels, tmp_path):
    layer = parcels.set_crs(parcels.crs.to_wkt("WKT1_ESRI"), allow_override=True)
    assert "EPSG::26986" in gc.write_layer(layer, tmp_path / "a.geojson").read_text(encoding="utf-8")


def rows_for_tiles(path):
    source = open_source(path, 100)
    return source.layout.read(source.chunks[0], ["floors"])["floors"].to_pylist()


def test_tiles_take_parts_in_the_order_of_their_numbers(parcels, tmp_path):
    for row, number in enumerate([1, 2, 10, 11]):
        parcels[row : row + 1].to_parquet(tmp_path / f"part.{number}.parquet")
    assert rows_for_tiles(tmp_path) == [1, 2, 3, 12]


@pytest.fixture
def delta(parcels, tmp_path):
    """A Delta table in which the third lot was deleted, and a function that writes one of its commits."""
    folder = tmp_path / "lots"
    (folder / "_delta_log").mkdir(parents=True)
    for number, rows in enumerate([[0], [1, 2, 3], [1, 3]]):
        parcels.iloc[rows].to_parquet(folder / f"part {number}.parquet", index=False)

    def commit(version, *actions):
        (folder / "_delta_log" / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))

    commit(0, {"add": {"path": "part%200.parquet"}}, {"add": {"path": "part%201.parquet"}})
    commit(1, {"add": {"path": "part%202.parquet"}}, {"remove": {"path": "part%201.parquet"}})
    return folder, commit


def test_a_delta_table_has_only_its_current_rows(delta, tmp_path):
    folder, _ = delta
    archive = shutil.make_archive(tmp_path / "all", "zip", tmp_path, folder.name)
    for path in (folder, archive, tmp_path):
        assert gc.read_layer(path)["floors"].tolist() == [1, 2, 12]
    assert rows_for_tiles(folder) == [1, 2, 12]
    (folder / "_delta_log" / f"{0:020}.json").unlink()
    with pytest.raises(gc.InputError, match=r"Delta.*lacks version 0"):
        gc.read_layer(folder)
    checkpoint = pa.table({"add": [{"path": "part%200.parquet"}, {"path": "part%201.parquet"}, None]})
    pq.write_table(checkpoint, folder / "_delta_log" / f"{0:020}.checkpoint.parquet")
    assert gc.read_layer(folder)["floors"].tolist() == [1, 2, 12]


@pytest.mark.parametrize(
    ("action", "reason"),
    [
        ({"add": {"path": "part%202.parquet", "deletionVector": {"cardinality": 1}}}, "deletion vectors"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        ({"protocol": {"minReaderVersion": 3, "readerFeatures": ["catalogManaged"]}}, "catalogManaged"),
        ({"add": {"path": "../elsewhere.parquet"}}, "not found"),
    ],
)
def test_a_delta_table_that_cannot_be_followed_is_refused(delta, action, reason):
    folder, commit = delta
    commit(2, action)
    for read in (gc.read_layer, rows_for_tiles):
        with pytest.raises(gc.InputError, match=f"Delta.*{reason}"):
            read(folder)


@pytest.mark.parametrize("mark", ["metadata/v2.metadata.json", ".hoodie/hoodie.properties"])
def test_other_tables_with_logs_are_refused(parcels, tmp_path, mark):
    parcels.to_parquet(tmp_path / "a.parquet")
    (tmp_path / mark).parent.mkdir()
    (tmp_path / mark).write_text("{}")
    with pytest.raises(gc.InputError, match="deleted rows"):
        gc.read_layer(tmp_path)


class Wkb(pa.ExtensionType):
    """What pyarrow stores as Parquet's GEOMETRY or GEOGRAPHY."""

    def __init__(self, **about):
        self.about = about
        super().__init__(pa.binary(), "geoarrow.wkb")

    def __arrow_ext_serialize__(self):
        return json.dumps(self.about).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage, serialized):
        return cls(**json.loads(serialized))


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="pyarrow has no GEOMETRY type")
@pytest.mark.parametrize(
    ("about", "crs"),
    [
        ({"crs": pyproj.CRS(2249).to_json_dict()}, "EPSG:2249"),
        ({"crs": "EPSG:2249"}, "EPSG:2249"),
        ({"crs": "srid:2249"}, "EPSG:2249"),
        ({"crs": "OGC:CRS84"}, "OGC:CRS84"),
        ({"crs": "OGC:CRS84", "edges": "spherical"}, "OGC:CRS84"),
        ({"crs": "EPSG:4269", "edges": "spherical"}, "EPSG:4269"),
    ],
)
def test_parquet_states_a_crs_in_its_own_type(parcels, tmp_path, about, crs):
    layer = parcels.to_crs(crs)
    shapes = Wkb(**about).wrap_array(pa.array(layer.geometry.to_wkb().tolist(), pa.binary()))
    for number in (1, 2):
        table = pa.table({"floors": layer["floors"], "outline": shapes})
        pq.write_table(table, tmp_path / f"{number}.parquet", store_schema=False)
    for path in (tmp_path / "1.parquet", tmp_path):
        found = gc.read_layer(path)
        assert found.crs == open_source(path, 100).layout.crs == layer.crs
        assert found.geometry[3] == layer.geometry[3]


def test_geoarrow_states_a_crs_in_its_field(parcels, tmp_path, same):
    pq.write_table(pa.table(parcels.to_arrow()), tmp_path / "a.parquet")
    same(gc.read_layer(tmp_path / "a.parquet"), parcels)


@pytest.mark.parametrize(
    ("name", "page", "word"),
    [
        ("SJIS", "cp932", "髙島①丁目"),
        ("Windows-31J", "cp932", "髙島①丁目"),
        ("Big5", "cp950", "恒春碁"),
        ("GB2312", "gbk", "朱镕基路"),
        ("EUC-KR", "cp949", "똠방각하"),
        ("88591", "cp1252", "Cœur"),
    ],
)
def test_a_code_page_is_the_one_that_windows_means(parcels, tmp_path, name, page, word):
    path = tmp_path / "a.shp"
    parcels[["geometry"]].assign(name="x" * 20).to_file(path)
    dbf = path.with_suffix(".dbf")
    dbf.write_bytes(dbf.read_bytes().replace(b"x" * 20, word.encode(page).ljust(20)))
    path.with_suffix(".cpg").write_text(name)
    assert gc.read_layer(path)["name"][0] == word


def test_a_named_encoding_is_widened_only_if_the_text_needs_it(tmp_path):
    (tmp_path / "a.csv").write_bytes("lot,name\n1,髙島①\n".encode("cp932"))
    assert gc.read_layer(tmp_path / "a.csv", encoding="sjis", geometry=False)["name"][0] == "髙島①"


def test_accents_in_file_names_match_in_either_form(parcels, tmp_path, same):
    joined = "Montr\u00e9al"
    apart = unicodedata.normalize("NFD", joined)
    folder = tmp_path / apart
    folder.mkdir()
    gc.write_layer(parcels, folder / f"{joined}.shp")
    for suffix in (".dbf", ".prj"):
        (folder / f"{joined}{suffix}").rename(folder / f"{apart}{suffix}")
    archive = shutil.make_archive(tmp_path / "all", "zip", folder)
    for path in (tmp_path / joined / f"{joined}.shp", folder / f"{apart}.shp", folder, archive):
        same(gc.read_layer(path), parcels)
    with pytest.raises(gc.InputError, match="already exists"):
        gc.write_layer(parcels, folder / f"{apart}.shp")


def test_a_time_with_no_zone_is_not_put_in_utc(tmp_path):
    path = gc.write_layer(
        pd.DataFrame({"sold": pd.to_datetime(["2020-01-02 03:04:05"] * 2)}), tmp_path / "a.gpkg"
    )
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE a SET sold = '2020-01-02T03:04:05.000' WHERE fid = 1")
        database.execute("UPDATE a SET sold = '2020-07-02T21:00:00.000Z' WHERE fid = 2")
    found = gc.read_layer(path, geometry=False)["sold"].map(pd.Timestamp).tolist()
    assert found == [pd.Timestamp("2020-01-02 03:04:05"), pd.Timestamp("2020-07-02 21:00Z")]


@pytest.mark.skipif(shapely.geos_version < (3, 12), reason="GEOS has no measures")
def test_parquet_keeps_measures_with_a_warning(tmp_path):
    layer = gpd.GeoDataFrame(geometry=shapely.from_wkt(["LINESTRING M (0 0 1, 9 0 2)"]), crs=32619)
    with pytest.warns(gc.InputWarning, match="measures"):
        path = gc.write_layer(layer, tmp_path / "a.parquet")
    assert gc.read_layer(path).geometry[0].has_m
