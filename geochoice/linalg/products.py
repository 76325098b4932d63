"""A product of sparse matrices, added straight to the values of a pattern (Gustavson's method, row by row)."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array, Sparse
from geochoice.linalg.jit import kernel, pointer


def add_product(
    values: Array, positions: Sparse, units: Array, left: Sparse, right: Sparse, weight: float
) -> None:
    """Add each entry of ``weight * left @ right`` to its place among the values.

    Parameters
    ----------
    positions
        The place of each entry of the pattern, plus one.
    units
        The row of ``positions`` that each row of the product stands for.
    """
    units = units.astype(np.int32, copy=False)
    by_unit = (
        positions.indptr.astype(np.int64),
        positions.indices.astype(np.int32, copy=False),
        positions.data,
    )
    by_left = left.indptr.astype(np.int64), left.indices.astype(np.int32, copy=False), weight * left.data
    by_right = right.indptr.astype(np.int64), units.take(right.indices), right.data.astype(float, copy=False)
    _add_product(len(units), units, *by_unit, *by_left, *by_right, np.zeros(len(units), np.int32), values)


@kernel
def _add_product(
    n: int, units: Array, starts: Array, columns: Array, places: Array,
    left_starts: Array, left_columns: Array, left: Array,
    right_starts: Array, right_columns: Array, right: Array, work: Array, values: Array,
) -> None:  # fmt: skip
    start = pointer(starts)
    left_start = pointer(left_starts)
    right_start = pointer(right_starts)
    place_of_column = pointer(work)
    value = pointer(values)
    for i in range(n):
        unit = pointer(units)[i]
        for e in range(start[unit], start[unit + 1]):
            place_of_column[pointer(columns)[e]] = pointer(places)[e] - 1
        for e in range(left_start[i], left_start[i + 1]):
            k = pointer(left_columns)[e]
            scale = pointer(left)[e]
            for f in range(right_start[k], right_start[k + 1]):
                value[place_of_column[pointer(right_columns)[f]]] += scale * pointer(right)[f]
