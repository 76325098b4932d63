"""A formula and a frame to an outcome and a checked matrix of regressors."""

from __future__ import annotations

import builtins
import pickle
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from geochoice._errors import GeochoiceError, InputError, caller_frame, some, warn
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.design.columns import (
    Usage,
    blanks_as_missing,
    check_regressor,
    looks_numeric,
    plain,
    require_columns,
    require_frame,
)
from geochoice.design.quoting import alias, with_aliases, with_names


class Term(NamedTuple):
    """One term of a formula: its columns in the matrix, and the data columns that it reads."""

    name: str
    columns: list[int]
    variables: list[str]
    levels: list[Any]  # empty unless the term is a single category


@dataclass
class Regressors:
    """The right side of a formula, with the levels and transforms that it learned from the data."""

    names: list[str]
    terms: list[Term]
    usage: Usage
    spec: Any
    context: dict[str, Any]
    probe: tuple[pd.DataFrame, Array] | None = None  # a few fitted rows, and their part of the matrix

    @property
    def variables(self) -> list[str]:
        """The data columns that the formula reads."""
        return self.usage.values

    def complete(self, data: pd.DataFrame) -> Array:
        """Which rows of other data have all their regressors."""
        require_frame(data)
        return ~_missing(_select(data, self.usage), self.usage).any(axis=1).to_numpy(bool)

    def matrix(self, data: pd.DataFrame) -> Array:
        """The same columns for other data, which must be complete."""
        frame = _select(data, self.usage)
        missing = _missing(frame, self.usage)
        if missing.any(axis=None):
            raise InputError(f"The new data has missing values ({_counts(missing.sum())}). Fill them in.")
        if self._depend_on_other_rows:
            warn(
                f"The values of {some(self._depend_on_other_rows)} depend on other rows, and are worked out afresh "
                "from the new data, so they no longer mean what they did in the fit. Use center() or scale(), "
                "which remember, or compute the column before fitting."
            )
        return self._evaluate(_prepare(frame, self.usage))

    @cached_property
    def _depend_on_other_rows(self) -> list[str]:
        """Columns such as ``I(x - x.mean())``, found by evaluating some fitted rows without the rest."""
        if self.probe is None:
            return []
        rows, fitted = self.probe
        try:
            same = np.isclose(self._evaluate(rows), fitted, rtol=1e-9, atol=1e-12).all(axis=0)
        except InputError:
            return [term.name for term in self.terms if term.variables and term.name not in self.usage.bare]
        return [self.names[j] for j in np.flatnonzero(~same)]

    def _evaluate(self, frame: pd.DataFrame) -> Array:
        with _evaluating(frame):
            values = self.spec.get_model_matrix(_aliased(frame), context=self.context)
        return _finite(values, self.names, frame.index)

    def __getstate__(self) -> dict[str, Any]:
        """Modules are stored by name. A function that cannot be pickled is left out."""
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        return {
            **vars(self),
            "context": {k: v for k, v in self.context.items() if _pickles(v)},
            "modules": modules,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["context"].update({k: import_module(name) for k, name in state.pop("modules").items()})
        vars(self).update(state)


@dataclass
class ModelData:
    """A formula evaluated on the rows of a frame whose regressors are complete.

    Attributes
    ----------
    kept
        For each row of the frame, whether it is among the rows of ``x`` and ``outcome``.
    outcome
        The left side as found, named and on the frame's labels. It may have missing values.
    notes
        What the user was warned of, for the summary.
    """

    kept: Array
    x: Array
    outcome: pd.Series
    regressors: Regressors
    notes: list[str]


def evaluate_formula(formula: str, data: pd.DataFrame, *, outcome: bool = True) -> ModelData:
    """Evaluate ``"y ~ x1 + np.log(x2)"``. With ``outcome=False`` a left side is optional and ignored.

    Names that are not columns are looked up where the user's own code made the call.
    """
    require_frame(data)
    left, right = parse_formula(formula, outcome)
    side = Side(right, data.columns, len(data))
    missing = side.missing(data)
    kept = ~missing.any(axis=1).to_numpy(bool)
    notes = report_missing(missing.sum(), int(kept.sum()), len(kept))
    x, regressors = side.learn(side.prepared(data, kept), formula)
    y = Side(left, data.columns, len(data)).outcome(data) if outcome else pd.Series(np.nan, data.index)
    return ModelData(kept, x, y[kept], regressors, notes)


def report_missing(counts: pd.Series, kept: int, rows: int) -> list[str]:
    """Warn of rows left out, given each column's count of missing values, and return the warning."""
    if not kept:
        raise InputError(f"No row has all its regressors. Missing values: {_counts(counts)}.")
    if kept == rows:
        return []
    note = f"{rows - kept:,} of {rows:,} rows are left out for missing values ({_counts(counts)})."
    warn(note)
    return [note]


class Side:
    """One side of a parsed formula, its names resolved for a table with these columns and so many rows.

    The methods take any of that table's rows.
    """

    def __init__(self, terms: Any, columns: pd.Index, rows: int) -> None:
        self.terms, self.usage = terms, _usage(terms)
        self.context = _resolve(self.usage, columns, rows)

    def missing(self, data: pd.DataFrame) -> pd.DataFrame:
        """Which of the values that the formula needs are missing."""
        return _missing(_select(data, self.usage), self.usage)

    def prepared(self, data: pd.DataFrame, kept: Array | slice = slice(None)) -> pd.DataFrame:
        """The formula's columns on complete rows, checked and with plain types."""
        return _prepare(_select(data, self.usage)[kept], self.usage)

    def learn(
        self, frame: pd.DataFrame, formula: str, state: dict[str, Any] | None = None
    ) -> tuple[Array, Regressors]:
        """The matrix and regressors of prepared rows. ``state`` is what transforms have learned already."""
        usage = self.usage
        width = len(self.terms) + sum(frame[name].nunique() for name in usage.explicit if name in frame)
        what = f"The {width:,} columns of {formula!r}"
        require_memory(32.0 * len(frame) * width, what, "Merge some levels.")
        settings = {"na_action": "ignore", "output": "numpy", "transform_state": state or {}}
        with _evaluating(frame):
            values = self.terms.get_model_matrix(_aliased(frame), context=self.context, **settings)
        spec = values.model_spec
        names = [with_names(name) for name in spec.column_names]
        terms = [_term(term, columns, spec, usage) for term, columns in spec.term_indices.items()]
        if single := [term.name for term in terms if not term.columns]:
            raise InputError(f"{single[0]} has only one level in the rows used. Remove it from the formula.")
        if not names:
            raise InputError(f"The formula {formula!r} has no regressors, not even an intercept.")
        x, few = _finite(values, names, frame.index), slice(1, None, max(len(frame) // 7, 2))
        return x, Regressors(names, terms, usage, spec, self.context, (frame.iloc[few].copy(), x[few].copy()))

    def expression(self, code: str, frame: pd.DataFrame, state: dict[str, Any]) -> Any:
        """The value of one Python factor. Transforms use what ``state`` holds, and add what they learn."""
        with _evaluating(frame):
            columns = {name: plain(column) for name, column in _aliased(frame).items()}
            return stateful_eval(code, {**TRANSFORMS, **self.context, **columns}, None, state, None)

    def outcome(self, data: pd.DataFrame) -> pd.Series:
        """A left side's values, on the data's labels."""
        usage, code = self.usage, self.terms[0].factors[0].expr
        frame = _select(data, usage)
        if usage.bare or code in [f"C({alias(name)})" for name in usage.values]:
            return frame[usage.values[0]]
        known = ~_missing(frame, usage).any(axis=1).to_numpy(bool)
        values = self.expression(code, frame[known], {})
        with _evaluating(frame):
            found = pd.Series(np.asarray(values), np.flatnonzero(known), name=with_names(code))
        return found.reindex(range(len(data))).set_axis(data.index)


def parse_formula(formula: str, outcome: bool) -> tuple[Any, Any]:
    """The terms on the left and on the right."""
    if not isinstance(formula, str):
        raise InputError(
            f"The formula comes first, as text like 'y ~ x1 + x2', not a {type(formula).__name__}."
        )
    try:
        parsed = Formula(with_aliases(formula))
    except Exception as error:
        reason = with_names(str(error).partition("\n")[0])
        raise InputError(
            f"Cannot read the formula {formula!r}: {reason} Put a name with spaces or symbols in backticks."
        ) from error
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    one_outcome = isinstance(left, SimpleFormula) and len(left) == 1 and len(left[0].factors) == 1
    if not isinstance(right, SimpleFormula) or (outcome and not one_outcome):
        raise InputError(f"The formula {formula!r} must have the form 'outcome ~ x1 + x2'.")
    return left, right


def _usage(terms: Any) -> Usage:
    usage = Usage()
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            usage.add_column(with_names(factor.expr))
        elif factor.eval_method.value == "python":
            usage.add_expression(factor.expr)
    usage.values = list(dict.fromkeys(usage.values))
    return usage


def _resolve(usage: Usage, columns: pd.Index, rows: int) -> dict[str, Any]:
    """Find the names that are not columns, and leave only columns in ``usage.values``.

    A variable with one value per row is not taken from outside: nothing would align it with the rows.
    """
    caller = caller_frame()[0]
    scope = {"pd": pd, **vars(builtins), **TRANSFORMS, **caller.f_globals, **caller.f_locals}
    context = {name: scope[name] for name in usage.functions - set(TRANSFORMS) if name in scope}
    for name in list(usage.values):
        if name in columns or name in usage.bare or name not in scope:
            continue
        value = scope[name]
        if isinstance(value, np.ndarray | pd.Series | pd.DataFrame) and value.shape[:1] == (rows,):
            raise InputError(f"{name!r} in the formula is not a column of the data. Add it as one.")
        context[name] = value
        usage.values.remove(name)
    return context


def _select(data: pd.DataFrame, usage: Usage) -> pd.DataFrame:
    require_columns(data, usage.values)
    return pd.DataFrame({name: blanks_as_missing(data[name]).array for name in usage.values}, data.index)


def _aliased(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame as formulaic gets it: by position, and with a column for each alias."""
    return frame.reset_index(drop=True).assign(**{alias(n): frame[n].array for n in frame if alias(n) != n})


def _missing(frame: pd.DataFrame, usage: Usage) -> pd.DataFrame:
    return frame[[name for name in frame if name not in usage.may_be_missing]].isna()


def _counts(missing: pd.Series) -> str:
    return ", ".join(f"{name}: {count:,}" for name, count in missing.items() if count)


def _prepare(frame: pd.DataFrame, usage: Usage) -> pd.DataFrame:
    frame = frame.copy()
    for name in usage.values:
        frame[name] = plain(frame[name])
        check_regressor(name, frame[name], usage)
    return frame


@contextmanager
def _evaluating(frame: pd.DataFrame) -> Iterator[None]:
    """Turn whatever goes wrong in the user's expressions into a message."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except GeochoiceError:
        raise
    except Exception as error:
        if isinstance(cause := error.__cause__ or error, DataMismatchWarning):
            levels = re.sub(r"np\.\w+\((.*?)\)", r"\1", str(cause).partition("{")[2].rpartition("}")[0])
            raise InputError(f"The data has levels that the model does not know: {levels}.") from error
        text = [name for name in frame if frame[name].dtype == object and looks_numeric(frame[name].unique())]
        hint = (
            f" Numbers are stored as text in {some(text)}; convert them with pandas.to_numeric."
            if text
            else ""
        )
        raise InputError(f"Cannot evaluate the formula: {with_names(str(error))}{hint}") from error


def _finite(values: Any, names: list[str], labels: pd.Index) -> Array:
    try:
        x = np.array(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Some of the terms {some(names)} are not numbers: {error}") from error
    for name, bad in zip(names, ~np.isfinite(x.T), strict=True):
        if bad.any():
            raise InputError(
                f"{name} is infinite or undefined in {bad.sum():,} rows ({some(labels[bad])}), as the logarithm "
                "of zero or less would be. Correct those rows, or set the column to NaN there to leave them out."
            )
    return x


def _term(term: Any, columns: list[int], spec: Any, usage: Usage) -> Term:
    state = spec.encoder_state.get(term.factors[0].expr, (None, {}))[1] if len(term.factors) == 1 else {}
    variables = [name for name in _usage([term]).values if name in usage.values]
    return Term(with_names(str(term)), list(columns), variables, list(state.get("categories", [])))


def _pickles(value: object) -> bool:
    try:
        pickle.dumps(value)
    except Exception:
        return False
    return True
