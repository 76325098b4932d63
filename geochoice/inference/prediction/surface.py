"""What a fitted choice model predicts, and how that moves with its parameters.

Every model is a few latent indexes, each linear in some coefficients and multiplied through a spatial lag, and a
link from a unit's indexes to its predictions. Derivatives by the coefficients are exact. Those by the few other
parameters are differences over a small step, a *nudge*.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from geochoice._typing import Array, Sparse
from geochoice.families.likelihood import Likelihood
from geochoice.inference.estimate import delta_errors
from geochoice.inference.likelihood.propagation import Posterior
from geochoice.latent.autoregressive import Latent


class Link(Protocol):
    """From indexes, shaped (units, indexes), to predictions. A move of ``width`` is a large one."""

    width: float

    def __call__(self, mean: Array) -> Array:
        """Shaped (units, outputs)."""

    def slopes(self, mean: Array) -> Array:
        """Shaped (units, outputs, indexes)."""

    def take(self, units: Array) -> Link:
        """The link of the units at these positions."""

    def typical(self) -> Link:
        """The link if the noise of every unit had the mean variance."""


class NormalLink(Link, Protocol):
    """A link that averages over a normal y* around each index. A surface with random effects has one."""

    def widened(self, variance: Array) -> Link:
        """The link with this added to the variance of y*, shaped (units, indexes)."""


def typical_sd(sd: Array) -> Array:
    """The root mean square over the units, for each of them."""
    return np.full(sd.shape, np.sqrt(np.mean(sd**2, axis=0)))


@dataclass
class FamilyLink:
    """The family's predictions for one index, where y* has the standard deviation ``sd`` around it."""

    likelihood: Likelihood
    sd: Array

    def __post_init__(self) -> None:
        self.width = self.likelihood.family.width(self.sd)

    def __call__(self, mean: Array) -> Array:
        return self.likelihood.expected(mean[:, 0], self.sd)

    def slopes(self, mean: Array) -> Array:
        return self.likelihood.slopes(mean[:, 0], self.sd)[:, :, None]

    def take(self, units: Array) -> FamilyLink:
        observations = self.likelihood.observations.take(units)
        return FamilyLink(self.likelihood._replace(observations=observations), self.sd[units])

    def typical(self) -> FamilyLink:
        return FamilyLink(self.likelihood, typical_sd(self.sd))

    def widened(self, variance: Array) -> FamilyLink:
        return FamilyLink(self.likelihood, np.sqrt(self.sd**2 + variance[:, 0]))

    def log_scores(self, mean: Array, y: Array) -> Array:
        """The log-probability or log-density of each of the outcomes ``y``, and zero where it is missing."""
        return self.likelihood.with_outcomes(y).tilted(mean[:, 0], self.sd).log_z


class EffectsInIndex(NamedTuple):
    """Estimated random effects z that are a part Kz of an index.

    Attributes
    ----------
    mean, by_beta
        z, and its derivative by the block's coefficients.
    loadings, loading_slopes
        K, and for each column of the regressors that K holds, its derivative by that column.
    variance_of_sums
        Gives the variance of z'w at known parameters, for each column w.
    added_variance
        Given an addition to K, the change of the variance that z gives each unit's index: when the unit alone
        gets its row, and when all do. Shaped (2, units).
    """

    mean: Array
    by_beta: Array
    loadings: Sparse
    loading_slopes: Mapping[int, Sparse]
    variance_of_sums: Callable[[Array], Array]
    added_variance: Callable[[Sparse], Array]


@dataclass(eq=False)
class Block:
    """Regressors, the coefficients that they meet, and the lag that carries the product into some indexes.

    Attributes
    ----------
    x, lagged, lagging
        ``x`` ends with the Durbin terms, which are ``lagging`` times its columns ``lagged``.
    beta, positions
        The coefficients, with a column for each of the ``indexes``, and their places among the parameters.
    derivative
        Gives the derivative of an index by its coefficients, where that is not simply S⁻¹X.
    effects
        The random effects that the index holds. A block that has some has one index.
    effects_variance
        The variance that estimated effects give each unit's index, even where the parameters are known.
    posterior
        For conditional predictions: gives the posterior whose cavities they are.
    """

    latent: Latent
    x: Array
    beta: Array
    positions: Array
    indexes: Sequence[int]
    lagged: Sequence[int] = ()
    lagging: Sparse | None = None
    derivative: Callable[[], Array] | None = None
    effects: EffectsInIndex | None = None
    effects_variance: Array | float = 0.0
    posterior: Callable[[], Posterior] | None = None

    @cached_property
    def slopes(self) -> Array:
        """The derivative of each unit's index by the coefficients."""
        return self.latent.solve_s(self.x) if self.derivative is None else self.derivative()

    @cached_property
    def own_multipliers(self) -> Array:
        """How much of a change in a unit's own Xβ ends up in its own index: the diagonal of S⁻¹, as a column."""
        return self.latent.own_multipliers()[:, None]

    @cached_property
    def own_durbin_multipliers(self) -> Array:
        """The same for a change that reaches Xβ through the Durbin terms: the diagonal of S⁻¹W."""
        return self.latent.own_multipliers(self.lagging)[:, None]


class Nudge(NamedTuple):
    """The surface a small ``step`` along the parameter at ``place``."""

    place: int
    surface: Surface
    step: float


@dataclass(eq=False)
class Surface:
    """A model at its parameters.

    Attributes
    ----------
    mean
        The indexes, shaped (units, indexes).
    size
        The number of parameters.
    nudges
        Gives a ``Nudge`` for each parameter that is not a coefficient.
    """

    blocks: Sequence[Block]
    mean: Array
    link: Link
    size: int
    nudges: Callable[[], Iterable[tuple[int, Surface, float]]] = tuple

    @cached_property
    def values(self) -> Array:
        """The predictions, shaped (units, outputs)."""
        return self.link(self.mean)

    @cached_property
    def _by_indexes(self) -> Array:
        return self.link.slopes(self.mean)

    @cached_property
    def _by_other_parameters(self) -> dict[int, Array]:
        return {place: (moved.values - self.values) / step for place, moved, step in self.nudges()}

    def gradient(self, output: int) -> Array:
        """Of each unit's prediction of one output, by the parameters."""
        gradient = np.zeros((len(self.mean), self.size))
        for block in self.blocks:
            for positions, index in zip(block.positions.T, block.indexes, strict=True):
                gradient[:, positions] += self._by_indexes[:, output, [index]] * block.slopes
        for place, slopes in self._by_other_parameters.items():
            gradient[:, place] = slopes[:, output]
        return gradient

    def errors(self, cov: Array) -> Array:
        """The standard error of each prediction, by the delta method, for parameters with this covariance."""
        errors = np.empty(self.values.shape)
        for output in range(self.values.shape[1]):
            from_effects = sum(
                self._by_indexes[:, output, index] ** 2 * block.effects_variance
                for block in self.blocks
                for index in block.indexes
            )
            errors[:, output] = delta_errors(self.gradient(output), cov, from_effects)
        return errors
