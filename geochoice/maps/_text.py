"""Values as the short text that legends and tooltips show."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

LONGEST = 200


def number(value: float) -> str:
    """Four significant digits, but every digit before the point, so that years and ids stay whole."""
    if math.isfinite(value) and 1000 <= abs(value) < 1e15:
        return f"{value:.0f}"
    return f"{value + 0.0:.4g}"


def text(value: object, longest: int = LONGEST) -> str:
    """Any value as one short line."""
    if isinstance(value, float | np.floating):
        return number(float(value))
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return value.date().isoformat()
    shown = " ".join(str(value).split())
    return shown if len(shown) <= longest else shown[: longest - 1] + "…"


def levels(values: pd.Series) -> tuple[np.ndarray, list[object]]:
    """Each row's position among the sorted distinct values (-1 where missing), and those values."""
    try:
        codes, found = pd.factorize(values, sort=True)
    except (TypeError, NotImplementedError):  # lists, or values that have no common order
        codes, found = pd.factorize(values.astype(object).map(str, na_action="ignore"), sort=True)
    return codes, list(found)
