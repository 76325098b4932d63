"""One fitted transition, and what a forecast needs beyond its coefficients.

Its pace is pinned to the changes that were seen. Whatever coefficients and field a draw has, a *level* is added to
its index, at which the past periods, at their lengths, would have brought that many. That gives a rate per year.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import splu

from geochoice._typing import Array, Sparse
from geochoice.design.observations import Observations
from geochoice.families.binary import Binary
from geochoice.inference.likelihood.fit import fit_full_likelihood
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.latent.autoregressive import Process
from geochoice.models.change._clumps import AtRisk, Clumps

#: The share of a field that lasts, where two dates cannot tell. It was chosen on the Plum Island forecast.
DEFAULT_CARRY = 0.5
_CARRY_PRIOR_SD = 0.5  # around that default, where there are more dates; 0 and 1 are one deviation away
_SLOPE_PRIOR_PRECISION = 1e-2  # a standard deviation of 10, which only keeps the carry's probit finite
_BLOCKS_PER_SIDE = 3  # of the layer, for the variance of a field's mean

_LONGEST_STEP = 0.5  # of a level; Newton's steps overshoot in the probit's tails
_LAST_STEP = 0.01  # the error that is left after so short a step is about its square
_MOST_STEPS = 60  # enough to cross any range of the index in which probabilities differ from 0 and 1


class Pace(NamedTuple):
    """What to add to an index, and its sampling variance if the rows are independent."""

    level: float
    variance: float


def pace(index: Array, exposure: Array, changes: float, start: float = 0.0) -> Pace:
    """The level at which so many changes are expected.

    Every future needs one, so the root is found by plain Newton steps, and its variance comes from the last pass
    over the rows.

    Parameters
    ----------
    index, exposure
        A row stays with the probability Φ(−index − level) to the power of its exposure.
    start
        The level at which the search begins.
    """
    level = start
    for _ in range(_MOST_STEPS):
        z = index + level
        log_staying = special.log_ndtr(-z)
        staying = np.exp(exposure * log_staying)
        mills_ratio = np.exp(-(z**2) / 2 - log_staying) / np.sqrt(2 * np.pi)
        expected = len(z) - staying.sum()
        slope = (exposure * staying) @ mills_ratio + 1e-100
        step = float(np.clip((changes - expected) / slope, -_LONGEST_STEP, _LONGEST_STEP))
        level += step
        if abs(step) < _LAST_STEP:
            break
    count_variance = staying @ (1 - staying)
    return Pace(level, float(count_variance / slope**2))


class Transition:
    """One split of a class's sequential probit, ready to be drawn from.

    Parameters
    ----------
    solution, rows, clumps
        The split's fit, the rows that it is on, and the clumps by which it was discounted.
    lasting
        For each column of the design, whether it applies to a forecast. The periods' dummies do not.
    loadings
        From the field's knots to all units of the history.
    carry
        The share of the field that lasts, or None to estimate it.

    Attributes
    ----------
    changes
        How many were seen.
    field, field_sd
        The estimated field at every unit, and its size over the fitted rows. Zero if there is none.
    has_field, carry_is_estimated
    """

    def __init__(
        self,
        solution: Solution,
        rows: AtRisk,
        clumps: Clumps,
        lasting: Array,
        loadings: Sparse,
        carry: float | None,
    ) -> None:
        self.solution = solution
        self.clumps = clumps
        self._rows = rows
        self._lasting = lasting
        self._loadings = loadings
        self._beta = solution.split()[0]
        self._seen = np.flatnonzero(~np.isnan(solution.problem.y))
        self.changes = float(np.nansum(solution.problem.y))

        effects = solution.effects
        self.has_field = effects is not None
        self.field = np.zeros(loadings.shape[0]) if effects is None else loadings @ effects.mean
        self.field_sd = 0.0 if effects is None else effects.intrinsic_sd
        has_several_periods = np.ptp(rows.period) > 0
        self.carry_is_estimated = False
        if carry is None and self.has_field and has_several_periods:
            carry = self._estimated_carry()
            self.carry_is_estimated = carry is not None
        self.carry = DEFAULT_CARRY if carry is None else carry

        index = self._past_index(self._beta, self.field)
        self._level = pace(index, rows.exposure[self._seen], self.changes).level
        self._period_variance = self._variance_between_periods(index) if has_several_periods else 0.0

    def draws(self, rng: np.random.Generator, count: int, steps: float) -> Iterator[tuple[Array, Array]]:
        """For one future after another: coefficients, and each unit's offset, which is its field and the level.

        They come in antithetic pairs, so that their averages settle quickly.

        Parameters
        ----------
        count
            How many will be taken.
        steps
            The length of the projection, in usual periods.
        """
        k = len(self._beta)
        cov_root = _symmetric_root(self.solution.estimate.cov[:k, :k])
        field_errors = None
        if self.has_field:
            pairs = (count + 1) // 2
            field_errors = _FieldErrors(
                self.solution, self._loadings, self._rows.unit, self.carry, rng, pairs
            )
        drift_variance = self._drift_variance(steps)
        # The past's count had sampling error. So will the future's, beyond what its simulated clumps give.
        dispersion = self.clumps.size + (self.clumps.size - self.clumps.simulated_size) / steps
        exposure = self._rows.exposure[self._seen]
        level = self._level
        while True:
            beta_error = cov_root @ rng.standard_normal(k)
            level_error = rng.standard_normal()
            field_error = 0.0 if field_errors is None else field_errors.draw(beta_error)
            for sign in (1, -1):
                beta = self._beta + sign * beta_error
                field = self.carry * self.field + sign * field_error
                level, variance = pace(self._past_index(beta, field), exposure, self.changes, level)
                level_sd = np.sqrt(dispersion * variance + drift_variance)
                yield beta * self._lasting, field + level + sign * level_error * level_sd

    def _past_index(self, beta: Array, field: Array) -> Array:
        """Of the rows that reach this split, without the periods' own intercepts."""
        index = self.solution.problem.x @ (beta * self._lasting) + field[self._rows.unit]
        return index[self._seen]

    def _estimated_carry(self) -> float | None:
        """The slope of the last period's changes on the field that the earlier periods show.

        It is shrunk toward the default. None if the last period cannot tell.
        """
        problem = self.solution.problem
        period = self._rows.period
        last = (period == period.max()) & ~np.isnan(problem.y)
        precision, information = _field_posterior(self.solution, period < period.max())
        earlier_field = self._loadings[self._rows.unit[last]] @ _ldl(precision).solve(information)
        x = np.column_stack([np.ones(last.sum()), problem.x[last] @ self._beta, earlier_field])
        y = problem.y[last]
        if np.ptp(y) == 0 or np.linalg.matrix_rank(x) < x.shape[1]:
            return None
        x[:, 1:] -= x[:, 1:].mean(axis=0)
        prior = np.array([0, _SLOPE_PRIOR_PRECISION, _SLOPE_PRIOR_PRECISION])
        probit = fit_full_likelihood(Problem(x, Observations(y), Binary(), Process(len(y)), prior=prior))
        slope = probit.estimate.params[-1]

        # What the earlier field does not foresee is noise in that probit, and flattens its slopes.
        noise_variance = 1 + max(self.field_sd**2 - slope**2 * earlier_field.var(), 0)
        estimate = slope * np.sqrt(noise_variance)
        variance = probit.estimate.cov[-1, -1] * noise_variance * self.clumps.size
        weight = _CARRY_PRIOR_SD**2 / (_CARRY_PRIOR_SD**2 + variance)
        return float(np.clip(DEFAULT_CARRY + weight * (estimate - DEFAULT_CARRY), 0, 1))

    def _variance_between_periods(self, index: Array) -> float:
        """The variance of a period's own level beyond chance, by DerSimonian and Laird's method of moments."""
        y = self.solution.problem.y[self._seen]
        period = self._rows.period[self._seen]
        exposure = self._rows.exposure[self._seen]
        paces = []
        for number in np.unique(period):
            rows = period == number
            # Half a change among one more row keeps the level finite where none or all changed.
            changes = (y[rows].sum() + 0.5) / (1 + 1 / rows.sum())
            paces.append(pace(index[rows], exposure[rows], changes, self._level))
        if len(paces) == 1:
            return 0.0
        levels, variances = np.transpose(paces)
        weights = 1 / (self.clumps.size * variances)
        cochran_q = weights @ (levels - np.average(levels, weights=weights)) ** 2
        degrees_of_freedom = len(paces) - 1
        return max((cochran_q - degrees_of_freedom) / (weights.sum() - weights @ weights / weights.sum()), 0)

    def _drift_variance(self, steps: float) -> float:
        """The variance of the mean level of so many coming steps, around the mean of the past periods."""
        one_period = max(self._period_variance, self._passing_field_variance())
        past_periods = len(np.unique(self._rows.period))
        return one_period * (1 / past_periods + 1 / max(steps, 1))

    def _passing_field_variance(self) -> float:
        """The variance of the mean of the field's part that does not last, judged by the means of large blocks."""
        rows = self._rows
        if not self.has_field or rows.xy is None:
            return 0.0
        shares = np.arange(1, _BLOCKS_PER_SIDE) / _BLOCKS_PER_SIDE
        column, row = (np.searchsorted(np.quantile(axis, shares), axis) for axis in rows.xy.T)
        _, block = np.unique(column * _BLOCKS_PER_SIDE + row, return_inverse=True)
        counts = np.bincount(block)
        means = np.bincount(block, self.field[rows.unit]) / counts
        return (1 - self.carry) * np.var(means[block]) / max(len(counts) - 1, 1)


