"""How the sites' fixed point moves when the parameters do, from the linearized moment-matching equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from geochoice._typing import Array
from geochoice.inference.likelihood.anderson import Anderson
from geochoice.inference.likelihood.propagation import DAMPING, NUDGE, Posterior

_MOST_ITERATIONS = 200  # far more than the few that are usual
_SQUARED_TOLERANCE = 1e-5  # 0.3% of a response that is itself a small part of the Hessian
_DEPTH = 3  # of the acceleration, whose history is large here


class AncillaryResponse:
    """What the family's ancillary parameters do directly, with the cavities held fixed.

    Attributes
    ----------
    gradient, hessian
        Of the log-likelihood, or of the share of it that some ``units`` have.
    tau, nu
        How each site moves, with a column for each parameter. ``tau`` is in units of the unit's posterior precision.
        ``nu`` is centered, and in units of its inverse standard deviation.
    """

    def __init__(self, at: Posterior, units: slice = slice(None)) -> None:
        sensitivity = at.likelihood.sensitivity(at.cavity_mean, at.cavity_sd)
        variance_ratio = (at.cavity_variance / at.variance)[:, None]
        self.gradient = sensitivity.log_z[units].sum(axis=0)
        self.hessian = sensitivity.hessian
        if units != slice(None):
            likelihood = at.likelihood._replace(observations=at.likelihood.observations.take(units))
            self.hessian = likelihood.sensitivity(at.cavity_mean[units], at.cavity_sd[units]).hessian
        self.tau = -sensitivity.variance * variance_ratio
        self.nu = sensitivity.mean * np.sqrt(variance_ratio)


class SiteChange(NamedTuple):
    """The sites' response, with a column for each cause.

    Attributes
    ----------
    tau, nu
        The change of τ, and the centered change of ν.
    cavity_mean_change, precision_change
        What all other units do to each unit's mean and precision, in the units of ``AncillaryResponse``.
    """

    tau: Array
    nu: Array
    cavity_mean_change: Array
    precision_change: Array


class SiteResponse:
    """How the sites move when something else moves the units' means and variances.

    Let the other units change a unit's mean by m and its precision by p, in units of its posterior standard
    deviation and precision. For the tilted moments to match again, its site must change by

        τ = κ₄p/2 − κ₃m,   ν = −κ₃p/2

    where κ₃ and κ₄ are the tilted skewness and excess kurtosis. m and p depend in turn on the other sites' changes,
    so the equations are iterated.

    A change of τⱼ changes unit i's variance by −(P⁻¹)ᵢⱼ². Those squares fall off fast, and only the ones
    on the pattern of Q are used. Without the rest, a spatial parameter's error would be 1% too small at 0.9
    and 4% at 0.97, so ``beyond_pattern`` supplies it where dependence is strong.
    """

    def __init__(self, at: Posterior) -> None:
        self._at = at
        pattern = at.prior.system.pattern
        n = len(at.mean)
        # One triangle, on the pattern's own arrays unless there are effects to leave out.
        squares = at.covariance**2
        squares[pattern.diagonal] = 0
        links = slice(None) if pattern.n == n else np.flatnonzero(np.maximum(pattern.rows, pattern.cols) < n)
        entries = pattern.rows[links], pattern.cols[links]
        self._squares = sparse.coo_array((squares[links], entries), (n, n))
        variance_ratio = at.cavity_variance / at.variance
        self._skewness = (at.tilted.third * variance_ratio**1.5)[:, None]
        self._kurtosis = (at.tilted.fourth * variance_ratio**2)[:, None]
        self._variance = at.variance[:, None]

    def _from_neighbors(self, tau: Array) -> Array:
        """Σⱼ (P⁻¹)ᵢⱼ² τⱼ over the other units on the pattern, for each column."""
        return self._squares @ tau + self._squares.T @ tau

    def beyond_pattern(self, tau: Array) -> Array:
        """The change of the variances, for each column of changes of τ, that the squares in use miss."""
        at = self._at
        missed = self._from_neighbors(tau) + self._variance**2 * tau
        for j, change in enumerate(tau.T):
            step = NUDGE / max(np.abs(change * at.variance).max(), 1e-9)
            sites = np.array([at.sites[0] + step * change, at.sites[1]])
            moved = Posterior(at.prior, at.index, at.likelihood, sites)
            missed[:, j] += (moved.variance - at.variance) / step
            del moved
        return missed

    def to(
        self, mean_change: Array, variance_change: Array, direct: AncillaryResponse | None = None
    ) -> SiteChange:
        """The response to some causes, a column each.

        Parameters
        ----------
        mean_change, variance_change
            What the causes do to the units' posterior at fixed sites.
        direct
            What they do to the sites at fixed cavities, if anything.
        """
        variance = self._variance
        sd = np.sqrt(variance)
        direct_tau = 0 if direct is None else direct.tau
        direct_nu = 0 if direct is None else direct.nu
        # The unknowns are free of units: τ times the variance, and ν times the standard deviation.
        unknowns = np.zeros((2, *mean_change.shape))
        accelerator = Anderson(_DEPTH)
        for _ in range(_MOST_ITERATIONS):
            precision_change = (self._from_neighbors(unknowns[0] / variance) - variance_change) / variance
            nu = direct_nu - self._skewness * precision_change / 2
            cavity_mean_change = (mean_change + self._at.respond(nu / sd)[: len(sd)]) / sd - nu
            tau = direct_tau + self._kurtosis * precision_change / 2 - self._skewness * cavity_mean_change
            change = np.array([tau, nu]) - unknowns
            if (_squared_norms(change) <= _SQUARED_TOLERANCE * _squared_norms(unknowns)).all():
                break
            proposal = unknowns + DAMPING * change
            unknowns = accelerator(proposal.ravel(), change.ravel()).reshape(unknowns.shape)
        return SiteChange(tau / variance, nu / sd, cavity_mean_change, precision_change)


def _squared_norms(sites: Array) -> Array:
    """Over both kinds of site and all units, for each column."""
    return np.einsum("sij,sij->j", sites, sites)
