"""A yes/no outcome to 0 and 1, and the checks that it can be modeled."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from geochoice._errors import InputError, some, warn
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.identification import check_binary_separation, check_rank

_WORDS = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0}


def _meaning(value: object) -> float | str:
    """One key for all spellings of a value."""
    key = value.strip().casefold() if isinstance(value, str) else value
    with suppress(TypeError, ValueError):
        return float(key)  # type: ignore[arg-type]
    return _WORDS.get(str(key), str(key))


def binary_outcome(outcome: pd.Series, notes: list[str]) -> Array:
    """The outcome as 0, 1 and NaN. Where the coding is not evident, a warning says which value is 1."""
    codes, values = pd.factorize(outcome, sort=isinstance(outcome.dtype, pd.CategoricalDtype))
    keys = [_meaning(value) for value in values]
    spelling = {key: value for key, value in zip(keys, values, strict=True) if key == key}
    if len(spelling) != 2:
        found = f"has {len(spelling):,} different values" if len(spelling) != 1 else "has only one value"
        advice = (
            " Set codes for unknown to NaN, compare it in the formula, as in I(x > 0), or use mlogit for classes."
            if len(spelling) > 2
            else ""
        )
        raise InputError(
            f"The outcome {outcome.name!r} {found} ({some(spelling.values())}) in the rows used, "
            f"but a binary model needs exactly two.{advice}"
        )
    zero, one = (
        spelling if outcome.dtype == "category" else sorted(spelling, key=lambda k: (isinstance(k, str), k))
    )
    if set(spelling) == {0.0, 1.0}:
        zero, one = 0.0, 1.0
    else:
        notes.append(
            f"In {outcome.name!r}, {some([spelling[one]])} is taken as 1 and {some([spelling[zero]])} as 0."
        )
        warn(notes[-1])
    return np.array([{zero: 0.0, one: 1.0}.get(key, np.nan) for key in keys] + [np.nan])[codes]


def checked_binary(design: ChoiceDesign) -> Array:
    """The design's outcome as 0, 1 and NaN, once it is certain that the coefficients exist."""
    y = binary_outcome(design.outcome, design.notes)
    seen = ~np.isnan(y)
    check_rank(design.x[seen], design.names)
    check_binary_separation(design.x[seen], y[seen], design.regressors, design.names)
    return y
