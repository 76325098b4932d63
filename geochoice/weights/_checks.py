"""The checks of input and of memory that all builders share."""

from __future__ import annotations

from numbers import Integral, Real
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj.exceptions import ProjError
from scipy.spatial import cKDTree

from geochoice._errors import Advice, InputError, Message, Option, listing, warn
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.geometry.projection import extent, looks_like_degrees, total_bounds
from geochoice.geometry.shapes import geometry_of
from geochoice.values.ids import id_codes
from geochoice.values.suspect_codes import no_data_note

_SAMPLED_PLACES = 2_000  # enough for the median distance to the nearest neighbor
_SHORT = 0.9  # of that distance; under one, so that the side of a grid's cells is not short
_DEGREE = 111_000  # meters, from south to north
_BYTES_PER_LINK = 64  # at the peak of a build, the Graph included
_SET_CRS = Message(
    "Give it its CRS: ",
    Advice('layer.set_crs("EPSG:4326")', "--crs EPSG:4326"),
    " for longitude and latitude",
)
_DISTORTED_LATITUDE = 20  # here a degree of longitude is 6% shorter than one of latitude


def units_of(layer: Any, name: str = "The layer") -> gpd.GeoSeries:
    """The geometry of a layer that has some."""
    geometry = geometry_of(layer, name)
    if not len(geometry):
        raise InputError(f"{name} has no rows. Check the filter or the file that it came from.")
    shapes = np.asarray(geometry.array)
    if (shapely.is_missing(shapes) | shapely.is_empty(shapes)).all():
        raise InputError(f"{name} has only empty geometry. Check the file or the join that it came from.")
    return geometry


def column_of(layer: Any, column: Any, option: str) -> pd.Series:
    """The column, or the level of the index, that an option names."""
    columns = getattr(layer, "columns", ())
    if isinstance(column, str) and column not in columns and column in layer.index.names:
        return pd.Series(layer.index.get_level_values(column), layer.index)
    if not pd.api.types.is_hashable(column) or column not in columns:
        if not (np.isscalar(column) or column is None):
            raise InputError(f"{option} must be the name of a column, not a {type(column).__name__}.")
        raise InputError(f"{option} must name a column, and {column!r} is not one of {listing(columns, 20)}.")
    if isinstance(layer[column], pd.DataFrame):
        raise InputError(f"{option} names {column!r}, but several columns have that name. Rename them.")
    return layer[column]


def codes_of(frame: Any, column: Any, option: str) -> tuple[Array, pd.Index]:
    """A number for each value of a column, -1 where it is missing, and the values."""
    try:
        return id_codes(column_of(frame, column, option), sort=False)
    except TypeError:
        raise InputError(f"{option} needs one value per unit, but column {column!r} holds lists.") from None


def numbers_of(layer: Any, column: Any, option: str) -> np.ndarray:
    """A numeric column as floats, NaN where it is missing."""
    values = column_of(layer, column, option).infer_objects()
    if not (pd.api.types.is_numeric_dtype(values) or pd.api.types.infer_dtype(values) == "boolean"):
        raise InputError(
            f"{option} needs numbers, but column {column!r} holds {listing(values.dropna().unique(), 3)}. "
            "Convert it ",
            Advice("with pandas.to_numeric.", "in the file."),
        )
    numbers = values.to_numpy(float, na_value=np.nan)
    if np.isinf(numbers).any():
        rows = listing(values.index[np.isinf(numbers)])
        raise InputError(f"Column {column!r} is infinite in rows {rows}. Correct them or make them NaN.")
    for note in no_data_note(column, values):
        warn(note)
    return numbers


def _named(name: str) -> Advice | str:
    """An argument at the head of a sentence. The size of a graph has no flag of its own."""
    return argument(name) if name.isidentifier() and name not in ("k", "radius", "tolerance") else name


def argument(name: str) -> Advice:
    """An argument's bare name in Python, and its flag at the command line."""
    return Advice(name, "--" + name.replace("_", "-"))


def check_count(name: str, value: Any, least: int = 1) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Real)
        or not least <= float(value) < np.inf
        or value % 1
    ):
        raise InputError(_named(name), f" must be a whole number of at least {least}, not {value!r}.")
    return int(value) if isinstance(value, Integral) else int(float(value))


