"""One fitted transition, and what a forecast needs beyond its coefficients.

Its pace is pinned to the changes that were seen. Whatever coefficients and field a draw has, its intercept is the
one at which the past periods, at their lengths, would have brought that many. That gives a rate per year.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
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

CARRY = 0.5  # the share of a field that lasts, where two dates cannot tell
_CARRY_SD = 0.5  # of the prior around it, where there are more
_BLOCKS = 3  # on a side of the layer


class Pace(NamedTuple):
    """What to add to an index, and its variance if the rows are independent."""

    level: float
    variance: float


def pace(index: Array, exposure: Array, changes: float, level: float = 0.0) -> Pace:
    """The level at which so many changes are expected, searched from ``level``."""
    for _ in range(60):
        z = index + level
        log_stay = special.log_ndtr(-z)
        stay = np.exp(exposure * log_stay)
        slope = (exposure * stay) @ np.exp(-(z**2) / 2 - log_stay) / np.sqrt(2 * np.pi) + 1e-100
        move = float(np.clip((changes - len(z) + stay.sum()) / slope, -0.5, 0.5))
        level += move
        if abs(move) < 0.01:  # what is left is about its square
            break
    return Pace(level, float(stay @ (1 - stay) / slope**2))


class Transition:
    """``loadings`` takes the field's knots to all units, and ``carry`` is None to estimate it."""

    def __init__(
        self, solution: Solution, rows: AtRisk, clumps: Clumps, loadings: Sparse, carry: float | None
    ) -> None:
        self.solution = solution
        self._rows = rows
        self.clumps = clumps
        self._loadings = loadings
        problem = solution.problem
        self._regional = solution.effects
        self._seen = np.flatnonzero(~np.isnan(problem.y))
        self._beta = solution.split()[0]
        self.changes = float(np.nansum(problem.y))
        self.field = loadings @ self._regional.mean if self._regional else np.zeros(loadings.shape[0])
        self.estimated = bool(self._regional and carry is None and np.ptp(rows.period))
        self.carry = self._lasting_share() if self.estimated else CARRY if carry is None else carry
        self._level, self._unsteady = self._paces()

    def _field_system(self, chosen: Array | None = None) -> tuple[Sparse, Array]:
        """The field's precision given the chosen rows' outcomes, and that times its mean. With none, the prior's."""
        solution = self.solution
        (component,) = self.solution.system.components
        prior: Sparse = sum(
            w * each for w, each in zip(np.exp(solution.split()[1]), component.penalties, strict=True)
        )
        if chosen is None:
            return prior, np.zeros(prior.shape[0])
        assert solution.sites is not None
        weight, pull = chosen * solution.sites / (1 + solution.sites[0])
        loadings = component.loadings
        pull = loadings.T @ (pull - weight * (solution.problem.x @ self._beta))
        return prior + loadings.T @ sparse.diags_array(weight) @ loadings, pull

    def _lasting_share(self) -> float:
        """The slope of the last period's changes on the field that the earlier periods show."""
        problem = self.solution.problem
        period = self._rows.period
        last = (period == period.max()) & ~np.isnan(problem.y)
        precision, pull = self._field_system(period < period.max())
        earlier = self._loadings[self._rows.unit[last]] @ _factor(precision).solve(pull)
        x, y = np.c_[np.ones(last.sum()), problem.x[last] @ self._beta, earlier], problem.y[last]
        if np.ptp(y) == 0 or np.linalg.matrix_rank(x) < 3:
            self.estimated = False
            return CARRY
        x[:, 1:] -= x[:, 1:].mean(axis=0)
        fit = fit_full_likelihood(
            Problem(x, Observations(y), Binary(), Process(len(y)), prior=np.array([0, 1e-2, 1e-2]))
        ).estimate
        assert self._regional is not None
        # What the earlier field does not foresee is noise in that probit, and flattens its slopes.
        noise = 1 + max(self._regional.intrinsic_sd**2 - fit.params[2] ** 2 * earlier.var(), 0)
        trust = _CARRY_SD**2 / (_CARRY_SD**2 + fit.cov[2, 2] * noise * self.clumps.size)
        return float(np.clip(CARRY + trust * (fit.params[2] * np.sqrt(noise) - CARRY), 0, 1))

    def _past(self, beta: Array, field: Array) -> Array:
        return (self.solution.problem.x @ (beta * self._rows.lasting) + field[self._rows.unit])[self._seen]

    def _paces(self) -> tuple[float, float]:
        """The level for all periods, and the variance of a period's own beyond chance (DerSimonian and Laird)."""
        index = self._past(self._beta, self.field)
        y = self.solution.problem.y[self._seen]
        period = self._rows.period[self._seen]
        exposure = self._rows.exposure[self._seen]
        level = pace(index, exposure, self.changes).level
        each = [period == t for t in np.unique(period)]
        if len(each) == 1:
            return level, 0.0
        levels, variances = np.transpose(
            [pace(index[at], exposure[at], (y[at].sum() + 0.5) / (1 + 1 / at.sum()), level) for at in each]
        )
        weights = 1 / (self.clumps.size * variances)
        excess = weights @ (levels - np.average(levels, weights=weights)) ** 2 - (len(each) - 1)
        return level, max(excess / (weights.sum() - weights @ weights / weights.sum()), 0)

    def _drift(self, steps: float) -> float:
        """The variance of the coming steps' level around the past's.

        It is at least what the passing part of the field gives: its mean varies as the blocks' means suggest.
        """
        rows = self._rows
        passing = 0.0
        if self._regional and rows.xy is not None:
            east, north = (
                np.searchsorted(np.quantile(v, np.arange(1, _BLOCKS) / _BLOCKS), v) for v in rows.xy.T
            )
            block = np.unique(east * _BLOCKS + north, return_inverse=True)[1]
            counts = np.bincount(block)
            means = np.bincount(block, self.field[rows.unit]) / counts
            passing = (1 - self.carry) * np.var(means[block]) / max(len(counts) - 1, 1)
        return max(self._unsteady, passing) * (1 / len(np.unique(rows.period)) + 1 / max(steps, 1))

    def _fresh_fields(self, rng: np.random.Generator, count: int) -> Iterator[Array]:
        """Fields from the prior, less their means. Each unit's values have a root mean square of exactly one."""
        draw = _sampler(self._field_system()[0])
        squares = np.full(len(self.field), 1e-300)

        def centered(knots: Array) -> Array:
            return (field := self._loadings @ knots) - field[self._rows.unit].mean()

        drawn = [draw(rng) for _ in range(count)]
        for knots in drawn:
            squares += centered(knots) ** 2 / count
        return (centered(knots) / np.sqrt(squares) for knots in drawn)

    def draws(self, rng: np.random.Generator, count: int, steps: float) -> Iterator[tuple[Array, Array]]:
        """Coefficients, and each unit's field and level, for one future after another.

        They come in mirrored pairs, so that their averages settle quickly. The field is ``carry`` times one from
        the posterior, and a fresh one from the prior makes up its size.
        """
        regional = self._regional
        rows = self._rows
        k = len(self._beta)
        root = _root(self.solution.estimate.cov[:k, :k])
        drift = self._drift(steps)
        if regional:
            unsure = _sampler(self._field_system(np.ones(len(rows.unit)))[0])
            fresh = self._fresh_fields(rng, (count + 1) // 2)
        # The past's count was in part luck. So will the future's be, beyond what its simulated clumps give.
        unsure_of_count = self.clumps.size + (self.clumps.size - self.clumps.simulated) / steps
        level = self._level
        exposure = rows.exposure[self._seen]
        while True:
            error = root @ rng.standard_normal(k)
            luck = rng.standard_normal()
            away = np.zeros(len(self.field))
            if regional:
                away = self.carry * (self._loadings @ (regional.slopes[:, :k] @ error + unsure(rng)))
                away += np.sqrt(1 - self.carry**2) * regional.intrinsic_sd * next(fresh)
            for sign in (1, -1):
                beta = self._beta + sign * error
                field = self.carry * self.field + sign * away
                level, variance = pace(self._past(beta, field), exposure, self.changes, level)
                yield (
                    beta * rows.lasting,
                    field + level + sign * luck * np.sqrt(unsure_of_count * variance + drift),
                )


def _root(cov: Array) -> Array:
    """The symmetric square root, taken on the scale of correlations."""
    sd = np.sqrt(cov.diagonal())
    values, vectors = linalg.eigh(cov / sd / sd[:, None])
    return sd[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T


def _factor(precision: Sparse) -> Sparse:
    """LDL', as an LU without pivoting. Unlike the engine's factor, it shows L."""
    return splu(sparse.csc_array(precision), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def _sampler(precision: Sparse) -> Callable[[np.random.Generator], Array]:
    factor = _factor(precision)
    root = sparse.csr_array(factor.L @ sparse.diags_array(np.sqrt(factor.U.diagonal())))[factor.perm_r]
    return lambda rng: factor.solve(root @ rng.standard_normal(root.shape[0]))
