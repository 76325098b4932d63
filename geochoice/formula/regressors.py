"""The right side of a formula, with all that it learned from the data, so that it can take other rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing, warn
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.formula.coding import category, code_terms, require_room
from geochoice.formula.column_types import ColumnType
from geochoice.formula.columns import (
    BYTES_PER_CELL,
    check_regressor,
    counted,
    refuse_huge,
    refuse_infinite,
    refuse_undefined,
    require_frame,
    spelled_alike,
)
from geochoice.formula.expressions import as_array
from geochoice.formula.factors import Side, variables_of
from geochoice.formula.quoting import with_names
from geochoice.formula.smooth import Smooth, learn_smooths, smooth_columns
from geochoice.values.ids import level_codes
from geochoice.values.plain_data import from_plain, to_plain


class Term(NamedTuple):
    """One term of a formula.

    Attributes
    ----------
    columns, variables
        Its columns in the matrix, and the data columns that it reads.
    levels
        Empty unless the term is a single category.
    penalized
        A smooth's columns whose coefficients share the prior N(0, variance * I).
    """

    name: str
    columns: list[int]
    variables: list[str]
    levels: list[Any]
    penalized: list[int] = []  # noqa: RUF012


@dataclass
class Regressors:
    """The right side of a formula, with the types, levels and transforms that it learned from the data.

    Attributes
    ----------
    side
        The factors, with their columns' types and their transforms' state.
    names, terms
        The matrix's columns, and the terms that they belong to. Smooth terms come last.
    levels, bases
        For the code of each factor that is a category, its levels, and the one that others are compared with.
    smooths
        The bases of the smooth terms.
    """

    side: Side
    names: list[str]
    terms: list[Term]
    levels: dict[str, list[Any]]
    bases: dict[str, Any]
    smooths: list[Smooth]

    @classmethod
    def learn(cls, side: Side, frame: pd.DataFrame, warnings: list[str]) -> tuple[Regressors, Array]:
        """The regressors that a side learns from the fit's rows, and their matrix.

        Parameters
        ----------
        frame
            The side's columns on complete rows, from ``checked_columns``.
        warnings
            Gets what the user should be told of the expressions.
        """
        side, values = side.learn(frame, warnings)
        require_room(side, values, len(frame))
        codes = [code for term in side.terms for code in term if code in values]
        categories = [code for code in codes if category(values[code]) is not None]
        coded = code_terms(side, frame, values, dict.fromkeys(categories), strict=True)
        regressors = cls(side, list(coded.names), terms=[], levels={}, bases={}, smooths=[])
        for code, coding in coded.contrasts.items():
            regressors._add_category(code, coding)
        for term, (name, columns) in zip(side.terms, coded.columns, strict=True):
            regressors._add_term(name, [code for code in term if code in values], columns)

        arguments = _smooth_arguments(side, values, frame.index, strict=True)
        for name, column in (*zip(coded.names, coded.x.T, strict=True), *arguments.items()):
            refuse_huge(with_names(name), column, frame.index)
        if not side.smooths:
            return regressors, coded.x
        for smooth in learn_smooths(side.smooths, arguments, coded.x):
            regressors._add_smooth(smooth)
        return regressors, np.hstack([coded.x, *smooth_columns(regressors.smooths, arguments)])

    def _add_category(self, code: str, coding: Any) -> None:
        levels = list(coding.levels)
        base = getattr(coding.contrasts, "base", None)
        self.levels[code] = levels
        self.bases[code] = next((level for level in levels if level == base), levels[0])

    def _add_term(self, name: str, codes: list[str], columns: list[int]) -> None:
        if not columns:
            raise InputError(f"{name} has only one level in the rows used. Remove it from the formula.")
        levels = self.levels.get(codes[0], []) if len(codes) == 1 else []
        self.terms.append(Term(name, columns, self._variables(codes), levels))

    def _add_smooth(self, smooth: Smooth) -> None:
        name, arguments, _ = smooth.term
        lines = [with_names(code) if len(arguments) > 1 else "linear" for code in smooth.linear]
        first = len(self.names)
        self.names += [f"{name}[{part}]" for part in (*lines, *range(1, smooth.size + 1))]
        columns = list(range(first, len(self.names)))
        self.terms.append(Term(name, columns, self._variables(arguments), [], columns[len(lines) :]))
        self.smooths.append(smooth)

    def _variables(self, codes: Iterable[str]) -> list[str]:
        return variables_of(self.side.factors[code] for code in codes)

    def to_dict(self) -> dict[str, Any]:
        """All that was learned, as data for strict JSON.

        A category's contrasts follow from its code and its levels. The user's constants are recorded by value,
        and functions by name, with a few fitted rows by which to tell that they are still the same.
        """
        return {
            "side": self.side.to_dict(),
            "names": list(self.names),
            "terms": [{key: to_plain(value) for key, value in term._asdict().items()} for term in self.terms],
            "levels": {code: to_plain(levels) for code, levels in self.levels.items()},
            "bases": {code: to_plain(base) for code, base in self.bases.items()},
            "smooths": [smooth.to_dict() for smooth in self.smooths],
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], context: Mapping[str, Any] | None = None) -> Regressors:
        """The regressors that ``to_dict`` recorded. Their code is Python, which is run on any rows they are given.

        Parameters
        ----------
        context
            The user's functions by name. One that is absent is an error only when it is needed.
        """
        return cls(
            side=Side.from_dict(data["side"], context),
            names=list(data["names"]),
            terms=[Term(**{key: from_plain(value) for key, value in term.items()}) for term in data["terms"]],
            levels={code: from_plain(levels) for code, levels in data["levels"].items()},
            bases={code: from_plain(base) for code, base in data["bases"].items()},
            smooths=[Smooth.from_dict(smooth) for smooth in data["smooths"]],
        )

    @property
    def variables(self) -> list[str]:
        """The data columns that the formula reads."""
        return self.side.variables

    @property
    def types(self) -> dict[str, ColumnType]:
        """The type that each of those had in the fit."""
        return self.side.types

    @property
    def reads(self) -> dict[str, list[str]]:
        """For the code of each factor, the data columns that it reads."""
        return {code: factor.variables for code, factor in self.side.factors.items()}

    @property
    def penalized(self) -> list[int]:
        """The penalized columns of all smooth terms."""
        return [j for term in self.terms for j in term.penalized]

    def complete(self, data: pd.DataFrame) -> Array:
        """Which rows of other data have all their regressors."""
        require_frame(data)
        return self.side.complete(self.side.select(data))

    def matrix(self, data: pd.DataFrame, *, refit: bool = False) -> Array:
        """The same columns for other data, which must be complete. ``refit`` is as in ``prepared``."""
        frame = self.prepared(data, refit=refit)
        size = BYTES_PER_CELL * len(frame) * len(self.names)
        require_memory(size, f"The formula's columns for {len(frame):,} rows")
        warnings = list[str]()
        x = self._matrix(frame, warnings, strict=True)
        for warning in warnings:
            warn(warning)
        return x

    def prepared(self, data: pd.DataFrame, *, refit: bool = False) -> pd.DataFrame:
        """The formula's columns of other data, checked and with the fitted types.

        Parameters
        ----------
        refit
            Whether the rows are used just as they are. A term that depends on other rows then needs no warning
            if they are the fitted ones.
        """
        frame = self.side.select(data)
        missing = self.side.missing(frame)
        if missing.any(axis=None):
            raise InputError(f"The new data has missing values ({counted(missing.sum())}). Fill them in.")
        frame = self.side.typed(frame)
        dependent = []
        for factor in self.side.expressions:
            if factor.has_changed():
                raise InputError(
                    f"{factor.name} no longer gives the values that it gave in the fit: a function or "
                    "something that it reads has changed. Restore it or fit again, or compute it as a column."
                )
            if factor.depends_on_other_rows and not (refit and factor.was_fitted_on(frame)):
                dependent.append(factor.name)
        if dependent:
            warn(
                f"The values of {listing(dependent)} depend on other rows, and are worked out afresh "
                "from the new data, so they no longer mean what they did in the fit. Compute the column "
                "before fitting."
            )
        for name in frame:
            refuse_infinite(name, frame[name])
        for note in self.side.no_data_notes(frame):
            warn(note)
        return frame

    def at(self, frame: pd.DataFrame, variable: str, values: Any, *, strict: bool = True) -> Array:
        """The matrix of ``prepared`` rows, with a variable set to one value or to a value for each row.

        Unless ``strict``, a term that is undefined there gives NaN and no error.
        """
        return self._matrix(self.changed(frame, variable, values), [], strict=strict)

    def changed(self, frame: pd.DataFrame, variable: str, values: Any) -> pd.DataFrame:
        """Prepared rows with a variable set to other values, in its fitted type."""
        frame = frame.copy(deep=False)
        frame[variable] = self.types[variable].given_to(variable, pd.Series(values, frame.index)).array
        return frame

    def readings(self, frame: pd.DataFrame, codes: Iterable[str]) -> dict[str, Array]:
        """Some factors of prepared rows, as columns of numbers. A category gives the places of its levels."""
        found = {}
        for code in codes:
            values = self.side.factors[code].values(frame)
            if code in self.levels:
                places = level_codes(category(values), self.levels[code])[0]
                values = np.where((places < 0) | (places >= len(self.levels[code])), np.nan, places)
            found[code] = _numbers(values)
        return found

    def _matrix(self, frame: pd.DataFrame, warnings: list[str], *, strict: bool) -> Array:
        values = {code: factor.values(frame, warnings) for code, factor in self.side.factors.items()}
        coded = code_terms(self.side, frame, values, self.levels, strict=strict)
        fitted = [self.names[j] for term in self.terms if not term.penalized for j in term.columns]
        if coded.names != fitted:
            raise InputError(
                f"Cannot evaluate the formula at its terms: they give other columns than in the fit "
                f"({listing(sorted(set(coded.names) ^ set(fitted)))})."
            )
        if not self.smooths:
            return coded.x
        arguments = _smooth_arguments(self.side, values, frame.index, strict=strict)
        defined = np.isfinite(list(arguments.values())).all(axis=0)
        filled = {code: np.where(defined, argument, 0) for code, argument in arguments.items()}
        x = np.hstack([coded.x, *smooth_columns(self.smooths, filled)])
        x[~defined] = np.nan
        return x


def checked_columns(side: Side, frame: pd.DataFrame) -> pd.DataFrame:
    """A right side's selected columns on the fit's complete rows, with plain types, once they are fit to use."""
    frame = side.typed(frame)
    column_terms = side.column_terms
    for name in frame:
        refuse_infinite(name, frame[name])
        if name in column_terms:
            check_regressor(name, frame[name])
        if name in column_terms or name in side.categories:
            frame[name] = spelled_alike(frame[name])
    return frame


def _numbers(values: Any) -> Array:
    """The columns of a factor that is not a category."""
    array = np.asarray(as_array(values), float)
    return array.reshape(len(array), -1)


def _smooth_arguments(
    side: Side, values: Mapping[str, Any], labels: pd.Index, *, strict: bool
) -> dict[str, Array]:
    """The values of the smooths' arguments, by their code. If ``strict``, they must be finite."""
    found = {}
    for term in side.smooths:
        for code in term.arguments:
            value = values[code]
            if np.shape(value) != (len(labels),) or category(value) is not None or value.dtype.kind in "mM":
                raise InputError(
                    f"In {term.name}, {with_names(code)} must be a number for each row. Convert it, or for a "
                    "category write C()."
                )
            found[code] = _numbers(value)[:, 0]
            if strict:
                refuse_undefined(with_names(code), found[code], labels)
    return found
