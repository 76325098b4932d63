"""The Python inside a formula: what it reads, and its value, by arithmetic that means what it seems to."""

from __future__ import annotations

import ast
import hashlib
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from geochoice._errors import GeochoiceError, InputError, listing
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.formula.columns import BYTES_PER_CELL, TO_NUMERIC, looks_numeric
from geochoice.formula.context import Context
from geochoice.formula.other_dialects import refuse_r_syntax
from geochoice.formula.quoting import alias, with_names

_HANDLES_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_CHOOSES_ROWS = _HANDLES_MISSING | {"where", "mask", "select", "fmax", "fmin", "combine_first"}
SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile", "average", "ptp"}
SUMMARIES |= {f"nan{name}" for name in SUMMARIES}
_POWERS = {"power", "pow", "square", "multiply", "mul", "reciprocal"}  # of NumPy and pandas
_BASES = {"bs", "cr", "cs", "cc", "poly"}  # whose second argument is their number of columns
_OWN_SCOPES = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
_WIDEST_INTEGER = 2.0**62  # half of what 64 bits hold, since the trial in floats rounds


@dataclass(frozen=True)
class Expression:
    """What one reading of a factor's code shows.

    Attributes
    ----------
    names, functions
        The names that it reads, in order, and those that it calls.
    categories, may_be_missing
        The names that stand alone inside ``C()``, and those inside ``fillna()`` and the like.
    widths
        The numbers, or names of numbers, that ask a basis for so many columns.
    guarded
        The code that is run: with its operators checked, its summaries remembered and its inner values watched.
    """

    names: tuple[str, ...]
    functions: frozenset[str]
    categories: frozenset[str]
    may_be_missing: frozenset[str]
    widths: tuple[Any, ...]
    guarded: str


@lru_cache(256)
def read_expression(code: str) -> Expression:
    """Read a factor's code without running it."""
    tree = ast.parse(code.strip(), mode="eval")
    nodes = list(ast.walk(tree))
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    called = {call.func for call in calls}
    lambda_arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}

    def names_in(part: ast.AST) -> list[str]:
        found = [node.id for node in ast.walk(part) if isinstance(node, ast.Name) and node not in called]
        return [with_names(name) for name in found if name not in lambda_arguments]

    names = names_in(tree)
    categories = set[str]()
    may_be_missing = set[str]()
    widths = [node.value for node in nodes if isinstance(node, ast.keyword) and node.arg in ("df", "degree")]
    for call in calls:
        function = _name_of(call.func)
        first = call.args[0] if call.args else None
        if function == "Q" and isinstance(first, ast.Constant):
            names.append(str(first.value))
        elif function == "C" and isinstance(first, ast.Name):
            categories.add(with_names(first.id))
        elif function in _HANDLES_MISSING:
            may_be_missing.update(names_in(call))
        elif function in _BASES:
            widths += call.args[1:2]
    chooses_rows = any(_name_of(call.func) in _CHOOSES_ROWS for call in calls)
    return Expression(
        names=tuple(dict.fromkeys(names)),
        functions=frozenset(node.id for node in called if isinstance(node, ast.Name)),
        categories=frozenset(categories),
        may_be_missing=frozenset(may_be_missing),
        widths=tuple(node.value if isinstance(node, ast.Constant) else _name_of(node) for node in widths),
        guarded=ast.unparse(_Guard(tree.body, watch=not chooses_rows).visit(tree)),
    )


