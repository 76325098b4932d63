"""Cutting the links between units that share a plan."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geochoice._errors import InputError, listing, warn
from geochoice._typing import Array, Graph, LabeledGraph, LayerLike, Sparse
from geochoice.geometry.projection import Ruler, flatten, in_degrees, ruler_for
from geochoice.geometry.shapes import has_geometry, repair
from geochoice.values.ids import id_codes, label_positions
from geochoice.weights._alignment import units_by_place
from geochoice.weights._checks import both_extents, column_of, in_one_crs, units_of
from geochoice.weights._convert import among, check_labels, to_graph, to_matrix
from geochoice.weights._origin import Origin, Recipe, origin_of, remember, snapshot
from geochoice.weights._regional.plans import Plans

_SLIVER = 0.01  # meters; a thinner overlap is a common border that was rounded
_SLIVER_DEGREES = 1e-8
_PLACEHOLDERS = {"0", "0.0", "-1", "-1.0", "-9999", "-", "no", "none", "null", "na", "n/a", "nan"}


def drop_shared_plans(
    graph: LabeledGraph, layer: LayerLike | pd.DataFrame, plans: LayerLike | str, *, min_share: float = 0
) -> Graph:
    """Cut the links between units that share a plan.

    A plan that crosses a border gives both units the same outcome by construction, which would pass for
    imitation. Cutting such links turns the weights of types 1 and 2 into those of types 3 and 4 in
    Hoshino, "GMM Estimation of Spatial Autoregressive Probit Models". If the outcome is having a plan, the
    cut graph depends on it, and the spatial parameter can be far from zero with no imitation at all. A
    fit warns of that; judge the parameter by its ``plan_test``.

    Parameters
    ----------
    graph
        A libpysal Graph or W that is labeled by the layer's index.
    layer
        The units, in any order. If it has only some of the graph's units, so has the result.
    plans
        A polygon layer with one row per plan, in any CRS; plans may overlap. A unit is in a plan if
        their interiors overlap: touching, or a sliver under a centimeter wide, is not enough. Or the name
        of a column that holds each unit's plan, or a list of its plans, and is missing or blank for none.
    min_share
        With a plan layer, the least share of a unit's area that must lie in the plan. Use 0.01 or so
        where the two layers were drawn separately and their borders do not quite agree.

    Returns
    -------
    libpysal.graph.Graph
        The other links with their weights. A unit that loses every link stays as an island.

    Examples
    --------
    >>> import geochoice as gc
    >>> town = gc.datasets.town()
    >>> w = gc.weights.knn(town, 6)
    >>> cut = gc.weights.drop_shared_plans(w, town, "district")
    >>> print(cut.nonzero < w.nonzero)
    True
    """
    if not isinstance(layer, pd.DataFrame | gpd.GeoSeries):
        raise InputError(f"layer must be a GeoDataFrame, not a {type(layer).__name__}.")
    if not (isinstance(min_share, int | float | np.floating) and 0 <= min_share <= 1):
        raise InputError(f"min_share must be a number from 0 to 1, not {min_share!r}.")
    check_labels(layer.index)
    matrix, labels = to_matrix(graph)
    position = label_positions(labels, layer.index.to_flat_index())
    units = np.flatnonzero(position >= 0)
    if len(units) < len(labels) and (len(units) < len(layer) or not len(layer)):
        raise InputError(
            f"The graph and the layer have different labels: {listing(labels[position < 0])} are only in "
            f"the graph, and {listing(layer.index.delete(position[units]))} only in the layer. "
            "Build the graph from this layer."
        )
    rows = position[units]
    origin = origin_of(graph)
    notes = list[str]()
    member = _membership(layer, plans, min_share)[rows]
    kept = labels[units]
    basis = snapshot(layer, [] if isinstance(plans, pd.DataFrame | gpd.GeoSeries) else [plans]).iloc[rows]
    if has_geometry(basis):
        units = units_by_place(matrix, labels, origin, units, basis.geometry, rows, "graph", notes)
    for note in notes:
        warn(note)
    cut = Plans(among(matrix, units), member)
    if origin is not None and origin.plans is not None:  # cut before, by other plans
        earlier = origin.plans.among(units)
        cut = Plans(earlier.uncut, sparse.hstack([earlier.member, member], format="csr"))
    cut_graph = to_graph(cut.cut(), kept)
    if origin is None or origin.recipe is None:
        return remember(cut_graph, Origin(basis, None, cut))
    areas = plans.geometry.copy() if isinstance(plans, pd.DataFrame | gpd.GeoSeries) else plans
    recipe = WithoutSharedPlans(origin.recipe.key, origin.recipe.options, areas, min_share)
    basis = _with_columns(basis, origin.layer.iloc[units].set_axis(basis.index))
    return remember(cut_graph, Origin(basis, recipe, cut, exact=origin.is_rebuilt_on(basis)))


@dataclass(frozen=True, eq=False)
class WithoutSharedPlans(Recipe):
    """The key and options of the uncut graph's recipe, and the further arguments of ``drop_shared_plans``."""

    key = "drop_shared_plans"

    uncut_key: str
    uncut_options: dict[str, Any]
    plans: Any
    min_share: float

    @property
    def _uncut(self) -> Recipe:
        return Recipe.named(self.uncut_key)(**self.uncut_options)

    def graph(self, layer: Any) -> Graph:
        return drop_shared_plans(self._uncut.graph(layer), layer, self.plans, min_share=self.min_share)

    def matrix(self, layer: Any) -> Sparse:
        return Plans(self._uncut.matrix(layer), _membership(layer, self.plans, self.min_share)).cut()


