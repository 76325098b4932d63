"""The exact distribution of a weighted count of independent yes/no outcomes."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array
from geochoice.linalg.jit import kernel

_WEIGHT_STEPS = 32  # in a row's largest weight, so rounding moves a weight by at most 1/64 of that


@kernel
def exact_tail(starts: Array, weights: Array, prob: Array, ones: Array) -> Array:
    """The smaller tail of each row's weighted count of ones.

    A row's weights are rounded to whole steps, which keeps equal weights equal, and the count's distribution is
    built up one neighbor at a time. The observed count itself counts half.

    Parameters
    ----------
    starts
        Where each row's links begin, as the ``indptr`` of a CSR matrix.
    weights, prob, ones
        For each link: its weight, the neighbor's probability of a 1, and whether the neighbor is a 1.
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
        steps_per_weight = (1 if equal else _WEIGHT_STEPS) / largest
        observed = 0
        for link in links:
            observed += round(steps_per_weight * weights[link]) * ones[link]
        mass = np.zeros(observed + 1)  # the probability of each count up to the observed
        mass[0] = 1
        above = 0.0  # the probability of all higher counts
        for link in links:
            step = round(steps_per_weight * weights[link])
            for count in range(observed, -1, -1):
                moved = prob[link] * mass[count]
                mass[count] -= moved
                if count + step > observed:
                    above += moved
                else:
                    mass[count + step] += moved
        tails[row] = min(mass[:observed].sum(), above) + mass[observed] / 2
    return tails
