"""A pass over one tile: expectation propagation at given parameters and effects, and the core's share of the sums.

The effects z are not in a tile's state. Their mean is a part of its index, and their uncertainty widens its cavities.
At the fixed point that is the expectation propagation of the whole layer.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geochoice._typing import Array, Sparse
from geochoice.distributed._fit.reach import Reach, Response, response
from geochoice.distributed._fit.tile import Roles, Tile
from geochoice.families.base import Family
from geochoice.families.likelihood import Likelihood
from geochoice.inference.likelihood.information import observed_information
from geochoice.inference.likelihood.problem import Problem
from geochoice.inference.likelihood.propagation import NUDGE, TOLERANCE, Posterior, converge, matching_sites
from geochoice.inference.ordinary import independent_derivatives
from geochoice.latent.system import Prior
from geochoice.linalg import serial_blas

_FIRST_SD = (
    0.5  # of the noise's size: the first sites allow for effects this large, as they do on one machine
)
_LEAST_LEFT = (
    1e-6  # of a cavity's precision, once the effects are uncertain; rounding could leave less than none
)
_ROWS_AT_ONCE = 20_000  # bounds the memory of a product with the effects' covariance


@dataclass(frozen=True)
class Point:
    """Where a tile is to be evaluated.

    Attributes
    ----------
    beta, of_system, ancillary
        β in the regressors' own units; θ and any log σ; and the family's other parameters.
    effects
        The mean of those in the tile's reach.
    covariance
        Of the same effects, if a pass is to allow for their uncertainty.
    """

    family: Family
    roles: Roles
    beta: Array
    of_system: Array
    ancillary: Array
    effects: Array | None = None
    covariance: Sparse | None = None


@dataclass(frozen=True)
class Basis:
    """The parameters by which derivatives are wanted.

    Attributes
    ----------
    transform, followed
        The coefficients are those of ``x @ transform``. ``followed`` is as for ``observed_information``.
    own
        The positions among all parameters of those that a tile knows: all but the components'.
    slopes
        How the effects in the tile's reach are to move with each parameter. They take up nearly all of a change of
        the intercept, so the information that is left must be summed as such, and not found as a difference.
    is_curved
        Whether the information is to allow for the second derivatives of the effects' own.
    """

    transform: Array
    followed: int
    own: Array
    slopes: Array | None = None
    is_curved: bool = False


class Sums(NamedTuple):
    """A core's share of the log-likelihood at known effects, and of its derivatives. A pass gives only some.

    Attributes
    ----------
    gradient, information
        By the parameters.
    effect_gradient, effect_information, cross
        By the effects; and the information between them and the parameters.
    information_slopes
        Of ``effect_information``, by θ and any log σ.
    """

    llf: float = 0.0
    gradient: Array | None = None
    information: Array | None = None
    effect_gradient: Array | None = None
    effect_information: Sparse | None = None
    cross: Array | None = None
    information_slopes: tuple[Sparse, ...] = ()


@dataclass
class Pass:
    """What a pass leaves on the worker, for the next one and for the predictions.

    Attributes
    ----------
    ids, effects
        Those of the tile and its reach. Both grow with the halo.
    shared_variance
        As for a ``System``.
    variance, mean_response
        Of each y* at known effects, and the derivative of its mean by them.
    cavity, innovations
        The posterior's.
    """

    ids: Array
    effects: Array | None
    sites: Array
    shared_variance: Array | None
    variance: Array
    mean_response: Sparse | None
    cavity: tuple[Array, Array]
    innovations: Array
    sums: Sums

    def __sizeof__(self) -> int:
        return 8 * self.ids.nbytes + (0 if self.mean_response is None else 12 * self.mean_response.nnz)


def independent_sums(
    tile: Tile, *, family: Family, transform: Array, params: Array
) -> tuple[float, Array, Array]:
    """The core's share of the derivatives for independent units."""
    seen = np.flatnonzero(tile.observations.seen[tile.core])
    return independent_derivatives(
        tile.units.x[seen] @ transform, tile.observations.take(seen), family, params
    )


