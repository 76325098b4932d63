"""The regressors in each step of a projection."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, listing, warn
from geochoice._typing import Array
from geochoice.formula.columns import blanks_as_missing
from geochoice.models.change._setting import Setting
from geochoice.post.selection import changed_layer
from geochoice.values.names import counted


class Outlook:
    """Each step uses the latest values at its start.

    Parameters
    ----------
    starts
        The year in which each step begins.

    Attributes
    ----------
    years
        By step, those starts at which some regressor takes another column. The first step is always there.
    """

    def __init__(self, setting: Setting, starts: Sequence[float]) -> None:
        self._setting = setting
        variables = setting.variables
        columns = [variables.columns_in(year) for year in starts]
        self.years = {
            step: year for step, year in enumerate(starts) if not step or columns[step] != columns[step - 1]
        }
        for name, by_year in variables.changing.items():
            if starts[0] not in by_year:
                advice = Advice(f"changing={{{name!r}: ...}}", "--changing")
                text = f"{name!r} has no column for {starts[0]:g}, so the projection starts with {columns[0][name]!r}."
                warn(Message(text, " If it has changed since, add that year to ", advice, "."))

    def projectable(self, wanted: Array) -> Array:
        """The positions of the ``wanted`` units that have their regressors in every step."""
        setting = self._setting
        history = setting.history
        was_usable = setting.usable.any(axis=0)
        if not setting.variables.changing:
            return np.flatnonzero(wanted & was_usable)
        missing = np.zeros(len(history.layer), bool)
        for year in self.years.values():
            layer = setting.variables.layer_in(year)
            for name in setting.variable_names:
                missing |= blanks_as_missing(layer[name]).isna().to_numpy()
        lacking = wanted & missing[history.rows]
        columns = {
            column: None
            for year in self.years.values()
            for column in setting.variables.columns_in(year).values()
        }
        if wanted.any() and (lacking == wanted).all():
            raise InputError(
                f"No unit that is free to change has all its regressors. Check {listing(columns)}."
            )
        if (lacking & was_usable).any():
            labels = history.layer.index[np.sort(history.rows[lacking & was_usable])]
            warn(
                f"{counted(len(labels), 'unit')} ({listing(labels)}) lack a value in {listing(columns)}. They have "
                "no probabilities, and keep their class in the totals."
            )
        return np.flatnonzero(wanted & ~lacking)

    def frames(
        self, free: Array, changes: Mapping[str, Any] | None, rows: Array | None
    ) -> dict[int, pd.DataFrame]:
        """``Futures.changed``, for the ``free`` units and a scenario's ``changes`` in a mask of the layer's rows."""
        setting = self._setting
        if changes is None and not setting.variables.changing:
            return {}
        frames = {}
        for step, year in self.years.items():
            layer = pd.DataFrame(setting.variables.layer_in(year)[setting.variable_names])
            if changes is not None and rows is not None:
                layer = changed_layer(layer, setting.variable_names, changes, rows)
            frames[step] = layer.iloc[setting.history.rows[free]]
        return frames
