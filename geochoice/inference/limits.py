"""How far a search may move the parameters at once."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array
from geochoice.families.base import Family
from geochoice.latent.autoregressive import EDGE, reached_bound

# Both were chosen by trial, as about the distance over which the log-likelihood stays near a parabola.
_SPATIAL_STEP = 0.5  # the longest step of a spatial parameter, as atanh(θ/bound)
LOG_STEP = 1.5  # the longest step of the logarithm of a scale or precision


class Steps:
    """A ``Region`` with no bounds, in which no parameter moves by more than ``longest``."""

    def __init__(self, longest: float) -> None:
        self._longest = longest

    def held(self, point: Array, gradient: Array) -> Array:
        return np.zeros(len(point), bool)

    def moved(self, point: Array, step: Array) -> Array:
        return point + step / max(1.0, np.abs(step).max() / self._longest)


class Limits:
    """The ``Region`` of a latent model, whose parameters come in the order of these arguments.

    Parameters
    ----------
    k
        The number of coefficients, which may move freely.
    bounds
        Of the spatial parameters.
    log_precisions
        The number of the components' parameters.
    family
        Its scale and ancillary parameters come last.
    """

    def __init__(
        self, k: int, bounds: Array | None = None, log_precisions: int = 0, family: Family | None = None
    ) -> None:
        self._bounds = np.zeros(0) if bounds is None else bounds
        self._family = family
        log_scales = 1 if family is not None and family.scaled else 0
        self._spatial = slice(k, k + len(self._bounds))
        self._logarithms = slice(self._spatial.stop, self._spatial.stop + log_precisions + log_scales)
        self._ancillary = slice(self._logarithms.stop, None)

    def at_bound(self, point: Array) -> Array:
        """Which parameters are at the edge of their range."""
        reached = np.zeros(len(point), bool)
        reached[self._spatial] = reached_bound(point[self._spatial], self._bounds)
        return reached

    def held(self, point: Array, gradient: Array) -> Array:
        return self.at_bound(point) & (gradient * point > 0)

    def share(self, point: Array, step: Array) -> float:
        """The share of a step that moves no parameter too far."""
        theta = point[self._spatial]
        theta_step = step[self._spatial]
        farthest = np.arctanh(theta / self._bounds) + np.copysign(_SPATIAL_STEP, theta_step)
        spatial_excess = theta_step / (self._bounds * np.tanh(farthest) - theta)
        log_excess = np.abs(step[self._logarithms]) / LOG_STEP
        share = float(1 / np.r_[1.0, spatial_excess, log_excess].max())
        if self._family is None:
            return share
        return min(share, self._family.safe_share(point[self._ancillary], step[self._ancillary]))

    def moved(self, point: Array, step: Array) -> Array:
        moved = point + self.share(point, step) * step
        moved[self._spatial] = np.clip(moved[self._spatial], -EDGE * self._bounds, EDGE * self._bounds)
        return moved
