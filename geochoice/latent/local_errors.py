"""Errors whose covariance, and not their precision, is sparse (Wang, 2.2.3). They go with no lag."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import sparse

from geochoice._errors import EstimationError, Option
from geochoice._typing import Array, Sparse
from geochoice.latent.autoregressive import Latent, Process
from geochoice.linalg import NotPositiveDefinite, Pattern


class LocalErrors(Process):
    """Errors with Σ = I + λC₁ + λ²C₂."""

    has_precision = False

    def at(self, theta: Array) -> Latent:
        return _LocalLatent(self, np.asarray(theta, float))

    def terms(self, i: Array, j: Array) -> Array:
        """The entries (i, j) of C₁ and of C₂, in two rows."""
        raise NotImplementedError

    def root(self, strength: float, v: Array) -> Array:
        """Rv for some R with RR' = Σ."""
        raise NotImplementedError

    @cached_property
    def variance_term(self) -> Array:
        """The diagonal of C₂. That of C₁ is zero."""
        return self.terms(np.arange(self.n), np.arange(self.n))[1]


class MovingAverage(LocalErrors):
    """ε = u + λMu."""

    error_equation = "e = u + lambda M u"

    def terms(self, i: Array, j: Array) -> Array:
        m = self.weights[0]
        parts = np.array_split(np.arange(len(i)), 1 + int(len(i) * m.nnz / self.n / 1e7))
        shared = np.concatenate([m[i[part]].multiply(m[j[part]]).sum(axis=1) for part in parts])
        return np.array([(m + m.T).tocsr()[i, j], shared])

    def root(self, strength: float, v: Array) -> Array:
        return v + strength * (self.weights[0] @ v)


class ConstantCorrelation(LocalErrors):
    """Unit variances, the correlation λ between any two linked units, and none between others."""

    error_equation = "corr(e_i, e_j) = lambda for neighbors in M"

    def __init__(self, n: int, lags: Sequence[Sparse], error: Sparse, advice: str = "") -> None:
        super().__init__(n, lags, sparse.csr_array(error + error.T > 0, dtype=float), advice)
        self.bounds = np.ones(1)

    def terms(self, i: Array, j: Array) -> Array:
        return np.array([self.weights[0][i, j], np.zeros(len(i))])

    def require_joint(self, theta: Array) -> None:
        """Every pair has a distribution for |λ| < 1, but the whole layer only if Σ is positive definite."""
        pattern = Pattern(self.weights[0])
        strength = theta[0]
        try:
            pattern.factor(np.where(pattern.rows == pattern.cols, 1.0, strength))
        except NotPositiveDefinite:
            raise EstimationError(
                f"No errors can have the correlation {strength:.3g} between all these neighbors and none beyond "
                "them, so the bootstrap has nothing to draw from. Use ",
                Option("cov", "hac"),
                ", or ",
                Option("error_process", "ar"),
                ".",
            ) from None

    def root(self, strength: float, v: Array) -> Array:
        """By a Chebyshev series of the square root, over an interval that holds Σ's eigenvalues."""
        links = self.weights[0]
        top = 1 + abs(strength) * np.diff(links.indptr).max()
        total = 0 * v
        previous = 0 * v
        current = v
        for degree, weight in enumerate(Chebyshev.interpolate(np.sqrt, 100, [0, top]).coef):
            total += weight * current
            mapped = 2 * (current + strength * (links @ current)) / top - current
            previous, current = current, (2 if degree else 1) * mapped - previous
        return total


class _LocalLatent(Latent):
    process: LocalErrors

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(1 + self.theta[0] ** 2 * self.process.variance_term)

    def solve_a(self, v: Array, *, transpose: bool = False) -> Array:
        """The errors that the innovations v become."""
        if transpose:
            raise NotImplementedError
        return self.process.root(self.theta[0], v)


LOCAL_ERRORS = {"ma": MovingAverage, "constant": ConstantCorrelation}


def link_correlations(process: Process, i: Array, j: Array) -> Callable[[Latent], Array]:
    """The latent correlations of the linked units (i, j), as a function of the spatial parameters."""
    found = process.terms(i, j) if isinstance(process, LocalErrors) else process.pattern.locate(i, j)

    def correlations(latent: Latent) -> Array:
        covariance = latent.covariance[found] if process.has_precision else latent.theta ** [1, 2] @ found
        return np.clip(covariance / (latent.sd[i] * latent.sd[j]), -1 + 1e-12, 1 - 1e-12)

    return correlations
