"""log|A| and its derivatives from a few factorizations."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Polynomial

from geochoice._typing import Array
from geochoice.latent.autoregressive import Process

# Of the nodes in atanh(θ/bound). A cubic through the four around θ then misses the slope of log|I − θW| by about
# 1e-6 per unit, which moves an estimate by a thousandth of a standard error at a million units.
_SPACING = 1 / 32
_NODES_USED = 4


class _Curve:
    """log|I − θW| / θ² for a process with one matrix, interpolated between exact values.

    That ratio is nearly flat, smooth in atanh(θ/bound) up to the bound, and −tr(W²)/2 at zero, since W has a
    zero diagonal.
    """

    def __init__(self, process: Process) -> None:
        self._process = process
        self._bound = process.bounds[0]
        self._ratios = process.memo.setdefault("log-determinants", {0: -process.mutual[0, 0].sum() / 2})
        self._visited = {0}  # by this fit, so that its path does not depend on earlier ones

    def _position(self, theta: float) -> float:
        """Where θ is on the grid, whose nodes are the whole numbers."""
        return np.arctanh(theta / self._bound) / _SPACING

    def _ratio_at(self, node: int) -> float:
        if node not in self._ratios:
            theta = self._bound * np.tanh([node * _SPACING])
            log_det_q = self._process.pattern.log_determinant(self._process.precision(theta))
            self._ratios[node] = log_det_q / 2 / theta[0] ** 2
        return self._ratios[node]

    def evaluate(self, theta: float, around: float, fine: bool) -> tuple[float, float]:
        """The log-determinant at θ, and its slope.

        Parameters
        ----------
        around
            The value whose nearest nodes are used.
        fine
            Whether to compute all four nodes around it. Otherwise only the nearest is added to those in use.
        """
        center = self._position(around)
        if fine:
            self._visited.update(int(np.floor(center)) + np.arange(-1, _NODES_USED - 1))
        else:
            self._visited.add(round(center))
        nodes = sorted(self._visited, key=lambda node: (abs(node - center), -node))[:_NODES_USED]
        ratios = [self._ratio_at(node) for node in nodes]
        curve = Polynomial.fit(nodes, ratios, len(nodes) - 1, [center - 1, center + 1])
        position = self._position(theta)
        ratio = curve(position)
        ratio_slope = curve.deriv()(position) * self._bound / (self._bound**2 - theta**2) / _SPACING
        return theta**2 * ratio, 2 * theta * ratio + theta**2 * ratio_slope


class LogDeterminant:
    """log|A|, a sum of one curve for each spatial parameter.

    Attributes
    ----------
    fine
        Whether to interpolate closely. A rough curve serves while the estimate is still far off.
    """

    def __init__(self, process: Process) -> None:
        self.fine = True
        if len(process.weights) == 1:
            single_processes = [process]
        else:
            single_processes = [
                process.memo.setdefault(id(w), Process(process.n, [w])) for w in process.weights
            ]
        self._curves = [_Curve(single) for single in single_processes]

    def _evaluate(self, theta: Array, around: Array) -> Array:
        """A row for each curve, with its value and its slope."""
        each = zip(self._curves, theta, around, strict=True)
        return np.reshape([curve.evaluate(value, near, self.fine) for curve, value, near in each], (-1, 2))

    def value(self, theta: Array) -> float:
        return float(self._evaluate(theta, theta)[:, 0].sum())

    def gradient(self, theta: Array, around: Array | None = None) -> Array:
        """Differences of gradients need one cubic for both, so ``around`` can name the point that chooses it."""
        return self._evaluate(theta, theta if around is None else around)[:, 1]
