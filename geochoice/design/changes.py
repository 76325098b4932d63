"""The changes whose impacts are reported."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, check_choice, listing, warn
from geochoice._typing import Array
from geochoice.design.identification import are_dummies, dummy_levels
from geochoice.design.variable import SEVERAL, Variable
from geochoice.formula.quoting import with_names
from geochoice.formula.regressors import Regressors
from geochoice.formula.smooth import smooth_columns, smooth_slopes

_SAMPLED_ROWS = 200  # to show whether a threshold differs from row to row
_JUMP_DIGITS = 9  # to which a jump's place is known, relative to the variable's range


class Change(NamedTuple):
    """A change of some of the formula's columns.

    ``after`` and ``before`` are what to add to those columns to reach the two states compared. Without
    ``before``, ``after`` is a rate of change and the effect is a derivative.
    """

    name: str
    columns: list[int]
    after: Array
    before: Array | None = None


class _Row(NamedTuple):
    """A row of impacts by variable: a derivative, or if it has ``words``, one value against another."""

    name: str
    variable: Variable
    words: str = ""
    after: Any = None
    before: Any = None


class Changes:
    """The rows of an impacts table. Each pass makes them anew, so only one is in memory at a time.

    Parameters
    ----------
    regressors, x, frame
        The formula's right side, its matrix, and the rows of the data that the matrix is for.
    by
        "variable" or "term". By term, each argument of the smooth terms has one row: the derivative of all the
        smooths that take it, and of the plain term with the same name.
    """

    def __init__(self, regressors: Regressors, x: Array, frame: pd.DataFrame, by: str) -> None:
        check_choice("by", by, ("term", "variable"))
        self._regressors = regressors
        self._x = x
        self._data = frame
        self._by = by
        self._arguments = {with_names(c): c for smooth in regressors.smooths for c in smooth.term.arguments}
        self._terms = [
            term
            for term in regressors.terms
            if term.variables and not term.penalized and term.name not in self._arguments
        ]
        tangled = self._tangled() if by == "term" else set()
        if tangled:
            warn(
                f"The formula has several columns that move with {listing(sorted(tangled))}, and each row of these "
                "impacts holds the other columns fixed. Use "
                + Message(Advice("impacts(by='variable')", "--impacts variable"), " for the whole effect.")
            )

    def _tangled(self) -> set[str]:
        """The variables with which several rows of the table move."""
        uses = Counter(name for term in self._terms for name in term.variables)
        uses.update(name for code in self._arguments.values() for name in self._regressors.reads[code])
        for term in self._terms:
            if len(term.columns) > 1 and not are_dummies(self._x[:, term.columns]):
                uses.update(term.variables)
        return {name for name, count in uses.items() if count > 1}

    def __iter__(self) -> Iterator[Change]:
        if self._by == "term":
            yield from self._by_term()
            yield from (self._along(name, code) for name, code in self._arguments.items())
            return
        for name, variable, words, after, before in self._rows:
            if words:
                yield Change(name, variable.columns, variable.shift(after), variable.shift(before))
            else:
                yield Change(name, variable.columns, variable.rate())

    @cached_property
    def discrete(self) -> dict[str, str]:
        """For each row that is a discrete change, the states compared, such as ``"4 to 7 against 1 to 3"``."""
        if self._by == "variable":
            return {row.name: row.words for row in self._rows if row.words}
        found = {}
        names = self._regressors.names
        for term in self._terms:
            levels = dummy_levels(term, self._x, names)
            if not levels:
                continue
            labels = [label for label, _ in levels]
            rows = list(zip(term.columns, labels, strict=False))
            base = labels[-1]
            if _has_every_level(self._x[:, term.columns]):
                _, base = rows.pop(0)
            for j, label in rows:
                found[names[j]] = f"{label} against {base}" if term.levels else "1 against 0"
        binary = [
            name for name, code in self._arguments.items() if np.isin(self._readings[code], (0, 1)).all()
        ]
        return found | dict.fromkeys(binary, "1 against 0")

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self._regressors.prepared(self._data)

    def _by_term(self) -> Iterator[Change]:
        names = self._regressors.names
        for term in self._terms:
            block = self._x[:, term.columns]
            if not are_dummies(block):
                yield from (Change(names[j], [j], np.ones((len(block), 1))) for j in term.columns)
                continue
            rows = list(zip(term.columns, np.eye(len(term.columns)), strict=True))
            base = np.zeros(len(term.columns))
            if _has_every_level(block):
                _, base = rows.pop(0)
            for j, state in rows:
                yield Change(names[j], term.columns, state - block, base - block)

    @cached_property
    def _readings(self) -> dict[str, Array]:
        found = self._regressors.readings(self._frame, self._arguments.values())
        return {code: reading[:, 0] for code, reading in found.items()}

    def _along(self, name: str, code: str) -> Change:
        """The derivative by one argument of the smooths, or its change from 0 to 1 if it has no other values."""
        regressors = self._regressors
        here = self._readings[code]
        smooths = [term for term in regressors.terms if term.penalized]
        plain = [j for term in regressors.terms if term.name == name for j in term.columns]
        columns = plain + [j for term in smooths for j in term.columns]
        moving = [
            j for term in smooths if set(term.variables) >= set(regressors.reads[code]) for j in term.columns
        ]

        def at(values: Array) -> Array:
            blocks = smooth_columns(regressors.smooths, self._readings | {code: values})
            matrix = np.hstack([values[:, None] for _ in plain] + blocks)
            return matrix[:, np.isin(columns, plain + moving)]

        if name in self.discrete:
            now = self._x[:, plain + moving]
            return Change(name, plain + moving, at(np.ones_like(here)) - now, at(np.zeros_like(here)) - now)
        slopes = np.hstack(
            [np.ones((len(here), len(plain))), smooth_slopes(regressors.smooths, self._readings, code)]
        )
        return Change(name, plain + moving, slopes[:, np.isin(columns, plain + moving)])

    @cached_property
    def _rows(self) -> list[_Row]:
        regressors = self._regressors
        variables = (Variable(regressors, self._x, self._frame, name) for name in regressors.variables)
        return [row for variable in variables for row in _rows_of(variable)]


def _has_every_level(dummies: Array) -> bool:
    """Whether every level has a column, as without an intercept. The first then serves as the base."""
    return bool(dummies.any(axis=1).all())


def telling_rows(regressors: Regressors, x: Array, data: pd.DataFrame) -> Array:
    """A few rows of the data such that any rows that include them have the same rows of impacts by variable."""
    frame = regressors.prepared(data)
    rows = [np.zeros(1, int)]
    if any(len(reads) > 1 for reads in regressors.reads.values()):  # whose thresholds may differ by row
        rows.append(np.arange(0, len(frame), len(frame) // _SAMPLED_ROWS + 1))
    for name in regressors.variables:
        variable = Variable(regressors, x, frame, name)
        column = variable.values.reset_index(drop=True).dropna().sort_values()
        kinds = [column]
        if variable.numeric and not variable.own_levels():
            kinds = [column.isin([0, 1]), column == 0, column % 1 == 0]
            for code, reading in regressors.readings(frame, variable.codes).items():
                if code in regressors.levels or len(np.unique(reading[:, 0])) <= SEVERAL:
                    kinds.append(pd.Series(reading[column.index, 0], column.index))
        rows += [kind.index[~kind.duplicated(keep=end)] for kind in kinds for end in ("first", "last")]
    return np.unique(np.concatenate(rows))


def _rows_of(variable: Variable) -> list[_Row]:
    """A variable's rows of impacts: one for each level or state, or else its derivative and its jumps."""
    name = variable.name
    values = variable.values
    levels = variable.own_levels()
    if not levels and not variable.numeric and len(variable.distinct) <= SEVERAL:
        levels = list(variable.distinct)
    if levels:
        base = levels[0]
        return [_Row(f"{name}[T.{v}]", variable, f"{v} against {base}", v, base) for v in levels[1:]]
    if not variable.numeric:
        rows = _between_states(variable)
        if rows:
            return rows
        raise InputError(
            f"{name!r} is not a number, and the formula tells too many of its values apart for a row each. Use ",
            Advice("impacts(by='term')", "--impacts term"),
            ", or compute the terms as columns before fitting.",
        )
    if values.isin([0, 1]).all():
        return [_Row(name, variable, "1 against 0", 1, 0)]
    rate = variable.rate()
    if not np.nan_to_num(rate).any():
        return _between_states(variable) or _one_step(variable)
    jumps = None if np.isnan(rate).any() else variable.jumps()
    if jumps is None:
        return _one_step(variable)
    rows = [_Row(name, variable)]
    digits = _JUMP_DIGITS - int(np.log10(float(values.max() - values.min()) or 1))
    for below, above in jumps:
        place = f"{round(above, digits) + 0.0:.7g}"  # adding zero turns -0 into 0
        rows.append(_Row(f"{name}[at {place}]", variable, f"the jump at {place}", above, below))
    return rows


