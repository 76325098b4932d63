"""A rule that builds a graph from geometry, and its short text, such as "queen" or "knn:6"."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Literal, cast

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geochoice._errors import Advice, InputError, Message, Option, listing, warn
from geochoice._typing import Array, Graph, LayerLike, Sparse
from geochoice.geometry.shapes import geometry_of
from geochoice.weights._alignment import copies_note, stacked_rows
from geochoice.weights._checks import (
    check_count,
    check_distance,
    codes_of,
    require_links,
    units_of,
    warn_if_degrees,
)
from geochoice.weights._convert import check_labels, link_matrix, row_numbers, to_graph
from geochoice.weights._description import TOLERANCE_ADVICE, report
from geochoice.weights._geometric.distance import nearest_links, radius_links
from geochoice.weights._geometric.points import Points
from geochoice.weights._geometric.polygons import touching
from geochoice.weights._origin import Origin, Recipe, remember, snapshot

Kind = Literal["queen", "rook", "knn", "band"]

_TEXT = re.compile(r"\s*(queen|rook|knn|band)\s*(?::\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(m)?)?\s*")


@dataclass(frozen=True)
class GraphSpec(Recipe):
    """The recipe of a graph from geometry alone.

    Attributes
    ----------
    size
        The tolerance or radius in meters, or the number of neighbors.
    by
        A column; units are linked only within each of its values.
    """

    key = "geometric"

    kind: Kind
    size: float = 0
    inverse_distance: bool = False
    by: str | None = None

    @classmethod
    def parse(cls, text: str) -> GraphSpec:
        match = _TEXT.fullmatch(str(text).lower())
        kind, number, meters = match.groups() if match else (None, None, None)
        if kind is None or (kind in ("knn", "band") and not number) or (kind == "knn" and meters):
            raise InputError(
                f'{text!r} does not name a graph. Use "queen", "rook", "queen:20" or "rook:20" (a tolerance in '
                'meters), "knn:6" (a number of neighbors) or "band:300" (a radius in meters). For a GAL or GWT '
                "file, ",
                Advice("pass geochoice.weights.read(path).", "give its path."),
            )
        size = float(number or 0)
        if kind == "knn":
            return cls("knn", check_count("k", size))
        if not math.isfinite(size) or (kind == "band" and not size):
            raise InputError(f"In {text!r}, the distance must be a number of meters above zero.")
        return cls(cast(Kind, kind), size)

    def __str__(self) -> str:
        return f"{self.kind}:{self.size:.12g}" if self.size else self.kind

    @property
    def contiguity(self) -> bool:
        return self.kind in ("queen", "rook")

    def checked_size(self, geometry: gpd.GeoSeries) -> float:
        """``size``, once it is known to suit the layer's CRS and extent."""
        if self.kind == "knn" or (self.contiguity and self.inverse_distance):
            warn_if_degrees(geometry)
        if self.kind == "knn":
            return check_count("k", self.size)
        name = "tolerance" if self.contiguity else "radius"
        return check_distance(name, self.size, geometry, zero=self.contiguity)

    def matrix(self, layer: LayerLike) -> Sparse:
        """The weights by position, without importing libpysal."""
        geometry = units_of(layer)
        size = self.checked_size(geometry)
        if self.kind == "knn" and size < len(geometry):
            require_links(
                len(geometry) * size, Message(Advice(f"k={size:,}", f"k = {size:,}")), "Use a smaller k."
            )
        if self.by is None:
            matrix, known = self._links(geometry, size, "the layer")
        else:
            matrix, known = self._links_by_group(layer, size)
        pieces = self.contiguity and self.by is None
        report(matrix, geometry.index, known, advice=self._island_advice, pieces=pieces)
        return Points.of(geometry).inverse_distances(matrix) if self.inverse_distance else matrix

    def origin(self, layer: LayerLike) -> Origin:
        columns = [] if self.by is None else [self.by]
        return Origin(snapshot(layer, columns), self)

    def graph(self, layer: LayerLike) -> Graph:
        """The Graph, labeled by the layer's index. It remembers this rule and its units' places."""
        check_labels(units_of(layer).index)
        matrix = self.matrix(layer)
        if note := copies_note(stacked_rows(matrix, geometry_of(layer)), layer):
            warn(note)
        return remember(to_graph(matrix, layer.index), self.origin(layer))

    def _links(self, geometry: gpd.GeoSeries, size: float, where: str) -> tuple[Sparse, Array]:
        """The binary matrix, and the positions of the units that have geometry."""
        if self.contiguity:
            return touching(geometry, rook=self.kind == "rook", tolerance=size)
        return (
            nearest_links(geometry, int(size), where) if self.kind == "knn" else radius_links(geometry, size)
        )

    def _links_by_group(self, layer: LayerLike, size: float) -> tuple[Sparse, Array]:
        geometry = geometry_of(layer)
        (codes, values) = codes_of(layer, self.by, "by")
        missing = codes < 0
        if missing.any():
            raise InputError(
                Option("by", self.by),
                f" is missing in {missing.sum():,} rows ({listing(layer.index[missing])}). Fill it in, or drop them.",
            )
        drawn = np.flatnonzero(np.isfinite(shapely.bounds(np.asarray(geometry.array))).all(axis=1))
        parts = []
        known = []
        links = 0
        for code, within in pd.Series(drawn).groupby(codes[drawn]):
            rows = within.to_numpy()
            block, usable = self._links(geometry.iloc[rows], size, f"{self.by} {listing([values[code]])}")
            links = links + block.nnz
            require_links(links, f"{self}", "Use fewer neighbors.")
            parts.append(rows[np.array([row_numbers(block), block.indices])])
            known.append(rows[usable])
        focal, neighbor = np.concatenate(parts, axis=1)
        return link_matrix(focal, neighbor, len(geometry)), np.sort(np.concatenate(known))

    @property
    def _island_advice(self) -> str:
        if not self.contiguity:
            return "Use a larger radius, or knn, which leaves no island."
        return f"A tolerance above {self.size:g} m would join more." if self.size else TOLERANCE_ADVICE
