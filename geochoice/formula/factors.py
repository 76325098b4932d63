"""The factors of one side of a formula: the columns that they read, their values, and what they learn.

A factor is a column or an expression. A term such as ``np.log(x):C(zone)`` is a product of factors.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array
from geochoice.formula.column_types import ColumnType
from geochoice.formula.columns import blanks_as_missing, plain, require_columns
from geochoice.formula.context import STANDARD, Context, caller_scope
from geochoice.formula.dependence import differs_on_pieces, is_row_wise, same_values
from geochoice.formula.expressions import as_array, evaluate, read_expression
from geochoice.formula.quoting import with_names
from geochoice.formula.smooth import SmoothTerm
from geochoice.formula.syntax import smooth_term
from geochoice.values.plain_data import from_plain, to_plain
from geochoice.values.suspect_codes import no_data_note

_VERSION = 1  # of the plain data that ``Side.to_dict`` begins
_STORED_ROWS = 50  # enough to tell one function from another, and few enough to keep a record small


class FittedRows(NamedTuple):
    """The columns that a factor read in the fit, and the values that it had."""

    frame: pd.DataFrame
    values: Array


@dataclass(frozen=True)
class Factor:
    """A column or an expression, with what it learned from the fitted rows.

    Attributes
    ----------
    code, variables, context
        The code, with aliases for names in backticks; the columns that it reads; the user's names that it uses.
    is_column
        Whether the code is only the name of a column.
    state
        What its transforms, summaries and bins have learned. None until then.
    depends_on_other_rows
        Whether, even with that state, a row's value depends on other rows.
    fitted
        Kept if it does, or if it uses a function that could change.
    """

    code: str
    variables: list[str]
    context: Context
    is_column: bool
    state: dict[str, Any] | None = None
    depends_on_other_rows: bool = False
    fitted: FittedRows | None = None

    @property
    def name(self) -> str:
        return with_names(self.code)

    def is_row_wise(self) -> bool:
        """Whether its form shows that it needs no other rows, beyond what it has learned."""
        learned = self.state is not None
        return self.is_column or is_row_wise(self.code, self.context, self.variables, learned=learned)

    def values(self, frame: pd.DataFrame, warnings: list[str] | None = None) -> Any:
        """Its values on these rows, by position. Until it has a state, its transforms learn from them alone."""
        state, values = self.state_and_values(frame, [] if warnings is None else warnings)
        if self.state is not None and state.keys() - self.state.keys():
            raise InputError(f"What {self.name} learned from the fitted rows is not on record. Fit again.")
        return values

    def state_and_values(self, frame: pd.DataFrame, warnings: list[str]) -> tuple[dict[str, Any], Any]:
        """A copy of its state, completed from these rows, and its values there."""
        if self.is_column:
            return {}, frame[self.variables[0]].reset_index(drop=True)
        state = copy.deepcopy(self.state or {})
        return state, evaluate(self.code, frame[self.variables], self.context, state, warnings)

    def learn(self, frame: pd.DataFrame, warnings: list[str]) -> tuple[Factor, Any]:
        """The factor with all that it learns from the fit's rows, and its values there."""
        state, values = self.state_and_values(frame, warnings)
        factor = replace(self, state=state)
        row_wise = factor.is_row_wise()
        if row_wise and not self.context.may_change:
            return factor, values
        columns = frame[self.variables].reset_index(drop=True)
        whole = as_array(values)

        def values_of(rows: Array) -> Array:
            return as_array(factor.values(columns.iloc[rows]))

        dependent = not row_wise and differs_on_pieces(values_of, whole, len(frame))
        fitted = FittedRows(columns, whole.copy()) if dependent or self.context.may_change else None
        return replace(factor, depends_on_other_rows=dependent, fitted=fitted), values

    def has_changed(self) -> bool:
        """Whether something of the user's now gives the fitted rows other values than it did."""
        if self.fitted is None or not self.context.may_change:
            return False
        return not same_values(as_array(self.values(self.fitted.frame)), self.fitted.values)

    def was_fitted_on(self, frame: pd.DataFrame) -> bool:
        """Whether these are the very rows that are kept in ``fitted``."""
        return self.fitted is not None and self.fitted.frame.equals(
            frame[self.variables].reset_index(drop=True)
        )

    def shadows(self, frame: pd.DataFrame) -> list[str]:
        """The user's ``log`` and the like, if they give no column here: a logger is not what was meant."""
        if self.is_column:
            return []
        names = sorted(read_expression(self.code).functions & set(self.context) & set(TRANSFORMS))
        if names:
            with suppress(InputError):
                values = self.values(frame)
                if isinstance(values, dict) or np.shape(values)[:1] == (len(frame),):
                    return []
        return names

    def without(self, names: Sequence[str]) -> Factor:
        """The factor in which these names have their standard meaning."""
        return replace(self, context=self.context.only(name for name in self.context if name not in names))

    def to_dict(self) -> dict[str, Any]:
        return {
            "code": self.code,
            "variables": list(self.variables),
            "context": self.context.to_dict(),
            "is_column": self.is_column,
            "state": to_plain(self.state),
            "depends_on_other_rows": self.depends_on_other_rows,
            "fitted": self._stored_rows(),
        }

    def _stored_rows(self) -> Any:
        """All fitted rows if the values depend on them, and otherwise a few to recognize the user's function by."""
        if self.fitted is None:
            return None
        frame, values = self.fitted
        if self.depends_on_other_rows:
            return to_plain([dict(frame.items()), values])
        few = slice(None, None, len(frame) // _STORED_ROWS + 1)
        try:
            return to_plain([dict(frame.iloc[few].reset_index(drop=True).items()), values[few]])
        except TypeError:  # a column of shapes, say: the function then goes unchecked
            return None

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], context: Mapping[str, Any]) -> Factor:
        fitted = None
        if data["fitted"] is not None:
            columns, values = from_plain(data["fitted"])
            fitted = FittedRows(pd.DataFrame(columns, pd.RangeIndex(len(values))), values)
        return cls(
            code=data["code"],
            variables=list(data["variables"]),
            context=Context.from_dict(data["context"], context),
            is_column=data["is_column"],
            state=from_plain(data["state"]),
            depends_on_other_rows=data["depends_on_other_rows"],
            fitted=fitted,
        )


