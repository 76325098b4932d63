"""Who adopted before whom on a layer, and what each unit learned from them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing, warn
from geochoice._options import progress_bar
from geochoice._typing import Array, GraphLike, Sparse
from geochoice.adoption._investment import Investment
from geochoice.adoption._terms import check_number
from geochoice.design.graphs import aligned_graph
from geochoice.formula.columns import blanks_as_missing, require_columns, require_frame
from geochoice.post.layer.names import with_columns
from geochoice.values.suspect_codes import no_data_note

_FIRST_YEAR = 1000
_LAST_YEAR = 2200


def earlier_adopters(
    layer: pd.DataFrame, graph: GraphLike, year: str, *, survey_year: float | None = None
) -> pd.Series:
    """Count each unit's neighbors that adopted strictly before it did.

    Parameters
    ----------
    layer : GeoDataFrame or DataFrame
        Only its rows count as neighbors, so count before filtering.
    graph : Graph, W, sparse matrix or str
        A link counts once, whatever its weight.
    year : str
        The column with the year of adoption, missing for units that never adopted.
    survey_year : float, optional
        Units that had not adopted by this year count the neighbors that had, this year included. By
        default it is the last year in the data.

    Returns
    -------
    pandas.Series
        Integers on the layer's index.

    Examples
    --------
    >>> import geochoice as gc
    >>> parcels = gc.datasets.town()  # simulated
    >>> int(gc.adoption.earlier_adopters(parcels, "knn:6", "year_built").max())
    6
    """
    return pd.Series(_earlier(layer, graph, year, survey_year).sum(axis=1), layer.index, int, "earlier")


def unit_triggers(
    layer: pd.DataFrame,
    graph: GraphLike,
    year: str,
    investment: Investment,
    *,
    signal: float | str | None = None,
    survey_year: float | None = None,
) -> pd.DataFrame:
    """Each unit's belief and trigger after one signal from each neighbor that adopted before it.

    Parameters
    ----------
    layer, graph, year, survey_year
        As in `earlier_adopters`.
    investment : Investment
        What every owner faces and believes before hearing from anyone. It needs ``signal_variance``.
    signal : float or str, optional
        The drift that adopters report: a number, or a column with each adopter's own. By default they
        confirm the prior mean.

    Returns
    -------
    GeoDataFrame
        A copy of the layer with ``earlier``, ``drift``, ``drift_var`` and ``trigger``.

    Examples
    --------
    >>> import geochoice as gc
    >>> parcels = gc.datasets.town()  # simulated
    >>> farm = gc.adoption.Investment(
    ...     cost=1, rate=0.1, volatility=0.2, drift=0.02, drift_variance=0.005, horizon=10, signal_variance=0.01
    ... )
    >>> owners = gc.adoption.unit_triggers(parcels, "knn:1", "year_built", farm)
    >>> owners.groupby("earlier")["trigger"].first().round(1).tolist()
    [2.5, 1.6]
    """
    if not isinstance(investment, Investment):
        raise InputError(
            f"investment must be a geochoice.adoption.Investment, not {type(investment).__name__}."
        )
    links = _earlier(layer, graph, year, survey_year)
    counts = links.sum(axis=1)
    if isinstance(signal, str):
        reports = _numeric(layer, signal)
        silent = ~np.isfinite(reports) & (links.sum(axis=0) > 0)
        if silent.any():
            raise InputError(
                f"{signal!r} is missing or infinite for {silent.sum():,} adopters that neighbors learn from "
                f"({listing(layer.index[silent])}). Fill in the drift that they report."
            )
        for note in no_data_note(signal, pd.Series(reports, layer.index)[links.sum(axis=0) > 0]):
            warn(note)
        mean = links @ reports / np.maximum(counts, 1)
    else:
        mean = investment.drift if signal is None else check_number("signal", signal)
    drift, variance = investment._belief(counts, mean)
    triggers = np.empty(len(layer))
    groups = pd.Series(variance).groupby(variance).indices
    with progress_bar("Triggers", len(groups), " beliefs") as bar:
        for rows in groups.values():
            distinct, which = np.unique(drift[rows], return_inverse=True)
            triggers[rows] = investment.after_signals(counts[rows[0]])._triggers(distinct)[which]
            bar.update()
    columns = {"earlier": counts, "drift": drift, "drift_var": variance, "trigger": triggers}
    return with_columns(layer, pd.DataFrame(columns))


def diffusion_curve(layer: pd.DataFrame, year: str) -> pd.DataFrame:
    """Adoption by calendar year, from the first adopter's to the last's. Draw it with ``.plot(y="share")``.

    Returns
    -------
    pandas.DataFrame
        ``new`` adopters, ``adopters`` so far, their ``share`` of all units, and the ``hazard``: the share
        of those yet to adopt who did so that year.

    Examples
    --------
    >>> import geochoice as gc
    >>> import pandas as pd
    >>> farms = pd.DataFrame({"year": [2001, 2001, 2003, None]})
    >>> gc.adoption.diffusion_curve(farms, "year")["share"].tolist()
    [0.5, 0.5, 0.75]
    """
    years = _years(layer, year)
    adopted = years[~np.isnan(years)].astype(int)
    if not len(adopted):
        raise InputError(f"{year!r} is missing in every row, so no unit has adopted.")
    new = np.bincount(adopted - adopted.min())
    total = new.cumsum()
    n = len(layer)
    columns = {"new": new, "adopters": total, "share": total / n, "hazard": new / (n - total + new)}
    return pd.DataFrame(columns, pd.RangeIndex(adopted.min(), adopted.max() + 1, name="year"))


def _earlier(layer: pd.DataFrame, graph: GraphLike, year: str, survey_year: float | None) -> Sparse:
    """Ones where the column's unit is a neighbor of the row's and adopted before it."""
    years = _years(layer, year)
    if survey_year is not None and not _FIRST_YEAR <= check_number("survey_year", survey_year) <= _LAST_YEAR:
        raise InputError(f"survey_year={survey_year} is not a year. Give it with four digits.")
    years = np.where(years <= (survey_year or _LAST_YEAR), years, np.inf)
    links = aligned_graph(graph, layer, name="graph")
    links.data = (years[links.indices] < np.repeat(years, np.diff(links.indptr))).astype(np.int64)
    links.eliminate_zeros()
    return links


def _years(layer: pd.DataFrame, name: str) -> Array:
    require_frame(layer, "layer")
    if not pd.api.types.is_scalar(name):
        raise InputError(f"year must be the name of a column, not a {type(name).__name__}.")
    years = _numeric(layer, name)
    wrong = (years < _FIRST_YEAR) | (years > _LAST_YEAR)
    if wrong.any():
        raise InputError(
            f"{name!r} holds values that are not years ({listing(layer[name][wrong].unique())}) in "
            f"{wrong.sum():,} rows ({listing(layer.index[wrong])}). Years run from {_FIRST_YEAR} to {_LAST_YEAR}. "
            "Set the code for 'never adopted' to NaN, and drop the rows whose year is unknown."
        )
    return years


def _numeric(layer: pd.DataFrame, name: str) -> Array:
    require_columns(layer, [name])
    column = blanks_as_missing(layer[name])
    if column.dtype.kind in "mM":
        raise InputError(f"{name!r} holds dates. Derive a number first, such as layer[{name!r}].dt.year.")
    numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    wrong = np.isnan(numbers) & column.notna().to_numpy()
    if wrong.any():
        raise InputError(
            f"{name!r} holds values that are not numbers ({listing(column[wrong].unique())}) in "
            f"{wrong.sum():,} rows ({listing(layer.index[wrong])}). Correct them, or set them to NaN."
        )
    return numbers
