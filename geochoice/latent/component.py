"""The contract of a random component of the latent index."""

from __future__ import annotations

from abc import ABC, abstractmethod
from copy import copy
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from scipy import sparse

from geochoice._registered import Registered
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.design.sampling import unequal_weights
from geochoice.linalg import Factor, Pattern

#: What a component explains: differences between regions, between groups, in a regressor's effect, or in how
#: regions change.
Role: TypeAlias = Literal["region", "group", "slope", "change"]

_LEAST_WEIGHT = 1e-12  # so that a period with no sampled unit still has a level


class Component(Registered, ABC):
    """A term Kz of the latent index, where z ~ N(0, R⁻¹) and R = Σⱼ wⱼRⱼ, with weights w = exp(ψ) by default.

    Attributes
    ----------
    key
        The name by which a specification asks for the component.
    role
        What it explains. The checks read this, so as not to advise what the model already has.
    column, title
        The name of its column on the layer, and what the summary and maps call it.
    map_title
        Plainer words for maps, if there are any. A ``Phrase`` lets the user's labels rename its variable.
    loadings
        K, with a row for each unit and a column for each effect. It is in units of the family's noise, so that
        z and ψ do not depend on the outcome's units.
    penalties
        The matrices Rⱼ. R must be positive definite at any ψ.
    start
        Where the search for the log-precisions ψ begins.
    hyperprior_precision
        The precision of a weak normal prior on ψ around ``start``. Zeros mean none.
    hyperprior_slope
        What each ψ adds to that prior's log-density. A negative one keeps the component's variance from zero.
    parameter
        The name under which its standard deviation stands among the parameters, if it has only one ψ.
    level_loadings
        None unless it is *intrinsic*: its prior leaves its level nearly free. Then these are the columns by which
        that level acts, with one entry in each row: ones for a field, or a dummy for each period. The levels are
        reported as a part of the coefficients that give the same columns, and marginal predictions use them and the
        estimated variance around them in place of the prior.
    unit_weights
        Of the fitted units in a level and in the variance around it, if they are a weighted sample.
    carried
        For an intrinsic component on further units: the share of the fitted effects that reaches each unit.
    negligible_df
        With fewer effective parameters than this, and still shrinking, it is taken to be absent.
    evident_df
        With fewer than this it may be a local maximum, so the fit without it is tried too.
    least_gain
        How far its log-likelihood must then be above that fit's.
    """

    role: Role
    column: str
    title: str
    map_title: str | None = None
    loadings: Sparse
    penalties: list[Sparse]
    start: Array = np.array([2.0])  # a standard deviation of 0.37 times the noise's
    hyperprior_precision: Array = np.zeros((1, 1))
    hyperprior_slope: Array | float = 0.0
    parameter: str | None = None
    level_loadings: Sparse | None = None
    unit_weights: Array | None = None
    carried: Array | float = 1.0
    negligible_df = 0.02
    evident_df = 0.0
    least_gain = 0.0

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
        component = cls(design, noise_size, **options)  # type: ignore[call-arg]
        weights = unequal_weights(design)
        if weights is not None:
            component.unit_weights = weights / weights.mean() + _LEAST_WEIGHT
        return component

    @property
    def learned_options(self) -> dict[str, Any]:
        """Further options with which ``learn`` chooses on another layer as it chose on this one."""
        return {}

    def completed(self, design: ChoiceDesign) -> ChoiceDesign:
        """The design with stand-ins for what it lacks, if marginal predictions can do without that."""
        return design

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

    def describe_estimate(self, psi: Array) -> str:
        """``describe``, with anything that these estimates of its parameters add."""
        return self.describe()

    def penalty_weights(self, psi: Array) -> tuple[Array, Array]:
        """The weights w at these parameters, and their derivatives, with a row for each Rⱼ."""
        weights = np.exp(psi)
        return weights, np.diag(weights)

    def continued(self, design: ChoiceDesign, psi: Array, sd: float) -> Component:
        """``on(design)``, for predictions from a fit.

        An intrinsic prior says little of a field's size. Left to it, units that need new effects would be far too
        uncertain, and their expected total wrong. So their loadings are scaled to make up what the fitted effects
        do not carry to them, up to the variance that the fitted units have.

        Parameters
        ----------
        psi, sd
            The estimate of its parameters, and its standard deviation over the fitted units.
        """
        other = self.on(design)
        if other.level_loadings is None or other.size == self.size:
            return other
        is_new = np.arange(other.size) >= self.size
        new_loadings = sparse.csr_array(other.loadings * is_new)
        prior_covariance = ComponentPrior(other, psi).covariance
        prior_variance = (new_loadings @ prior_covariance).multiply(new_loadings).sum(axis=1)
        wanted_variance = (1 - other.carried**2) * (sd * other.level_loadings.sum(axis=1)) ** 2
        scale = np.sqrt(wanted_variance / np.maximum(prior_variance, 1e-300))
        scaled = copy(other)
        scaled.loadings = sparse.csr_array(
            other.loadings * ~is_new + sparse.diags_array(scale) @ new_loadings
        )
        return scaled

    def level_weights(self, unit_weights: Array | None) -> Sparse:
        """The matrix that takes its effects to its levels: by default, least squares on the ``level_loadings``."""
        columns = self.level_loadings
        if columns is None:
            return sparse.csr_array((0, self.size))
        weighted = columns if unit_weights is None else sparse.diags_array(unit_weights) @ columns
        return sparse.diags_array(1 / weighted.multiply(columns).sum(axis=0)) @ weighted.T @ self.loadings

    @property
    def intrinsic(self) -> bool:
        return self.level_loadings is not None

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
    """The distribution of a component's z at given parameters ψ.

    Attributes
    ----------
    weights, weight_slopes
        Those of ``Component.penalty_weights``.
    """

    def __init__(self, component: Component, psi: Array) -> None:
        self.component = component
        self.weights, self.weight_slopes = component.penalty_weights(psi)
        self._pattern, self._penalties = component.penalties_on_pattern

    @cached_property
    def factor(self) -> Factor:
        """The Cholesky factor of R."""
        return self._pattern.factor(self.weights @ self._penalties)

    @cached_property
    def _inverse(self) -> Array:
        return self.factor.inverse()

    @property
    def covariance(self) -> Sparse:
        """R⁻¹, where the component's structure has entries."""
        return self._pattern.matrix(self._inverse)

    @cached_property
    def traces(self) -> Array:
        """tr(RⱼR⁻¹) for each j."""
        return self._pattern.trace(self._penalties, self._inverse)

    def penalty_products(self, z: Array) -> Array:
        """Rⱼz in column j."""
        return np.column_stack([penalty @ z for penalty in self.component.penalties])
