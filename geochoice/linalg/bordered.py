"""The path for a matrix that begins with a large diagonal block, as the precision does if only effects link the units.

    M = [D  B]      The block is eliminated row by row, and only the Schur complement C − B'D⁻¹B is ordered and
        [B' C]      factored. So the cost of the rest does not depend on the number of rows in D.

The values are those of D, then those of B by rows, then those of C.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from geochoice._options import require_memory
from geochoice._typing import Array, Sparse
from geochoice.linalg.factor import Analysis, Factor, NotPositiveDefinite
from geochoice.linalg.jit import kernel, pointer

_BYTES_PER_PAIR = 24  # while their places are being found


class BorderedAnalysis:
    """Where each row of B acts on C.

    Parameters
    ----------
    border
        The structure of B.
    corner
        The analysis of C, which must link every two columns that share a row of B.
    locate
        Gives the places of entries among C's values.
    """

    def __init__(self, border: Sparse, corner: Analysis, locate: Callable[[Array, Array], Array]) -> None:
        self.n = border.shape[0]
        self.border = border
        self.corner = corner
        self.starts = border.indptr.astype(np.int64)
        block = np.arange(self.n, dtype=np.int32)
        self.row_of_entry = np.repeat(block, np.diff(self.starts))
        self.rows = np.concatenate([block, self.n + border.indices, self.n + corner.rows], dtype=np.int32)
        self.cols = np.concatenate([block, self.row_of_entry, self.n + corner.cols], dtype=np.int32)

        # Each entry of B is paired with those before it in its row, and with itself.
        row_start = self.starts[self.row_of_entry]
        partners = np.arange(1, border.nnz + 1) - row_start
        require_memory(
            _BYTES_PER_PAIR * partners.sum(), f"The effects of these {self.n:,} units", "Use fewer of them."
        )
        partner = np.repeat(row_start + partners - np.cumsum(partners), partners)
        partner += np.arange(len(partner))
        self.pair_places = locate(np.repeat(border.indices, partners), border.indices[partner])
        self.flops = corner.flops + 2 * len(partner)

    def split(self, values: Array) -> list[Array]:
        """Views of the values of D, B and C."""
        return np.split(values, [self.n, self.n + self.border.nnz])

    def factor(self, values: Array, spent: Factor | None = None) -> BorderedFactor:
        return BorderedFactor(self, values, spent._schur if isinstance(spent, BorderedFactor) else None)

    def log_determinant(self, values: Array) -> float:
        return self.factor(values).logdet


class BorderedFactor:
    def __init__(self, analysis: BorderedAnalysis, values: Array, spent: Factor | None) -> None:
        self._analysis = analysis
        diagonal, border, corner = analysis.split(values)
        if not (np.isfinite(diagonal).all() and diagonal.min() > 0):
            raise NotPositiveDefinite
        self._diagonal = diagonal.copy()
        ratios = np.empty(len(border))
        schur = corner.copy()
        _eliminate(analysis.n, analysis.starts, analysis.pair_places, diagonal, border, ratios, schur)
        structure = analysis.border
        self._ratios = sparse.csr_array(
            (ratios, structure.indices, structure.indptr), structure.shape
        )  # D⁻¹B
        self._schur: Factor = analysis.corner.factor(schur, spent)
        self.logdet = float(np.log(diagonal).sum()) + self._schur.logdet

    def solve(self, b: Array) -> Array:
        n = self._analysis.n
        x = np.empty(b.shape)
        x[n:] = self._schur.solve(b[n:] - self._ratios.T @ b[:n])
        np.divide(b[:n].T, self._diagonal, out=x[:n].T)
        x[:n] -= self._ratios @ x[n:]
        return x

    def inverse(self) -> Array:
        a = self._analysis
        values = np.zeros(len(a.rows))
        diagonal, border, corner = a.split(values)
        corner[:] = self._schur.inverse()
        diagonal[:] = 1 / self._diagonal
        _extend_inverse(a.n, a.starts, a.pair_places, diagonal, border, self._ratios.data, corner)
        return values


@kernel
def _eliminate(
    n: int, starts: Array, pair_places: Array, diagonal: Array, border: Array, ratios: Array, corner: Array
) -> None:
    """Write D⁻¹B to ``ratios``, and take B'D⁻¹B from ``corner``."""
    start = pointer(starts)
    place = pointer(pair_places)
    b = pointer(border)
    ratio = pointer(ratios)
    c = pointer(corner)
    pair = 0
    for i in range(n):
        reciprocal = 1.0 / pointer(diagonal)[i]
        for e in range(start[i], start[i + 1]):
            own = b[e] * reciprocal
            ratio[e] = own
            for other in range(start[i], e + 1):
                c[place[pair]] -= own * b[other]
                pair += 1


@kernel
def _extend_inverse(
    n: int, starts: Array, pair_places: Array, diagonal: Array, border: Array, ratios: Array, corner: Array
) -> None:
    """With the inverse Z in ``corner``: take D⁻¹BZ from ``border``, and add D⁻¹BZB'D⁻¹ to ``diagonal``."""
    start = pointer(starts)
    place = pointer(pair_places)
    d = pointer(diagonal)
    b = pointer(border)
    ratio = pointer(ratios)
    z = pointer(corner)
    pair = 0
    for i in range(n):
        for e in range(start[i], start[i + 1]):
            total = 0.0
            for other in range(start[i], e):
                total += z[place[pair]] * ratio[other]
                b[other] -= z[place[pair]] * ratio[e]
                pair += 1
            b[e] -= total + z[place[pair]] * ratio[e]
            pair += 1
        for e in range(start[i], start[i + 1]):
            d[i] -= b[e] * ratio[e]
