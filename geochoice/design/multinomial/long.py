"""The design of a multinomial logit for long data: one row per chooser and available alternative.

Throughout, ``chooser_of`` and ``class_of`` hold each long row's position among the choosers and the classes.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import Advice, InputError, Message, Option, listing, warn, withheld
from geochoice._typing import Array
from geochoice.design.binary import binary_outcome
from geochoice.design.keys import find_keys, key_codes, key_values, require_units
from geochoice.design.multinomial.checks import check_long_identified, steady
from geochoice.design.multinomial.syntax import coded_columns, evaluate_coded_parts, evaluate_parts
from geochoice.design.multinomial.units import (
    MultinomialDesign,
    base_position,
    class_codes,
    require_room,
)
from geochoice.design.rows import outcome_in, positions_of
from geochoice.design.weights import Weights, choice_weights, review_plans
from geochoice.formula.columns import require_columns, require_frame
from geochoice.formula.evaluate import record_codings
from geochoice.formula.regressors import Regressors
from geochoice.formula.response import Response
from geochoice.geometry.shapes import has_geometry
from geochoice.weights._convert import is_labeled, to_matrix


@dataclass
class LongDesign(MultinomialDesign):
    """Long rows. ``frame`` holds one row of each chooser, indexed by the chooser.

    Attributes
    ----------
    row_chooser, row_class, row_kept
        For each long row: its chooser's row in ``frame``, its class, and whether it was used.
    z_regressors, z_columns
        The formula before the bar, and those of its columns that are in ``z``.
    response, marks
        The formula's left side, and the values of it that mark a chosen row.
    """

    chooser: str
    alternative: str
    row_chooser: Array
    row_class: Array
    row_kept: Array
    z_regressors: Regressors
    z_columns: list[int]
    response: Response | None
    marks: list[object]

    @property
    def cells(self) -> tuple[Array, Array]:
        """The unit and the class of each long row that was used."""
        return self.places[self.row_chooser[self.row_kept]], self.row_class[self.row_kept]

    def codings(self, formula: str) -> dict[str, Any]:
        """What the formula learned, as data for strict JSON. ``choosers`` is its part after the bar."""
        choosers = None if self.x_regressors is None else record_codings(formula, self.x_regressors, None)
        return record_codings(formula, self.z_regressors, self.response) | {"choosers": choosers}

    def labels_of(self, data: pd.DataFrame) -> pd.Index:
        return key_codes(data, self.chooser)[1]

    def with_rows(self, data: pd.DataFrame, *, new: bool = False) -> tuple[LongDesign, Array]:
        """A chooser in ``data`` has just the alternatives that it has there. ``row_*`` stay those of the fit."""
        require_frame(data)
        chooser_of, labels = key_codes(data, self.chooser)
        class_of = find_keys(data, self.alternative, self.classes, "The fit does not know the alternatives")
        _refuse_repeats(chooser_of, class_of, labels, self.classes)
        parts = [part for part in (self.z_regressors, self.x_regressors) if part is not None]
        used = np.logical_and.reduce([part.complete(data) for part in parts])
        if not new:
            advice = Message("To predict for further choosers, pass ", Option("new", True), ". The fit lacks")
            find_keys(data, self.chooser, self.frame.index, advice)
        with withheld():  # geometry that varies by alternative was reported by the fit
            choosers = chooser_frame(data, chooser_of, class_of, labels, [])
        design, places = self._placed(choosers, np.bincount(chooser_of, used) > 0 if new else None)

        def grown(values: Array, fill: int = 0) -> Array:
            more = np.full((design.kept.sum() - len(values), *values.shape[1:]), fill, values.dtype)
            return np.concatenate([values, more])

        z = grown(self.z)
        x = grown(self.x)
        y = grown(self.y, -1)
        available = grown(np.ones(self.z.shape[:2], bool) if self.available is None else self.available)
        gaps = ~used & (places[chooser_of] >= 0)
        if new and gaps.any():
            warn(
                f"{gaps.sum():,} rows have missing values and are left out, which closes those alternatives to "
                f"their choosers ({listing(labels[np.unique(chooser_of[gaps])])}). Fill them in if they are open."
            )
        used = (places[chooser_of] >= 0) & (
            used | available[places[chooser_of], class_of]
        )  # a new gap is an error below
        if not used.any():
            raise InputError("No row of the data has all its regressors and belongs to a chooser in the fit.")
        places[np.bincount(chooser_of, used) == 0] = -1
        units = places[chooser_of[used]]
        class_of = class_of[used]
        available[units] = False
        available[units, class_of] = True
        z[units, class_of] = self.z_regressors.matrix(data[used])[:, self.z_columns]
        if self.x_regressors is not None:
            rows = self.x_regressors.matrix(data[used])
            _require_steady(rows, units, self.x_names)
            x[units] = rows
        given = outcome_in(self.response, data)
        if given is not None:
            chosen = given[used].isin(self.marks).to_numpy()
            y[units] = -1
            chose_one = np.bincount(units, chosen)[units] == 1
            y[units[chosen]] = np.where(chose_one, class_of, -1)[chosen]
        y[~available[np.arange(len(y)), y]] = -1
        design.z = filled(z, available)
        design.x = x
        design.y = y
        design.available = available
        return design, places


def long_design(
    formula: str,
    data: pd.DataFrame,
    *,
    chooser: Any,
    alternative: Any,
    lag: Any,
    base: Any,
    standardize: bool,
    codings: Mapping[str, Any] | None = None,
    weights: Weights | None = None,
) -> LongDesign:
    """Evaluate and check ``"chosen ~ attributes of alternatives | attributes of choosers"``.

    Parameters
    ----------
    chooser, alternative
        The columns that say whose row it is, and for class_of alternative.
    lag, standardize
        As in ``choice_weights``, among the choosers.
    base
        The alternative that the others are compared with, or None for the first.
    codings, weights
        Those of an earlier design, as in ``choice_design``.
    """
    require_frame(data)
    if not (isinstance(chooser, str) and isinstance(alternative, str)) or chooser == alternative:
        raise InputError(
            "Long data needs both ",
            Option("chooser"),
            " and ",
            Option("alternative"),
            ", each the name of a column. For one row per unit, give neither.",
        )
    notes: list[str] = []
    chooser_of, labels = key_codes(data, chooser)
    keys = key_values(data, alternative)
    declared = alternative in data.columns and data[alternative].dtype == "category"
    alternatives = data[alternative].cat.remove_unused_categories() if declared else pd.Series(keys)
    class_of, classes = class_codes(alternatives, notes)
    _refuse_repeats(chooser_of, class_of, labels, classes)
    if np.bincount(chooser_of).max() < 2:
        raise InputError(f"Each value of {chooser!r} has only one row, so no chooser has a choice to make.")
    reference = base_position(base, classes, alternative)

    if codings is None:
        varying, fixed = evaluate_parts(formula, data, alternative, keys, classes[reference])
    else:
        varying, fixed = evaluate_coded_parts(codings, data)
    used = varying.kept if fixed is None else varying.kept & fixed.kept
    notes += varying.notes + ([] if fixed is None else fixed.notes)
    if fixed is not None and not steady(fixed.kept[:, None], chooser_of).all():
        raise InputError(
            f"The attributes after the bar ({listing(fixed.regressors.variables)}) are missing in only some of a "
            "chooser's rows. Repeat them in all its rows."
        )
    kept = np.bincount(chooser_of[used], minlength=len(labels)) > 0
    units = positions_of(kept)[chooser_of[used]]
    n = int(kept.sum())
    outcome = varying.outcome[used[varying.kept]]
    y = _chosen(outcome, chooser_of, class_of, used, labels, notes)[kept]

    rows = varying.x[used[varying.kept]]
    columns = coded_columns(varying.regressors, rows, units, class_of[used] == reference, alternative)
    x_names = [] if fixed is None else fixed.regressors.names
    require_room(n, len(classes), len(columns), len(x_names))
    available = np.zeros((n, len(classes)), bool)
    z = np.zeros((*available.shape, len(columns)))
    x = np.zeros((n, len(x_names)))
    available[units, class_of[used]] = True
    z[units, class_of[used]] = rows[:, columns]
    if fixed is not None:
        _require_steady(fixed.x[used[fixed.kept]], units, x_names)
        x[units] = fixed.x[used[fixed.kept]]

    frame = chooser_frame(data, chooser_of, class_of, labels, notes)
    design = LongDesign(
        frame=frame,
        kept=kept,
        outcome_name=alternative,
        classes=classes,
        base=reference,
        y=y,
        z=filled(z, available),
        z_names=[varying.regressors.names[j] for j in columns],
        x=x,
        x_names=x_names,
        x_regressors=None if fixed is None else fixed.regressors,
        available=None if available.all() else available,
        weights=weights or _weights(frame, kept, chooser_of, lag, standardize, notes),
        notes=notes,
        chooser=chooser,
        alternative=alternative,
        row_chooser=chooser_of,
        row_class=class_of,
        row_kept=used,
        z_regressors=varying.regressors,
        z_columns=columns,
        response=varying.response,
        marks=list(outcome[y[units] == class_of[used]].unique()),
    )
    review_plans(design.weights.has_plan, pd.Series(y, name=alternative).where(y >= 0), notes)
    check_long_identified(design)
    return design


def chooser_groups(groups: Any, data: pd.DataFrame, design: LongDesign) -> Any:
    """Clusters given for the long rows, as one value per chooser. Those given per chooser pass unchanged."""
    if np.isscalar(groups):
        require_columns(data, [cast(str, groups)])
        column = data[groups]
    elif np.shape(groups) == (len(data),) and not isinstance(groups, pd.Series):
        column = pd.Series(np.asarray(groups, object))
    elif isinstance(groups, pd.Series) and len(groups) == len(data) and data.index.isin(groups.index).all():
        column = groups if groups.index.equals(data.index) else groups.reindex(data.index)
    else:
        return groups
    if not steady(pd.factorize(column)[0][:, None], design.row_chooser).all():
        raise InputError("groups must be the same in all of a chooser's rows.")
    return column.to_numpy(object)[np.unique(design.row_chooser, return_index=True)[1]]


def filled(z: Array, available: Array | None) -> Array:
    """Give each unavailable alternative the attributes that a unit effect plus a class effect predict.

    A unit passes on utility even for an alternative that it lacks. With this fill, a constant added to all of
    a unit's utilities still cancels, so no probability depends on the base or on an attribute's origin.
    """
    if available is None or available.all() or not z.size:
        return z
    present = available[:, :, None]
    share = available / available.sum(axis=1, keepdims=True)
    known = np.where(present, z, 0)
    means = np.einsum("ij,ijk->ik", share, known)[:, None]
    normal = np.diag(available.sum(axis=0)) - share.T @ available
    effects = np.linalg.lstsq(normal, ((known - means) * present).sum(axis=0), rcond=1e-10)[0]
    return np.where(present, z, means - (share @ effects)[:, None] + effects)


def _refuse_repeats(chooser_of: Array, class_of: Array, labels: pd.Index, classes: pd.Index) -> None:
    again = np.flatnonzero(pd.Index(chooser_of * len(classes) + class_of).duplicated())
    if len(again):
        pairs = listing(f"{labels[chooser_of[i]]}, {classes[class_of[i]]}" for i in again)
        raise InputError(
            f"{len(again):,} rows repeat a pair of {labels.name!r} and {classes.name!r} ({pairs}). Keep one row "
            "for each chooser and alternative."
        )


def _require_steady(rows: Array, units: Array, names: list[str]) -> None:
    varying = [name for name, same in zip(names, steady(rows, units), strict=True) if not same]
    if varying:
        raise InputError(
            f"{listing(varying)} must be the same in all of a chooser's rows to stand after the bar. Put an "
            "attribute that varies by alternative before it."
        )


def _chosen(
    outcome: pd.Series, chooser_of: Array, class_of: Array, used: Array, labels: pd.Index, notes: list[str]
) -> Array:
    """Each chooser's class, or -1 if its outcome is missing or its chosen row may have been left out."""
    name = outcome.name
    n = len(labels)
    try:
        chosen = binary_outcome(outcome, notes)
    except InputError:
        raise InputError(
            f"In long data the outcome marks each chosen row with 1 and the others with 0, but {name!r} holds "
            f"{listing(outcome.dropna().unique()) or 'nothing'}. If it names the choice, compare it in the formula, "
            "as in 'I(choice == alternative) ~ cost'."
        ) from None
    ones = np.bincount(chooser_of[used][chosen == 1], minlength=n)
    zeros = np.bincount(chooser_of[used][chosen == 0], minlength=n)
    whole = np.bincount(chooser_of[~used], minlength=n) == 0

    def refuse(wrong: Array, fault: str, advice: str) -> None:
        if wrong.any():
            raise InputError(
                f"In {name!r}, {wrong.sum():,} of {n:,} choosers have {fault} ({labels.name} "
                f"{listing(labels[wrong])}). ",
                advice,
            )

    refuse(ones > 1, "more than one chosen alternative", "Keep one.")
    way_out = Message(
        f"Mark one, or set {name!r} to ",
        Advice("NaN", "missing"),
        " in all of a chooser's rows to predict its choice.",
    )
    refuse((ones == 0) & (zeros > 0) & whole, "no chosen alternative", way_out)
    lost = (ones == 0) & (zeros > 0)
    if lost.any():
        notes.append(
            f"{lost.sum():,} choosers ({listing(labels[lost])}) have no chosen alternative among the rows with "
            "complete regressors. They stay in the graph without an outcome."
        )
        warn(notes[-1])
    y = np.full(n, -1)
    y[chooser_of[used][chosen == 1]] = class_of[used][chosen == 1]
    return y


