"""The latent values and the components' effects, as one Gaussian vector with a sparse precision.

    S y* = Xβ + Kz + ε,   B ε = σu,   z ~ N(0, R⁻¹)

S, B, A = BS and θ are those of autoregressive.py. The state is (y*, z).
With E = B[S, −K]/σ, its innovations are u = E(y*, z) − BXβ/σ, and its precision is
E'E + diag(0, R). The system's parameters are the spatial θ, each component's ψ, and log σ if σ is free.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from geochoice._typing import Array, Sparse
from geochoice.latent.autoregressive import Latent, Process
from geochoice.latent.component import Component, ComponentPrior
from geochoice.latent.polynomial import Gram
from geochoice.linalg import Pattern

_ON_PATTERN = ("gram", "effect_entries", "penalties")  # what a system computes on first use


def _slices(first: int, sizes: Sequence[int]) -> list[slice]:
    """Consecutive slices of these sizes."""
    return [slice(*ends) for ends in pairwise(first + np.cumsum([0, *sizes]))]


class EffectEntries(NamedTuple):
    """The entries of a pattern that join two effects: their places among its values, and their indexes in z."""

    places: Array
    rows: Array
    cols: Array


class System:
    """All that does not depend on the parameters.

    Parameters
    ----------
    noise_size
        None if σ is ``fixed_scale``. Otherwise σ is estimated, as log(σ/noise_size).

    Attributes
    ----------
    state_slices, parameter_slices, penalty_slices
        For each component, where its effects are in the state, its ψ among the parameters, and its Rⱼ among all.
    spatial, log_precisions
        Where θ and all the ψ are among the parameters.
    start, hyperprior_precision, hyperprior_slope
        Neutral parameters, and the precision of the weak priors around them and the slope of their log-density.
    loadings
        K: the components' loadings side by side.
    shared_variance
        In a tile, whose state lacks the effects that it shares with other tiles: what their uncertainty adds to
        the variance of each unit's cavity.
    """

    shared_variance: Array | None = None

    def __init__(
        self,
        process: Process,
        components: Sequence[Component] = (),
        noise_size: float | None = None,
        fixed_scale: float = 1.0,
    ) -> None:
        self.process = process
        self.components = list(components)
        self.noise_size = noise_size
        self.fixed_scale = fixed_scale
        self.n = process.n
        theta = np.zeros(len(process.names))
        log_scale = np.zeros(0 if noise_size is None else 1)
        starts = [component.start for component in components]
        self.start = np.concatenate([theta, *starts, log_scale])
        self.spatial = slice(0, len(theta))
        self.log_precisions = slice(len(theta), len(self.start) - len(log_scale))
        self.parameter_slices = _slices(len(theta), [len(start) for start in starts])
        self.state_slices = _slices(self.n, [component.size for component in components])
        hyperpriors = [component.hyperprior_precision for component in components]
        self.penalty_slices = _slices(0, [len(component.penalties) for component in components])
        # θ and log σ have no prior, so their blocks are zeros.
        self.hyperprior_precision = linalg.block_diag(np.diag(theta), *hyperpriors, np.diag(log_scale))
        self.hyperprior_slope = np.zeros(len(self.start))
        for component, where in zip(components, self.parameter_slices, strict=True):
            self.hyperprior_slope[where] = component.hyperprior_slope
        no_columns = sparse.csr_array((self.n, 0))
        self.loadings = sparse.hstack([no_columns, *(c.loadings for c in components)], format="csr")

    @cached_property
    def level_loadings(self) -> Sparse:
        """The intrinsic components' ``level_loadings`` side by side."""
        blocks = [c.level_loadings for c in self.components if c.level_loadings is not None]
        return sparse.hstack([sparse.csr_array((self.n, 0)), *blocks], format="csr")

    @cached_property
    def uncarried_loadings(self) -> Sparse:
        """The same times the share of each level that K lacks, as it does at units that no fitted effect reaches."""
        blocks = [
            sparse.diags_array(np.broadcast_to(1.0 - c.carried, self.n)) @ c.level_loadings
            for c in self.components
            if c.level_loadings is not None
        ]
        return sparse.hstack([sparse.csr_array((self.n, 0)), *blocks], format="csr")

    def at(self, params: Array) -> Prior:
        """The system at these parameters."""
        return Prior(self, np.asarray(params, float))

    def for_each_effect(self, values: Sequence[bool]) -> Array:
        """A mask over z, from a value for each component."""
        return np.repeat(np.array(values, bool), [component.size for component in self.components])

    def loadings_of(self, component: Component) -> tuple[Sparse, Sparse]:
        """``loadings`` and ``level_loadings``, with zeros in the columns of all other components."""
        is_it = [other is component for other in self.components]
        level_counts = [0 if c.level_loadings is None else c.level_loadings.shape[1] for c in self.components]
        loadings = self.loadings * self.for_each_effect(is_it)
        return loadings, sparse.csr_array(self.level_loadings * np.repeat(is_it, level_counts))

    @cached_property
    def loading_slopes(self) -> dict[int, Sparse]:
        """For each column of the design that some loadings hold, the derivative of K by it."""
        by_component = [component.loading_slopes() for component in self.components]
        zeros = [sparse.csr_array(component.loadings.shape) for component in self.components]
        slopes = {}
        for column in sorted(set().union(*by_component)):
            blocks = [own.get(column, zero) for own, zero in zip(by_component, zeros, strict=True)]
            slopes[column] = sparse.hstack(blocks, format="csr")
        return slopes

    def _in_state(self, rows: slice, matrix: Sparse) -> Sparse:
        """A component's square matrix, placed at these rows and columns of one of the state's size."""
        entries = matrix.tocoo()
        size = self.n + self.loadings.shape[1]
        places = entries.row + rows.start, entries.col + rows.start
        return sparse.csr_array((entries.data, places), (size, size))

    @cached_property
    def gram(self) -> Gram:
        """σ²E'E, on a pattern that also holds R."""
        if not self.components:
            return self.process.precision
        each = zip(self.state_slices, self.components, strict=True)
        structure = sum(self._in_state(rows, component.structure) for rows, component in each)
        return self.process.expand(self.loadings, structure)

    @property
    def pattern(self) -> Pattern:
        return self.gram.pattern

    @cached_property
    def effect_entries(self) -> EffectEntries:
        pattern = self.pattern
        places = np.flatnonzero(np.minimum(pattern.rows, pattern.cols) >= self.n)
        return EffectEntries(places, pattern.rows[places] - self.n, pattern.cols[places] - self.n)

    @cached_property
    def penalties(self) -> Array:
        """A row for each Rⱼ, with its values on the ``effect_entries``."""
        _, rows, cols = self.effect_entries
        values = [
            self._in_state(where, penalty)[rows + self.n, cols + self.n]
            for where, component in zip(self.state_slices, self.components, strict=True)
            for penalty in component.penalties
        ]
        return np.reshape(values, (len(values), len(rows)))

    def share_pattern(self, other: System) -> None:
        """Take what has been found of the pattern from a system that differs from this one only in its noise."""
        vars(self).update({name: value for name, value in vars(other).items() if name in _ON_PATTERN})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _ON_PATTERN}


