"""Expectation propagation for the integral over the latent values (Minka, "Expectation propagation for approximate
Bayesian inference").

Each observed outcome, a statement about y*ᵢ such as its sign, is replaced by a Gaussian *site*
exp(νᵢy*ᵢ − τᵢy*ᵢ²/2). The state given the sites is then Gaussian with the sparse precision P = Q + diag(τ).
A unit's *cavity* is its distribution given every site but its own, and its *tilted* distribution is the cavity
times the exact statement. At the fixed point each site gives its unit the tilted mean and variance.

``sites`` is always the 2-by-n array (τ, ν). A *centered* change of ν is that change less the unit's mean times the
change of τ. It is the part of a site's change that moves the means.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from geochoice._errors import EstimationError
from geochoice._typing import Array
from geochoice.families.base import Tilted
from geochoice.families.dispersed import Dispersed
from geochoice.families.likelihood import Likelihood
from geochoice.inference.likelihood.anderson import Anderson
from geochoice.latent.system import Prior
from geochoice.linalg import Factor, FactorSlot

#: The sites' remaining change at convergence, per unit and in its standard deviations. benchmarks/strict_fit.py
#: compares the estimates with those at a hundredth of it.
TOLERANCE = 1e-5
#: The share of its change that a site takes at once. All move together, and full steps would overshoot.
#: ``sites_for`` needs none, since it foresees the other units' updates.
DAMPING = 0.85
#: A residual that has grown to this multiple of the best so far shows that extrapolation has gone wrong.
DIVERGING = 3
#: The step of the differences that stand in for derivatives: about the cube root of the rounding error.
NUDGE = 1e-5

_MOST_SWEEPS = 500  # far more than the tens that are usual
_DAMPING_CUT = 0.7  # after each divergence
_LEAST_DAMPING = 0.2
_LEAST_CAVITY_PRECISION = 1e-12  # of the noise's; rounding could otherwise make it negative


def _sites_from(tilted: Tilted, mean: Array, sd: Array) -> Array:
    """The sites that turn normals with this mean and standard deviation into ones with the tilted moments.

    A likelihood that is not log-concave can widen its normal. Its site then matches the mean alone, since a negative
    precision could leave other units' cavities with none.
    """
    tau = np.maximum(1 / tilted.variance - 1, 0) / sd**2
    nu = tau * (mean + tilted.mean * sd) + tilted.mean / sd
    return np.array([tau, nu])


def matching_sites(likelihood: Likelihood, mean: Array, sd: Array) -> Array:
    """The sites that give normals with this mean and standard deviation the moments that the outcomes give them."""
    return _sites_from(likelihood.tilted(mean, sd), mean, sd)


class Posterior:
    """The Gaussian approximation for given parameters and sites: one factorization and one selected inverse.

    Parameters
    ----------
    index
        Xβ.
    slot
        Where the factor is kept, if it is to take the place of a nearly equal one.

    Attributes
    ----------
    state, covariance
        The mean of (y*, z), and its covariance on the system's pattern.
    mean, variance
        Of each y*.
    cavity_mean, cavity_variance, cavity_sd
        The same without the unit's own site.
    """

    def __init__(
        self, prior: Prior, index: Array, likelihood: Likelihood, sites: Array, slot: FactorSlot | None = None
    ) -> None:
        self.prior = prior
        self.index = index
        self.likelihood = likelihood
        self.sites = sites
        self._slot = slot or FactorSlot()
        n = len(index)
        tau, nu = sites
        factor = self._slot.own(object(), self._factorize)  # a new owner, so this always factorizes
        self.logdet = factor.logdet
        self.covariance = factor.inverse()
        natural_mean = prior.adjoint(prior.whitened(index))
        natural_mean[:n] += nu
        self.state = factor.solve(natural_mean)
        self.mean = self.state[:n]
        self.variance = self.covariance[prior.system.pattern.diagonal[:n]]
        cavity_precision = np.maximum(1 / self.variance - tau, _LEAST_CAVITY_PRECISION / prior.scale**2)
        self.cavity_variance = 1 / cavity_precision
        self.cavity_mean = self.cavity_variance * (self.mean / self.variance - nu)
        if prior.system.shared_variance is not None:
            self._widen(prior.system.shared_variance)
        self.cavity_sd = np.sqrt(self.cavity_variance)

    def _widen(self, variance: Array) -> None:
        """Add this variance to each cavity, which with its site must still give the unit's mean."""
        tau, nu = self.sites
        self.cavity_variance = self.cavity_variance + variance
        self.cavity_mean = self.cavity_mean - variance * (nu - tau * self.mean)
        self.variance = 1 / (1 / self.cavity_variance + tau)

    def _factorize(self, spent: Factor | None) -> Factor:
        pattern = self.prior.system.pattern
        values = self.prior.precision()
        values[pattern.diagonal[: len(self.index)]] += self.sites[0]
        return pattern.factor(values, spent)

    def solve(self, v: Array) -> Array:
        """P⁻¹v, for a vector or columns of the state's length."""
        return self._slot.nearby(object(), self._factorize).solve(v)

    def respond(self, nu: Array) -> Array:
        """How the state moves when this vector, or each of these columns, is added to ν."""
        effect_count = len(self.state) - len(nu)
        if effect_count:
            nu = np.concatenate([nu, np.zeros((effect_count, *nu.shape[1:]))])
        return self.solve(nu)

    def nudged(self, j: int, *, share_factor: bool = False) -> tuple[Posterior, float]:
        """The posterior a small step along the system's parameter j, with the same sites, and that step.

        With ``share_factor`` its factor replaces this one's, whose later solves are then off by that step.
        """
        prior, step = self.prior.nudged(j, NUDGE)
        slot = self._slot if share_factor else None
        return Posterior(prior, self.index, self.likelihood, self.sites, slot), step

    @cached_property
    def tilted(self) -> Tilted:
        return self.likelihood.tilted(self.cavity_mean, self.cavity_sd)

    @cached_property
    def innovations(self) -> Array:
        """The expected noise u."""
        return self.prior.innovations(self.state, self.index)

    @cached_property
    def site_change(self) -> Array:
        """What a full parallel update would add to the sites."""
        return _sites_from(self.tilted, self.cavity_mean, self.cavity_sd) - self.sites

    @cached_property
    def pending_nu(self) -> Array:
        """The centered change of ν in that update."""
        tau_change, nu_change = self.site_change
        return nu_change - self.mean * tau_change

    @cached_property
    def site_residual(self) -> Array:
        """The change of the sites as the change of each unit's variance and mean, free of units."""
        return np.r_[self.site_change[0] * self.variance, self.pending_nu * np.sqrt(self.variance)]

    def sites_for(self, prior: Prior, index: Array, likelihood: Likelihood) -> Array:
        """The sites for nearby parameters, which these arguments describe.

        They foresee how those parameters, and the other units' updates, move each cavity's mean. That costs one
        solve, and saves about a third of the sweeps.
        """
        n = len(index)
        scale_ratio = prior.scale / self.prior.scale
        # The gradient of the log-posterior at the present state, once the parameters and the sites have moved.
        innovations = scale_ratio * prior.innovations(self.state, index)
        if isinstance(likelihood.family, Dispersed):
            # To first order, like the factor. Where the noise is nearly zero, the second order would swamp all else.
            gradient = self.prior.adjoint(2 * self.innovations - innovations)
            gradient -= scale_ratio * prior.adjoint(self.innovations)
        else:
            gradient = self.prior.adjoint(self.innovations) - scale_ratio * prior.adjoint(innovations)
        gradient[:n] += self.pending_nu
        mean_change = self.solve(gradient)[:n]
        cavity_change = self.cavity_sd * (mean_change / self.variance - self.pending_nu)  # in the cavity's sd
        cavity_mean = self.cavity_mean + self.cavity_sd * cavity_change.clip(-1, 1)  # linear only so far
        return matching_sites(likelihood, cavity_mean, scale_ratio * self.cavity_sd)

    @property
    def unit_terms(self) -> Array:
        """Each unit's part of the log-likelihood, without the determinants and the effects' prior."""
        tau, nu = self.sites
        site_slope = nu - tau * self.mean
        correction = np.log(self.cavity_variance / self.variance) + self.cavity_variance * site_slope**2
        return self.tilted.log_z + (correction - self.innovations**2) / 2

    def log_likelihood(self, log_det_a: float) -> float:
        """The approximate log-likelihood, given log|A|. It is stationary in the sites at their fixed point."""
        of_prior = self.prior.half_log_det(log_det_a) - self.prior.penalty(self.state) / 2
        return float(of_prior - self.logdet / 2 + self.unit_terms.sum())

    def gradient(self, x: Array, log_det_gradient: Array, state: Array | None = None) -> Array:
        """Of the log-likelihood by β and the system's parameters, exact at the sites' fixed point.

        Parameters
        ----------
        x
            The regressors.
        log_det_gradient
            Of log|A| by θ.
        state
            Stands in for the posterior's own mean.
        """
        prior = self.prior
        state = self.state if state is None else state
        by_beta = prior.whitened(prior.innovations(state, self.index), transpose=True) @ x
        return np.r_[by_beta, prior.score(state, self.covariance, self.index, log_det_gradient)]


