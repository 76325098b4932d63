"""A regressor's effect as a curve with a band, or as points with bars."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing
from geochoice._typing import Array, Axes
from geochoice.formula.columns import plain

_POINTS = 14
_FEW = 12
_MOST_LEVELS = 60


def effect_grid(regressors: pd.DataFrame, variable: str) -> tuple[pd.Series, pd.Index]:
    """A variable's values, and those at which to draw it: all if they are few, else the middle 99%."""
    if variable not in regressors:
        raise InputError(f"{variable!r} is not a regressor. Choose {listing(regressors.columns, 20)}.")
    column = plain(regressors[variable]).dropna().rename(variable)
    if not _is_curve(column):
        if column.nunique() > _MOST_LEVELS:
            raise InputError(
                f"{variable!r} has {column.nunique():,} levels, too many to draw. See impacts()."
            )
        return column, pd.Categorical(column).categories
    ranked = np.quantile(column, np.linspace(0.005, 0.995, _POINTS), method="nearest")
    values = np.sort(column.unique())  # observed ones only, in case the formula takes them for levels
    even = (np.geomspace if _is_skewed(column) else np.linspace)(ranked[0], ranked[-1], 2 * _POINTS)
    return column, pd.Index(
        np.union1d(ranked, values[np.searchsorted(values, even).clip(max=len(values) - 1)])
    )


def _is_skewed(column: pd.Series) -> bool:
    """Whether it is drawn on a log scale."""
    low, middle, high = np.quantile(column, [0.005, 0.5, 0.995], method="nearest")
    return bool(low > 0 and high > 8 * middle)


def _is_curve(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and column.nunique() > _FEW


def draw_effect(
    grid: pd.Index, curves: Mapping[str, Array], observed: pd.Series, label: str, ax: Axes | None
) -> Axes:
    """``curves`` has, for each class, a row of (mean, low, high) for each value of the grid."""
    import matplotlib.pyplot as plt

    ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1] if ax is None else ax
    for number, (name, curve) in enumerate(curves.items()):
        mean, low, high = curve.T
        if _is_curve(observed):
            color = ax.plot(grid, mean, label=name)[0].get_color()
            ax.fill_between(grid, low, high, color=color, alpha=0.2, linewidth=0)
        else:
            places = np.arange(len(grid)) + 0.5 * (number - (len(curves) - 1) / 2) / len(curves)
            ax.errorbar(places, mean, [mean - low, high - mean], fmt="o", label=name)
    if _is_curve(observed):
        rug = np.quantile(observed, np.linspace(0.005, 0.995, 100))
        ax.plot(rug, np.zeros(len(rug)), "|", color="0.3", alpha=0.5, transform=ax.get_xaxis_transform())
        if _is_skewed(observed):
            ax.set_xscale("log")
    else:
        ax.set_xticks(range(len(grid)), map(str, grid), rotation=90 * (len(grid) > 8), parse_math=False)
    ax.set_xlabel(str(observed.name), parse_math=False)
    ax.set_ylabel(label)
    ax.spines[["top", "right"]].set_visible(False)
    if len(curves) > 1:
        for text in ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5)).get_texts():
            text.set_parse_math(False)
    return ax
