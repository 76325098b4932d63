"""The contract of a random component of the latent index."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from geochoice._registered import Registered
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.linalg import Pattern

#: What a component explains: differences between regions, between groups, or in a regressor's effect.
Role: TypeAlias = Literal["region", "group", "slope"]


class Component(Registered, ABC):
    """A term Kz of the latent index, where z ~ N(0, R⁻¹) and R = Σⱼ exp(ψⱼ)Rⱼ.

    Attributes
    ----------
    key
        The name by which a specification asks for the component.
    role
        What it explains. The checks read this, so as not to advise what the model already has.
    column, title
        The name of its column on the layer, and what the summary and maps call it.
    loadings
        K, with a row for each unit and a column for each effect. It is in units of the family's noise, so that
        z and ψ do not depend on the outcome's units.
    penalties
        The matrices Rⱼ. Their sum must be positive definite.
    start
        Where the search for the log-precisions ψ begins.
    hyperprior_precision
        The precision of a weak normal prior on ψ around ``start``. Zeros mean none.
    parameter
        The name under which its standard deviation stands among the parameters, if it has only one ψ.
    intrinsic
        Whether its prior leaves its level nearly free. Its mean over the units is then reported as a part of the
        intercept, and marginal predictions use its estimated mean and variance in place of its prior.
    negligible_df
        With fewer effective parameters than this, and still shrinking, it is taken to be absent.
    evident_df
        With fewer than this it may be a local maximum, so the fit without it is tried too.
    """

    role: Role
    column: str
    title: str
    loadings: Sparse
    penalties: list[Sparse]
    start: Array = np.array([2.0])  # a standard deviation of 0.37 times the noise's
    hyperprior_precision: Array = np.zeros((1, 1))
    parameter: str | None = None
    intrinsic = False
    negligible_df = 0.02
    evident_df = 0.0

    @classmethod
    def learn(cls, design: ChoiceDesign, noise_size: float, **options: Any) -> Self:
        """The component for this design.

        Parameters
        ----------
        noise_size
            The usual size of the family's noise.
        options
            Plain data, from the specification.
        """
        return cls(design, noise_size, **options)  # type: ignore[call-arg]

    @property
    def learned_options(self) -> dict[str, Any]:
        """Further options with which ``learn`` chooses on another layer as it chose on this one."""
        return {}

    @abstractmethod
    def on(self, design: ChoiceDesign) -> Component:
        """The same effects for changed or further units.

        Effects that only those need come last, and their prior must be independent of the fitted ones.
        """

    @abstractmethod
    def loading_slopes(self) -> dict[int, Sparse]:
        """For each column of the design that the loadings hold, their derivative by it. Empty if they hold none.

        Row i is the derivative of unit i's loadings by its own value, in which they must be linear. Impacts and
        scenarios add it, times z, to that column's coefficient.
        """

    @abstractmethod
    def describe(self) -> str:
        """Its structure, for the summary."""

    @property
    def size(self) -> int:
        """The number of its effects."""
        return self.loadings.shape[1]

    @cached_property
    def structure(self) -> Sparse:
        """The entries that R has, and those that give the variance of a unit's Kz."""
        loadings = abs(self.loadings)
        return sum(map(abs, self.penalties), loadings.T @ loadings)

    @cached_property
    def penalties_on_pattern(self) -> tuple[Pattern, Array]:
        """The pattern of ``structure``, and a row of values on it for each Rⱼ."""
        pattern = Pattern(self.structure)
        return pattern, np.array([pattern.gather(penalty) for penalty in self.penalties])

    def __getstate__(self) -> dict[str, Any]:
        """What is cached is left out, so a copy may be given other loadings."""
        cached = ("structure", "penalties_on_pattern")
        return {name: value for name, value in vars(self).items() if name not in cached}


class ComponentPrior:
    """The distribution of a component's z at given log-precisions ψ.

    Attributes
    ----------
    weights
        exp(ψ).
    factor
        The Cholesky factor of R.
    """

    def __init__(self, component: Component, log_precisions: Array) -> None:
        self.component = component
        self.weights = np.exp(log_precisions)
        self._pattern, self._penalties = component.penalties_on_pattern
        self.factor = self._pattern.factor(self.weights @ self._penalties)

    @cached_property
    def _inverse(self) -> Array:
        return self.factor.inverse()

    @property
    def covariance(self) -> Sparse:
        """R⁻¹, where the component's structure has entries."""
        return self._pattern.matrix(self._inverse)

    @property
    def log_det_gradient(self) -> Array:
        """The gradient of log|R| by ψ."""
        return self.weights * self._pattern.trace(self._penalties, self._inverse)

    def penalty_products(self, z: Array) -> Array:
        """exp(ψⱼ)Rⱼz in column j, which is the derivative of Rz by ψⱼ."""
        return self.weights * np.column_stack([penalty @ z for penalty in self.component.penalties])