def check_distance(name: str, value: Any, geometry: gpd.GeoSeries, *, zero: bool = False) -> float:
    """A distance as a float, once it is known to make sense for this layer."""
    usable = isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    if not usable or value < 0 or (value == 0 and not zero):
        least = "zero or more" if zero else "above zero"
        raise InputError(_named(name), f" must be a number of meters, {least}, not {value!r}.")
    if value and geometry.crs is None:
        bounds = shapely.bounds(np.asarray(geometry.array))
        given = Advice(f"{name}={value:g}", f"the {name} of {value:g}")
        if looks_like_degrees(bounds, value):
            raise InputError(
                Advice(given.python, given.command.capitalize()),
                f" is in meters, but the layer has no CRS and its coordinates look like degrees ({extent(bounds)}). ",
                _SET_CRS,
                ", or its projected CRS if they are not.",
            )
        warn(
            Message(
                "The layer has no CRS, so ",
                given,
                " is taken in the layer's own units, which may not be meters. Give it its CRS with ",
                Advice("layer.set_crs.", "--crs."),
            )
        )
    return float(value)


def short_length_note(name: str, length: float, xy: Array, gave: str) -> Message | None:
    """A warning if a length is less than units usually are from their nearest, as degrees or kilometers would be.

    Parameters
    ----------
    name, length
        The argument, and its value in meters.
    xy
        The units' places in meters, NaN if unknown.
    gave
        What came of the length, in words that follow "It gave".
    """
    places = np.unique(xy[np.isfinite(xy).all(axis=1)] @ [1, 1j])
    if len(places) < 2:
        return None
    xy = np.c_[places.real, places.imag]
    sample = xy[:: len(xy) // _SAMPLED_PLACES + 1]
    nearest = np.median(cKDTree(xy, balanced_tree=False).query(sample, [2])[0])
    if length >= _SHORT * nearest:
        return None
    return Message(
        Option(name, length),
        f" is in meters, but units are usually {nearest:,.3g} m from their nearest neighbor. It gave {gave}. If it "
        f"was meant in kilometers, give {1000 * length:.10g}; if in degrees, about {_DEGREE * length:.0f}.",
        topic="length",
    )


def in_one_crs(layer: gpd.GeoSeries, other: gpd.GeoSeries, name: str) -> tuple[gpd.GeoSeries, gpd.GeoSeries]:
    """Two layers in one CRS: the first's, unless only the second is projected."""
    if (layer.crs is None) != (other.crs is None):
        crs = layer.crs or other.crs
        lacking = "The layer" if layer.crs is None else f"The {name} layer"
        advice = Advice("Use set_crs on it.", "State it with --crs or --plans-crs.")
        warn(Message(f"{lacking} has no CRS, and is taken to be in the other layer's, {crs.name}. ", advice))
        return layer.set_crs(crs), other.set_crs(crs)
    if layer.crs == other.crs:
        return layer, other
    try:
        if layer.crs.is_geographic and other.crs.is_projected:
            return layer.to_crs(other.crs), other
        return layer, other.to_crs(layer.crs)
    except ProjError as error:
        raise InputError(
            f"The {name} layer is in {other.crs.name}, which cannot be converted to the layer's CRS, "
            f"{layer.crs.name}. Bring them into one CRS first."
        ) from error


def both_extents(layer: gpd.GeoSeries, other: gpd.GeoSeries, name: str) -> str:
    """Where two layers are, for a message about why they do not meet."""

    def place(geometry: gpd.GeoSeries) -> str:
        crs = geometry.crs.name if geometry.crs else "no CRS"
        return f"{extent(shapely.bounds(np.asarray(geometry.array)))} ({crs})"

    converted = ""
    if layer.crs and other.crs and layer.crs != other.crs:
        moved = other.to_crs(layer.crs)
        possible = np.isfinite(total_bounds(shapely.bounds(np.asarray(moved.array)))).all()
        converted = f", which is {place(moved) if possible else 'nowhere in the first CRS'}"
    return f"The layer's extent is {place(layer)}. The {name} layer's extent is {place(other)}{converted}."


def warn_if_degrees(geometry: gpd.GeoSeries) -> None:
    """Warn where comparing distances on the plane would favor north and south over east and west."""
    if geometry.crs is None:
        bounds = shapely.bounds(np.asarray(geometry.array))
        if looks_like_degrees(bounds) and np.abs(total_bounds(bounds)[1::2]).max() > _DISTORTED_LATITUDE:
            warn(
                f"The layer has no CRS and its coordinates look like degrees ({extent(bounds)}). They were "
                f"measured as if on a plane, which stretches distances from east to west. " + _SET_CRS + "."
            )


def require_links(links: float, what: str, advice: str) -> None:
    """Refuse a graph with too many links, before any is stored."""
    require_memory(links * _BYTES_PER_LINK, what + f" gives about {links:,.0f} links, which", advice)
