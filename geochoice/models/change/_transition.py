"""One fitted transition, and what a forecast needs beyond its coefficients.

Whatever coefficients and field a draw has, a *level* is added to its index, at which the past periods, at their
lengths, would have brought as many changes as that draw's pace asks for. That gives a rate per year.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from geochoice._typing import Array, Sparse
from geochoice.inference.likelihood.problem import Solution
from geochoice.latent.component import Component
from geochoice.latent.drift import Drift
from geochoice.models.change._clumps import AtRisk, Clumps
from geochoice.models.change._pace import Pace, level_for, staying_and_slopes

#: The share of a field that lasts, where two dates cannot tell. It was chosen on the Plum Island forecast.
DEFAULT_CARRY = 0.5
_BLOCKS_PER_SIDE = 3  # of the layer, for the variance of a field's mean


@dataclass(frozen=True, eq=False)
class _Pattern:
    """The field or the drift, as it bears on a forecast.

    Attributes
    ----------
    component, psi
        It, and its estimated parameters.
    loadings, values
        From its effects to all units of the history, and its estimate there. The drift's are of the last period.
    sd
        Its size over the fitted rows.
    carry
        The share of it that reaches the next period.
    """

    component: Component
    psi: Array
    loadings: Sparse
    values: Array
    sd: float
    carry: float

    def carried(self, steps: float) -> float:
        """The mean share of it that reaches so many periods. Only the drift fades further."""
        if not isinstance(self.component, Drift):
            return self.carry
        durations = np.diff(np.r_[np.arange(np.ceil(steps)), steps])
        return float(np.average(self.carry ** np.arange(1, len(durations) + 1), weights=durations))

    @property
    def prior_precision(self) -> Sparse:
        weights, _ = self.component.penalty_weights(self.psi)
        return sum(
            weight * penalty for weight, penalty in zip(weights, self.component.penalties, strict=True)
        )


def _patterns(solution: Solution, loadings: Mapping[str, Sparse], field_carry: float) -> list[_Pattern]:
    """Those that the data showed. ``loadings`` is as for ``Transition``."""
    if solution.effects is None:
        return []
    system = solution.system
    patterns = []
    for position, component in enumerate(system.components):
        psi = solution.split()[1][system.parameter_slices[position]]
        in_state = system.state_slices[position]
        effects = slice(in_state.start - system.n, in_state.stop - system.n)
        to_units = loadings[component.key]
        values = to_units @ solution.effects.mean[effects]
        carry = component.persistence(psi) if isinstance(component, Drift) else field_carry
        patterns.append(_Pattern(component, psi, to_units, values, solution.effects.sd[position], carry))
    return patterns


class Transition:
    """One split of a class's sequential probit, ready to be drawn from.

    Parameters
    ----------
    solution, rows, clumps
        The split's fit, the rows that it is on, and the clumps by which it was discounted.
    lasting
        For each column of the design, whether it applies to a forecast. The periods' dummies do not.
    loadings, unit_count
        By the key of each component of the fit, from its effects to all units of the history in the last period;
        and the number of those units.
    carry
        The share of the field that lasts. If the fit has a drift, the field lasts whole and this is not used.

    Attributes
    ----------
    changes
        How many were seen.
    field, field_sd, carry
        The estimated field and last drift together at every unit, their size over the fitted rows, and the share of
        their variance that reaches the next period. The first two are zero if there is neither.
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
        loadings: Mapping[str, Sparse],
        unit_count: int,
        carry: float | None,
    ) -> None:
        self.solution = solution
        self.clumps = clumps
        self._rows = rows
        self._lasting = lasting
        self._beta = solution.split()[0]
        self._seen = np.flatnonzero(~np.isnan(solution.problem.y))
        self.changes = float(np.nansum(solution.problem.y))

        self.carry_is_estimated = Drift.key in loadings
        self.carry = DEFAULT_CARRY if carry is None else carry
        self._patterns = _patterns(solution, loadings, 1.0 if self.carry_is_estimated else self.carry)
        self.has_field = bool(self._patterns)
        self.field = sum((pattern.values for pattern in self._patterns), np.zeros(unit_count))
        variances = [pattern.sd**2 for pattern in self._patterns]
        self.field_sd = float(np.sqrt(sum(variances)))
        if self.has_field and self.carry_is_estimated:
            self.carry = float(np.average([pattern.carry for pattern in self._patterns], weights=variances))

        index = self._past_index(self._beta, self._carried_field(1))
        self._level = level_for(index, rows.exposure[self._seen], self.changes)
        self.pace = self._pace(index + self._level)

    def draws(self, rng: np.random.Generator, booms: Array, steps: float) -> Iterator[tuple[Array, Array]]:
        """For one future after another: coefficients, and each unit's offset, which is its field and the level.

        Their errors come in antithetic pairs, so that their averages settle quickly.

        Parameters
        ----------
        booms, steps
            As for ``Pace.factors``.
        """
        count = len(booms)
        k = len(self._beta)
        cov_root = _symmetric_root(self.solution.estimate.cov[:k, :k])
        field_errors = None
        if self.has_field:
            pairs = (count + 1) // 2
            field_errors = _FieldErrors(self.solution, self._patterns, self._rows.unit, steps, rng, pairs)
        carried_field = self._carried_field(steps)
        unsimulated = 1 - self.clumps.simulated_size / self.clumps.size
        factors = self.pace.factors(rng, booms, steps, unsimulated)
        exposure = self._rows.exposure[self._seen]
        level = self._level
        for first in range(0, count, 2):
            beta_error = cov_root @ rng.standard_normal(k)
            field_error = 0.0 if field_errors is None else field_errors.draw(beta_error)
            for sign, factor in zip((1, -1), factors[first : first + 2], strict=False):
                beta = self._beta + sign * beta_error
                field = carried_field + sign * field_error
                changes = self.pace.changes_at(factor)
                level = level_for(self._past_index(beta, field), exposure, changes, level)
                yield beta * self._lasting, field + level

    @property
    def effect_count(self) -> int:
        """Of its field and drift."""
        return sum(pattern.component.size for pattern in self._patterns)

    def _past_index(self, beta: Array, field: Array) -> Array:
        """Of the rows that reach this split, without the periods' own intercepts."""
        index = self.solution.problem.x @ (beta * self._lasting) + field[self._rows.unit]
        return index[self._seen]

    def _carried_field(self, steps: float) -> Array:
        """What is expected of the field and the drift over so many coming periods, at every unit."""
        carried = (pattern.carried(steps) * pattern.values for pattern in self._patterns)
        return sum(carried, np.zeros(len(self.field)))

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
        variance = 0.0
        for pattern in self._patterns:
            means = np.bincount(block, pattern.values[rows.unit]) / counts
            variance += (1 - pattern.carry) * np.var(means[block])
        return variance / max(len(counts) - 1, 1)


