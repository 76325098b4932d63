"""log|A| and its derivatives from a few factorizations."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import Polynomial

from geochoice._typing import Array
from geochoice.latent.autoregressive import Process

_SPACING = 1 / 32


class _Curve:
    """log|I − θW| / θ², interpolated between exact values on a grid in t = atanh(θ/bound).

    That ratio is nearly flat, smooth in t up to the bound, and −tr(W²)/2 at zero. A cubic through the four nodes
    around θ misses the slope of log|I − θW| by about 1e-6 per unit, which moves an estimate by a thousandth of a
    standard error at a million units.
    """

    def __init__(self, process: Process) -> None:
        self._process = process
        self._bound = process.bounds[0]
        self._values = process.memo.setdefault("log-determinants", {0: -process.mutual[0].sum() / 2})
        self._visited = {0}  # by this fit, so that its path does not depend on earlier ones

    def _at_node(self, node: int) -> float:
        if node not in self._values:
            process = self._process
            theta = self._bound * np.tanh([node * _SPACING])
            self._values[node] = process.pattern.log_determinant(process.precision(theta)) / 2 / theta[0] ** 2
        return self._values[node]

    def evaluate(self, theta: float, around: float, fine: bool) -> tuple[float, float]:
        """The log-determinant and its slope. Unless ``fine``, only the nearest node is added to those in use."""
        place = np.arctanh(around / self._bound) / _SPACING
        self._visited.update(int(np.floor(place)) + np.arange(-1, 3) if fine else [round(place)])
        nodes = sorted(self._visited, key=lambda node: (abs(node - place), -node))[:4]
        curve = Polynomial.fit(nodes, list(map(self._at_node, nodes)), len(nodes) - 1, [place - 1, place + 1])
        here = np.arctanh(theta / self._bound) / _SPACING
        ratio = curve(here)
        slope = curve.deriv()(here) * self._bound / (self._bound**2 - theta**2) / _SPACING
        return theta**2 * ratio, 2 * theta * ratio + theta**2 * slope


class LogDeterminant:
    """log|A|, a sum of one curve for each spatial parameter.

    Attributes
    ----------
    fine
        Whether to interpolate closely. A rough curve serves while the estimate is still far off.
    """

    def __init__(self, process: Process) -> None:
        self.fine = True
        singles = [process]
        if len(process.weights) != 1:
            singles = [process.memo.setdefault(id(w), Process(process.n, [w])) for w in process.weights]
        self._curves = [_Curve(single) for single in singles]

    def _evaluate(self, theta: Array, around: Array) -> Array:
        each = zip(self._curves, theta, around, strict=True)
        return np.reshape([curve.evaluate(value, near, self.fine) for curve, value, near in each], (-1, 2))

    def value(self, theta: Array) -> float:
        return float(self._evaluate(theta, theta)[:, 0].sum())

    def gradient(self, theta: Array, around: Array | None = None) -> Array:
        """Differences of gradients need one cubic for both, so ``around`` can name the point that chooses it."""
        return self._evaluate(theta, theta if around is None else around)[:, 1]
