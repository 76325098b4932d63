"""One band of a raster file: which raster is meant, where it lies, and which cells have data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS

from geochoice._errors import InputError, Message, MissingExtraError, Option, listing, warn
from geochoice._typing import Array
from geochoice.io.parser_messages import overheard
from geochoice.io.paths import existing_path
from geochoice.values.names import find_name
from geochoice.values.nodata import NoData

# Formats that hold their own cells. Others, such as VRT, may refer to servers.
_DRIVERS = (
    "GTiff HFA AIG AAIGrid GRASSASCIIGrid EHdr ENVI RST SAGA GSBG GPKG OpenFileGDB netCDF JP2OpenJPEG PNG XYZ"
)
_WINDOW = 4096  # cells along a side of what is read at once
# The units by which the CF conventions mark longitude and latitude.
_EAST = re.compile(r"degrees?_?e(ast)?", re.IGNORECASE)
_NORTH = re.compile(r"degrees?_?n(orth)?", re.IGNORECASE)


class Band:
    """A band of an open dataset.

    Attributes
    ----------
    matrix
        (2, 3): takes a column, a row and 1 to x and y.
    crs
        None if the file does not state or imply one.
    """

    def __init__(self, data: Any, number: int) -> None:
        if number > data.count:
            raise InputError(Option("band", number), f" is past the raster's last, which is {data.count}.")
        self._data = data
        self._number = number
        self.width = data.width
        self.height = data.height
        self.scale = data.scales[number - 1]
        self.offset = data.offsets[number - 1]
        self.is_placed = not data.transform.is_identity
        self.matrix = np.reshape(data.transform, (3, 3))[:2]
        self.crs = CRS(data.crs.to_wkt()) if data.crs else None
        longitudes = _variables_in(_EAST, data)
        if self.crs is None and longitudes and _variables_in(_NORTH, data):
            self.crs = CRS("EPSG:4326")
        if data.driver == "netCDF" and any(_runs_down_the_rows(data, name) for name in longitudes):
            self.matrix = self.matrix[::-1]
        self._alphas = [
            band for band, kind in enumerate(data.colorinterp, 1) if kind.name == "alpha" and band != number
        ]
        self._stated = NoData.parse(_stated_codes(data, number))
        # GDAL follows netCDF's valid_range, but not one of its ends alone.
        tags = data.tags(number) if data.driver == "netCDF" else {}
        self._valid_min = _number_in(tags, "valid_min", -np.inf)
        self._valid_max = _number_in(tags, "valid_max", np.inf)

    def warn_of_other_times(self) -> None:
        """A netCDF variable has a band for each time or level, of which the first is seldom the one meant."""
        count = self._data.count
        if self._data.driver != "netCDF" or count == 1:
            return
        axes = self._data.tags().get("NETCDF_DIM_EXTRA", "time").strip("{}").split(",")
        several = f"The raster has {count:,} bands along {listing(axes)}, and the first was used. "
        warn(Message(several, "Choose one, from ", Option("band", 1), " to ", Option("band", count), "."))

    def read(self, cells: Array, codes: NoData) -> Array:
        """The stored values of cells given as (column, row); NaN where there is no data or one of the codes."""
        cells = cells.clip(0, [self.width - 1, self.height - 1])
        values = np.empty(len(cells))
        windows = cells // _WINDOW @ [1, self.width]
        for window in pd.unique(windows):
            values[windows == window] = self._read_window(cells[windows == window], codes)
        return values

    def _read_window(self, cells: Array, codes: NoData) -> Array:
        left, top = cells.min(axis=0).tolist()
        right, bottom = (cells.max(axis=0) + 1).tolist()
        window = ((top, bottom), (left, right))
        places = (cells[:, 1] - top, cells[:, 0] - left)
        stored = self._data.read(self._number, window=window)[places]
        # GDAL's mask follows only one of a mask band, a no-data value and an alpha band.
        with overheard(f"rasterio|{__name__}"):  # its warning says the same
            missing = self._data.read_masks(self._number, window=window)[places] == 0
        for alpha in self._alphas:
            missing |= self._data.read(alpha, window=window)[places] == 0
        missing |= self._stated.matches(stored) | codes.matches(stored) | ~np.isfinite(stored)
        missing |= (stored < self._valid_min) | (stored > self._valid_max)
        return np.where(missing, np.nan, stored.astype(float))


def _number_in(tags: dict[str, str], name: str, default: float) -> float:
    try:
        return float(tags[name])
    except (KeyError, ValueError):
        return default


def _stated_codes(data: Any, number: int) -> list[float]:
    """The no-data value, and netCDF's ``missing_value``, which GDAL passes over beside a ``_FillValue``."""
    codes = [data.nodatavals[number - 1]]
    with suppress(KeyError, ValueError):
        codes += map(float, data.tags(number)["missing_value"].strip("{}").split(","))
    return [code for code in codes if code is not None and np.isfinite(code)]


