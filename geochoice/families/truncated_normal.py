"""A standard normal cut to an interval."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from geochoice._typing import Array

_FAR = 1e4  # stands for infinity, so that products with a density of zero are zero


class Interval:
    """The ``Tilted`` distribution where the outcome says that low < y* ≤ high.

    Attributes
    ----------
    at_low, at_high
        Its density at the two ends.
    below, above
        The ends, measured from its mean.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low, high = np.clip(low, -_FAR, _FAR - 1), np.clip(high, 1 - _FAR, _FAR)
        # Mirrored into the lower tail, the two probabilities are small and their difference is accurate.
        upper = special.log_ndtr(np.minimum(high, -low))
        lower = special.log_ndtr(np.minimum(low, -high))
        self.log_z = upper + np.log(-np.expm1(np.minimum(lower - upper, -1e-300)))
        self.at_low, self.at_high = (
            np.exp(-end * end / 2 - self.log_z) / np.sqrt(2 * np.pi) for end in (low, high)
        )
        self.shift = self.at_low - self.at_high
        self.below, self.above = low - self.shift, high - self.shift
        self.spread = np.clip(1 + self._at_ends(1), 1e-9, 1)

    def _at_ends(self, power: int) -> Array:
        """The boundary term when a central moment is integrated by parts."""
        return self.below**power * self.at_low - self.above**power * self.at_high

    @cached_property
    def third(self) -> Array:
        return self._at_ends(2) - self.shift * self.spread

    @cached_property
    def fourth(self) -> Array:
        return self._at_ends(3) - self.shift * self.third + 3 * self.spread * (1 - self.spread)
