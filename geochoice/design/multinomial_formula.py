"""The formula of long data: ``chosen ~ attributes of alternatives | attributes of choosers``."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.design.formula import ModelData, Regressors, evaluate_formula
from geochoice.design.multinomial_checks import steady


def evaluate_parts(
    formula: str, data: pd.DataFrame, alternative: str, keys: pd.Index, base: Any
) -> tuple[ModelData, ModelData | None]:
    """The two parts of the formula. The first always has an intercept, so that categories lose a level."""
    first, second = _split(formula)
    first = f"{first.rstrip()} + 1" if re.search(r"\b0\b|-\s*1\b", first.partition("~")[2]) else first
    varying = evaluate_formula(first, data)
    coded = [
        term.levels for term in varying.regressors.terms if term.variables == [alternative] and term.levels
    ]
    if coded and base in coded[0][1:]:  # C(alternative) must leave out the base
        order = pd.Categorical(keys, [base, *keys.unique().sort_values().drop(base)])
        again = evaluate_formula(first, data.assign(**{alternative: order})[varying.kept])
        varying = replace(again, kept=varying.kept, notes=varying.notes)
    if second.strip() in ("", "0", "-1"):
        return varying, None
    return varying, evaluate_formula(second, data, outcome=False)


def _split(formula: str) -> tuple[str, str]:
    """The text before and after a bar that stands outside all brackets and quotes."""
    if not isinstance(formula, str):
        raise InputError(
            f"The formula comes first, as text like 'chosen ~ cost', not a {type(formula).__name__}."
        )
    depth, bars = 0, []
    for token in re.finditer(r"`[^`]*`|'[^']*'|\"[^\"]*\"|[][(){}|]", formula):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        bars += [token.start()] * (token[0] == "|" and not depth)
    if len(bars) > 1:
        raise InputError(
            f"The formula {formula!r} can have one bar: 'chosen ~ cost + time | income'. For a coefficient of time "
            "that differs by alternative, write time:C(alternative) before the bar."
        )
    return (formula[: bars[0]], formula[bars[0] + 1 :]) if bars else (formula, "")


def coded_columns(
    regressors: Regressors, rows: Array, units: Array, at_base: Array, alternative: str
) -> list[int]:
    """All columns but the intercept, and but the base's in a term like ``income:C(mode)``."""
    columns = []
    for term in regressors.terms:
        block = rows[:, term.columns]
        redundant = alternative in term.variables and steady(block.sum(axis=1, keepdims=True), units).all()
        of_base: Array = np.logical_and(redundant, ~block[~at_base].any(axis=0))
        columns += [j for j, skip in zip(term.columns, of_base, strict=True) if term.name != "1" and not skip]
    return columns