def _variables_in(units: re.Pattern[str], data: Any) -> list[str]:
    """The netCDF variables that have these units."""
    stated = {key.removesuffix("#units"): text for key, text in data.tags().items() if key.endswith("#units")}
    return [name for name, text in stated.items() if units.fullmatch(text.strip())]


def _runs_down_the_rows(data: Any, axis: str) -> bool:
    """Whether a netCDF axis is the one that GDAL took for y, as longitude is in a grid stored as (lon, lat)."""
    import rasterio

    try:
        with rasterio.io.DatasetReader(f'NETCDF:"{data.files[0]}":{axis}', driver=["netCDF"]) as variable:
            values = np.sort(variable.read(1).ravel()) if variable.height == 1 else np.empty(0)
    except rasterio.errors.RasterioIOError:
        return False

    def matches(first: float, step: float, count: int) -> bool:
        centers = np.sort(first + step * (np.arange(count) + 0.5))
        return len(values) == count and np.allclose(values, centers, rtol=0, atol=abs(step) / 4)

    grid = data.transform
    return matches(grid.f, grid.e, data.height) and not matches(grid.c, grid.a, data.width)


@contextmanager
def opened(raster: Any, variable: str | None, band: int) -> Iterator[Band]:
    """The band of a file, or of a dataset that is left open."""
    try:
        import rasterio
    except ImportError as error:
        raise MissingExtraError("A raster needs rasterio: install the extra geochoice[raster].") from error
    is_open = hasattr(raster, "read_masks")
    source = raster.name if is_open else str(existing_path(raster))
    where = repr(Path(source).name)
    try:
        with rasterio.Env(), ExitStack() as stack:
            with overheard(f"rasterio|{__name__}"):  # that there is no geotransform, which is reported later
                data = raster
                if not is_open:
                    data = stack.enter_context(rasterio.io.DatasetReader(source, driver=_DRIVERS.split()))
                if member := _choose_member(data, variable, where):
                    data = stack.enter_context(rasterio.io.DatasetReader(member, driver=[data.driver]))
                chosen = Band(data, band)
            yield chosen
    except rasterio.errors.RasterioIOError as error:
        raise InputError(
            f"{where} cannot be read as a raster ({error.__cause__ or error}). Save it as a GeoTIFF, or "
            "open it with rasterio and pass the dataset."
        ) from error


def _choose_member(data: Any, variable: str | None, where: str) -> str | None:
    """GDAL's address of the raster that is meant, or None for the dataset itself."""
    addresses = [text for key, text in data.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    members: dict[str, str | None] = {_member_name(address): address for address in addresses}
    if not members and not data.count:
        raise InputError(f"{where} holds no raster.")
    if not members:
        tags = data.tags() | data.tags(1)
        members = {tags.get("NETCDF_VARNAME") or tags.get("IDENTIFIER") or Path(data.name).stem: None}
    if variable is not None:
        return members[find_name(str(variable), members, "raster", where)]
    first = next(iter(members))
    if len(members) > 1:
        several = f"{where} holds several rasters: {listing(members, 30)}. "
        choose = Message("Choose one, as in ", Option("variable", first), ".")
        if not data.count:
            raise InputError(several, choose)
        warn(Message(several, "The first was used. ", choose))
    return members[first]


def _member_name(address: str) -> str:
    """The name in ``NETCDF:"file":name`` or ``GPKG:file:name``, or the page in ``GTIFF_DIR:2:file``."""
    fields = address.split(":")
    return fields[1] if fields[0] == "GTIFF_DIR" else fields[-1].strip('"').lstrip("/")
