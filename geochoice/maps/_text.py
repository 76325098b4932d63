"""Values as the short text that legends and tooltips show."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from geochoice.values.ids import spelling

LONGEST = 200
LONGEST_NOTE = 2000
DIGITS = 4
_WHOLE_FROM = 1000  # years and amounts keep every digit before the point
_PLAIN_FROM = 1e-7  # most readers know no exponents, but more zeros than this cannot be counted
_EXACT_UP_TO = 1e15


def number(value: float) -> str:
    """Four significant digits, but every digit before the point, so that years and ids stay whole."""
    if math.isfinite(value) and _WHOLE_FROM <= abs(value) < _EXACT_UP_TO:
        return f"{value:.0f}"
    shown = f"{value + 0.0:.{DIGITS}g}"
    if "e-" in shown and abs(value) >= _PLAIN_FROM:
        return f"{float(shown):.12f}".rstrip("0")
    return shown


def rounded(values: np.ndarray, digits: int) -> np.ndarray:
    """Values to so many significant digits, or whole from where ``number`` shows them whole."""
    with np.errstate(all="ignore"):
        power = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(values))))
        power[np.abs(values) >= _WHOLE_FROM] = 1
        short = np.rint(values * power) / power
    return np.where(np.isfinite(short), short, values)


def exact_text(value: object) -> str:
    """An id in full. One that is held as a float has no ``.0``."""
    if isinstance(value, str):
        return " ".join(value.split())
    if isinstance(value, float | np.floating):
        return spelling(value)
    if isinstance(value, tuple):
        return ", ".join(map(exact_text, value))
    return text(value, LONGEST_NOTE)


def text(value: object, longest: int = LONGEST) -> str:
    """Any value as one short line."""
    if isinstance(value, float | np.floating):
        return number(float(value))
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    shown = " ".join(str(value).split())
    return shown if len(shown) <= longest else shown[: longest - 1] + "…"


def levels(values: pd.Series, *, sort: bool = True) -> tuple[np.ndarray, list[object]]:
    """Each row's position among the distinct values (-1 where missing), and those values."""
    try:
        codes, found = pd.factorize(values, sort=sort)
    except (TypeError, NotImplementedError):  # lists, or values that have no common order
        codes, found = pd.factorize(values.astype(object).map(str, na_action="ignore"), sort=sort)
    return codes, found.tolist()