def model_at(tile: Tile, reach: Reach | None, point: Point) -> tuple[Prior, Array, Likelihood]:
    """What a ``Posterior`` of the tile needs besides its sites."""
    problem = Problem(tile.units.x, tile.observations, point.family, tile.process_for(point.roles))
    index = problem.x @ point.beta
    if reach is not None:
        index += reach.loadings @ point.effects
    return problem.system(()).at(point.of_system), index, problem.likelihood(point.ancillary)


def _converged(
    tile: Tile, reach: Reach | None, last: Pass | None, point: Point, tolerance: float
) -> Posterior:
    """From the last pass, whose halo may have been narrower. An infinite ``tolerance`` keeps the first sites."""
    prior, index, likelihood = model_at(tile, reach, point)
    if last is None and np.isinf(tolerance):
        sd = np.hypot(prior.scale, _FIRST_SD * point.family.noise_size)
        return Posterior(prior, index, likelihood, matching_sites(likelihood, index, np.full(len(index), sd)))
    if last is None:
        return converge(prior, index, likelihood, tolerance=tolerance)
    known = np.isin(tile.ids, last.ids)
    sites = last.sites
    if not known.all():
        sites = matching_sites(likelihood, prior.latent.solve_s(index), prior.scale * prior.latent.sd)
        sites[:, known] = last.sites
    if reach is not None and last.effects is not None and point.covariance is not None:
        among = np.searchsorted(reach.effects, last.effects)
        prior.system.shared_variance = np.zeros(len(index))
        prior.system.shared_variance[known] = _shared_variance(last, point.covariance[among][:, among])
    return converge(prior, index, likelihood, sites, tolerance=tolerance)


