"""Newton's method with a line search. Every search that has second derivatives uses this one."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from geochoice._errors import EstimationError
from geochoice._typing import Array

#: The value at a point, its gradient, and minus its Hessian. The value may be None where it is too costly;
#: the line search then judges a step by the gradients at its ends.
Evaluate = Callable[[Array], tuple[float | None, Array, Array]]

_FLAT = 1e-14  # of the largest eigenvalue; a direction with less curvature is flat to rounding
_ROUNDING = 1e-13  # the relative error of a long sum
_HALVINGS = 30  # of a step, after which it is lost in rounding
_NOISY_HALVINGS = 12  # or in the values' noise
# A noisy search that falls in so many steps running, though each promised this many times the noise, has a wrong
# gradient. It would only creep downhill until its steps are used up.
_MOST_STALLS = 3
_CLEAR_RISE = 100


class Region(Protocol):
    """Where the parameters may go."""

    def held(self, point: Array, gradient: Array) -> Array:
        """Which parameters are at a bound and pushing against it."""

    def moved(self, point: Array, step: Array) -> Array:
        """The point after as much of the step as is safe to take at once."""


class Maximum(NamedTuple):
    """Where a search ended. ``point`` includes the last short step; ``curvature`` is from just before it."""

    value: float
    point: Array
    converged: bool
    curvature: Array
    iterations: int


def newton_step(gradient: Array, curvature: Array) -> Array:
    """Newton's step, made to lead uphill where the function is not concave and to ignore flat directions."""
    scale = np.maximum(np.abs(curvature.diagonal()), 1e-300) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(curvature * scale * scale[:, None])
    eigenvalues = np.abs(eigenvalues)
    curved = eigenvalues > _FLAT * eigenvalues.max(initial=0)
    directions = eigenvectors[:, curved]
    return scale * (directions @ ((gradient * scale) @ directions / eigenvalues[curved]))


class _Point(NamedTuple):
    """Parameters, and what ``Evaluate`` gave there."""

    params: Array
    value: float | None
    gradient: Array
    curvature: Array


def _line_search(evaluate: Evaluate, here: _Point, target: Array, noise: float) -> _Point | None:
    """The first point that is not downhill, on the way back from the target by halves. None if there is none."""
    for share in 0.5 ** np.arange(_NOISY_HALVINGS if noise else _HALVINGS):
        params = here.params + share * (target - here.params)
        try:
            there = _Point(params, *evaluate(params))
        except EstimationError:
            continue
        if here.value is None or there.value is None:
            rise = (here.gradient + there.gradient) @ (params - here.params)  # by the trapezoid rule
        else:
            rise = there.value - here.value + _ROUNDING * abs(here.value)
        if rise >= -noise:
            return there
    return None


def newton(
    evaluate: Evaluate,
    start: Array,
    *,
    region: Region | None = None,
    gain: float = 1e-9,
    steps: int = 100,
    noise: float = 0.0,
) -> Maximum:
    """Maximize a function.

    Parameters
    ----------
    evaluate
        The function. A trial point at which it raises EstimationError counts as too far.
    region
        Where the parameters may go. By default anywhere.
    gain
        The search has converged when a step promises less than this.
    steps
        The most steps to take.
    noise
        By how much the values may be off.
    """
    here = _Point(start, *evaluate(start))
    iterations = 0
    stalls = 0
    while iterations < steps and stalls < _MOST_STALLS:
        iterations += 1
        point, value, gradient, curvature = here
        if not (np.isfinite(value or 0) and np.isfinite(curvature).all()):
            return Maximum(-np.inf, point, False, curvature, iterations)
        free = np.ones(len(point), bool) if region is None else ~region.held(point, gradient)
        step = np.zeros(len(point))
        step[free] = newton_step(gradient[free], curvature[np.ix_(free, free)])
        target = point + step if region is None else region.moved(point, step)
        promised = gradient @ step / 2
        if promised < gain:
            return Maximum(float((value or 0) + promised), target, True, curvature, iterations)
        found = _line_search(evaluate, here, target, noise)
        if found is None:
            break
        fell = value is not None and found.value is not None and found.value < value
        stalls = stalls + 1 if fell and 0 < _CLEAR_RISE * noise < promised else 0
        here = found
    return Maximum(here.value or 0, here.params, False, here.curvature, iterations)
