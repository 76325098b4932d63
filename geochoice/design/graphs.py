"""Any accepted form of weights to a sparse matrix in the order of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geochoice._errors import Advice, InputError, Message, Option, listing, warn, withheld
from geochoice._options import require_memory
from geochoice._typing import Array, GraphLike, Sparse
from geochoice.geometry.places import Places, joined_layers
from geochoice.geometry.shapes import has_geometry, shapes_in
from geochoice.values.ids import label_positions
from geochoice.values.names import counted
from geochoice.weights._alignment import copies_note, stacked_rows, units_by_place
from geochoice.weights._checks import argument
from geochoice.weights._convert import among, is_labeled, row_numbers, to_matrix
from geochoice.weights._geometric.points import label_ranks
from geochoice.weights._origin import Origin, origin_of
from geochoice.weights._regional.plans import Plans
from geochoice.weights._spec import GraphSpec

_BYTES_PER_LINK = 160  # in a model: the graph, its standardized copy, and the first products of these


@dataclass(frozen=True, eq=False)
class Source:
    """Where some rows' weights came from, so that they can take further rows.

    Attributes
    ----------
    name
        The argument's, for messages.
    units
        Each row's position among the graph's units.
    whole
        The graph's matrix and labels, if it has more units than those.
    stacked
        How many rows have a neighbor at the very same place.
    """

    name: str
    units: Array
    origin: Origin | None = None
    whole: tuple[Sparse, pd.Index] | None = None
    stacked: int = 0

    @property
    def plans(self) -> Plans | None:
        """The plans by which the graph was cut, among the rows."""
        if self.origin is None or self.origin.plans is None:
            return None
        return self.origin.plans.among(self.units)

    def extended(self, further: pd.DataFrame) -> tuple[Sparse, Source]:
        """The weights among the rows and then further ones: from the graph if it has them, or built again."""
        found = self._spare_units(further)
        origin = self.origin
        if self.whole is not None and (found >= 0).all():
            matrix = self.whole[0]
        elif origin is None or origin.recipe is None:
            raise InputError(
                "The weights in ",
                argument(self.name),
                f" have no place for the new rows {listing(further.index[found < 0])}, and no rule to link them by. "
                "Fit with text such as 'knn:6', with a graph that geochoice built, or with a Graph "
                "that also holds the new rows, under labels of their own.",
            )
        else:
            layer = self._joined(origin.layer, further[found < 0])
            with withheld():  # the islands and hubs of the graph's own units have been reported
                matrix = origin.recipe.matrix(layer)
            found[found < 0] = np.arange(len(origin.layer), len(layer))
            origin = Origin(layer, origin.recipe)
        units = np.r_[self.units, found]
        whole = None if self.whole is None else (matrix, self.whole[1])
        return _checked(among(matrix, units), self.name, []), Source(self.name, units, origin, whole)

    def _spare_units(self, further: pd.DataFrame) -> Array:
        """For each further row, the unit that the graph already has for it and no other row uses; or -1."""
        if self.whole is None:
            return np.full(len(further), -1)
        found = label_positions(further.index.to_flat_index(), self.whole[1])
        found[np.isin(found, self.units)] = -1
        if self.origin is not None and has_geometry(self.origin.layer) and has_geometry(further):
            places = Places(self.origin.layer.geometry)
            lost = (found < 0) | places.elsewhere(further.geometry, found)
            alone = len(self.origin.layer.columns) == 1  # nothing but its place says which unit a row is
            found[lost] = places.find(further.geometry[lost]) if alone else -1
        found[np.isin(found, self.units) | pd.Index(found).duplicated()] = -1
        return found

    def _joined(self, layer: pd.DataFrame, further: pd.DataFrame) -> pd.DataFrame:
        """The graph's units and further ones, labeled by rank so that ties fall as they did."""
        geometry = layer.active_geometry_name if has_geometry(layer) else None

        def is_given(column: str) -> bool:
            return has_geometry(further) if column == geometry else column in further

        lacking = [column for column in layer.columns if not is_given(column)]
        if lacking:
            raise InputError(
                f"The new rows need {listing(lacking)} to find their neighbors in ", argument(self.name), "."
            )
        ranks = np.r_[label_ranks(layer.index), len(layer) + label_ranks(further.index)]
        return joined_layers(layer, further).set_axis(ranks)


def aligned_graph(
    graph: GraphLike | GraphSpec,
    frame: pd.DataFrame,
    *,
    name: str,
    kept: Array | None = None,
    notes: list[str] | None = None,
) -> Sparse:
    """The weights among the kept rows of a frame, in their order and not yet standardized.

    Parameters
    ----------
    graph
        A Graph or W is matched to the frame's index, a matrix by position, and both are checked against the
        rows' places. Text such as ``"knn:6"`` is built on the kept rows' geometry.
    name
        The argument's, for messages.
    kept
        Which rows of the frame are used. By default all.
    notes
        Gets each warning that it does not hold yet.
    """
    return align(graph, frame, name=name, kept=kept, notes=notes)[0]


