"""The right side of a formula, with all that it learned from the data, so that it can take other rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing, warn
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.formula import factors
from geochoice.formula.column_types import ColumnType, level_codes
from geochoice.formula.columns import (
    SET_MISSING,
    Usage,
    counted,
    missing_values,
    refuse_infinite,
    require_frame,
    select,
)
from geochoice.formula.expressions import (
    Pickled,
    as_input_error,
    drop_false_friends,
    evaluate,
    few_rows,
    may_change,
)
from geochoice.formula.quoting import with_names
from geochoice.formula.smooth import Smooth, SmoothTerm, learn_smooths, smooth_columns
from geochoice.values.suspect_codes import no_data_note

_LARGEST = 1e150  # whose square is still a number


class Term(NamedTuple):
    """One term of a formula: its columns in the matrix, and the data columns that it reads."""

    name: str
    columns: list[int]
    variables: list[str]
    levels: list[Any]  # empty unless the term is a single category
    # A smooth's columns whose coefficients share the prior N(0, variance * I).
    penalized: list[int] = []  # noqa: RUF012


class _Probe(NamedTuple):
    """Fitted rows and some factors' readings there, which show later whether the formula still means the same."""

    frame: pd.DataFrame
    readings: dict[str, Array]


@dataclass
class Regressors(Pickled):
    """The right side of a formula, with the types, levels and transforms that it learned from the data.

    Attributes
    ----------
    context
        The user's functions and constants.
    state
        What transforms such as ``scale`` have learned.
    reads
        For the code of each factor and of each smooth's argument, the data columns that it reads.
    levels, bases
        For the code of each factor that is a category, its levels, and the one that others are compared with.
    """

    usage: Usage
    context: dict[str, Any]
    state: dict[str, Any]
    types: dict[str, ColumnType]
    reads: dict[str, list[str]] = field(default_factory=dict)
    names: list[str] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    bases: dict[str, Any] = field(default_factory=dict)
    smooths: list[Smooth] = field(default_factory=list)
    spec: Any = None
    # All rows for the factors that use the user's own functions, and a few rows for every expression.
    probe: tuple[_Probe, _Probe] | None = None

    @property
    def variables(self) -> list[str]:
        """The data columns that the formula reads."""
        return self.usage.values

    @property
    def penalized(self) -> list[int]:
        """The penalized columns of all smooth terms."""
        return [j for term in self.terms for j in term.penalized]

    def complete(self, data: pd.DataFrame) -> Array:
        """Which rows of other data have all their regressors."""
        require_frame(data)
        return ~missing_values(select(data, self.usage), self.usage).any(axis=1).to_numpy(bool)

    def matrix(self, data: pd.DataFrame) -> Array:
        """The same columns for other data, which must be complete."""
        frame = self.prepared(data)
        warnings = list[str]()
        require_memory(32.0 * len(frame) * len(self.names), f"The formula's columns for {len(frame):,} rows")
        x = self._matrix(frame, self._values(frame, self.reads, warnings), strict=True)
        for warning in warnings:
            warn(warning)
        return x

    def prepared(self, data: pd.DataFrame) -> pd.DataFrame:
        """The formula's columns of other data, checked and with the fitted types."""
        frame = select(data, self.usage)
        missing = missing_values(frame, self.usage)
        if missing.any(axis=None):
            raise InputError(f"The new data has missing values ({counted(missing.sum())}). Fill them in.")
        self._check_meaning()
        for name, fitted in self.types.items():
            frame[name] = fitted.given_to(name, frame[name])
            refuse_infinite(name, frame[name])
            if fitted.limits and name not in self.usage.categories:
                for note in no_data_note(name, frame[name], " ".join(self.reads), fitted.limits):
                    warn(note)
        return frame

    def at(self, frame: pd.DataFrame, variable: str, values: Any, *, strict: bool = True) -> Array:
        """The matrix of ``prepared`` rows, with a variable set to one value or to a value for each row.

        Unless ``strict``, a term that is undefined there gives NaN and no error.
        """
        frame = self.changed(frame, variable, values)
        return self._matrix(frame, self._values(frame, self.reads, []), strict)

    def changed(self, frame: pd.DataFrame, variable: str, values: Any) -> pd.DataFrame:
        """Prepared rows with a variable set to other values, in its fitted type."""
        frame = frame.copy(deep=False)
        frame[variable] = self.types[variable].given_to(variable, pd.Series(values, frame.index)).array
        return frame

    def readings(self, frame: pd.DataFrame, codes: Iterable[str]) -> dict[str, Array]:
        """Some factors of prepared rows, as columns of numbers. A category gives the places of its levels."""
        return self._as_numbers(self._values(frame, codes, []))

    def _as_numbers(self, values: Mapping[str, Any]) -> dict[str, Array]:
        def places(code: str) -> Array:
            found = level_codes(factors.category(values[code]), self.levels[code])[0]
            return np.where((found < 0) | (found >= len(self.levels[code])), np.nan, found)[:, None]

        return {
            code: places(code) if code in self.levels else factors.numbers(values[code]) for code in values
        }

    def _values(self, frame: pd.DataFrame, codes: Iterable[str], warnings: list[str]) -> dict[str, Any]:
        return {
            code: frame[name].reset_index(drop=True)
            if (name := with_names(code)) in frame and (code.isidentifier() or name in self.usage.bare)
            else evaluate(code, frame, self.context, self.state, warnings)
            for code in codes
        }

    def learn(
        self, terms: list[Any], smooths: list[SmoothTerm], frame: pd.DataFrame, notes: list[str]
    ) -> Array:
        """Learn the columns of these terms from the fit's prepared rows, and return their matrix."""
        for code in self.reads:
            if with_names(code) not in frame:
                drop_false_friends(code, frame, self.context, notes)
        values = self._values(frame, self.reads, notes)
        factors.require_room(terms, values, len(frame), sum(term.k + 2 for term in smooths))
        categories = [
            code for code in factors.factor_codes(terms) if factors.category(values[code]) is not None
        ]
        coded, gaps = self._codable(frame, values, dict.fromkeys(categories), strict=True)
        with as_input_error(frame, "its terms"):
            found = factors.looked_up(terms).get_model_matrix(
                pd.DataFrame(index=range(len(frame))), context=coded, na_action="ignore", output="numpy"
            )
        self._name_columns(found.model_spec, terms)
        x = self._finished(found, gaps, frame, strict=True)
        arguments = _arguments(smooths, values, frame.index, strict=True)
        for name, column in (*zip(self.names, x.T, strict=True), *arguments.items()):
            refuse_huge(with_names(name), column, frame.index)
        if smooths:
            self.smooths = learn_smooths(smooths, arguments, x)
            x = np.hstack([x, *smooth_columns(self.smooths, arguments)])
            self._name_smooths()
        readings = self._as_numbers({code: values[code] for code in values if with_names(code) not in frame})
        own = {code: reading.copy() for code, reading in readings.items() if may_change(code, self.context)}
        few = few_rows(len(frame))[0]
        self.probe = (
            _Probe(frame[self._variables(own)].copy(), own),
            _Probe(frame.iloc[few].copy(), {code: reading[few].copy() for code, reading in readings.items()}),
        )
        return x

    def _name_columns(self, spec: Any, terms: list[Any]) -> None:
        self.spec = spec
        self.names = [with_names(name) for name in spec.column_names]
        for factor, coding in spec.factor_contrasts.items():
            self.levels[factor.expr] = levels = list(coding.levels)
            base = getattr(coding.contrasts, "base", None)
            self.bases[factor.expr] = base if any(level == base for level in levels) else levels[0]
        for term, columns in zip(terms, spec.term_indices.values(), strict=True):
            name = with_names(str(term))
            codes = factors.factor_codes([term])
            if not columns:
                raise InputError(f"{name} has only one level in the rows used. Remove it from the formula.")
            levels = self.levels.get(codes[0], []) if len(codes) == 1 else []
            self.terms.append(Term(name, list(columns), self._variables(codes), levels))

    def _name_smooths(self) -> None:
        for smooth in self.smooths:
            name, arguments, _ = smooth.term
            lines = [with_names(code) if len(arguments) > 1 else "linear" for code in smooth.linear]
            first = len(self.names)
            self.names += [f"{name}[{part}]" for part in (*lines, *range(1, smooth.size + 1))]
            columns = list(range(first, len(self.names)))
            self.terms.append(Term(name, columns, self._variables(arguments), [], columns[len(lines) :]))

    def _variables(self, codes: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(name for code in codes for name in self.reads[code]))

    def _matrix(self, frame: pd.DataFrame, values: dict[str, Any], strict: bool) -> Array:
        coded, gaps = self._codable(frame, values, self.levels, strict)
        with as_input_error(frame, "its terms"):
            found = self.spec.get_model_matrix(pd.DataFrame(index=range(len(frame))), context=coded)
        x = self._finished(found, gaps, frame, strict)
        if not self.smooths:
            return x
        arguments = _arguments([smooth.term for smooth in self.smooths], values, frame.index, strict)
        defined = np.isfinite(list(arguments.values())).all(axis=0)
        blocks = smooth_columns(
            self.smooths, {code: np.where(defined, a, 0) for code, a in arguments.items()}
        )
        x = np.hstack([x, *blocks])
        x[~defined] = np.nan
        return x

    def _codable(
        self, frame: pd.DataFrame, values: dict[str, Any], levels: Mapping[str, Any], strict: bool
    ) -> tuple[dict[str, Any], dict[str, tuple[Array, Array]]]:
        """The factors for formulaic. For each category, the rows with no level, and those where that is a fault.

        It is none where the formula lets a column be missing, as in ``g + I(g.isna())``.
        """
        coded = {code: value if code in levels else factors.real(value) for code, value in values.items()}
        gaps = {}
        for code in levels:
            coded[code], blank, unknown = factors.codable(values[code], levels[code])
            if blank.any():
                gaps[code] = blank, blank & frame[self.reads[code]].notna().all(axis=1).to_numpy()
                if strict:
                    factors.refuse_gaps(code, frame.index[gaps[code][1]], unknown)
        return coded, gaps

    def _finished(
        self, found: Any, gaps: dict[str, tuple[Array, Array]], frame: pd.DataFrame, strict: bool
    ) -> Array:
        """The ordinary terms' columns as numbers."""
        try:
            x = np.array(found, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"Some of the terms {listing(self.names)} are not numbers: {error}") from error
        if len(x) != len(frame):
            raise InputError(f"The terms {listing(self.names)} do not give one value for each row.")
        for term, columns in self.spec.term_indices.items():
            for blank, faulty in (gaps[factor.expr] for factor in term.factors if factor.expr in gaps):
                x[np.ix_(blank, columns)] = 0
                x[np.ix_(faulty, columns)] = np.nan
        if strict and not np.isfinite(x).all():
            for name, column in zip(self.names, x.T, strict=False):
                _require_finite(name, column, frame.index)
        return x

    def _check_meaning(self) -> None:
        """Refuse a function that has changed since the fit, and warn of terms that depend on other rows."""
        if self.probe is None:
            return
        frame, fitted = self.probe[0]
        for code, now in self.readings(frame, fitted).items():
            if not _same(now, fitted[code]):
                raise InputError(
                    f"{with_names(code)} no longer gives the values that it gave in the fit: a function or "
                    "something that it reads has changed. Restore it or fit again, or compute it as a column."
                )
        if self._depend_on_other_rows:
            warn(
                f"The values of {listing(self._depend_on_other_rows)} depend on other rows, and are worked out afresh "
                "from the new data, so they no longer mean what they did in the fit. Compute the column "
                "before fitting."
            )

    @cached_property
    def _depend_on_other_rows(self) -> list[str]:
        """Factors such as ``I(x.rank())``, found by evaluating some fitted rows without the rest."""
        assert self.probe is not None
        few, fitted = self.probe[1]

        def repeats(code: str, rows: slice) -> bool:
            try:
                return _same(self.readings(few.iloc[rows], [code])[code], fitted[code][rows])
            except InputError:
                return rows != slice(None)  # a function may well fail on a single row

        pieces = [slice(None), *(slice(j, j + 1) for j in range(len(few)))]
        return [with_names(code) for code in fitted if not all(repeats(code, rows) for rows in pieces)]


