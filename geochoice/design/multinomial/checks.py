"""Checks that the coefficients of a model of classes exist."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, listing
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.identification import check_rank, dummy_levels, separating_columns, standardized
from geochoice.design.multinomial.units import MultinomialDesign, UnitDesign
from geochoice.formula.regressors import Regressors
from geochoice.values.names import counted

_INFINITE = "so the coefficients would be infinite"
_ROUNDING = 1e-13  # of a column's largest value: a smaller difference is none
_PAIRS_AT_ONCE = 50_000  # bounds the memory of one block of contrasts


def steady(rows: Array, units: Array) -> Array:
    """Whether each column is the same in all the rows of each unit."""
    rows = np.asarray(rows, float)
    one_row = np.zeros(units.max() + 1, int)
    one_row[units] = np.arange(len(units))
    return np.abs(rows - rows[one_row[units]]).max(axis=0) <= _ROUNDING * np.abs(rows).max(axis=0)


def check_long_identified(design: MultinomialDesign) -> None:
    """Refuse terms that the differences between a chooser's alternatives cannot tell apart."""
    if not design.names:
        raise InputError(
            "The formula has no terms. For alternative-specific constants, write 'chosen ~ 1 | 1'."
        )
    clash = [name for name in design.z_names if name in ("rho", "rho2") and design.weights.lags]
    if clash:
        raise InputError(f"The column {clash[0]!r} has the name of a spatial parameter. Rename it.")
    seen = design.y >= 0
    units, classes = np.nonzero(_rejected(design))
    if not len(units):
        raise InputError("No chooser with an outcome has more than one alternative.")
    rows = np.vstack([design.z[units, classes], design.z[units, design.y[units]]])
    cancelling = np.flatnonzero(steady(rows, np.r_[units, units]))
    if len(cancelling):
        name = design.z_names[cancelling[0]]
        raise InputError(
            f"{name} is the same for all of a chooser's alternatives, so it cancels and cannot be identified. An "
            f"attribute of the chooser needs a coefficient for each alternative: put it after a bar, as in "
            "'chosen ~ cost | income'."
        )
    if design.x_names:
        never = design.classes[np.bincount(design.y[seen], minlength=len(design.classes)) == 0]
        if len(never):
            raise InputError(
                f"Some alternatives are empty, since no chooser chose them: {listing(never, 20)}. Their "
                "coefficients would be infinite. Drop their rows, or remove the part after the bar."
            )
        check_rank(design.x[seen], design.x_names)
    try:
        check_rank(_contrasts(design, compact=True), design.names)
    except InputError as error:
        raise InputError(
            f"Only differences between a chooser's alternatives identify a coefficient, and in those, {error}"
        ) from None


def check_levels(design: MultinomialDesign) -> None:
    """Refuse a category in some level of which a class never occurs: the usual separation, and cheap to find."""
    if design.x_regressors is None:
        return
    x, y, offered = _observed(design)
    for term, empty in _empty_cells(design.x_regressors, x, design.x_names, y, offered):
        cells = [f"{design.classes[j]} in {level}" for level, j in empty]
        raise InputError(
            f"Separation in {term}: some classes never occur in some levels ({len(cells):,} in all: "
            f"{listing(cells, 40)}), {_INFINITE}. Merge those levels or classes with others, or remove the term.",
            _other_model(design),
        )


def absent_classes(design: ChoiceDesign, classes: pd.Index, y: Array) -> list[str]:
    """A sentence for each class that never occurs in some levels of a category. ``y`` holds positions or NaN."""
    seen = ~np.isnan(y)
    sentences = []
    offered = np.ones((seen.sum(), len(classes)), bool)
    for term, empty in _empty_cells(design.regressors, design.x[seen], design.names, y[seen], offered):
        for j in sorted({j for _, j in empty}):
            levels = [level for level, other in empty if other == j]
            sentences.append(
                f"The class {listing([classes[j]])} never occurs in {counted(len(levels), 'level')} of {term}: "
                f"{listing(levels, 12)}."
            )
    return sentences


