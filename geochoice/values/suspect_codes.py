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
_HUGE = 1e30  # the limits of single and double precision, however they were rounded
_FLOAT32_LIMIT = 3e38  # just under the largest 32-bit float, which rasters use for no data


def no_data_note(
    name: str,
    column: pd.Series,
    formula: str = "",
    fitted: tuple[float, float] | None = None,
    counts: Array | int = 1,
) -> list[Message]:
    """A warning if a column's extreme values are well-known codes that lie apart from its other values.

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
