"""Rasters as they are saved: codes, masks, grids and several in a file."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy.io import netcdf_file

import geochoice as gc
from geochoice.covariates import zonal

rasterio = pytest.importorskip("rasterio")

X, Y = 230_000, 900_000
LOT = gpd.GeoSeries([shapely.box(X, Y, X + 40, Y + 10)], crs=26986)


def save(path, values, dtype="float32", mask=None, **options):
    """Bands of 10 m cells whose lower left corner is the lot's."""
    bands = np.array(values, dtype, ndmin=3)
    count, height, width = bands.shape
    options = {"transform": rasterio.Affine(10, 0, X, 0, -10, Y + 10 * height), "crs": 26986} | options
    with rasterio.open(path, "w", count=count, height=height, width=width, dtype=dtype, **options) as file:
        file.write(bands)
        if mask is not None:
            file.write_mask(np.array([mask], "uint8"))
    return path


@pytest.mark.parametrize(
    ("code", "dtype"),
    [
        *[(code, "int16") for code in (32767, -32768, -999, -9999)],
        *[(code, "float32") for code in (1e20, -999.9, -3.4e38, 9.96921e36, -2147483647, 99999, 1e15)],
        (65535, "uint16"),
        (1e20, "float64"),
    ],
)
def test_a_code_is_left_out_whether_declared_or_not(tmp_path, code, dtype):
    path = save(tmp_path / "a.tif", [2, 4, 6, code], dtype)
    with pytest.warns(gc.InputWarning, match="left out"):
        assert zonal(LOT, path).item() == 4
    assert zonal(LOT, path, na=code).item() == 4
    assert zonal(LOT, path, na=[]).item() == pytest.approx((12 + code) / 4)


def test_a_code_is_judged_against_the_cells_of_all_units(tmp_path, monkeypatch):
    monkeypatch.setattr("geochoice.covariates._zonal._TILE", 1)
    lots = gpd.GeoSeries.from_xy(X + np.array([5, 15, 25]), [Y + 5] * 3, crs=26986)
    depths = [-999, -1200, -40]
    assert zonal(lots, save(tmp_path / "a.tif", depths)).tolist() == depths
    assert zonal(lots, save(tmp_path / "a.tif", [0, 255, 255], "uint8")).tolist() == [0, 255, 255]
    with pytest.warns(gc.InputWarning, match="255, which was taken as a value"):
        assert zonal(lots, save(tmp_path / "a.tif", [11, 255, 95], "uint8")).tolist() == [11, 255, 95]


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_alpha_masks_and_no_data_hold_together(tmp_path, dtype):
    bands = [[[10, 99, 20, 30]], [[255, 255, 0, 255]]]
    assert zonal(LOT, save(tmp_path / "a.tif", bands, dtype, nodata=99, alpha="YES")).item() == 20
    masked = save(tmp_path / "b.tif", bands[0], dtype, mask=[255, 255, 255, 0], nodata=99)
    assert zonal(LOT, masked).item() == 15


def test_a_raster_in_grads(tmp_path):
    transform = rasterio.Affine(0.1, 0, 0, 0, -0.1, 55)
    path = save(tmp_path / "a.tif", np.arange(1000).reshape(100, 10), transform=transform, crs=4807)
    lots = gpd.GeoSeries([shapely.Point(0.55, 54.25), shapely.box(0.51, 54.21, 0.69, 54.29)], crs=4807)
    for crs in (4807, 2154, 4326):
        np.testing.assert_allclose(zonal(lots.to_crs(crs), path), [75, 75.5], atol=0.01)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_raster_with_no_geotransform(tmp_path):
    path = save(tmp_path / "a.tif", [[1, 2], [3, 4]], transform=None, crs=None)
    point = gpd.GeoSeries.from_xy([1.5], [0.5])
    with pytest.raises(gc.InputError, match="no geotransform"):
        zonal(point.set_crs(4326), path)
    with pytest.warns(gc.InputWarning, match="columns and rows"):
        assert zonal(point, path).item() == 2


def climate(path, names, west=-180, order=("lat", "lon")):
    """Variables that are 7, 14, ... in the lot's cell of one degree, and missing in the cell north of it."""
    lon = west + np.arange(360) + 0.5
    lat = np.arange(40, 44) + 0.5
    with netcdf_file(path, "w") as file:
        file.Conventions = "CF-1.8"
        for name, values, units in [("lat", lat, "degrees_north"), ("lon", lon, "degrees_east")]:
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "d", (name,))
            axis[:] = values
            axis.units = units
        for number, name in enumerate(names, 1):
            cells = np.outer([0, 0, 7 * number, -5], lon % 360 == 288.5)
            variable = file.createVariable(name, "f", order)
            variable[:] = cells if order[0] == "lat" else cells.T
            variable._FillValue = np.float32(-1)
            variable.missing_value = np.float32(-5)
    return path