def _empty_cells(
    regressors: Regressors, x: Array, names: list[str], y: Array, offered: Array
) -> Iterator[tuple[str, list[tuple[str, int]]]]:
    """Each term that has any, with the levels and classes of the cells in which a class is offered but never taken."""
    if "Intercept" not in names:
        return
    for term in regressors.terms:
        empty = [
            (level, j)
            for level, rows in dummy_levels(term, x, names)
            for j in np.setdiff1d(np.flatnonzero(offered[rows].any(axis=0)), y[rows])
        ]
        if empty:
            yield term.name, empty


def _other_model(design: MultinomialDesign) -> Message:
    """The way out that keeps the formula, for data with one row per unit."""
    if not isinstance(design, UnitDesign):
        return Message()
    return Message(
        " Or use ", Advice("sequential_probit", "--model sequential-probit"), ", which fits such data."
    )


def check_separation(design: MultinomialDesign) -> None:
    """Refuse regressors that rule some class in or out perfectly, naming the class and the terms."""
    x, y, offered = _observed(design)
    if design.x_names:
        scaled = standardized(x)
        for j, label in enumerate(design.classes):
            could_choose = offered[:, j] & (offered.sum(axis=1) > 1)
            signed = (scaled * np.where(y == j, 1, -1)[:, None])[could_choose]
            columns = separating_columns(signed)
            if columns:
                culprits = [design.x_names[k] for k in columns if design.x_names[k] != "Intercept"]
                raise InputError(
                    f"Separation: the class {listing([label])} is predicted perfectly, in some or all rows, by "
                    f"{listing(culprits or ['Intercept'], 12)}, {_INFINITE}. Remove or coarsen a term, or merge the "
                    "class with another.",
                    _other_model(design),
                )
    contrasts = _contrasts(design)
    contrasts /= np.sqrt(np.einsum("ij,ij->j", contrasts, contrasts) / len(contrasts))
    columns = separating_columns(contrasts)
    if columns:
        raise InputError(
            "Separation: some alternatives are ruled in or out perfectly by "
            f"{listing((design.names[j] for j in columns), 12)}, {_INFINITE}. Remove or coarsen a term, or merge "
            "classes.",
            _other_model(design),
        )


def _observed(design: MultinomialDesign) -> tuple[Array, Array, Array]:
    """The attributes, the class and the choice set of each unit with an outcome."""
    seen = design.y >= 0
    every = np.ones((seen.sum(), len(design.classes)), bool)
    return design.x[seen], design.y[seen], every if design.available is None else design.available[seen]


def _rejected(design: MultinomialDesign) -> Array:
    """The alternatives that each unit with an outcome had, and rejected."""
    rejected = (design.y[:, None] >= 0) & (design.y[:, None] != np.arange(len(design.classes)))
    return rejected if design.available is None else rejected & design.available


def _contrasts(design: MultinomialDesign, *, compact: bool = False) -> Array:
    """A chosen alternative's regressors less a rejected one's, for every such pair.

    With ``compact``, a matrix of few rows whose columns have the same lengths and angles.
    """
    units, classes = np.nonzero(_rejected(design))
    size = len(design.names)
    dummies = np.delete(np.eye(len(design.classes)), design.base, axis=1)
    x = standardized(design.x) if design.x.size else design.x
    if not compact:
        require_memory(
            24.0 * len(units) * size,
            "The fit does not converge, and finding the terms that separate the classes",
            "Try it on a sample of the rows.",
        )
    blocks = []
    for part in np.array_split(np.arange(len(units)), 1 + len(units) // max(_PAIRS_AT_ONCE, 10 * size)):
        unit = units[part]
        chosen = design.y[unit]
        rejected = classes[part]
        own = (dummies[chosen] - dummies[rejected])[:, :, None] * x[unit, None]
        block = np.hstack([design.z[unit, chosen] - design.z[unit, rejected], own.reshape(len(unit), -1)])
        blocks.append(np.linalg.qr(block, mode="r") if compact else block)
    if compact:
        blocks.append(np.zeros((size + 1, size)))  # check_rank asks for more rows than columns
    return np.vstack(blocks)
