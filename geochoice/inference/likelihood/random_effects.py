"""What the data say of the components' effects z."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from geochoice._typing import Array, Sparse
from geochoice.inference.estimate import delta_errors
from geochoice.inference.likelihood.propagation import Posterior
from geochoice.latent.system import Prior


@dataclass
class Regional:
    """The effects given the outcomes, at the estimates.

    Attributes
    ----------
    z, covariance, slopes
        Their mean, their covariance on the engine's pattern, and the mean's derivative by each parameter.
    level, with_level
        The weights of z in the mean over the fitted units of the centered components, and z's covariance with it.
    size
        The root mean square of the centered components over the fitted units, around that mean.
    freedom
        Each component's effective number of parameters.
    counts, fitted
        How many effects of each component were estimated, and where they are among those of further units.
    """

    z: Array
    covariance: Sparse
    slopes: Array
    level: Array
    with_level: Array
    size: float
    freedom: list[float]
    counts: list[int]
    fitted: Array

    @classmethod
    def of(cls, posterior: Posterior, slopes: Array) -> Regional:
        prior = posterior.prior
        system = posterior.prior.system
        places, rows, cols = system.among_effects
        half = sparse.csr_array((posterior.covariance[places] / (1 + (rows == cols)), (rows, cols)))
        level = np.concatenate([c.loadings.sum(axis=0) * c.centered / system.n for c in system.components])
        with_level = posterior.factor.solve(np.r_[np.zeros(system.n), level])[system.n :]
        ends = np.cumsum([len(component.start) for component in system.components])[:-1]
        freedom = [float(part.sum()) for part in np.split(prior.freedom(posterior.covariance), ends)]
        z = posterior.state[system.n :].copy()
        counts = [component.loadings.shape[1] for component in system.components]
        regional = cls(z, half + half.T, slopes, level, with_level, 0.0, freedom, counts, np.arange(len(z)))
        loadings = system.loadings * np.repeat(
            [component.centered for component in system.components], counts
        )
        spread = np.var(loadings @ z) + regional.variance(loadings).mean() - level @ with_level
        return replace(regional, size=float(np.sqrt(max(spread, 0))))

    def under(self, prior: Prior) -> Regional:
        """The same for components that have gained effects, of which only the prior is known."""
        system = prior.system
        fitted = np.concatenate(
            [
                rows.start - system.n + np.arange(size)
                for rows, size in zip(system.rows, self.counts, strict=True)
            ]
        )
        place = sparse.eye_array(system.loadings.shape[1], format="csc")[:, fitted]
        unknown = sparse.diags_array(1 - place.sum(axis=1))
        before = unknown @ sparse.block_diag([effects.covariance for effects in prior.effects], format="csr")
        vectors = {name: place @ getattr(self, name) for name in ("z", "slopes", "level", "with_level")}
        return replace(self, covariance=place @ self.covariance @ place.T + before, fitted=fitted, **vectors)

    def variance(self, loadings: Sparse) -> Array:
        """Of each unit's Kz."""
        return np.maximum((loadings @ self.covariance).multiply(loadings).sum(axis=1), 0)

    def centered(self, loadings: Sparse, cov: Array, centering: bool) -> tuple[Array, Array]:
        """Each unit's Kz, less the level if ``centering``, and its standard error given the parameters' ``cov``."""
        level = self.level * centering
        with_level = self.with_level * centering
        slopes = loadings @ self.slopes - level @ self.slopes
        variance = self.variance(loadings) - 2 * (loadings @ with_level) + level @ with_level
        return loadings @ self.z - level @ self.z, delta_errors(slopes, cov, variance)

    def variance_of_sums(self, weights: Array, posterior: Posterior) -> Array:
        """Of z'w for each column w. It needs the whole covariance, which the fit's posterior has."""
        n = len(posterior.mean)
        further = weights.copy()
        further[self.fitted] = 0
        whole = np.concatenate([np.zeros((n, weights.shape[1])), weights[self.fitted]])
        return (whole * posterior.factor.solve(whole)).sum(axis=0) + (
            further * (self.covariance @ further)
        ).sum(axis=0)
