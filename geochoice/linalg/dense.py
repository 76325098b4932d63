"""The path for small layers: LAPACK on the full matrix, which needs no compilation."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from geochoice._typing import Array, Sparse
from geochoice.linalg.factor import Factor, NotPositiveDefinite
from geochoice.linalg.threads import serial_blas


class DenseAnalysis:
    def __init__(self, structure: Sparse, units: Array) -> None:
        lower = sparse.tril(structure, format="coo")
        self.n = len(units)
        self.flops = self.n**3 / 3
        self.cols, self.rows = np.sort([units[lower.row], units[lower.col]], axis=0)

    def factor(self, values: Array, spent: Factor | None = None) -> DenseFactor:
        return DenseFactor(self, values)

    def log_determinant(self, values: Array) -> float:
        return self.factor(values).logdet


class DenseFactor:
    @serial_blas()
    def __init__(self, analysis: DenseAnalysis, values: Array) -> None:
        self._entries = analysis.rows, analysis.cols
        matrix = np.zeros((analysis.n, analysis.n), order="F")
        matrix[self._entries] = values
        self._lower, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
        self.logdet = np.nan if failed else 2 * float(np.log(self._lower.diagonal()).sum())
        if not np.isfinite(self.logdet):
            raise NotPositiveDefinite

    @serial_blas()
    def solve(self, b: Array) -> Array:
        return lapack.dpotrs(self._lower, b, lower=True)[0] if b.size else np.zeros(b.shape)

    @serial_blas()
    def inverse(self) -> Array:
        return lapack.dpotri(self._lower, lower=True)[0][self._entries]
