"""The multinomial logit's likelihood for given regressors, and its maximum.

Unit i's utility of class j is zᵢⱼ'γ + xᵢ'βⱼ, with βⱼ = 0 for the base class. The coefficients are γ,
then βⱼ for one class after another.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg

from geochoice._typing import Array
from geochoice.inference.newton import newton
from geochoice.inference.ordinary import orthonormal

# Both are safety margins above rounding error.
_MIN_INFORMATION = 1e-13  # for each unit; below it the likelihood has no maximum to speak of
_MAX_STEP = 1e-5  # the longest Newton step from a point that counts as the maximum


@dataclass(frozen=True)
class Utility:
    """The derivatives dᵢⱼ of the utilities by the coefficients, stored without their zeros.

    Attributes
    ----------
    z
        Attributes of the alternatives, shaped (units, classes, attributes).
    x
        Attributes of the units, shaped (units, attributes).
    base
        The class whose β is zero.
    """

    z: Array
    x: Array
    base: int

    @cached_property
    def others(self) -> Array:
        """The classes that have coefficients of their own."""
        return np.delete(np.arange(self.z.shape[1]), self.base)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.z.shape[2] + len(self.others) * self.x.shape[1]

    def map(self, function: Callable[[Array], Array]) -> Utility:
        """Apply a function of a matrix, whose rows are the units, to every column."""
        z = self.z
        x = self.x
        if z.size:
            z = function(z.reshape(len(z), -1)).reshape(z.shape)
        if x.size:
            x = function(x)
        return Utility(z, x, self.base)

    def __call__(self, coef: Array) -> Array:
        """The utilities, shaped (units, classes)."""
        gamma, beta = np.split(coef, [self.z.shape[2]])
        beta_by_class = np.insert(beta.reshape(len(self.others), -1), self.base, 0, axis=0)
        values = self.x @ beta_by_class.T
        if len(gamma):
            values += (self.z.reshape(-1, len(gamma)) @ gamma).reshape(values.shape)
        return values

    def by_unit(self, weights: Array) -> Array:
        """Σⱼ wᵢⱼ dᵢⱼ for each unit. With the residuals as weights, these are the units' scores."""
        for_beta = np.einsum("ij,ik->ijk", weights[:, self.others], self.x).reshape(len(weights), -1)
        if not self.z.size:
            return for_beta
        for_gamma = np.einsum("ij,ijk->ik", weights, self.z)
        return np.hstack([for_gamma, for_beta])

    def by_class(self, weights: Array) -> Array:
        """Σᵢ wᵢⱼ dᵢⱼ for each class."""
        n_classes = weights.shape[1]
        is_own_beta = np.eye(n_classes)[:, self.others, None]
        for_beta = is_own_beta * (weights.T @ self.x)[:, None]
        for_gamma = np.einsum("ij,ijk->jk", weights, self.z)
        return np.hstack([for_gamma, for_beta.reshape(n_classes, -1)])

    def information(self, prob: Array) -> Array:
        """Σᵢ (Σⱼ pᵢⱼ dᵢⱼdᵢⱼ' − d̄ᵢd̄ᵢ'), with d̄ᵢ = Σⱼ pᵢⱼ dᵢⱼ, for the probabilities p."""
        n_units, n_classes, n_gamma = self.z.shape
        mean = self.by_unit(prob)
        weighted_z = self.z * prob[:, :, None]
        flat_shape = (n_units * n_classes, n_gamma)
        gamma_block = weighted_z.reshape(flat_shape).T @ self.z.reshape(flat_shape)
        cross_block = np.hstack([weighted_z[:, j].T @ self.x for j in self.others])
        beta_blocks = np.split(self.x.T @ mean[:, n_gamma:], len(self.others), axis=1)
        second_moment = np.block(
            [[gamma_block, cross_block], [cross_block.T, linalg.block_diag(*beta_blocks)]]
        )
        return second_moment - mean.T @ mean

    def orthonormal(self) -> tuple[Utility, Array]:
        """The same model in columns of like scale, and the matrix that takes its coefficients back."""
        z = self.z
        x = self.x
        z_transform = np.eye(0)
        x_transform = np.eye(0)
        if z.size:
            centered = z - z.mean(axis=1, keepdims=True)  # only differences between classes matter
            flat, z_transform = orthonormal(centered.reshape(-1, z.shape[2]))
            z = flat.reshape(z.shape)
        if x.size:
            x, x_transform = orthonormal(x)
        x_transforms = [x_transform for _ in self.others]
        return Utility(z, x, self.base), linalg.block_diag(z_transform, *x_transforms)


def log_probabilities(values: Array, available: Array | None) -> Array:
    """The log of the softmax over each unit's available classes; minus infinity for the rest."""
    if available is not None:
        values = np.where(available, values, -np.inf)
    values = values - values.max(axis=1, keepdims=True)
    return values - np.log(np.exp(values).sum(axis=1, keepdims=True))


class Choices(NamedTuple):
    """Each unit's class, or -1 where it is unknown, and which classes it could choose (None: all)."""

    y: Array
    available: Array | None

    def evaluate(self, values: Array) -> tuple[float, Array, Array]:
        """At these utilities: the log-likelihood, the probabilities p, and the residuals 1[yᵢ = j] − pᵢⱼ.

        A unit without an outcome has zeros.
        """
        observed = np.flatnonzero(self.y >= 0)
        chosen = self.y[observed]
        log_prob = log_probabilities(values, self.available)
        prob = np.exp(log_prob)
        prob[self.y < 0] = 0
        resid = -prob
        resid[observed, chosen] += 1
        return float(log_prob[observed, chosen].sum()), prob, resid


def maximize(utility: Utility, choices: Choices, start: Array | None = None) -> tuple[float, Array, bool]:
    """The highest log-likelihood, its coefficients, and whether Newton's method stopped gaining.

    A poor ``start`` can saturate the probabilities, so a search that fails from it is repeated from zero.
    """
    evaluate = partial(_derivatives, utility, choices)
    maximum = None if start is None else newton(evaluate, start)
    if maximum is None or not maximum.converged:
        maximum = newton(evaluate, np.zeros(utility.size))
    return maximum.value, maximum.point, maximum.converged


def is_maximum(utility: Utility, choices: Choices, coef: Array) -> bool:
    """Whether Newton's step from ``coef`` is all but zero. Under separation the gains vanish, but not the steps.

    The columns must be of like scale.
    """
    _, gradient, information = _derivatives(utility, choices, coef)
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    is_concave = eigenvalues[0] > _MIN_INFORMATION * len(choices.y)
    if not is_concave:
        return False
    step = gradient @ eigenvectors / eigenvalues
    return bool(np.abs(step).max() < _MAX_STEP)


def _derivatives(utility: Utility, choices: Choices, coef: Array) -> tuple[float, Array, Array]:
    """The log-likelihood, its gradient and the information."""
    llf, prob, resid = choices.evaluate(utility(coef))
    return llf, utility.by_class(resid).sum(axis=0), utility.information(prob)
