"""The Python inside a formula: where its names come from, and arithmetic that means what it seems to."""

from __future__ import annotations

import ast
import builtins
import copy
import hashlib
import operator
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from types import BuiltinFunctionType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from geochoice._errors import GeochoiceError, InputError, caller_frame, listing
from geochoice._options import require_memory
from geochoice.formula.columns import HANDLES_MISSING, TO_NUMERIC, Usage, looks_numeric
from geochoice.formula.quoting import alias, with_names

_CHOOSES_ROWS = HANDLES_MISSING | {"where", "mask", "select", "fmax", "fmin", "combine_first"}
_SUMMARIES = {"mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile", "average", "ptp"}
_SUMMARIES |= {f"nan{name}" for name in _SUMMARIES}
_POWERS = {"power", "pow", "square", "multiply", "mul", "reciprocal"}  # of NumPy and pandas
_BASES = {"bs", "cr", "cs", "cc", "poly"}  # whose second argument is their number of columns
_OWN_SCOPES = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp


def find_names(usage: Usage, columns: pd.Index, rows: int) -> dict[str, Any]:
    """Find the names that are not columns where the user made the call, and leave only columns in ``usage``.

    A variable with one value per row is not taken from outside: nothing would align it with the rows.
    """
    caller = caller_frame()[0]
    scope = {"pd": pd, **vars(builtins), **TRANSFORMS, **caller.f_globals, **caller.f_locals}
    context = {name: scope[name] for name in usage.functions if _is_own_function(name, scope.get(name))}
    for name in list(usage.values):
        if name in columns or name in usage.bare or name not in scope:
            continue
        value = scope[name]
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (rows,):
            raise InputError(f"{name!r} in the formula is not a column of the data. Add it as one.")
        context[name] = copy.copy(value) if isinstance(value, list | dict | set | np.ndarray) else value
        usage.values.remove(name)
    return context


def _is_own_function(name: str, value: object) -> bool:
    """Whether to call the user's ``name``. ``math.log`` and patsy's ``C`` cannot stand in for the standard ones."""
    if not callable(value) or value is TRANSFORMS.get(name):
        return False
    library = str(getattr(value, "__module__", "")).partition(".")[0]
    return name not in TRANSFORMS or not (isinstance(value, BuiltinFunctionType) or library == "patsy")


def drop_false_friends(code: str, frame: pd.DataFrame, context: dict[str, Any], warnings: list[str]) -> None:
    """Take out of ``context`` a user's ``log`` or the like that gives no column: a logger is not what was meant."""
    shadows = sorted(_guarded(code)[2] & set(context) & set(TRANSFORMS))
    if not shadows:
        return
    with suppress(InputError):
        value = evaluate(code, frame, context, {}, [])
        if isinstance(value, dict) or np.shape(value)[:1] == (len(frame),):
            return
    for name in shadows:
        del context[name]
    warnings.append(
        f"Your own {listing(shadows)} gives no column in {with_names(code)}, so the standard one is used."
    )


def may_change(code: str, context: dict[str, Any]) -> bool:
    """Whether an expression uses something of the user's that could give other values later."""
    names = {with_names(node.id) for node in ast.walk(ast.parse(code.strip())) if isinstance(node, ast.Name)}
    values = [context[name] for name in names & set(context)]
    return not all(value is np or value is pd or np.isscalar(value) for value in values)


def evaluate(
    code: str, frame: pd.DataFrame, context: dict[str, Any], state: dict[str, Any], warnings: list[str]
) -> Any:
    """The value of an expression, by position. Transforms use what ``state`` holds, and add what they learn."""
    guarded, names, functions, sizes = _guarded(code)
    name = with_names(code)
    undefined = np.zeros(len(frame), bool)
    width = max([1, *(k for size in sizes if pd.api.types.is_integer(k := context.get(size, size)))])
    require_memory(32.0 * len(frame) * width, f"The {width:,} columns of {name}", "Ask for fewer.")
    if lost := [key for key, value in context.items() if value is _Lost and alias(key) in names | functions]:
        raise InputError(
            f"The formula's {lost[0]!r} could not be kept when this result was pickled, so {name} cannot be "
            "worked out for other values. Fit again here, or compute it as a column before fitting."
        )

    def watch(value: Any) -> Any:
        if isinstance(value, np.ndarray | pd.Series | pd.Categorical) and value.shape == undefined.shape:
            undefined[np.asarray(pd.isna(getattr(value, "__wrapped__", value)))] = True
        return value

    read = [column for column in frame if alias(column) in names or repr(column) in code]
    columns = {column: frame[column].reset_index(drop=True) for column in read}
    own = {alias(key): value for key, value in (context | columns).items()}
    local = {
        "_watch_": watch,
        "_kept_": partial(_kept, state, len(frame)),
        "_binned_": partial(_binned, state),
    }
    with as_input_error(columns, name):
        scope = {**TRANSFORMS, **_GUARDS, **local, "Q": columns.__getitem__, **own}
        values = stateful_eval(guarded, scope, None, state, None)
    if type(values) is pd.Series and values.index.sort_values().equals(pd.RangeIndex(len(frame))):
        values = values.sort_index()  # a function that sorts or groups returns the rows in another order
    if not undefined.any():
        return values
    hidden = undefined & frame[read].notna().all(axis=1).to_numpy()
    undefined = np.zeros_like(undefined)
    watch(values)
    if (hidden := hidden & ~undefined).any():
        warnings.append(
            f"Part of {name} is undefined in {hidden.sum():,} rows ({listing(frame.index[hidden])}), as the logarithm "
            "of a negative number would be, yet the term has a value there: a comparison counts as false. "
            "Compute that part as a column to leave such rows out."
        )
    return values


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
        hint = (
            [f" Numbers are stored as text in {listing(text)}; convert them ", TO_NUMERIC, "."]
            if text
            else []
        )
        reason = with_names(f"{type(error).__name__}: {error}")
        raise InputError(f"Cannot evaluate the formula at {what}: {reason}", *hint) from error  # type: ignore[arg-type]


