"""One split of a tree of classes, as a yes/no outcome."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing, warn
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.multinomial.units import class_codes
from geochoice.families.binary import Binary
from geochoice.formula.columns import blanks_as_missing


def class_positions(classes: pd.Index, outcome: pd.Series) -> Array:
    """Each outcome's position among the classes of a fit, and NaN where it is missing."""
    as_text = classes.inferred_type == "string"  # as they are for a column of numbers among words
    values = outcome.astype(object)
    codes = classes.astype(object).get_indexer(values.map(str, na_action="ignore") if as_text else values)
    if (unknown := (codes < 0) & outcome.notna().to_numpy()).any():
        raise InputError(
            f"The outcome {outcome.name!r} has classes that the fit did not see: "
            f"{listing(outcome[unknown].unique())}. Code it as in the fit, or set them to missing."
        )
    return np.where(codes < 0, np.nan, codes)


def note_lost_classes(design: ChoiceDesign, classes: pd.Index) -> None:
    """Warn of classes that the outcome's column declares or holds, but that no row in the fit has."""
    name = str(design.outcome.name)
    column = blanks_as_missing(design.frame[name]) if name in design.frame.columns else design.outcome
    everywhere = class_codes(column, None)[1]
    if len(empty := everywhere[~everywhere.astype(object).isin(classes)]):
        design.notes.append(
            f"No row used has the classes {listing(empty, 20)} of {name!r}, so they are left out."
        )
        warn(design.notes[-1])


class Branch(Binary):
    """``sides`` gives each of the ``labels`` 1, 0, or NaN if that class does not reach the split."""

    def __init__(self, labels: pd.Index, sides: Array) -> None:
        super().__init__()
        self._labels = labels
        self._sides = sides

    def on(self, design: ChoiceDesign) -> Branch:
        """The family for any design: the tree has settled its coding."""
        return self

    def encode(self, outcome: pd.Series) -> Array:
        codes = np.nan_to_num(class_positions(self._labels, outcome), nan=-1).astype(int)
        return np.r_[self._sides, np.nan][codes]

    def describe(self, y: Array) -> str:
        ones, zeros = (self._labels[self._sides == side] for side in (1, 0))
        return f"{(y == 1).sum():,} of {listing(ones, 4)} against {(y == 0).sum():,} of {listing(zeros, 4)}"
