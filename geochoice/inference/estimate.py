"""What every estimator returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from geochoice._typing import Array


class Test(NamedTuple):
    """A hypothesis test. ``df`` is None for a statistic that is standard normal."""

    statistic: float
    df: float | None
    pvalue: float


@dataclass
class Estimate:
    """Parameters, their covariance, and what a reader must know to trust them.

    Attributes
    ----------
    method, cov_type
        How the estimate and its covariance were found, in words for the summary.
    llf, objective
        The maximized criterion and its name. Fits are comparable by ``llf`` only where ``objective``
        is the same, and only ``"log-likelihood"`` supports AIC and likelihood-ratio tests.
        ``llf`` is NaN for an estimator that maximizes no likelihood.
    statistics
        Further measures for the summary, by name.
    warnings
        Sentences on non-convergence, bounds or weak identification. Each becomes a warning when the
        result is made, and is repeated in its summary.
    """

    params: Array
    cov: Array
    method: str
    cov_type: str
    llf: float = float("nan")
    objective: str = "log-likelihood"
    converged: bool = True
    iterations: int = 0
    tests: dict[str, Test] = field(default_factory=dict)
    statistics: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def delta_errors(slopes: Array, cov: Array, further: Array | float = 0.0) -> Array:
    """Standard errors by the delta method, with some ``further`` variance. The last axis is the parameters'."""
    return np.sqrt(np.maximum(((slopes @ cov) * slopes).sum(axis=-1) + further, 0))
