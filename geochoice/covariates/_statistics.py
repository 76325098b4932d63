"""Statistics of weighted values by unit, gathered batch by batch."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option
from geochoice._options import require_memory
from geochoice._typing import Array

_MOST_FRACTIONAL_CLASSES = 256  # as many as a byte holds; more values with decimals are a measurement


class Summary:
    """One statistic for each unit. A unit is missing until it is given values."""

    def __init__(self, stat: str, index: pd.Index) -> None:
        self._stat = stat
        self._index = index
        self.values = np.full(len(index), np.nan)
        self._shares: list[pd.Series] = []
        self._classes = np.empty(0)

    def add(self, unit: Array, values: Array, weights: Array) -> None:
        """All the values of some units, each with its unit's position."""
        if not len(unit):
            return
        rows, group = np.unique(unit, return_inverse=True)
        if self._stat != "shares":
            self.values[rows] = _statistic(self._stat, group, values, weights)
            return
        self._classes = np.union1d(self._classes, values)
        self._check_classes()
        self._shares.append(_shares(unit, values, weights / np.bincount(group, weights)[group]))

    def _check_classes(self) -> None:
        count = len(self._classes)
        if count > _MOST_FRACTIONAL_CLASSES and (self._classes % 1).any():
            raise InputError(
                Option("stat", "shares"),
                f" needs classes, but there are at least {count:,} different values, with decimals. Use ",
                Option("stat", "mean"),
                ", or group the values into classes first.",
            )
        require_memory(
            8 * len(self._index) * count, f"The shares of {count:,} classes", "Merge some classes."
        )

    def result(self) -> pd.Series | pd.DataFrame:
        """A Series, or for shares a frame with a column for each class."""
        if self._stat != "shares":
            return pd.Series(self.values, self._index, name=self._stat)
        table = np.full((len(self._index), len(self._classes)), np.nan)
        for shares in self._shares:
            rows = shares.index.get_level_values(0)
            table[rows.unique()] = 0
            table[rows, np.searchsorted(self._classes, shares.index.get_level_values(1))] = shares.clip(
                upper=1
            )
        whole = not (self._classes % 1).any() and (np.abs(self._classes) < 2**63).all()
        classes = self._classes.astype(np.int64) if whole else self._classes
        return pd.DataFrame(table, self._index, classes, copy=False)


def _shares(group: Array, values: Array, fractions: Array) -> pd.Series:
    return pd.Series(fractions).groupby([group, values]).sum()


def _statistic(stat: str, group: Array, values: Array, weights: Array) -> Array:
    """The weighted statistic of each group. Groups are numbered from 0, and none is empty."""
    if stat in ("min", "max"):
        return pd.Series(values).groupby(group).agg(stat).to_numpy()
    count = np.bincount(group, weights)
    total = np.bincount(group, weights * values)
    if stat in ("median", "majority"):
        shares = _shares(group, values, weights / count[group])
        # Rounded, so that a tie goes to the lower value whatever the CRS.
        merit = shares.round(6) if stat == "majority" else shares.groupby(level=0).cumsum().round(6) >= 0.5
        best = merit.reset_index(drop=True).groupby(shares.index.get_level_values(0)).idxmax()
        return shares.index.get_level_values(1)[best].to_numpy()
    if stat == "std":
        return np.sqrt(np.bincount(group, weights * (values - (total / count)[group]) ** 2) / count)
    return {"count": count, "sum": total, "mean": total / count}[stat]
