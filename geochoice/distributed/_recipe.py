"""Rows of the layer, and how any of them become regressors and an outcome."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from geochoice._errors import InputError, withheld
from geochoice._typing import Array
from geochoice.distributed._layer.source import Chunk, Layout
from geochoice.formula.columns import require_columns
from geochoice.formula.factors import Side
from geochoice.formula.response import Response
from geochoice.formula.syntax import parse_formula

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
    regressors, codes
        What the right side has learned, and each value of the outcome as 0 or 1.
    """

    formula: str
    layout: Layout
    left: Side
    right: Side
    floats: tuple[str, ...] = ()
    regressors: Any = None
    codes: dict[Any, float] = field(default_factory=dict)

    @classmethod
    def parse(cls, formula: str, layout: Layout) -> Recipe:
        empty = layout.empty
        left, right = (
            Side.resolve(terms, empty.columns, layout.rows) for terms in parse_formula(formula, True)
        )
        names = right.variables + left.variables
        if layout.geometry in names:
            raise InputError(
                "A formula cannot read the geometry. Store what it needs, such as area, as a column."
            )
        require_columns(empty, names)
        return cls(formula, layout, left, right)

    @property
    def numbers(self) -> list[str]:
        """The columns that the formula uses as numbers."""
        used = [
            name for side in (self.right, self.left) for name in side.variables if name not in side.categories
        ]
        types = self.layout.empty.dtypes
        return [name for name in dict.fromkeys(used) if types[name].kind in "iuf"]

    def read(self, chunk: Chunk) -> Rows:
        layout = self.layout
        index = [level for level in layout.index if isinstance(level, str)]
        wanted = [*self.right.variables, *self.left.variables, *index, layout.geometry]
        table = layout.read(chunk, list(dict.fromkeys(wanted)))
        return Rows(table, chunk.first + np.arange(len(table)))

    def frame(self, rows: Rows) -> pd.DataFrame:
        frame = self.layout.frame(*rows)
        whole = [name for name in self.floats if name in frame and isinstance(frame[name].dtype, np.dtype)]
        return frame.astype(dict.fromkeys(whole, float))

    def complete(self, rows: Rows, side: Side | None = None) -> Rows:
        """The rows that have all that a side needs: by default, all their regressors."""
        side = side or self.right
        return rows.take(np.flatnonzero(side.complete(side.select(self.frame(rows)))))

    def outcome(self, frame: pd.DataFrame, warnings: list[str] | None = None) -> pd.Series:
        """The left side's values. It learns nothing, so any rows can be taken alone."""
        return Response(self.left).outcome(frame, warnings)

    def arrays(self, rows: Rows) -> tuple[Array, Array]:
        """The regressors and the outcome, as 0, 1 and NaN, of complete rows."""
        if not len(rows.numbers):
            return np.empty((0, len(self.regressors.names))), np.empty(0)
        frame = self.frame(rows)
        with on_a_piece():
            x = self.regressors.matrix(frame)
            places, values = pd.factorize(self.outcome(frame))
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
