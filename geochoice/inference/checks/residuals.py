"""A fit's residuals, and the test of whether its index lacks some further columns.

That is Neyman's C(α) test, a score test that allows for the estimated parameters whichever method gave them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from geochoice._typing import Array, Sparse
from geochoice.inference.checks.finding import Finding
from geochoice.inference.covariance.sandwich import LongRunVariance
from geochoice.inference.likelihood.information import average_information
from geochoice.inference.likelihood.problem import Solution
from geochoice.inference.likelihood.site_response import AncillaryResponse
from geochoice.inference.likelihood.widening import unwidened_cov
from geochoice.inference.prediction.surface import Surface

_NEGLIGIBLE = 1e-8  # of a column's mean square: with less left, the model already has that column
_COLLINEAR = 1e-13  # the same among the model's own columns, which only rounding may drop
_LARGE = 50_000  # units, with which small cells alone are a good enough yardstick, and a solve is saved
_STRONGEST_LAG = 0.9  # of its bound, for the regression of residuals on their neighbors'


class _Scores(NamedTuple):
    """Some further columns' scores.

    Attributes
    ----------
    squares
        Each column's variance before the model's own columns were taken out of it.
    plain, adjusted
        The scores' covariance, before and after an adjustment that is less exact.
    """

    score: Array
    squares: Array
    plain: Array
    adjusted: Array


class Residuals(ABC):
    """What a fit with the regressors ``x`` leaves unexplained.

    Attributes
    ----------
    values
        A column for each output, with zeros for the units whose outcome is not ``seen``.
    """

    values: Array
    _least_adjusted: float  # the adjusted variance is at least this share of the plain one

    def __init__(self, x: Array, seen: Array) -> None:
        self._x = x
        self.seen = seen

    @abstractmethod
    def _scores(self, columns: Array, output: int) -> _Scores: ...

    def _filtered(self, columns: Array) -> Array:
        """The columns on the residuals' own scale."""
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
        return _orthonormalized(self._filtered(self._x) * self.seen[:, None])

    def rough(self, columns: Array) -> Array:
        """For each output, the score statistic as if the residuals were independent and alike. It needs no solve."""
        z = self._filtered(columns) * self.seen[:, None]
        gram = z.T @ z
        overlap = z.T @ self._basis
        scores = z.T @ self.values - overlap @ (self._basis.T @ self.values)
        standardized = _whitening(gram - overlap @ overlap.T, gram.diagonal()).T @ scores
        residual_variance = np.einsum("ij,ij->j", self.values, self.values) / self.seen.sum()
        return (standardized**2).sum(axis=0) / residual_variance

    def tests(self, candidates: Sequence[Array], output: int) -> list[Finding]:
        """Of each set of further columns. The size is the log-likelihood that they would gain, per unit."""
        scores = self._scores(np.hstack(candidates), output)
        findings = []
        start = 0
        for columns in candidates:
            own = slice(start, start + columns.shape[1])
            start = own.stop
            whitening = _whitening(scores.plain[own, own], scores.squares[own])
            variance_ratios, axes = np.linalg.eigh(whitening.T @ scores.adjusted[own, own] @ whitening)
            squares = (scores.score[own] @ whitening @ axes) ** 2
            df = len(variance_ratios)
            statistic = float(squares @ (1 / variance_ratios.clip(self._least_adjusted)))
            p_value = float(special.chdtrc(df, statistic)) if df else 1.0
            gain = (max(statistic, squares.sum()) - df) / (2 * self.seen.sum())
            findings.append(Finding(statistic, p_value, gain))
        return findings


