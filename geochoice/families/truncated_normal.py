"""A standard normal cut to an interval."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from geochoice._typing import Array

_FAR = 1e4  # stands for infinity, so that products with a density of zero are zero
_LEAST_VARIANCE = 1e-9  # keeps a site's precision finite where rounding would leave none


class TruncatedNormal:
    """The ``Tilted`` distribution where the outcome says that low < y* ≤ high, in standard scores.

    Attributes
    ----------
    density_low, density_high
        Its density at the two ends.
    centered_low, centered_high
        The ends, measured from its mean.
    """

    def __init__(self, low: Array, high: Array) -> None:
        self.low = np.clip(low, -_FAR, _FAR - 1)
        self.high = np.clip(high, 1 - _FAR, _FAR)
        # Mirrored into the lower tail, the two probabilities are small and their difference is accurate.
        log_upper = special.log_ndtr(np.minimum(self.high, -self.low))
        log_lower = special.log_ndtr(np.minimum(self.low, -self.high))
        log_ratio = np.minimum(log_lower - log_upper, -1e-300)
        self.log_z = log_upper + np.log(-np.expm1(log_ratio))
        self.density_low = self._density(self.low)
        self.density_high = self._density(self.high)
        self.mean = self.density_low - self.density_high
        self.centered_low = self.low - self.mean
        self.centered_high = self.high - self.mean
        self.variance = np.clip(1 + self._boundary_term(1), _LEAST_VARIANCE, 1)

    def _density(self, z: Array) -> Array:
        return np.exp(-z * z / 2 - self.log_z) / np.sqrt(2 * np.pi)

    def _boundary_term(self, power: int) -> Array:
        """What the ends add when the central moment of order ``power + 1`` is integrated by parts."""
        return self.centered_low**power * self.density_low - self.centered_high**power * self.density_high

    @cached_property
    def third(self) -> Array:
        return self._boundary_term(2) - self.mean * self.variance

    @cached_property
    def fourth(self) -> Array:
        return self._boundary_term(3) - self.mean * self.third + 3 * self.variance * (1 - self.variance)
