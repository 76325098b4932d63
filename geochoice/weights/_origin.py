"""What a Graph remembers of how it was built."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import pandas as pd

from geochoice._registered import Registered
from geochoice._typing import Graph, Sparse
from geochoice.geometry.shapes import has_geometry
from geochoice.weights._regional.plans import Plans

_ATTRIBUTE = "_geochoice_origin"


class Recipe(Registered, ABC):
    """How to build a graph on any rows. A subclass is a frozen dataclass of its builder's options."""

    @abstractmethod
    def matrix(self, layer: Any) -> Sparse:
        """The weights by position."""

    @abstractmethod
    def graph(self, layer: Any) -> Graph:
        """The Graph, labeled by the layer's index, which remembers this recipe."""

    @property
    def options(self) -> dict[str, Any]:
        """What ``Recipe.named(key)`` takes to make this recipe again."""
        return dict(vars(self))


@dataclass(frozen=True, eq=False)
class Origin:
    """The units that a graph was built on, and how. libpysal's own methods return graphs without it.

    Attributes
    ----------
    layer
        A row for each of the graph's units, in its order: the geometry, and the columns that the recipe reads.
    recipe
        None if there is no rule, as for a file.
    plans
        Set if the links within shared plans were cut.
    exact
        Whether the recipe gives this very graph on ``layer``. It does not if the graph was cut from a larger one.
    """

    layer: pd.DataFrame
    recipe: Recipe | None = None
    plans: Plans | None = None
    exact: bool = True

    def is_rebuilt_on(self, frame: pd.DataFrame) -> bool:
        """Whether the recipe would give the same graph on this frame, which may have its rows in another order."""
        layer = self.layer
        if self.recipe is None or not self.exact or len(frame) != len(layer):
            return False
        if not frame.index.is_unique or not frame.index.isin(layer.index).all():
            return False
        layer = layer.iloc[layer.index.get_indexer(frame.index)]
        columns = list(layer.columns)
        if has_geometry(layer):
            columns.remove(layer.active_geometry_name)
            if not has_geometry(frame) or frame.crs != layer.crs:
                return False
            if not frame.geometry.array.geom_equals_exact(layer.geometry.array, 0).all():
                return False
        return all(name in frame.columns and frame[name].equals(layer[name]) for name in columns)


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
