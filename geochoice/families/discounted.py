"""Outcomes that come in clumps, so that each is worth only a part of an independent one."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.families.base import Cumulants, Tilted
from geochoice.families.binary import Binary

_NODES = 7  # of the quadrature; few suffice, since the shared variance is small beside the noise's


class Discounted(Binary):
    """A probit whose likelihood, given the index with its random components, has the power ``weight``.

    This is quasi-likelihood with the dispersion 1/weight. It is for units with no lag or error, whose own noise
    has the variance 1. The rest of a unit's variance is integrated out by Gauss-Hermite quadrature.
    """

    def __init__(self, weight: float) -> None:
        super().__init__()
        self.weight = weight

    def tilted(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Tilted:
        shared_sd = np.sqrt(np.maximum(sd**2 - 1, 0))
        nodes, masses = np.polynomial.hermite_e.hermegauss(_NODES if shared_sd.any() else 1)
        at_nodes = super().tilted(observations, mean + shared_sd * nodes[:, None], np.ones(1), ancillary)
        log_likelihood = self.weight * at_nodes.log_z
        highest = log_likelihood.max(axis=0)
        masses = masses[:, None] / masses.sum() * np.exp(log_likelihood - highest)
        total = masses.sum(axis=0)

        def average(values: Array) -> Array:
            return np.einsum("ij,ij->j", masses, values) / total

        # d1 to d4 are the derivatives of each node's log-likelihood. They give those of log Z by the mean.
        d1 = self.weight * at_nodes.mean
        d2 = self.weight * (at_nodes.variance - 1)
        d3 = self.weight * at_nodes.third
        d4 = self.weight * at_nodes.fourth
        first = average(d1)
        d1 -= first
        square = d1 * d1
        second = average(d2 + square)
        third = average(d3 + d1 * (3 * d2 + square))
        fourth = average(d4 + 4 * d1 * d3 + 3 * d2 * d2 + square * (6 * d2 + square)) - 3 * second**2
        return Cumulants(
            log_z=highest + np.log(total),
            mean=sd * first,
            variance=1 + sd**2 * second.clip(max=0),
            third=sd**3 * third,
            fourth=sd**4 * fourth,
        )
