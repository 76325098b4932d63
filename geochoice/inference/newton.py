"""Newton's method with a line search. Every search that has second derivatives uses this one."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from geochoice._errors import EstimationError
from geochoice._typing import Array

#: The value at a point, its gradient, and minus its Hessian. The value may be None where it is too costly;
#: the line search then judges a step by the gradients at its ends.
Evaluate = Callable[[Array], tuple[float | None, Array, Array]]


class Region(Protocol):
    """Where the parameters may go."""

    def held(self, point: Array, gradient: Array) -> Array:
        """Which parameters are at a bound and pushing against it."""

    def moved(self, point: Array, step: Array) -> Array:
        """The point after as much of the step as is safe to take at once."""


class Maximum(NamedTuple):
    """``point`` includes the last short step; ``curvature`` is from just before it."""

    value: float
    point: Array
    converged: bool
    curvature: Array
    iterations: int


def newton_step(gradient: Array, curvature: Array) -> Array:
    """Newton's step, made to lead uphill where the function is not concave and to ignore flat directions."""
    scale = np.maximum(np.abs(curvature.diagonal()), 1e-300) ** -0.5
    values, vectors = np.linalg.eigh(curvature * scale * scale[:, None])
    values = np.abs(values)
    bent = values > 1e-14 * values.max(initial=0)
    return scale * (vectors[:, bent] @ ((gradient * scale) @ vectors[:, bent] / values[bent]))


def newton(
    evaluate: Evaluate,
    start: Array,
    *,
    region: Region | None = None,
    gain: float = 1e-9,
    steps: int = 100,
    noise: float = 0.0,
) -> Maximum:
    """Maximize until a step promises less than ``gain``. Values may be off by ``noise``.

    A trial point at which ``evaluate`` raises EstimationError counts as too far.
    """

    def moved(point: Array, step: Array) -> Array:
        return point + step if region is None else region.moved(point, step)

    def uphill(step: Array) -> tuple[Array, tuple[float | None, Array, Array]] | None:
        for share in 0.5 ** np.arange(12 if noise else 30):
            with suppress(EstimationError):
                there = evaluate(trial := point + share * (moved(point, step) - point))
                if value is None or there[0] is None:
                    rise = (gradient + there[1]) @ (trial - point)  # by the trapezoid rule
                else:
                    rise = there[0] - value + 1e-13 * abs(value)
                if rise >= -noise:
                    return trial, there
        return None

    point = start
    (value, gradient, curvature) = evaluate(start)
    iterations = 0
    while iterations < steps:
        iterations += 1
        if not (np.isfinite(value or 0) and np.isfinite(curvature).all()):
            return Maximum(-np.inf, point, False, curvature, iterations)
        free = np.ones(len(point), bool) if region is None else ~region.held(point, gradient)
        step = np.zeros(len(point))
        step[free] = newton_step(gradient[free], curvature[np.ix_(free, free)])
        if (promised := gradient @ step / 2) < gain:
            return Maximum(float((value or 0) + promised), moved(point, step), True, curvature, iterations)
        if (found := uphill(step)) is None:
            break
        point, (value, gradient, curvature) = found
    return Maximum(value or 0, point, False, curvature, iterations)
