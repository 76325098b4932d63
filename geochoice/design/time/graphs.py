"""Graphs that link the rows of one period only."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import Advice, InputError, Message, Option, warn, withheld
from geochoice._typing import Array, Sparse
from geochoice.design.graphs import Source, align
from geochoice.design.time.panel import Panel
from geochoice.weights._checks import argument
from geochoice.weights._convert import among, is_labeled, to_matrix
from geochoice.weights._origin import origin_of
from geochoice.weights._regional.plans import Plans
from geochoice.weights._spec import GraphSpec


def align_in_periods(
    graph: Any, frame: pd.DataFrame, *, name: str, kept: Array, notes: list[str], panel: Panel
) -> tuple[Sparse, Source]:
    """As ``align``, for a panel's kept rows.

    Text is built on each period's rows. A Graph of the units serves for every period. Any other graph is one of
    the rows, and loses its links between periods.
    """
    period = panel.frame_period[kept]
    rule = GraphSpec.parse(graph) if isinstance(graph, str) else graph
    if isinstance(rule, GraphSpec) and (panel.frame_unit is None or _differs_by_period(rule)):
        matrix = _built_by_period(rule, frame, np.flatnonzero(kept), panel, name, notes)
    elif panel.frame_unit is not None and (isinstance(rule, GraphSpec) or _is_of_units(graph, frame, panel)):
        matrix = in_every_period(unit_graph(graph, frame, panel, name, notes), panel.frame_unit[kept], period)
    else:
        matrix = _without_links_across(graph, frame, kept, period, name, notes)
    if not matrix.nnz:
        raise InputError(argument(name), " links no two rows of one period.")
    return matrix, Source(name, np.arange(len(period)))


def _differs_by_period(rule: GraphSpec) -> bool:
    """Whether two units' link depends on more than their places: on the others present, or on a column."""
    return rule.kind == "knn" or rule.by is not None


def unit_graph(graph: Any, frame: pd.DataFrame, panel: Panel, name: str, notes: list[str]) -> Sparse:
    """The weights among all of a panel's units, in the order of ``panel.units``."""
    if isinstance(graph, str | GraphSpec) or _is_of_units(graph, frame, panel):
        if not (isinstance(graph, str | GraphSpec) or is_labeled(graph)):
            raise InputError(
                argument(name),
                f" is a matrix of shape {np.shape(graph)}, but the data has {len(frame):,} rows, and positions do not "
                f"say which unit is which. Pass a Graph that is labeled by the values of {panel.unit!r}.",
            )
        return align(graph, panel.unit_layer(frame), name=name, kept=None, notes=notes)[0]
    assert panel.frame_unit is not None and panel.units is not None
    links = align(graph, frame, name=name, kept=None, notes=notes)[0].tocoo()
    pairs = pd.DataFrame(
        {"i": panel.frame_unit[links.row], "j": panel.frame_unit[links.col], "w": links.data}
    )
    strongest = pairs[pairs["i"] != pairs["j"]].groupby(["i", "j"], as_index=False)["w"].max()
    return sparse.csr_array((strongest["w"], (strongest["i"], strongest["j"])), (len(panel.units),) * 2)


def in_every_period(of_units: Sparse, units: Array, period: Array) -> Sparse:
    """The weights among rows, given each one's unit and period, from those among the units."""
    return _side_by_side(period, lambda rows: among(of_units, units[rows]))


def plans_of(graph: Any, frame: pd.DataFrame, panel: Panel) -> tuple[Plans, bool] | None:
    """The plans that have cut a graph, if any; and whether they are among the units, and not the kept rows."""
    origin = origin_of(graph)
    if origin is None or origin.plans is None:
        return None
    of_units = panel.units is not None and _is_of_units(graph, frame, panel)
    layer, kept = (panel.unit_layer(frame), None) if of_units else (frame, panel.kept)
    with withheld():  # the graph was reviewed when the model's weights were made of it
        plans = align(graph, layer, name="lag", kept=kept, notes=[])[1].plans
    assert plans is not None
    return plans, of_units


def _is_of_units(graph: Any, frame: pd.DataFrame, panel: Panel) -> bool:
    """Whether a graph is one of the panel's units, and not of its rows.

    Rows and units may both be numbered from zero. If the labels fit both, a graph of the rows shows itself by
    linking rows of one period, or of one unit.
    """
    if not is_labeled(graph):
        return hasattr(graph, "shape") and graph.shape[0] != len(frame)
    assert panel.units is not None and panel.frame_unit is not None
    matrix, labels = to_matrix(graph)
    if not (frame.index.is_unique and frame.index.isin(labels).all()):
        return True
    if len(labels) == len(frame) or not panel.units.isin(labels).all():
        return False
    links = among(matrix, labels.get_indexer(frame.index)).tocoo()
    same_period = panel.frame_period[links.row] == panel.frame_period[links.col]
    same_unit = panel.frame_unit[links.row] == panel.frame_unit[links.col]
    return not (same_period | same_unit).all()


def _side_by_side(period: Array, block_of: Callable[[Array], Sparse]) -> Sparse:
    """The matrix whose links among each period's rows are ``block_of`` their positions."""
    groups = [np.flatnonzero(period == each) for each in np.unique(period)]
    by_period = sparse.csr_array(sparse.block_diag([block_of(rows) for rows in groups], format="csr"))
    return among(by_period, np.argsort(np.concatenate(groups)))


def _built_by_period(
    rule: GraphSpec, frame: pd.DataFrame, rows: Array, panel: Panel, name: str, notes: list[str]
) -> Sparse:
    """Units' ids break ties, and periods with the same units share one graph. Only the first build warns."""
    built: dict[bytes, Sparse] = {}

    def block_of(positions: Array) -> Sparse:
        own = rows[positions]
        keys = own if panel.frame_unit is None else panel.frame_unit[own]
        by_key = np.argsort(keys)
        key = (keys if rule.by is None else own)[by_key].tobytes()
        if key not in built:
            layer = frame.iloc[own[by_key]]
            if panel.units is not None:
                layer = layer.set_axis(panel.units[keys[by_key]].rename(None))
            built[key] = _one_period(rule, layer, name, None if built else notes)
        return among(built[key], np.argsort(by_key))

    return _side_by_side(panel.frame_period[rows], block_of)


def _one_period(rule: GraphSpec, layer: pd.DataFrame, name: str, notes: list[str] | None) -> Sparse:
    """A late period may have few units left, so fewer neighbors than were asked for, or none."""
    if notes is not None and len(layer) > 1:
        return align(rule, layer, name=name, kept=None, notes=notes)[0]
    if len(layer) == 1:
        return sparse.csr_array((1, 1))
    if rule.kind == "knn":
        rule = replace(rule, size=min(rule.size, len(layer) - 1))
    with withheld():
        return rule.matrix(layer)


def _without_links_across(
    graph: Any, frame: pd.DataFrame, kept: Array, period: Array, name: str, notes: list[str]
) -> Sparse:
    links = align(graph, frame, name=name, kept=kept, notes=notes)[0].tocoo()
    within = period[links.row] == period[links.col]
    if not within.all():
        note = Message(
            f"{(~within).sum():,} of the {len(within):,} links in ",
            argument(name),
            " join rows of different periods, and are left out. So rows may have too few neighbors. Give ",
            Option(name, "knn:6"),
            Advice(" or other text, or a Graph of the units.", " or the like."),
        )
        warn(note)
        notes.append(note)
    return sparse.csr_array((links.data[within], (links.row[within], links.col[within])), links.shape)
