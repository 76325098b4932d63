"""Tests of a fitted model: for columns that its index lacks, and for a regional pattern in its residuals.

Further columns get Neyman's C(α) test, a score test that allows for the estimated parameters whichever method
gave them. No test fits the model again.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from geochoice._typing import Array, Sparse
from geochoice.inference.covariance.sandwich import LongRunVariance
from geochoice.inference.likelihood.fit import Solution
from geochoice.inference.likelihood.information import CutResponse, average_information
from geochoice.inference.prediction.effects import Surface

_NEGLIGIBLE = 1e-8  # of a column's mean square: with less left, the model already has that column
_EDGES = 1.25  # how much the dependence that a model implies may raise large cells' variance over small ones'
_LARGE = 50_000  # units, with which small cells alone are a good enough yardstick, and a solve is saved


class Finding(NamedTuple):
    """``size`` says how much it matters, on a scale that each test defines."""

    statistic: float
    p_value: float
    size: float


class _Moments(NamedTuple):
    """Some columns' scores, with their variance before and after an adjustment that is less exact.

    ``squares`` is each column's variance before the model's own columns were taken out of it.
    """

    score: Array
    squares: Array
    plain: Array
    adjusted: Array


class Residuals(ABC):
    """What a fit leaves unexplained, with a column in ``values`` for each output and zeros where none is ``seen``."""

    values: Array
    _least: float  # the adjusted variance is at least this share of the plain one

    def __init__(self, x: Array, seen: Array) -> None:
        self._x = x
        self.seen = seen

    @abstractmethod
    def _moments(self, columns: Array, output: int) -> _Moments: ...

    def _felt(self, columns: Array) -> Array:
        """The columns as the residuals meet them."""
        return columns

    @property
    def local(self) -> Array:
        """Residuals that are nearly independent beyond the reach of the weights, if the model is true."""
        return self.values

    @property
    def expected(self) -> float | None:
        """The most variance per unit that the model allows the sum of those over a region, if it says."""
        return None

    @cached_property
    def _basis(self) -> Array:
        x = self._felt(self._x) * self.seen[:, None]
        return x @ _whitening(gram := x.T @ x, gram.diagonal(), 1e-13)

    def rough(self, columns: Array) -> Array:
        """For each output, the score statistic as if the residuals were independent and alike. It needs no solve."""
        z = self._felt(columns) * self.seen[:, None]
        gram = z.T @ z
        shared = z.T @ self._basis
        scores = z.T @ self.values - shared @ (self._basis.T @ self.values)
        scores = _whitening(gram - shared @ shared.T, gram.diagonal()).T @ scores
        return (scores**2).sum(axis=0) * self.seen.sum() / np.einsum("ij,ij->j", self.values, self.values)

    def tests(self, candidates: Sequence[Array], output: int) -> list[Finding]:
        """Of each set of further columns. The size is the log-likelihood that they would gain, per unit."""
        found = []
        start = 0
        moments = self._moments(np.hstack(candidates), output)
        for columns in candidates:
            own = slice(start, start := start + columns.shape[1])
            whitening = _whitening(moments.plain[own, own], moments.squares[own])
            ratios, axes = np.linalg.eigh(whitening.T @ moments.adjusted[own, own] @ whitening)
            squares = (moments.score[own] @ whitening @ axes) ** 2
            df = len(ratios)
            statistic = float(squares @ (1 / ratios.clip(self._least)))
            gain = (max(statistic, squares.sum()) - df) / (2 * self.seen.sum())
            found.append(Finding(statistic, float(special.chdtrc(df, statistic)) if df else 1.0, gain))
        return found


class Innovations(Residuals):
    """Of a full likelihood: each unit's expected noise given all outcomes. Variances come from the model."""

    _least = 0.1

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.problem.x, ~np.isnan(solution.problem.y))
        self._at = solution.posterior
        self._cov = solution.estimate.cov
        self.values = (self._at.innovations * self.seen)[:, None]

    def _felt(self, columns: Array) -> Array:
        return self._at.prior.whitened(columns)

    @property
    def expected(self) -> float | None:
        # Effects absorb a region's sum to a degree that depends on its size.
        if self._at.prior.effects or self.seen.sum() > _LARGE:
            return None
        pull = self._at.prior.pull(self.seen.astype(float))
        return max(1 - pull @ self._at.factor.solve(pull) / self.seen.sum(), self.values[self.seen].var())

    def _moments(self, columns: Array, output: int) -> _Moments:
        """The average information understates the spatial parameters' own, so theirs is the observed one."""
        at = self._at
        k = self._x.shape[1]
        both = np.hstack([np.linalg.qr(self._x)[0], columns])
        whole = average_information(at, both, CutResponse(at))
        score = at.innovations @ self._felt(both)
        root = _whitening(whole[:k, :k], whole.diagonal()[:k], 1e-13)
        shared = whole[k:, :k] @ root
        q = columns.shape[1]
        left = whole[k:, k:] - shared @ shared.T
        plain = left[:q, :q]
        cross = left[:q, q:]
        score = score[k:] - shared[:q] @ (score[:k] @ root)
        return _Moments(score, whole.diagonal()[k:], plain, plain - cross @ self._cov[k:, k:] @ cross.T)


