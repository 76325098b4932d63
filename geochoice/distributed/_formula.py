"""One formula for all the chunks: the same transforms, levels and outcome coding on each.

Transforms such as ``scale`` learn from whole columns, on one worker. Levels are learned on the driver from
witnesses: a few real rows among which every level occurs.
"""

from __future__ import annotations

import ast
import copy
import re
from collections import ChainMap
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from geochoice._errors import InputError, listing, withheld
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.design.binary import binary_outcome
from geochoice.distributed._cluster import Future, Workers
from geochoice.distributed._recipe import ONE_PART, Recipe, Rows, on_a_piece
from geochoice.formula.columns import Usage, plain
from geochoice.formula.evaluate import Side, warned
from geochoice.formula.expressions import evaluate
from geochoice.formula.quoting import with_names

_MOST_LEVELS = 2_000
_ROW_FUNCTIONS = (abs, np.where, np.clip, np.round, *(TRANSFORMS[name] for name in ("I", "C", "Treatment")))
_ROW_METHODS = {"abs", "between", "clip", "fillna", "isin", "isna", "notna", "round"}
_ROW_SYNTAX = (
    ast.Expression, ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple,
    ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.Load,
)  # fmt: skip


def learn_formula(workers: Workers, recipe: Recipe, chunks: list[Future], notes: list[str]) -> Recipe:
    """The recipe with its transforms, levels and outcome codes."""
    state: dict[str, Any] = {}
    for side in (recipe.right, recipe.left):
        for code in _expressions(side):
            if not _row_by_row(code, side):
                fixed: dict[str, Any] = {"recipe": recipe, "code": code, "outcome": side is recipe.left}
                columns = workers.map(_columns_for, chunks, **fixed)
                state |= workers.submit(_learn_from_columns, *columns, **fixed).result()
    recipe = replace(recipe, state=state)
    witnesses, warnings = zip(*workers.collect(_level_witnesses, chunks, recipe=recipe), strict=True)
    notes += warned([warning + ONE_PART for warning in ChainMap(*warnings).values()])
    frame = recipe.frame(Rows.joined(witnesses))
    prepared = recipe.right.prepared(frame)
    with on_a_piece():
        regressors = recipe.right.learn(prepared, recipe.formula, state)[1]
    outcome = recipe.left.outcome(frame)
    coded = dict(zip(outcome, binary_outcome(outcome, notes), strict=True))
    return replace(recipe, learned=replace(regressors, context={}, probe=None), codes=coded)


def _expressions(side: Side) -> list[str]:
    factors = (factor for term in side.terms for factor in term.factors)
    return list(dict.fromkeys(factor.expr for factor in factors if factor.eval_method.value == "python"))


def _row_by_row(code: str, side: Side) -> bool:
    """Whether an expression's form shows that each row's value depends on that row alone."""
    scope = {**TRANSFORMS, **side.context}

    def named(node: ast.AST) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(named(node.value), node.attr, None)
        return scope.get(node.id) if isinstance(node, ast.Name) and node.id not in side.usage.values else None

    def safe(node: ast.AST) -> bool:
        if isinstance(node, ast.Attribute):
            return named(node) is not None
        if not isinstance(node, ast.Call):
            allowed = isinstance(node, _ROW_SYNTAX) and not isinstance(node, ast.MatMult | ast.In | ast.NotIn)
            return allowed and all(map(safe, ast.iter_child_nodes(node)))
        function = named(node.func)
        elementwise = isinstance(function, np.ufunc) and not function.signature
        if elementwise or any(function is known for known in _ROW_FUNCTIONS):
            return all(map(safe, [*node.args, *node.keywords]))
        if not isinstance(node.func, ast.Attribute) or node.func.attr not in _ROW_METHODS or node.keywords:
            return False
        constant = not any(isinstance(part, ast.Name) for value in node.args for part in ast.walk(value))
        return constant and safe(node.func.value)

    return safe(ast.parse(code.strip(), mode="eval"))


def _columns_for(rows: Rows, *, recipe: Recipe, code: str, outcome: bool) -> Rows:
    """The columns that an expression reads, on the rows that a fit on one machine would give it."""
    usage = Usage()
    usage.add_expression(code)
    others = set(recipe.left.usage.values + recipe.right.usage.values) - set(usage.values)
    rows = rows.without([recipe.layout.geometry])
    return (rows if outcome else recipe.complete(rows)).without(list(others))


