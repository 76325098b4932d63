"""Newton's method on the tiles' sums, with halos that widen until the estimates stop moving."""

from __future__ import annotations

import math
from collections.abc import Callable
from operator import attrgetter

import numpy as np

from geochoice._errors import EstimationError
from geochoice._typing import Array
from geochoice.distributed._cluster import Future
from geochoice.distributed._fit.start import Start
from geochoice.distributed._fit.tile import Roles, assemble, newton_terms
from geochoice.distributed._layer.graph import Parts
from geochoice.inference.likelihood.propagation import TOLERANCE
from geochoice.inference.limits import Limits
from geochoice.inference.newton import Maximum, newton, newton_step

#: In standard errors: how far the last widening of the halos may have moved any estimate.
APPROXIMATION = 0.02

_SETTLED = 0.2  # standard errors; a Newton step this short leaves about a hundredth of itself
_STEPS = 30
_WIDENINGS = 4
_GROWTH = 1.5


def halo_for(theta: Array) -> int:
    """The steps over which a unit's influence falls to about a quarter of a percent.

    Influence travels as a random walk that survives each step with probability θ, and about a third of its
    steps lead outward and a third inward. The rate below is that of such a walk.
    """
    rate = math.acosh(1.5 / np.abs(theta).max(initial=0).clip(0.5, 0.995) - 0.5)
    return math.ceil(6 / rate) + 2 * (len(theta) - 1)


class Tiles:
    """The tiles on the workers, and each one's latest pass."""

    def __init__(self, parts: Parts, roles: Roles, halo: int) -> None:
        self.workers = parts.workers
        self._parts = parts
        self._roles = roles
        self.passes: list[Future] = [None] * len(parts.parts)
        self.widen(halo)

    def widen(self, halo: int) -> None:
        self.tiles: list[Future] = []  # frees the narrow ones first
        parts = self._parts
        fixed = {"steps": halo, "starts": self._parts.starts, "roles": self._roles}
        places = zip(parts.surroundings(halo), self.workers.homes(len(parts.parts)), strict=True)
        self.tiles = [self.workers.submit(assemble, *around, near=home, **fixed) for around, home in places]
        self.halo = halo
        self.whole = all(self.workers.collect(attrgetter("whole"), self.tiles))

    def sums(self, params: Array, transform: Array, tolerance: float) -> tuple[Array, Array]:
        """The whole layer's score and observed information."""
        fixed = {"params": params, "transform": transform, "tolerance": tolerance}
        passes = self.workers.map(newton_terms, self.tiles, self.passes, **fixed)
        gradient, information = self.workers.total(attrgetter("sums"), passes)
        if not (np.isfinite(gradient).all() and np.isfinite(information).all()):
            raise EstimationError("The likelihood is not finite at these parameters.")
        self.passes = passes
        return gradient, information


def maximize(tiles: Tiles, start: Start, spatial: int, report: Callable[[], object]) -> tuple[Maximum, float]:
    """The root of the score, and how far the last widening moved any estimate, in standard errors."""
    k = len(start.transform)
    passes = 0
    error = math.inf
    needed = 0
    limits = Limits(k, np.ones(spatial))

    def evaluate(params: Array) -> tuple[None, Array, Array]:
        nonlocal passes, error, needed
        if not tiles.whole and needed > _GROWTH * tiles.halo:
            tiles.widen(needed)
        # Sites need be no more accurate than the parameters, whose error each step squares.
        tolerance = float(np.clip(0.02 * error, TOLERANCE, 1e-2))
        gradient, information = tiles.sums(params, start.transform, tolerance)
        passes = passes + 1
        error = gradient @ newton_step(gradient, information) / start.nobs
        needed = math.ceil(halo_for(params[k:]) / _GROWTH)  # one more widening follows the climb
        report()
        return None, gradient, information

    def climb(params: Array) -> Maximum:
        return newton(evaluate, params, region=limits, gain=_SETTLED**2 / 2, steps=_STEPS, noise=1e-5)

    found = climb(np.r_[start.ordinary.point, np.zeros(spatial)])
    for _ in range(_WIDENINGS):
        if not tiles.whole:
            tiles.widen(max(math.ceil(_GROWTH * tiles.halo), halo_for(found.point[k:])))
        before = found.point
        error = 0
        found = climb(before)
        scale = np.sqrt(np.abs(np.linalg.pinv(found.curvature, hermitian=True).diagonal())).clip(1e-300)
        moved = float(np.max(np.abs(found.point - before) / scale)) if found.converged else math.nan
        if tiles.whole or not moved >= APPROXIMATION:
            break
    inside = not limits.at_bound(found.point).any() and np.linalg.eigvalsh(found.curvature)[0] > 0
    found = found._replace(converged=bool(found.converged and inside), iterations=passes)
    return found, 0.0 if tiles.whole else moved
