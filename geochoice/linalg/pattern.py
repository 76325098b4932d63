"""A sparsity pattern, analysed once and then factored for any values."""

from __future__ import annotations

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
        Force the dense or the supernodal path. By default the size decides.
    """

    def __init__(self, structure: Sparse, *, units: Array | None = None, dense: bool | None = None) -> None:
        given = sparse.csr_array(structure)
        self.n: int = given.shape[0]
        marks = sparse.csr_array((np.ones(given.nnz, bool), given.indices, given.indptr), given.shape)
        marks = marks + marks.T + sparse.eye_array(self.n, dtype=bool, format="csr")
        marks.sort_indices()
        units = np.arange(self.n) if units is None else units
        self._analysis: Analysis
        if self.n <= DENSE_LIMIT if dense is None else dense:
            self._analysis = DenseAnalysis(marks, units)
        else:
            from geochoice.linalg.supernodal import SupernodalAnalysis

            self._analysis = SupernodalAnalysis(marks, units)
        self.rows, self.cols = self._analysis.rows, self._analysis.cols
        on_diagonal = np.flatnonzero(self.rows == self.cols)
        #: Where entry (i, i) is among the values.
        self.diagonal = np.empty(self.n, np.intp)
        self.diagonal[self.rows[on_diagonal]] = on_diagonal

    def factor(self, values: Array) -> Factor:
        """The Cholesky factor of the matrix with these values. Raises NotPositiveDefinite if it has none."""
        values = self._checked(values)
        if np.count_nonzero(values != 0) == self.n == np.count_nonzero(values[self.diagonal] > 0):
            return DiagonalFactor(values, self.diagonal)
        return self._analysis.factor(values)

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

    @cached_property
    def _positions(self) -> Sparse:
        """Each entry's position plus one, as a full symmetric matrix."""
        number = np.arange(1, len(self.rows) + 1, dtype=np.int32)
        half = sparse.csr_array((number, (self.rows, self.cols)), (self.n, self.n))
        return half.maximum(half.T)
