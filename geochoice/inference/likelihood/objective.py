"""The function that a search maximizes: the approximate log-likelihood, with its weak priors and penalties."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.families.base import Family
from geochoice.families.dispersed import Dispersed, raise_if_dispersion_vanishes
from geochoice.families.likelihood import Likelihood
from geochoice.inference.likelihood.information import Curvature, observed_information
from geochoice.inference.likelihood.propagation import Posterior, matching_sites
from geochoice.inference.limits import Limits
from geochoice.latent.log_determinant import LogDeterminant
from geochoice.latent.smooths import Smooths
from geochoice.latent.system import Prior, System

# Where the noise may be nearly zero, the first sites allow for components of this size. A site that was matched to a
# narrow cavity is a parabola, which would send the first sweep far past an outlying count.
_FIRST_SD = 0.5


class Optimum(NamedTuple):
    """Where a search ended.

    Attributes
    ----------
    llf
        The log-likelihood, with the smooths' coefficients integrated out.
    curvature
        The log-likelihood's own derivatives.
    penalized_information
        Minus its Hessian with the priors and penalties added.
    """

    params: Array
    posterior: Posterior
    llf: float
    curvature: Curvature
    penalized_information: Array
    converged: bool


class Vanished(Exception):
    """A component's variance is on its way to zero, so the fit is the one without it.

    Attributes
    ----------
    component
        Its position among the system's.
    slope
        The log-likelihood's, by that variance.
    """

    def __init__(self, component: int, slope: float) -> None:
        self.component = component
        self.slope = slope


def is_positive_definite(matrix: Array) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > 0)


class Objective:
    """A model and its data, as a function of one vector: β, the system's parameters, and the family's ancillary ones.

    Attributes
    ----------
    coefficients, of_system, ancillary
        Where those three are in the vector.
    log_precisions
        The positions of the components' ψ, which are among the system's parameters.
    dispersions
        The positions of the family's own parameters, if they are logarithms of variances that may be zero.
    limits
        How far the parameters may move at once.
    """

    def __init__(
        self,
        system: System,
        x: Array,
        observations: Observations,
        family: Family,
        smooths: Smooths,
        log_det: LogDeterminant,
    ) -> None:
        self.system = system
        self.x = x
        self.smooths = smooths
        self.log_det = log_det
        self._observations = observations
        self.family = family
        k = x.shape[1]
        self.coefficients = slice(0, k)
        self.of_system = slice(k, k + len(system.start))
        self.ancillary = slice(self.of_system.stop, None)
        self.log_precisions = k + np.arange(len(system.start))[system.log_precisions]
        own_count = len(family.parameter_names) if isinstance(family, Dispersed) else 0
        self.dispersions = k + system.log_precisions.stop + np.arange(own_count)
        self.limits = Limits(k, system.process.bounds, len(self.log_precisions), family)

    def model(self, params: Array) -> tuple[Prior, Array, Likelihood]:
        """What a ``Posterior`` needs besides its sites: the prior, the index Xβ and the likelihood."""
        prior = self.system.at(params[self.of_system])
        index = self.x @ params[self.coefficients]
        return prior, index, Likelihood(self.family, self._observations, params[self.ancillary])

    def first_sites(self, params: Array) -> Array:
        """The sites with which a search starts."""
        prior, index, likelihood = self.model(params)
        sd = prior.scale
        if isinstance(self.family, Dispersed) and prior.components:
            sd = max(sd, _FIRST_SD)
        return matching_sites(likelihood, index, np.full(len(index), sd))

    def hyperprior(self, params: Array) -> tuple[float, Array, Array]:
        """The log-density of the weak priors on the system's parameters, its gradient and minus its Hessian."""
        precision = np.zeros((len(params), len(params)))
        precision[self.of_system, self.of_system] = self.system.hyperprior_precision
        deviation = np.zeros(len(params))
        deviation[self.of_system] = params[self.of_system] - self.system.start
        slope = np.zeros(len(params))
        slope[self.of_system] = self.system.hyperprior_slope
        log_density = float(slope @ deviation - deviation @ precision @ deviation / 2)
        return log_density, slope - precision @ deviation, precision

    def log_likelihood(self, posterior: Posterior) -> float:
        return posterior.log_likelihood(self.log_det.value(posterior.prior.latent.theta))

    def curvature(self, posterior: Posterior) -> Curvature:
        """The gradient and observed information of the log-likelihood, for sites that have converged."""
        theta = posterior.prior.latent.theta

        def score(at: Posterior) -> Array:
            return at.gradient(self.x, self.log_det.gradient(at.prior.latent.theta, around=theta))

        return observed_information(posterior, self.x, score, followed=self.smooths.plain)

    def raise_if_vanishing(self, params: Array, posterior: Posterior, gradient: Array) -> None:
        """Raise ``Vanished`` for a component that explains next to nothing, and whose variance is still falling.

        For such a dispersion, raise ``DispersionVanished``.
        """
        own = self.dispersions
        raise_if_dispersion_vanishes(self.family, self._observations, params[own], gradient[own])
        self.raise_if_component_vanishes(params, gradient, posterior.prior.effective_df(posterior.covariance))

    def raise_if_component_vanishes(self, params: Array, gradient: Array, effective_df: list[float]) -> None:
        """The first half of ``raise_if_vanishing``, given each component's effective number of parameters."""
        system = self.system
        for j, (component, where) in enumerate(zip(system.components, system.parameter_slices, strict=True)):
            by_log_precision = gradient[self.of_system][where].sum()
            if by_log_precision > 0 and effective_df[j] < component.negligible_df:
                precision = np.exp(params[self.of_system][where.start])
                raise Vanished(j, -by_log_precision * precision)  # by the chain rule, as variance = exp(−ψ)

    def optimum(self, params: Array, posterior: Posterior, converged: bool) -> Optimum:
        """The end of a search. It has converged only at a true maximum inside the parameters' range."""
        curvature = self.curvature(posterior)
        penalty = self.smooths.precision(len(params))
        _, _, hyperprior_precision = self.hyperprior(params)
        information = curvature.information + penalty + hyperprior_precision
        penalized_llf = self.log_likelihood(posterior) - params @ penalty @ params / 2
        llf = penalized_llf + self.smooths.log_evidence(curvature.information)
        interior = is_positive_definite(information) and not self.limits.at_bound(params).any()
        return Optimum(params, posterior, llf, curvature, information, converged and interior)
