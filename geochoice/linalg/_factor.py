"""What the dense and the supernodal path have in common."""

from __future__ import annotations

from typing import Protocol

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

    def factor(self, values: Array) -> Factor: ...
