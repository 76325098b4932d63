"""Gaussian priors on coefficients: one variance for each smooth term, estimated with the rest.

A smooth's columns are dense, so they are not part of the sparse state. They travel with β, and are integrated
out by Laplace's method, which needs only the information of β.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from geochoice._typing import Array

# A weak normal prior on each log-precision, so that a straight line is an interior answer. It expects
# a wiggle of 0.25 on the latent scale, give or take a factor of 4.5.
_HYPERPRIOR_MEAN = np.log(16.0)
_HYPERPRIOR_PRECISION = 1 / 9


class Smooths:
    """The penalty on the coefficients.

    Parameters
    ----------
    plain
        How many coefficients, the first ones, belong to no smooth.
    sizes
        The number of penalized columns of each smooth, in their order.
    fixed
        A further precision matrix of all the coefficients, which is not estimated.

    Attributes
    ----------
    log_precisions
        Each smooth's present ψ. A search changes them as it goes.
    """

    def __init__(self, plain: int, sizes: Sequence[int] = (), fixed: Array | None = None) -> None:
        self.plain = plain
        self.sizes = np.array(sizes, int)
        self.coefficient_count = plain + sum(sizes)
        self.has_fixed = fixed is not None
        self._fixed = np.zeros((self.coefficient_count, self.coefficient_count)) if fixed is None else fixed
        # A row for each smooth, with a 1 under each of its coefficients.
        self._membership = np.repeat(np.eye(len(sizes) + 1)[1:], [plain, *sizes], axis=1)
        self.log_precisions = np.full(len(sizes), _HYPERPRIOR_MEAN)

    def _precision_at(self, log_precisions: Array) -> Array:
        return self._fixed + np.diag(np.exp(log_precisions) @ self._membership)

    def precision(self, size: int | None = None) -> Array:
        """The penalty's matrix, padded with zeros to ``size`` parameters."""
        padding = 0 if size is None else size - self.coefficient_count
        return np.pad(self._precision_at(self.log_precisions), (0, padding))

    def _penalized(self, information: Array) -> Array:
        k = self.coefficient_count
        return information[:k, :k] + self.precision()

    def log_evidence(self, information: Array) -> float:
        """What integrating the smooths' coefficients out adds to the penalized log-likelihood at its maximum."""
        of_smooths = self._penalized(information)[self.plain :, self.plain :]
        return float(self.sizes @ self.log_precisions - np.linalg.slogdet(of_smooths)[1]) / 2

    def effective_df(self, information: Array) -> list[float]:
        """Each smooth's effective number of parameters beyond a straight line."""
        if not len(self.sizes):
            return []
        variances = np.linalg.inv(self._penalized(information)).diagonal()
        return list(self.sizes - np.exp(self.log_precisions) * (self._membership @ variances))

    def objective(self, psi: Array, information: Array, linear: Array) -> tuple[float, Array, Array]:
        """The restricted log-likelihood of the log-precisions ψ, its gradient and minus its Hessian.

        The log-likelihood of β is taken as linear'β − β' information β/2.
        """
        penalized = information + self._precision_at(psi)
        covariance = np.linalg.inv(penalized)
        beta = covariance @ linear
        penalties = np.exp(psi)[:, None] * self._membership
        deviation = psi - _HYPERPRIOR_MEAN
        log_hyperprior = -_HYPERPRIOR_PRECISION * deviation @ deviation / 2
        value = (linear @ beta + self.sizes @ psi - np.linalg.slogdet(penalized)[1]) / 2 + log_hyperprior
        # The posterior mean of each smooth's penalty, and half the posterior covariance of the penalties.
        expected = penalties @ (covariance.diagonal() + beta**2)
        covariation = penalties @ (covariance * (covariance + 2 * np.outer(beta, beta))) @ penalties.T
        gradient = (self.sizes - expected) / 2 - _HYPERPRIOR_PRECISION * deviation
        curvature = (np.diag(expected + 2 * _HYPERPRIOR_PRECISION) - covariation) / 2
        return value, gradient, curvature
