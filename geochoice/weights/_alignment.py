"""Whether a graph's links suit the places of the rows that it has been matched to."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from geochoice._errors import Advice, Message, Option, listing
from geochoice._typing import Array, LayerLike, Sparse
from geochoice.geometry.places import Places
from geochoice.geometry.projection import ruler_for
from geochoice.geometry.shapes import has_geometry, shapes_in
from geochoice.weights._checks import argument
from geochoice.weights._convert import among, row_numbers
from geochoice.weights._origin import Origin

_LINKS = 2_000  # sampled
_ANYWHERE = 200  # random units, to compare the links with
_FAR_SHARE = 0.02  # of links; a few long ones are ferries, or the hull of a triangulation
_MOST_LAYERS = 50  # components that may lie over each other, as years do
_REDRAWN = 0.1  # of a polygon's area over its perimeter, which is under half its width
_ROUNDED = 2e-8  # of a coordinate: about 10 cm
# The shares of rows that may lie on another without remark.
_STACKED_POLYGONS = 0.01
_STACKED_POINTS = 0.05
_STACKED_NAMED_POINTS = 0.5
_LEAST_LINKS_FOR_MEAN = 30  # the usual size at which a mean is steady
_CLEARLY_SHORTER = (
    0.8  # links under a shifted order must be this short, as a share, to show that it is the right one
)
_LEAST_UNITS_TO_JUDGE = 25  # in a smaller layer, neighbors are hardly closer than random pairs
_SHUFFLED_SHARE = 0.4  # of random pairs that are closer than linked ones; it is 0.5 if the rows were shuffled
_LEAST_STACKED = 5  # fewer rows may share a place, or an id, by chance
_ID_DECIMALS = 2  # as census tracts have

DECLARE_PANEL = Message(
    "If rows are stacked by year, give the model ",
    Option("unit"),
    " and ",
    Option("time"),
    "; if a join has repeated them, drop the copies.",
)


class _Discs(NamedTuple):
    """A circle around each unit, in a space where distances are true. NaN where geometry is empty."""

    middle: Array
    radius: Array

    @classmethod
    def of(cls, geometry: gpd.GeoSeries) -> _Discs:
        bounds = shapely.bounds(np.asarray(geometry.array))
        low = bounds[:, :2]
        high = bounds[:, 2:]
        ruler = ruler_for(geometry.crs, bounds)
        with np.errstate(invalid="ignore"):
            if ruler.geod is not None:
                low, high = (ruler.geocentric(ruler.to_degrees(corner)) for corner in (low, high))
            return cls((low + high) / 2, np.linalg.norm(high - low, axis=1) / 2)


def units_by_place(
    matrix: Sparse,
    labels: pd.Index | None,
    origin: Origin | None,
    units: Array,
    geometry: gpd.GeoSeries,
    rows: Array,
    name: str,
    notes: list[str],
) -> Array:
    """The rows' units, corrected where their places show plainly what was meant. Warnings go to ``notes``.

    ``units`` are the positions in the matrix that the rows' labels give, and ``rows`` those in their frame.
    """
    if origin is not None and has_geometry(origin.layer):
        places = Places(origin.layer.geometry)
        moved = places.elsewhere(geometry, units)
        comparable = (places.crs is None) == (geometry.crs is None) or not moved.all()
        if moved.any() and comparable:
            better = places.rematched(geometry, units, moved)
            how = misfit(among(matrix, units), geometry)
            notes.append(_moved_note(geometry.index, moved, name, how, mended=better is not None))
            return units if better is None else better
        if origin.recipe is not None and comparable:
            return units
    elif origin is not None and origin.recipe is not None:
        return units  # built from columns alone, so its links need not be short
    how = misfit(among(matrix, units), geometry, numbered=labels is None or are_row_numbers(labels))
    if how is None and _fits_better_shifted(matrix, units, geometry):
        how = "often far apart"
    if how is None:
        return units
    by_position = labels is not None and labels.equals(pd.RangeIndex(len(labels))) and rows[-1] < len(labels)
    if by_position and (rows != units).any() and not misfit(among(matrix, rows), geometry):
        notes.append(
            Message(
                "Matched by label, the neighbors in ",
                argument(name),
                f" are {how}, but by position they are near each other, so it is matched by position. To label "
                "libpysal's weights by the layer's index, build them with use_index=True.",
                topic="misaligned",
            )
        )
        return rows
    notes.append(misfit_note(how, argument(name)))
    return units


def _moved_note(labels: pd.Index, moved: Array, name: str, how: str | None, *, mended: bool) -> Message:
    return Message(
        f"{moved.sum():,} of {len(moved):,} rows ({listing(labels[moved])}) are not where their labels were when ",
        argument(name),
        f" was built{f', so by label neighbors are {how}' if how else ''}. ",
        "It seems that the index was reset since, and the rows are matched by place instead. "
        if mended
        else "If this is another layer, or the index was reset since, it links the wrong units. ",
        "Keep the index, or build the graph again.",
        topic="misaligned",
    )


def _fits_better_shifted(matrix: Sparse, units: Array, geometry: gpd.GeoSeries) -> bool:
    """Whether rows that take a larger graph's first units would, toward the end, have shorter links with later ones.

    So it is when rows were dropped and the rest numbered again, even in a layer too small for ``misfit``.
    """
    n = len(units)
    spare = matrix.shape[0] - len(units)
    if not spare or not np.array_equal(units, np.arange(n)):
        return False
    middle = _Discs.of(geometry).middle

    def length(start: int, shift: int) -> float:
        rows, cols = matrix[start + shift : n + shift, start + shift : n + shift].nonzero()
        found = np.linalg.norm(middle[start + rows] - middle[start + cols], axis=1)
        return (
            found[np.isfinite(found)].mean() if np.isfinite(found).sum() >= _LEAST_LINKS_FOR_MEAN else np.nan
        )

    starts = {n - min(n // part, _LINKS) for part in (1, 2, 4)}
    return any(
        length(start, shift) < _CLEARLY_SHORTER * length(start, 0) for start in starts for shift in {1, spare}
    )


def misfit(matrix: Sparse, geometry: gpd.GeoSeries, *, numbered: bool = True, first: int = 0) -> str | None:
    """How the links fail to join near units, in words that follow "The neighbors are"; None if they do not.

    This is for graphs that do not remember their places. Units that are only ``numbered``, not named, are
    easily mixed up a little, so for them it is enough that some links pass over many nearer units.
    Only the links of the rows from ``first`` on are judged.
    """
    n = matrix.shape[0]
    count = matrix.nnz - matrix.indptr[first]
    if n < _LEAST_UNITS_TO_JUDGE or not count or matrix.nnz > n * n / 4:
        return None
    discs = _Discs.of(geometry)
    rng = np.random.default_rng(0)
    known = np.isfinite(discs.radius)
    links = matrix.indptr[first] + rng.choice(count, min(count, _LINKS), replace=False)
    ends = np.array([np.searchsorted(matrix.indptr, links, side="right") - 1, matrix.indices[links]])
    ends = ends[:, known[ends].all(axis=0)]
    if not ends.size:
        return None
    here, there = discs.middle[ends]
    length = np.linalg.norm(here - there, axis=1)
    anywhere = discs.middle[rng.choice(np.flatnonzero(known), _ANYWHERE)]
    if (cdist(here, anywhere) < length[:, None]).mean() > _SHUFFLED_SHARE:
        return "no closer than random pairs"
    gap = length - discs.radius[ends].sum(axis=0)
    if numbered and _far_share(matrix, discs.middle, known, ends, gap) > max(_FAR_SHARE, 3 / len(gap)):
        return "often far apart"
    return None


def _far_share(matrix: Sparse, middle: Array, known: Array, ends: Array, gap: Array) -> float:
    """The share of links that, seen from either end, span several times more units than it has neighbors."""
    apart = gap > 0
    if apart.mean() <= _FAR_SHARE:
        return 0.0
    ends = ends[:, apart]
    n = matrix.shape[0]
    tree = cKDTree(middle[known], leafsize=64, balanced_tree=False, compact_nodes=False)
    passed = tree.query_ball_point(middle[ends], gap[apart] * (1 - 1e-9), return_length=True)
    allowed = 3 * np.diff(matrix.indptr)[ends] + 6
    if (passed > allowed).all(axis=0).any():
        component = connected_components(matrix, directed=False)[1]
        layers = n / np.bincount(component)[component[ends]]
        allowed = allowed * np.where(layers <= _MOST_LAYERS, layers, 1)
    return (passed > allowed).all(axis=0).sum() / len(gap)


def misfit_note(how: str, name: str | Advice) -> Message:
    """The warning for what ``misfit`` found in a graph or file of this name."""
    return Message(
        "The neighbors in ",
        name,
        f" are {how}. Unless it links distant units on purpose, it links the wrong ones: it was made for "
        "another layer, or numbers its units by position and the rows have been sorted or filtered since. ",
        Advice("Keep the index, or build the graph again.", "Name the ids with --id, or build it again."),
        topic="misaligned",
    )


def are_row_numbers(labels: pd.Index) -> bool:
    """Whether labels may be no more than the rows' positions in some file."""
    return labels.dtype.kind in "iu" and (labels.name is None or labels.max() <= len(labels))


