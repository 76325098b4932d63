"""The curvature of the approximate log-likelihood: a cheap one to step by, and the observed one to report.

Parameters come in the order β, the system's, the family's ancillary ones.

The Hessian is that of a Gaussian model with the sites held fixed, plus the effect of the sites' own
response to the parameters. The response solves the linearized moment-matching equations, so nothing is
converged again: the cost is a few selected inversions per parameter of the system, however many regressors there are.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.inference.likelihood.propagation import Posterior
from geochoice.inference.likelihood.site_response import AncillaryResponse, SiteResponse

# These bound the memory of the response's iteration, which takes about 200 bytes a cell.
_COLUMNS_AT_ONCE = 4
_CELLS_AT_ONCE = 1_500_000
_STRONG_DEPENDENCE = (
    0.25  # the distance from the bounds, as at θ = 0.75, within which the response to θ is corrected
)
_CORRECTIONS = 2  # rounds of that correction


def average_information(
    at: Posterior, x: Array, ancillary: AncillaryResponse, *, crossed: bool = False
) -> Array:
    """Near minus the Hessian, never indefinite, and with no further factor. It overstates θ's errors.

    It is the information that each parameter would have if the state were known, less the part that is missing
    because the state is not: C'P⁻¹C, where C holds the log-density's second derivatives by state and parameter.

    If ``crossed``, the entries of β with θ are exact at fixed sites, which saves about one sweep in six.
    """
    prior = at.prior
    system = prior.system
    n, k = x.shape
    first_ancillary = k + len(prior.params)
    no_directions = np.zeros_like(ancillary.nu)
    directions = np.column_stack([prior.whitened(x), prior.directions(at.state, at.index), no_directions])
    if system.noise_size is not None:
        directions[:, first_ancillary - 1] *= np.sqrt(2)  # a variance counts twice, a mean once
    complete = directions.T @ directions
    cross = prior.adjoint(directions)

    for component, rows, where in zip(
        prior.components, system.state_slices, system.parameter_slices, strict=True
    ):
        own = slice(k + where.start, k + where.stop)
        # The average information of a log-precision is half this quadratic form.
        cross[rows, own] = -component.penalty_products(at.state[rows]) @ component.weight_slopes / np.sqrt(2)
        complete[own, own] = cross[rows, own].T @ component.factor.solve(cross[rows, own])

    last = slice(first_ancillary, None)
    cross[:n, last] = ancillary.nu / np.sqrt(at.variance)[:, None]
    complete[last, last] = ancillary.nu.T @ ancillary.nu - ancillary.hessian
    state_slopes = at.solve(cross)
    information = complete - cross.T @ state_slopes
    if not crossed or not len(prior.latent.theta):
        return information
    correction = np.zeros_like(information)
    products = prior.direction_products(at.innovations, state_slopes[:, :k], x)
    correction[:k, k : k + products.shape[1]] = -products
    return _safely_corrected(information, correction + correction.T)


def _safely_corrected(information: Array, correction: Array) -> Array:
    """With as much of the correction as takes at most half of the information in any direction."""
    relative = np.linalg.lstsq(information, correction, rcond=None)[0]
    largest_loss = -np.linalg.eigvals(relative).real.min()
    return information + correction / max(1, 2 * largest_loss)


class Curvature(NamedTuple):
    """The derivatives of the log-likelihood and of the posterior.

    Attributes
    ----------
    gradient
        It allows for what the sites have yet to move.
    information
        Minus the Hessian.
    state_slopes, variance_slopes
        The derivatives of the state's mean and of the units' variances, a column for each parameter.
    """

    gradient: Array
    information: Array
    state_slopes: Array
    variance_slopes: Array


def observed_information(
    at: Posterior,
    x: Array,
    score: Callable[[Posterior], Array],
    *,
    units: slice = slice(None),
    followed: int | None = None,
) -> Curvature:
    """Minus the Hessian at the sites' fixed point.

    Parameters
    ----------
    at
        The posterior at that fixed point.
    x
        The regressors.
    score
        Takes a posterior to the gradient by β and the system's parameters, at fixed sites.
    units
        The units whose share of the Hessian is wanted. ``score`` must give the same share.
    followed
        The sites hardly respond to coefficients, so where these are many, only the first so many are followed.
    """
    n, k = x.shape
    ancillary = AncillaryResponse(at, units)
    first_ancillary = k + len(at.prior.params)
    size = first_ancillary + len(ancillary.gradient)
    base_score = score(at)
    hessian = np.zeros((size, size))
    state_slopes = np.zeros((len(at.state), size))
    variance_slopes = np.zeros((n, size))
    mean_slopes = state_slopes[:n]

    # With the sites held fixed: exact for β, and by differences for the system's parameters.
    hessian[:k, :k], state_slopes[:, :k] = _by_coefficients(at, x, units)
    for j in range(k, first_ancillary):
        moved, step = at.nudged(j - k, share_factor=True)
        hessian[j, :first_ancillary] = (score(moved) - base_score) / step
        hessian[:first_ancillary, j] = hessian[j, :first_ancillary]
        state_slopes[:, j] = (moved.state - at.state) / step
        variance_slopes[:, j] = (moved.variance - at.variance) / step
        del moved

    def score_change(tau_change: Array, nu_change: Array) -> Array:
        """How the gradient moves with the sites. ``nu_change`` is centered."""
        return mean_slopes[units].T @ nu_change[units] - variance_slopes[units].T @ tau_change[units] / 2

    # What the sites' response adds.
    response = SiteResponse(at)
    followed = k if followed is None else followed
    at_once = int(np.clip(_CELLS_AT_ONCE // n, 1, _COLUMNS_AT_ONCE))
    for first in range(0, followed, at_once):
        columns = slice(first, min(first + at_once, followed))
        change = response.to(mean_slopes[:, columns], variance_slopes[:, columns])
        hessian[:, columns] += score_change(change.tau, change.nu)
    columns = slice(k, first_ancillary)
    change = response.to(mean_slopes[:, columns], variance_slopes[:, columns])
    if at.prior.system.process.distance_from_bounds(at.prior.latent.theta) < _STRONG_DEPENDENCE:
        for _ in range(_CORRECTIONS):
            variance_changes = variance_slopes[:, columns] + response.beyond_pattern(change.tau)
            change = response.to(mean_slopes[:, columns], variance_changes)
    hessian[:, columns] += score_change(change.tau, change.nu)
    hessian[:, followed:k] = hessian[followed:k].T  # the other coefficients' response, by symmetry
    gradient = np.r_[base_score, ancillary.gradient] + score_change(at.site_change[0], at.pending_nu)

    # The ancillary parameters act through the sites alone.
    if first_ancillary < size:
        last = slice(first_ancillary, None)
        no_change = np.zeros_like(ancillary.nu)
        change = response.to(no_change, no_change, ancillary)
        hessian[:, last] = score_change(change.tau, change.nu)
        hessian[last] = hessian[:, last].T
        through_cavities = ancillary.nu[units].T @ change.cavity_mean_change[units]
        through_cavities += ancillary.tau[units].T @ change.precision_change[units] / 2
        hessian[last, last] = ancillary.hessian + through_cavities
        state_slopes[:, last] = at.respond(change.nu)
    return Curvature(gradient, -(hessian + hessian.T) / 2, state_slopes, variance_slopes)


def _by_coefficients(at: Posterior, x: Array, units: slice) -> tuple[Array, Array]:
    """At fixed sites: these units' share of the Hessian of β, and the derivative of the state by β."""
    directions = at.prior.whitened(x)
    state_slopes = at.solve(at.prior.adjoint(directions))
    return directions[units].T @ at.prior.innovations(state_slopes, x)[units], state_slopes
