"""A random intercept for each group."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import InputError, Option, listing
from geochoice.design.choice import ChoiceDesign
from geochoice.formula.column_types import level_codes
from geochoice.formula.columns import blanks_as_missing, require_columns
from geochoice.latent.component import Component

_FEWEST = 3


class Groups(Component):
    """Independent normal effects by the values of a column. ``unit`` is the size of the noise."""

    column = "effect"
    negligible = 0.02
    start = np.array([2.0])
    restraint = np.zeros((1, 1))

    def __init__(self, design: ChoiceDesign, name: str, unit: float, known: pd.Index | None = None) -> None:
        if not isinstance(name, str):
            raise InputError(Option("random"), f" takes the name of one column, not a {type(name).__name__}.")
        require_columns(design.frame, [name])
        values = blanks_as_missing(design.frame[name][design.kept]).astype(object)
        if (missing := values.isna()).any():
            raise InputError(
                f"{name!r}, which ",
                Option("random"),
                f" names, is missing for {missing.sum():,} rows ",
                f"({listing(values.index[missing])}). Give them a group, or leave them out.",
            )
        levels = pd.Index(sorted(values.unique(), key=str), dtype=object)
        if known is None and not _FEWEST <= len(levels) < len(values):
            raise InputError(
                f"{name!r} has {len(levels):,} values in {len(values):,} rows ({listing(levels)}), but ",
                Option("random"),
                f" needs at least {_FEWEST} groups, with several units in some. "
                f"For a few, put C({name}) in the formula.",
            )
        if known is not None:
            levels = known.append(pd.Index(level_codes(levels, list(known))[1], dtype=object))
        self._name = name
        self._unit = unit
        self._levels = levels
        self.title = f"Effect of {name}"
        self.parameter = f"sd_{name}"
        entries = np.arange(len(values)), level_codes(values, list(levels))[0]
        self.loadings = sparse.csr_array((np.full(len(values), unit), entries), (len(values), len(levels)))
        self.penalties = [sparse.eye_array(len(levels), format="csr")]

    def on(self, design: ChoiceDesign) -> Groups:
        return Groups(design, self._name, self._unit, self._levels)

    def describe(self) -> str:
        return f"{len(self._levels):,} groups"
