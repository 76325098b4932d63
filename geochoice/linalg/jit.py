"""Compilation with a cache, raw pointers, and direct calls of SciPy's BLAS from compiled code.

Kernels index raw pointers rather than arrays, and call BLAS directly rather than through numba's
``np.linalg``: both compile several times faster and leave the inner loops free of index checks.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, event
from numba.extending import get_cython_function_address, intrinsic


class _Announcer(event.Listener):
    """Says once per process that kernels are being compiled. Loading from the cache is silent."""

    said = False
    cached = True

    def on_start(self, compilation: Any) -> None:
        module = str(compilation.data["dispatcher"].py_func.__module__)  # others' functions come here too
        if not self.said and module.startswith("geochoice."):
            self.said = True
            tail = (
                "This happens once."
                if self.cached
                else "No folder is writable to keep them in; set NUMBA_CACHE_DIR to compile only once."
            )
            print(f"geochoice: compiling its kernels, which takes a few seconds. {tail}", file=sys.stderr)

    def on_end(self, compilation: Any) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, releasing the GIL. The code is cached beside the source or, where that is
    read-only, in the user's cache folder."""
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **settings)(function)
    except RuntimeError:
        _announcer.cached = False
        return numba.njit(**settings)(function)


def builtin(definition: Callable[..., Any]) -> Any:
    """An operation for kernels that is written in LLVM's instructions."""
    return intrinsic(prefer_literal=False)(definition)


@builtin
def pointer(typing: Any, array: Any) -> Any:
    """A pointer to a contiguous array's first element. The caller keeps the array alive."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


@builtin
def shift(typing: Any, base: Any, count: Any) -> Any:
    """The pointer ``count`` elements further on."""
    return base(base, types.intp), lambda context, builder, signature, args: builder.gep(args[0], [args[1]])


@builtin
def doubles_at(typing: Any, address: Any) -> Any:
    """A pointer to the doubles at an address."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float64)(types.intp), build


@builtin
def count_bits(typing: Any, word: Any) -> Any:
    """The number of set bits."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


def _fortran(module: str, name: str) -> Any:
    """A BLAS or LAPACK routine that takes its arguments as one tuple, scalars by value.

    It is linked by name, not by address, so code that calls it can be cached. Cached code must suit a BLAS of
    32-bit integers and one of 64-bit integers, as SciPy may be built with either. So every integer lies in
    64 bits, of which the first kind reads the low half; a status must be 64 bits too, and start at zero.
    """
    if sys.byteorder != "little":
        raise ImportError("geochoice calls BLAS in a way that needs a little-endian processor.")
    symbol = f"geochoice_{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.{module}", name))

    def call(typing: Any, arguments: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            references = []
            for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[0]), strict=True):
                if isinstance(kind, types.Integer):  # sizes, and letters, which are read as the low byte
                    value = context.cast(builder, value, kind, types.int64)
                if not isinstance(kind, types.CPointer):
                    value = cgutils.alloca_once_value(builder, value)
                references.append(builder.bitcast(value, cgutils.voidptr_t))
            shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(references))
            builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), references)
            return context.get_dummy_value()

        return types.void(arguments), build

    return builtin(call)


N, T, L, R = map(ord, "NTLR")  # BLAS's flags: not transposed, transposed, lower or left, right

gemm, symm, syrk, trmm = (_fortran("cython_blas", name) for name in ("dgemm", "dsymm", "dsyrk", "dtrmm"))
gemv = _fortran("cython_blas", "dgemv")
potrf, trtri, lauum = (_fortran("cython_lapack", name) for name in ("dpotrf", "dtrtri", "dlauum"))
