"""The simulated town's ground plan: wards, districts, streets, a river, parcels and plan areas.

Everything is laid out with straight lines, in meters from the town's center, and warped at the end.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from shapely import Geometry, affinity

REACH = 20  # meters; more than any street is wide
_STREET = 10
_AVENUE = 15
_BLOCK = (125, 68)
# Square meters, chosen for the look of the town.
_LARGEST_UNCUT_DISTRICT = 46_000
_SMALLEST_DISTRICT = 12_000
_SMALLEST_LOT = 110


@dataclass(frozen=True)
class Layout:
    """Geometry, with each parcel's district and block and each district's ward as positions."""

    parcels: np.ndarray
    district: np.ndarray
    block: np.ndarray
    districts: np.ndarray
    ward: np.ndarray
    plans: np.ndarray
    stations: np.ndarray
    radius: float


def lay_out(size: int, rng: np.random.Generator) -> Layout:
    """A town of about ``size`` parcels."""
    radius = 18.3 * size**0.5
    outline = _outline(radius, rng)
    wards = _wards(outline, max(3, round(size / 280)), rng)
    avenues = shapely.buffer(shapely.union_all(shapely.boundary(wards)), _AVENUE / 2, quad_segs=2)
    unbuildable = shapely.union(avenues, _river(radius, rng))

    districts: list[Geometry] = []
    ward_of = []
    blocks = []
    for ward, shape in enumerate(wards):
        angle = _longest_side_angle(shape) + 90 * rng.integers(2)
        upright = affinity.rotate(shape, -angle, origin=(0, 0))
        closed = affinity.rotate(unbuildable, -angle, origin=(0, 0))
        streets = _street_grid(upright, rng)
        for district in _districts(upright, streets):
            blocks += [(len(districts), angle, block) for block in _blocks(district, streets, closed)]
            districts.append(affinity.rotate(district, angle, origin=(0, 0)))
            ward_of.append(ward)

    # Lots grow toward the edge of town, and a few blocks hold large ones.
    shapes = np.array([block for _, _, block in blocks])
    remoteness = shapely.distance(shapely.centroid(shapes), shapely.Point(0, 0)) / radius
    lot = np.exp(0.9 * remoteness + rng.normal(0, 0.2, len(blocks)) + 1.4 * (rng.random(len(blocks)) < 0.08))
    lot *= 1.04 * (shapely.area(shapes) / lot).sum() / size
    rows = [
        (affinity.rotate(parcel, angle, origin=(0, 0)), district, number)
        for number, (district, angle, block) in enumerate(blocks)
        for parcel in _share_vertices(_lots(shapely.segmentize(block, 60), lot[number], rng))
    ]
    parcels, district_of, block_of = map(np.array, zip(*rows, strict=True))

    phases = rng.uniform(0, 2 * np.pi, 4)
    parcels = _warp(parcels, phases)
    kept = _largest_connected(parcels) & shapely.is_valid(parcels)
    warped = _warp(shapely.segmentize(_share_vertices(districts), 30), phases)
    stations = shapely.points(radius * np.array([[-0.62, 0.28], [0.12, -0.08]]))
    plans = _plans(warped, max(4, round(size / 180)), rng)
    return Layout(
        parcels[kept], district_of[kept], block_of[kept], warped, np.array(ward_of), plans, stations, radius
    )


def _outline(radius: float, rng: np.random.Generator) -> Geometry:
    turn = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    reach = 1 + sum(0.17 / k * np.cos(k * turn + rng.uniform(0, 2 * np.pi)) for k in range(3, 8))
    return shapely.Polygon(
        radius * np.column_stack([1.25 * reach * np.cos(turn), 0.8 * reach * np.sin(turn)])
    )


def _wards(outline: Geometry, count: int, rng: np.random.Generator) -> np.ndarray:
    """Voronoi cells, evened out by moving each seed to its cell's center a few times."""
    low, high = np.reshape(outline.bounds, (2, 2))
    seeds = shapely.points(rng.uniform(low, high, (20 * count, 2)))
    seeds = seeds[shapely.contains(outline, seeds)][:count]
    for _ in range(5):
        cells = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=outline, ordered=True)
        wards = shapely.intersection(shapely.get_parts(cells), outline)
        seeds = shapely.centroid(wards)
    return wards[np.argsort(shapely.get_x(seeds))]


def _river(radius: float, rng: np.random.Generator) -> Geometry:
    """A creek from the north that widens to an estuary in the southeast."""
    t = np.linspace(0, 1, 70)
    meander = 0.11 * np.sin(11 * t + rng.uniform(0, 2 * np.pi))
    course = shapely.points(
        radius * np.column_stack([-0.25 + 1.1 * t + meander, 1.1 - 2.2 * t + meander / 2])
    )
    pools = shapely.buffer(course, 7 + 0.13 * radius * np.maximum(t - 0.2, 0) ** 2, quad_segs=3)
    return shapely.union_all(shapely.convex_hull(shapely.union(pools[:-1], pools[1:]))).simplify(1)


def _longest_side_angle(shape: Geometry) -> float:
    sides = np.diff(shapely.get_coordinates(shape.convex_hull), axis=0)
    dx, dy = sides[np.argmax(np.hypot(*sides.T))]
    return float(np.degrees(np.arctan2(dy, dx)))


