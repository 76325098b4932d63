"""The formula of long data: ``chosen ~ attributes of alternatives | attributes of choosers``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula

from geochoice._errors import InputError, withheld
from geochoice._typing import Array
from geochoice.design.multinomial.checks import steady
from geochoice.formula.evaluate import ModelData, evaluate_codings, evaluate_terms, warned
from geochoice.formula.regressors import Regressors
from geochoice.formula.syntax import doubtful_operators, parse_parts


def evaluate_parts(
    formula: str, data: pd.DataFrame, alternative: str, keys: pd.Index, base: Any
) -> tuple[ModelData, ModelData | None]:
    """The two parts of the formula. The first always has an intercept, so that categories lose a level.

    Parameters
    ----------
    alternative, keys, base
        The column that names each row's alternative, its values, and the one that is the base.
    """
    left, (first, *later) = parse_parts(formula, outcome=True)
    if len(later) > 1:
        raise InputError(
            f"The formula {formula!r} can have one bar: 'chosen ~ cost + time | income'. For a coefficient of time "
            "that differs by alternative, write time:C(alternative) before the bar."
        )
    first = [*Formula("1"), *(term for term in first if str(term) != "1")]
    notes = warned(doubtful_operators(formula, data))
    varying = evaluate_terms(formula, left, first, data, notes, smooth=False)
    coded = [
        term.levels for term in varying.regressors.terms if term.variables == [alternative] and term.levels
    ]
    if coded and base in coded[0][1:]:  # C(alternative) must leave out the base
        order = pd.Categorical(keys, [base, *keys.unique().sort_values().drop(base)])
        with withheld():
            rows = data.assign(**{alternative: order})[varying.kept]
            again = evaluate_terms(formula, left, first, rows, [], smooth=False)
        varying = replace(again, kept=varying.kept, notes=varying.notes)
    if not later or not len(later[0]) or formula.rstrip().endswith("|"):
        return varying, None
    return varying, evaluate_terms(formula, None, later[0], data, [], smooth=False)


def evaluate_coded_parts(
    codings: Mapping[str, Any], data: pd.DataFrame
) -> tuple[ModelData, ModelData | None]:
    """The two parts, by the codings of an earlier design."""
    varying = evaluate_codings(codings, data, [], outcome=True, smooth=False)
    if codings["choosers"] is None:
        return varying, None
    return varying, evaluate_codings(codings["choosers"], data, [], outcome=False, smooth=False)


def coded_columns(
    regressors: Regressors, rows: Array, units: Array, at_base: Array, alternative: str
) -> list[int]:
    """All columns but the intercept, and but the base's in a term like ``income:C(mode)``.

    Parameters
    ----------
    rows, units, at_base
        The regressors' matrix, each row's chooser, and whether the row is that of the base.
    """
    columns = []
    for term in regressors.terms:
        block = rows[:, term.columns]
        redundant = alternative in term.variables and steady(block.sum(axis=1, keepdims=True), units).all()
        of_base: Array = np.logical_and(redundant, ~block[~at_base].any(axis=0))
        columns += [j for j, skip in zip(term.columns, of_base, strict=True) if term.name != "1" and not skip]
    return columns
