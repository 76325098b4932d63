"""Whether a factor's value in one row depends on other rows, as that of ``I(x.rank())`` does.

Such a factor means something else on other rows, or on a tile of the layer. The form of the code often rules
that out. Otherwise the factor is worked out on pieces of the rows, and compared with its value on all of them.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.formula.context import STANDARD
from geochoice.formula.expressions import SUMMARIES

_SINGLE_ROWS = 7  # about so many rows are tried alone; each costs an evaluation
_RELATIVE_NOISE = 1e-9  # far above rounding, and far below anything that would show in an estimate
_ABSOLUTE_NOISE = 1e-12  # of the largest value, for differences that cancel to nearly zero

_ROW_FUNCTIONS = [np.where, np.clip, np.round, *(STANDARD[name] for name in ("abs", "I", "C", "Treatment"))]
_ROW_METHODS = {"abs", "between", "clip", "fillna", "isin", "isna", "notna", "round"}
_ROW_SYNTAX = (
    ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple,
    ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.Load,
)  # fmt: skip
_LEARNING_TRANSFORMS = [
    STANDARD[name] for name in ("center", "scale", "standardize", "poly", "bs", "cr", "cc")
]


def is_row_wise(code: str, context: Mapping[str, Any], columns: Collection[str], *, learned: bool) -> bool:
    """Whether the form of an expression shows that each row's value depends on that row alone.

    Parameters
    ----------
    context, columns
        The user's functions and constants, and the names that are columns.
    learned
        Whether it already has its state: that of its summaries and bins, and of a transform such as ``scale``
        around all of it.
    """
    scope = {**STANDARD, **context, **dict.fromkeys(columns)}

    def meaning(node: ast.AST) -> Any:
        if isinstance(node, ast.Attribute):
            return getattr(meaning(node.value), node.attr, None)
        return scope.get(node.id) if isinstance(node, ast.Name) else None

    def remembered(call: ast.Call) -> bool:
        """Whether the state holds this call's summary, as for ``x.mean()``, or its bins."""
        if not isinstance(call.func, ast.Attribute):
            return False
        owner = call.func.value
        if call.func.attr in ("cut", "qcut"):
            return meaning(owner) is pd and all(map(row_wise, [*call.args, *call.keywords]))
        of_a_column = isinstance(owner, ast.Name) and owner.id in columns
        return call.func.attr in SUMMARIES and of_a_column and not call.args and not call.keywords

    def row_wise(node: ast.AST, functions: list[Any] = _ROW_FUNCTIONS) -> bool:
        if isinstance(node, ast.Attribute):
            return meaning(node) is not None
        if not isinstance(node, ast.Call):
            allowed = isinstance(node, _ROW_SYNTAX) and not isinstance(node, ast.MatMult | ast.In | ast.NotIn)
            return allowed and all(map(row_wise, ast.iter_child_nodes(node)))
        if learned and remembered(node):
            return True
        function = meaning(node.func)
        elementwise = isinstance(function, np.ufunc) and not function.signature
        if elementwise or any(function is known for known in functions):
            return all(map(row_wise, [*node.args, *node.keywords]))
        if not isinstance(node.func, ast.Attribute) or node.func.attr not in _ROW_METHODS or node.keywords:
            return False
        constant = not any(isinstance(part, ast.Name) for value in node.args for part in ast.walk(value))
        return constant and row_wise(node.func.value)

    outermost = _ROW_FUNCTIONS + _LEARNING_TRANSFORMS if learned else _ROW_FUNCTIONS
    return row_wise(ast.parse(code.strip(), mode="eval").body, outermost)


def differs_on_pieces(
    values_of: Callable[[Array], Array], whole: Array, count: int, pieces: Iterable[Array] = ()
) -> bool:
    """Whether some rows, taken without the rest, get other values than they have among all.

    Parameters
    ----------
    values_of
        Works the factor out on the rows at these positions.
    whole, count
        Its values on all rows, and the number of those.
    pieces
        Sets of positions to try, beside a few rows together and each of those alone.
    """
    few = np.arange(min(1, count - 1), count, max(count // _SINGLE_ROWS, 2))
    for rows in [*pieces, few, *few[:, None]]:
        expected = whole[rows] if len(whole) == count else whole
        try:
            if not same_values(values_of(rows), expected):
                return True
        except InputError:
            if len(rows) > 1:  # a function may well fail on a single row
                return True
    return False


def same_values(now: Array, then: Array) -> bool:
    """Whether two arrays of any type are equal but for rounding, and missing in the same places."""
    if now.shape != then.shape or (pd.isna(now) != pd.isna(then)).any():
        return False
    present = ~pd.isna(then)
    now = now[present]
    then = then[present]
    if not now.dtype.kind == then.dtype.kind == "f":
        return np.array_equal(now, then)
    largest = np.abs(then[np.isfinite(then)]).max(initial=0)
    return np.allclose(now, then, rtol=_RELATIVE_NOISE, atol=_ABSOLUTE_NOISE * largest)