class Innovations(Residuals):
    """Of a full likelihood: each unit's expected noise given all outcomes. Variances come from the model."""

    _least_adjusted = 0.1

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution.problem.x, solution.problem.observations.seen)
        self._posterior = solution.posterior
        self._cov = unwidened_cov(solution)
        self.values = (self._posterior.innovations * self.seen)[:, None]

    def _filtered(self, columns: Array) -> Array:
        return self._posterior.prior.whitened(columns)

    @property
    def expected(self) -> float | None:
        posterior = self._posterior
        # Effects absorb a region's sum to a degree that depends on its size.
        if posterior.prior.components or self.seen.sum() > _LARGE:
            return None
        of_sum = posterior.prior.adjoint(self.seen.astype(float))
        unexplained = of_sum @ posterior.solve(of_sum) / self.seen.sum()
        return max(1 - unexplained, self.values[self.seen].var())

    def _scores(self, columns: Array, output: int) -> _Scores:
        """The average information understates the spatial parameters' own, so theirs is the observed one."""
        posterior = self._posterior
        k = self._x.shape[1]
        q = columns.shape[1]
        both = np.hstack([np.linalg.qr(self._x)[0], columns])
        information = average_information(posterior, both, AncillaryResponse(posterior))
        score = posterior.innovations @ self._filtered(both)
        # First β is taken out, which leaves the q further columns and then the other parameters.
        root = _whitening(information[:k, :k], information.diagonal()[:k], _COLLINEAR)
        overlap = information[k:, :k] @ root
        given_beta = information[k:, k:] - overlap @ overlap.T
        score = score[k:] - overlap[:q] @ (score[:k] @ root)
        plain = given_beta[:q, :q]
        cross = given_beta[:q, q:]
        return _Scores(score, information.diagonal()[k:], plain, plain - cross @ self._cov[k:, k:] @ cross.T)


class Differences(Residuals):
    """Of any model: the outcomes less their marginal predictions.

    Parameters
    ----------
    y
        A column for each of the surface's first outputs.
    w
        The model's weights, if it has any.
    variance
        Gives an estimator of a sum's variance that allows for the residuals' dependence.
    weights
        Sampling weights with a mean of one, by which the ``values`` are multiplied.
    """

    _least_adjusted = 1.0

    def __init__(
        self,
        x: Array,
        y: Array,
        surface: Surface,
        w: Sparse | None,
        variance: Callable[[], LongRunVariance],
        weights: Array,
    ) -> None:
        super().__init__(x, ~np.isnan(y[:, 0]))
        self._y = y
        self._surface = surface
        self._w = w
        self._variance = variance
        self._root_weights = np.sqrt(weights)[:, None]
        self._residuals = np.nan_to_num(y - surface.values[:, : y.shape[1]])
        self.values = self._residuals * weights[:, None]

    @property
    def local(self) -> Array:
        """Less their regression on their neighbors', which takes out more than a true model leaves."""
        if self._w is None:
            return self.values
        lagged = self._w @ self.values
        products = (lagged * self.values)[self.seen].sum(axis=0)
        squares = (lagged[self.seen] ** 2).sum(axis=0).clip(1e-300)
        slopes = (products / squares).clip(0, _STRONGEST_LAG / self._w.sum(axis=1).max())
        return self.values - lagged * slopes

    def _scores(self, columns: Array, output: int) -> _Scores:
        residuals = self._residuals[:, output]
        predicted = self._surface.values[:, output]
        if np.isin(self._y[self.seen, output], (0, 1)).all():
            variances = predicted * (1 - predicted)
        else:
            variances = np.full(len(columns), residuals[self.seen].var())
        sd = np.sqrt(variances.clip(_NEGLIGIBLE * variances.max()))[:, None]
        basis = _orthonormalized(self._surface.gradient(output) * self._root_weights / sd)
        weighted = columns * self._root_weights * sd
        beyond_model = weighted - basis @ (basis.T @ weighted)
        scores = beyond_model * self._root_weights / sd * residuals[:, None]
        squares = (weighted**2).sum(axis=0)
        return _Scores(
            scores.sum(axis=0), squares, beyond_model.T @ beyond_model, self._variance().plain(scores)
        )


def _whitening(gram: Array, squares: Array, least: float = _NEGLIGIBLE) -> Array:
    """T with T' gram T = I, leaving out directions with under ``least`` of the columns' ``squares``."""
    scale = np.where(squares > 0, squares, np.inf) ** -0.5
    eigenvalues, axes = np.linalg.eigh(gram * scale * scale[:, None])
    kept = eigenvalues > least
    return scale[:, None] * axes[:, kept] / np.sqrt(eigenvalues[kept])


def _orthonormalized(columns: Array) -> Array:
    gram = columns.T @ columns
    return columns @ _whitening(gram, gram.diagonal(), _COLLINEAR)