def evaluate(
    code: str, frame: pd.DataFrame, context: Context, state: dict[str, Any], warnings: list[str]
) -> Any:
    """The value of an expression, by position.

    Parameters
    ----------
    frame, context
        The columns that the expression reads, and the user's functions and constants.
    state
        What its transforms have learned. They add what they lack.
    warnings
        Gets a warning if the expression hides an undefined part, as ``I(np.log(x) > 0)`` may.
    """
    expression = read_expression(code)
    name = with_names(code)
    context.require_present(name)
    widths = [context.get(width, width) for width in expression.widths]
    width = max([1, *filter(pd.api.types.is_integer, widths)])
    require_memory(BYTES_PER_CELL * len(frame) * width, f"The {width:,} columns of {name}", "Ask for fewer.")
    undefined_parts = np.zeros(len(frame), bool)

    def watch(part: Any) -> Any:
        undefined_parts[_undefined(part, len(frame))] = True
        return part

    columns = {column: frame[column].reset_index(drop=True) for column in frame}
    scope = {
        "pd": pd,
        **TRANSFORMS,
        **_GUARDS,
        "_watch_": watch,
        "_kept_": partial(_kept, state, len(frame)),
        "_binned_": partial(_binned, state),
        "Q": columns.__getitem__,
        **{alias(key): value for key, value in (context | columns).items()},
    }
    for function in sorted(expression.functions - scope.keys()):
        refuse_r_syntax(f"{function}()")
    with as_input_error(columns, name):
        values = stateful_eval(expression.guarded, scope, None, state, None)
    if type(values) is pd.Series and values.index.sort_values().equals(pd.RangeIndex(len(frame))):
        values = values.sort_index()  # a function that sorts or groups returns the rows in another order
    if not undefined_parts.any():
        return values
    hidden = undefined_parts & frame.notna().all(axis=1).to_numpy() & ~_undefined(values, len(frame))
    if hidden.any():
        warnings.append(
            f"Part of {name} is undefined in {hidden.sum():,} rows ({listing(frame.index[hidden])}), as the logarithm "
            "of a negative number would be, yet the term has a value there: a comparison counts as false. "
            "Compute that part as a column to leave such rows out."
        )
    return values


def _undefined(value: Any, rows: int) -> Array:
    """The rows in which a value is missing, if it is a column."""
    if isinstance(value, np.ndarray | pd.Series | pd.Categorical) and value.shape == (rows,):
        return np.asarray(pd.isna(unwrapped(value)))
    return np.zeros(rows, bool)


def unwrapped(value: Any) -> Any:
    """A factor's values without formulaic's wrapper."""
    return getattr(value, "__wrapped__", value)


def as_array(value: Any) -> Array:
    """A factor's values in their own type, with a row for each row of the data."""
    value = unwrapped(value)
    if isinstance(value, dict):
        return np.column_stack(
            [as_array(part) for key, part in value.items() if not str(key).startswith("__")]
        )
    return np.atleast_1d(np.asarray(value))


@contextmanager
def as_input_error(frame: Any, what: str) -> Iterator[None]:
    """Turn whatever goes wrong in the user's expressions on these columns into a message."""
    try:
        with np.errstate(all="ignore"):
            yield
    except GeochoiceError:
        raise
    except Exception as error:
        text = [name for name in frame if frame[name].dtype == object and looks_numeric(frame[name].unique())]
        hint: list[Any] = []
        if text:
            hint = [f" Numbers are stored as text in {listing(text)}; convert them ", TO_NUMERIC, "."]
        reason = with_names(f"{type(error).__name__}: {error}")
        raise InputError(f"Cannot evaluate the formula at {what}: {reason}", *hint) from error


class _Guard(ast.NodeTransformer):
    """Rewrites an expression to call the functions below.

    A transform's state is stored under the rewritten code, so a change here needs a new version of the codings.

    Parameters
    ----------
    whole
        The expression's outermost node.
    watch
        Whether to note where inner values are undefined.
    """

    def __init__(self, whole: ast.AST, *, watch: bool) -> None:
        self._whole = whole
        self._watch = watch

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, _OWN_SCOPES):  # which could not see the guards
            return node
        new = self._call(node) if isinstance(node, ast.Call) else self.generic_visit(node)
        if isinstance(new, ast.BinOp | ast.UnaryOp):
            guard = f"_{type(new.op).__name__}_"
            operands = [new.operand] if isinstance(new, ast.UnaryOp) else [new.left, new.right]
            if guard in _GUARDS:
                new = _through(guard, *operands)
        if self._watch and isinstance(new, ast.Call | ast.BinOp) and node is not self._whole:
            new = _through("_watch_", new)
        return new

    def _call(self, node: ast.Call) -> ast.Call:
        name = _name_of(node.func)
        key = ast.Constant(hashlib.sha256(ast.unparse(node).encode()).hexdigest()[:16])
        self.generic_visit(node)
        if name in SUMMARIES:
            return _through("_kept_", key, node, ast.Constant(name.endswith(("quantile", "percentile"))))
        if name in ("cut", "qcut"):
            return ast.Call(ast.Name("_binned_"), [key, node.func, *node.args], node.keywords)
        takes_powers = name == "poly"
        if name in _POWERS and isinstance(node.func, ast.Attribute):
            node.func.value = _through("_real_", node.func.value)
            takes_powers = True
        if takes_powers and node.args:
            node.args[0] = _through("_real_", node.args[0])
        return node


