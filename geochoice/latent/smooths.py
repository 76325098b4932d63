"""Gaussian priors on coefficients: one variance for each smooth term, estimated with the rest.

A smooth's columns are dense, so they are not part of the sparse state. They travel with β, and are integrated
out by Laplace's method, which needs only the information of β.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from geochoice._typing import Array

# A weak prior on each log-precision, so that a straight line is an interior answer. It expects
# a wiggle of 0.25 on the latent scale, give or take a factor of 4.5.
_USUAL = np.log(16.0)
_RESTRAINT = 1 / 9


class Smooths:
    """The penalty on coefficients of which the first ``plain`` belong to no smooth.

    ``sizes`` counts each smooth's columns, and ``fixed`` is a further precision that is not estimated.
    """

    def __init__(self, plain: int, sizes: Sequence[int] = (), fixed: Array | None = None) -> None:
        self.plain = plain
        self._sizes = np.array(sizes, int)
        self.blocks = [slice(*ends) for ends in pairwise(plain + np.cumsum([0, *sizes]))]
        size = plain + sum(sizes)
        self._fixed = np.zeros((size, size)) if fixed is None else fixed
        self._members = np.repeat(np.eye(len(sizes) + 1)[1:], [plain, *sizes], axis=1)
        self.log_precisions = np.full(len(sizes), _USUAL)

    def precision(self, size: int | None = None, log_precisions: Array | None = None) -> Array:
        """The penalty's matrix, padded with zeros for further parameters."""
        strengths = np.exp(self.log_precisions if log_precisions is None else log_precisions)
        return np.pad(
            self._fixed + np.diag(strengths @ self._members),
            (0, (size or len(self._fixed)) - len(self._fixed)),
        )

    def log_evidence(self, information: Array, log_precisions: Array | None = None) -> float:
        """What integrating the smooths' coefficients out adds to the penalized log-likelihood at its maximum."""
        psi = self.log_precisions if log_precisions is None else log_precisions
        k = len(self._fixed)
        penalized = (information[:k, :k] + self.precision(k, psi))[self.plain :, self.plain :]
        return float(self._sizes @ psi - np.linalg.slogdet(penalized)[1]) / 2

    def objective(self, psi: Array, information: Array, target: Array) -> tuple[float, Array, Array]:
        """The restricted likelihood of the log-precisions ψ, its gradient and minus its Hessian.

        The log-likelihood of β is taken as target'β − β' information β/2.
        """
        penalized = information + self.precision(None, psi)
        inverse = np.linalg.inv(penalized)
        weights = np.exp(psi)[:, None] * self._members
        beta = inverse @ target
        away = psi - _USUAL
        value = target @ beta + self._sizes @ psi - np.linalg.slogdet(penalized)[1] - _RESTRAINT * away @ away
        spent = weights @ (inverse.diagonal() + beta**2)
        shared = weights @ (inverse * (inverse + 2 * np.outer(beta, beta))) @ weights.T
        return (
            value / 2,
            (self._sizes - spent) / 2 - _RESTRAINT * away,
            (np.diag(spent + 2 * _RESTRAINT) - shared) / 2,
        )

    def freedom(self, information: Array) -> Array:
        """Each smooth's effective number of parameters beyond a straight line."""
        k = len(self._fixed)
        inverse = np.linalg.inv(information[:k, :k] + self.precision())
        return self._sizes - np.exp(self.log_precisions) * (self._members @ inverse.diagonal())
