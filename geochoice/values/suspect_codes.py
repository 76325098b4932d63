"""Numbers that stand for a missing value, such as -9999."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from geochoice._errors import Advice, Message, listing
from geochoice._typing import Array

_NINES = [10.0**digits - 1 for digits in range(3, 11)]
_LOW = [-99.0, -999.9, -9999.9, -9998, -8888, -32767, -32768, 1 - 2**31, -(2**31), -(2.0**63)]
_LOW += [-code for code in (*_NINES, 666666666, 888888888, 222222222)]  # the last three are the US Census's
_HIGH = [*_NINES, 999.9, 9999.9, 255, 32767, 65535, 2**31 - 1, 2**32 - 1, 2.0**63]
_LOW += [-9.99e8, -1e20]  # GrADS's, and that of climate models
_HIGH += [1e15, 1e20]  # NASA's reanalyses', and that of climate models
_HUGE = 1e30  # the limits of single and double precision, however they were rounded
_FLOAT32_LIMIT = 3e38  # just under the largest 32-bit float, which rasters use for no data
# A raster's code outside this range is left out. One within it, such as 255 or 9999, may be a class or a count.
_PLAUSIBLE = (-999, 32767)
_APART = 2  # a code is apart if it is this many times as far from zero as any other value on its side
_USUAL = (-9999, -32768)  # reported even among values like them
# Any other number is suspect if several rows hold it, and it lies this many ranges beyond all other values.
_LONE_GAP = 10
_LONE_ROWS = 3
_LONE_SIZE = 99  # a smaller number, such as 0 or 9, cannot be told from data
_YEARS = (1500, 2200)  # of buildings, sales and plans
_NEAR_YEARS = (1000, 5000)  # a column with other values in here holds amounts
_MOST_CODES = 5  # that one column of years mixes


class _End:
    """The lowest of the values seen so far, how often it came, and the next lowest."""

    def __init__(self) -> None:
        self.value = np.inf
        self.count = 0
        self.next = np.inf

    def see(self, values: Array) -> None:
        lowest = values.min(initial=self.value)
        if lowest < self.value:
            self.next = self.value
            self.count = 0
        self.value = lowest
        self.count += int((values == lowest).sum())
        self.next = values.min(initial=self.next, where=values > lowest)


class _LoneValues:
    """Finds codes that are on no list, such as -3000 or 8888, by how far they lie from all other values."""

    def __init__(self) -> None:
        self._low = _End()
        self._high = _End()  # of the values with their signs turned

    def see(self, values: Array) -> None:
        self._low.see(values)
        self._high.see(-values)

    def found(self) -> list[float]:
        if not self._low.next < -self._high.next:  # three values or fewer
            return []
        codes = []
        for sign, end, other in ((1, self._low, self._high), (-1, self._high, self._low)):
            others_range = -other.value - end.next
            is_far = end.next - end.value > _LONE_GAP * others_range
            if is_far and end.count >= _LONE_ROWS and abs(end.value) >= _LONE_SIZE:
                codes.append(float(sign * end.value))
        return codes


class CodeWatch:
    """Finds the no-data codes among a raster's values, which it sees a part at a time."""

    def __init__(self) -> None:
        self._candidates: set[float] = set()
        self._low = np.inf
        self._high = -np.inf
        self._lone = _LoneValues()

    def see(self, values: Array) -> None:
        """Take note of finite values."""
        coded = _known(values) | (np.abs(values) >= _HUGE) | (values == np.iinfo(np.int8).min)
        self._candidates.update(np.unique(values[coded]).tolist())
        self._low = values[~coded].min(initial=self._low)
        self._high = values[~coded].max(initial=self._high)
        self._lone.see(values[~coded])

    def verdict(self, *, are_classes: bool = False) -> tuple[list[float], list[float]]:
        """The codes that cannot be values, and those that may be. A legend of classes may have gaps of any size."""
        certain = []
        doubtful = [] if are_classes else self._lone.found()
        is_mask = self._low == self._high == 0 and len(self._candidates) == 1  # such as 0 and 255
        for code in sorted(self._candidates):
            plausible = _PLAUSIBLE[0] < code < _PLAUSIBLE[1] or (is_mask and 0 < code <= 65535)
            apart = code < _APART * min(self._low, 0) or code > _APART * max(self._high, 0)
            beyond = not self._low <= code <= self._high
            if apart and not plausible:
                certain.append(code)
            elif is_mask and code == 255:
                continue
            elif apart or code in _USUAL or (beyond and not plausible):
                doubtful.append(code)
        return list(map(_plain, certain)), list(map(_plain, doubtful))


