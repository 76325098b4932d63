"""What the dense and the supernodal path have in common, and the factor that needs neither."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from geochoice._errors import EstimationError
from geochoice._typing import Array


class NotPositiveDefinite(EstimationError):
    """The matrix has no Cholesky factor."""

    def __init__(self, message: str = "The precision matrix is not positive definite.") -> None:
        super().__init__(message)


class Factor(Protocol):
    """A Cholesky factor of one matrix."""

    logdet: float

    def solve(self, b: Array) -> Array:
        """The solution for a vector, or for each column of a matrix."""

    def inverse(self) -> Array:
        """The entries of the inverse on the pattern, in the pattern's order."""


class Analysis(Protocol):
    """The work that depends on the pattern alone. Each symmetric pair of entries is listed once."""

    rows: Array
    cols: Array
    flops: float

    def factor(self, values: Array, spent: Factor | None = None) -> Factor: ...

    def log_determinant(self, values: Array) -> float: ...


class DiagonalFactor:
    """Of a matrix that is zero off its ``diagonal``, as it is where a search for spatial parameters begins."""

    def __init__(self, values: Array, diagonal: Array) -> None:
        self._size = len(values)
        self._places = diagonal
        self._diagonal = values[diagonal]
        self.logdet = float(np.log(self._diagonal).sum())
        if not np.isfinite(self.logdet):
            raise NotPositiveDefinite

    def solve(self, b: Array) -> Array:
        return (b.T / self._diagonal).T

    def inverse(self) -> Array:
        return np.bincount(self._places, 1 / self._diagonal, self._size)
