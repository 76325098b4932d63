"""What a random component of the latent index supplies."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.linalg import Pattern


class Component(ABC):
    """Kz in the latent index, where z ~ N(0, R⁻¹) and R = Σ exp(ψⱼ)Rⱼ.

    Attributes
    ----------
    column, title
        The name of its column on the layer, and what the summary and maps call it.
    loadings, penalties
        K, with a row for each unit, and the matrices Rⱼ.
    start, restraint
        Where the search for ψ begins, and the precision of a weak prior around that.
    negligible
        With fewer effective parameters than this, and still shrinking, it is taken to be absent.
    parameter
        The name under which its standard deviation stands among the parameters, if it has only one ψ.
    centered
        Whether its mean over the units is reported as a part of the intercept.
    """

    column: str
    title: str
    loadings: Sparse
    penalties: list[Sparse]
    start: Array
    restraint: Array
    negligible: float
    parameter: str | None = None
    centered = False

    @abstractmethod
    def on(self, design: ChoiceDesign) -> Component:
        """The same effects for changed or further units. Effects that only those need come last."""

    @abstractmethod
    def describe(self) -> str:
        """Its structure, for the summary."""

    @cached_property
    def structure(self) -> Sparse:
        """The entries that R has, and those that give the variance of a unit's effect."""
        return sum(map(abs, self.penalties), self.loadings.T @ self.loadings)

    @cached_property
    def _on_pattern(self) -> tuple[Pattern, Array]:
        pattern = Pattern(self.structure)
        return pattern, np.array([pattern.gather(penalty) for penalty in self.penalties])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_on_pattern"}


class Effects:
    """The distribution of a component's z at given ψ."""

    def __init__(self, component: Component, psi: Array) -> None:
        self.component = component
        self.weights = np.exp(psi)
        self._pattern, self._penalties = component._on_pattern
        self.factor = self._pattern.factor(self.weights @ self._penalties)

    @cached_property
    def _inverse(self) -> Array:
        return self.factor.inverse()

    @property
    def covariance(self) -> Sparse:
        """R⁻¹, where the component's structure has entries."""
        return self._pattern.matrix(self._inverse)

    @property
    def log_det_slopes(self) -> Array:
        """The gradient of log|R| by ψ."""
        return self.weights * self._pattern.trace(self._penalties, self._inverse)

    def pulls(self, z: Array) -> Array:
        """The derivative of Rz by each ψ, in columns."""
        return self.weights * np.column_stack([penalty @ z for penalty in self.component.penalties])
