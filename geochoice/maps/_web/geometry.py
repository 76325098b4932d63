"""Shapes on the web map's plane, snapped to a grid and packed. ``viewer/shapes.js`` reads them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from geochoice._errors import Advice, Message, warn
from geochoice.maps._shapes import POLYGONS, Strokes, crosses_date_line, take_apart
from geochoice.maps._web.packing import pack_integers, packed_size

_MERCATOR_LIMIT = 85.0511287798  # degrees of latitude, at which the web map is square
_MERCATOR_RADIUS = 6_378_137
_STEPS_ACROSS_LAYER = 20_000  # at least
_STEPS_ACROSS_UNIT = 200  # at least, for nine units in ten
_STEPS_ACROSS_POINTS = 2_000_000  # they have no size to go by
_MOST_STEPS = 2**29  # so that a move between two vertices fits 32 bits
_FEW_VERTICES = 12  # simplifying a stroke with no more takes time and saves little
_COARSENINGS = (1, 3, 9)  # of the step; after the last, a small unit is still some 20 steps across

Parts = dict[int, Strokes]


@dataclass(frozen=True)
class Placed:
    """Shapes and borders on the map's plane.

    Attributes
    ----------
    on_earth
        Whether that is Web Mercator. Otherwise it is the layer's own coordinates.
    bounds
        The shapes' south-west and north-east corners, each as Leaflet's latitude and longitude.
    """

    shapes: Parts
    borders: Parts
    on_earth: bool
    bounds: list[list[float]]


def place(shapes: np.ndarray, borders: np.ndarray, crs: Any) -> Placed:
    """Put shapes on the web map, or leave them as they are where it cannot hold them."""
    parts = take_apart(shapes, orient=False)
    border_parts = take_apart(borders, orient=False)
    degrees = _in_degrees(parts, border_parts, crs)
    if degrees is None:
        return Placed(parts, border_parts, False, _corners(parts)[:, ::-1].tolist())
    parts, border_parts = degrees
    bounds = _corners(parts)[:, ::-1].tolist()
    return Placed(_moved(parts, _mercator), _moved(border_parts, _mercator), True, bounds)


def pack_geometry(placed: Placed, count: int, room: float) -> dict[str, Any]:
    """The ``shapes`` of ``count`` units and the ``borders``, made coarser if they take over ``room`` bytes."""
    origin, far_corner = _corners(placed.shapes)
    finest = _grid_step(placed.shapes, max(far_corner - origin))
    border_count = max((part.rows[-1] + 1 for part in placed.borders.values()), default=0)
    for factor in _COARSENINGS:
        packed = {
            "shapes": _pack(placed.shapes, count, origin, finest * factor),
            "borders": _pack(placed.borders, int(border_count), origin, finest * factor),
        }
        if packed_size(packed) <= room:
            break
    return packed


def _in_degrees(parts: Parts, borders: Parts, crs: Any) -> tuple[Parts, Parts] | None:
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    if crs is None:
        return None
    try:
        transformer = Transformer.from_crs(crs, "EPSG:4326", always_xy=True)
    except ProjError:  # a local survey grid
        return None

    def project(xy: np.ndarray) -> np.ndarray:
        return np.column_stack(transformer.transform(xy[:, 0], xy[:, 1]))

    def turn(xy: np.ndarray) -> np.ndarray:
        return np.column_stack([xy[:, 0] % 360, xy[:, 1]])

    parts = _moved(parts, project)
    borders = _moved(borders, project)
    if not (np.abs(_corners(parts)) <= (360, 90.001)).all():
        way = Advice("with set_crs(..., allow_override=True).", command="in a GIS.")
        problem = f"The layer's coordinates do not fit its CRS ({crs.name}), so they are drawn as they are."
        warn(Message(problem, " Correct the CRS ", way))
        return None
    longitude, latitude = np.concatenate([part.xy for part in parts.values()]).T
    if np.mean(np.abs(latitude) > _MERCATOR_LIMIT) > 0.5:
        return None
    if crosses_date_line(longitude):
        return _moved(parts, turn), _moved(borders, turn)
    return parts, borders


def _moved(parts: Parts, move: Any) -> Parts:
    return {dimension: replace(part, xy=move(part.xy)) for dimension, part in parts.items()}


def _mercator(degrees: np.ndarray) -> np.ndarray:
    latitude = np.radians(np.clip(degrees[:, 1], -_MERCATOR_LIMIT, _MERCATOR_LIMIT))
    return _MERCATOR_RADIUS * np.column_stack([np.radians(degrees[:, 0]), np.arcsinh(np.tan(latitude))])


def _corners(parts: Parts) -> np.ndarray:
    """The lowest x and y, and the highest."""
    x, y = np.concatenate([part.xy for part in parts.values()]).T
    return np.array([[x.min(), y.min()], [x.max(), y.max()]])


def _grid_step(parts: Parts, span: float) -> float:
    """A length that is small beside the layer and beside most of its units."""
    span = span or 1.0
    sizes = np.concatenate([_stroke_sizes(part) for part in parts.values()])
    if not sizes.any():
        return span / _STEPS_ACROSS_POINTS
    small = np.quantile(sizes[sizes > 0], 0.1)
    return float(max(min(span / _STEPS_ACROSS_LAYER, small / _STEPS_ACROSS_UNIT), span / _MOST_STEPS))


def _stroke_sizes(part: Strokes) -> np.ndarray:
    starts = part.starts[:-1]
    return (np.maximum.reduceat(part.xy, starts) - np.minimum.reduceat(part.xy, starts)).max(axis=1)


def _pack(parts: Parts, count: int, origin: np.ndarray, step: float) -> dict[str, Any]:
    packed = []
    for dimension, part in parts.items():
        xy, lengths = _simplified(part, step)
        if dimension == POLYGONS:  # a ring's last vertex repeats its first
            xy = np.delete(xy, np.cumsum(lengths) - 1, axis=0)
            lengths = lengths - 1
        steps = np.nan_to_num((xy - origin) / step).clip(-_MOST_STEPS, _MOST_STEPS)  # borders may lie far off
        moves = np.diff(np.rint(steps).astype(np.int64), axis=0, prepend=0)
        packed.append(
            {
                "dimension": dimension,
                "strokes": pack_integers(np.bincount(part.rows, minlength=count)),
                "vertices": pack_integers(lengths),
                "dx": pack_integers(moves[:, 0]),
                "dy": pack_integers(moves[:, 1]),
            }
        )
    return {"count": count, "origin": origin.tolist(), "step": step, "parts": packed}


def _simplified(part: Strokes, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The vertices that Douglas and Peucker's rule keeps, and how many each stroke has.

    Rings are simplified as lines, so that an invalid or tiny one is neither repaired nor lost.
    """
    lengths = np.diff(part.starts)
    is_long = lengths > _FEW_VERTICES
    if not is_long.any():
        return part.xy, lengths
    in_long = np.repeat(is_long, lengths)
    line_numbers = np.repeat(np.arange(is_long.sum()), lengths[is_long])
    lines = shapely.linestrings(part.xy[in_long], indices=line_numbers)
    lines = shapely.simplify(lines, tolerance, preserve_topology=False)
    lengths[is_long] = shapely.get_num_coordinates(lines)
    now_in_long = np.repeat(is_long, lengths)
    xy = np.empty((lengths.sum(), 2))
    xy[now_in_long] = shapely.get_coordinates(lines)
    xy[~now_in_long] = part.xy[~in_long]
    return xy, lengths