def stacked_rows(matrix: Sparse, geometry: gpd.GeoSeries) -> Array:
    """(2, m) positions: the rows that are linked to a row with the same geometry, and one such twin each.

    Another year's file may have been through another CRS, or have polygons that were redrawn a little.
    """
    shapes = np.asarray(geometry.array)
    rows = row_numbers(matrix)
    with np.errstate(invalid="ignore", divide="ignore"):
        bounds = shapely.bounds(shapes)
        area = shapely.area(shapes)
        slack = np.fmax(_REDRAWN * area / shapely.length(shapes), _ROUNDED * np.abs(bounds).max(axis=1))
        box = bounds @ [0.1, 0.2, 0.3, 0.4]
        near = (np.abs(box[rows] - box[matrix.indices]) <= slack[rows]) & (rows != matrix.indices)
        pairs = np.array([rows[near], matrix.indices[near]])
        pairs = pairs[:, np.abs(np.subtract(*bounds[pairs])).max(axis=1) <= slack[pairs[0]]]
    pairs = pairs[:, np.unique(pairs[0], return_index=True)[1]]
    alike = np.isclose(area[pairs[0]], area[pairs[1]], rtol=_REDRAWN, atol=0)
    return pairs[:, alike & (shapely.distance(*shapely.centroid(shapes[pairs])) <= 2 * slack[pairs[0]])]


