"""What goes into a fit by full likelihood, and what comes out. Both are arrays, with no labels."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.observations import Observations
from geochoice.families.base import Family
from geochoice.families.likelihood import Likelihood
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.propagation import Posterior, converge
from geochoice.inference.likelihood.random_effects import RandomEffects
from geochoice.inference.likelihood.warm_start import Waypoint
from geochoice.inference.ordinary import orthonormal
from geochoice.inference.sampling.thinned import Thinned
from geochoice.inference.sampling.weighted import Weighted
from geochoice.inference.sampling.whole_groups import whole_groups
from geochoice.latent.autoregressive import Process
from geochoice.latent.component import Component
from geochoice.latent.smooths import Smooths
from geochoice.latent.system import Prior, System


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
    weight_scale
        The factor by which sampling weights become powers of the likelihood. A fit chooses it if it is None.
    uses_pairs
        Whether a weighted fit with a lag or an error learns from pairs of neighbors, or from single units alone.
    start
        Where a like fit of the same units ended. It saves time, and changes no result beyond the search's tolerance.
    """

    x: Array
    observations: Observations
    family: Family
    process: Process
    components: Sequence[Component] = ()
    smooths: Sequence[Sequence[int]] = ()
    prior: Array | None = None
    spatial_prior_sd: float | None = None
    weight_scale: float | None = None
    uses_pairs: bool = True
    start: Waypoint | None = None

    @property
    def y(self) -> Array:
        """The outcomes, NaN where missing."""
        return self.observations.y

    @property
    def penalized(self) -> list[int]:
        """The penalized columns of all smooth terms."""
        return [j for columns in self.smooths for j in columns]

    @property
    def is_weighted(self) -> bool:
        """Whether the units have unequal sampling weights."""
        return self.observations.weight is not None

    @property
    def effective_size(self) -> float:
        """How many unweighted units would say as much as those that have an outcome."""
        seen = self.observations.seen
        if not self.is_weighted:
            return float(seen.sum())
        return float(self.weighted_family().powers(self.observations)[seen].sum())

    def with_outcomes(self, y: Array) -> Problem:
        """The same model and units with other outcomes."""
        return replace(self, observations=self.observations.with_outcomes(y))

    def likelihood(self, ancillary: Array) -> Likelihood:
        return Likelihood(self.family, self.observations, ancillary)

    def weighted_family(self) -> Weighted:
        """The family whose likelihood is raised to the scaled weights."""
        assert self.weight_scale is not None
        return Weighted(self.family, self.observations, self.weight_scale)

    def search_basis(self) -> tuple[Array, Array, Smooths]:
        """An orthonormal basis of ``x`` in units of the family's noise, its transform, and the priors in it."""
        basis, transform = orthonormal(self.x, self.penalized, self.prior)
        basis *= self.family.noise_size
        transform *= self.family.noise_size
        sizes = [len(columns) for columns in self.smooths]
        fixed = None if self.prior is None else (transform.T * self.prior) @ transform
        return basis, transform, Smooths(basis.shape[1] - sum(sizes), sizes, fixed)

    def system(self, components: Sequence[Component]) -> System:
        """The system with these of the components.

        Problems that share their process and components share it too, and with it the costly ordering.
        """
        noise_size = self.family.noise_size if self.family.scaled else None
        noise = noise_size, self.family.fixed_scale
        system = self.process.memo.get("system")
        same_components = system is not None and system.components == list(components)
        if system is None or not same_components or (system.noise_size, system.fixed_scale) != noise:
            earlier = system
            system = System(self.process, components, *noise)
            if earlier is not None and same_components:
                system.share_pattern(earlier)
            if components:
                self.process.memo["system"] = system
        if self.spatial_prior_sd is None:
            return system
        system = copy(system)
        system.hyperprior_precision = system.hyperprior_precision.copy()
        precisions = (self.spatial_prior_sd * self.process.bounds) ** -2.0
        system.hyperprior_precision[system.spatial, system.spatial] = np.diag(precisions)
        return system


class Influence(NamedTuple):
    """The parts of a weighted estimate's error: a row for each unit, and the covariance that the priors add."""

    of_units: Array
    of_priors: Array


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
    penalty
        The precision of the priors on β, those of the smooth terms included. A loaded fit lacks it.
    influence
        Of a weighted fit, until it has its standard errors.
    """

    problem: Problem
    estimate: Estimate
    system: System
    sites: Array | None = None
    cavity: tuple[Array, Array] | None = None
    effects: RandomEffects | None = None
    absent: dict[str, float] = field(default_factory=dict)
    smooth_df: Sequence[float] = ()
    penalty: Array | None = None
    influence: Influence | None = None

    def split(self, params: Array | None = None) -> list[Array]:
        """β, the system's parameters and the ancillary ones: of the estimate, or of a vector like it."""
        k = self.problem.x.shape[1]
        return np.split(self.estimate.params if params is None else params, [k, k + len(self.system.start)])

    def waypoint(self) -> Waypoint | None:
        """A start for a like fit, if this one has converged by expectation propagation."""
        if self.cavity is None or not self.estimate.converged:
            return None
        beta, *others = self.split()
        index = self.problem.x @ beta
        return Waypoint.of(self.system, self.problem.family, index, np.concatenate(others), self.cavity)

    @cached_property
    def posterior(self) -> Posterior:
        """The state given the outcomes, at the estimate."""
        beta, _, _ = self.split()
        prior, likelihood = self.site_model(self.problem, self.system)
        index = self.problem.x @ beta
        if self.sites is None:
            return converge(prior, index, likelihood)
        return Posterior(prior, index, likelihood, self.sites)

    def site_model(self, problem: Problem, system: System) -> tuple[Prior, Likelihood]:
        """The prior and the likelihood, at the estimate, that the sites of these units belong to.

        Sites that are raised to a weight act on the latent value without the unit's own noise.
        """
        _, of_system, ancillary = self.split()
        fitted = self.problem
        family_suffices = not fitted.is_weighted or isinstance(fitted.family, Weighted)
        if family_suffices or whole_groups(fitted.components, fitted.observations) is not None:
            return system.at(of_system), problem.likelihood(ancillary)
        if problem.process.names:
            return system.at(of_system), Thinned(problem.family, problem.observations, ancillary)
        raised = replace(problem, family=fitted.weighted_family())
        of_components, log_scale = np.split(of_system, [system.log_precisions.stop])
        prior = raised.system(system.components).at(of_components)
        return prior, raised.likelihood(np.r_[log_scale, ancillary])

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
