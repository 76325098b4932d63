"""From a layer with classes at several dates to a fitted model of their changes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import InputError, Option, listing
from geochoice._typing import GraphLike
from geochoice.design.choice import choice_design
from geochoice.design.identification import check_rank
from geochoice.design.rows import positions_of
from geochoice.formula.columns import require_frame
from geochoice.formula.evaluate import parse_formula
from geochoice.models.change._history import Dates, History
from geochoice.models.change._neighborhood import Neighborhood
from geochoice.models.change._origin import Origin, Setting
from geochoice.models.change._result import RARE, TransitionResult
from geochoice.models.index.model import build_components
from geochoice.models.specification import component_parts


def transitions(
    formula: str,
    layer: pd.DataFrame,
    *,
    dates: Dates,
    year_built: Hashable | None = None,
    graph: GraphLike = "queen",
    distances: Sequence[float] | None = None,
    field: bool | float = True,
    carry: float | None = None,
) -> TransitionResult:
    """Fit P(a becomes b in a period) = Φ(Xβ + neighbors' classes + field), for each change that was seen.

    The units of each class get a sequential probit over the classes that they became. A change that was never
    seen has probability zero, and one seen fewer than 20 times has a constant rate.

    Parameters
    ----------
    formula
        The regressors, with no left side: ``"s(slope) + C(zoning)"``, or ``"1"`` for none.
    layer
        A row for each parcel or cell.
    dates
        The column of classes for each of two or more years, as ``{1985: "use85", 1991: "use91"}``.
    year_built
        A column of years, missing where nothing is built. ``dates`` then lists the years at which to read it.
        The classes are ``"unbuilt"`` and ``"built"``.
    graph
        Which units are neighbors, given like ``lag`` in ``geochoice.probit``.
    distances
        The classes' shares among the neighbors are regressors, and so are those within these many meters. By
        default they are 2 and 7 times the usual distance between neighbors.
    field
        Whether each transition has a regional field, or its knots' spacing in meters.
    carry
        The share of each field that lasts into a projection, from 0 to 1. By default it is estimated where there
        are three or more dates, and is 0.5 where there are two.

    Examples
    --------
    >>> import geochoice as gc
    >>> town = gc.datasets.town()
    >>> fit = gc.transitions("slope", town, dates=[1980, 2000], year_built="year_built", graph="knn:6", field=False)
    >>> float(fit.matrix("rate").loc["built", "unbuilt"])
    0.0
    >>> fit.project(2020, draws=10).probabilities.columns.tolist()
    ['unbuilt', 'built']
    """
    if parse_formula(formula, False)[0] is not None:
        raise InputError(
            f"The formula {formula!r} must have no left side. The outcomes come from ", Option("dates"), "."
        )
    if carry is not None and (isinstance(carry, bool) or not isinstance(carry, Real) or not 0 <= carry <= 1):
        raise InputError(Option("carry", carry), " must be a share from 0 to 1.")
    require_frame(layer, "layer")
    history = History.read(layer, dates, year_built)
    setting = _setting(formula.strip().removeprefix("~").strip(), history, graph, distances, field, carry)
    counts = history.flows(setting.usable.astype(float)).sum(axis=0).astype(int)
    if counts.sum() == counts.trace():
        raise InputError(
            f"No unit with regressors changes its class between {listing(history.years, 20)}, so there is nothing to "
            "fit. Check ",
            Option("dates"),
            ".",
        )
    origins = []
    for code, row in enumerate(counts):
        ends = [
            int(end)
            for end in np.argsort(row, kind="stable")
            if end != code and min(row[[end, code]]) >= RARE
        ]
        origins += [Origin(setting, code, ends, row)] if ends else []
    return TransitionResult(setting, origins, graph if isinstance(graph, str) else None)


def _setting(
    formula: str,
    history: History,
    graph: GraphLike,
    distances: Sequence[float] | None,
    field: bool | float,
    carry: float | None,
) -> Setting:
    placed = np.sort(history.rows)
    design = choice_design(formula, history.layer.iloc[placed], outcome=False)
    history.notes += design.notes
    if used := [name for name in design.regressors.variables if name in history.columns.values()]:
        raise InputError(
            f"The formula uses {listing(used)}, which the classes come from. Remove it: each class at the start has "
            "its own coefficients already."
        )
    if "Intercept" not in design.names:
        raise InputError(
            f"The formula {formula!r} has no intercept, which sets the pace of change. Keep it in."
        )
    plain = np.setdiff1d(np.arange(len(design.names)), design.regressors.penalized)
    check_rank(design.x[:, plain], [design.names[j] for j in plain])
    around = Neighborhood(history, graph, distances)
    component = next(iter(build_components(component_parts(field), design)), None)
    places = positions_of(design.kept)[np.searchsorted(placed, history.rows)]
    loadings = sparse.csr_array((len(places), 0)) if component is None else component.loadings[places]
    return Setting(
        history, around, formula, design.regressors.variables, places >= 0, component, loadings, carry
    )