def converge(
    prior: Prior,
    index: Array,
    likelihood: Likelihood,
    sites: Array | None = None,
    *,
    tolerance: float = TOLERANCE,
) -> Posterior:
    """The fixed point of the sites for given parameters, from the ``sites`` of a similar model if there are any."""
    if sites is None:
        sites = matching_sites(likelihood, prior.latent.solve_s(index), prior.scale * prior.latent.sd)
    slot = FactorSlot()
    accelerator = Anderson()
    damping = DAMPING
    best_residual = np.inf
    for _ in range(_MOST_SWEEPS):
        posterior = Posterior(prior, index, likelihood, sites, slot)
        residual = np.linalg.norm(posterior.site_residual) / np.sqrt(len(index))
        if residual < tolerance:
            return posterior
        if residual > DIVERGING * best_residual:
            accelerator.restart()
            damping = max(damping * _DAMPING_CUT, _LEAST_DAMPING)
            best_residual = residual
        best_residual = min(best_residual, residual)
        plain = sites + damping * posterior.site_change
        extrapolated = accelerator(plain.ravel(), posterior.site_residual).reshape(2, -1)
        sites = admissible(extrapolated, plain)
        del posterior  # so that memory never holds two covariances
    raise EstimationError("Expectation propagation did not converge at these parameters.")


def admissible(extrapolated: Array, plain: Array) -> Array:
    """The extrapolated sites, but the plain update wherever extrapolation has made a precision negative."""
    return np.where(extrapolated[0] < 0, plain, extrapolated)