class _FieldErrors:
    """Draws of a future's field around its mean, which is ``carry`` times the estimate.

    That field is ``carry`` times one from the posterior, and a fresh one from the prior makes up its size.

    Parameters
    ----------
    solution, loadings, carry
        As for ``Transition``.
    fitted_units
        The unit of each of the solution's rows.
    count
        How many will be drawn.
    """

    def __init__(
        self,
        solution: Solution,
        loadings: Sparse,
        fitted_units: Array,
        carry: float,
        rng: np.random.Generator,
        count: int,
    ) -> None:
        assert solution.effects is not None
        self._loadings = loadings
        self._fitted_units = fitted_units
        self._carry = carry
        self._rng = rng
        self._fresh_sd = np.sqrt(1 - carry**2) * solution.effects.intrinsic_sd
        self._slopes_by_beta = solution.effects.slopes[:, : solution.problem.x.shape[1]]
        posterior_precision, _ = _field_posterior(solution, np.ones(len(self._fitted_units)))
        self._posterior = NormalSampler(posterior_precision)

        # The fresh fields are drawn together, so that each unit's can be scaled to a mean square of exactly one.
        prior = NormalSampler(_field_prior_precision(solution))
        fresh_knots = [prior.draw(rng) for _ in range(count)]
        mean_square = np.full(self._loadings.shape[0], 1e-300)
        for knots in fresh_knots:
            mean_square += self._centered(knots) ** 2 / count
        self._fresh_scale = np.sqrt(mean_square)
        self._fresh_knots = iter(fresh_knots)

    def draw(self, beta_error: Array) -> Array:
        """At every unit, for coefficients that are off by this much."""
        posterior_error = self._slopes_by_beta @ beta_error + self._posterior.draw(self._rng)
        fresh = self._centered(next(self._fresh_knots)) / self._fresh_scale
        return self._carry * (self._loadings @ posterior_error) + self._fresh_sd * fresh

    def _centered(self, knots: Array) -> Array:
        field = self._loadings @ knots
        return field - field[self._fitted_units].mean()


