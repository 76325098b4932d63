"""The curvature of the approximate log-likelihood: a cheap one to step by, and the observed one to report.

Parameters come in the order β, the system's, the family's cutpoints.

The Hessian is that of a Gaussian model with the sites held fixed, plus the effect of the sites' own
response to the parameters. The response solves the linearized moment-matching equations, so nothing is
converged again: the cost is a few selected inversions per parameter of the system, however many regressors there are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.inference.likelihood.anderson import Anderson
from geochoice.inference.likelihood.propagation import DAMPING, Posterior

_COLUMNS_AT_ONCE = 4  # bounds the memory of the response's iteration
_STRONG, _CORRECTIONS = 0.25, 2  # from θ = 0.75 on, the response to θ is corrected this many times


class CutResponse:
    """What the cutpoints do directly: their gradient and Hessian at fixed cavities, and how they move the sites.

    ``tau`` is in units of a unit's precision, and ``nu`` (less the mean times τ) of its inverse standard deviation.
    """

    def __init__(self, at: Posterior) -> None:
        slopes = at.observed.sensitivity(at.cavity_mean, at.cavity_sd)
        widening = (at.cavity_variance / at.variance)[:, None]
        self.gradient = slopes.log_z.sum(axis=0)
        self.bend = slopes.bend
        self.tau = -slopes.spread * widening
        self.nu = slopes.shift * np.sqrt(widening)


def average_information(at: Posterior, x: Array, cuts: CutResponse) -> Array:
    """Near minus the Hessian, never indefinite, and with no further factor. It overstates θ's errors.

    Each parameter pulls at the state. Its information is that of the pull if the state were known, less what
    the state's own uncertainty absorbs.
    """
    prior = at.prior
    k = x.shape[1]
    n = len(x)
    system = prior.system
    directions = np.column_stack([prior.whitened(x), prior.directions(at.state, at.index), 0 * cuts.nu])
    if system.unit is not None:
        directions[:, k + len(prior.params) - 1] *= np.sqrt(2)  # a variance counts twice, a mean once
    known = directions.T @ directions
    pulls = prior.pull(directions)
    for effects, rows, slots in zip(prior.effects, system.rows, system.slots, strict=True):
        own = slice(k + slots.start, k + slots.stop)
        pulls[rows, own] = -effects.pulls(at.state[rows]) / np.sqrt(2)
        known[own, own] = pulls[rows, own].T @ effects.factor.solve(pulls[rows, own])
    last = slice(k + len(prior.params), None)
    pulls[:n, last] = cuts.nu / np.sqrt(at.variance)[:, None]
    known[last, last] = cuts.nu.T @ cuts.nu - cuts.bend
    return known - pulls.T @ at.factor.solve(pulls)


class Curvature(NamedTuple):
    """The gradient, which allows for what the sites have yet to move, and the observed information.

    The slopes are the derivatives of the state and of the units' variances, a column for each parameter.
    """

    gradient: Array
    information: Array
    state_slopes: Array
    variance_slopes: Array


def nudged_posterior(at: Posterior, j: int) -> tuple[Posterior, float]:
    """The posterior a small step along the system's parameter j, with the same sites, and that step."""
    moved, step = at.prior.nudged(j, 1e-5)
    return Posterior(moved, at.index, at.observed, at.sites), step


