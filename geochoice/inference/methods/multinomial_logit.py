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

_FLAT = 1e-13  # information per unit below which the likelihood has no maximum to speak of


@dataclass(frozen=True)
class Utility:
    """The derivatives dᵢⱼ of the utilities by the coefficients, stored without their zeros.

    Attributes
    ----------
    z
        Attributes of the alternatives, shaped (units, classes, attributes).
    x
        Attributes of the units, shaped (units, attributes).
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

    def positions(self, of_z: list[int], of_x: list[int]) -> Array:
        """Where the coefficients of some columns of z and of x are among all."""
        starts = self.z.shape[2] + self.x.shape[1] * np.arange(len(self.others))
        return np.r_[of_z, np.add.outer(starts, of_x).ravel()].astype(int)

    def map(self, function: Callable[[Array], Array]) -> Utility:
        """Apply a function of a matrix, whose rows are the units, to every column."""
        flat = self.z.reshape(len(self.z), -1)
        z = function(flat).reshape(self.z.shape) if flat.size else self.z
        return Utility(z, function(self.x) if self.x.size else self.x, self.base)

    def __call__(self, coef: Array) -> Array:
        """The utilities, shaped (units, classes)."""
        gamma, beta = np.split(coef, [self.z.shape[2]])
        values = self.x @ np.insert(beta.reshape(len(self.others), -1), self.base, 0, axis=0).T
        if len(gamma):
            values += (self.z.reshape(-1, len(gamma)) @ gamma).reshape(values.shape)
        return values

    def by_unit(self, weights: Array) -> Array:
        """Σⱼ wᵢⱼ dᵢⱼ for each unit."""
        own = np.einsum("ij,ik->ijk", weights[:, self.others], self.x).reshape(len(weights), -1)
        return np.hstack([np.einsum("ij,ijk->ik", weights, self.z), own]) if self.z.size else own

    def by_class(self, weights: Array) -> Array:
        """Σᵢ wᵢⱼ dᵢⱼ for each class."""
        own = np.eye(weights.shape[1])[:, self.others, None] * (weights.T @ self.x)[:, None]
        return np.hstack([np.einsum("ij,ijk->jk", weights, self.z), own.reshape(len(own), -1)])

    def information(self, prob: Array) -> Array:
        """The sum over units of the covariance of dᵢⱼ under the probabilities."""
        mean = self.by_unit(prob)
        (n, classes, g) = self.z.shape
        blocks = np.split(self.x.T @ mean[:, g:], len(self.others), axis=1)
        weighted = self.z * prob[:, :, None]
        shared = weighted.reshape(n * classes, g).T @ self.z.reshape(n * classes, g)
        cross = np.hstack([weighted[:, j].T @ self.x for j in self.others])
        return np.block([[shared, cross], [cross.T, linalg.block_diag(*blocks)]]) - mean.T @ mean

    def orthonormal(self) -> tuple[Utility, Array]:
        """The same model in columns of like scale, and the matrix that takes its coefficients back."""
        z = self.z
        x = self.x
        of_z = np.eye(0)
        of_x = np.eye(0)
        if z.size:
            centered = z - z.mean(axis=1, keepdims=True)  # only differences between classes matter
            flat, of_z = orthonormal(centered.reshape(-1, z.shape[2]))
            z = flat.reshape(z.shape)
        if x.size:
            x, of_x = orthonormal(x)
        return Utility(z, x, self.base), linalg.block_diag(of_z, *[of_x] * len(self.others))


def log_probabilities(values: Array, available: Array | None) -> Array:
    """The log of the softmax over each unit's available classes; minus infinity for the rest."""
    values = values if available is None else np.where(available, values, -np.inf)
    values = values - values.max(axis=1, keepdims=True)
    return values - np.log(np.exp(values).sum(axis=1, keepdims=True))


class Choices(NamedTuple):
    """Each unit's class, or -1 where it is unknown, and which classes it could choose (None: all)."""

    y: Array
    available: Array | None

    def evaluate(self, values: Array) -> tuple[float, Array, Array]:
        """The log-likelihood, the probabilities and the residuals. A unit without an outcome has zeros."""
        seen = np.flatnonzero(self.y >= 0)
        log_prob = log_probabilities(values, self.available)
        prob = np.exp(log_prob)
        prob[self.y < 0] = 0
        residuals = -prob
        residuals[seen, self.y[seen]] += 1
        return float(log_prob[seen, self.y[seen]].sum()), prob, residuals


def maximize(utility: Utility, choices: Choices, start: Array | None = None) -> tuple[float, Array, bool]:
    """The highest log-likelihood, its coefficients, and whether Newton's method stopped gaining."""
    found = newton(
        partial(_derivatives, utility, choices), np.zeros(utility.size) if start is None else start
    )
    return (
        found[:3] if found.converged or start is None else maximize(utility, choices)
    )  # a poor start can saturate


def is_maximum(utility: Utility, choices: Choices, coef: Array) -> bool:
    """Whether the coefficients are at rest. Under separation the gains vanish, but the steps do not.

    The columns must be of like scale.
    """
    _, gradient, information = _derivatives(utility, choices, coef)
    curvatures, axes = np.linalg.eigh(information)
    return bool(curvatures[0] > _FLAT * len(choices.y) and np.abs(gradient @ axes / curvatures).max() < 1e-5)


def _derivatives(utility: Utility, choices: Choices, coef: Array) -> tuple[float, Array, Array]:
    llf, prob, residuals = choices.evaluate(utility(coef))
    return llf, utility.by_class(residuals).sum(axis=0), utility.information(prob)