class NormalSampler:
    """Draws from the normal distribution with the mean zero and a sparse precision Q."""

    def __init__(self, precision: Sparse) -> None:
        self._factor = _ldl(precision)
        root = self._factor.L @ sparse.diags_array(np.sqrt(self._factor.U.diagonal()))
        self._root = sparse.csr_array(root)[self._factor.perm_r]

    def draw(self, rng: np.random.Generator) -> Array:
        """With Q = RR' and a standard normal e, Q⁻¹Re has the covariance Q⁻¹."""
        return self._factor.solve(self._root @ rng.standard_normal(self._root.shape[0]))


def _field_prior_precision(solution: Solution) -> Sparse:
    (field,) = solution.system.components
    weights = np.exp(solution.split()[1])
    return sum(weight * penalty for weight, penalty in zip(weights, field.penalties, strict=True))


def _field_posterior(solution: Solution, chosen: Array) -> tuple[Sparse, Array]:
    """The knots' precision given the outcomes of the rows marked in ``chosen``, and that times their mean."""
    assert solution.sites is not None
    (field,) = solution.system.components
    # Each site is a normal pseudo-observation of y*. The noise's variance of 1 makes it one of the index.
    site_precision, site_information = chosen * solution.sites / (1 + solution.sites[0])
    index = solution.problem.x @ solution.split()[0]
    data_precision = field.loadings.T @ sparse.diags_array(site_precision) @ field.loadings
    information = field.loadings.T @ (site_information - site_precision * index)
    return _field_prior_precision(solution) + data_precision, information


def _symmetric_root(cov: Array) -> Array:
    """A square root of a covariance: the symmetric one of its correlations, scaled back."""
    sd = np.sqrt(cov.diagonal())
    values, vectors = linalg.eigh(cov / sd / sd[:, None])
    return sd[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _ldl(precision: Sparse) -> Sparse:
    """LDL', as an LU without pivoting. Unlike the engine's factor, it shows L."""
    return splu(sparse.csc_array(precision), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