def align(
    graph: Any, frame: pd.DataFrame, *, name: str, kept: Array | None, notes: list[str] | None
) -> tuple[Sparse, Source]:
    """As ``aligned_graph``, with what is needed to add rows later."""
    rows = np.arange(len(frame)) if kept is None else np.flatnonzero(kept)
    shapes = shapes_in(frame)
    geometry = None if shapes is None else shapes.iloc[rows]
    warnings: list[str] = []
    if isinstance(graph, str | GraphSpec):
        matrix, source = _built(graph, frame, rows, name)
    else:
        matrix, labels, units = _matched(graph, frame, name)
        units = units[rows]
        origin = origin_of(graph)
        if geometry is not None:
            units = units_by_place(matrix, labels, origin, units, geometry, rows, name, warnings)
        spare = labels is not None and len(labels) > len(units)
        source = Source(name, units, origin, (matrix, labels) if spare else None)
        matrix = among(matrix, units)
    matrix = _checked(matrix, name, warnings)
    stacked = np.empty(0) if geometry is None else stacked_rows(matrix, geometry)
    if stacked.size:
        source = replace(source, stacked=stacked.shape[1])
        note = copies_note(stacked, frame.iloc[rows])
        if note:
            warnings.append(note)
    told = [] if notes is None else notes
    for text in warnings:
        if text not in told:
            warn(text)
            told.append(text)
    return matrix, source


def _built(rule: str | GraphSpec, frame: pd.DataFrame, rows: Array, name: str) -> tuple[Sparse, Source]:
    if not has_geometry(frame):
        raise InputError(
            Option(name, str(rule)),
            " needs ",
            Advice(
                "a GeoDataFrame with geometry. Pass one, or a Graph.",
                "geometry. Add it with --join and --on.",
            ),
        )
    spec = GraphSpec.parse(rule) if isinstance(rule, str) else rule
    n = len(rows)
    if spec.kind == "knn" and spec.size < n:
        what = f"A model with the {n * spec.size:,} links of {spec}"
        require_memory(n * spec.size * _BYTES_PER_LINK, what, "Use a smaller k.")
    layer = frame if n == len(frame) else frame.iloc[rows]
    return spec.matrix(layer), Source(name, np.arange(n), spec.origin(layer))


def _matched(graph: Any, frame: pd.DataFrame, name: str) -> tuple[Sparse, pd.Index | None, Array]:
    """The graph's matrix, its labels if it has any, and the unit that they give each row."""
    if is_labeled(graph):
        matrix, labels = to_matrix(graph)
        return matrix, labels, _positions(labels, frame.index, name)
    if not (sparse.issparse(graph) or isinstance(graph, np.ndarray)):
        raise InputError(
            f"{name} must be a libpysal Graph or W, a SciPy sparse matrix, or text such as 'queen', 'knn:6' or "
            f"'band:300', not {type(graph).__name__}."
        )
    if graph.shape != (len(frame), len(frame)):
        raise InputError(
            f"{name} is a matrix of shape {graph.shape}, but the data has {len(frame):,} rows. A matrix is "
            "matched by position; pass a libpysal Graph to match by label."
        )
    return sparse.csr_array(graph, dtype=float, copy=True), None, np.arange(len(frame))


def row_standardized(matrix: Sparse) -> Sparse:
    """Rows that sum to one. An island's row stays zero."""
    scale = np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
    return sparse.csr_array((matrix.data / scale, matrix.indices, matrix.indptr), matrix.shape)


def graph_facts(matrix: Sparse) -> str:
    """Neighbors, islands and components, in one line for a summary."""
    degree = np.diff(matrix.indptr)
    islands = int((degree == 0).sum())
    components = connected_components(matrix, directed=False)[0]
    return f"{degree.mean():.1f} neighbors on average, {counted(islands, 'island')}, {counted(components, 'component')}"


def _positions(labels: pd.Index, index: pd.Index, name: str) -> Array:
    if not index.is_unique:
        raise InputError(
            f"The data's index has repeated labels ({listing(index[index.duplicated()].unique())}), so rows cannot "
            f"be matched to {name}. Give each row its own label, then build the graph."
        )
    positions = label_positions(index, labels)
    unknown = positions < 0
    if unknown.any():
        raise InputError(
            f"{unknown.sum():,} of the data's {len(index):,} labels are not in {name}: {listing(index[unknown])}. "
            f"Its labels look like {listing(labels, 3)}. Graphs are matched to rows by label: build the graph on "
            "this layer, or index the layer by the graph's ids with set_index."
        )
    return positions


def _checked(matrix: Sparse, name: str, notes: list[str]) -> Sparse:
    """A copy without self-links or stored zeros, once the other weights are known to be usable."""
    matrix = matrix.copy()
    own = row_numbers(matrix) == matrix.indices
    count = np.count_nonzero(matrix.data[own])
    if count:
        notes.append(
            Message(
                f"{count:,} units are their own neighbors in ", argument(name), "; those links are left out."
            )
        )
    matrix.data[own] = 0
    if not (np.isfinite(matrix.data) & (matrix.data >= 0)).all():
        raise InputError(
            argument(name), " has negative, infinite or missing weights. Weights must be zero or more."
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not matrix.nnz:
        raise InputError(
            argument(name),
            " has no links among these rows. For polygons with gaps between them, ",
            Advice(
                "give contiguity a tolerance; for points, use knn",
                "add a tolerance, as in queen:20; for points, use knn:6",
            ),
            " or a wider distance band.",
        )
    return matrix
