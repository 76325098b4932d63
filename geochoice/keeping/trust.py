"""Whether a saved formula does nothing but compute columns.

A formula is Python. Its syntax tree may hold only columns, literals, operators and the names below. None of those
reads or writes a file, looks up an attribute by its name, or evaluates text, on whatever value it is used.
"""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from geochoice._errors import Advice, InputError, Message, Option, listing
from geochoice.formula.context import STANDARD, Context, caller_scope
from geochoice.formula.quoting import alias, with_names
from geochoice.formula.syntax import parse_parts
from geochoice.keeping.archive import Record

_STATEFUL = {"bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"}
_FUNCTIONS = _STATEFUL | {
    "C", "I", "Q", "s", "Diff", "Helmert", "Poly", "Sum", "Treatment",
    "exp", "exp2", "exp10", "log", "log2", "log10",
    "abs", "bool", "float", "int", "max", "min", "pow", "round", "str",
}  # fmt: skip
_LIBRARIES = {"contr", "np", "pd"}
_ATTRIBUTES = {
    # NumPy's functions and constants
    "abs", "absolute", "arccos", "arccosh", "arcsin", "arcsinh", "arctan", "arctan2", "arctanh", "cbrt", "ceil",
    "clip", "cos", "cosh", "deg2rad", "degrees", "digitize", "divide", "e", "exp", "exp2", "expm1", "float64",
    "float32", "floor", "fmax", "fmin", "hypot", "inf", "int64", "interp", "isfinite", "isnan", "log", "log10", "log1p",
    "log2", "logical_and", "logical_not", "logical_or", "logical_xor",
    "maximum", "minimum", "mod", "multiply", "nan",
    "nan_to_num", "pi", "power", "rad2deg", "radians", "reciprocal", "round", "select", "sign", "sin", "sinh",
    "sqrt", "square", "tan", "tanh", "trunc", "where",
    # summaries
    "average", "max", "mean", "median", "min", "nanmax", "nanmean", "nanmedian", "nanmin", "nanpercentile",
    "nanquantile", "nanstd", "percentile", "ptp", "quantile", "std", "sum", "var",
    # pandas' functions, and a column's methods
    "Timestamp", "add", "astype", "between", "combine_first", "cut", "div", "eq", "fillna", "ge", "gt", "isin",
    "isna", "isnull", "le", "lt", "map", "mask", "mul", "ne", "notna", "notnull", "pow", "qcut", "rank",
    "replace", "sub", "to_datetime", "to_numeric", "values",
    # of text, dates and categories
    "str", "contains", "endswith", "len", "lower", "slice", "startswith", "strip", "upper",
    "dt", "day", "dayofweek", "dayofyear", "days", "month", "quarter", "year", "cat", "codes",
    # contrasts
    "SAS", "diff", "helmert", "poly", "treatment",
}  # fmt: skip
_SYNTAX = (
    ast.Expression, ast.BinOp, ast.BoolOp, ast.UnaryOp, ast.Compare, ast.Subscript, ast.Slice,
    ast.List, ast.Tuple, ast.Set, ast.Dict, ast.operator, ast.boolop, ast.unaryop, ast.cmpop, ast.Load,
)  # fmt: skip


def checked_scope(record: Record, passed: Mapping[str, Any], *, trust: bool) -> dict[str, Any]:
    """What the names in a record's formula stand for: its own constants, and the user's functions.

    Parameters
    ----------
    passed
        The user's functions by name. With ``trust``, others are looked for where the user's code made the call.
    trust
        Whether the formula may be any Python.
    """
    factors = list(recorded_factors(record["codings"]))
    recorded = {name: entry for factor in factors for name, entry in factor["context"].items()}
    own = [name for name, entry in recorded.items() if not entry.keys() & {"value", "library"}]
    available = {**caller_scope(), **passed} if trust else passed
    lacking = [name for name in own if name not in available]
    if lacking:
        raise InputError(
            f"The saved formula uses {listing(lacking)}, of which a file holds only the name. ",
            Advice(
                f"Pass it in again, as in load(path, context={{{lacking[0]!r}: {lacking[0]}}})",
                "Load it in Python, which can be given that",
            ),
            ", or compute the term as a column and fit again.",
        )
    if not trust:
        for factor in factors:
            functions = [name for name in own if name in factor["context"]]
            _check(factor["code"], [*factor["variables"], *factor["context"]], functions)
        for code in _pieces(record["formula"]):
            _check(code, [*_names_in_text(record, factors), *own], own)
    return dict(Context.from_dict(recorded, available))


def _names_in_text(record: Record, factors: list[Record]) -> list[str]:
    """The columns and constants that the formula's text may name.

    Only a model of change evaluates that text again, for its report. It does so on the stored layer, where a name
    such as ``print`` is Python's own unless it is a column, whatever the codings claim.
    """
    claimed = [name for factor in factors for name in (*factor["variables"], *factor["context"])]
    if record["kind"] != "change":
        return claimed
    return [name for name in claimed if name not in STANDARD or name in record["layer"].columns]


def recorded_factors(codings: Any) -> Iterator[Record]:
    """The record of every factor of every side in some codings, or in a list of them."""
    if isinstance(codings, list):
        for item in codings:
            yield from recorded_factors(item)
    elif isinstance(codings, dict):
        side = codings.get("side")
        if isinstance(side, dict) and "factors" in side:  # a column may be called "side" too
            yield from side["factors"]
        yield from recorded_factors(list(codings.values()))


def _pieces(formula: str) -> list[str]:
    """The Python in a formula's text."""
    left, parts = parse_parts(formula, outcome=False)
    factors = [factor for side in (left or (), *parts) for term in side for factor in term.factors]
    return [factor.expr for factor in factors if factor.eval_method.value == "python"]


def _check(code: str, values: Collection[str], functions: Collection[str]) -> None:
    """Refuse code that goes beyond what is known, and beyond these further names of ``values`` and ``functions``."""
    aliases = set(map(alias, values))
    for node in ast.walk(ast.parse(code.strip(), mode="eval")):
        if not _is_known(node, aliases, functions):
            culprit = with_names(ast.unparse(node.func if isinstance(node, ast.Call) else node))
            raise InputError(
                f"The saved formula's term {with_names(code)} uses {culprit}, which is not among the known "
                "functions, so it could run any code. ",
                Message("If you trust whoever made the file, pass ", Option("trust", True), ". "),
                "Otherwise have that term computed as a column, and the model fitted again.",
            )


def _is_known(node: ast.AST, values: Collection[str], functions: Collection[str]) -> bool:
    if isinstance(node, ast.Name):
        return node.id in values or node.id in _FUNCTIONS | _LIBRARIES
    if isinstance(node, ast.Attribute):
        return node.attr in _ATTRIBUTES
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if isinstance(node, ast.Constant):
        return "`" not in repr(node.value)  # formulaic rewrites the text between backticks
    if not isinstance(node, ast.Call):
        return isinstance(node, _SYNTAX)
    if not isinstance(node.func, ast.Name):
        return isinstance(node.func, ast.Attribute)
    if node.func.id in _STATEFUL and set('"\\') & set(ast.unparse(node)):
        return False  # formulaic pastes such a call between double quotes, and evaluates that
    return node.func.id in _FUNCTIONS or node.func.id in functions
