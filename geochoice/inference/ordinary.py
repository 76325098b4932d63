"""Models of independent units, and the basis in which all coefficients are estimated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from geochoice._typing import Array
from geochoice.families.base import Family, Observed
from geochoice.families.binary import Binary
from geochoice.families.links import Link
from geochoice.inference.estimate import Estimate
from geochoice.inference.limits import Limits, Steps
from geochoice.inference.newton import Maximum, Region, newton
from geochoice.latent.smooths import Smooths

#: The log-likelihood at some parameters, its gradient, and minus its Hessian.
Derivatives = Callable[[Array], tuple[float, Array, Array]]

NEAR_SEPARATION = "The fit did not converge; the regressors nearly separate the outcomes."


def orthonormal(x: Array, penalized: Sequence[int] = (), prior: Array | None = None) -> tuple[Array, Array]:
    """Orthogonal columns of unit mean square, and the matrix T that makes them: ``basis = x @ T``.

    Estimating in this basis makes a fit independent of the regressors' units. The ``penalized`` columns
    come last and keep their scale, which their prior depends on. The precisions in ``prior`` count as further
    rows, so a column that has one may be zero or collinear.
    """
    plain = np.setdiff1d(np.arange(x.shape[1]), penalized)
    r = np.asarray(np.linalg.qr(x[:, plain] if len(penalized) else x, mode="r"))
    if prior is not None:
        r = np.asarray(np.linalg.qr(np.r_[r, np.diag(np.sqrt(prior[plain]))], mode="r"))
    transform = np.eye(x.shape[1])[:, [*plain, *penalized]]
    transform[plain, : len(plain)] = linalg.solve_triangular(
        r, np.diag(np.sign(r.diagonal())) * np.sqrt(len(x))
    )
    return x @ transform, transform


def padded(transform: Array, size: int) -> Array:
    """The transform for parameters that begin with the coefficients."""
    return linalg.block_diag(transform, np.eye(size - len(transform)))


def in_original_units(estimate: Estimate, transform: Array) -> Estimate:
    """Undo ``orthonormal`` for the leading parameters of an estimate."""
    full = padded(transform, len(estimate.params))
    return replace(estimate, params=full @ estimate.params, cov=full @ estimate.cov @ full.T)


def independent_derivatives(
    x: Array, y: Array, family: Family, params: Array, *, by_unit: bool = False
) -> tuple[float, Array, Array]:
    """The ``Derivatives`` by β and the family's own parameters, all from the tilted distribution's cumulants.

    With ``by_unit`` the gradient has a row for each unit.
    """
    beta, own = np.split(params, [x.shape[1]])
    observed = Observed(family, y, family.cuts(own))
    mean = x @ beta
    sd = np.full(len(x), family.scale(own))
    tilted = observed.tilted(mean, sd)
    cuts = observed.sensitivity(mean, sd)
    shift = tilted.shift
    shrink = 1 - tilted.spread
    own_scores = cuts.log_z
    cross = cuts.shift
    bend = cuts.bend
    if family.scaled:  # widening a normal acts as the second derivative by its mean does
        own_scores = (shift**2 - shrink)[:, None]
        cross = (tilted.third - 2 * shift * shrink)[:, None]
        twice = tilted.fourth + 4 * shift * tilted.third + 2 * shrink**2 - 4 * shift**2 * shrink
        bend = np.array([[2 * own_scores.sum() + twice.sum()]])
    cross = (x.T / sd) @ cross
    information = np.block([[(x.T * (shrink / sd**2)) @ x, -cross], [-cross.T, -bend]])
    score = (
        np.c_[x * (shift / sd)[:, None], own_scores]
        if by_unit
        else np.r_[shift / sd @ x, own_scores.sum(axis=0)]
    )
    return float(tilted.log_z.sum()), score, information


def tune(smooths: Smooths, beta: Array, gradient: Array, information: Array) -> float:
    """Choose the smoothness for a log-likelihood that is quadratic around β. Returns how far it moved."""
    if not smooths.blocks:
        return 0.0
    k = len(beta)
    before = smooths.log_precisions
    information = information[:k, :k]
    target = information @ beta + gradient[:k]
    found = newton(
        lambda psi: smooths.objective(psi, information, target), before, region=Steps(2.0), noise=1e-7
    )
    smooths.log_precisions = found.point
    return float(np.abs(found.point - before).max())


def maximize_penalized(
    derivatives: Derivatives,
    start: Array,
    smooths: Smooths,
    region: Region,
    *,
    gain: float,
    noise: float = 0.0,
) -> Maximum:
    """Newton's method and the choice of smoothness, in turns. The result's value and curvature are penalized."""
    k = len(smooths.precision())
    iterations = 0

    def penalized(params: Array) -> tuple[float, Array, Array]:
        value, gradient, information = derivatives(params)
        pull = penalty @ params
        return value - params @ pull / 2, gradient - pull, information + penalty

    for _ in range(30):
        penalty = smooths.precision(len(start))
        found = newton(penalized, start, region=region, gain=gain, noise=noise)
        start = found.point
        iterations = iterations + found.iterations
        before = smooths.log_precisions
        if not found.converged or tune(smooths, start[:k], penalty @ start, found.curvature - penalty) < 1e-3:
            break
    smooths.log_precisions = before
    return found._replace(iterations=iterations)


def maximize_independent(x: Array, y: Array, family: Family, smooths: Smooths) -> Maximum:
    """For columns of like scale. Rows whose outcome is NaN are ignored."""
    if not (seen := ~np.isnan(y)).all():
        x, y = x[seen], y[seen]
    rough, own = family.start(y)
    beta = np.linalg.lstsq(
        x.T @ x / family.unit**2 + smooths.precision(), rough @ x / family.unit**2, rcond=None
    )[0]
    found = maximize_penalized(
        lambda params: independent_derivatives(x, y, family, params),
        np.r_[beta, own],
        smooths,
        Limits(x.shape[1], family=family),
        gain=1e-14,
    )
    # Under separation the gains vanish because the likelihood has become flat.
    return found._replace(converged=found.converged and np.linalg.eigvalsh(found.curvature)[0] > 1e-9)


def independent_estimate(found: Maximum) -> Estimate:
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
    found = maximize_independent(basis, y[seen], Binary(link), Smooths(x.shape[1]))
    return in_original_units(independent_estimate(found), transform)