class Differences(Residuals):
    """Of any model: the outcomes less their marginal predictions. ``variance`` allows for their dependence."""

    _least = 1.0

    def __init__(
        self, x: Array, y: Array, surface: Surface, w: Sparse | None, variance: Callable[[], LongRunVariance]
    ) -> None:
        """``y`` has a column for each of the surface's first outputs."""
        super().__init__(x, ~np.isnan(y[:, 0]))
        self._y = y
        self._surface = surface
        self._w = w
        self._variance = variance
        self.values = np.nan_to_num(y - surface.values[:, : y.shape[1]])

    @property
    def local(self) -> Array:
        """Less their regression on their neighbors', which takes out more than a true model leaves."""
        if self._w is None:
            return self.values
        lagged = self._w @ self.values
        slopes = (lagged * self.values)[self.seen].sum(axis=0) / (lagged[self.seen] ** 2).sum(axis=0).clip(
            1e-300
        )
        return self.values - lagged * slopes.clip(0, 0.9 / self._w.sum(axis=1).max())

    def _moments(self, columns: Array, output: int) -> _Moments:
        residuals = self.values[:, output]
        predicted = self._surface.values[:, output]
        chance = np.isin(self._y[self.seen, output], (0, 1)).all()
        variances = (
            predicted * (1 - predicted) if chance else np.full(len(columns), residuals[self.seen].var())
        )
        sd = np.sqrt(variances.clip(1e-8 * variances.max()))[:, None]
        slopes = self._surface.gradient(output) * self.seen[:, None] / sd
        slopes = slopes @ _whitening(gram := slopes.T @ slopes, gram.diagonal(), 1e-13)
        whole = columns * self.seen[:, None] * sd
        left = whole - slopes @ (slopes.T @ whole)
        scores = left / sd * residuals[:, None]
        return _Moments(
            scores.sum(axis=0), (whole**2).sum(axis=0), left.T @ left, self._variance().plain(scores)
        )


def _whitening(gram: Array, squares: Array, least: float = _NEGLIGIBLE) -> Array:
    """T with T' gram T = I, leaving out directions that are negligible beside the columns' ``squares``."""
    scale = np.where(squares > 0, squares, np.inf) ** -0.5
    values, axes = np.linalg.eigh(gram * scale * scale[:, None])
    return scale[:, None] * axes[:, values > least] / np.sqrt(values[values > least])


def regional_pattern(
    residuals: Array, cells: Array, *, dependent: bool, expected: float | None = None
) -> list[Finding]:
    """For each of several scales: do the residuals differ more between regions than between small adjacent cells?

    ``cells`` are 2ᴸ compact groups of units, numbered so that halving the numbers merges adjacent ones. This is a
    nested analysis of variance. Its statistic, which is also its size, is the ratio of the two mean squares. On a
    small layer the cells share in the pattern, so regions are also set against the mean square that is ``expected``.
    """
    count = max(1 << int(cells.max()).bit_length(), 4)
    parts = np.array([np.bincount(cells, weights, count) for weights in (None, residuals, residuals**2)])

    def level(number: int) -> tuple[float, int, float]:
        """The sum of squares of so many cells, how many have units, and how evenly they share the variance."""
        size, total, squares = (merged := parts.reshape(3, number, -1).sum(axis=2))[:, merged[0] > 0]
        return (
            (total**2 / size).sum(),
            len(size),
            (squares / size).mean() ** 2 / ((squares / size) ** 2).mean(),
        )

    (top, _, _) = level(1)
    (middle, fewer, evenness) = level(count // 4)
    (finest, more, _) = level(count)
    if more == fewer or not finest > middle:
        return []
    within = (finest - middle) / (more - fewer)
    found = []
    while (count := count // 4) >= 4:
        between, regions, even = level(count)
        if regions > 1:
            square = (between - top) / (regions - 1)
            df = (regions - 1) * even
            p = special.fdtrc(df, (more - fewer) * evenness, square / within / _EDGES**dependent)
            found.append((square / within, p))
            if expected:
                found.append((square / expected, special.chdtrc(df, df * square / expected)))
    return [Finding(float(ratio), float(p), float(ratio)) for ratio, p in found]


def worse_predictions(losses: Array, variance: LongRunVariance, k: int, nobs: int) -> Finding:
    """From each unit's log loss less that under the ordinary model, which chose k coefficients to minimize its own.

    The losses are quadratic in the difference of the two fits, so twice their z is Hausman's statistic in one of k
    directions. The k/2 that the ordinary model gains from noise is not counted.
    The statistic and the size are the mean difference.
    """
    mean = float(losses.sum() / nobs)
    spread = variance.plain((losses - mean * (losses != 0))[:, None])[0, 0]
    p = special.chdtrc(k, 4 * excess**2 / spread) if (excess := losses.sum() - k / 2) > 0 else 1.0
    return Finding(mean, float(p), mean)
