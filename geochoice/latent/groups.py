"""A random intercept for each group."""

from __future__ import annotations

from copy import copy

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.formula.column_types import level_codes
from geochoice.formula.columns import blanks_as_missing, require_columns
from geochoice.latent.component import Component

_FEWEST_GROUPS = 3  # fewer say next to nothing of a variance


class Groups(Component):
    """Independent normal effects by the values of a column.

    Parameters
    ----------
    noise_size
        The size of the family's noise.
    by
        The column that holds each unit's group.
    """

    key = "groups"
    role = "group"
    column = "effect"

    def __init__(self, design: ChoiceDesign, noise_size: float, by: str) -> None:
        self._by = by
        self._noise_size = noise_size
        self.title = f"Effect of {by}"
        self.parameter = f"sd_{by}"
        values = _group_values(design, by)
        self._levels = sorted(values.unique(), key=str)
        if not _FEWEST_GROUPS <= len(self._levels) < len(values):
            raise InputError(
                f"{by!r} has {len(self._levels):,} values in {len(values):,} rows ({listing(self._levels)}), but ",
                Option("random"),
                f" needs at least {_FEWEST_GROUPS} groups, with several units in some. "
                f"For a few, put C({by}) in the formula.",
            )
        self._load(values)

    def _load(self, values: pd.Series) -> None:
        """Set the loadings and the penalty for units with these groups."""
        codes, _ = level_codes(values, self._levels)
        entries = np.arange(len(values)), codes
        shape = len(values), len(self._levels)
        self.loadings = sparse.csr_array((np.full(len(values), self._noise_size), entries), shape)
        self.penalties = [sparse.eye_array(len(self._levels), format="csr")]

    def on(self, design: ChoiceDesign) -> Groups:
        values = _group_values(design, self._by)
        _, unseen = level_codes(pd.Index(sorted(values.unique(), key=str), dtype=object), self._levels)
        other = copy(self)
        other._levels = [*self._levels, *unseen]
        other._load(values)
        return other

    def loading_slopes(self) -> dict[int, Sparse]:
        return {}

    def describe(self) -> str:
        return f"{len(self._levels):,} groups"


def _group_values(design: ChoiceDesign, by: str) -> pd.Series:
    if not isinstance(by, str):
        raise InputError(Option("random"), f" takes the name of one column, not a {type(by).__name__}.")
    require_columns(design.frame, [by])
    values = blanks_as_missing(design.frame[by][design.kept]).astype(object)
    missing = values.isna()
    if missing.any():
        raise InputError(
            f"{by!r}, which ",
            Option("random"),
            f" names, is missing for {missing.sum():,} rows ",
            f"({listing(values.index[missing])}). Give them a group, or leave them out.",
        )
    return values
