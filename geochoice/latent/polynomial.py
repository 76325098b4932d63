"""E'E for a sparse matrix E that is a polynomial in a few parameters."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from geochoice._typing import Array, Sparse
from geochoice.linalg import Pattern, run_all

#: A term of a matrix polynomial: the power of each parameter, and the matrix that their product multiplies.
Monomial = tuple[Array, Sparse]


def filtered(monomials: list[Monomial], w: Sparse, parameter: int) -> list[Monomial]:
    """(I − θW) times the polynomial, where θ is the parameter with this number."""
    raised = np.arange(len(monomials[0][0])) == parameter
    return monomials + [(powers + raised, -(w @ matrix)) for powers, matrix in monomials]


class Gram:
    """E'E, multiplied out once. At any parameters it is then a weighted sum of stored vectors.

    E's columns stand for the ``units`` in that order. The pattern also holds the entries of ``extra``.
    """

    def __init__(self, monomials: Sequence[Monomial], units: Array, extra: Sparse | None = None) -> None:
        reach: Sparse = sum(abs(matrix) for _, matrix in monomials)
        structure = reach.T.tocsr() @ reach
        self.pattern = Pattern(structure if extra is None else structure + abs(extra), units=units)
        units = units.astype(np.int32)
        transposed = [matrix.T.tocsr() for _, matrix in monomials]
        meetings: dict[tuple[int, ...], list[tuple[int, int]]] = {}
        for i, j in combinations_with_replacement(reversed(range(len(monomials))), 2):  # the densest first
            meetings.setdefault(tuple(monomials[i][0] + monomials[j][0]), []).append((i, j))

        def coefficient(pairs: list[tuple[int, int]]) -> Array:
            """Two different monomials meet twice, as L'R and as its transpose."""
            values = np.zeros(len(self.pattern.rows))
            for i, j in pairs:
                product = (transposed[i] @ monomials[j][1]).tocoo(copy=False)
                places = self.pattern.locate(units[product.row], units[product.col])
                values += np.bincount(places, product.data, len(values)) / (1 + (i == j))
            values[self.pattern.diagonal] *= 2
            return values

        self._powers = np.array(list(meetings), int)
        self._coefficients = np.array(run_all(coefficient, list(meetings.values())))

    def __call__(self, theta: Array) -> Array:
        """The values on the pattern."""
        return np.prod(theta**self._powers, axis=1) @ self._coefficients

    def traces(self, theta: Array, other: Array) -> tuple[float, Array]:
        """tr(E'E C) and its gradient by the parameters, for a symmetric C given by its values."""
        traces = self.pattern.trace(self._coefficients, other)
        steps = np.eye(len(theta), dtype=int)
        slopes = [
            (self._powers @ step * np.prod(theta ** np.maximum(self._powers - step, 0), axis=1)) @ traces
            for step in steps
        ]
        return float(np.prod(theta**self._powers, axis=1) @ traces), np.array(slopes)