def _shared_variance(last: Pass, covariance: Sparse) -> Array:
    """What the effects add to each cavity's variance, given their covariance under the last pass's sites."""
    assert last.mean_response is not None
    added = np.empty(len(last.ids))
    for first in range(0, len(added), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        block = last.mean_response[rows]
        added[rows] = (block @ covariance).multiply(block).sum(axis=1)
    tau = last.sites[0]
    left = np.maximum(1 - tau * last.variance, 1e-300)  # the share of the precision that is not the site's
    left_after = np.maximum(left - tau * added, _LEAST_LEFT * left)
    return np.maximum(added, 0) / (left * left_after)


def _information_slopes(moves: Response, core: slice) -> tuple[Sparse, ...]:
    """As in ``Sums``."""
    transposed = sparse.csr_array(moves.innovations[core].T)
    halves = [transposed @ directions[core] for directions in moves.directions]
    return tuple(-(half + half.T) for half in halves)


def _ended(tile: Tile, reach: Reach | None, at: Posterior, moves: Response | None, sums: Sums) -> Pass:
    """The pass, with the sums by the effects."""
    system = at.prior.system
    if reach is not None and moves is not None:
        core = tile.core
        means = moves.means[core]
        innovations = moves.innovations[core]
        of_sites = sparse.csr_array(means.T * at.sites[0, core]) @ means
        residuals = at.prior.whitened(at.innovations, transpose=True)
        sums = sums._replace(
            effect_gradient=reach.loadings[core].T @ residuals[core],
            effect_information=sparse.csr_array(innovations.T) @ innovations + of_sites,
            information_slopes=_information_slopes(moves, core),
        )
    return Pass(
        ids=tile.ids,
        effects=None if reach is None else reach.effects,
        sites=at.sites,
        shared_variance=system.shared_variance,
        variance=at.covariance[system.pattern.diagonal],
        mean_response=None if moves is None else moves.means,
        cavity=(at.cavity_mean, at.cavity_sd),
        innovations=at.innovations,
        sums=sums,
    )


@serial_blas()
def derivatives_pass(
    tile: Tile, reach: Reach | None, last: Pass | None, *, point: Point, basis: Basis, tolerance: float
) -> Pass:
    """With the score and the observed information."""
    posterior = _converged(tile, reach, last, point, tolerance)
    moves = None if reach is None else response(posterior, reach)
    k = len(point.beta)
    x = tile.units.x @ basis.transform
    to_columns = np.eye(len(basis.own))
    if reach is not None and basis.slopes is not None:
        # The effects' moves with the other parameters than β are further regressors, which come first.
        moving = reach.loadings @ basis.slopes
        x = np.c_[moving[:, k:], x + moving[:, :k]]
        every = np.eye(moving.shape[1])
        to_columns = np.r_[every[k:], every[basis.own]]

    def determinant_score(moves: Response) -> Array:
        """The core's share of the derivative of log|C|/2, were C fixed."""
        traces = [slope.multiply(point.covariance).sum() for slope in _information_slopes(moves, tile.core)]
        return np.r_[np.zeros(x.shape[1]), traces] / -2

    def score(at: Posterior) -> Array:
        """The driver has the gradient of log|C|, so only its change is added."""
        if reach is None or moves is None or not basis.is_curved or at is posterior:
            return _score(tile, at, x)
        return _score(tile, at, x) + determinant_score(response(at, reach)) - determinant_score(moves)

    curvature = observed_information(
        posterior,
        x,
        score,
        units=tile.core,
        followed=x.shape[1] - k + basis.followed,
    )
    sums = Sums(
        gradient=curvature.gradient @ to_columns,
        information=to_columns.T @ curvature.information @ to_columns,
    )
    if reach is not None:
        residual_slopes = _residual_slopes(posterior, x, curvature.state_slopes) @ to_columns
        sums = sums._replace(cross=-(reach.loadings[tile.core].T @ residual_slopes[tile.core]))
    return _ended(tile, reach, posterior, moves, sums)


def _score(tile: Tile, at: Posterior, x: Array) -> Array:
    """The core's rows of ½ ∂Q∘(Q⁻¹ − P⁻¹), added to those of the innovations times their directions."""
    prior = at.prior
    system = prior.system
    pattern = system.pattern
    in_core = ((pattern.rows < tile.size).astype(float) + (pattern.cols < tile.size)) / 2
    explained = in_core * (prior.latent.covariance - at.covariance / prior.scale**2)
    trace, trace_gradient = system.gram.traces(prior.latent.theta, explained)
    by_scale = [] if system.noise_size is None else [-trace]
    directions = np.c_[prior.whitened(x), prior.directions(at.state, at.index)]
    traces = np.r_[np.zeros(x.shape[1]), trace_gradient / 2, by_scale]
    return at.innovations[tile.core] @ directions[tile.core] + traces


def _residual_slopes(at: Posterior, x: Array, state_slopes: Array) -> Array:
    """The derivatives of the score of each unit's index, by the coefficients of x and then the other parameters."""

    def residuals(prior: Prior, state: Array, index: Array) -> Array:
        return prior.whitened(prior.innovations(state, index), transpose=True)

    prior = at.prior
    k = x.shape[1]
    slopes = residuals(prior, state_slopes, np.pad(x, [(0, 0), (0, state_slopes.shape[1] - k)]))
    before = residuals(prior, at.state, at.index)
    for j in range(len(prior.params)):
        moved, step = prior.nudged(j, NUDGE)
        slopes[:, k + j] = (
            residuals(moved, at.state + step * state_slopes[:, k + j], at.index) - before
        ) / step
    return slopes


@serial_blas()
def likelihood_pass(tile: Tile, reach: Reach | None, last: Pass | None, *, point: Point) -> Pass:
    """With the log-likelihood."""
    posterior = _converged(tile, reach, last, point, TOLERANCE)
    llf = posterior.unit_terms[tile.core].sum() + _log_determinants(tile, posterior) / 2
    moves = None if reach is None else response(posterior, reach)._replace(directions=[])
    return _ended(tile, reach, posterior, moves, Sums(llf=float(llf)))


def _log_determinants(tile: Tile, at: Posterior) -> float:
    """The core's share of log|Q| − log|P|: what it adds to the rows and columns of the tiles before it."""
    pattern = at.prior.system.pattern
    precision = at.prior.precision()

    def ratio(kept: Array) -> float:
        if not kept.any():
            return 0.0
        values = precision * (kept[pattern.rows] & kept[pattern.cols])
        values[pattern.diagonal] += ~kept
        prior = pattern.log_determinant(values)
        values[pattern.diagonal] += kept * at.sites[0]
        return prior - pattern.log_determinant(values)

    return ratio(tile.ids < tile.ids[0] + tile.size) - ratio(tile.ids < tile.ids[0])
