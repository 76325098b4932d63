"""How the formula's columns move with one variable: by a rate, between a few states, or in jumps.

A formula may call any function, so all of this is found by evaluating it and not by reading it.
"""

from __future__ import annotations

import re
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.formula.quoting import alias
from geochoice.formula.regressors import Regressors
from geochoice.formula.smooth import chord_ends, smooth_slopes

FEW = 4  # the most states or jumps that get a row each, unless the formula has a column for each
SEVERAL = 12  # the most values of a text column that get a row each
_STEP = 1e-6  # of a difference quotient, relative to the value
_LEAST_SIZE = 1e-4  # of the range: a value nearer to zero takes the step of one so large

# Two successive differences agree if they differ by less than the sum of these. A kink or a jump gives far more.
_SLOPE_SLACK = 0.01  # of the difference, in its own column and in the one that moves most
_CURVE_SLACK = 0.05  # of the step's share of the range, for a curve near its peak
_ROUNDING = 1e-13  # of the column's size

_NEGLIGIBLE = 1e-9  # of a range or a size: far above rounding, and far below what a user writes
_GRID = 256  # intervals, both even and geometric, in which jumps are sought
_LEAST_JUMP = 1e-4  # of a column's size
_HALVINGS = 44  # which bring an interval of the grid down to rounding
_CHORD_HALVINGS = 30  # which find a chord's end to a billionth of the variable's range
_OTHER_VALUES = 5  # of another number in the same factor, at which the factor is tried


