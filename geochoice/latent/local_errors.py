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

_ENTRIES_AT_ONCE = 1e7  # of the rows of M that are copied out; it keeps the copies to a few hundred megabytes
_CHEBYSHEV_DEGREE = 100  # of the series for Σ's square root; a safety margin, as only simulation uses it
_MAX_CORRELATION = 1 - 1e-12  # keeps √(1 − r²) above zero


class LocalErrors(Process):
    """Errors with Σ = I + λC₁ + λ²C₂, for sparse C₁ and C₂."""

    has_precision = False

    def at(self, theta: Array) -> Latent:
        return _LocalLatent(self, np.asarray(theta, float))

    def covariance_terms(self, i: Array, j: Array) -> Array:
        """The entries (i, j) of C₁ and of C₂, in two rows."""
        raise NotImplementedError

    def multiply_root(self, lam: float, v: Array) -> Array:
        """Rv for some R with RR' = Σ."""
        raise NotImplementedError

    @cached_property
    def variance_term(self) -> Array:
        """The diagonal of C₂. That of C₁ is zero."""
        units = np.arange(self.n)
        return self.covariance_terms(units, units)[1]


class MovingAverage(LocalErrors):
    """ε = u + λMu, so that C₁ = M + M' and C₂ = MM'."""

    error_equation = "e = u + lambda M u"

    def covariance_terms(self, i: Array, j: Array) -> Array:
        m = self.weights[0]
        n_entries = len(i) * m.nnz / self.n
        batches = np.array_split(np.arange(len(i)), 1 + int(n_entries / _ENTRIES_AT_ONCE))
        linear = (m + m.T).tocsr()[i, j]
        quadratic = np.concatenate([m[i[batch]].multiply(m[j[batch]]).sum(axis=1) for batch in batches])
        return np.array([linear, quadratic])

    def multiply_root(self, lam: float, v: Array) -> Array:
        return v + lam * (self.weights[0] @ v)


class ConstantCorrelation(LocalErrors):
    """Unit variances, the correlation λ between any two linked units, and none between others.

    C₁ is the symmetric binary adjacency, and C₂ = 0.
    """

    error_equation = "corr(e_i, e_j) = lambda for neighbors in M"

    def __init__(self, n: int, lags: Sequence[Sparse], error: Sparse, advice: str = "") -> None:
        adjacency = sparse.csr_array(error + error.T > 0, dtype=float)
        super().__init__(n, lags, adjacency, advice)
        self.bounds = np.ones(1)

    def covariance_terms(self, i: Array, j: Array) -> Array:
        return np.array([self.weights[0][i, j], np.zeros(len(i))])

    def require_joint(self, theta: Array) -> None:
        """Every pair has a distribution for |λ| < 1, but the whole layer only if Σ is positive definite."""
        pattern = Pattern(self.weights[0])
        lam = theta[0]
        try:
            pattern.factor(np.where(pattern.rows == pattern.cols, 1.0, lam))
        except NotPositiveDefinite:
            raise EstimationError(
                f"No errors can have the correlation {lam:.3g} between all these neighbors and none beyond "
                "them, so the bootstrap has nothing to draw from. Use ",
                Option("cov", "hac"),
                ", or ",
                Option("error_process", "ar"),
                ".",
            ) from None

    def multiply_root(self, lam: float, v: Array) -> Array:
        """Σ^½ v = Σₖ cₖ Tₖ(A) v, by the Chebyshev series of the square root.

        A is Σ with its eigenvalues mapped into [−1, 1], and Tₖ₊₁ = 2A Tₖ − Tₖ₋₁.
        """
        adjacency = self.weights[0]
        max_eigenvalue = 1 + abs(lam) * np.diff(adjacency.indptr).max()  # Gershgorin's bound
        series = Chebyshev.interpolate(np.sqrt, _CHEBYSHEV_DEGREE, [0, max_eigenvalue]).coef

        def times_a(vector: Array) -> Array:
            return 2 * (vector + lam * (adjacency @ vector)) / max_eigenvalue - vector

        previous = v
        current = times_a(v)
        total = series[0] * previous + series[1] * current
        for coefficient in series[2:]:
            following = 2 * times_a(current) - previous
            total += coefficient * following
            previous = current
            current = following
        return total


class _LocalLatent(Latent):
    """Local errors at a given λ."""

    process: LocalErrors

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(1 + self.theta[0] ** 2 * self.process.variance_term)

    def solve_a(self, v: Array, *, transpose: bool = False) -> Array:
        """The errors that the innovations v become."""
        if transpose:
            raise NotImplementedError
        return self.process.multiply_root(self.theta[0], v)


LOCAL_ERRORS = {"ma": MovingAverage, "constant": ConstantCorrelation}


def link_correlations(process: Process, i: Array, j: Array) -> Callable[[Latent], Array]:
    """The latent correlations Σᵢⱼ / σᵢσⱼ of the linked units (i, j), as a function of the spatial parameters."""
    if isinstance(process, LocalErrors):
        terms = process.covariance_terms(i, j)

        def covariances(latent: Latent) -> Array:
            lam = latent.theta[0]
            return lam ** np.array([1, 2]) @ terms
    else:
        positions = process.pattern.locate(i, j)

        def covariances(latent: Latent) -> Array:
            return latent.covariance[positions]

    def correlations(latent: Latent) -> Array:
        r = covariances(latent) / (latent.sd[i] * latent.sd[j])
        return np.clip(r, -_MAX_CORRELATION, _MAX_CORRELATION)

    return correlations
