"""The effects z, which the tiles share. The driver adds up their information H, and integrates z out.

With R for their prior precision and C = (R + H)⁻¹, that adds (log|R| − z'Rz + log|C|)/2 to the log-likelihood.
Each penalty Rⱼ of a field or of groups has a parameter of its own, and the weight exp(ψⱼ).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geochoice._typing import Array, Sparse
from geochoice.distributed._fit.passes import Sums
from geochoice.inference.likelihood.propagation import NUDGE
from geochoice.inference.likelihood.random_effects import RandomEffects
from geochoice.latent.system import Prior, System
from geochoice.linalg import Factor, Pattern


@dataclass
class LayerEffects(RandomEffects):
    """Estimated effects that keep their ``precision`` R + H, since no one process has the fit's posterior."""

    precision: Sparse

    @classmethod
    def having(cls, effects: RandomEffects, precision: Sparse, sd: Sequence[float]) -> LayerEffects:
        known = {each.name: getattr(effects, each.name) for each in fields(RandomEffects)}
        known["sd"] = list(sd)
        return cls(**known, precision=precision)

    @cached_property
    def _factor(self) -> Factor:
        pattern = Pattern(self.precision)
        return pattern.factor(pattern.gather(self.precision))

    def variance_of_sums(self, weights: Array, posterior: object = None) -> Array:
        on_fitted = weights[self.fitted]
        on_new = weights.copy()
        on_new[self.fitted] = 0
        of_fitted = (on_fitted * self._factor.solve(on_fitted)).sum(axis=0)
        return of_fitted + (on_new * (self.covariance @ on_new)).sum(axis=0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factor"}


def gathered(matrices: Sequence[Sparse], reaches: Sequence[Array], size: int) -> Sparse:
    """The sum of the tiles' matrices, whose rows and columns are the effects in their ``reaches``."""
    pieces = [matrix.tocoo() for matrix in matrices]
    rows = np.concatenate([effects[piece.row] for piece, effects in zip(pieces, reaches, strict=True)])
    cols = np.concatenate([effects[piece.col] for piece, effects in zip(pieces, reaches, strict=True)])
    return sparse.csr_array((np.concatenate([piece.data for piece in pieces]), (rows, cols)), (size, size))


class _Parabola(NamedTuple):
    """The log-likelihood at known effects, as the last pass saw it around ``params`` and ``mean``.

    ``cross`` is for effects that move with the parameters by ``slopes``.
    """

    params: Array
    mean: Array
    slopes: Array
    gradient: Array
    cross: Array
    information: Sparse


class SharedEffects:
    """What the passes so far say of z. The parameters are k coefficients, the system's, and ancillary ones.

    Attributes
    ----------
    reaches
        For each tile, the effects that it has.
    """

    def __init__(self, system: System, k: int, start: Array) -> None:
        self._system = system
        self._of_system = slice(k, k + len(system.start))
        positions = k + np.arange(len(system.start))
        self._psi = positions[system.log_precisions]
        self._of_tiles = np.setdiff1d(positions, self._psi)
        self._size = system.loadings.shape[1]
        self._penalties = [
            gathered([penalty], [np.arange(rows.start, rows.stop) - system.n], self._size)
            for component, rows in zip(system.components, system.state_slices, strict=True)
            for penalty in component.penalties
        ]
        no_columns = np.zeros((self._size, len(start)))
        nothing = sparse.csr_array((self._size, self._size))
        self._last = _Parabola(start, no_columns[:, 0], no_columns, no_columns[:, 0], no_columns, nothing)

    def connect(self, reaches: Sequence[Array], meetings: Sequence[Sparse]) -> None:
        """Take the tiles' ``Reach.effects`` and ``Reach.meeting``, at the start and whenever halos have grown."""
        self.reaches = list(reaches)
        structure = gathered(meetings, reaches, self._size) + sum(map(abs, self._penalties))
        self._pattern = Pattern(structure)
        self._on_pattern = np.array([self._pattern.gather(penalty) for penalty in self._penalties])

    @property
    def slopes(self) -> Array:
        """The derivative of the effects' mean by each parameter."""
        return self._last.slopes

    def _prior(self, params: Array) -> Prior:
        return self._system.at(params[self._of_system])

    def _penalty(self, params: Array) -> Sparse:
        """R"""
        return sum(weight * r for weight, r in zip(np.exp(params[self._psi]), self._penalties, strict=True))

    def _factor(self, params: Array, information: Sparse) -> Factor:
        return self._pattern.factor(
            np.exp(params[self._psi]) @ self._on_pattern + self._pattern.gather(information)
        )

    def _summed(self, pieces: Sequence[Any]) -> Array:
        total = np.zeros((self._size, *pieces[0].shape[1:]))
        for effects, piece in zip(self.reaches, pieces, strict=True):
            total[effects] += piece
        return total

    def _information(self, sums: Sequence[Sums]) -> Sparse:
        return gathered([each.effect_information for each in sums], self.reaches, self._size)

    def foreseen(self, params: Array) -> tuple[Array, Sparse]:
        """The mean and covariance of z at these parameters, by the last pass."""
        last = self._last
        step = params - last.params
        factor = self._factor(params, last.information)
        mean = last.mean + last.slopes @ step
        mean += factor.solve(last.gradient - last.cross @ step - self._penalty(params) @ mean)
        return mean, self._pattern.matrix(factor.inverse())

    def _trace_reductions(self, params: Array, covariance: Array) -> Array:
        """tr(wⱼRⱼ(R⁻¹ − C)) for each penalty, which is its effective number of parameters."""
        of_prior = np.concatenate([component.traces for component in self._prior(params).components])
        return np.exp(params[self._psi]) * (of_prior - self._pattern.trace(self._on_pattern, covariance))

    def _determinant_gradient(self, params: Array, information: Array, information_slopes: Array) -> Array:
        """Of (log|R| + log|C|)/2. H and its derivatives are given by their values on the pattern."""
        covariance = self._pattern.factor(
            np.exp(params[self._psi]) @ self._on_pattern + information
        ).inverse()
        gradient = np.zeros(len(params))
        gradient[self._psi] = self._trace_reductions(params, covariance) / 2
        gradient[self._of_tiles] = -self._pattern.trace(information_slopes, covariance) / 2
        return gradient

    def _determinant_derivatives(
        self, params: Array, information: Sparse, sums: Sequence[Sums], is_curved: bool
    ) -> tuple[Array, Array]:
        """The gradient and the Hessian of (log|R| + log|C|)/2.

        By θ and σ, the Hessian has two terms that largely cancel, of which the tiles give one if ``is_curved``.
        Otherwise both are left out.
        """
        pattern = self._pattern
        own = self._of_tiles
        values = pattern.gather(information)
        by_parameter = zip(*(each.information_slopes for each in sums), strict=True)
        slopes = np.zeros((len(params), len(values)))
        for j, pieces in zip(own, by_parameter, strict=True):
            slopes[j] = pattern.gather(gathered(pieces, self.reaches, self._size))
        gradient = self._determinant_gradient(params, values, slopes[own])
        hessian = np.zeros((len(params), len(params)))
        for j in (*own, *self._psi):
            moved = params + NUDGE * (np.arange(len(params)) == j)
            after = self._determinant_gradient(moved, values + NUDGE * slopes[j], slopes[own])
            hessian[j] = (after - gradient) / NUDGE
        if not is_curved:
            hessian[np.ix_(own, own)] = 0
        return gradient, (hessian + hessian.T) / 2

    def integrate(
        self, params: Array, mean: Array, sums: Sequence[Sums], is_curved: bool
    ) -> tuple[Array, Array, list[float]]:
        """Take in a pass at these parameters and effects. ``is_curved`` is that of its ``Basis``.

        Returns what integrating z out adds to the gradient and to the information, and each component's effective
        number of parameters.
        """
        psi = self._psi
        slopes = self.slopes
        information = self._information(sums)
        factor = self._factor(params, information)
        penalty = self._penalty(params)
        effect_gradient = self._summed([each.effect_gradient for each in sums])
        cross = self._summed([each.cross for each in sums])
        shift = factor.solve(effect_gradient - penalty @ mean)
        best = mean + shift

        # The prior's quadratic form, along the slopes.
        by_psi = np.zeros(slopes.shape)
        by_psi[:, psi] = np.column_stack([r @ best for r in self._penalties]) * np.exp(params[psi])
        forms = best @ by_psi
        gradient = -cross.T @ shift - slopes.T @ (penalty @ best) - forms / 2
        curvature = slopes.T @ (penalty @ slopes) + slopes.T @ by_psi + by_psi.T @ slopes + np.diag(forms) / 2

        # What the effects' true response has beyond those slopes.
        remaining = cross + penalty @ slopes + by_psi
        correction = -factor.solve(remaining)
        curvature += remaining.T @ correction

        determinants, hessian = self._determinant_derivatives(params, information, sums, is_curved)
        new_cross = cross + information @ correction
        self._last = _Parabola(params, mean, slopes + correction, effect_gradient, new_cross, information)
        effective_df = [2 * determinants[psi][where].sum() for where in self._system.penalty_slices]
        return gradient + determinants, curvature - hessian, effective_df

    def log_evidence(self, params: Array, mean: Array, sums: Sequence[Sums]) -> float:
        """What integrating z out adds to the log-likelihood of a pass at these parameters and effects."""
        factor = self._factor(params, self._information(sums))
        penalty_gradient = self._penalty(params) @ mean
        gradient = self._summed([each.effect_gradient for each in sums]) - penalty_gradient
        log_det = sum(component.factor.logdet for component in self._prior(params).components)
        return (
            float(log_det - factor.logdet - mean @ penalty_gradient + gradient @ factor.solve(gradient)) / 2
        )

    def estimated(
        self, params: Array, to_parameters: Array, loading_products: Sparse, count: int
    ) -> LayerEffects:
        """The effects at the estimate.

        Parameters
        ----------
        to_parameters
            Takes the search's parameters to those of the estimate.
        loading_products, count
            K'K over the whole layer, and its number of units.
        """
        system = self._system
        mean, covariance = self.foreseen(params)
        factor = self._factor(params, self._last.information)
        level_weights = sparse.block_diag(
            [each.level_weights(None) for each in system.components], format="csr"
        )
        level_covariance = factor.solve(level_weights.T.toarray())
        by_penalty = self._trace_reductions(params, self._pattern.gather(covariance))
        effective_df = [float(by_penalty[where].sum()) for where in system.penalty_slices]
        slopes = np.linalg.solve(to_parameters.T, self.slopes.T).T
        effects = RandomEffects.from_moments(system, mean, covariance, slopes, level_covariance, effective_df)

        # A field is the only intrinsic component. Its variance is its mean square, less that of its level.
        sd = [0.0] * len(system.components)
        for j, component in enumerate(system.components):
            if component.intrinsic:
                own = slice(system.state_slices[j].start - system.n, system.state_slices[j].stop - system.n)
                products = loading_products[own, own] / count
                square = mean[own] @ products @ mean[own] + products.multiply(covariance[own, own]).sum()
                level_square = (level_weights @ mean)[0] ** 2 + effects.level_cov[0, 0]
                sd[j] = float(np.sqrt(max(square - level_square, 0)))
        return LayerEffects.having(effects, self._penalty(params) + self._last.information, sd)
