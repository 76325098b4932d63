"""The pairwise pseudo-likelihood of the probit (Wang): Σ log Φ₂(qᵢzᵢ, qⱼzⱼ; qᵢqⱼrᵢⱼ) over pairs of neighbors.

A unit that is in no pair adds its marginal term.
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
from geochoice.inference.methods.index import IndexModel, index_slopes, nudges, residuals
from geochoice.inference.methods.marginal import Marginal
from geochoice.latent.autoregressive import Latent, Process
from geochoice.latent.local_errors import link_correlations
from geochoice.linalg import serial_blas


def linked_pairs(graphs: Sequence[Sparse], seen: Array) -> tuple[Array, Array]:
    """Every two units with an outcome that a link joins, once, as two rows; and the links' strengths."""
    links = sparse.triu(sum((w + w.T) / w.sum(axis=1).max() for w in graphs), format="coo")
    both = seen[links.row] & seen[links.col]
    if not both.any():
        raise InputError("No two neighbors both have an outcome, so there are no pairs. Use another method.")
    return np.array([links.row[both], links.col[both]], np.intp), links.data[both]


def disjoint_pairs(pairs: Array, strengths: Array, coordinates: Array | None, ranks: Array) -> Array:
    """A greedy matching: the strongest links first, of those the shortest, and then by the units' ranks."""
    keys = [ranks[pairs].max(axis=0), ranks[pairs].min(axis=0)]
    if coordinates is not None:
        lengths = np.linalg.norm(coordinates[pairs[0]] - coordinates[pairs[1]], axis=1)
        keys.append(np.round(np.log(lengths + 1e-300) + np.pi, 5))  # equal but for rounding is a tie
    order = np.lexsort([*keys, -np.round(np.log(strengths), 9)])
    free = [True] * len(ranks)
    chosen = []
    for i, j in pairs.T[order].tolist():
        if free[i] and free[j]:
            free[i] = free[j] = False
            chosen.append((i, j))
    return np.transpose(chosen)


class Pairwise:
    """The criterion, for outcomes with the signs q."""

    sees_correlations = True

    def __init__(self, process: Process, q: Array, pairs: Array) -> None:
        (self._i, self._j) = pairs
        self._n = len(q)
        self._qi, self._qj = q[pairs]
        self._alone = q * (np.bincount(pairs.ravel(), minlength=len(q)) == 0)
        self._marginal = Marginal(PROBIT, self._alone)
        self._correlations = link_correlations(process, *pairs)

    def _signed(self, latent: Latent, z: Array) -> tuple[Array, Array, Array]:
        return self._qi * z[self._i], self._qj * z[self._j], self._qi * self._qj * self._correlations(latent)

    def _by_unit(self, first: Array, second: Array) -> Array:
        """The totals of what the pairs give to their first and their second unit."""
        return np.bincount(self._i, first, self._n) + np.bincount(self._j, second, self._n)

    def _across(self, values: Array) -> Sparse:
        return sparse.coo_array((values, (self._i, self._j)), (self._n, self._n))

    def _quadratic(self, x: Array, first: Array, second: Array, cross: Array) -> Array:
        """Σ (xᵢ xⱼ) [[first, cross], [cross, second]] (xᵢ xⱼ)' over the pairs."""
        mixed = x.T @ (self._across(cross) @ x)
        return (x.T * self._by_unit(first, second)) @ x + mixed + mixed.T

    def value(self, latent: Latent, z: Array) -> float:
        return float(log_cdf2(*self._signed(latent, z)).sum()) + self._marginal.value(latent, z)

    def derivatives(self, latent: Latent, z: Array, x: Array) -> tuple[float, Array, Array]:
        a, b, r = self._signed(latent, z)
        terms, by_a, by_b, by_r = log_cdf2_gradient(a, b, r)
        value, gradient, curvature = self._marginal.derivatives(latent, z, x)
        gradient += self._by_unit(self._qi * by_a, self._qj * by_b) @ x
        cross = self._qi * self._qj * (by_a * by_b - by_r)
        curvature += self._quadratic(x, by_a * (a + by_a) + r * by_r, by_b * (b + by_b) + r * by_r, cross)
        return value + terms.sum(), gradient, curvature

    def _correlation_slopes(self, latent: Latent) -> Array:
        r = self._correlations(latent)
        return np.array([(self._correlations(moved) - r) / step for moved, step in nudges(latent)])

    def scores_and_information(self, latent: Latent, z: Array, slopes: Array) -> tuple[Array, Array]:
        """Each unit's share of the gradient by (β, θ), and the expected information. ``slopes`` are z's."""
        r = self._correlations(latent)
        r_slopes = self._correlation_slopes(latent)
        k = -len(latent.theta)
        seen = np.zeros((3, len(r)))
        expected = np.zeros((3, 3, len(r)))
        for qi, qj in product((-1, 1), repeat=2):
            terms, *by = log_cdf2_gradient(qi * z[self._i], qj * z[self._j], qi * qj * r)
            score = np.array(by) * [[qi], [qj], [qi * qj]]
            expected += score * score[:, None] * np.exp(terms)
            seen += score * ((self._qi == qi) & (self._qj == qj))
        u, slope = residuals(PROBIT, self._alone, z)
        scores = slopes * (u + self._by_unit(seen[0], seen[1]))[:, None]
        information = self._quadratic(slopes, expected[0, 0], expected[1, 1], expected[0, 1])
        information += (slopes.T * slope) @ slopes
        information[k:, k:] += (r_slopes * expected[2, 2]) @ r_slopes.T
        for column, r_slope in enumerate(r_slopes, k):
            scores[:, column] += self._by_unit(*[seen[2] * r_slope / 2] * 2)
            mixed = self._by_unit(*expected[:2, 2] * r_slope) @ slopes
            information[column] += mixed
            information[:, column] += mixed
        return scores, information


@serial_blas()
def fit_pairwise(
    process: Process, x: Array, y: Array, variance: LongRunVariance, *, pairs: Array
) -> Estimate:
    model = IndexModel(process, x, y, PROBIT)
    criterion = Pairwise(process, signs(y), pairs)
    optimum = model.maximize(criterion)
    z, slopes = index_slopes(optimum.latent, model.x, optimum.coefficients)
    scores, information = criterion.scores_and_information(optimum.latent, z, slopes)
    kind = f"{pairs.shape[1]:,} {'disjoint ' * int(np.bincount(pairs.ravel()).max() == 1)}pairs"
    method = f"pairwise pseudo-likelihood, {kind}"
    estimate = model.estimate(optimum, sandwich(information, scores, variance), variance, method, [])
    return replace(estimate, llf=optimum.value, objective=f"pairwise pseudo-log-likelihood ({kind})")
