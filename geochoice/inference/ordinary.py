"""Models of independent units, and the basis in which all coefficients are estimated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.families.base import Family, Sensitivity, Tilted
from geochoice.families.binary import Binary
from geochoice.families.dispersed import Dispersed, raise_if_dispersion_vanishes
from geochoice.families.likelihood import Likelihood
from geochoice.families.links import Link
from geochoice.inference.estimate import Estimate
from geochoice.inference.limits import Limits, Steps
from geochoice.inference.newton import Maximum, Region, newton
from geochoice.latent.smooths import Smooths

#: The log-likelihood at some parameters, its gradient, and minus its Hessian.
Derivatives = Callable[[Array], tuple[float, Array, Array]]

NEAR_SEPARATION = "The fit did not converge; the regressors nearly separate the outcomes."

_SMOOTHNESS_ROUNDS = 30  # far more than the few that are usual
_SMOOTHNESS_TOLERANCE = 1e-3  # in a log-precision; it no longer moves the coefficients visibly
_SMOOTHNESS_STEP = 2.0  # the longest step of a log-precision
_EXACT_GAIN = 1e-14  # of the log-likelihood, at which a search ends: a step of 1e-7 standard errors
_QUADRATURE_GAIN = 1e-8  # the same where derivatives come from quadrature or from differences
_QUADRATURE_NOISE = 1e-5  # a bound on the error of one such unit's log-likelihood
_LEAST_INFORMATION = 1e-9  # in the orthonormal basis; with less, the likelihood is flat


def orthonormal(x: Array, penalized: Sequence[int] = (), prior: Array | None = None) -> tuple[Array, Array]:
    """Orthogonal columns of unit mean square, and the matrix T that makes them: ``basis = x @ T``.

    Estimating in this basis makes a fit independent of the regressors' units.

    Parameters
    ----------
    penalized
        Columns that come last and keep their scale, which their prior depends on.
    prior
        A precision for each column. These count as further rows, so a column that has one may be zero or collinear.
    """
    plain = np.setdiff1d(np.arange(x.shape[1]), penalized)
    r = np.asarray(np.linalg.qr(x[:, plain] if len(penalized) else x, mode="r"))
    if prior is not None:
        r = np.asarray(np.linalg.qr(np.r_[r, np.diag(np.sqrt(prior[plain]))], mode="r"))
    transform = np.eye(x.shape[1])[:, [*plain, *penalized]]
    lengths = np.diag(np.sign(r.diagonal())) * np.sqrt(len(x))
    transform[plain, : len(plain)] = linalg.solve_triangular(r, lengths)
    return x @ transform, transform


def padded(transform: Array, size: int) -> Array:
    """The transform for ``size`` parameters that begin with the coefficients."""
    return linalg.block_diag(transform, np.eye(size - len(transform)))


def in_original_units(estimate: Estimate, transform: Array) -> Estimate:
    """Undo ``orthonormal`` for the leading parameters of an estimate."""
    full = padded(transform, len(estimate.params))
    return replace(estimate, params=full @ estimate.params, cov=full @ estimate.cov @ full.T)


def _with_log_scale(tilted: Tilted, by_ancillary: Sensitivity) -> Sensitivity:
    """The derivatives by log σ, followed by those by the ancillary parameters. ``variance`` is left as it is.

    Widening a normal acts as the second derivative by its mean does, so all follow from the cumulants.
    """
    mean = tilted.mean
    information = 1 - tilted.variance
    score = mean**2 - information
    mean_slope = tilted.third - 2 * mean * information
    second = tilted.fourth + 4 * mean * tilted.third + 2 * information**2 - 4 * mean**2 * information
    own = np.array([[np.sum(2 * score + second)]])
    cross = (2 * mean[:, None] * by_ancillary.mean + by_ancillary.variance).sum(axis=0, keepdims=True)
    return by_ancillary._replace(
        log_z=np.c_[score, by_ancillary.log_z],
        mean=np.c_[mean_slope, by_ancillary.mean],
        hessian=np.block([[own, cross], [cross.T, by_ancillary.hessian]]),
    )


def independent_derivatives(
    x: Array,
    observations: Observations,
    family: Family,
    params: Array,
    *,
    by_unit: bool = False,
    sd: Array | None = None,
) -> tuple[float, Array, Array]:
    """The ``Derivatives`` for independent units, all from the tilted distribution's cumulants.

    Parameters
    ----------
    params
        β, and then the family's own.
    by_unit
        Whether the gradient has a row for each unit.
    sd
        Of each unit's y*, in place of a scale that the family fixes.
    """
    beta, own = np.split(params, [x.shape[1]])
    likelihood = Likelihood(family, observations, family.ancillary(own))
    index = x @ beta
    if sd is None:
        sd = np.full(len(x), family.scale(own))
    tilted = likelihood.tilted(index, sd)
    by_own = likelihood.sensitivity(index, sd)
    if family.scaled:
        by_own = _with_log_scale(tilted, by_own)
    index_score = tilted.mean / sd
    index_information = (1 - tilted.variance) / sd**2
    cross = (x.T / sd) @ by_own.mean
    information = np.block([[(x.T * index_information) @ x, -cross], [-cross.T, -by_own.hessian]])
    if by_unit:
        gradient = np.c_[x * index_score[:, None], by_own.log_z]
    else:
        gradient = np.r_[index_score @ x, by_own.log_z.sum(axis=0)]
    return float(tilted.log_z.sum()), gradient, information


def tune_smoothness(smooths: Smooths, beta: Array, gradient: Array, information: Array) -> float:
    """Set the smooths' log-precisions to the best for a log-likelihood that is quadratic around β.

    ``gradient`` and ``information`` are without the penalty. Returns how far the log-precisions moved.
    """
    if not len(smooths.sizes):
        return 0.0
    k = len(beta)
    before = smooths.log_precisions
    information = information[:k, :k]
    objective = partial(smooths.objective, information=information, linear=information @ beta + gradient[:k])
    smooths.log_precisions = newton(objective, before, region=Steps(_SMOOTHNESS_STEP), noise=1e-7).point
    return float(np.abs(smooths.log_precisions - before).max())


def maximize_penalized(
    derivatives: Derivatives,
    start: Array,
    smooths: Smooths,
    region: Region,
    *,
    gain: float,
    noise: float = 0.0,
) -> Maximum:
    """Newton's method and the choice of smoothness, in turns. The result's value and curvature are penalized.

    ``region``, ``gain`` and ``noise`` are those of ``newton``.
    """

    def penalized(params: Array) -> tuple[float, Array, Array]:
        value, gradient, information = derivatives(params)
        penalty_gradient = penalty @ params
        return value - params @ penalty_gradient / 2, gradient - penalty_gradient, information + penalty

    point = start
    iterations = 0
    for _ in range(_SMOOTHNESS_ROUNDS):
        used = smooths.log_precisions
        penalty = smooths.precision(len(point))
        found = newton(penalized, point, region=region, gain=gain, noise=noise)
        point = found.point
        iterations += found.iterations
        if not found.converged:
            break
        # At the penalized maximum, the log-likelihood's own gradient equals the penalty's.
        beta = point[: smooths.coefficient_count]
        if tune_smoothness(smooths, beta, penalty @ point, found.curvature - penalty) < _SMOOTHNESS_TOLERANCE:
            break
    smooths.log_precisions = used
    return found._replace(iterations=iterations)


def maximize_independent(
    x: Array,
    observations: Observations,
    family: Family,
    smooths: Smooths,
    layer: tuple[int, Derivatives] | None = None,
) -> Maximum:
    """The fit of independent units, for columns of like scale. Rows with no outcome are ignored.

    It may raise ``DispersionVanished``.

    Parameters
    ----------
    layer
        If these units are a sample, which only gives the start: the number and the derivatives of all.
    """
    seen = observations.seen
    if not seen.all():
        x = x[seen]
        observations = observations.take(seen)
    rough_latent, own = family.start(observations)
    if observations.offset is not None:
        rough_latent = rough_latent - observations.offset
    gram = x.T @ x / family.noise_size**2 + smooths.precision()
    beta = np.linalg.lstsq(gram, rough_latent @ x / family.noise_size**2, rcond=None)[0]
    k = x.shape[1]
    count, summed = layer or (len(x), partial(independent_derivatives, x, observations, family))

    def derivatives(params: Array) -> tuple[float, Array, Array]:
        value, gradient, information = summed(params)
        raise_if_dispersion_vanishes(family, observations, params[k:], gradient[k:])
        return value, gradient, information

    gain = _EXACT_GAIN
    noise = 0.0
    if isinstance(family, Dispersed):
        gain = _QUADRATURE_GAIN if len(own) else _EXACT_GAIN
        noise = _QUADRATURE_NOISE * count
    limits = Limits(k, family=family)
    found = maximize_penalized(derivatives, np.r_[beta, own], smooths, limits, gain=gain, noise=noise)
    # Under separation the gains vanish because the likelihood has become flat.
    converged = found.converged and np.linalg.eigvalsh(found.curvature)[0] > _LEAST_INFORMATION
    return found._replace(converged=converged)


def independent_estimate(found: Maximum) -> Estimate:
    """The result of ``maximize_independent``, with errors from the observed information."""
    return Estimate(
        found.point,
        np.linalg.pinv(found.curvature, hermitian=True),
        "maximum likelihood",
        "observed information",
        found.value,
        converged=bool(found.converged),
        iterations=found.iterations,
        warnings=[] if found.converged else [NEAR_SEPARATION],
    )


def fit_ordinary(x: Array, y: Array, link: Link) -> Estimate:
    """The ordinary probit or logit, from which the papers' estimators start."""
    seen = ~np.isnan(y)
    basis, transform = orthonormal(x[seen])
    found = maximize_independent(basis, Observations(y[seen]), Binary(link), Smooths(x.shape[1]))
    return in_original_units(independent_estimate(found), transform)
