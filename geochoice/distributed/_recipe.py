"""Rows of the layer, and how any of them become regressors and an outcome."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from geochoice._errors import InputError, withheld
from geochoice._typing import Array
from geochoice.distributed._layer.source import Chunk, Layout
from geochoice.formula.columns import require_columns
from geochoice.formula.evaluate import Regressors, Side, parse_formula

ONE_PART = " (The count is for one part of the layer; others may add to it.)"


class Rows(NamedTuple):
    """Rows of the layer as they were read, and their numbers in it."""

    table: pa.Table
    numbers: Array

    def take(self, places: Array) -> Rows:
        return Rows(self.table.take(pa.array(places, pa.int64())), self.numbers[places])

    def without(self, names: Sequence[str]) -> Rows:
        present = [name for name in names if name in self.table.column_names]
        return Rows(self.table.drop_columns(present), self.numbers)

    @staticmethod
    def joined(pieces: Sequence[Rows]) -> Rows:
        tables, numbers = zip(*pieces, strict=True)
        return Rows(pa.concat_tables(tables).combine_chunks(), np.concatenate(numbers))


@dataclass(frozen=True)
class Recipe:
    """How rows become regressors and an outcome. It is filled in as the layer is surveyed.

    Attributes
    ----------
    floats
        Integer columns with a gap somewhere, which pandas would read as floats throughout.
    state
        What the transforms have learned.
    learned, codes
        The regressors without their context, and each value of the outcome as 0 or 1.
    """

    formula: str
    layout: Layout
    left: Side
    right: Side
    floats: tuple[str, ...] = ()
    state: dict[str, Any] = field(default_factory=dict)
    learned: Any = None
    codes: dict[Any, float] = field(default_factory=dict)

    @classmethod
    def parse(cls, formula: str, layout: Layout) -> Recipe:
        empty = layout.empty
        left, right = (Side(terms, empty.columns, layout.rows) for terms in parse_formula(formula, True))
        if layout.geometry in (names := right.usage.values + left.usage.values):
            raise InputError(
                "A formula cannot read the geometry. Store what it needs, such as area, as a column."
            )
        require_columns(empty, names)
        return cls(formula, layout, left, right)

    @property
    def numbers(self) -> list[str]:
        """The columns that the formula uses as numbers."""
        used = (
            n for side in (self.right, self.left) for n in side.usage.values if n not in side.usage.categories
        )
        types = self.layout.empty.dtypes
        return [name for name in dict.fromkeys(used) if types[name].kind in "iuf"]

    @property
    def piecewise(self) -> Side:
        """The right side for a piece, whose few levels cannot tell whether a text column is a category."""
        side = copy.copy(self.right)
        side.usage = replace(side.usage, bare=set())
        return side

    @property
    def regressors(self) -> Regressors:
        """For a piece, and with the context put back, which would lose lambdas on its way to a worker."""
        return replace(self.learned, usage=self.piecewise.usage, context=self.right.context)

    def read(self, chunk: Chunk) -> Rows:
        layout = self.layout
        index = [level for level in layout.index if isinstance(level, str)]
        wanted = [*self.right.usage.values, *self.left.usage.values, *index, layout.geometry]
        table = layout.read(chunk, list(dict.fromkeys(wanted)))
        return Rows(table, chunk.first + np.arange(len(table)))

    def frame(self, rows: Rows) -> pd.DataFrame:
        frame = self.layout.frame(*rows)
        whole = [name for name in self.floats if name in frame and isinstance(frame[name].dtype, np.dtype)]
        return frame.astype(dict.fromkeys(whole, float))

    def complete(self, rows: Rows) -> Rows:
        """The rows that have all their regressors."""
        return rows.take(np.flatnonzero(~self.right.missing(self.frame(rows)).any(axis=1).to_numpy(bool)))

    def arrays(self, rows: Rows) -> tuple[Array, Array]:
        """The regressors and the outcome, as 0, 1 and NaN, of complete rows."""
        if not len(rows.numbers):
            return np.empty((0, len(self.learned.names))), np.empty(0)
        frame = self.frame(rows)
        with on_a_piece():
            x = self.regressors.matrix(frame)
            (places, values) = pd.factorize(self.left.outcome(frame))
        return x, np.array([self.codes[value] for value in values] + [np.nan])[places]


@contextmanager
def on_a_piece() -> Iterator[None]:
    """For work that would warn of its own piece, where the driver speaks for the whole layer."""
    try:
        with withheld():
            yield
    except InputError as error:
        if error.message.topic == "rows":
            raise InputError(error.message, ONE_PART) from None
        raise