def chooser_frame(
    data: pd.DataFrame, chooser_of: Array, class_of: Array, labels: pd.Index, notes: list[str]
) -> pd.DataFrame:
    """One row of each chooser: its first alternative's among those that have geometry."""
    bounds = data.geometry.bounds.to_numpy() if has_geometry(data) else np.zeros((len(data), 1))
    known = ~np.isnan(bounds[:, 0])
    order = np.lexsort((class_of, ~known, chooser_of))
    frame = data.iloc[order[np.searchsorted(chooser_of[order], np.arange(len(labels)))]].set_axis(labels)
    if known.any() and not steady(bounds[known], chooser_of[known]).all():
        notes.append(
            "The geometry differs among a chooser's rows, so it is not taken as the chooser's place. For maps, and "
            "for weights or standard errors by distance, give all of a chooser's rows the same geometry."
        )
        warn(notes[-1])
        return pd.DataFrame(frame.drop(columns=data.active_geometry_name))
    return frame


def _weights(
    frame: pd.DataFrame, kept: Array, chooser_of: Array, lag: Any, standardize: bool, notes: list[str]
) -> Weights:
    """The weights among the choosers, with the messages that only long data needs."""
    labels = frame.index
    name = str(frame.index.name)
    for graph in lag if isinstance(lag, list | tuple) else [lag]:
        if is_labeled(graph):
            require_units(labels, to_matrix(graph)[1], name, "the graph")
        elif sparse.issparse(graph) or isinstance(graph, np.ndarray):
            if graph.shape != (len(labels), len(labels)):
                raise InputError(
                    f"lag is a matrix of shape {graph.shape}, but there are {len(labels):,} choosers. It needs "
                    f"a row for each, in the order of the sorted values of {name!r}."
                )
            if (
                not np.array_equal(labels, np.arange(len(labels)))
                and (np.diff(pd.unique(chooser_of)) < 0).any()
            ):
                notes.append(
                    f"The rows of the matrix are taken to follow the sorted values of {name!r}, which is not "
                    "their order in the data. Pass a Graph to match by label."
                )
                warn(notes[-1])
    return choice_weights(frame, kept, lag, None, standardize=standardize, notes=notes)