@pytest.mark.parametrize("order", [("lat", "lon"), ("lon", "lat")])
@pytest.mark.parametrize("west", [-180, 0])
def test_netcdf_in_longitude_and_latitude(tmp_path, west, order):
    path = climate(tmp_path / "a.nc", ["rain"], west, order)
    assert zonal(LOT, path).item() == pytest.approx(7)
    assert zonal(LOT, path, variable="rain").item() == pytest.approx(7)
    assert zonal(
        gpd.GeoSeries([shapely.box(-71.9, 42.5, -71.1, 43.5)], crs=4326), path
    ).item() == pytest.approx(7)
    with pytest.raises(gc.InputError, match=r"no raster 'snow'.*'rain'"):
        zonal(LOT, path, variable="snow")


def test_a_time_in_netcdf_is_chosen_or_warned_of(tmp_path):
    path = climate(tmp_path / "a.nc", [])
    with netcdf_file(path, "a") as file:
        file.createDimension("time", 3)
        file.createVariable("time", "d", ("time",))[:] = [0, 31, 59]
        rain = file.createVariable("rain", "f", ("time", "lat", "lon"))
        rain[:] = np.reshape([5, 6, 7], (3, 1, 1))
    with pytest.warns(gc.InputWarning, match="3 bands along 'time'.*band=3"):
        assert zonal(LOT, path).item() == pytest.approx(5)
    assert [zonal(LOT, path, band=band).item() for band in (1, 3)] == pytest.approx([5, 7])


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_several_rasters_are_named_and_chosen(tmp_path):
    for name, value in {"rain": 7, "snow": 14}.items():
        save(tmp_path / "a.gpkg", [value] * 4, driver="GPKG", RASTER_TABLE=name, APPEND_SUBDATASET="YES")
        save(tmp_path / "a.tif", [value] * 4, APPEND_SUBDATASET=name == "snow")
    for path in (tmp_path / "a.gpkg", climate(tmp_path / "a b.nc", ["rain", "snow"], order=("lon", "lat"))):
        with pytest.raises(gc.InputError, match=r"'rain', 'snow'.*variable='rain'"):
            zonal(LOT, path)
        assert zonal(LOT, path, variable="Snow").item() == pytest.approx(14)
        with rasterio.open(path) as file:
            assert zonal(LOT, file, variable="rain").item() == pytest.approx(7)
    with pytest.warns(gc.InputWarning, match="several rasters"):
        assert zonal(LOT, tmp_path / "a.tif").item() == 7
    assert zonal(LOT, tmp_path / "a.tif", variable="2").item() == 14


@pytest.mark.parametrize("crs", [26986, 2249, 4326])
def test_shares_equal_brute_force(tmp_path, monkeypatch, crs):
    monkeypatch.setattr("geochoice.covariates._zonal._TILE", 4)
    rng = np.random.default_rng(0)
    classes = rng.choice([0, 11, 21, 42], (12, 12))
    path = save(tmp_path / "a.tif", classes, "uint8", nodata=0)
    row, column = np.indices(classes.shape).reshape(2, -1) * 10
    cells = shapely.box(X + column, Y + 110 - row, X + column + 10, Y + 120 - row)
    middles = shapely.points(rng.uniform(0, 120, (20, 2)) + np.array([X, Y]))
    lots = shapely.buffer(middles, rng.uniform(2, 25, 20))
    areas = shapely.area(shapely.intersection(lots[:, None], cells)) @ (
        classes.reshape(-1, 1) == [11, 21, 42]
    )
    with np.errstate(invalid="ignore"):
        expected = np.r_[areas / areas.sum(axis=1, keepdims=True), np.full((1, 3), np.nan)]
    layer = gpd.GeoDataFrame(geometry=[*lots, None], index=range(50, 71), crs=26986).to_crs(crs)
    shares = layer.geochoice.zonal(path, stat="shares")
    assert shares.columns.tolist() == [11, 21, 42]
    assert shares.index.equals(layer.index)
    np.testing.assert_allclose(shares, expected, atol=1e-5)


def test_shares_of_a_measurement_are_refused(tmp_path):
    path = save(tmp_path / "a.tif", np.random.default_rng(0).normal(size=(20, 20)))
    with pytest.raises(gc.InputError, match="needs classes"):
        zonal(LOT.buffer(300), path, "shares")


def test_one_end_of_a_valid_range(tmp_path):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, units in (("lat", "degrees_north"), ("lon", "degrees_east")):
            file.createDimension(name, 2)
            axis = file.createVariable(name, "d", (name,))
            axis[:] = [0.5, 1.5]
            axis.units = units
        cover = file.createVariable("cover", "h", ("lat", "lon"))
        cover[:] = [[2, 4], [6, 200]]
        cover.valid_max = np.int16(100)
    assert zonal(gpd.GeoSeries([shapely.box(0, 0, 2, 2)], crs=4326), tmp_path / "a.nc").item() == 4
