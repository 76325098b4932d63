"""The test for a regional pattern in residuals: a nested analysis of variance."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from geochoice._typing import Array
from geochoice.inference.checks.finding import Finding

_EDGES = 1.25  # how much the dependence that a model implies may raise large cells' variance over small ones'
_MERGED = 4  # cells to one of the next scale, which is twice as wide


class _Scale(NamedTuple):
    """The residuals gathered in cells of one size.

    Attributes
    ----------
    sum_of_squares
        Of the cells' means, each counted once for every unit.
    cells
        How many have units.
    evenness
        1 if all cells share equally in the variance, and less otherwise. Degrees of freedom are multiplied by it.
    """

    sum_of_squares: float
    cells: int
    evenness: float


def regional_pattern(
    residuals: Array, cells: Array, *, dependent: bool, expected: float | None = None
) -> list[Finding]:
    """For each of several scales: do the residuals differ more between regions than between small adjacent cells?

    The statistic, which is also the size, is the ratio of the two mean squares.

    Parameters
    ----------
    cells
        Each unit's cell among 2ᴸ compact ones, numbered so that halving the numbers merges adjacent cells.
    dependent
        Whether the model itself implies some dependence between neighbors.
    expected
        The mean square that the model allows. On a small layer the cells share in the pattern, so regions are
        also set against this.
    """
    count = max(1 << int(cells.max()).bit_length(), _MERGED)
    return pattern_in_cells(cell_sums(residuals, cells, count), dependent=dependent, expected=expected)


def cell_sums(residuals: Array, cells: Array, count: int) -> Array:
    """For each of so many cells, in three rows: its number of units, and their residuals' sum and sum of squares."""
    return np.array([np.bincount(cells, weights, count) for weights in (None, residuals, residuals**2)])


def pattern_in_cells(sums: Array, *, dependent: bool, expected: float | None = None) -> list[Finding]:
    """``regional_pattern`` from the ``cell_sums``."""
    count = sums.shape[1]
    whole = _scale(sums, 1)
    finest = _scale(sums, count)
    next_finest = _scale(sums, count // _MERGED)
    within_df = finest.cells - next_finest.cells
    if not within_df or not finest.sum_of_squares > next_finest.sum_of_squares:
        return []
    within = (finest.sum_of_squares - next_finest.sum_of_squares) / within_df
    allowance = _EDGES if dependent else 1.0
    findings = []
    while count // _MERGED >= _MERGED:
        count //= _MERGED
        regions = _scale(sums, count)
        if regions.cells < 2:
            continue
        between = (regions.sum_of_squares - whole.sum_of_squares) / (regions.cells - 1)
        df = (regions.cells - 1) * regions.evenness
        ratio = float(between / within)
        p_value = special.fdtrc(df, within_df * next_finest.evenness, ratio / allowance)
        findings.append(Finding(ratio, float(p_value), ratio))
        if expected:
            ratio = float(between / expected)
            findings.append(Finding(ratio, float(special.chdtrc(df, df * ratio)), ratio))
    return findings


def _scale(sums: Array, count: int) -> _Scale:
    """From the finest cells' numbers of units, sums and sums of squares, merged into ``count`` cells."""
    merged = sums.reshape(3, count, -1).sum(axis=2)
    units, totals, squares = merged[:, merged[0] > 0]
    variances = squares / units
    return _Scale((totals**2 / units).sum(), len(units), variances.mean() ** 2 / (variances**2).mean())
