"""How far a search may move the parameters at once."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array
from geochoice.families.base import Family
from geochoice.latent.autoregressive import EDGE

#: The longest step of a spatial parameter, as atanh(θ/bound), and of the logarithm of a scale or precision.
_SPATIAL_STEP = 0.5
LOG_STEP = 1.5


class Steps:
    """No bounds, and no parameter moves by more than ``longest``."""

    def __init__(self, longest: float) -> None:
        self._longest = longest

    def held(self, point: Array, gradient: Array) -> Array:
        return np.zeros(len(point), bool)

    def moved(self, point: Array, step: Array) -> Array:
        return point + step / max(1.0, np.abs(step).max() / self._longest)


class Limits:
    """For k coefficients, then spatial parameters within ``bounds``, ``logs`` logarithms, and a family's own."""

    def __init__(
        self, k: int, bounds: Array | None = None, logs: int = 0, family: Family | None = None
    ) -> None:
        self._bounds = np.zeros(0) if bounds is None else bounds
        self._family = family
        self._spatial = slice(k, k + len(self._bounds))
        self._logs = slice(self._spatial.stop, self._spatial.stop + logs + bool(family and family.scaled))

    def at_bound(self, point: Array) -> Array:
        reached = np.zeros(len(point), bool)
        reached[self._spatial] = np.abs(point[self._spatial]) >= (EDGE - 1e-6) * self._bounds
        return reached

    def held(self, point: Array, gradient: Array) -> Array:
        return self.at_bound(point) & (gradient * point > 0)

    def share(self, point: Array, step: Array) -> float:
        """The share of a step that moves no parameter too far."""
        theta = point[self._spatial]
        change = step[self._spatial]
        bounds = self._bounds
        reach = bounds * np.tanh(np.arctanh(theta / bounds) + np.copysign(_SPATIAL_STEP, change)) - theta
        share = 1 / np.r_[1.0, change / reach, np.abs(step[self._logs]) / LOG_STEP].max()
        cuts = slice(self._logs.stop, None)
        return float(min(share, self._family.safe_share(point[cuts], step[cuts]) if self._family else 1))

    def moved(self, point: Array, step: Array) -> Array:
        moved = point + self.share(point, step) * step
        moved[self._spatial] = np.clip(moved[self._spatial], -EDGE * self._bounds, EDGE * self._bounds)
        return moved