def _same(now: Array, then: Array) -> bool:
    noise = 1e-12 * np.nanmax(np.abs(then), initial=1e-3)
    return now.shape == then.shape and np.allclose(now, then, rtol=1e-9, atol=noise, equal_nan=True)


def _arguments(
    terms: Iterable[SmoothTerm], values: Mapping[str, Any], labels: pd.Index, strict: bool
) -> dict[str, Array]:
    """The values of the smooths' arguments."""
    found = {}
    for name, code in ((term.name, code) for term in terms for code in term.arguments):
        value = values[code]
        if (
            np.shape(value) != (len(labels),)
            or factors.category(value) is not None
            or value.dtype.kind in "mM"
        ):
            raise InputError(
                f"In {name}, {with_names(code)} must be a number for each row. Convert it, or for a category "
                "write C()."
            )
        found[code] = factors.numbers(value)[:, 0]
        if strict:
            _require_finite(with_names(code), found[code], labels)
    return found


def refuse_huge(name: str, column: Array, labels: pd.Index) -> None:
    """Refuse values such as the lowest double, on which any estimator would overflow."""
    if (huge := np.isfinite(column) & (np.abs(column) >= _LARGEST)).any():
        raise InputError(
            f"{name} is {column[huge][0]:.3g} in {huge.sum():,} rows ({listing(labels[huge])}), too large to compute "
            "with. If that means no data, set it to ",
            SET_MISSING,
            ".",
            topic="rows",
        )


def _require_finite(name: str, column: Array, labels: pd.Index) -> None:
    if (bad := ~np.isfinite(column)).any():
        raise InputError(
            f"{name} is infinite or undefined in {bad.sum():,} rows ({listing(labels[bad])}), as the logarithm "
            "of zero or less would be. Correct those rows, or set the column to ",
            SET_MISSING,
            " there to leave them out.",
            topic="rows",
        )
