"""Each unit's own rate, given all outcomes and the uncertainty of the estimates.

On the link's scale a rate is taken to be log-gamma, with the three cumulants that quadrature gives it. That is exact
for a gamma rate, and tends to the normal as the skewness vanishes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import special

from geochoice._typing import Array
from geochoice.families.counts.base import Counts
from geochoice.inference.estimate import delta_errors
from geochoice.inference.prediction.surface import FamilyLink, Surface

_STEP = 1e-4  # of the index, for a difference
_LOG_SHAPES = (-4, 11.5)  # of the gamma; beyond these its logarithm's skewness is −2 or 0 to within 0.003


@cache
def _shapes_by_skewness() -> tuple[Array, Array]:
    """A table of the size of a log-gamma's skewness, rising, and the logarithm of the shape that has it."""
    log_shapes = np.linspace(*_LOG_SHAPES, 2000)[::-1]
    shapes = np.exp(log_shapes)
    return -special.polygamma(2, shapes) / special.polygamma(1, shapes) ** 1.5, log_shapes


class Rates:
    """The distribution of each unit's rate.

    Parameters
    ----------
    surface
        The predictions that know all but the unit's own outcome.
    y
        The outcomes.
    cov
        The covariance of the parameters.

    Attributes
    ----------
    mean
        The smoothed rates.
    """

    def __init__(self, surface: Surface, y: Array, cov: Array) -> None:
        family, own_rates = _own_rates_of(surface, y)
        self.mean, center, variance, third = own_rates(0.0)
        (block,) = surface.blocks
        gradient = np.zeros((len(center), surface.size))
        by_index = (own_rates(_STEP)[1] - center) / _STEP
        gradient[:, block.positions[:, 0]] = by_index[:, None] * block.slopes
        for place, moved, step in surface.nudges():
            _, moved_rates = _own_rates_of(moved, y)
            gradient[:, place] = (moved_rates(0.0)[1] - center) / step
        sd = delta_errors(gradient, cov, variance + by_index**2 * block.effects_variance).clip(1e-100)
        self._family = family
        self._shape = np.exp(np.interp(np.abs(third) / sd**3, *_shapes_by_skewness()))
        # The link is location + scale × log(gamma). That is skewed to the left unless the scale is negative.
        self._scale = np.where(third > 0, -sd, sd) / np.sqrt(special.polygamma(1, self._shape))
        self._location = center - self._scale * special.digamma(self._shape)

    def quantile(self, share: float) -> Array:
        """The rate below which each unit's lies with this probability."""
        gamma = special.gammaincinv(self._shape, np.where(self._scale > 0, share, 1 - share))
        return self._family.inverse_link(self._location + self._scale * np.log(gamma.clip(1e-300)))

    def exceedance(self, rate: Array | float) -> Array:
        """The probability that each unit's rate is above this one."""
        with np.errstate(divide="ignore", over="ignore"):
            gamma = np.exp((self._family.link(rate) - self._location) / self._scale)
        return np.where(
            self._scale > 0, special.gammaincc(self._shape, gamma), special.gammainc(self._shape, gamma)
        )


def _own_rates_of(surface: Surface, y: Array) -> tuple[Counts, Callable[[float], Array]]:
    """The surface's family, and its ``own_rates`` as a function of a shift of all indexes."""
    link = surface.link
    assert isinstance(link, FamilyLink)
    family, observations, ancillary = link.likelihood.with_outcomes(y)
    assert isinstance(family, Counts)
    mean = link.likelihood.with_offset(surface.mean[:, 0])
    return family, lambda shift: family.own_rates(observations, mean + shift, link.sd, ancillary)
