"""Graphs that link units in different regions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, check_choice, listing, warn
from geochoice._typing import Array, Graph, LabeledGraph, Sparse
from geochoice.values.ids import label_positions
from geochoice.weights._checks import (
    check_count,
    codes_of,
    numbers_of,
    require_links,
    units_of,
    warn_if_degrees,
)
from geochoice.weights._convert import check_labels, link_matrix, to_graph, to_matrix
from geochoice.weights._geometric.points import Points, label_ranks
from geochoice.weights._origin import Origin, Recipe, remember, snapshot
from geochoice.weights._regional import matching as _matching
from geochoice.weights._regional.adjacency import adjacent_regions


def between_regions(
    layer: pd.DataFrame,
    region: str,
    *,
    parent: str | None = None,
    rule: Literal["all", "adjacent", "larger", "largest"] = "all",
    size: str | Mapping[Any, float] | pd.Series | None = None,
    similar: Sequence[str] | str = (),
    exact: Sequence[str] | str = (),
    k: int | None = 10,
    adjacency: LabeledGraph | None = None,
) -> Graph:
    """Link each unit to the k most similar units in other regions.

    These are the matrices M1 to M4 of Geniaux and Diallo, "Spatial logit for large samples with local
    spatial lag and regional spatial random effects using linearized GMM", for spillovers between
    municipalities. Use one as a second lag: ``lag=[local, regional]``.

    Parameters
    ----------
    layer
        The units. Geometry is needed only to find adjacent regions, or when ``similar`` is empty.
    region
        The column that names each unit's region. Units of one region are never linked.
    parent
        The column that names each region's higher jurisdiction; links stay inside one. By default all
        regions are in the same.
    rule
        The regions in which a unit looks: ``"all"`` the others (M1), the ``"adjacent"`` ones (M2), the
        strictly ``"larger"`` ones (M3), or the ``"largest"`` (M4). Under the last two, the units of the
        largest region are islands.
    size
        For ``"larger"`` and ``"largest"``: a column with the size of each unit's region, such as its
        population, or a dict or Series from region to size.
    similar
        Numeric columns, compared by Mahalanobis distance with their covariance over the whole layer.
        With none, the nearest units on the ground are the most similar.
    exact
        Columns in which linked units must be equal.
    k
        How many units to keep, or all that qualify if they are fewer. ``None`` keeps all.
    adjacency
        For ``"adjacent"``: a graph that is labeled by region. By default two regions are adjacent where
        their polygons touch or lie across a street from each other (up to 50 m), or where two of their
        points have no other point between them.

    Returns
    -------
    libpysal.graph.Graph
        Binary, labeled by the layer's index, and in general not symmetric. A unit with a missing value
        in a column that is used is an island, with a warning.

    Examples
    --------
    >>> import geochoice as gc
    >>> regional = gc.weights.between_regions(gc.datasets.town(), "district", similar=["slope"], k=3)
    >>> gc.weights.describe(regional).neighbors.unique().tolist()
    [3]
    """
    check_choice("rule", rule, ("all", "adjacent", "larger", "largest"))
    if not isinstance(layer, pd.DataFrame) or not len(layer):
        raise InputError("layer must be a GeoDataFrame or DataFrame with a row for each unit.")
    if size is None and rule in ("larger", "largest"):
        raise InputError(f"rule={rule!r} needs size=, the column with each region's size (its population).")
    if adjacency is not None and rule != "adjacent":
        raise InputError(f'adjacency is used only with rule="adjacent", not with rule={rule!r}.')
    k = None if k is None else check_count("k", k)
    check_labels(layer.index)
    order = np.argsort(label_ranks(layer.index))  # so that nothing depends on the order of the rows
    frame = layer.iloc[order]

    code, names = codes_of(frame, region, "region")
    family = np.zeros(len(frame), int)
    missing = {region: code < 0}
    if parent is not None:
        family = _per_region(codes_of(frame, parent, "parent")[0], code, names, parent)
        missing[parent] = (family < 0) & (code >= 0)
    rank = code
    if rule in ("larger", "largest"):
        rank = _size_ranks(frame, size, code, names)
        missing[size if isinstance(size, str) else "size"] = (rank < 0) & (code >= 0)
    stratum = family
    for column in _names(exact):
        value = codes_of(frame, column, "exact")[0]
        missing[column] = value < 0
        stratum = pd.factorize(stratum * (len(frame) + 1) + value)[0]
    traits, resolution = _traits(frame, _names(similar) if k else None, missing)
    usable = _complete(missing, frame.index)
    if k and len(_names(similar)):
        traits = _matching.whiten(traits, usable)

    adjacent = _adjacent_regions(frame, code, names, adjacency) if rule == "adjacent" else None
    leads = rank == pd.Series(rank).groupby(family).transform("max").to_numpy()

    def blocks() -> Iterator[_matching.Block]:
        for units in _matching.groups(usable, stratum):
            if rule == "adjacent":
                yield from _matching.adjacent_blocks(units, code, adjacent)
            elif rule != "largest":
                yield from _matching.unlike_blocks(units, rank, upward=rule == "larger")
            elif leads[units].any():
                yield _matching.Block(units[~leads[units]], units[leads[units]])
                yield from _matching.unlike_blocks(units[leads[units]], code, upward=False)

    if k is None:
        require_links(sum(block.links for block in blocks()), "k=None", "Keep the most similar with k=10.")
        rows, cols = _matching.all_links(blocks())
    else:
        k = min(k, len(usable))
        require_links(len(frame) * k, f"k={k:,}", "Use a smaller k.")
        rows, cols = _matching.best_links(blocks(), traits, k, resolution)
    if not len(rows):
        warn(
            f"No unit has a neighbor in another region under rule={rule!r}. Check that {region!r} has "
            "several regions in a parent, and that the exact columns have values in common between them."
        )
    graph = to_graph(link_matrix(order[rows], order[cols], len(frame)), layer.index)
    recipe = BetweenRegions(region, parent, rule, copy(size), _names(similar), _names(exact), k, adjacency)
    used = [name for name in missing if name in layer.columns]
    return remember(graph, Origin(snapshot(layer, used), recipe))


@dataclass(frozen=True, eq=False)
class BetweenRegions(Recipe):
    """The arguments of ``between_regions``."""

    key = "between_regions"

    region: str
    parent: str | None
    rule: str
    size: Any
    similar: list[str]
    exact: list[str]
    k: int | None
    adjacency: LabeledGraph | None

    def graph(self, layer: Any) -> Graph:
        return between_regions(layer, **self.options)

    def matrix(self, layer: Any) -> Sparse:
        return to_matrix(self.graph(layer))[0]


def _names(columns: Any) -> list[Any]:
    if columns is None:
        return []
    return list(columns) if pd.api.types.is_list_like(columns) else [columns]


def _per_region(value: Array, code: Array, names: pd.Index, column: str, advice: str = "") -> Array:
    """Coded values that describe regions, spread to the units that lack them."""
    grouped = pd.Series(np.where((value < 0) | (code < 0), np.nan, value)).groupby(code)
    mixed = grouped.nunique().loc[lambda count: count > 1].index
    if len(mixed):
        raise InputError(
            f"Column {column!r} must have one value in each region, but it varies in {listing(names[mixed])}. "
            + (advice or "If different regions have the same name, give each its own.")
        )
    return grouped.transform("max").fillna(-1).to_numpy(int)


def _size_ranks(frame: pd.DataFrame, size: Any, code: Array, names: pd.Index) -> Array:
    if not isinstance(size, Mapping | pd.Series):
        ranks = pd.factorize(numbers_of(frame, size, "size"), sort=True)[0]
        advice = Message(
            Advice(
                f"To add it up by region, use layer.groupby(region)[{size!r}].transform('sum').",
                "Add it up by region first.",
            )
        )
        return _per_region(ranks, code, names, size, advice)
    table = pd.Series(size, name="size").to_frame()
    at = _find(names, table.index, "size")
    return np.where(code < 0, -1, pd.factorize(numbers_of(table, "size", "size")[at], sort=True)[0][code])


def _find(names: pd.Index, labels: pd.Index, option: str) -> Array:
    """The position of each region among an option's labels."""
    if not labels.is_unique:
        raise InputError(
            f"{option} has these regions more than once: {listing(labels[labels.duplicated()])}."
        )
    at = label_positions(names, labels)
    if (at < 0).any():
        raise InputError(
            f"{option} must be labeled by region, but it lacks {listing(names[at < 0])}. Its labels are "
            f"{listing(labels)}."
        )
    return at