def observed_information(
    at: Posterior,
    x: Array,
    score: Callable[[Posterior], Array],
    *,
    units: slice = slice(None),
    plain: int | None = None,
) -> Curvature:
    """Minus the Hessian at the sites' fixed point, or the share of some ``units`` in it.

    ``score`` takes a posterior to that share of the gradient at fixed sites. The sites hardly respond to
    coefficients, so where these are many, only the first ``plain`` are followed.
    """
    prior = at.prior
    k = x.shape[1]
    n = len(x)
    cuts = CutResponse(at)
    first_cut = k + len(prior.params)
    size = first_cut + len(cuts.gradient)
    base = score(at)
    hessian = np.zeros((size, size))
    state_slopes = np.zeros((len(at.state), size))
    variance_slopes = np.zeros((n, size))
    mean_slopes = state_slopes[:n]

    directions = prior.whitened(x)
    pulls = prior.pull(directions)
    state_slopes[:, :k] = at.factor.solve(pulls)
    hessian[:k, :k] = pulls[units].T @ state_slopes[units, :k] - directions[units].T @ directions[units]
    del directions, pulls
    for j in range(k, first_cut):
        del at.factor  # a nudged one serves as well from here on, and memory holds one at a time
        other, step = nudged_posterior(at, j - k)
        at.factor = other.factor
        hessian[j, :first_cut] = hessian[:first_cut, j] = (score(other) - base) / step
        state_slopes[:, j] = (other.state - at.state) / step
        variance_slopes[:, j] = (other.variance - at.variance) / step
        del other

    respond = _SiteResponse(at)
    followed = k if plain is None else plain
    blocks = [slice(j, min(j + _COLUMNS_AT_ONCE, followed)) for j in range(0, followed, _COLUMNS_AT_ONCE)]
    strong = np.prod(1 - np.abs(prior.latent.theta) / prior.system.process.bounds) < _STRONG
    for some in [*blocks, slice(k, first_cut)]:
        tau, nu = respond(mean_slopes[:, some], variance_slopes[:, some])[:2]
        for _ in range(_CORRECTIONS if strong and some.start == k else 0):
            tau, nu = respond(mean_slopes[:, some], variance_slopes[:, some] + respond.beyond_pattern(tau))[
                :2
            ]
        hessian[:, some] += mean_slopes[units].T @ nu[units] - variance_slopes[units].T @ tau[units] / 2
    hessian[:, followed:k] = hessian[followed:k].T

    gradient = np.r_[base, cuts.gradient] + at.pending[units] @ mean_slopes[units]
    gradient -= at.site_change[0, units] @ variance_slopes[units] / 2
    if first_cut < size:  # the cutpoints act through the sites alone
        tau, nu, mean, precision = respond(0 * cuts.nu, 0 * cuts.nu, cuts)
        hessian[:, first_cut:] = mean_slopes.T @ nu - variance_slopes.T @ tau / 2
        hessian[first_cut:] = hessian[:, first_cut:].T
        hessian[first_cut:, first_cut:] = cuts.bend + cuts.nu.T @ mean + cuts.tau.T @ precision / 2
        state_slopes[:, first_cut:] = at.respond(nu)
    return Curvature(gradient, -(hessian + hessian.T) / 2, state_slopes, variance_slopes)


class _SiteResponse:
    """How the sites move when something else moves the units' means and variances.

    A change of τⱼ changes unit i's variance by −(P⁻¹)ᵢⱼ². Those squares fall off fast, and only the ones
    on the pattern of Q are used. Without the rest, a spatial parameter's error would be 1% too small at 0.9
    and 4% at 0.97, so ``beyond_pattern`` supplies it where dependence is strong.
    """

    def __init__(self, at: Posterior) -> None:
        pattern = at.prior.system.pattern
        n = len(at.mean)
        squares = at.covariance**2
        squares[pattern.diagonal] = 0
        self._squares = pattern.matrix(squares)
        self._at = at
        if pattern.n > n:
            self._squares = self._squares[:n, :n]
        widening = at.cavity_variance / at.variance
        self._skewness = (at.tilted.third * widening**1.5)[:, None]
        self._kurtosis = (at.tilted.fourth * widening**2)[:, None]
        self._variance = at.variance[:, None]

    def beyond_pattern(self, tau: Array) -> Array:
        """The change of the variances, for each column of changes of τ, that the squares in use miss."""
        at = self._at
        missed = self._squares @ tau + self._variance**2 * tau
        for j, change in enumerate(tau.T):
            step = 1e-5 / max(np.abs(change * at.variance).max(), 1e-9)
            sites = np.array([at.sites[0] + step * change, at.sites[1]])
            missed[:, j] += (Posterior(at.prior, at.index, at.observed, sites).variance - at.variance) / step
        return missed

    def __call__(
        self, mean_change: Array, variance_change: Array, direct: CutResponse | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """The changes of τ, and of ν less the mean times τ, for each column of the given changes.

        Then, free of units, what all others do to each unit's mean and precision.
        """
        v = self._variance
        sd = np.sqrt(self._variance)
        own_tau, own_nu = (0, 0) if direct is None else (direct.tau, direct.nu)
        # The unknowns are free of units: τ times the variance, and ν times the standard deviation.
        state = np.zeros((2, *mean_change.shape))
        accelerate = Anderson(3)
        for _ in range(200):
            precision = (self._squares @ (state[0] / v) - variance_change) / v
            nu = own_nu - self._skewness * precision / 2
            mean = (mean_change + self._at.respond(nu / sd)[: len(v)]) / sd - nu
            change = np.array([own_tau + self._kurtosis * precision / 2 - self._skewness * mean, nu]) - state
            if (
                np.einsum("sij,sij->j", change, change) <= 1e-5 * np.einsum("sij,sij->j", state, state)
            ).all():
                break
            state = accelerate((state + DAMPING * change).ravel(), change.ravel()).reshape(state.shape)
        tau, nu = state + change
        return tau / v, nu / sd, mean, precision