def _with_columns(layer: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """The columns of two frames of the same rows, with one geometry: the first's if it has any."""
    if not has_geometry(layer):
        layer, other = other, layer
    further = pd.DataFrame(other).select_dtypes(exclude="geometry")
    return layer.join(further.loc[:, ~further.columns.isin(layer.columns)])


def _membership(layer: Any, plans: Any, min_share: float) -> Sparse:
    """Which units (rows) are in which plans (columns)."""
    if isinstance(plans, pd.DataFrame | gpd.GeoSeries):
        unit, plan = _overlay(units_of(layer), units_of(plans, "The plan layer"), min_share)
    else:
        unit, plan = _listed(column_of(layer, plans, "plans (if it is not a polygon layer)"))
    shape = (len(layer), plan.max(initial=0) + 1)
    return sparse.csr_array((np.ones(len(unit), bool), (unit, plan)), shape=shape)


def _listed(column: pd.Series) -> tuple[Array, Array]:
    """The unit and plan of each membership in a column."""
    if pd.api.types.infer_dtype(column) == "boolean":
        raise InputError(
            f"Column {column.name!r} says whether a unit has a plan, not which. Give a column that names "
            "each unit's plan and is missing for none, or the plans as a polygon layer."
        )
    values = column.reset_index(drop=True).astype(object).explode().dropna()
    values = values.map(lambda value: value.strip() if isinstance(value, str) else value)
    values = values[values != ""]
    plan, names = id_codes(values, sort=False)
    for name, count in zip(names, np.bincount(plan), strict=True):
        if 2 * count > len(column) and str(name).lower() in _PLACEHOLDERS:
            warn(
                f"{count:,} of {len(column):,} units have {name!r} in column {column.name!r}, and are taken "
                "to share that plan. If it means no plan, replace it with a missing value."
            )
    return values.index.to_numpy(int), plan


def _overlay(layer: gpd.GeoSeries, plans: gpd.GeoSeries, min_share: float) -> tuple[Array, Array]:
    """The unit and plan of each membership in a plan layer."""
    if shapely.get_dimensions(np.asarray(plans.array)).max() < 2:
        raise InputError("The plan layer has no polygons. Give the plans' areas, or buffer it first.")
    here, there = in_one_crs(layer, plans, "plan")
    units = np.asarray(here.array)
    areas = shapely.force_2d(np.asarray(there.array))
    ruler = ruler_for(here.crs, shapely.bounds(units))
    if ruler.wraps:
        ruler_for(there.crs, shapely.bounds(areas))  # refuses coordinates that are not degrees
        units, areas = _across_the_seam(units, areas, ruler)
        sliver = _SLIVER_DEGREES
    else:
        sliver = _SLIVER / ruler.unit if here.crs else 1e-9 * np.nanmax(np.abs(shapely.bounds(units)))
    units = repair(units)
    areas = repair(areas)
    plan, unit = shapely.STRtree(units).query(areas, "dwithin", sliver)
    if not len(plan):
        raise InputError(
            f"No plan meets any unit. {both_extents(layer, plans, 'plan')} Check that both layers have "
            "their true CRS and cover the same place."
        )
    inside = _overlap(units[unit], areas[plan], sliver, min_share)
    unit = unit[inside]
    plan = plan[inside]
    if ruler.wraps and len(unit):
        # An edge may have been drawn straight in degrees or on the ground. The other way of drawing it
        # makes slivers, so an overlap must be there in both.
        used, unit_at = np.unique(unit, return_inverse=True)
        middle = ruler.geocentric(shapely.bounds(units[used])[:, :2])
        flat = [
            repair(shapely.transform(shapes, lambda xy: flatten(ruler.geocentric(xy), middle)))
            for shapes in (units[used], areas)
        ]
        inside = _overlap(flat[0][unit_at], flat[1][plan], _SLIVER, 0)
        unit = unit[inside]
        plan = plan[inside]
    return unit, plan


def _overlap(units: Array, areas: Array, sliver: float, min_share: float) -> Array:
    """Whether each unit reaches into its area. The areas are prepared, so they must be copies."""
    shapely.prepare(areas)
    inside = shapely.contains_properly(areas, units)
    edge = np.flatnonzero(~inside)
    area = areas[edge]
    shape = units[edge]
    common = shapely.intersection(area, shape)
    overlap = shapely.area(common)
    thick = overlap > sliver * shapely.length(common) / 2
    inside[edge] = thick & (overlap >= min_share * (1 - 1e-6) * shapely.area(shape))
    lines = shapely.get_dimensions(shape) == 1
    inside[edge[lines]] = shapely.relate_pattern(area[lines], shape[lines], "T********")
    return inside


def _across_the_seam(units: Array, areas: Array, ruler: Ruler) -> tuple[Array, Array]:
    """Both layers in degrees; if either runs past the 180th meridian, so does what lies just beyond it."""
    shapes = in_degrees(np.r_[units, areas], ruler)
    east = shapely.bounds(shapes)[:, 2]
    if (east > 180).any():
        shapes[east < -90] = shapely.transform(shapes[east < -90], lambda xy: xy + np.array([360, 0]))
    return shapes[: len(units)], shapes[len(units) :]
