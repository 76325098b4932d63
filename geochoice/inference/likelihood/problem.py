"""What goes into a fit by full likelihood, and what comes out. Both are arrays, with no labels."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.observations import Observations
from geochoice.families.base import Family
from geochoice.families.likelihood import Likelihood
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.propagation import Posterior, converge
from geochoice.inference.likelihood.random_effects import RandomEffects
from geochoice.latent.autoregressive import Process
from geochoice.latent.component import Component
from geochoice.latent.system import System


@dataclass
class Problem:
    """A model and its data.

    Attributes
    ----------
    smooths
        Each smooth term's penalized columns of ``x``.
    prior
        The precision of a normal prior on each coefficient, for data that alone would send some to infinity.
    spatial_prior_sd
        The standard deviation of a normal prior around zero on the spatial parameters, as a share of their
        bounds, for an outcome that says little of them.
    """

    x: Array
    observations: Observations
    family: Family
    process: Process
    components: Sequence[Component] = ()
    smooths: Sequence[Sequence[int]] = ()
    prior: Array | None = None
    spatial_prior_sd: float | None = None

    @property
    def y(self) -> Array:
        """The outcomes, NaN where missing."""
        return self.observations.y

    @property
    def penalized(self) -> list[int]:
        """The penalized columns of all smooth terms."""
        return [j for columns in self.smooths for j in columns]

    def with_outcomes(self, y: Array) -> Problem:
        """The same model and units with other outcomes."""
        return replace(self, observations=self.observations.with_outcomes(y))

    def likelihood(self, ancillary: Array) -> Likelihood:
        return Likelihood(self.family, self.observations, ancillary)

    def system(self, components: Sequence[Component]) -> System:
        """The system with these of the components.

        Problems that share their process and components share it too, and with it the costly ordering.
        """
        noise_size = self.family.noise_size if self.family.scaled else None
        noise = noise_size, self.family.fixed_scale
        system = self.process.memo.get("system")
        same_components = system is not None and system.components == list(components)
        if system is None or not same_components or (system.noise_size, system.fixed_scale) != noise:
            system = System(self.process, components, *noise)
            if components:
                self.process.memo["system"] = system
        if self.spatial_prior_sd is None:
            return system
        system = copy(system)
        system.hyperprior_precision = system.hyperprior_precision.copy()
        precisions = (self.spatial_prior_sd * self.process.bounds) ** -2.0
        system.hyperprior_precision[system.spatial, system.spatial] = np.diag(precisions)
        return system


@dataclass
class Solution:
    """An estimate of β, the system's parameters and the ancillary ones, with what the search learned on the way.

    Attributes
    ----------
    system
        It has only the components that the data showed.
    absent
        For the column of each other component, the log-likelihood's slope by its variance at zero. It is NaN
        if the component was dropped because the fit without it is better.
    sites, cavity
        Expectation propagation's sites, and each unit's latent mean and standard deviation given the others.
    effects
        What the outcomes say of the components' effects, if there are any.
    smooth_df
        Each smooth's effective number of parameters beyond a straight line.
    """

    problem: Problem
    estimate: Estimate
    system: System
    sites: Array | None = None
    cavity: tuple[Array, Array] | None = None
    effects: RandomEffects | None = None
    absent: dict[str, float] = field(default_factory=dict)
    smooth_df: Sequence[float] = ()

    def split(self, params: Array | None = None) -> list[Array]:
        """β, the system's parameters and the ancillary ones: of the estimate, or of a vector like it."""
        k = self.problem.x.shape[1]
        return np.split(self.estimate.params if params is None else params, [k, k + len(self.system.start)])

    @cached_property
    def posterior(self) -> Posterior:
        """The state given the outcomes, at the estimate."""
        beta, of_system, ancillary = self.split()
        prior = self.system.at(of_system)
        index = self.problem.x @ beta
        likelihood = self.problem.likelihood(ancillary)
        if self.sites is None:
            return converge(prior, index, likelihood)
        return Posterior(prior, index, likelihood, self.sites)

    def components_on(self, design: ChoiceDesign) -> list[Component]:
        """The components that the data showed, for predictions at changed or further units."""
        if self.effects is None:
            return []
        _, of_system, _ = self.split()
        each = zip(self.system.components, self.system.parameter_slices, self.effects.sd, strict=True)
        return [component.continued(design, of_system[where], sd) for component, where, sd in each]

    def release(self) -> None:
        """Free the posterior. It is made again when it is needed."""
        vars(self).pop("posterior", None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "posterior"}