def _between_states(variable: Variable) -> list[_Row]:
    """Each state against the base. Of two states, the one row has the variable's own name."""
    states = variable.states()
    if states is None:
        return []
    places = [np.flatnonzero(states == state) for state in range(states.max() + 1)]

    levels = variable.derived_levels()

    def label(among: Array) -> str:
        if levels:
            return str(levels[among[0]])
        ends = variable.distinct.iloc[[*among[:3], among[-1]]]
        texts = [f"{value:.6g}" if variable.numeric else str(value) for value in ends]
        consecutive = len(among) > 1 and among[-1] - among[0] == len(among) - 1
        if consecutive and variable.values.dtype != object:
            return f"{texts[0]} to {texts[-1]}"
        listed = ", ".join(texts[:-1])
        return f"{listed}, ..." if len(among) > 3 else listed

    base = label(places[0])
    before = variable.distinct.iloc[places[0][0]]
    rows = []
    for among in places[1:]:
        text = label(among)
        name = f"{variable.name}[T.{text}]" if len(places) > 2 else variable.name
        rows.append(_Row(name, variable, f"{text} against {base}", variable.distinct.iloc[among[0]], before))
    return rows


def _one_step(variable: Variable) -> list[_Row]:
    """Where there is neither a derivative nor a few states: one more, or a power of ten for a narrow range."""
    name = variable.name
    values = variable.values.astype(float)
    whole = bool((values.dropna() % 1 == 0).all())
    span = values.max() - values.min()
    step = 1.0 if whole or not span else min(10 ** np.floor(np.log10(span / 2)), 1.0)
    after = values + step
    words = f"{step:g} more"
    try:
        variable.shift(after.array)
    except InputError:
        after = after.clip(upper=values.max())
        words = f"{words}, up to {values.max():g}"
    if not whole:
        warn(
            f"The formula has no average derivative by {name!r}, because of a root at zero or of steps. Its row of "
            f"impacts is the effect of {words} in every unit."
        )
    return [_Row(name, variable, words, after.array, values.array)]