def are_copies(stacked: Array, layer: LayerLike) -> bool:
    """Whether the ``stacked_rows`` may well be copies of each other.

    Real layers have a few shops or flats at one address, so for points more are needed, unless an id repeats.
    """
    rows, twins = stacked
    if not len(rows):
        return False
    points = shapely.get_dimensions(np.asarray(shapes_in(layer))[rows]).max() == 0
    if not points:
        usual = _STACKED_POLYGONS
    elif _are_nameless(layer.index):
        usual = _STACKED_POINTS
    else:
        usual = _STACKED_NAMED_POINTS
    return len(rows) >= max(_LEAST_STACKED, usual * len(layer)) or _share_an_id(layer, rows, twins)


def copies_note(stacked: Array, layer: LayerLike) -> Message | None:
    """A warning if ``are_copies``."""
    if not are_copies(stacked, layer):
        return None
    labels = layer.index[stacked[0]]
    ids = Advice("index the layer by their ids", "give their ids as --id")
    ties = Message(" If they are separate units, ", ids, ", or knn chooses among them by row order.")
    return Message(
        f"{len(labels):,} of {len(layer):,} rows have a neighbor at the very same place ({listing(labels)}). "
        "If they repeat units, those are their own neighbors. ",
        DECLARE_PANEL,
        Advice(
            " A graph built with by='year' links no rows of different years.", " --by year keeps years apart."
        ),
        ties if _are_nameless(layer.index) else "",
        topic="stacked",
    )


def _are_nameless(labels: pd.Index) -> bool:
    return are_row_numbers(labels) or not labels.is_unique


def _share_an_id(layer: LayerLike, rows: Array, twins: Array) -> bool:
    """Whether the index or a column has one value for each pair, and another for every other row."""
    keys = [layer.index.get_level_values(level) for level in range(layer.index.nlevels)]
    if isinstance(layer, pd.DataFrame) and len(rows) >= _LEAST_STACKED:
        keys += [pd.Index(column) for _, column in layer.items() if column.dtype.name != "geometry"]
    for key in keys:
        with suppress(TypeError, ValueError):  # cells that cannot be compared
            if _may_be_ids(key) and key[rows].equals(key[twins]) and key.delete(rows).is_unique:
                return True
    return False


def _may_be_ids(key: pd.Index) -> bool:
    """Floats may if they are written with few decimals, unlike a coordinate or a distance, which twins share too."""
    if key.dtype.kind == "f":
        values = key.to_numpy(float, na_value=np.nan)
        return bool((values.round(_ID_DECIMALS) == values).all())
    return key.dtype.kind in "iuO"
