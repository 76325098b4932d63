"""The exact distribution of a weighted count of independent yes/no outcomes."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array
from geochoice.linalg.jit import kernel

_WEIGHT_STEPS = 32


@kernel
def exact_tail(starts: Array, weights: Array, prob: Array, ones: Array) -> Array:
    """The smaller tail of each row's weighted count of ones. The last three arrays have an entry per link.

    A row's weights are rounded to whole steps, which keeps equal weights equal, and the count's distribution is
    built up one neighbor at a time.
    """
    tails = np.ones(len(starts) - 1)
    for row in range(len(tails)):
        first = starts[row]
        links = range(starts[row], starts[row + 1])
        largest = 0.0
        equal = True
        for link in links:
            largest = max(largest, weights[link])
            equal = equal and weights[link] == weights[first]
        if largest == 0:
            continue
        per_weight = (1 if equal else _WEIGHT_STEPS) / largest
        observed = 0
        for link in links:
            observed += round(per_weight * weights[link]) * ones[link]
        mass, above = np.zeros(observed + 1), 0.0  # of each count up to the observed, and of all beyond it
        mass[0] = 1
        for link in links:
            step = round(per_weight * weights[link])
            for count in range(observed, -1, -1):
                moved = prob[link] * mass[count]
                mass[count] -= moved
                if count + step > observed:
                    above += moved
                else:
                    mass[count + step] += moved
        tails[row] = min(mass[:observed].sum(), above) + mass[observed] / 2
    return tails