class Variable:
    """One variable on prepared rows, whose matrix is ``x``.

    Attributes
    ----------
    values
        Its column of the data.
    columns, codes
        The matrix's columns that move with it, and the code of the factors that read it.
    """

    def __init__(self, regressors: Regressors, x: Array, frame: pd.DataFrame, name: str) -> None:
        self._regressors = regressors
        self._x = x
        self._frame = frame
        self.name = name
        self.values = frame[name]
        self.columns = [j for term in regressors.terms if name in term.variables for j in term.columns]
        self.codes = [code for code, reads in regressors.reads.items() if name in reads]

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind in "biuf"

    def shift(self, values: Any) -> Array:
        """What to add to the variable's columns to give it these values."""
        x = self._regressors.at(self._frame, self.name, values)
        return np.asarray(x[:, self.columns] - self._x[:, self.columns])

    def own_levels(self) -> list[Any]:
        """The levels, the base first, if the formula takes the variable itself as a category."""
        itself = re.escape(alias(self.name))
        for code in self.codes:
            if code in self._regressors.levels and re.fullmatch(rf"{itself}|C\({itself}(,.*)?\)", code):
                base = self._regressors.bases[code]
                return [base, *(level for level in self._regressors.levels[code] if level != base)]
        return []

    def rate(self) -> Array:
        """The columns' derivatives, and NaN in rows that have none, as at a root's zero.

        Beside a jump, and at the ends of the data, where a spline may end too, they are one-sided.
        """
        if self.codes == [alias(self.name)] and self._is_own_column():
            return np.ones((len(self.values), 1))
        regressors = self._regressors
        of_smooths = [j for term in regressors.terms if term.penalized for j in term.columns]
        is_smooth = np.isin(self.columns, of_smooths)
        plain = [j for j in self.columns if j not in of_smooths]
        every_argument = dict.fromkeys(
            code for smooth in regressors.smooths for code in smooth.term.arguments
        )
        arguments = [code for code in every_argument if code in self.codes]
        differenced = self._differenced(plain, arguments)
        if not arguments:
            return differenced

        # The chain rule, so that a smooth has the same slope as it has by term.
        readings = {
            code: found[:, 0] for code, found in regressors.readings(self._frame, every_argument).items()
        }
        rate = np.zeros((len(self.values), len(self.columns)))
        rate[:, ~is_smooth] = differenced[:, : len(plain)]
        for code, inner in zip(arguments, differenced.T[len(plain) :], strict=True):
            outer = smooth_slopes(regressors.smooths, readings, code)[:, np.isin(of_smooths, self.columns)]
            rate[:, is_smooth] += outer * self._along_chords(code, readings[code], inner)[:, None]
        return rate

    def _along_chords(self, code: str, argument: Array, tangents: Array) -> Array:
        """The slopes of a smooth's argument by the variable: its ``tangents``, but in a heap over the smooth's chord.

        The chain rule holds for chords only if both span the same stretch.
        """
        if code == alias(self.name):
            return tangents
        heaped, start, end = chord_ends(argument)
        rows = np.flatnonzero(heaped & (tangents != 0))
        if not len(rows):
            return tangents
        frame = self._frame.iloc[rows]
        values = self.values.to_numpy(float, na_value=np.nan)

        def argument_at(tried: Array) -> Array:
            changed = self._regressors.changed(frame, self.name, tried)
            return self._regressors.readings(changed, [code])[code][:, 0]

        def farthest_on_chord(limit: float) -> Array:
            """By bisection, from each row's value toward this end of the data."""
            inside = values[rows]
            outside = np.full(len(rows), limit)
            for _ in range(_CHORD_HALVINGS):
                middle = (inside + outside) / 2
                reached = argument_at(middle)
                is_on_chord = (start[rows] <= reached) & (reached <= end[rows])
                inside = np.where(is_on_chord, middle, inside)
                outside = np.where(is_on_chord, outside, middle)
            return inside

        with np.errstate(all="ignore"):
            try:
                low = farthest_on_chord(np.nanmin(values))
                high = farthest_on_chord(np.nanmax(values))
            except InputError:  # such as an operation for integers only
                return tangents
            chords = (argument_at(high) - argument_at(low)) / (high - low)
        slopes = tangents.copy()
        slopes[rows] = np.where(np.isfinite(chords), chords, tangents[rows])
        return slopes

    def _differenced(self, columns: list[int], arguments: list[str]) -> Array:
        """The difference quotients of these columns of the matrix, and then of these arguments of smooths."""
        regressors = self._regressors
        values = self.values.to_numpy(float, na_value=np.nan)
        low = np.nanmin(values)
        high = np.nanmax(values)
        span = high - low or abs(high)
        step = _STEP * np.clip(np.abs(values), _LEAST_SIZE * span, span)
        here = np.hstack([self._x[:, columns], *regressors.readings(self._frame, arguments).values()])
        size = np.abs(here).max(axis=0)

        def moved(rows: Array, *steps: int) -> Array:
            """The columns of these rows, after each of these numbers of steps."""
            wanted = (values[rows] + np.outer(steps, step[rows])).ravel()
            allowed = wanted.clip(low, high) if high > low else wanted
            frame = self._frame.iloc[np.tile(rows, len(steps))]
            try:
                x = regressors.at(frame, self.name, allowed, strict=False)
                readings = regressors.readings(regressors.changed(frame, self.name, allowed), arguments)
            except InputError:  # such as an operation for integers only
                return np.full((len(steps), *here[rows].shape), np.nan)
            x = np.where((allowed == wanted)[:, None], np.hstack([x[:, columns], *readings.values()]), np.nan)
            return x.reshape(len(steps), len(rows), -1)

        def agree(first: Array, second: Array, rows: Any) -> Array:
            """Whether two differences are alike, by the column that moves most: a spline's may be at its peak."""
            most = np.nan_to_num(np.abs(first) / size, posinf=0).max(axis=1, keepdims=True)
            slack = _SLOPE_SLACK * (np.abs(first) + size * most)
            slack += size * (_CURVE_SLACK * step[rows, None] / span + _ROUNDING)
            return np.asarray((np.abs(first - second) <= slack).all(axis=1))

        with np.errstate(all="ignore"):
            up = moved(np.arange(len(values)), 1)[0]
            down = moved(np.arange(len(values)), -1)[0]
            rate = (up - down) / (2 * step[:, None])
            rows = np.flatnonzero(~agree(up - here, here - down, slice(None)) | (values == 0))
            if len(rows):  # beside a kink, a jump or an end: the mean slope of the sides that are smooth
                sides = []
                smooth = []
                for sign in (1, -1):
                    near, middle, far = moved(rows, sign, 2 * sign, 3 * sign)
                    sides.append((middle - near) / (sign * step[rows, None]))
                    smooth.append(agree(middle - near, far - middle, rows)[:, None])
                rate[rows] = np.where(smooth, sides, 0).sum(axis=0) / np.sum(smooth, axis=0)
        rate[np.isnan(values)] = 0  # a missing value that the formula fills in stays missing
        return np.asarray(rate)

    def _is_own_column(self) -> bool:
        return [self._regressors.names[j] for j in self.columns] == [self.name]

    @cached_property
    def distinct(self) -> pd.Series:
        """The variable's different values, in order."""
        return self.values.dropna().drop_duplicates().sort_values(ignore_index=True)

    def states(self) -> Array | None:
        """For each distinct value, a number that values share if the formula cannot tell them apart.

        State 0 is the base. There are none if they are many, or differ from row to row as in ``I(a > b)``.
        """
        values = self.distinct.array
        readings = [self._reading(code, row, values) for code in self.codes for row in self._others(code)]
        table = pd.DataFrame(np.hstack(readings))
        states = table.groupby(list(table), sort=False, dropna=False).ngroup().to_numpy()
        firsts = np.unique(states, return_index=True)[1]
        if not 1 < len(firsts) <= max(FEW, len(self.columns) + 1):
            return None
        places = pd.Index(self.distinct).get_indexer(self.values)
        alike = self.values.where(places < 0, self.distinct.array[firsts[states[places]]])
        if np.abs(self.shift(alike.array)).max() > _NEGLIGIBLE * np.abs(self._x[:, self.columns]).max():
            return None
        levels = self.derived_levels()
        base = 0
        if levels:
            base = states[levels.index(self._regressors.bases[self.codes[0]])]
        renumbered = np.where(states < base, states + 1, states)
        return np.where(states == base, 0, renumbered)

    def derived_levels(self) -> list[Any]:
        """Each distinct value's level, if the formula only makes one category of the variable, as a cut does."""
        code = self.codes[0]
        levels = self._regressors.levels.get(code, [])
        if len(self.codes) > 1 or len(levels) < 2 or self._regressors.reads[code] != [self.name]:
            return []
        found = [levels[int(place)] for place in self._reading(code, 0, self.distinct.array)[:, 0]]
        return found if self._regressors.bases[code] in found and set(levels) != {False, True} else []

    def jumps(self) -> list[tuple[float, float]] | None:
        """The values just below and just above each jump. None if they are many, or differ from row to row."""
        codes = [code for code in self.codes if code != alias(self.name)]
        low = float(self.values.min())
        high = float(self.values.max())
        if not codes or low == high:
            return []
        written = [float(n) for code in codes for n in re.findall(r"\d+\.?\d*", code)]
        shares = np.r_[np.linspace(0, 1, _GRID + 1), np.geomspace(1e-7, 1, _GRID)]
        grid = np.unique(np.r_[low + (high - low) * shares, written, np.negative(written)].clip(low, high))
        close = _NEGLIGIBLE * (high - low)
        found = list[tuple[float, float]]()
        for code in codes:
            by_row = [self._bisect(code, row, grid) for row in self._others(code)]
            each = [jumps for jumps in by_row if jumps]
            if any(len(one) != len(each[0]) or not np.allclose(one, each[0], 0, close) for one in each):
                return None
            found += each[0] if each else []
        found.sort()
        found = [jump for j, jump in enumerate(found) if not j or jump[0] - found[j - 1][1] > close]
        return found if len(found) <= max(FEW, len(self.columns)) else None

    def _bisect(self, code: str, row: int, grid: Array) -> list[tuple[float, float]]:
        """Halve the grid's intervals toward the larger change. A jump is a change that does not shrink."""
        ends = np.array([grid[:-1], grid[1:]])
        at = self._reading(code, row, grid)
        size = np.abs(np.where(np.isfinite(at), at, 0)).max(axis=0) + 1e-300
        read = np.array([at[:-1], at[1:]])

        def change(first: Array, second: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.nan_to_num(np.abs(second - first) / size, posinf=0).max(axis=1)

        for _ in range(_HALVINGS):
            jumping = change(*read) > _LEAST_JUMP
            if not jumping.any():
                return []
            ends = ends[:, jumping]
            read = read[:, jumping]
            middle = ends.mean(axis=0)
            each = np.arange(jumping.sum())
            between = self._reading(code, row, middle)
            replaced = (change(read[0], between) > change(between, read[1])).astype(int)
            ends[replaced, each] = middle
            read[replaced, each] = between
        return [(low, high) for low, high in ends.T.tolist()]

    def _reading(self, code: str, row: int, values: Any) -> Array:
        """A factor at these values of the variable, with the other variables as in one row."""
        frame = self._frame.iloc[np.full(len(values), row)].reset_index(drop=True)
        return self._regressors.readings(self._regressors.changed(frame, self.name, values), [code])[code]

    def _others(self, code: str) -> list[int]:
        """A few rows that show the range of the other variables in a factor."""
        rows: set[int] = set()
        for name in set(self._regressors.reads[code]) - {self.name}:
            codes, distinct = pd.factorize(self._frame[name], sort=True)
            count = _OTHER_VALUES if self._frame[name].dtype.kind in "iuf" else SEVERAL
            picks = np.linspace(0, len(distinct) - 1, count)
            rows.update(int(np.argmax(codes == pick)) for pick in picks.round())
        return sorted(rows) or [0]
