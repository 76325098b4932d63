"""A sparsity pattern, analysed once and then factored for any values."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from geochoice._typing import Array, Sparse
from geochoice.linalg.dense import DenseAnalysis
from geochoice.linalg.factor import Analysis, DiagonalFactor, Factor

DENSE_LIMIT = 400  # up to here a dense fit is quicker than loading the compiled kernels


class Pattern:
    """The stored entries of a symmetric matrix, with the whole diagonal.

    A symmetric matrix on the pattern is a vector of values, one for each ``(rows[e], cols[e])``; a pair
    of mirrored entries appears once. The order is the engine's own.

    Parameters
    ----------
    structure
        A square sparse matrix. Only the positions of its stored entries matter.
    units
        The unit that each row of ``structure`` stands for, if the caller has sorted them. Vectors, ``rows``
        and ``cols`` always follow the units' own numbers.
    dense
        Force the dense path, or one for large matrices. By default the size decides.
    complete
        Whether ``structure`` is known to be symmetric, with its whole diagonal and no entry twice.
    unlinked
        So many first rows are in their own order and linked to none of one another, and any two rows that are
        linked to one of them are linked too. They then need no ordering, and no part in a factor.
    """

    def __init__(
        self,
        structure: Sparse,
        *,
        units: Array | None = None,
        dense: bool | None = None,
        complete: bool = False,
        unlinked: int = 0,
    ) -> None:
        given = sparse.csr_array(structure)
        self.n: int = given.shape[0]
        marks = sparse.csr_array((np.ones(given.nnz, bool), given.indices, given.indptr), given.shape)
        if not complete:
            marks = marks + marks.T + sparse.eye_array(self.n, dtype=bool, format="csr")
            marks.sort_indices()
        self._units = np.arange(self.n) if units is None else units
        self._is_dense = self.n <= DENSE_LIMIT if dense is None else dense
        self._analysis = self._analyse(marks, unlinked)
        self.rows, self.cols = self._analysis.rows, self._analysis.cols
        on_diagonal = np.flatnonzero(self.rows == self.cols)
        #: Where entry (i, i) is among the values.
        self.diagonal = np.empty(self.n, np.intp)
        self.diagonal[self.rows[on_diagonal]] = on_diagonal

    def _analyse(self, marks: Sparse, unlinked: int) -> Analysis:
        if self._is_dense:
            return DenseAnalysis(marks, self._units)
        if 0 < unlinked < self.n:
            from geochoice.linalg.bordered import BorderedAnalysis

            corner = Pattern(marks[unlinked:, unlinked:], complete=True)
            return BorderedAnalysis(marks[:unlinked, unlinked:], corner._analysis, corner.locate)
        from geochoice.linalg.supernodal import SupernodalAnalysis

        return SupernodalAnalysis(marks, self._units)

    @property
    def flops(self) -> float:
        """The floating-point operations of a factor. Its selected inverse takes twice as many."""
        return self._analysis.flops

    def factor(self, values: Array, spent: Factor | None = None) -> Factor:
        """The Cholesky factor of the matrix with these values. Raises NotPositiveDefinite if it has none.

        It may take over the memory of a ``spent`` factor, which must never be used again.
        """
        values = self._checked(values)
        if np.count_nonzero(values != 0) == self.n and (values[self.diagonal] > 0).all():
            return DiagonalFactor(values, self.diagonal)
        return self._analysis.factor(values, spent)

    def log_determinant(self, values: Array) -> float:
        """That factor's ``logdet``, without the memory to keep the factor."""
        return self._analysis.log_determinant(self._checked(values))

    def _checked(self, values: Array) -> Array:
        if values.shape != self.rows.shape:
            raise ValueError(f"Expected {len(self.rows)} values, one for each entry of the pattern.")
        return np.ascontiguousarray(values, float)

    def gather(self, matrix: Sparse) -> Array:
        """The values of a symmetric sparse matrix that lies within the pattern."""
        return np.asarray(sparse.csr_array(matrix)[self.rows, self.cols], float)

    def products(self, pairs: Sequence[tuple[Sparse, Sparse, float]]) -> Array:
        """The values of the sum of c(LR + R'L') over the pairs (L, R, c), which must lie within the pattern.

        L and R are CSR matrices, whose rows and columns are in the order of ``structure``.
        """
        values = np.zeros(len(self.rows))
        for left, right, weight in pairs:
            if self._is_dense:
                product = (left @ right).tocoo()
                places = self.locate(self._units[product.row], self._units[product.col])
                values += weight * np.bincount(places, product.data, len(values))
            else:
                from geochoice.linalg.products import add_product

                add_product(values, self._positions, self._units, left, right, weight)
        values[self.diagonal] *= 2  # mirrored entries have met in one place already
        return values

    def locate(self, i: Array, j: Array) -> Array:
        """Where the entries (i, j) are among the values."""
        found = self._positions[i, j] if len(i) else np.zeros(0, np.intp)
        if not found.all():
            raise ValueError("Some of these entries are not on the pattern.")
        return found - 1

    def matrix(self, values: Array) -> Sparse:
        """The full symmetric sparse matrix with these values."""
        index = self._positions
        return sparse.csr_array((values[index.data - 1], index.indices, index.indptr), index.shape)

    def trace(self, a: Array, b: Array) -> Array:
        """tr(AB) for symmetric matrices given by their values. ``a`` may hold one matrix in each row."""
        weighted = 2 * b
        weighted[self.diagonal] /= 2
        return a @ weighted

    def release(self) -> None:
        """Free the index that ``products``, ``locate`` and ``matrix`` use. It is made again when it is needed."""
        vars(self).pop("_positions", None)

    @cached_property
    def _positions(self) -> Sparse:
        """Each entry's position plus one, as a full symmetric matrix."""
        number = np.arange(1, len(self.rows) + 1, dtype=np.int32)
        mirrored = self.rows != self.cols
        rows = np.concatenate([self.rows, self.cols[mirrored]])
        cols = np.concatenate([self.cols, self.rows[mirrored]])
        entries = sparse.coo_array(
            (np.concatenate([number, number[mirrored]]), (rows, cols)), (self.n, self.n)
        )
        entries.has_canonical_format = True  # none is there twice, so they need not be sorted to find out
        return entries.tocsc().tocsr()  # which sorts them, in a third of the time
