"""The codes that a user declares to mean "no data"."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option
from geochoice._typing import Array
from geochoice.values.exact import integers
from geochoice.values.names import find_name, fold

Code: TypeAlias = float | str
ByColumn: TypeAlias = Mapping[str, Code | Iterable[Code]]
Codes: TypeAlias = Code | ByColumn | Iterable[Code | ByColumn]

_HUGE = 1e30  # such codes are the limits of a float, which nobody types with every digit
_PAST_COUNTS = 1e15  # no count or amount is this large
_LARGEST = np.finfo(float).max


@dataclass(frozen=True)
class NoData:
    """Codes, each with the column that it is for, or None for all."""

    codes: tuple[tuple[str | None, Code], ...] = ()

    @classmethod
    def parse(cls, na: Codes | None) -> NoData:
        return cls(() if na is None else tuple(_pairs(na, None)))

    def including(self, codes: Iterable[Code]) -> NoData:
        """These codes and further ones for all columns."""
        return NoData((*self.codes, *_pairs(codes, None)))

    def matches(self, values: Array) -> Array:
        """Which of some numbers are a code for all columns."""
        return self._find(None, pd.Series(values))

    def _for(self, name: object) -> list[Code]:
        return [code for column, code in self.codes if column is None or fold(column) == fold(name)]

    def words(self, name: object) -> list[str]:
        """A column's codes as text would spell them."""
        codes = self._for(name)
        return [str(code).strip() for code in codes] + [
            f"{c:.0f}" for c in codes if not isinstance(c, str) and c % 1 == 0
        ]

    def check_columns(self, frame: pd.DataFrame, where: str) -> None:
        """Refuse a code for a column that does not exist."""
        for column, _ in self.codes:
            if column is not None:
                find_name(column, frame, "column", where)

    def blank(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with missing values in place of the codes."""
        frame = frame.copy(deep=False)
        for name, column in list(frame.items()):
            if not self._for(name):
                continue
            coded = self._find(name, column)
            if coded.any():
                if isinstance(column.dtype, pd.CategoricalDtype):
                    frame[name] = column.cat.remove_categories(column[coded].unique())
                elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
                    frame[name] = integers(column.astype(object).where(~coded, None).tolist())
                else:
                    frame[name] = column.mask(coded)
        return frame

    def _find(self, name: object, column: pd.Series) -> Array:
        found = np.zeros(len(column), bool)
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = column.cat.categories
            return column.isin(levels[self._find(name, pd.Series(levels))]).to_numpy(bool)
        if column.dtype.kind in "OU" and column.dtype.name != "geometry":
            return column.map(lambda value: str(value).strip()).isin(self.words(name)).to_numpy(bool)
        for code in self._for(name):
            with suppress(ValueError):  # a word is no code for numbers or dates
                if column.dtype.kind in "iuf":
                    found |= _equal(column, code)
                elif column.dtype.kind == "M" and isinstance(code, str):
                    found |= (column.dt.tz_localize(None) == pd.to_datetime(code, format="ISO8601")).to_numpy(
                        bool
                    )
        return found


def _pairs(na: Any, column: str | None) -> Iterator[tuple[str | None, Code]]:
    if isinstance(na, str | int | float | np.number) and not isinstance(na, bool):
        yield column, na.item() if isinstance(na, np.generic) else na
    elif isinstance(na, Mapping) and column is None:
        for name, codes in na.items():
            yield from _pairs(codes, str(name))
    elif isinstance(na, Iterable) and not isinstance(na, Mapping | bytes):
        for item in na:
            yield from _pairs(item, column)
    else:
        raise InputError(Option("na"), f" takes numbers or text, alone, in a list or by column, not {na!r}.")


def _equal(column: pd.Series, code: Code) -> Array:
    """Where numbers are the code, which may have been stored in single precision or cut to fewer digits."""
    number = float(code)
    if column.dtype.kind != "f":
        whole = int(code) if str(code).strip().lstrip("-").isdigit() else number
        return (column == whole).to_numpy(bool, na_value=False)
    values = column.to_numpy(float, na_value=np.nan)
    if abs(number) > _HUGE:  # -1.8e308 itself is past the limit, and reads as infinity
        return np.abs(values.clip(-_LARGEST, _LARGEST) / np.clip(number, -_LARGEST, _LARGEST) - 1) < 0.01
    # In double precision, a whole number next to the code is another number: 100000000 is not 99999999.
    was_rounded = number % 1 or abs(number) >= _PAST_COUNTS or str(column.dtype).lower().startswith("float32")
    single = float(np.float32(number)) if was_rounded else number
    return (values == number) | (values == single)
