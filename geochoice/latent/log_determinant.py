"""log|A| and its derivatives from a few factorizations."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Polynomial

from geochoice._typing import Array, Sparse
from geochoice.latent.autoregressive import LARGE, Process

# Of the nodes in atanh(θ/bound). A cubic through the four around θ then misses the slope of log|I − θW| by about
# 1e-6 per unit, which moves an estimate by a thousandth of a standard error at a million units.
_SPACING = 1 / 32
_NODES_USED = 4
# On a large layer, up to this many nodes from zero (θ = 0.85), one of the four may be far away. In trials that moved
# an estimate by at most 0.003 standard errors at a million units.
_GENTLE = 40


class _Curve:
    """log|I − θW| / θ² for a process with one matrix, interpolated between exact values.

    That ratio is nearly flat, smooth in atanh(θ/bound) up to the bound, and −tr(W²)/2 at zero, since W has a
    zero diagonal.
    """

    def __init__(self, process: Process) -> None:
        self._process = process
        self._bound = process.bounds[0]
        self._ratios = process.memo.setdefault("log-determinants", {0: -process.mutual[0].sum() / 2})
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

    def _surround(self, center: float) -> None:
        """Visit the node on each side, and one or both of those beyond them."""
        below = int(np.floor(center))
        beyond = [below - 1, below + 2]
        self._visited.update([below, below + 1])
        if abs(center) > _GENTLE or self._process.n < LARGE:
            self._visited.update(beyond)
        elif self._visited.isdisjoint(beyond):
            self._visited.add(beyond[round(center) - below])

    def evaluate(self, theta: float, around: float, fine: bool) -> tuple[float, float]:
        """The log-determinant at θ, and its slope.

        Parameters
        ----------
        around
            The value whose nearest nodes are used.
        fine
            Whether to compute the nodes that a close fit needs. Otherwise only the nearest is added to those in use.
        """
        center = self._position(around)
        self._visited.add(round(center))
        if fine:
            self._surround(center)
        nodes = sorted(self._visited, key=lambda node: (abs(node - center), -node))[:_NODES_USED]
        ratios = [self._ratio_at(node) for node in nodes]
        curve = Polynomial.fit(nodes, ratios, len(nodes) - 1, [center - 1, center + 1])
        position = self._position(theta)
        ratio = curve(position)
        ratio_slope = curve.deriv()(position) * self._bound / (self._bound**2 - theta**2) / _SPACING
        return theta**2 * ratio, 2 * theta * ratio + theta**2 * ratio_slope


def _alone(process: Process, w: Sparse) -> Process:
    """The process of one of the matrices. A lag and an error on equal weights share it, and so its factors."""
    if len(process.weights) == 1:
        return process
    first = next(other for other in process.weights if other is w or not (other != w).nnz)
    return process.memo.setdefault(id(first), Process(process.n, [first]))


class LogDeterminant:
    """log|A|, a sum of one curve for each spatial parameter.

    Attributes
    ----------
    fine
        Whether to interpolate closely. A rough curve serves while the estimate is still far off.
    """

    def __init__(self, process: Process) -> None:
        self.fine = True
        self._curves = [_Curve(_alone(process, w)) for w in process.weights]

    def _evaluate(self, theta: Array, around: Array) -> Array:
        """A row for each curve, with its value and its slope."""
        each = zip(self._curves, theta, around, strict=True)
        return np.reshape([curve.evaluate(value, near, self.fine) for curve, value, near in each], (-1, 2))

    def value(self, theta: Array) -> float:
        return float(self._evaluate(theta, theta)[:, 0].sum())

    def gradient(self, theta: Array, around: Array | None = None) -> Array:
        """Differences of gradients need one cubic for both, so ``around`` can name the point that chooses it."""
        return self._evaluate(theta, theta if around is None else around)[:, 1]
