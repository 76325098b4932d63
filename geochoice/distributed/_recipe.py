"""Rows of the layer, and how any of them become regressors and an outcome."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from geochoice._errors import InputError, Message, withheld
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign, Weights
from geochoice.distributed._layer.source import Chunk, Layout
from geochoice.formula.columns import refuse_huge, require_columns
from geochoice.formula.factors import Side
from geochoice.formula.response import Response
from geochoice.formula.syntax import parse_formula

ONE_PART = " (The count is for one part of the layer; others may add to it.)"
_COUNT = re.compile(r"\d (rows?|islands?|different values)\b")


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
    regressors
        What the right side has learned.
    further
        The columns that the model reads besides the formula's, such as groups and an exposure.
    """

    formula: str
    layout: Layout
    left: Side
    right: Side
    floats: tuple[str, ...] = ()
    regressors: Any = None
    further: tuple[str, ...] = ()

    @classmethod
    def parse(cls, formula: str, layout: Layout, further: Sequence[str] = ()) -> Recipe:
        empty = layout.empty
        left_terms, right_terms = parse_formula(formula, True)
        left = Side.resolve(left_terms, empty.columns, layout.rows)
        right = Side.resolve(right_terms, empty.columns, layout.rows, smooth=True)
        further = [name for name in further if name in empty.columns or name not in empty.index.names]
        names = right.variables + left.variables
        if layout.geometry in names:
            raise InputError(
                "A formula cannot read the geometry. Store what it needs, such as area, as a column."
            )
        require_columns(empty, names + further)
        return cls(formula, layout, left, right, further=tuple(further))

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
        wanted = [*self.right.variables, *self.left.variables, *self.further, *index, layout.geometry]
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

    def matrix(self, rows: Rows) -> Array:
        """The regressors of complete rows."""
        if not len(rows.numbers):
            return np.empty((0, len(self.regressors.names)))
        with on_a_piece():
            return self.regressors.matrix(self.frame(rows))

    def design(self, rows: Rows, x: Array, weights: Weights | None = None) -> ChoiceDesign:
        """Complete rows and their ``matrix`` as families and components read them. It has no geometry."""
        frame = self.frame(rows)
        with on_a_piece():
            outcome = self.outcome(frame)
            if outcome.dtype.kind == "f":
                refuse_huge(str(outcome.name), outcome.to_numpy(float, na_value=0), outcome.index)
        return ChoiceDesign(
            kept=np.ones(len(x), bool),
            x=x,
            names=self.regressors.names,
            outcome=outcome,
            regressors=self.regressors,
            weights=weights or Weights(),
            lagged=[],
            notes=[],
            frame=frame,
            formula=self.formula,
        )


def of_one_part(text: str) -> str:
    """A message on a piece of the layer, which says so if it counts rows."""
    counts = getattr(text, "topic", None) == "rows" or _COUNT.search(text)
    return Message(text, ONE_PART) if counts and ONE_PART not in text else text


@contextmanager
def on_a_piece() -> Iterator[None]:
    """For work that would warn of its own piece, where the driver speaks for the whole layer."""
    try:
        with withheld():
            yield
    except InputError as error:
        raise InputError(of_one_part(error.message)) from None
