"""Outcomes less what a fit that did not see them predicts, and the variance of their mean.

This is the estimator of Borusyak, Jaravel and Spiess, "Revisiting event study designs", with a spatial model in
place of fixed effects. It is right for staggered starts, where a dummy's coefficient is not.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from geochoice._typing import Array
from geochoice.design.sampling import mean_weights
from geochoice.inference.estimate import delta_errors
from geochoice.inference.likelihood.problem import Solution
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit, family_link

_DRAWS = 64  # of each row's outcome; only the sum of many rows' variances is used
_FEWEST_DF = 3.0  # the fewest with which t has a variance; the delta method overstates what ψ's error can do
_MOST_DF = 1e9  # with which t is normal


class Mean(NamedTuple):
    """A mean effect, its standard error and that error's degrees of freedom, with an entry for every measure."""

    estimate: Array
    error: Array
    df: Array | float = np.inf

    def margin(self, alpha: float) -> Array:
        """Half the width of the interval."""
        return special.stdtrit(self.df, 1 - alpha / 2) * self.error

    @property
    def p_value(self) -> Array:
        return 2 * special.stdtr(self.df, -np.abs(self.estimate) / self.error)


def measure_weights(fitted: Fitted) -> Array:
    """From a surface's outputs (rows) to the measures that effects are stated in (columns).

    That is the outcome itself; an ordered class's number; or for classes with no order, each one's probability.
    """
    if fitted.classes is None:
        return np.eye(len(fitted.outputs))[:, :1]
    if isinstance(fitted, LatentFit):
        return np.arange(len(fitted.classes), dtype=float)[:, None]
    return np.eye(len(fitted.classes))


class Imputation:
    """The outcomes of ``fitted``, against the predictions of a ``refit`` that lacked some of them.

    Attributes
    ----------
    predicted, differences
        With a row for each unit and a column for each measure.
    """

    def __init__(self, fitted: Fitted, refit: Fitted) -> None:
        self._fitted = fitted
        self._refit = refit
        self._surface = refit.surface(refit.kinds[-1])
        self._measures = measure_weights(fitted)
        self.predicted = self._surface.values @ self._measures
        observed = fitted.y[:, None]
        if fitted.classes is not None:
            of_class = self._measures[np.nan_to_num(fitted.y).astype(int)]
            observed = np.where(np.isnan(observed), np.nan, of_class)
        self.differences = observed - self.predicted

    def mean(self, rows: Array, cells: Array) -> Mean:
        """The mean difference over some of the rows that the refit lacked.

        Its variance is the model's, with any noise that the differences show beyond it. If clustering the
        differences by unit gives more, as it does for errors that last, then that is taken. The model's variance
        is itself an estimate, and has Satterthwaite's degrees of freedom.

        Parameters
        ----------
        rows
            A mask.
        cells
            A label for each row, shared by rows whose effect may be alike.
        """
        weights = mean_weights(self._fitted.observations, rows)
        estimate = weights[rows] @ self.differences[rows]
        residuals = weights[rows, None] * _centered(self.differences[rows], cells[rows], weights[rows])
        expected_noise = weights[rows] ** 2 @ self._outcome_variances[rows]
        observed_noise = (residuals**2).sum(axis=0)
        covariances, variance_of_variance = self._covariances(weights)
        by_model = np.maximum(expected_noise, observed_noise) + covariances
        variance = np.maximum(by_model, self._clustered(residuals, rows))
        by_output = np.array([weights @ self._surface.gradient(j) for j in range(len(self._measures))])
        error = delta_errors(self._measures.T @ by_output, self._refit.cov, variance)
        inverse_df = np.nan_to_num(variance_of_variance / (2 * error**4))
        return Mean(estimate, error, 1 / inverse_df.clip(1 / _MOST_DF, 1 / _FEWEST_DF))

    def _clustered(self, weighted: Array, rows: Array) -> Array:
        """The variance of a sum whose terms are independent between units only."""
        units = self._fitted.design.panel.unit_codes
        if units is None:
            return (weighted**2).sum(axis=0)
        return np.array([(np.bincount(units[rows], column) ** 2).sum() for column in weighted.T])

    def _covariances(self, weights: Array) -> tuple[Array, Array]:
        """What the rows' latent values add to the sum's variance by moving together, which is g'P⁻¹g less its
        diagonal; and the variance of that estimate."""
        slopes = self._surface.link.slopes(self._surface.mean)
        total = np.zeros(self._measures.shape[1])
        variance_of_total = np.zeros_like(total)
        for index, part in enumerate(self._refit.parts.values()):
            assert isinstance(part, LatentFit)
            posterior = part.solution.posterior
            g = weights[:, None] * (slopes[:, :, index] @ self._measures)
            response = posterior.respond(g)
            total += (g * response[: len(g)]).sum(axis=0) - posterior.variance @ g**2
            variance_of_total += [_variance_of_form(part.solution, column) for column in response.T]
        return total, variance_of_total

    @cached_property
    def _outcome_variances(self) -> Array:
        """Of each row's outcome under the refit, for each measure."""
        if self._fitted.outcome_type != "number":
            return self._surface.values @ self._measures**2 - self.predicted**2
        link = family_link(self._surface)
        mean = self._surface.mean[:, 0]
        order = np.lexsort((link.sd, mean))  # so that the draws do not depend on the order of the rows
        likelihood = link.likelihood._replace(observations=link.likelihood.observations.take(order))
        rng = np.random.default_rng(0)
        squares = np.zeros(len(mean))
        for _ in range(_DRAWS):
            drawn = likelihood.draw(mean[order] + link.sd[order] * rng.standard_normal(len(mean)), rng)
            squares[order] += (drawn - self.predicted[order, 0]) ** 2
        return squares[:, None] / _DRAWS


def _variance_of_form(solution: Solution, response: Array) -> float:
    """The variance of g'P⁻¹g that comes from estimating the components' parameters ψ, by the delta method.

    Its derivative is −u'(dR/dψ)u, where u is a component's part of the ``response`` P⁻¹g.
    """
    prior = solution.posterior.prior
    gradient = np.zeros(len(solution.estimate.params))
    _, of_system, _ = solution.split(gradient)
    for component, rows, where in zip(
        prior.components, prior.system.state_slices, prior.system.parameter_slices, strict=True
    ):
        u = response[rows]
        of_system[where] = -u @ component.penalty_products(u) @ component.weight_slopes
    return float(gradient @ solution.estimate.cov @ gradient)


def _centered(values: Array, cells: Array, weights: Array) -> Array:
    """Less their cell's weighted mean, and scaled for the degree of freedom that this takes."""
    _, cell, counts = np.unique(cells, return_inverse=True, return_counts=True)
    sums = np.column_stack([np.bincount(cell, weights * column) for column in values.T])
    means = sums / np.bincount(cell, weights)[:, None]
    return (values - means[cell]) * np.sqrt(counts / np.maximum(counts - 1, 1))[cell, None]
