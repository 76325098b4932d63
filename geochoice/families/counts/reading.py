"""Reading counts and their exposures or trials, with errors that name the rows."""

from __future__ import annotations

import re
from numbers import Real

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, Option, Part, listing, warn
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.observations import Observations
from geochoice.formula.columns import plain, require_columns
from geochoice.values.names import counted
from geochoice.values.suspect_codes import no_data_note

_ARITHMETIC = re.compile(r"[(*/+]")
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
    if given not in frame.columns and _ARITHMETIC.search(given):
        raise InputError(
            Option(option),
            f" takes the name of a column, and {given!r} is none. Compute it first, with no logarithm.",
        )
    require_columns(frame, [given])
    return frame[given]


def size_column(design: ChoiceDesign, option: str, given: str | float) -> pd.Series:
    """``sizes_in`` for the design's units."""
    column = sizes_in(design.frame, option, given)[design.kept]
    further = column.iloc[design.anchor or len(column) :]
    if len(further) and further.isna().all():
        raise InputError(f"The units to predict lack {given!r}, which ", Option(option), " names. Add it.")
    return column


def size_warnings(sizes: pd.Series) -> list[Message]:
    """The warnings for exposures or trials that are missing, or look like a code for that."""
    numbers = pd.Series(as_numbers(sizes), sizes.index)
    found = no_data_note(str(sizes.name), numbers)
    missing = numbers.isna().to_numpy()
    if missing.any():
        rows = f"{counted(int(missing.sum()), 'row')} ({listing(sizes.index[missing])})"
        found.append(
            Message(
                f"{sizes.name!r} is missing in {rows}. "
                "Those rows have a rate but no expected count, and add nothing to impacts and totals."
            )
        )
    return found


def warn_if_resized(fitted: Observations, changed: Observations) -> None:
    """Warn if a prediction is to be conditioned on the fitted counts, but out of other sizes.

    Any further units follow the fitted ones in ``changed``.
    """
    if fitted.trials is None:
        return
    changed = changed.take(slice(len(fitted)))
    resized = changed.seen & (changed.trials != fitted.trials)
    if resized.any() and (changed.y == fitted.y)[resized].all():
        warn(
            f"The exposure or trials differ from the fit's in {counted(int(resized.sum()), 'row')}, but the counts "
            "there do not. A conditional prediction takes that for a change in their rates. For the same rates, "
            "scale the fit's conditional predictions by the new sizes over the old."
        )
