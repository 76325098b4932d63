"""One fitted transition, and what a forecast needs beyond its coefficients.

Whatever coefficients and field a draw has, a *level* is added to its index, at which the past periods, at their
lengths, would have brought as many changes as that draw's pace asks for. That gives a rate per year.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from geochoice._typing import Array, Sparse
from geochoice.design.observations import Observations
from geochoice.families.binary import Binary
from geochoice.inference.likelihood.fit import fit_full_likelihood
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.latent.autoregressive import Process
from geochoice.models.change._clumps import AtRisk, Clumps
from geochoice.models.change._pace import Pace, level_for, staying_and_slopes

#: The share of a field that lasts, where two dates cannot tell. It was chosen on the Plum Island forecast.
DEFAULT_CARRY = 0.5
_CARRY_PRIOR_SD = 0.5  # around that default, where there are more dates; 0 and 1 are one deviation away
_SLOPE_PRIOR_PRECISION = 1e-2  # a standard deviation of 10, which only keeps the carry's probit finite
_BLOCKS_PER_SIDE = 3  # of the layer, for the variance of a field's mean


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
    pace
        Its record by period.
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
        self._level = level_for(index, rows.exposure[self._seen], self.changes)
        self.pace = self._pace(index + self._level)

    def draws(self, rng: np.random.Generator, count: int, steps: float) -> Iterator[tuple[Array, Array]]:
        """For one future after another: coefficients, and each unit's offset, which is its field and the level.

        Their errors come in antithetic pairs, so that their averages settle quickly.

        Parameters
        ----------
        count
            How many there are.
        steps
            The length of the projection, in usual periods.
        """
        k = len(self._beta)
        cov_root = _symmetric_root(self.solution.estimate.cov[:k, :k])
        field_errors = None
        if self.has_field:
            pairs = (count + 1) // 2
            field_errors = _FieldErrors(
                self.solution, self._loadings, self._rows.unit, self.carry, self.field_sd, rng, pairs
            )
        unsimulated = 1 - self.clumps.simulated_size / self.clumps.size
        factors = self.pace.factors(rng, count, steps, unsimulated)
        exposure = self._rows.exposure[self._seen]
        for first in range(0, count, 2):
            beta_error = cov_root @ rng.standard_normal(k)
            field_error = 0.0 if field_errors is None else field_errors.draw(beta_error)
            for sign, factor in zip((1, -1), factors[first : first + 2], strict=False):
                beta = self._beta + sign * beta_error
                field = self.carry * self.field + sign * field_error
                changes = self.pace.changes_at(factor)
                level = level_for(self._past_index(beta, field), exposure, changes, self._level)
                yield beta * self._lasting, field + level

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

    def _pace(self, index: Array) -> Pace:
        """From the seen rows' ``index`` at the steady pace."""
        exposure = self._rows.exposure[self._seen]
        _, first_rows, period = np.unique(
            self._rows.period[self._seen], return_index=True, return_inverse=True
        )
        staying, slopes = staying_and_slopes(index, exposure)
        expected = np.bincount(period, 1 - staying)
        share_staying = staying.mean()
        # Units that differ in their probabilities give a count that varies less than a binomial one.
        dispersion = np.mean(staying * (1 - staying)) / (share_staying * (1 - share_staying))
        log_hazard_slope = slopes.mean() / (-share_staying * np.log(share_staying))
        return Pace(
            at_risk=np.bincount(period),
            changes=np.bincount(period, self.solution.problem.y[self._seen]),
            expected=expected * self.changes / expected.sum(),
            exposure=exposure[first_rows],
            dispersion=self.clumps.size * dispersion,
            least_variance=log_hazard_slope**2 * self._passing_field_variance(),
        )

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
    solution, loadings, carry, field_sd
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
        field_sd: float,
        rng: np.random.Generator,
        count: int,
    ) -> None:
        assert solution.effects is not None
        self._loadings = loadings
        self._fitted_units = fitted_units
        self._carry = carry
        self._rng = rng
        self._fresh_sd = np.sqrt(1 - carry**2) * field_sd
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
