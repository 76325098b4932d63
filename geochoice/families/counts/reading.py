"""Reading counts and their exposures or trials, with errors that name the rows."""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, Option, Part, listing
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.formula.columns import plain, require_columns
from geochoice.values.names import counted

_ROUNDING = 1e-12  # relative; a count that was computed, as by share × trials, may be off by so much


def refuse_rows(bad: Array, values: pd.Series, fault: str, *advice: Part) -> None:
    """Raise an error for the ``bad`` rows of a column, if there are any. ``fault`` follows the column's name."""
    if bad.any():
        raise InputError(
            f"{values.name!r} {fault} in {counted(int(bad.sum()), 'row')} ({listing(values.index[bad])}). ",
            *advice,
        )


def as_numbers(column: pd.Series) -> Array:
    """The column's values, which must be finite and not negative. NaN where they are missing."""
    values = plain(column.astype(object) if column.dtype == "category" else column)
    if values.notna().any() and values.dtype.kind not in "biuf":
        raise InputError(
            f"{column.name!r} holds text ({listing(values.dropna().unique(), 3)}), not numbers. Convert it ",
            Advice("with pandas.to_numeric", "in the file"),
            ".",
        )
    numbers = values.to_numpy(float, na_value=np.nan)
    refuse_rows(np.isinf(numbers), column, "is infinite", "Set those to missing.")
    refuse_rows(numbers < 0, column, "is negative", "If that is a code for unknown, set it to missing.")
    return numbers


def as_counts(column: pd.Series, *advice: Part) -> Array:
    """``as_numbers`` for values that must be whole. ``advice`` is for those that are not."""
    numbers = as_numbers(column)
    whole = np.round(numbers)
    refuse_rows(np.abs(numbers - whole) > _ROUNDING * (1 + whole), column, "is not a whole number", *advice)
    return whole


def checked_size(option: str, given: object) -> str | float:
    """The argument ``option``, which is a column's name or one positive number for all rows."""
    if isinstance(given, str):
        return given
    if isinstance(given, Real) and not isinstance(given, bool) and 0 < float(given) < np.inf:
        return float(given)
    raise InputError(Option(option), " takes the name of a column, or one positive number for all rows.")


def sizes_in(frame: pd.DataFrame, option: str, given: str | float) -> pd.Series:
    """Each row's exposure or trials, as found. ``given`` is the argument ``option``."""
    if not isinstance(given, str):
        return pd.Series(given, frame.index, name=option)
    require_columns(frame, [given])
    return frame[given]


def size_column(design: ChoiceDesign, option: str, given: str | float) -> pd.Series:
    """``sizes_in`` for the design's units."""
    column = sizes_in(design.frame, option, given)[design.kept]
    further = column.iloc[design.anchor or len(column) :]
    if len(further) and further.isna().all():
        raise InputError(f"The units to predict lack {given!r}, which ", Option(option), " names. Add it.")
    return column


def unknown_size_warning(sizes: pd.Series) -> Message | None:
    """The warning for rows whose exposure or trials are missing, if there are any."""
    missing = sizes.isna().to_numpy()
    if not missing.any():
        return None
    return Message(
        f"{sizes.name!r} is missing in {counted(int(missing.sum()), 'row')} ({listing(sizes.index[missing])}). "
        "Those rows have a rate but no expected count, and add nothing to impacts and totals."
    )
