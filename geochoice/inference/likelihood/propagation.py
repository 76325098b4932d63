"""Expectation propagation for the integral over the latent values.

Each observed outcome, a statement about y*ᵢ such as its sign, is replaced by a Gaussian site
exp(νᵢy*ᵢ − τᵢy*ᵢ²/2). The state given the sites is then Gaussian with the sparse precision P = Q + diag(τ).
At the fixed point each site reproduces the mean and variance that the exact statement would give its unit.
``sites`` is always the 2-by-n array (τ, ν).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from geochoice._errors import EstimationError
from geochoice._typing import Array
from geochoice.families.base import Observed, Tilted
from geochoice.inference.likelihood.anderson import Anderson
from geochoice.latent.system import Prior

#: The root mean square of the sites' remaining change, in units of their unit's spread, at convergence.
TOLERANCE = 1e-5
DAMPING = 0.85


def _sites(tilted: Tilted, mean: Array, sd: Array) -> Array:
    tau = (1 / tilted.spread - 1) / sd**2
    return np.array([tau, tau * (mean + tilted.shift * sd) + tilted.shift / sd])


def matching_sites(observed: Observed, mean: Array, sd: Array) -> Array:
    """The sites that give a normal the moments that it has given the outcomes."""
    return _sites(observed.tilted(mean, sd), mean, sd)


class Posterior:
    """The Gaussian approximation for given parameters and sites: one factorization and one selected inverse.

    ``index`` is Xβ. ``state`` and ``covariance`` are of the whole state, ``mean`` and ``variance`` of y*. A
    unit's cavity is its distribution given every site but its own.
    """

    def __init__(self, prior: Prior, index: Array, observed: Observed, sites: Array) -> None:
        self.prior = prior
        self.index = index
        self.observed = observed
        self.sites = sites
        pattern = prior.system.pattern
        n = len(index)
        values = prior.precision()
        values[pattern.diagonal[:n]] += sites[0]
        self.factor = pattern.factor(values)
        self.logdet, self.covariance = self.factor.logdet, self.factor.inverse()
        pull = prior.pull(prior.whitened(index))
        pull[:n] += sites[1]
        self.state = self.factor.solve(pull)
        self.mean, self.variance = self.state[:n], self.covariance[pattern.diagonal[:n]]
        self.cavity_variance = 1 / np.maximum(1 / self.variance - sites[0], 1e-12 / prior.scale**2)
        self.cavity_mean = self.cavity_variance * (self.mean / self.variance - sites[1])
        self.cavity_sd = np.sqrt(self.cavity_variance)

    def respond(self, nu: Array) -> Array:
        """How the state moves when these columns are added to ν."""
        more = len(self.state) - len(nu)
        return self.factor.solve(np.concatenate([nu, np.zeros((more, *nu.shape[1:]))]) if more else nu)

    @cached_property
    def tilted(self) -> Tilted:
        return self.observed.tilted(self.cavity_mean, self.cavity_sd)

    @cached_property
    def innovations(self) -> Array:
        return self.prior.innovations(self.state, self.index)

    @cached_property
    def site_change(self) -> Array:
        """What a full parallel update would add to the sites."""
        return _sites(self.tilted, self.cavity_mean, self.cavity_sd) - self.sites

    @cached_property
    def pending(self) -> Array:
        """The part of that change which moves the means."""
        return self.site_change[1] - self.mean * self.site_change[0]

    @cached_property
    def site_residual(self) -> Array:
        """The change of the sites as the change of each unit's variance and mean, free of units."""
        return np.r_[self.site_change[0] * self.variance, self.pending * np.sqrt(self.variance)]

    def sites_for(self, prior: Prior, index: Array, observed: Observed) -> Array:
        """The sites for nearby parameters. They foresee how those, and the other units' updates, move each cavity's
        mean. That costs one solve, and saves about a third of the sweeps."""
        widening = prior.scale / self.prior.scale
        n = len(index)
        force = self.prior.pull(self.innovations) - widening**2 * prior.pull(
            prior.innovations(self.state, index)
        )
        force[:n] += self.pending
        move = self.cavity_sd * (self.factor.solve(force)[:n] / self.variance - self.pending)
        return matching_sites(
            observed, self.cavity_mean + self.cavity_sd * move.clip(-1, 1), widening * self.cavity_sd
        )

    @property
    def unit_terms(self) -> Array:
        """Each unit's part of the log-likelihood, without the determinants and the effects' prior."""
        slope = self.sites[1] - self.sites[0] * self.mean
        correction = np.log(self.cavity_variance / self.variance) + self.cavity_variance * slope**2
        return self.tilted.log_z + (correction - self.innovations**2) / 2

    def log_likelihood(self, log_det_a: float) -> float:
        """The approximate log-likelihood, given log|A|. It is stationary in the sites at their fixed point."""
        prior = self.prior.log_det(log_det_a) - self.prior.roughness(self.state).sum() / 2
        return float(prior - self.logdet / 2 + self.unit_terms.sum())

    def gradient(self, x: Array, log_det_slopes: Array, state: Array | None = None) -> Array:
        """Of the log-likelihood by β and the system's parameters, exact at the sites' fixed point.

        ``state`` can stand in for the posterior's own.
        """
        prior = self.prior
        state = self.state if state is None else state
        by_beta = prior.whitened(prior.innovations(state, self.index), transpose=True) @ x
        return np.r_[by_beta, prior.score(state, self.covariance, self.index, log_det_slopes)]


def converge(
    prior: Prior,
    index: Array,
    observed: Observed,
    sites: Array | None = None,
    *,
    tolerance: float = TOLERANCE,
) -> Posterior:
    """The fixed point of the sites for given parameters."""
    if sites is None:
        sites = matching_sites(observed, prior.latent.solve_s(index), prior.scale * prior.latent.sd)
    accelerate = Anderson()
    damping = DAMPING
    best = np.inf
    for _ in range(500):
        posterior = Posterior(prior, index, observed, sites)
        size = np.linalg.norm(posterior.site_residual) / np.sqrt(len(index))
        if size < tolerance:
            return posterior
        if size > 3 * best:
            accelerate.restart()
            damping = max(damping * 0.7, 0.2)
            best = size
        best = min(best, size)
        plain = sites + damping * posterior.site_change
        sites = admissible(accelerate(plain.ravel(), posterior.site_residual).reshape(2, -1), plain)
    raise EstimationError("Expectation propagation did not converge at these parameters.")


def admissible(sites: Array, plain: Array) -> Array:
    """Extrapolated sites, with the plain update wherever a precision has become negative."""
    return np.where(sites[0] < 0, plain, sites)