@dataclass(frozen=True)
class Side:
    """One side of a formula, with its names resolved for a table. The methods take any of that table's rows.

    Attributes
    ----------
    terms, smooths
        The ordinary terms, each as its factors' code, and the smooth ones. Code that is not among ``factors``
        is a plain number, as the intercept's 1 is.
    factors
        By their code. The smooths' arguments are factors too.
    variables
        The columns that the factors read, in the formula's order.
    types
        The type of each in the fit. Empty until ``learn``.
    """

    terms: list[list[str]]
    smooths: list[SmoothTerm]
    factors: dict[str, Factor]
    variables: list[str]
    types: dict[str, ColumnType] = field(default_factory=dict)

    @classmethod
    def resolve(
        cls,
        parsed: Any,
        columns: pd.Index,
        rows: int,
        *,
        smooth: bool = False,
        scope: Mapping[str, Any] | None = None,
    ) -> Side:
        """Decide which names in the terms are columns, and which are the user's functions and constants.

        Parameters
        ----------
        parsed
            One side's terms, from ``parse_formula``.
        columns, rows
            The table's columns and its length.
        smooth
            Whether smooth terms are allowed.
        scope
            Where to look for other names. By default, where the user's own code made the call.
        """
        scope = caller_scope() if scope is None else scope
        kinds = {factor.expr: factor.eval_method.value for term in parsed for factor in term.factors}
        column_terms = {with_names(code) for code, kind in kinds.items() if kind == "lookup"}

        def is_variable(name: str) -> bool:
            """An unknown name counts too, and is later reported as a column that the data lacks."""
            return name in columns or name in column_terms or (name not in scope and name not in STANDARD)

        def resolved(code: str) -> Factor:
            if kinds.get(code) == "lookup":
                return Factor(code, [with_names(code)], Context(), is_column=True)
            expression = read_expression(code)
            variables = [name for name in expression.names if is_variable(name)]
            constants = [name for name in expression.names if not is_variable(name)]
            context = Context.find(sorted(expression.functions), constants, scope, rows)
            return Factor(code, variables, context, is_column=code.isidentifier() and bool(variables))

        written = {code: resolved(code) for code, kind in kinds.items() if kind != "literal"}
        own = {name: value for factor in written.values() for name, value in factor.context.items()}
        terms = []
        smooths = []
        for term in parsed:
            found = smooth_term(term, own)
            if found is None:
                terms.append([factor.expr for factor in term.factors])
            elif smooth:
                smooths.append(found)
            else:
                raise smooths_refused(found.name)
        factors = {code: written[code] for term in terms for code in term if code in written}
        factors |= {code: resolved(code) for term in smooths for code in term.arguments}
        return cls(terms, smooths, factors, variables_of(written.values()))

    @property
    def column_terms(self) -> list[str]:
        """The columns that stand in a term as they are."""
        factors = [self.factors[code] for term in self.terms for code in term if code in self.factors]
        return variables_of(factor for factor in factors if factor.is_column)

    @property
    def expressions(self) -> list[Factor]:
        """The factors that are more than a column's name."""
        return [factor for factor in self.factors.values() if not factor.is_column]

    @property
    def categories(self) -> set[str]:
        """The columns that ``C()`` makes categories."""
        return {name for factor in self.expressions for name in read_expression(factor.code).categories}

    @property
    def context(self) -> dict[str, Any]:
        """The user's functions and constants."""
        return {name: value for factor in self.expressions for name, value in factor.context.items()}

    def select(self, data: pd.DataFrame) -> pd.DataFrame:
        """The columns that the side reads, with blanks as missing values."""
        require_columns(data, self.variables)
        return pd.DataFrame(
            {name: blanks_as_missing(data[name]).array for name in self.variables}, data.index
        )

    def missing(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Which of the selected values are missing, but for columns that the formula fills in itself."""
        filled = {name for factor in self.expressions for name in read_expression(factor.code).may_be_missing}
        return frame[[name for name in frame if name not in filled]].isna()

    def complete(self, frame: pd.DataFrame) -> Array:
        """Which rows have all the selected values that the side needs."""
        return ~self.missing(frame).any(axis=1).to_numpy(bool)

    def typed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Selected columns with their fitted types, or before the fit with plain ones."""
        frame = frame.copy(deep=False)
        for name in frame:
            frame[name] = self.types[name].given_to(name, frame[name]) if self.types else plain(frame[name])
        return frame

    def no_data_notes(self, frame: pd.DataFrame) -> list[str]:
        """A warning for each column that seems to hold a no-data code. New data is judged by the fitted range."""
        code = " ".join(self.factors)
        categories = self.categories
        notes = list[str]()
        for name in frame:
            limits = self.types[name].limits if self.types else None
            if name not in categories and (limits or not self.types):
                notes += no_data_note(name, frame[name], code, limits)
        return notes

    def learn(self, frame: pd.DataFrame, warnings: list[str]) -> tuple[Side, dict[str, Any]]:
        """The side with all that it learns from the fit's typed rows, and each factor's values there."""
        shadows = list[str]()
        for factor in self.expressions:
            found = factor.without(shadows).shadows(frame)
            if found:
                shadows += found
                warnings.append(
                    f"Your own {listing(found)} gives no column in {factor.name}, so the standard one is used."
                )
        factors = {}
        values = {}
        for code, factor in self.factors.items():
            factors[code], values[code] = factor.without(shadows).learn(frame, warnings)
        types = {name: ColumnType.of(frame[name]) for name in self.variables}
        return replace(self, factors=factors, types=types), values

    def to_dict(self) -> dict[str, Any]:
        try:
            return {
                "version": _VERSION,
                "terms": [list(term) for term in self.terms],
                "smooths": [[term.name, list(term.arguments), term.k] for term in self.smooths],
                "factors": [factor.to_dict() for factor in self.factors.values()],
                "variables": list(self.variables),
                "types": {name: kind.to_dict() for name, kind in self.types.items()},
            }
        except TypeError as error:
            raise InputError(
                f"What the formula learned from {listing(self.variables)} cannot be recorded. {error} Compute "
                "that term as a column before fitting."
            ) from error

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], context: Mapping[str, Any] | None) -> Side:
        if data.get("version") != _VERSION:
            raise InputError(
                f"The formula's codings have version {data.get('version')!r}, but this geochoice reads version "
                f"{_VERSION}. Upgrade it, or fit again."
            )
        factors = [Factor.from_dict(factor, context or {}) for factor in data["factors"]]
        return cls(
            terms=[list(term) for term in data["terms"]],
            smooths=[SmoothTerm(name, tuple(arguments), k) for name, arguments, k in data["smooths"]],
            factors={factor.code: factor for factor in factors},
            variables=list(data["variables"]),
            types={name: ColumnType.from_dict(kind) for name, kind in data["types"].items()},
        )


def variables_of(factors: Iterable[Factor]) -> list[str]:
    """The columns that these factors read, each once and in order."""
    return list(dict.fromkeys(name for factor in factors for name in factor.variables))


def smooths_refused(name: str) -> InputError:
    """The error of a model or method that cannot penalize the smooth term of this name."""
    return InputError(
        f"This model cannot estimate how smooth {name} is: that takes a probit by full likelihood (",
        Option("method", "ml"),
        "). For a curve here, use a spline with a set number of columns, as in bs(x, df=5).",
    )
