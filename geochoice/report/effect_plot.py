"""A regressor's effect as a curve with a band, or as points with bars."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from geochoice._errors import InputError, listing
from geochoice._typing import Array, Axes
from geochoice.formula.columns import plain

# The limits below are chosen by eye, for a figure 6.4 inches wide.
_TAIL = 0.005  # the share of units at each end that a curve leaves out, so that outliers do not set the axis
_QUANTILE_POINTS = 14  # of a curve, placed where the units are
_EVEN_POINTS = 28  # of a curve, placed evenly along the axis
_MOST_SEPARATE_NUMBERS = 12  # a number with more distinct values is drawn as a curve
_MOST_LEVELS = 60
_MOST_LEVEL_LABELS_ACROSS = 8  # more are turned on their side
_LOG_SCALE_RATIO = (
    8  # of the axis' upper end to the median; above it, half of the units would crowd the left edge
)
_RUG_MARKS = 100


def effect_grid(regressors: pd.DataFrame, variable: str) -> tuple[pd.Series, pd.Index]:
    """A variable's values, and those at which to draw it: all if they are few, else the middle 99%."""
    if variable not in regressors:
        raise InputError(f"{variable!r} is not a regressor. Choose {listing(regressors.columns, 20)}.")
    column = plain(regressors[variable]).dropna().rename(variable)
    if _is_continuous(column):
        return column, _curve_grid(column)
    if column.nunique() > _MOST_LEVELS:
        raise InputError(f"{variable!r} has {column.nunique():,} levels, too many to draw. See impacts().")
    return column, pd.Categorical(column).categories


def _curve_grid(column: pd.Series) -> pd.Index:
    """Quantiles and evenly spaced values. All are observed ones, in case the formula takes them for levels."""
    quantiles = np.quantile(column, np.linspace(_TAIL, 1 - _TAIL, _QUANTILE_POINTS), method="nearest")
    if _needs_log_scale(column):
        even = np.geomspace(quantiles[0], quantiles[-1], _EVEN_POINTS)
    else:
        even = np.linspace(quantiles[0], quantiles[-1], _EVEN_POINTS)
    observed = np.sort(column.unique())
    next_observed = np.searchsorted(observed, even).clip(max=len(observed) - 1)
    return pd.Index(np.union1d(quantiles, observed[next_observed]))


def _needs_log_scale(column: pd.Series) -> bool:
    low, median, high = np.quantile(column, [_TAIL, 0.5, 1 - _TAIL], method="nearest")
    return bool(low > 0 and high > _LOG_SCALE_RATIO * median)


def _is_continuous(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and column.nunique() > _MOST_SEPARATE_NUMBERS


def draw_effect(
    grid: pd.Index, curves: Mapping[str, Array], observed: pd.Series, label: str, ax: Axes | None
) -> Axes:
    """Draw the mean prediction at each value of a regressor.

    Parameters
    ----------
    grid, observed
        The values at which to draw, and the regressor's own, from ``effect_grid``.
    curves
        For each class, a row of (mean, low, high) for each value of the grid.
    label
        The title of the vertical axis.
    ax
        Where to draw. By default, on a new figure.
    """
    import matplotlib.pyplot as plt

    if ax is None:
        _, ax = plt.subplots(figsize=(6.4, 4), layout="constrained")
    if _is_continuous(observed):
        _draw_bands(ax, grid, curves, observed)
    else:
        _draw_error_bars(ax, grid, curves)
    ax.set_xlabel(str(observed.name), parse_math=False)
    ax.set_ylabel(label)
    ax.spines[["top", "right"]].set_visible(False)
    if len(curves) > 1:
        legend = ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        for text in legend.get_texts():
            text.set_parse_math(False)
    return ax


def _draw_bands(ax: Axes, grid: pd.Index, curves: Mapping[str, Array], observed: pd.Series) -> None:
    for name, curve in curves.items():
        mean, low, high = curve.T
        (line,) = ax.plot(grid, mean, label=name)
        ax.fill_between(grid, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    rug = np.quantile(observed, np.linspace(_TAIL, 1 - _TAIL, _RUG_MARKS))
    ax.plot(rug, np.zeros(len(rug)), "|", color="0.3", alpha=0.5, transform=ax.get_xaxis_transform())
    if _needs_log_scale(observed):
        ax.set_xscale("log")


def _draw_error_bars(ax: Axes, grid: pd.Index, curves: Mapping[str, Array]) -> None:
    middle = (len(curves) - 1) / 2
    for number, (name, curve) in enumerate(curves.items()):
        mean, low, high = curve.T
        offset = (
            0.5 * (number - middle) / len(curves)
        )  # the classes share half of the space between two levels
        ax.errorbar(np.arange(len(grid)) + offset, mean, [mean - low, high - mean], fmt="o", label=name)
    rotation = 90 if len(grid) > _MOST_LEVEL_LABELS_ACROSS else 0
    ax.set_xticks(range(len(grid)), map(str, grid), rotation=rotation, parse_math=False)