def _plain(code: float) -> float:
    """A code as it was meant: 1e20 and not the nearest 32-bit float, and -9999 without a decimal point."""
    if code % 1 == 0 and abs(code) <= 2**32:
        return int(code)
    is_single = abs(code) <= float(np.finfo(np.float32).max) and float(np.float32(code)) == code
    return float(str(np.float32(code))) if is_single else code


def no_data_note(
    name: str,
    column: pd.Series,
    formula: str = "",
    fitted: tuple[float, float] | None = None,
    counts: Array | int = 1,
) -> list[Message]:
    """A warning if a column's extreme values look like codes, and lie apart from its other values.

    New data is judged against the ``fitted`` range. A code that the formula spells out is taken as handled.
    ``counts`` says how many rows each one stands for.
    """
    if column.dtype.kind not in "iuf":
        return []
    rest = values = column.to_numpy(float, na_value=np.nan)
    rest = rest[np.isfinite(rest)]
    if fitted is not None:
        rest = np.r_[rest[(rest < fitted[0]) | (rest > fitted[1])], fitted]
    codes: list[float] = []
    while len(rest):
        found = [end for end in {rest.min(), rest.max()} if _is_code(end, rest)]
        if not found:
            break
        codes += found
        rest = rest[~np.isin(rest, found)]
    codes += _heaped_codes(rest)
    unlisted = _unlisted_codes(values[np.isfinite(values) & ~np.isin(values, codes)])
    codes += [code for code in unlisted if fitted is None or not fitted[0] <= code <= fitted[1]]
    spelled = {float(number) for number in re.findall(r"(?<![\w.])\d+\.?\d*", formula)}
    codes = sorted(code for code in codes if abs(code) not in spelled and code not in (fitted or ()))
    if not codes:
        return []
    texts = [f"{code:.10g}" for code in codes]
    rows = np.isin(values, codes)
    return [
        Message(
            f"{name!r} is {' or '.join(texts[:3])} in {(rows * counts).sum():,} rows "
            f"({listing(column.index[rows], 3)}), which looks like a no-data code but is used as a number. "
            "If it is one, declare it with ",
            Advice(f"read_layer(na={texts[0]}), or set it to NaN", f"--na={texts[0]}"),
            ".",
            topic="no-data",
        )
    ]


def _unlisted_codes(values: Array) -> list[float]:
    """Values such as 0, 1 or 87 in a column of years, and in any other column those that lie alone."""
    is_year = (values >= _YEARS[0]) & (values <= _YEARS[1])
    if 2 * is_year.sum() > len(values) and not (values % 1).any():
        others = np.unique(values[~is_year])
        if len(others) <= _MOST_CODES and not ((others > _NEAR_YEARS[0]) & (others < _NEAR_YEARS[1])).any():
            return others.tolist()
    lone = _LoneValues()
    lone.see(values)
    return lone.found()


def _heaped_codes(values: Array) -> list[float]:
    """Codes from -9999 down that lie among other negative values, but are far more frequent than those."""
    distinct, counts = np.unique(values[values < 0], return_counts=True)
    if len(distinct) < 3:
        return []
    return list(distinct[_known(distinct) & (distinct <= -9999) & (counts >= 3 * np.quantile(counts, 0.9))])


def _is_code(value: float, values: np.ndarray) -> bool:
    if abs(value) >= _HUGE:
        return bool(
            abs(value) > _FLOAT32_LIMIT or np.abs(values[np.abs(values) < _HUGE]).max(initial=0) < 1e20
        )
    if not _known(np.array([value]))[0]:
        return False
    others = values[~_known(values) & (np.abs(values) < _HUGE)]
    if not len(others):
        return False
    low, high = others.min(), others.max()
    if value > 0:
        least_gap = 2 if value > 1000 else 5  # in ranges of the other values; a short code is more often real
        return bool(value - high > least_gap * (high - low) and value > 2 * high)
    repeated = value <= -999 and (values == value).sum() >= 3
    return bool(value < low and (low >= 0 or repeated or low - value > high - low))


def _known(values: np.ndarray) -> np.ndarray:
    """Which values are codes, also after a trip through single precision."""
    return np.isin(values, np.r_[_LOW, _HIGH, np.array(_LOW + _HIGH, np.float32)])
