"""What a Graph remembers of how it was built."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import pandas as pd

from geochoice._typing import Graph, Sparse
from geochoice.geometry.shapes import has_geometry
from geochoice.weights._regional.plans import Plans

_ATTRIBUTE = "_geochoice_origin"


@dataclass(frozen=True, eq=False)
class Origin:
    """The units that a graph was built on, and how. libpysal's own methods return graphs without it.

    Attributes
    ----------
    layer
        A row for each of the graph's units, in its order: the geometry, and the columns that ``build`` reads.
    build
        Makes the same kind of matrix for other rows. None if there is no rule, as for a file.
    plans
        Set if the links within shared plans were cut.
    """

    layer: pd.DataFrame
    build: Callable[[pd.DataFrame], Sparse] | None = None
    plans: Plans | None = None


def snapshot(layer: pd.DataFrame | gpd.GeoSeries, columns: Sequence[Any] = ()) -> pd.DataFrame:
    """A copy of a layer's geometry, if it has any, and of some columns or levels of its index."""
    if isinstance(layer, gpd.GeoSeries):
        return gpd.GeoDataFrame(geometry=layer.array.copy(), index=layer.index)
    geometry = [layer.active_geometry_name] if has_geometry(layer) else []
    levels = {name: layer.index.get_level_values(name) for name in columns if name not in layer.columns}
    return layer.assign(**levels)[list(dict.fromkeys([*columns, *geometry]))].copy()


def remember(graph: Graph, origin: Origin) -> Graph:
    setattr(graph, _ATTRIBUTE, origin)
    return graph


def origin_of(graph: object) -> Origin | None:
    return getattr(graph, _ATTRIBUTE, None)
