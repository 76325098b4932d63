"""Each unit's id, values and reasons as text for the page. ``viewer/values.js`` shows them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geochoice.maps._text import DIGITS, exact_text, levels, rounded, text
from geochoice.maps._theme import Theme
from geochoice.maps._web.packing import pack_integers, pack_texts

_MOST_REASONS = 3
_REASON_DIGITS = 2
_NEGLIGIBLE = (
    1e-6  # of a column's largest value. A smaller one would need an exponent, and tells a reader nothing
)


def pack_ids(name: str, ids: pd.Series) -> dict[str, Any]:
    """Ids with every digit and letter, in the rows' order, which compresses best."""
    codes, found = levels(ids, sort=False)
    return _column(name, codes, [exact_text(value) for value in found])


def pack_values(
    name: str,
    values: pd.Series,
    words: Mapping[Hashable, str] | None = None,
    if_missing: pd.Series | None = None,
) -> dict[str, Any]:
    """A column as short texts. ``words`` stand in for some of its values, and ``if_missing`` for those it lacks."""
    if pd.api.types.is_float_dtype(values) and not words:
        values = pd.Series(rounded(values.to_numpy(float, na_value=np.nan), DIGITS))
    codes, found = levels(values)
    if words:
        found = [words.get(value, value) for value in found]
    if if_missing is not None:
        other_codes, others = levels(if_missing)
        codes = np.where((codes < 0) & (other_codes >= 0), len(found) + other_codes, codes)
        found += others
    return _column(name, codes, [text(value) for value in found])


def pack_theme_values(theme: Theme, values: pd.Series, apart: pd.Series | None) -> dict[str, Any]:
    """A theme's column. A negligible probability or difference shows as 0.

    ``apart`` is the theme's column of that name. Its text says why a row has no value.
    """
    if theme.kind in ("probability", "diverging") and pd.api.types.is_float_dtype(values):
        size = values.abs()
        values = values.mask(size < _NEGLIGIBLE * size[size < np.inf].max(), 0.0)
    return pack_values(str(theme.title), values, theme.labels, apart)


def pack_reasons(heading: str, reasons: pd.DataFrame) -> dict[str, Any]:
    """Each row's largest contributions: for each rank, which variable it is (-1 for none) and its size."""
    contributions = np.nan_to_num(reasons.to_numpy(float))
    order = np.argsort(-np.abs(contributions), axis=1, kind="stable")[:, :_MOST_REASONS]
    ranks = []
    for variable in order.T:
        size = rounded(contributions[np.arange(len(variable)), variable], _REASON_DIGITS)
        ranks.append(
            {
                "variable": pack_integers(np.where(size == 0, -1, variable)),
                "size": pack_values("", pd.Series(size)),
            }
        )
    variables = [text(name) for name in reasons.columns]
    return {"heading": text(heading), "variables": variables, "ranks": ranks}


def _column(name: str, codes: np.ndarray, texts: list[str]) -> dict[str, Any]:
    """Each distinct text once, and which of them each row has (-1 where missing)."""
    return {"name": text(name), "texts": pack_texts(texts), "codes": pack_integers(codes)}
