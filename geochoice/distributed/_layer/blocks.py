"""From chunks of a file to blocks of arrays: the survey of the layer, and its regressors and places."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from geochoice._typing import Array
from geochoice.distributed._cluster import Future, Workers
from geochoice.distributed._layer.space import Space, dots, outermost
from geochoice.distributed._recipe import Recipe, Rows
from geochoice.formula.evaluate import report_missing, warned
from geochoice.values.suspect_codes import no_data_note


@dataclass
class Units:
    """Rows with complete regressors, as arrays.

    Attributes
    ----------
    rows
        The formula's columns, the labels and, while contiguity is yet to be found, the geometry.
    places, boxes
        See ``Space.locate``.
    """

    rows: Rows
    x: Array
    places: Array
    boxes: Array

    def __len__(self) -> int:
        return len(self.x)

    def __sizeof__(self) -> int:
        return self.rows.table.nbytes + sum(a.nbytes for a in (self.rows.numbers, *self._arrays))

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.x, self.places, self.boxes

    def take(self, which: Array) -> Units:
        return Units(self.rows.take(which), *(array[which] for array in self._arrays))

    def without_geometry(self, name: str) -> Units:
        return Units(self.rows.without([name]), self.x, self.places, self.boxes[:, :0])

    @staticmethod
    def joined(*pieces: Units) -> Units:
        arrays = zip(*(piece._arrays for piece in pieces), strict=True)
        return Units(Rows.joined([piece.rows for piece in pieces]), *map(np.concatenate, arrays))


class _Survey(NamedTuple):
    kept: int
    missing: pd.Series
    floats: set[str]
    corners: Array
    dimension: int
    extremes: dict[str, pd.DataFrame]


def _survey(rows: Rows, *, recipe: Recipe) -> _Survey:
    frame = recipe.frame(rows)
    missing = recipe.right.missing(recipe.right.select(frame))
    kept = ~missing.any(axis=1).to_numpy(bool)
    table = rows.table
    gaps = {name for name in table.column_names if table[name].null_count}
    shapes = recipe.layout.shapes(table[recipe.layout.geometry].filter(pa.array(kept)))
    return _Survey(
        int(kept.sum()),
        missing.sum(),
        {name for name in gaps if pa.types.is_integer(table[name].type)},
        outermost(shapely.bounds(shapes).reshape(-1, 2)),
        int(shapely.get_dimensions(shapes).max(initial=-1)),
        {name: _extremes(frame[name][kept]) for name in recipe.numbers},
    )


def _extremes(column: pd.Series) -> pd.DataFrame:
    """The first few rows of the lowest and highest values. A value's first row counts all that have it."""
    values = column.to_numpy(float, na_value=np.nan)
    distinct = np.unique(values)
    distinct = distinct[np.isfinite(distinct)]
    found = pd.DataFrame({"value": values}, column.index)[np.isin(values, np.r_[distinct[:8], distinct[-8:]])]
    alike = found.groupby("value")["value"]
    place = alike.cumcount().to_numpy()
    return found.assign(rows=alike.transform("size").to_numpy() * (place == 0))[place < 4]


def survey(
    workers: Workers, recipe: Recipe, chunks: list[Future], notes: list[str]
) -> tuple[Recipe, int, gpd.GeoSeries]:
    """The recipe with its column types, the number of complete rows, and the layer's landmarks."""
    found: Sequence[_Survey] = workers.collect(_survey, chunks, recipe=recipe)
    kept = sum(part.kept for part in found)
    notes += report_missing(sum(part.missing for part in found), kept, recipe.layout.rows)
    for name in recipe.numbers:
        ends = pd.concat([part.extremes[name] for part in found])
        notes += warned([*no_data_note(name, ends["value"], recipe.formula, counts=ends["rows"].to_numpy())])
    floats = tuple(sorted(set().union(*(part.floats for part in found))))
    corners = outermost(np.concatenate([part.corners for part in found]))
    marks = dots(corners, points=max(part.dimension for part in found) < 1)
    return replace(recipe, floats=floats), kept, gpd.GeoSeries(marks, crs=recipe.layout.crs)


def to_units(rows: Rows, *, recipe: Recipe, space: Space) -> Units:
    rows = recipe.complete(rows)
    name = recipe.layout.geometry
    located = space.locate(recipe.layout.shapes(rows.table[name]))
    return Units(rows if space.contiguity else rows.without([name]), recipe.matrix(rows), *located)
