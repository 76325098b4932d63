"""A random intercept for each group."""

from __future__ import annotations

import re
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.formula.columns import blanks_as_missing, require_columns
from geochoice.latent.component import Component
from geochoice.values.ids import id_codes, level_codes
from geochoice.values.names import unused_name
from geochoice.values.phrase import Phrase

_FEWEST_GROUPS = 3  # fewer say next to nothing of a variance
_LONGEST_COLUMN = 7  # with "_se", the ten characters that a shapefile keeps


class Groups(Component):
    """Independent normal effects by the values of a column.

    Parameters
    ----------
    noise_size
        The size of the family's noise.
    by
        The column that holds each unit's group.
    column
        The name of the result column that holds the effects.
    option
        The argument that asked for them, for messages.
    """

    key = "groups"
    role = "group"

    def __init__(
        self, design: ChoiceDesign, noise_size: float, by: str, column: str = "effect", option: str = "random"
    ) -> None:
        self._name(noise_size, by, column, option)
        values = group_values(design, by, option)
        self._levels = group_levels(values, len(values), by, option)
        self._load(level_codes(values, self._levels)[0])

    def _name(self, noise_size: float, by: str, column: str, option: str) -> None:
        """Set all that does not depend on the data."""
        self.column = column
        self.unit = by if option == "unit" else None  # the column, if its groups are units seen several times
        self._option = option
        self._by = by
        self._noise_size = noise_size
        self.title = f"Effect of {by}"
        self.map_title = Phrase("Effect of ", by)
        self.parameter = f"sd_{by}"

    def _load(self, codes: Array) -> None:
        """Set the loadings and the penalty for units at these places among the groups."""
        entries = np.arange(len(codes)), codes
        shape = len(codes), len(self._levels)
        self.loadings = sparse.csr_array((np.full(len(codes), self._noise_size), entries), shape)
        self.penalties = [sparse.eye_array(len(self._levels), format="csr")]

    def completed(self, design: ChoiceDesign) -> ChoiceDesign:
        """A unit with no group gets one of its own."""
        if self._by not in design.frame.columns:
            return design
        groups = blanks_as_missing(design.frame[self._by]).to_numpy(object, copy=True)
        lacking = np.flatnonzero(pd.isna(groups) & design.kept)
        if not len(lacking):
            return design
        groups[lacking] = [f"(no group, row {row})" for row in lacking]
        return replace(design, frame=design.frame.assign(**{self._by: groups}))

    def on(self, design: ChoiceDesign) -> Groups:
        codes, groups = id_codes(group_values(design, self._by, self._option))
        places, unseen = level_codes(groups, self._levels, self._by)
        other = copy(self)
        other._levels = [*self._levels, *unseen]
        other._load(places[codes])
        return other

    def loading_slopes(self) -> dict[int, Sparse]:
        return {}

    def describe(self) -> str:
        return f"{len(self._levels):,} groups"


def grouping_options(random: str | Sequence[str] | None) -> list[dict[str, str]]:
    """The options of ``Groups`` for each column that ``random=`` names.

    The effects of a single grouping go to the column ``effect``, and those of several to columns such as ``e_ward``.
    """
    if random is None:
        return []
    names = list(random) if isinstance(random, list | tuple) else [random]
    for name in names:
        if not isinstance(name, str):
            raise InputError(
                Option("random"),
                f" takes the name of one column or a list of names, not a {type(name).__name__}.",
            )
        if names.count(name) > 1:
            raise InputError(Option("random"), f" names {name!r} twice.")
    if len(names) == 1:
        return [{"by": str(names[0])}]
    columns = short_columns("e_", [str(name) for name in names])
    return [{"by": name, "column": column} for name, column in columns.items()]


def short_columns(prefix: str, names: Sequence[str]) -> dict[str, str]:
    """A distinct result column for each name, which leaves room for an ending such as ``_se``."""
    columns: dict[str, str] = {}
    for name in names:
        without_functions = re.sub(r"[\w.]+\(", "", name)
        word = re.sub(r"[^a-z0-9]+", "", without_functions.lower())
        columns[name] = unused_name(prefix + word, columns.values(), _LONGEST_COLUMN)
    return columns


def group_levels(values: pd.Series, rows: int, by: str, option: str) -> list[Any]:
    """The groups, in the order of their effects, of so many ``rows`` among which these ``values`` occur."""
    levels = sorted(id_codes(values)[1], key=str)
    if not _FEWEST_GROUPS <= len(levels) < rows:
        raise InputError(
            f"{by!r} has {len(levels):,} values in {rows:,} rows ({listing(levels)}), but ",
            Option(option),
            f" needs at least {_FEWEST_GROUPS} groups, with several units in some. "
            f"For a few, put C({by}) in the formula.",
        )
    return levels


def group_values(design: ChoiceDesign, by: str, option: str) -> pd.Series:
    """Each unit's group. All must have one."""
    frame = design.frame
    if by in frame.index.names and by not in frame.columns:
        frame = frame.index.to_frame()
    require_columns(frame, [by])
    values = blanks_as_missing(frame[by][design.kept])
    missing = values.isna()
    if missing.any():
        raise InputError(
            f"{by!r}, which ",
            Option(option),
            f" names, is missing for {missing.sum():,} rows ",
            f"({listing(values.index[missing])}). Give them a group, or leave them out.",
        )
    return values
