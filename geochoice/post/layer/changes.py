"""What a scenario changed in the layer's columns, and how a map says so."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from geochoice._typing import Array
from geochoice.formula.columns import plain
from geochoice.maps._text import text
from geochoice.values.phrase import Phrase, worded


def differing(before: pd.Series, after: pd.Series) -> Array:
    """A mask of the rows whose value is another. One that stays missing is the same."""
    old = plain(before).to_numpy(object, na_value=None)
    new = plain(after).to_numpy(object, na_value=None)
    return np.asarray(old != new, bool)


def change_phrase(before: pd.Series, after: pd.Series) -> Phrase:
    """How a column was changed, as in "zoning was set to mixed". Both hold only the rows that differ."""
    name = str(before.name)
    new_values = after.unique()
    if len(new_values) == 1:
        return Phrase("", name, f" was set to {text(new_values[0])}")
    if not (pd.api.types.is_numeric_dtype(before) and pd.api.types.is_numeric_dtype(after)):
        return Phrase("", name, " was given other values")
    old = before.to_numpy(float)
    new = after.to_numpy(float)
    differences = new - old
    if np.allclose(differences, differences[0], atol=0):
        verb = "raised" if differences[0] > 0 else "lowered"
        return Phrase("", name, f" was {verb} by {text(abs(differences[0]))}")
    if old[0] and np.allclose(new, old * (new[0] / old[0]), atol=0):
        return Phrase("", name, f" was multiplied by {text(new[0] / old[0])}")
    return Phrase("", name, f" went from {text(old.mean())} to {text(new.mean())} on average")


def changes_note(phrases: Sequence[tuple[Phrase, int]], labels: Mapping[str, str]) -> str:
    """A sentence from each column's phrase and the number of units in which it was changed."""
    if not phrases:
        return "Nothing was changed: the chosen units already had these values."
    clauses = []
    for phrase, count in phrases:
        units = "1 unit" if count == 1 else f"{count:,} units"
        clauses.append(f"{worded(phrase, labels)} in {units}")
    return f"What was changed: {'; '.join(clauses)}."