class Prior:
    """The distribution of the state at given parameters, before any outcome is known.

    Methods take a vector or a matrix of columns. ``index`` is always Xβ.

    Attributes
    ----------
    latent, components, scale
        The process at θ, each component at its ψ, and σ.
    """

    def __init__(self, system: System, params: Array) -> None:
        self.system = system
        self.params = params
        self.latent: Latent = system.process.at(params[system.spatial])
        each = zip(system.components, system.parameter_slices, strict=True)
        self.components = [ComponentPrior(component, params[where]) for component, where in each]
        self.scale = system.fixed_scale
        if system.noise_size is not None:
            self.scale = system.noise_size * float(np.exp(params[-1]))
        self._n = system.n
        self._penalty_weights = np.concatenate([[], *(component.weights for component in self.components)])

    def precision(self) -> Array:
        """The values on the system's pattern."""
        values = self.system.gram(self.latent.theta)
        if self.scale != 1:
            values /= self.scale**2
        if self.components:
            values[self.system.effect_entries.places] += self._penalty_weights @ self.system.penalties
        return values

    def half_log_det(self, log_det_a: float) -> float:
        """Half the precision's log-determinant, given log|A|."""
        log_det_r = sum(component.factor.logdet for component in self.components)
        return log_det_a - self._n * np.log(self.scale) + log_det_r / 2

    def whitened(self, v: Array, *, transpose: bool = False) -> Array:
        """Bv/σ"""
        return self.latent.b(v, transpose=transpose) / self.scale

    def _errors(self, state: Array, index: Array) -> Array:
        """ε"""
        errors = self.latent.s(state[: self._n]) - index
        if self.components:
            errors -= self.system.loadings @ state[self._n :]
        return errors

    def innovations(self, state: Array, index: Array) -> Array:
        """u"""
        return self.whitened(self._errors(state, index))

    def adjoint(self, innovations: Array) -> Array:
        """E'u: from a value for each innovation to one for each entry of the state."""
        by_errors = self.whitened(innovations, transpose=True)
        by_units = self.latent.s(by_errors, transpose=True)
        if not self.components:
            return by_units
        return np.concatenate([by_units, -(self.system.loadings.T @ by_errors)])

    def directions(self, state: Array, index: Array) -> Array:
        """Minus the derivative of the innovations by each parameter, at a fixed state.

        These play the part for the system's parameters that BX/σ plays for β.
        """
        latent = self.latent
        errors = self._errors(state, index)
        directions = np.zeros((self._n, len(self.params)), order="F")
        for j in range(len(latent.theta)):
            if j < len(latent.process.lags):
                directions[:, j] = -latent.b(latent.s(state[: self._n], by=j))
            else:
                directions[:, j] = -latent.b(errors, by=j)
        if self.system.noise_size is not None:
            directions[:, -1] = latent.b(errors)
        return directions / self.scale

    def direction_products(self, innovations: Array, states: Array, indexes: Array) -> Array:
        """u' times the ``directions`` of θ, with a row for each column of ``states`` and of ``indexes``."""
        latent = self.latent
        products = np.empty((states.shape[1], len(latent.theta)))
        for j in range(len(latent.theta)):
            if j < len(latent.process.lags):
                by_units = latent.s(latent.b(innovations, transpose=True), by=j, transpose=True)
                products[:, j] = -by_units @ states[: self._n]
            else:
                products[:, j] = -latent.b(innovations, by=j, transpose=True) @ self._errors(states, indexes)
        return products / self.scale

    def _quadratic_forms(self, state: Array) -> Array:
        """z'Rⱼz for each penalty."""
        each = zip(self.components, self.system.state_slices, strict=True)
        terms = [state[rows] @ component.penalty_products(state[rows]) for component, rows in each]
        return np.concatenate([[], *terms])

    def penalty(self, state: Array) -> float:
        """z'Rz"""
        return float(self._penalty_weights @ self._quadratic_forms(state))

    def _trace_reductions(self, covariance: Array) -> Array:
        """tr(Rⱼ(R⁻¹ − C)) for each penalty, where C is the effects' posterior covariance."""
        if not self.components:
            return np.zeros(0)
        places, rows, cols = self.system.effect_entries
        posterior_traces = self.system.penalties @ (covariance[places] * np.where(rows == cols, 1, 2))
        return np.concatenate([component.traces for component in self.components]) - posterior_traces

    def effective_df(self, covariance: Array) -> list[float]:
        """Each component's effective number of parameters, given the state's covariance on the pattern."""
        by_penalty = self._penalty_weights * self._trace_reductions(covariance)
        return [float(by_penalty[where].sum()) for where in self.system.penalty_slices]

    def score(self, state: Array, covariance: Array, index: Array, log_det_gradient: Array) -> Array:
        """The expected gradient of the state's log-density by the system's parameters.

        Parameters
        ----------
        state, covariance
            The mean of the state, and its covariance on the pattern, over which the expectation is taken.
        log_det_gradient
            Of log|A| by θ.
        """
        system = self.system
        score = self.innovations(state, index) @ self.directions(state, index)
        trace, trace_gradient = system.gram.traces(self.latent.theta, covariance)
        score[system.spatial] += log_det_gradient - trace_gradient / (2 * self.scale**2)
        by_weight = (self._trace_reductions(covariance) - self._quadratic_forms(state)) / 2
        each = zip(self.components, system.parameter_slices, system.penalty_slices, strict=True)
        for component, parameters, penalties in each:
            score[parameters] += by_weight[penalties] @ component.weight_slopes
        if system.noise_size is not None:
            score[-1] += trace / self.scale**2 - self._n
        return score

    def nudged(self, j: int, size: float) -> tuple[Prior, float]:
        """The system a small step along parameter j, for differencing, and that step."""
        latent = self.latent  # with what it has computed, unless the step is its own
        step = size
        if j < len(latent.theta):
            latent, step = latent.nudged(j, size)
        params = self.params.copy()
        params[j] += step
        moved = Prior(self.system, params)
        moved.latent = latent
        for position, where in enumerate(self.system.parameter_slices):
            if not where.start <= j < where.stop:
                moved.components[position] = self.components[position]
        return moved, float(params[j] - self.params[j])
