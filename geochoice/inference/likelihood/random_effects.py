"""What the data say of the components' effects z."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from geochoice._typing import Array, Sparse
from geochoice.inference.estimate import delta_errors
from geochoice.inference.likelihood.propagation import Posterior
from geochoice.latent.component import Component
from geochoice.latent.system import Prior, System


@dataclass
class RandomEffects:
    """The effects given the outcomes, at the estimates.

    The *levels* are those of each intrinsic component's ``level_weights``. For a field that is its mean over the
    fitted units.

    Attributes
    ----------
    mean, covariance, slopes
        Their mean, their covariance on the system's pattern, and the mean's derivative by each parameter.
    level_weights, level_covariance
        The weights of z in each level, a row each; and z's covariance with each, a column each.
    sd, effective_df
        For each component: its standard deviation over the fitted units around its levels, or 0 if it is not
        intrinsic; and its effective number of parameters.
    sizes, fitted
        How many effects of each component were estimated, and where they are among those of further units.
    """

    mean: Array
    covariance: Sparse
    slopes: Array
    level_weights: Sparse
    level_covariance: Array
    sd: list[float]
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
        halved = posterior.covariance[places] * np.where(rows == cols, 0.5, 1)
        triangle = sparse.csr_array((halved, (rows, cols)))
        level_weights = _all_level_weights(system)
        level_covariance = np.zeros(level_weights.T.shape)
        if level_covariance.size:
            on_state = np.concatenate([np.zeros((n, level_weights.shape[0])), level_weights.T.toarray()])
            level_covariance = posterior.solve(on_state)[n:]
        effective_df = posterior.prior.effective_df(posterior.covariance)
        return cls.from_moments(system, mean, triangle + triangle.T, slopes, level_covariance, effective_df)

    @classmethod
    def from_moments(
        cls,
        system: System,
        mean: Array,
        covariance: Sparse,
        slopes: Array,
        level_covariance: Array,
        effective_df: list[float],
    ) -> RandomEffects:
        """From those of the attributes that take a factor of the posterior's precision to find."""
        effects = cls(
            mean,
            covariance,
            slopes,
            _all_level_weights(system),
            level_covariance,
            sd=[],
            effective_df=effective_df,
            sizes=[component.size for component in system.components],
            fitted=np.arange(len(mean)),
        )
        effects.sd = [effects._sd_of(system, component) for component in system.components]
        return effects

    def _sd_of(self, system: System, component: Component) -> float:
        if component.level_loadings is None:
            return 0.0
        loadings, level_loadings = system.loadings_of(component)
        if component.unit_weights is not None:
            root_weights = sparse.diags_array(np.sqrt(component.unit_weights))
            loadings = root_weights @ loadings
            level_loadings = root_weights @ level_loadings
        values = self._less_levels(loadings, level_loadings, self.mean)
        total_variance = self.covariance.multiply(loadings.T @ loadings).sum()
        total_variance += self._variance_by_levels(loadings, level_loadings).sum()
        squares = level_loadings.power(2).sum()
        return float(np.sqrt(max(values @ values + total_variance, 0) / squares))

    @property
    def intrinsic_sd(self) -> float:
        """The standard deviation of the intrinsic components together."""
        return float(np.linalg.norm(self.sd))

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
            level_weights=self.level_weights @ embedding.T,
            level_covariance=embedding @ self.level_covariance,
            fitted=fitted,
        )

    def mean_after(self, change: Array) -> Array:
        """The effects' mean once the parameters have moved a little from the estimates."""
        return self.mean + self.slopes @ change

    @property
    def level_cov(self) -> Array:
        """The covariance matrix of the levels, at known parameters."""
        return self.level_weights @ self.level_covariance

    def variance(self, loadings: Sparse) -> Array:
        """Of each unit's Kz."""
        return _variances(loadings, self.covariance)

    def around_levels(self, loadings: Sparse, level_loadings: Sparse) -> tuple[Array, Array, Array]:
        """Each unit's Kz less its ``level_loadings`` times the levels.

        Returns the mean of that, its derivatives by the parameters, and its variance where those are known.
        """
        values = self._less_levels(loadings, level_loadings, self.mean)
        slopes = self._less_levels(loadings, level_loadings, self.slopes)
        return values, slopes, self.variance(loadings) + self._variance_by_levels(loadings, level_loadings)

    def _less_levels(self, loadings: Sparse, level_loadings: Sparse, z: Array) -> Array:
        return loadings @ z - level_loadings @ (self.level_weights @ z)

    def _variance_by_levels(self, loadings: Sparse, level_loadings: Sparse) -> Array:
        """What taking the levels away adds to the variance of each unit's Kz."""
        with_levels = level_loadings @ self.level_cov - 2 * (loadings @ self.level_covariance)
        return level_loadings.multiply(with_levels).sum(axis=1)

    def at_units(self, loadings: Sparse, level_loadings: Sparse, cov: Array) -> tuple[Array, Array]:
        """``around_levels`` and its standard error, for parameters with the covariance ``cov``."""
        values, slopes, variance = self.around_levels(loadings, level_loadings)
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


def _all_level_weights(system: System) -> Sparse:
    return sparse.csr_array(
        sparse.block_diag([each.level_weights(each.unit_weights) for each in system.components])
    )


def _variances(loadings: Sparse, covariance: Sparse) -> Array:
    """The diagonal of K C K'."""
    used = (loadings != 0).astype(np.float32)
    covariance = covariance.multiply(
        used.T @ used != 0
    )  # the product is far smaller without the other entries
    return np.maximum((loadings @ covariance).multiply(loadings).sum(axis=1), 0)