def _learn_from_columns(*pieces: Rows, recipe: Recipe, code: str, outcome: bool) -> dict[str, Any]:
    """What an expression's transforms learn from whole columns, if pieces then give the same values."""
    count = sum(len(piece.numbers) for piece in pieces)
    state: dict[str, Any] = {}

    def values(rows: Rows, known: dict[str, Any]) -> Array:
        frame = recipe.frame(rows)
        with withheld():
            return _as_array(
                recipe.left.outcome(frame) if outcome else recipe.right.expression(code, frame, known)
            )

    way_out = "Compute it beforehand and store it as a column."
    pieces = tuple(piece for piece in pieces if len(piece.numbers))
    width = pieces[0].table.num_columns + 2 * max(
        map(int, re.findall(r"(?:df=|degree=)(\d+)", code)), default=3
    )
    require_memory(
        16.0 * count * width, f"Evaluating {with_names(code)} on all {count:,} rows at once", way_out
    )
    rows = Rows.joined(pieces)
    whole = values(rows, state)
    ends = np.cumsum([len(piece.numbers) for piece in pieces])
    probes = [*np.split(np.arange(count), ends[:-1]), np.arange(count // 3 + 1), np.array([count - 1])]
    for places in probes:
        if not _same(
            values(rows.take(places), copy.deepcopy(state)), whole[places] if len(whole) == count else whole
        ):
            raise InputError(
                f"{with_names(code)} makes a row's value depend on other rows, so it would differ from tile to tile. "
                f"{way_out} Among regressors, center(), scale(), poly() and splines need no such step."
            )
    return state


def _as_array(values: Any) -> Array:
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        return np.column_stack([_as_array(v) for key, v in values.items() if not str(key).startswith("__")])
    return np.atleast_1d(np.asarray(values))


def _same(first: Array, second: Array) -> bool:
    if first.shape != second.shape or (pd.isna(first) != pd.isna(second)).any():
        return False
    first = first[~pd.isna(first)]
    second = second[~pd.isna(second)]
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(
            first, second, rtol=1e-10, atol=1e-13 * np.abs(second[np.isfinite(second)]).max(initial=0)
        )
    return bool((first == second).all())


def _level_witnesses(rows: Rows, *, recipe: Recipe) -> tuple[Rows, dict[str, str]]:
    """The first row of each value of the outcome, of each category, and of each column made into one.

    Also a warning for each expression that draws one.
    """
    rows = recipe.complete(rows.without([recipe.layout.geometry]))
    if not len(rows.numbers):
        return rows, {}
    frame = recipe.frame(rows)
    right = recipe.right
    warnings = dict[str, list[str]](outcome=[])
    ordered = {
        name: frame[name] for name in right.usage.values if getattr(frame[name].dtype, "ordered", False)
    }
    with on_a_piece():
        columns = {"The outcome": recipe.left.response().learn(frame, warnings["outcome"])} | ordered
        prepared = recipe.piecewise.prepared(frame).assign(**ordered)  # with the levels that this piece lacks
        for code in _expressions(right):
            state = copy.deepcopy(recipe.state)
            if _is_category(
                values := evaluate(code, prepared, right.context, state, warnings.setdefault(code, []))
            ):
                columns[with_names(code)] = _as_array(values)
    columns |= {name: frame[name] for name in right.usage.bare if plain(frame[name]).dtype.kind not in "iuf"}
    found = {name: first_of_each(values) for name, values in columns.items()}
    for name, places in found.items():
        if len(places) > _MOST_LEVELS:
            right.prepared(frame)  # may have a more telling complaint
            shown = listing(np.asarray(columns[name])[places], 3)
            raise InputError(
                f"{name} has more than {_MOST_LEVELS:,} different values ({shown}). A binary outcome needs "
                "exactly two, and a category far fewer: merge levels, or use it as a number."
            )
    witnesses = rows.take(np.unique(np.concatenate(list(found.values()))))
    return witnesses, {code: said[0] for code, said in warnings.items() if said}


def _is_category(values: Any) -> bool:
    marked = hasattr(values, "__formulaic_metadata__") and values.__formulaic_metadata__.kind.value
    typed = isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)
    return marked == "categorical" or typed or _as_array(values).dtype.kind in "OU"


def first_of_each(values: Any) -> Array:
    """Where each distinct value occurs first."""
    return np.flatnonzero(~pd.Series(values).duplicated().to_numpy())
