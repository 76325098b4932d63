"""From a layer with classes at several dates to a fitted model of their changes."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from geochoice._errors import InputError, Option
from geochoice._typing import GraphLike
from geochoice.formula.columns import require_frame
from geochoice.formula.evaluate import parse_formula
from geochoice.models.change._history import Dates, date_columns
from geochoice.models.change._origin import fit_origins
from geochoice.models.change._result import TransitionResult
from geochoice.models.change._setting import Setting
from geochoice.models.change._specification import TransitionSpecification
from geochoice.models.change._variables import Changing, changing_columns
from geochoice.models.inputs import graph_recipe


def transitions(
    formula: str,
    layer: pd.DataFrame,
    *,
    dates: Dates,
    year_built: Hashable | None = None,
    changing: Changing | None = None,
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
    changing
        Regressors of the formula that differ by date, each with its column for each year, as
        ``{"price": {1985: "p85", 1991: "p91"}}``. A period uses the values at its start, and so does each step of
        a projection, for which later years may be given too.
    graph
        Which units are neighbors, given like ``lag`` in ``geochoice.probit``.
    distances
        The classes' shares among the neighbors are regressors, and so are those within these many meters. By
        default they are 2 and 7 times the usual distance between neighbors.
    field
        Whether each transition has a regional field, or its knots' spacing in meters.
    carry
        The share of each field that lasts into a projection, from 0 to 1. By default it is 0.5 where there are
        two dates. With more, a field that lasts and a drift that fades are fitted in its place.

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
    columns = date_columns(dates, year_built, len(layer))
    specification = TransitionSpecification(
        formula=formula.strip().removeprefix("~").strip(),
        dates=tuple(columns.items()),
        year_built=year_built,
        graph=graph_recipe("graph", graph, layer),
        distances=_as_tuple(distances),
        field=field,
        carry=carry,
        changing=changing_columns(changing, list(columns)),
    )
    return fit_transitions(specification, layer, {"graph": graph})


def fit_transitions(
    specification: TransitionSpecification, layer: pd.DataFrame, given: Mapping[str, Any] | None = None
) -> TransitionResult:
    """Fit a specification, such as the ``_specification`` of an earlier result.

    Parameters
    ----------
    given
        The ``graph``, if the specification holds it as ``Given``. One that is here is not built again.
    """
    setting = Setting.of(specification, layer, given or {})
    return TransitionResult(setting, fit_origins(setting))


def _as_tuple(distances: Any) -> tuple[float, ...] | None:
    if distances is None:
        return None
    return tuple(distances) if pd.api.types.is_list_like(distances) else (distances,)
