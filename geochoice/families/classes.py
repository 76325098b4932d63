"""What the outcomes with several classes share."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing, warn, withheld
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.multinomial.units import class_codes
from geochoice.formula.columns import blanks_as_missing
from geochoice.values.ids import level_codes

_MOST_LISTED = 20  # classes in a line of the summary


def class_positions(classes: pd.Index, outcome: pd.Series) -> Array:
    """Each outcome's position among the classes of a fit, and NaN where it is missing."""
    with withheld():  # a class that only looks like a known one is refused
        codes, unknown = level_codes(outcome, list(classes))
    if unknown:
        raise InputError(
            f"The outcome {outcome.name!r} has classes that the fit did not see: "
            f"{listing(unknown)}. Code it as in the fit, or set them to missing."
        )
    return np.where(codes < 0, np.nan, codes)


def note_lost_classes(design: ChoiceDesign, classes: pd.Index) -> None:
    """Warn of classes that the outcome's column declares or holds, but that no row in the fit has."""
    name = str(design.outcome.name)
    column = blanks_as_missing(design.frame[name]) if name in design.frame.columns else design.outcome
    _, declared = class_codes(column, None)
    lost = declared[~declared.astype(object).isin(classes)]
    if len(lost):
        note = f"No row used has the classes {listing(lost, _MOST_LISTED)} of {name!r}, so they are left out."
        design.notes.append(note)
        warn(note)


def class_shares(classes: pd.Index, y: Array) -> str:
    """Each class with its share of the outcomes ``y``, which are positions among the classes."""
    counts = np.bincount(y[y >= 0].astype(int), minlength=len(classes))
    shares = [f"{label} {count / counts.sum():.1%}" for label, count in zip(classes, counts, strict=True)]
    if len(shares) > _MOST_LISTED:
        shares = [*shares[:_MOST_LISTED], "..."]
    return ", ".join(shares)
