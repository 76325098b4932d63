"""The latent values and the components' effects, as one Gaussian vector with a sparse precision.

    S y* = Xβ + Kz + ε,   B ε = σu,   z ~ N(0, R⁻¹)

The state is (y*, z). With E = B[S, −K]/σ, its innovations are E(y*, z) − BXβ/σ, and its precision is
E'E + diag(0, R). The system's parameters are the spatial θ, each component's ψ, and log σ if σ is free.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from geochoice._typing import Array, Sparse
from geochoice.latent.autoregressive import Latent, Process
from geochoice.latent.component import Component, Effects
from geochoice.latent.polynomial import Gram
from geochoice.linalg import Pattern

_HUGE = 500_000  # units; beyond this, one more factorization is better than two factors in memory


def _slices(first: int, sizes: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(first + np.cumsum([0, *sizes]))]


class System:
    """All that does not depend on the parameters. σ is 1, or with a ``unit`` a free multiple of that.

    Attributes
    ----------
    rows, slots
        For each component, where its effects are in the state, and where its ψ is among the parameters.
    start, restraint
        Neutral parameters, and the precision of the components' weak priors around them.
    """

    def __init__(
        self, process: Process, components: Sequence[Component] = (), unit: float | None = None
    ) -> None:
        self.process = process
        self.components = list(components)
        self.unit = unit
        self.n = process.n
        spatial = np.zeros(len(process.names))
        scaled = np.zeros(0 if unit is None else 1)
        self.rows = _slices(self.n, [component.loadings.shape[1] for component in components])
        self.slots = _slices(len(spatial), [len(component.start) for component in components])
        self.start = np.concatenate([spatial, *(component.start for component in components), scaled])
        restraints = [component.restraint for component in components]
        self.restraint = linalg.block_diag(np.diag(spatial), *restraints, np.diag(scaled))
        self.loadings = sparse.hstack(
            [sparse.csr_array((self.n, 0)), *(component.loadings for component in components)], format="csr"
        )

    def at(self, params: Array) -> Prior:
        return Prior(self, np.asarray(params, float))

    def _embedded(self, rows: slice, matrix: Sparse) -> Sparse:
        entries = matrix.tocoo()
        size = self.n + self.loadings.shape[1]
        return sparse.csr_array(
            (entries.data, (entries.row + rows.start, entries.col + rows.start)), (size, size)
        )

    @cached_property
    def gram(self) -> Gram:
        """σ²E'E, on a pattern that also holds R."""
        if not self.components:
            return self.process.precision
        extra = sum(
            self._embedded(rows, c.structure) for rows, c in zip(self.rows, self.components, strict=True)
        )
        return self.process.expand(self.loadings, extra)

    @property
    def pattern(self) -> Pattern:
        return self.gram.pattern

    @cached_property
    def among_effects(self) -> tuple[Array, Array, Array]:
        """The pattern's entries between two effects: their places, and their rows and columns within z."""
        places = np.flatnonzero(np.minimum(self.pattern.rows, self.pattern.cols) >= self.n)
        return places, self.pattern.rows[places] - self.n, self.pattern.cols[places] - self.n

    @cached_property
    def penalties(self) -> Array:
        """Each Rⱼ on those entries."""
        _, rows, cols = self.among_effects
        whole = [
            self._embedded(at, p)
            for at, c in zip(self.rows, self.components, strict=True)
            for p in c.penalties
        ]
        return np.reshape([matrix[rows + self.n, cols + self.n] for matrix in whole], (len(whole), len(rows)))

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("gram", "among_effects", "penalties")}


