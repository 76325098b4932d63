"""The product of small or narrow matrices, read where they lie.

BLAS first copies both matrices into its own layout, which for most fronts of a factor takes longer than the
arithmetic. Here a tile of the product stays in the vector registers instead. That needs loads and stores of partial
vectors, so on processors without them every product goes to BLAS.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features

from geochoice.linalg.jit import N, T, builtin, gemm, kernel, shift

_ASKED = getattr(config, "CPU_FEATURES", None)  # by NUMBA_CPU_FEATURES
_FEATURES = (get_host_cpu_features() if _ASKED is None else _ASKED).split(",")
# A tile takes 16 of the 32 registers of AVX-512, and 12 of the 16 of AVX2.
_TILE_ROWS, _TILE_COLUMNS = (16, 8) if "+avx512f" in _FEATURES else (8, 6)
# Tiles are quicker than BLAS while any of the three dimensions is at most this.
_NARROW = 64 if "+avx2" in _FEATURES else 0

_INTEGER = ir.IntType(64)
_LANES = ir.VectorType(ir.DoubleType(), _TILE_ROWS)
_MASK = ir.VectorType(ir.IntType(1), _TILE_ROWS)
_ALIGNMENT = ir.IntType(32)(8)


class _Vectors:
    """Writes instructions on the columns of a tile, of which only the first ``rows`` lanes touch memory."""

    def __init__(self, builder: Any, rows: Any) -> None:
        self._builder = builder
        numbers = ir.VectorType(_INTEGER, _TILE_ROWS)(list(range(_TILE_ROWS)))
        self._mask = builder.icmp_signed("<", numbers, self.repeated(rows))

    def _call(self, name: str, result: Any, arguments: list[Any]) -> Any:
        shape = ir.FunctionType(result, [argument.type for argument in arguments])
        return self._builder.call(
            cgutils.get_or_insert_function(self._builder.module, shape, name), arguments
        )

    def _address(self, base: Any, offset: Any) -> Any:
        return self._builder.bitcast(self._builder.gep(base, [offset]), _LANES.as_pointer())

    def repeated(self, value: Any) -> Any:
        empty = ir.VectorType(value.type, _TILE_ROWS)(ir.Undefined)
        first = self._builder.insert_element(empty, value, _INTEGER(0))
        return self._builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), _TILE_ROWS)(None))

    def load(self, base: Any, offset: Any) -> Any:
        arguments = [self._address(base, offset), _ALIGNMENT, self._mask, _LANES(None)]
        return self._call(f"llvm.masked.load.v{_TILE_ROWS}f64.p0v{_TILE_ROWS}f64", _LANES, arguments)

    def store(self, values: Any, base: Any, offset: Any) -> None:
        arguments = [values, self._address(base, offset), _ALIGNMENT, self._mask]
        self._call(f"llvm.masked.store.v{_TILE_ROWS}f64.p0v{_TILE_ROWS}f64", ir.VoidType(), arguments)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        return self._call(f"llvm.fmuladd.v{_TILE_ROWS}f64", _LANES, [a, b, c])


@builtin
def _tile(typing: Any, arguments: Any) -> Any:
    """``multiply`` for the first tile of the product. It takes the arguments up to ``ldc`` as one tuple."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        m, n, k, alpha, a, lda, b, b_down, b_across, add, c, ldc = cgutils.unpack_tuple(builder, args[0])
        vectors = _Vectors(builder, m)
        exists = [builder.icmp_signed("<", _INTEGER(j), n) for j in range(_TILE_COLUMNS)]
        # In place of a column that B lacks, the first is read again.
        b_columns = [
            builder.select(there, builder.mul(_INTEGER(j), b_across), _INTEGER(0))
            for j, there in enumerate(exists)
        ]
        sums = [cgutils.alloca_once_value(builder, _LANES(None)) for _ in exists]
        with cgutils.for_range(builder, k) as loop:
            a_column = vectors.load(a, builder.mul(loop.index, lda))
            b_row = builder.gep(b, [builder.mul(loop.index, b_down)])
            for total, column in zip(sums, b_columns, strict=True):
                factor = vectors.repeated(builder.load(builder.gep(b_row, [column])))
                builder.store(vectors.multiply_add(a_column, factor, builder.load(total)), total)
        for j, total in enumerate(sums):
            with builder.if_then(exists[j]):
                offset = builder.mul(_INTEGER(j), ldc)
                builder.store(builder.fmul(builder.load(total), vectors.repeated(alpha)), total)
                with builder.if_then(builder.icmp_signed("!=", add, _INTEGER(0))):
                    builder.store(builder.fadd(builder.load(total), vectors.load(c, offset)), total)
                vectors.store(builder.load(total), c, offset)
        return context.get_dummy_value()

    return types.void(arguments), build


# What else ``multiply`` may do. They are NumPy's integers, since it would be compiled anew for each literal.
PLAIN = np.int64(0)
ADD = np.int64(1)  # to C, and not in its place
TRANSPOSE = np.int64(2)  # B is stored as its transpose
LOWER = np.int64(4)  # only C's lower triangle is needed


@kernel
def multiply(
    m: int, n: int, k: int, alpha: float, a: Any, lda: int, b: Any, ldb: int, c: Any, ldc: int, how: int
) -> None:
    """C = αAB, where A is m by k and B is k by n. They are column-major, with these leading dimensions."""
    if not _NARROW or (m > _NARROW and n > _NARROW and k > _NARROW):
        if m and n:
            gemm((N, T if how & TRANSPOSE else N, m, n, k, alpha, a, lda, b, ldb, 1.0 * (how & ADD), c, ldc))
        return
    b_down = ldb if how & TRANSPOSE else 1
    b_across = 1 if how & TRANSPOSE else ldb
    for j in range(0, n, _TILE_COLUMNS):
        b_part = shift(b, j * b_across)
        for i in range(j if how & LOWER else 0, m, _TILE_ROWS):
            c_part = shift(c, j * ldc + i)
            _tile(
                (m - i, n - j, k, alpha, shift(a, i), lda, b_part, b_down, b_across, how & ADD, c_part, ldc)
            )
