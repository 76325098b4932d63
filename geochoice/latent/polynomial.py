"""E'E for a sparse matrix E that is a polynomial in a few parameters."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geochoice._typing import Array, Sparse
from geochoice.linalg import Pattern, run_all


class Monomial(NamedTuple):
    """A term of a matrix polynomial: the power of each parameter, and the matrix that their product multiplies."""

    powers: Array
    matrix: Sparse


def filtered(monomials: list[Monomial], w: Sparse, parameter: int) -> list[Monomial]:
    """(I − θW) times the polynomial, where θ is the parameter with this number."""
    one_more = np.arange(len(monomials[0].powers)) == parameter
    return monomials + [Monomial(powers + one_more, -(w @ matrix)) for powers, matrix in monomials]


class Gram:
    """E'E, multiplied out once. At any parameters it is then a weighted sum of stored vectors.

    Parameters
    ----------
    monomials
        The terms of E.
    units
        The unit that each column of E stands for.
    extra
        Further entries that the pattern must hold.
    unlinked
        As for ``Pattern``.
    """

    def __init__(
        self, monomials: Sequence[Monomial], units: Array, extra: Sparse | None = None, unlinked: int = 0
    ) -> None:
        entries = reduce(operator.add, (monomial.matrix.astype(bool) for monomial in monomials))
        structure = entries.T.tocsr() @ entries
        if extra is not None:
            diagonal = sparse.eye_array(len(units), dtype=bool)
            structure = structure + (extra.astype(bool) + extra.T.astype(bool) + diagonal)
        self.pattern = Pattern(structure, units=units, complete=True, unlinked=unlinked)
        del entries, structure
        transposes = [monomial.matrix.T.tocsr() for monomial in monomials]

        # The pairs of monomials whose product has each set of powers. The densest come first, as the longest tasks.
        pairs_by_powers: dict[tuple[int, ...], list[tuple[int, int]]] = {}
        for i, j in combinations_with_replacement(reversed(range(len(monomials))), 2):
            powers = tuple(monomials[i].powers + monomials[j].powers)
            pairs_by_powers.setdefault(powers, []).append((i, j))

        def coefficient(pairs: list[tuple[int, int]]) -> Array:
            """The sum of L'R + R'L over the pairs, of which a monomial with itself takes half."""
            terms = [(transposes[i], monomials[j].matrix, 0.5 if i == j else 1.0) for i, j in pairs]
            return self.pattern.products(terms)

        self._powers = np.array(list(pairs_by_powers), int)
        self._coefficients = np.array(run_all(coefficient, list(pairs_by_powers.values())))
        self.pattern.release()

    def __call__(self, theta: Array) -> Array:
        """The values on the pattern."""
        return np.prod(theta**self._powers, axis=1) @ self._coefficients

    def traces(self, theta: Array, other: Array) -> tuple[float, Array]:
        """tr(E'E C) and its gradient by the parameters, for a symmetric C whose values are ``other``."""
        traces = self.pattern.trace(self._coefficients, other)
        gradient = np.empty(len(theta))
        for j, one_less in enumerate(np.eye(len(theta), dtype=int)):
            lowered = np.maximum(self._powers - one_less, 0)
            gradient[j] = (self._powers[:, j] * np.prod(theta**lowered, axis=1)) @ traces
        return float(np.prod(theta**self._powers, axis=1) @ traces), gradient
