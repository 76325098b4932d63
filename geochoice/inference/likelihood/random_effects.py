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
class RandomEffects:
    """The effects given the outcomes, at the estimates.

    The *level* is the mean over the fitted units of the components that are ``intrinsic`` (see ``Component``).

    Attributes
    ----------
    mean, covariance, slopes
        Their mean, their covariance on the system's pattern, and the mean's derivative by each parameter.
    level_weights, level_covariance
        The weights of z in the level, and z's covariance with it.
    intrinsic_sd
        The root mean square of the intrinsic components over the fitted units, around the level.
    effective_df
        Each component's effective number of parameters.
    sizes, fitted
        How many effects of each component were estimated, and where they are among those of further units.
    """

    mean: Array
    covariance: Sparse
    slopes: Array
    level_weights: Array
    level_covariance: Array
    intrinsic_sd: float
    effective_df: list[float]
    sizes: list[int]
    fitted: Array

    @classmethod
    def of(cls, posterior: Posterior, slopes: Array) -> RandomEffects:
        """From the posterior at the estimates, and the derivative of its effects by the parameters."""
        system = posterior.prior.system
        n = system.n
        mean = posterior.state[n:].copy()
        places, rows, cols = system.effect_entries
        triangle = sparse.csr_array(
            (posterior.covariance[places] * np.where(rows == cols, 0.5, 1), (rows, cols))
        )
        covariance = triangle + triangle.T
        intrinsic = system.loadings * system.for_each_effect([c.intrinsic for c in system.components])
        level_weights = intrinsic.sum(axis=0) / n
        level_covariance = posterior.solve(np.r_[np.zeros(n), level_weights])[n:]
        uncertainty = _variances(intrinsic, covariance).mean() - level_weights @ level_covariance
        return cls(
            mean,
            covariance,
            slopes,
            level_weights,
            level_covariance,
            intrinsic_sd=float(np.sqrt(max(np.var(intrinsic @ mean) + uncertainty, 0))),
            effective_df=posterior.prior.effective_df(posterior.covariance),
            sizes=[component.size for component in system.components],
            fitted=np.arange(len(mean)),
        )

    def under(self, prior: Prior) -> RandomEffects:
        """The same for components that have gained effects, of which only the ``prior`` is known."""
        system = prior.system
        each = zip(system.state_slices, self.sizes, strict=True)
        fitted = np.concatenate([rows.start - system.n + np.arange(size) for rows, size in each])
        embedding = sparse.eye_array(system.loadings.shape[1], format="csc")[:, fitted]
        is_new = sparse.diags_array(1 - embedding.sum(axis=1))
        prior_covariance = sparse.block_diag(
            [component.covariance for component in prior.components], format="csr"
        )
        return replace(
            self,
            mean=embedding @ self.mean,
            covariance=embedding @ self.covariance @ embedding.T + is_new @ prior_covariance,
            slopes=embedding @ self.slopes,
            level_weights=embedding @ self.level_weights,
            level_covariance=embedding @ self.level_covariance,
            fitted=fitted,
        )

    def mean_after(self, change: Array) -> Array:
        """The effects' mean once the parameters have moved a little from the estimates."""
        return self.mean + self.slopes @ change

    @property
    def level_variance(self) -> float:
        return float(self.level_weights @ self.level_covariance)

    def variance(self, loadings: Sparse) -> Array:
        """Of each unit's Kz."""
        return _variances(loadings, self.covariance)

    def at_units(self, loadings: Sparse, cov: Array, less_level: bool) -> tuple[Array, Array]:
        """Each unit's Kz, and its standard error.

        Parameters
        ----------
        cov
            The covariance of the parameters, whose uncertainty counts too.
        less_level
            Whether the level is taken off, as it is when the intercept reports it.
        """
        values = loadings @ self.mean
        slopes = loadings @ self.slopes
        variance = self.variance(loadings)
        if less_level:
            values -= self.level_weights @ self.mean
            slopes -= self.level_weights @ self.slopes
            variance += self.level_variance - 2 * (loadings @ self.level_covariance)
        return values, delta_errors(slopes, cov, variance)

    def variance_of_sums(self, weights: Array, posterior: Posterior) -> Array:
        """Of z'w for each column w of ``weights``. It needs the whole covariance, which the fit's posterior has."""
        on_units = np.zeros((len(posterior.mean), weights.shape[1]))
        on_state = np.concatenate([on_units, weights[self.fitted]])
        on_new = weights.copy()
        on_new[self.fitted] = 0
        return (on_state * posterior.solve(on_state)).sum(axis=0) + (on_new * (self.covariance @ on_new)).sum(
            axis=0
        )


def _variances(loadings: Sparse, covariance: Sparse) -> Array:
    """The diagonal of K C K'."""
    return np.maximum((loadings @ covariance).multiply(loadings).sum(axis=1), 0)
