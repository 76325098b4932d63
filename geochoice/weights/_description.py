"""What a graph is like: islands, components and hubs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from geochoice._errors import Advice, Message, listing, warn
from geochoice._typing import Array, LabeledGraph, Sparse
from geochoice.weights._convert import to_matrix

HUB_NEIGHBORS = 100
HUB_RATIO = 10
TOLERANCE_ADVICE = Message(
    "If gaps or streets separate the polygons, ",
    Advice("give contiguity a tolerance in meters: tolerance=0.1", "add a tolerance in meters: queen:0.1"),
    " closes hairline gaps, and ",
    Advice('tolerance=20 (or "queen:20")', "queen:20"),
    " reaches across a street.",
)


@dataclass(frozen=True, repr=False, eq=False)
class Description:
    """The shape of a graph. Print it, or read its attributes.

    Attributes
    ----------
    n
        The number of units.
    links
        The number of nonzero weights. Two mutual neighbors make two links.
    pairs
        The number of pairs of units that are linked in either direction.
    symmetric
        Whether every link has one in the other direction.
    neighbors
        Each unit's number of neighbors, by label.
    islands
        The labels of the units with no neighbor.
    components
        The number of groups with no link between them, islands included.
    component
        Each unit's group, by label; group 0 is the largest.
    hubs
        The neighbor counts, largest first, of units with at least 100 neighbors and ten times the median.
    """

    n: int
    links: int
    pairs: int
    symmetric: bool
    neighbors: pd.Series
    islands: pd.Index
    components: int
    component: pd.Series
    hubs: pd.Series

    def __repr__(self) -> str:
        return f"{self.table}\n{self.advice}".rstrip()

    @property
    def advice(self) -> str:
        """What to try if a graph of polygons has islands or falls to pieces; otherwise empty."""
        return TOLERANCE_ADVICE if len(self.islands) or _fragmented(self.component) else ""

    @property
    def table(self) -> str:
        """The counts, as lines of text."""
        counts = self.neighbors
        largest = int((self.component == 0).sum())
        direction = "all mutual" if self.symmetric else "not all mutual"
        lines = {
            "Units": f"{self.n:,}",
            "Links": f"{self.links:,} ({self.pairs:,} pairs, {direction})",
            "Neighbors": f"least {counts.min():,}, median {counts.median():,g}, mean {counts.mean():,.2f}, "
            f"most {counts.max():,}",
            "Islands": f"{len(self.islands):,}: {listing(self.islands)}" if len(self.islands) else "none",
            "Components": f"{self.components:,}"
            + (f" (the largest has {largest:,} of the units)" if self.components > 1 else ""),
            "Hubs": f"{len(self.hubs):,}: {name_hubs(self.hubs)}" if len(self.hubs) else "none",
        }
        return "\n".join(f"{name:<12}{text}" for name, text in lines.items())


def describe(graph: LabeledGraph) -> Description:
    """Count a graph's links, islands, components and hubs.

    Parameters
    ----------
    graph
        A libpysal Graph or legacy W.

    Returns
    -------
    Description
        Prints as a short table. Its attributes are ``n``, ``links``, ``pairs``, ``symmetric``,
        ``neighbors`` (a count per unit), ``islands`` (labels), ``components`` (a count), ``component``
        (each unit's) and ``hubs`` (their neighbor counts, by label).

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.weights.describe(gc.weights.knn(gc.datasets.town(), 6)).islands.empty
    True
    """
    matrix, labels = to_matrix(graph)
    linked = matrix.astype(bool)
    either_way = (linked + linked.T).nnz
    counts = np.diff(matrix.indptr).astype(int)
    count, component = connected_components(linked, directed=False)
    by_size = np.argsort(np.argsort(-np.bincount(component), kind="stable"))
    return Description(
        n=len(labels),
        links=matrix.nnz,
        pairs=(either_way - int(linked.diagonal().sum())) // 2,
        symmetric=either_way == matrix.nnz,
        neighbors=pd.Series(counts, labels, name="neighbors"),
        islands=labels[counts == 0],
        components=count,
        component=pd.Series(by_size[component], labels, name="component"),
        hubs=find_hubs(counts, labels),
    )


def find_hubs(counts: Array, labels: pd.Index) -> pd.Series:
    """The neighbor counts of the units that have far more than is usual, largest first."""
    hub = counts >= max(HUB_NEIGHBORS, HUB_RATIO * np.median(counts))
    return pd.Series(counts[hub], labels[hub], name="neighbors").sort_values(ascending=False, kind="stable")


def name_hubs(hubs: pd.Series) -> str:
    named = [f"{listing([label])} ({count:,} neighbors)" for label, count in hubs.iloc[:5].items()]
    if len(hubs) > len(named):
        named.append("...")
    return ", ".join(named)


def _fragmented(component: Any) -> bool:
    sizes = np.bincount(component)
    return len(sizes) >= 4 and 2 * sizes.max() < sizes.sum()


def report(matrix: Sparse, labels: pd.Index, known: Array, *, advice: str = "", pieces: bool = False) -> None:
    """Warn of a new graph's empty geometry, islands and hubs; with ``pieces``, also if it is shattered."""
    counts = np.diff(matrix.indptr)
    n = len(labels)
    if len(known) < n:
        empty = labels.delete(known)
        warn(
            f"{len(empty):,} of {n:,} units have empty geometry and are islands, with no neighbors: "
            f"{listing(empty)}. They stay in the graph."
        )
    islands = labels[known[counts[known] == 0]]
    if len(islands) or pieces:
        count, component = connected_components(matrix, directed=False)
        if len(islands):
            warn(
                f"{len(islands):,} of {n:,} units are islands, with no neighbors ({listing(islands)}), and the "
                f"graph has {count:,} components. Islands stay in the graph. " + advice
            )
        elif _fragmented(component[known]):
            warn(f"The graph falls into {count:,} components with no links between them. " + advice)
    hubs = find_hubs(counts, labels)
    if len(hubs):
        warn(
            f"The graph has hubs: {name_hubs(hubs)}; the median unit has {np.median(counts):g} neighbors. "
            "A hub, such as a road or a river, ties distant units together and makes a fit slow or too "
            "large for memory. "
            + Message(
                Advice("Drop such rows from the layer", "Leave them out with --drop-hubs or --where,"),
                " unless they are real units.",
            )
        )
