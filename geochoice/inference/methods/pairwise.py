"""The pairwise pseudo-likelihood of the probit (Wang): Σ log Φ₂(qᵢzᵢ, qⱼzⱼ; qᵢqⱼrᵢⱼ) over pairs of neighbors.

rᵢⱼ is the pair's latent correlation; see ``index`` for the rest of the notation. A unit that is in no pair
adds its marginal term.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import sparse

from geochoice._errors import InputError
from geochoice._typing import Array, Sparse
from geochoice.families.binary import signs
from geochoice.families.links import PROBIT
from geochoice.inference.covariance.sandwich import LongRunVariance, sandwich
from geochoice.inference.estimate import Estimate
from geochoice.inference.methods.bivariate import log_cdf2, log_cdf2_gradient
from geochoice.inference.methods.index import IndexModel
from geochoice.inference.methods.marginal import Marginal
from geochoice.inference.methods.profile import perturbations
from geochoice.latent.autoregressive import Latent, Process
from geochoice.latent.local_errors import link_correlations
from geochoice.linalg import serial_blas

# Links are ranked by logarithms rounded to these decimals, so that what is equal but for rounding is a tie.
_STRENGTH_DECIMALS = 9
_LENGTH_DECIMALS = 5  # fewer, as lengths are differences of large coordinates
_LENGTH_OFFSET = np.pi  # arbitrary; it only moves the points at which the rounding jumps
_TINY = 1e-300  # stands in for a length of zero


def linked_pairs(graphs: Sequence[Sparse], observed: Array) -> tuple[Array, Array]:
    """Every two ``observed`` units that a link joins, once.

    Returns
    -------
    pairs
        Shaped (2, pairs).
    strengths
        Each pair's weights in both directions, summed over the graphs, each scaled by its largest row sum.
    """
    symmetric = sum((w + w.T) / w.sum(axis=1).max() for w in graphs)
    links = sparse.triu(symmetric, format="coo")
    both_observed = observed[links.row] & observed[links.col]
    if not both_observed.any():
        raise InputError("No two neighbors both have an outcome, so there are no pairs. Use another method.")
    pairs = np.array([links.row[both_observed], links.col[both_observed]], np.intp)
    return pairs, links.data[both_observed]


def disjoint_pairs(pairs: Array, strengths: Array, coordinates: Array | None, ranks: Array) -> Array:
    """A greedy matching: the strongest links first, and of those the shortest.

    Parameters
    ----------
    pairs, strengths
        From ``linked_pairs``.
    coordinates
        The units' places, if known.
    ranks
        The units' order by label. It breaks the remaining ties, so that the order of the rows does not.
    """
    sort_keys = [ranks[pairs].max(axis=0), ranks[pairs].min(axis=0)]  # the last key counts first
    if coordinates is not None:
        lengths = np.linalg.norm(coordinates[pairs[0]] - coordinates[pairs[1]], axis=1)
        sort_keys.append(np.round(np.log(lengths + _TINY) + _LENGTH_OFFSET, _LENGTH_DECIMALS))
    sort_keys.append(-np.round(np.log(strengths), _STRENGTH_DECIMALS))

    unmatched = [True] * len(ranks)
    matching = []
    for i, j in pairs.T[np.lexsort(sort_keys)].tolist():
        if unmatched[i] and unmatched[j]:
            unmatched[i] = False
            unmatched[j] = False
            matching.append((i, j))
    return np.transpose(matching)


class Pairwise:
    """The criterion, for outcomes with the signs q and ``pairs`` of units (i, j) in two rows."""

    sees_correlations = True

    def __init__(self, process: Process, q: Array, pairs: Array) -> None:
        self._n = len(q)
        self._i, self._j = pairs
        self._qi, self._qj = q[pairs]
        is_unpaired = np.bincount(pairs.ravel(), minlength=len(q)) == 0
        self._unpaired = Marginal(PROBIT, np.where(is_unpaired, q, 0))
        self._correlations = link_correlations(process, self._i, self._j)

    def value(self, latent: Latent, z: Array) -> float:
        return float(log_cdf2(*self._arguments(latent, z)).sum()) + self._unpaired.value(latent, z)

    def derivatives(self, latent: Latent, z: Array, x: Array) -> tuple[float, Array, Array]:
        a, b, r = self._arguments(latent, z)
        log_prob, d_a, d_b, d_r = log_cdf2_gradient(a, b, r)
        # Minus the second derivatives of log Φ₂ by zᵢ and zⱼ, which follow from its first.
        curvature_ii = d_a * (a + d_a) + r * d_r
        curvature_jj = d_b * (b + d_b) + r * d_r
        curvature_ij = self._qi * self._qj * (d_a * d_b - d_r)

        value, gradient, curvature = self._unpaired.derivatives(latent, z, x)
        gradient += self._sum_by_unit(self._qi * d_a, self._qj * d_b) @ x
        curvature += self._quadratic_form(x, curvature_ii, curvature_jj, curvature_ij)
        return value + log_prob.sum(), gradient, curvature

    def scores_and_information(self, latent: Latent, z: Array, index_jacobian: Array) -> tuple[Array, Array]:
        """Each unit's share of the gradient by (β, θ), and the expected information.

        Both come from the pairs' by (zᵢ, zⱼ, r), by the chain rule. A pair's score through r is shared equally
        between its two units.

        Parameters
        ----------
        index_jacobian
            The derivatives of z by (β, θ).
        """
        r = self._correlations(latent)
        r_jacobian = np.array(
            [(self._correlations(perturbed) - r) / step for perturbed, step in perturbations(latent)]
        )
        (score_i, score_j, score_r), pair_information = self._pair_scores_and_information(z, r)

        scores, information = self._unpaired.scores_and_information(z, index_jacobian)
        scores += index_jacobian * self._sum_by_unit(score_i, score_j)[:, None]
        information += self._quadratic_form(
            index_jacobian, pair_information[0, 0], pair_information[1, 1], pair_information[0, 1]
        )

        k = index_jacobian.shape[1] - len(latent.theta)  # only θ moves r
        information[k:, k:] += (r_jacobian * pair_information[2, 2]) @ r_jacobian.T
        for column, r_slope in enumerate(r_jacobian, start=k):
            half_score = score_r * r_slope / 2
            scores[:, column] += self._sum_by_unit(half_score, half_score)
            by_unit = self._sum_by_unit(pair_information[0, 2] * r_slope, pair_information[1, 2] * r_slope)
            cross_term = by_unit @ index_jacobian
            information[column] += cross_term
            information[:, column] += cross_term
        return scores, information

    def _pair_scores_and_information(self, z: Array, r: Array) -> tuple[Array, Array]:
        """Each pair's score by (zᵢ, zⱼ, r), shaped (3, pairs), and its variance over the four outcomes."""
        scores = np.zeros((3, len(r)))
        information = np.zeros((3, 3, len(r)))
        for qi, qj in product((-1, 1), repeat=2):
            log_prob, d_a, d_b, d_r = log_cdf2_gradient(qi * z[self._i], qj * z[self._j], qi * qj * r)
            score = np.array([qi * d_a, qj * d_b, qi * qj * d_r])
            information += score * score[:, None] * np.exp(log_prob)
            happened = (self._qi == qi) & (self._qj == qj)
            scores += np.where(happened, score, 0)
        return scores, information

    def _arguments(self, latent: Latent, z: Array) -> tuple[Array, Array, Array]:
        """Those of Φ₂: qᵢzᵢ, qⱼzⱼ and qᵢqⱼrᵢⱼ."""
        return self._qi * z[self._i], self._qj * z[self._j], self._qi * self._qj * self._correlations(latent)

    def _sum_by_unit(self, for_i: Array, for_j: Array) -> Array:
        """The totals of what the pairs give to their first and their second unit."""
        return np.bincount(self._i, for_i, self._n) + np.bincount(self._j, for_j, self._n)

    def _quadratic_form(self, x: Array, ii: Array, jj: Array, ij: Array) -> Array:
        """Σ (xᵢ xⱼ) [[ii, ij], [ij, jj]] (xᵢ xⱼ)' over the pairs."""
        off_diagonal = sparse.coo_array((ij, (self._i, self._j)), (self._n, self._n))
        cross_term = x.T @ (off_diagonal @ x)
        return (x.T * self._sum_by_unit(ii, jj)) @ x + cross_term + cross_term.T


@serial_blas()
def fit_pairwise(
    process: Process, x: Array, y: Array, variance: LongRunVariance, *, pairs: Array
) -> Estimate:
    """Maximize the pairwise pseudo-likelihood, with sandwich errors.

    Parameters
    ----------
    x, y
        The regressors, and the outcomes as 0, 1 or NaN.
    variance
        How the units' scores may be correlated.
    pairs
        From ``linked_pairs`` or ``disjoint_pairs``.
    """
    model = IndexModel(process, x, y, PROBIT)
    criterion = Pairwise(process, signs(y), pairs)
    optimum = model.maximize(criterion)
    scores, information = criterion.scores_and_information(optimum.latent, *model.jacobian_at(optimum))
    cov = sandwich(information, scores, variance)

    are_disjoint = np.bincount(pairs.ravel()).max() == 1
    kind = "disjoint pairs" if are_disjoint else "pairs"
    description = f"{pairs.shape[1]:,} {kind}"
    method = f"pairwise pseudo-likelihood, {description}"
    estimate = model.estimate(optimum, cov, variance, method, warnings=[])
    return replace(estimate, llf=optimum.value, objective=f"pairwise pseudo-log-likelihood ({description})")