class Prior:
    """The system at given parameters. Methods take a vector or a matrix of columns."""

    def __init__(self, system: System, params: Array) -> None:
        self.system = system
        self.params = params
        self._n = system.n
        self._spatial = len(system.process.names)
        self.latent: Latent = system.process.at(params[: self._spatial])
        self.effects = [Effects(c, params[at]) for c, at in zip(system.components, system.slots, strict=True)]
        self._weights = np.concatenate([[], *(effects.weights for effects in self.effects)])
        self.scale = 1.0 if system.unit is None else system.unit * float(np.exp(params[-1]))

    def precision(self) -> Array:
        """The values on the system's pattern."""
        values = self.system.gram(self.latent.theta)
        if self.scale != 1:
            values /= self.scale**2
        if self.effects:
            values[self.system.among_effects[0]] += self._weights @ self.system.penalties
        return values

    def log_det(self, of_a: float) -> float:
        """Half the precision's log-determinant, given log|A|."""
        return (
            of_a - self._n * np.log(self.scale) + sum(effects.factor.logdet for effects in self.effects) / 2
        )

    def whitened(self, index: Array, *, transpose: bool = False) -> Array:
        """B/σ times the index."""
        return self.latent.b(index, transpose=transpose) / self.scale

    def _errors(self, state: Array, index: Array) -> Array:
        errors = self.latent.s(state[: self._n]) - index
        return errors - self.system.loadings @ state[self._n :] if self.effects else errors

    def innovations(self, state: Array, index: Array) -> Array:
        """u, where the index is Xβ."""
        return self.whitened(self._errors(state, index))

    def pull(self, innovations: Array) -> Array:
        """E' times the innovations."""
        back = self.whitened(innovations, transpose=True)
        on_units = self.latent.s(back, transpose=True)
        return np.concatenate([on_units, -(self.system.loadings.T @ back)]) if self.effects else on_units

    def directions(self, state: Array, index: Array) -> Array:
        """Minus the derivative of the innovations by each parameter, at a fixed state."""
        latent = self.latent
        errors = self._errors(state, index)
        directions = np.zeros((self._n, len(self.params)), order="F")
        for j in range(self._spatial):
            lagged = j < len(latent.process.lags)
            directions[:, j] = -(latent.b(latent.s(state[: self._n], j)) if lagged else latent.b(errors, j))
        if self.system.unit is not None:
            directions[:, -1] = latent.b(errors)
        return directions / self.scale

    def roughness(self, state: Array) -> Array:
        """z'Rz, split by ψ."""
        each = zip(self.effects, self.system.rows, strict=True)
        return np.concatenate([[], *(state[rows] @ effects.pulls(state[rows]) for effects, rows in each)])

    def freedom(self, covariance: Array) -> Array:
        """The effects' effective number of parameters, split by ψ, given the state's covariance on the pattern."""
        if not self.effects:
            return np.zeros(0)
        places, rows, cols = self.system.among_effects
        traces = self.system.penalties @ (covariance[places] * np.where(rows == cols, 1, 2))
        return np.concatenate([effects.log_det_slopes for effects in self.effects]) - self._weights * traces

    def score(self, state: Array, covariance: Array, index: Array, log_det_slopes: Array) -> Array:
        """The expected gradient of the state's log-density, given the slopes of log|A|."""
        score = self.innovations(state, index) @ self.directions(state, index)
        trace, slopes = self.system.gram.traces(self.latent.theta, covariance)
        score[: self._spatial] += log_det_slopes - slopes / (2 * self.scale**2)
        score[self._spatial :][: len(self._weights)] += (self.freedom(covariance) - self.roughness(state)) / 2
        if self.system.unit is not None:
            score[-1] += trace / self.scale**2 - self._n
        return score

    def nudged(self, j: int, size: float) -> tuple[Prior, float]:
        """The system a small step along parameter j, for differencing, and that step."""
        params = self.params.copy()
        latent, step = self.latent.nudged(j, size) if j < self._spatial else (self.latent, size)
        params[j] += step
        moved = Prior(self.system, params)
        moved.latent = latent
        if latent is not self.latent and self._n > _HUGE:
            latent.lender = self.latent
        return moved, float(params[j] - self.params[j])
