"""First and second derivatives by central differences."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np

from geochoice._typing import Array

#: For a parameter that varies on a scale of 1. It keeps about six digits, also of values that come from quadrature.
STEP = 1e-3


def central_differences(
    evaluate: Callable[[Array], tuple[float, Array]], point: Array, steps: Array
) -> tuple[list[Array], Array]:
    """For a function to a number and an array: the array's slope by each parameter, and the number's Hessian."""
    moves = np.diag(steps)
    here, _ = evaluate(point)
    slopes = []
    diagonal = []
    for move, step in zip(moves, steps, strict=True):
        above, array_above = evaluate(point + move)
        below, array_below = evaluate(point - move)
        slopes.append((array_above - array_below) / (2 * step))
        diagonal.append(above - 2 * here + below)
    second_differences = np.diag(diagonal)
    for i, j in combinations(range(len(point)), 2):
        above, _ = evaluate(point + moves[i] + moves[j])
        below, _ = evaluate(point - moves[i] - moves[j])
        second_differences[i, j] = (above - 2 * here + below - diagonal[i] - diagonal[j]) / 2
        second_differences[j, i] = second_differences[i, j]
    return slopes, second_differences / np.outer(steps, steps)
