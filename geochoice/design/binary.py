"""A yes/no outcome to 0 and 1."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, listing, warn
from geochoice._typing import Array

_WORDS = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0}


def meaning(value: object) -> float | str:
    """One key for all spellings of a value."""
    key = value.strip().casefold() if isinstance(value, str) else value
    with suppress(TypeError, ValueError):
        return float(key)  # type: ignore[arg-type]
    return _WORDS.get(str(key), str(key))


def binary_coding(outcome: pd.Series, notes: list[str]) -> dict[float | str, float]:
    """0 and 1 by each value's ``meaning``. Where that is not evident, a warning says which value is 1."""
    values = pd.factorize(outcome, sort=isinstance(outcome.dtype, pd.CategoricalDtype))[1]
    keys = [meaning(value) for value in values]
    spelling = {key: value for key, value in zip(keys, values, strict=True) if not pd.isna(key)}
    if len(spelling) != 2:
        found = f"has {len(spelling):,} different values" if len(spelling) != 1 else "has only one value"
        advice = Message(
            " Set codes for unknown to missing, compare it in the formula, as in I(x > 0), or use ",
            Advice("sequential_probit or mlogit", "--model sequential-probit or --model mlogit"),
            " for classes.",
        )
        raise InputError(
            f"The outcome {outcome.name!r} {found} ({listing(spelling.values())}) in the rows used, "
            f"but a binary model needs exactly two.",
            advice if len(spelling) > 2 else "",
        )
    if set(spelling) == {0.0, 1.0}:
        return {0.0: 0.0, 1.0: 1.0}
    if outcome.dtype == "category":
        zero, one = spelling
    else:
        zero, one = sorted(spelling, key=lambda key: (isinstance(key, str), key))  # numbers before words
    note = (
        f"In {outcome.name!r}, {listing([spelling[one]])} is taken as 1 and {listing([spelling[zero]])} as 0."
    )
    notes.append(note)
    warn(note)
    return {zero: 0.0, one: 1.0}


def binary_outcome(outcome: pd.Series, notes: list[str]) -> Array:
    """The outcome as 0, 1 and NaN."""
    coding = binary_coding(outcome, notes)
    codes, values = pd.factorize(outcome)
    return np.array([coding.get(meaning(value), np.nan) for value in values] + [np.nan])[codes]