def _street_grid(ward: Geometry, rng: np.random.Generator) -> list[np.ndarray]:
    """Where the streets run, along each axis, from one side of the ward to the other."""
    grid = []
    for axis, spacing in enumerate(_BLOCK):
        low = ward.bounds[axis] - 1
        high = ward.bounds[axis + 2] + 1
        steps = np.cumsum(rng.uniform(0.85, 1.15, max(1, round((high - low) / spacing))))
        grid.append(low + (high - low) * np.append(0, steps) / steps[-1])
    return grid


def _polygons(shapes: Geometry | np.ndarray, least: float) -> list[Geometry]:
    parts = shapely.get_parts(shapes)
    return list(parts[shapely.area(parts) > least])


def _cut(shape: Geometry, axis: int, at: float, tilt: float = 0.0) -> list[Geometry]:
    """The pieces on both sides of a line that crosses the axis at a place."""
    middle = (shape.bounds[1 - axis] + shape.bounds[3 - axis]) / 2
    far = 5000
    ends = [(at - tilt * far, middle - far), (at + tilt * far, middle + far)]
    sides = np.array([[*ends, (at + side, middle + far), (at + side, middle - far)] for side in (-far, far)])
    return _polygons(shapely.intersection(shape, shapely.polygons(sides[..., :: 1 - 2 * axis])), 1e-3)


def _districts(shape: Geometry, streets: list[np.ndarray]) -> list[Geometry]:
    """Halves, cut along a street, and halves of those, down to a few blocks."""
    if shape.area > _LARGEST_UNCUT_DISTRICT:
        west, south, east, north = shape.bounds
        longer = int(north - south > east - west)
        for axis in (longer, 1 - longer):
            middle = shape.centroid.coords[0][axis]
            pieces = _cut(shape, axis, streets[axis][np.argmin(np.abs(streets[axis] - middle))])
            if len(pieces) == 2 and min(shapely.area(pieces)) > _SMALLEST_DISTRICT:
                return [district for piece in pieces for district in _districts(piece, streets)]
    return [shape]


def _blocks(district: Geometry, streets: list[np.ndarray], closed: Geometry) -> list[Geometry]:
    cells = [shapely.box(w, s, e, n) for w, e in pairwise(streets[0]) for s, n in pairwise(streets[1])]
    inside = shapely.buffer(shapely.intersection(district, cells), -_STREET / 2, join_style="mitre")
    # Shrinking and growing again removes strips too narrow to build on.
    cores = shapely.buffer(shapely.difference(inside, closed), -5, join_style="mitre")
    return _polygons(shapely.buffer(cores, 5, join_style="mitre", mitre_limit=1.5), 250)


def _lots(shape: Geometry, typical: float, rng: np.random.Generator) -> list[Geometry]:
    """A block cut into two rows back to back, and each row into lots of uneven width."""
    if shape.area > typical * rng.lognormal(0.37, 0.25):
        west, south, east, north = shape.bounds
        axis = int(north - south > 42 and (shape.area > 2.5 * typical or north - south > east - west))
        extent = north - south if axis else east - west
        at = shape.centroid.coords[0][axis] + extent * rng.uniform(-1, 1) * (0.07 if axis else 0.16)
        pieces = _cut(shape, axis, at, rng.normal(0, 0.025 if axis else 0.04))
        if len(pieces) == 2 and min(shapely.area(pieces)) > _SMALLEST_LOT:
            return [lot for piece in pieces for lot in _lots(piece, typical, rng)]
    return [shape]


def _share_vertices(pieces: list[Geometry]) -> np.ndarray:
    """Put a vertex wherever another piece's corner meets a side, so that warping opens no gap."""
    return shapely.snap(pieces, shapely.multipoints(shapely.get_coordinates(pieces)), 1e-5)


def _warp(shapes: np.ndarray, phases: np.ndarray) -> np.ndarray:
    """Curve the straight lines gently, and round to centimeters."""

    def displace(xy: np.ndarray) -> np.ndarray:
        across = xy[:, ::-1]
        return np.round(xy + 34 * np.sin(across / 260 + phases[:2]) + 7 * np.sin(across / 95 + phases[2:]), 2)

    return shapely.transform(shapes, displace)


def _largest_connected(parcels: np.ndarray) -> np.ndarray:
    """Which parcels are not cut off from the town by the river."""
    pairs = shapely.STRtree(parcels).query(parcels, "dwithin", distance=REACH - 1)
    labels = connected_components(coo_array((np.ones(pairs.shape[1]), tuple(pairs))))[1]
    return labels == np.bincount(labels).argmax()


def _plans(districts: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Areas that straddle district borders; every fourth overlaps the one before it."""
    town = shapely.union_all(districts)
    places = shapely.get_coordinates(shapely.intersection(shapely.boundary(districts), town.buffer(-60)))
    centers = [places[rng.integers(len(places))]]
    for number in range(1, count):
        away = np.linalg.norm(places[:, None] - np.array(centers), axis=2)
        fits = np.abs(away[:, -1] - 70) if number % 4 == 3 else -away.min(axis=1)
        centers.append(places[rng.choice(np.argsort(fits, kind="stable")[: len(places) // 20])])
    plans = []
    for center in centers:
        turn = rng.uniform(0, 2 * np.pi) + np.arange(6) * np.pi / 3 + rng.uniform(-0.3, 0.3, 6)
        corners = rng.uniform(60, 130, (6, 1)) * np.column_stack([np.cos(turn), np.sin(turn)])
        plans.append(shapely.intersection(shapely.Polygon(center + corners), town))
    return shapely.set_precision(plans, 0.01)