def _traits(frame: pd.DataFrame, similar: list[Any] | None, missing: dict[Any, Array]) -> tuple[Array, float]:
    """What units are compared by, and the difference that is only rounding. Adds to ``missing``."""
    if similar is None:
        return np.empty((len(frame), 0)), 0
    if similar:
        values = np.column_stack([numbers_of(frame, column, "similar") for column in similar])
        missing.update(zip(similar, np.isnan(values).T, strict=True))
        return values, 1e-10
    geometry = units_of(frame, "With no similar= columns the nearest units are kept, but the layer")
    warn_if_degrees(geometry)
    points = Points.of(geometry)
    missing[geometry.name] = np.isnan(points.xyz[:, 0])
    return points.xyz, points.resolution


def _complete(missing: dict[Any, Array], labels: pd.Index) -> Array:
    lacking = np.any(list(missing.values()), axis=0)
    counts = ", ".join(f"{rows.sum():,} in {column!r}" for column, rows in missing.items() if rows.any())
    if lacking.all():
        raise InputError(f"Every unit has a missing value ({counts}). Fill them in, or use other columns.")
    if lacking.any():
        warn(
            f"{lacking.sum():,} of {len(labels):,} units have missing values ({counts}) and are islands, "
            f"with no neighbors: {listing(labels[lacking])}."
        )
    return np.flatnonzero(~lacking)


def _adjacent_regions(frame: pd.DataFrame, code: Array, names: pd.Index, adjacency: Any) -> Sparse:
    if adjacency is not None:
        matrix, labels = to_matrix(adjacency)
        at = _find(names, labels, "adjacency")
        return matrix[at][:, at].sorted_indices()
    geometry = units_of(frame, 'rule="adjacent" needs geometry or adjacency=, but the layer')
    adjacent = adjacent_regions(geometry, code, len(names))
    alone = names[np.diff(adjacent.indptr) == 0]
    if len(alone):
        warn(
            f"{len(alone):,} of {len(names):,} regions are adjacent to no other, so their units are islands: "
            f"{listing(alone)}. If a river or a gap in the layer separates them, "
            + Message(
                Advice(
                    "pass adjacency= a graph of "
                    "the regions, such as contiguity(layer.dissolve(region), tolerance=200).",
                    "use another rule.",
                )
            )
        )
    return adjacent