class _FieldErrors:
    """Draws of a future's field and drift together, around their mean.

    Each is its carried share of one from the posterior, and a fresh one from the prior makes up its size.

    Parameters
    ----------
    fitted_units
        The unit of each of the solution's rows.
    steps
        The length of the projection, in usual periods.
    count
        How many will be drawn.
    """

    def __init__(
        self,
        solution: Solution,
        patterns: Sequence[_Pattern],
        fitted_units: Array,
        steps: float,
        rng: np.random.Generator,
        count: int,
    ) -> None:
        assert solution.effects is not None
        self._rng = rng
        shares = [pattern.carried(steps) for pattern in patterns]
        pairs = list(zip(patterns, shares, strict=True))
        self._carried_loadings = sparse.hstack([share * pattern.loadings for pattern, share in pairs], "csr")
        self._slopes_by_beta = solution.effects.slopes[:, : solution.problem.x.shape[1]]
        self._posterior = NormalSampler(_posterior_precision(solution, patterns))
        self._fresh = [
            _fresh_fields(pattern, np.sqrt(1 - share**2) * pattern.sd, fitted_units, rng, count)
            for pattern, share in pairs
            if share < 1
        ]

    def draw(self, beta_error: Array) -> Array:
        """At every unit, for coefficients that are off by this much."""
        posterior_error = self._slopes_by_beta @ beta_error + self._posterior.draw(self._rng)
        return self._carried_loadings @ posterior_error + sum(next(fields) for fields in self._fresh)


def _fresh_fields(
    pattern: _Pattern, sd: float, fitted_units: Array, rng: np.random.Generator, count: int
) -> Iterator[Array]:
    """So many from the prior, at every unit. They are drawn together, so that each unit's have exactly this ``sd``."""

    def centered(effects: Array) -> Array:
        field = pattern.loadings @ effects
        return field - field[fitted_units].mean()

    prior = NormalSampler(pattern.prior_precision)
    drawn = [prior.draw(rng) for _ in range(count)]
    mean_square = sum(centered(effects) ** 2 for effects in drawn) / count
    scale = sd / np.sqrt(mean_square + 1e-300)
    return (scale * centered(effects) for effects in drawn)


class NormalSampler:
    """Draws from the normal distribution with the mean zero and a sparse precision Q."""

    def __init__(self, precision: Sparse) -> None:
        self._factor = _ldl(precision)
        root = self._factor.L @ sparse.diags_array(np.sqrt(self._factor.U.diagonal()))
        self._root = sparse.csr_array(root)[self._factor.perm_r]

    def draw(self, rng: np.random.Generator) -> Array:
        """With Q = RR' and a standard normal e, Q⁻¹Re has the covariance Q⁻¹."""
        return self._factor.solve(self._root @ rng.standard_normal(self._root.shape[0]))


def _posterior_precision(solution: Solution, patterns: Sequence[_Pattern]) -> Sparse:
    """Of all the effects, given the outcomes."""
    assert solution.sites is not None
    # Each site is a normal pseudo-observation of y*. The noise's variance of 1 makes it one of the index.
    site_precision = solution.sites[0] / (1 + solution.sites[0])
    loadings = solution.system.loadings
    data_precision = loadings.T @ sparse.diags_array(site_precision) @ loadings
    return sparse.block_diag([pattern.prior_precision for pattern in patterns]) + data_precision


def _symmetric_root(cov: Array) -> Array:
    """A square root of a covariance: the symmetric one of its correlations, scaled back."""
    sd = np.sqrt(cov.diagonal())
    values, vectors = linalg.eigh(cov / sd / sd[:, None])
    return sd[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _ldl(precision: Sparse) -> Sparse:
    """LDL', as an LU without pivoting. Unlike the engine's factor, it shows L."""
    return splu(sparse.csc_array(precision), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