def _through(guard: str, *arguments: Any) -> ast.Call:
    return ast.Call(ast.Name(guard), list(arguments), [])


def _name_of(node: ast.AST) -> str:
    return str(getattr(node, "id", getattr(node, "attr", "")))


def _kept(state: dict[str, Any], rows: int, key: str, value: Any, several: bool) -> Any:
    """A summary of the fitted rows, as in ``x - x.mean()``, which other rows must not work out afresh.

    It is one number, or for quantiles ``several``.
    """
    summary = np.ndim(value) == 0 or (several and np.ndim(value) == 1 and len(value) != rows)
    state.setdefault(key, value if summary else None)
    return value if state[key] is None else state[key]


def _binned(state: dict[str, Any], key: str, cut: Any, x: Any, *args: Any, **options: Any) -> Any:
    """Bins that the fitted rows chose, as in ``pd.qcut(x, 4)``. The outermost take any value beyond them."""
    bins = args[0] if args else options.get("bins")
    chosen_by_rows = cut is pd.qcut or (cut is pd.cut and np.isscalar(bins))
    if not chosen_by_rows:
        return cut(x, *args, **options)
    if key not in state:
        found, edges = cut(x, *args, **options, retbins=True)
        labels = list(pd.Categorical(found).categories) if found.dtype == "category" else False
        state[key] = edges[1:-1], labels
    inner, labels = state[key]
    if _kind(inner) == "M":
        x, inner = (pd.Series(times).dt.as_unit("us").astype("int64") for times in (x, inner))
    return pd.cut(x, [-np.inf, *inner, np.inf], right=options.get("right", True), labels=labels)


def _kind(value: Any) -> str:
    """NumPy's letter for the value's type."""
    if type(value) is int:
        return "i"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _real(value: Any) -> Any:
    return value * 1.0 if _kind(value) in "iub" else value


def _exact(operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """Arithmetic in which integers neither wrap around nor refuse a negative power, and booleans count.

    NumPy would take the "or" of two booleans for their sum.
    """
    kinds = _kind(a) + _kind(b)
    if set(kinds) <= set("iub") and (kinds != "bb" or operation is not operator.mul):
        real = operation(a * 1.0, b * 1.0)
        if np.any(np.abs(real) >= _WIDEST_INTEGER) or (operation is operator.pow and np.any(b < 0)):
            return real
        return operation(_widened(a), _widened(b))
    return operation(a, b)


def _widened(integers: Any) -> Any:
    if hasattr(integers, "astype") and not np.any(pd.isna(integers)):
        return integers.astype(np.int64)
    return integers


def _is_yes_or_no(value: Any) -> bool:
    return bool(np.isin(value, (0, 1)).all())


def _exclusive_or(a: Any, b: Any) -> Any:
    if not (_is_yes_or_no(a) and _is_yes_or_no(b)):
        raise InputError("Inside a term, ^ is Python's exclusive or. For a power, write **, as in I(x**2).")
    return a ^ b


def _negation(value: Any) -> Any:
    """``~`` of a column of 0 and 1 is "not", where Python would give -1 and -2."""
    return value == 0 if _kind(value) in "iuf" and np.ndim(value) and _is_yes_or_no(value) else ~value


def _category(data: Any, *args: Any, levels: Any = None, **options: Any) -> Any:
    """formulaic's ``C``, which would only warn of values outside ``levels`` and code them as the base."""
    if levels is not None:
        levels = list(levels)
        others = [value for value in pd.Series(np.asarray(data)).dropna().unique() if value not in levels]
        if others:
            raise InputError(f"The data has levels that the model does not know: {listing(others, 20)}.")
    return TRANSFORMS["C"](data, *args, levels=levels, **options)  # type: ignore[operator]


_GUARDS: dict[str, Any] = {
    "_Pow_": partial(_exact, operator.pow),
    "_Mult_": partial(_exact, operator.mul),
    "_Add_": partial(_exact, operator.add),
    "_Sub_": partial(_exact, operator.sub),
    "_BitXor_": _exclusive_or,
    "_Invert_": _negation,
    "_real_": _real,
    "C": _category,
    "exp10": partial(np.power, 10.0),  # formulaic's is x**10
}
