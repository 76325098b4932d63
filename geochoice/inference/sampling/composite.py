"""The weighted likelihood of single units and of pairs of neighbors, for any family with a lag or an error.

The full likelihood is no sum over units, so it has no place for weights. This criterion is one:

    Σᵢ wᵢ log p(yᵢ) + c Σᵢⱼ wᵢwⱼ log [p(yᵢ | yⱼ) / p(yᵢ)]

Each sum estimates that of the population, if units were sampled independently (Manski and Lerman, "The estimation of
choice probabilities from choice based samples"). For p(yᵢ | yⱼ), y*ⱼ given yⱼ is taken as normal with its true mean and
variance, as in expectation propagation. That is exact where yⱼ is a measurement. Without dependence the second sum
is zero, so the criterion can be compared with that of independent units.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geochoice._errors import InputError, Option
from geochoice._typing import Array
from geochoice.families.dispersed import Dispersed, raise_if_dispersion_vanishes
from geochoice.families.likelihood import Likelihood
from geochoice.inference.likelihood.problem import Problem
from geochoice.inference.sampling.differences import STEP, central_differences
from geochoice.inference.sampling.weighted import own_steps
from geochoice.latent.local_errors import link_correlations

_FEWEST_PAIRS = 30  # fewer say too little of a correlation for a normal interval
_KEPT_THETAS = 7  # as many as the differences in two spatial parameters visit


class Terms(NamedTuple):
    """The terms of the criterion: first each unit with an outcome alone, and then each given a neighbor.

    Attributes
    ----------
    units, neighbors, weights
        For each term. A unit that stands alone is its own neighbor.
    single_count
        How many stand alone.
    """

    units: Array
    neighbors: Array
    weights: Array
    single_count: int

    @property
    def pair_count(self) -> int:
        return (len(self.units) - self.single_count) // 2


def composite_terms(problem: Problem) -> Terms:
    """The terms for a problem.

    Half of all weight goes to the pairs, as in the pairwise likelihood of a whole layer. A model that is not quite true
    then has the same estimand at any rate of sampling. Where pairs are scarce, each gets half of a unit's weight.
    """
    observations = problem.observations
    seen = observations.seen
    powers = problem.weighted_family().powers(observations)
    singles = np.flatnonzero(seen)
    links = sparse.coo_array(sum(abs(w) + abs(w.T) for w in problem.process.weights))
    used = seen[links.row] & seen[links.col] & problem.uses_pairs  # each pair twice, once from either end
    if problem.process.error is not None and used.sum() < 2 * _FEWEST_PAIRS:
        raise InputError(
            f"Only {used.sum() // 2:,} pairs of neighbors were both sampled, which is too few to estimate a spatial "
            "error. Leave out ",
            Option("error"),
            ", and use ",
            Option("cov", "hac"),
            ".",
        )
    units = links.row[used]
    neighbors = links.col[used]
    pair_weights = powers[units] * powers[neighbors]
    if len(units):
        pair_weights *= min(len(units), len(singles)) * powers[seen].mean() / (2 * pair_weights.sum())
    # A pair's term divides by its unit's own probability, which takes that much weight off the unit alone.
    single_weights = powers - np.bincount(units, pair_weights, len(seen))
    weights = np.r_[single_weights[seen], pair_weights]
    return Terms(np.r_[singles, units], np.r_[singles, neighbors], weights, len(singles))


class _AtTheta(NamedTuple):
    """S⁻¹X, each unit's standard deviation for a noise of 1, and each pair's correlation."""

    x: Array
    sd: Array
    correlations: Array


class _Values(NamedTuple):
    """For each term: the log-likelihood, and its slopes by the unit's and the neighbor's mean.

    ``information`` is by the term's own mean, and ``carry_over`` is that mean's slope by the neighbor's.
    """

    log_likelihood: Array
    by_unit: Array
    by_neighbor: Array
    information: Array
    carry_over: Array

    def followed_by(self, other: _Values) -> _Values:
        return _Values(*np.hstack([self, other]))

    def times(self, weights: Array) -> _Values:
        return self._replace(
            log_likelihood=weights * self.log_likelihood,
            by_unit=weights * self.by_unit,
            by_neighbor=weights * self.by_neighbor,
            information=weights * self.information,
        )


class Composite:
    """The criterion as a function of β, the spatial parameters and the family's own. ``x`` is the problem's basis."""

    def __init__(self, problem: Problem, x: Array, terms: Terms) -> None:
        self._problem = problem
        self._x = x
        self._terms = terms
        self._singles = terms.units[: terms.single_count]
        self._units = terms.units[terms.single_count :]
        self._neighbors = terms.neighbors[terms.single_count :]
        self._neighbor_terms = np.searchsorted(self._singles, self._neighbors)
        family = problem.family
        has_noise = family.scaled or not isinstance(family, Dispersed)
        self._correlations = None
        if has_noise and terms.pair_count:
            self._correlations = link_correlations(problem.process, self._units, self._neighbors)
        self._at_theta = lru_cache(_KEPT_THETAS)(self._compute_at_theta)

    def _compute_at_theta(self, *theta: float) -> _AtTheta:
        latent = self._problem.process.at(np.array(theta))
        correlations = (
            np.zeros(len(self._units)) if self._correlations is None else self._correlations(latent)
        )
        return _AtTheta(latent.solve_s(self._x), latent.sd, correlations)

    def _values(self, beta: Array, others: Array) -> tuple[_Values, Array]:
        """The weighted terms, and S⁻¹X. ``others`` are all parameters after β."""
        family = self._problem.family
        theta, own = np.split(others, [len(self._problem.process.names)])
        x, relative_sd, r = self._at_theta(*theta)
        mean = x @ beta
        sd = family.scale(own) * relative_sd

        def likelihood(units: Array) -> Likelihood:
            return Likelihood(family, self._problem.observations.take(units), family.ancillary(own))

        single_sd = sd[self._singles]
        alone = likelihood(self._singles).tilted(mean[self._singles], single_sd)
        values = _Values(
            log_likelihood=alone.log_z,
            by_unit=alone.mean / single_sd,
            by_neighbor=np.zeros(len(single_sd)),
            information=(1 - alone.variance) / single_sd**2,
            carry_over=np.zeros(len(single_sd)),
        )
        if len(self._units):
            of_neighbor = self._neighbor_terms
            unit_sd = sd[self._units]
            neighbor_sd = sd[self._neighbors]
            explained = 1 - alone.variance[of_neighbor]
            given_mean = mean[self._units] + r * unit_sd * alone.mean[of_neighbor]
            given_sd = unit_sd * np.sqrt(1 - r**2 * explained)
            given = likelihood(self._units).tilted(given_mean, given_sd)
            by_mean = given.mean / given_sd
            information = (1 - given.variance) / given_sd**2
            by_variance = (by_mean**2 - information) / 2
            carry_over = -r * unit_sd * explained / neighbor_sd
            variance_slope = (r * unit_sd) ** 2 * alone.third[of_neighbor] / neighbor_sd
            by_neighbor = by_mean * carry_over + by_variance * variance_slope
            values = values.followed_by(_Values(given.log_z, by_mean, by_neighbor, information, carry_over))
        return values.times(self._terms.weights), x

    def _by_means(self, values: _Values) -> Array:
        """The criterion's slope by each unit's mean."""
        n = len(self._x)
        terms = self._terms
        return np.bincount(terms.units, values.by_unit, n) + np.bincount(
            terms.neighbors, values.by_neighbor, n
        )

    def derivatives(self, params: Array, *, by_unit: bool = False) -> tuple[float, Array, Array]:
        """The value, gradient and minus the Hessian. With ``by_unit`` the gradient has a row for each unit."""
        problem = self._problem
        terms = self._terms
        n, k = self._x.shape
        beta, others = np.split(params, [k])
        theta, own = np.split(others, [len(problem.process.names)])

        def evaluate(others: Array) -> tuple[float, Array]:
            values, x = self._values(beta, others)
            return values.log_likelihood.sum(), np.r_[self._by_means(values) @ x, values.log_likelihood]

        steps = np.r_[STEP * (problem.process.bounds - np.abs(theta)), own_steps(problem.family, own)]
        slopes, hessian = central_differences(evaluate, others, steps)
        by_others = np.reshape(slopes, (len(others), k + len(terms.units))).T
        cross, term_scores = np.split(by_others, [k])

        values, x = self._values(beta, others)
        rows = np.tile(np.arange(len(terms.units)), 2)
        ends = np.r_[terms.units, terms.neighbors]
        shape = len(terms.units), n
        to_terms = sparse.csr_array((np.r_[np.ones(shape[0]), values.carry_over], (rows, ends)), shape)
        # As for Gauss and Newton, this leaves out second derivatives of a term's mean, whose part has mean zero.
        of_beta = x.T @ (to_terms.T @ (values.information[:, None] * (to_terms @ x)))
        information = np.block([[of_beta, -cross], [-cross.T, -hessian]])

        value = float(values.log_likelihood.sum())
        if by_unit:
            halves = sparse.csr_array((np.full(len(rows), 0.5), (rows, ends)), shape)
            return value, np.c_[x * self._by_means(values)[:, None], halves.T @ term_scores], information
        gradient = np.r_[self._by_means(values) @ x, term_scores.sum(axis=0)]
        raise_if_dispersion_vanishes(problem.family, problem.observations, own, gradient[k + len(theta) :])
        return value, gradient, information