@lru_cache(256)
def _guarded(code: str) -> tuple[str, set[str], set[str], list[Any]]:
    """The code with its operators checked, its summaries remembered and its inner values watched.

    With it come the names that it reads, those that it calls, and the numbers or names that ask for columns.
    """
    tree = ast.parse(code.strip(), mode="eval")
    nodes = list(ast.walk(tree))
    calls = {node: _name_of(node.func) for node in nodes if isinstance(node, ast.Call)}
    called = {call.func for call in calls}
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
    functions = {node.id for node in called if isinstance(node, ast.Name)}
    watched = not _CHOOSES_ROWS & set(calls.values())
    sizes = [n.value for n in nodes if isinstance(n, ast.keyword) and n.arg in ("df", "degree")]
    sizes += [size for call, name in calls.items() if name in _BASES for size in call.args[1:2]]

    def through(guard: str, *arguments: Any) -> ast.Call:
        return ast.Call(ast.Name(guard), list(arguments), [])

    class Guard(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if isinstance(node, _OWN_SCOPES):  # which could not see the guards
                return node
            key = ast.Constant(hashlib.sha256(ast.dump(node).encode()).hexdigest()[:16])
            new: Any = self.generic_visit(node)
            if isinstance(new, ast.BinOp | ast.UnaryOp) and (op := f"_{type(new.op).__name__}_") in _GUARDS:
                new = through(op, *([new.operand] if isinstance(new, ast.UnaryOp) else [new.left, new.right]))
            elif isinstance(node, ast.Call):
                new = self.call(node, key)
            if watched and isinstance(new, ast.Call | ast.BinOp) and node is not tree.body:
                new = through("_watch_", new)
            return new

        def call(self, node: ast.Call, key: ast.Constant) -> ast.Call:
            name = calls[node]
            if name in _SUMMARIES:
                return through("_kept_", key, node, ast.Constant(name.endswith(("quantile", "percentile"))))
            if name in ("cut", "qcut"):
                return ast.Call(ast.Name("_binned_"), [key, node.func, *node.args], node.keywords)
            if name in _POWERS and isinstance(node.func, ast.Attribute):
                node.func.value = through("_real_", node.func.value)
            if node.args and (name == "poly" or (name in _POWERS and isinstance(node.func, ast.Attribute))):
                node.args[0] = through("_real_", node.args[0])
            return node

    asked = [
        getattr(size, "value", _name_of(size)) for size in sizes if isinstance(size, ast.Constant | ast.Name)
    ]
    return ast.unparse(Guard().visit(tree)), names, functions, asked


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
    if not (cut is pd.qcut or (cut is pd.cut and np.isscalar(args[0] if args else options.get("bins")))):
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
    return str(getattr(getattr(value, "dtype", None), "kind", "i" if type(value) is int else "O"))


def _real(value: Any) -> Any:
    return value * 1.0 if _kind(value) in "iub" else value


def _exact(operation: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    """Arithmetic in which integers neither wrap around nor refuse a negative power, and booleans count.

    NumPy would take the "or" of two booleans for their sum.
    """
    kinds = _kind(a) + _kind(b)
    if set(kinds) <= set("iub") and (kinds != "bb" or operation is not operator.mul):
        real = operation(a * 1.0, b * 1.0)
        if np.any(np.abs(real) >= 2.0**62) or (operation is operator.pow and np.any(b < 0)):
            return real
        a, b = (v.astype(np.int64) if hasattr(v, "astype") and not np.any(pd.isna(v)) else v for v in (a, b))
    return operation(a, b)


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
        if others := [v for v in pd.Series(np.asarray(data)).dropna().unique() if v not in levels]:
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


def few_rows(count: int) -> list[slice]:
    """A few of so many rows together, then each alone. A value that depends on other rows would differ there."""
    rows = range(min(1, count - 1), count, max(count // 7, 2))
    return [slice(rows.start, None, rows.step), *(slice(row, row + 1) for row in rows)]


class Pickled:
    """Pickles with the user's functions and constants, its ``context``, wherever they were defined."""

    def __getstate__(self) -> dict[str, Any]:
        stored = dict(vars(self))
        learned = {name: stored.pop(name) for name in ("state", "spec") if name in stored}
        context = {name: _packed(value) for name, value in stored["context"].items()}
        return stored | {"context": context, "learned": cloudpickle.dumps(learned)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        context = {name: _unpacked(value) for name, value in stored["context"].items()}
        learned = pickle.loads(stored.pop("learned"))
        vars(self).update(stored, context=context, **learned)


class _Lost:
    """Stands for something of the user's that did not survive pickling."""


def _packed(value: object) -> bytes:
    """A pickle that holds the code of a script's functions, which another process could not import."""
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception:
        return pickle.dumps(_Lost)


def _unpacked(stored: bytes) -> Any:
    """What was packed. A result must load even where a module that its formula used is absent."""
    try:
        return pickle.loads(stored)
    except Exception:
        return _Lost
