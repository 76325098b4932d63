"""BLAS libraries of other platforms, as stand-ins."""

import ctypes
from types import SimpleNamespace

import numba
import numpy as np
import pytest

from geochoice.linalg import jit, threads


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_blas_of_either_integer_width_reads_and_writes_the_same(monkeypatch, integer):
    @ctypes.CFUNCTYPE(None, *[ctypes.POINTER(integer)] * 3)
    def add(first, second, status):
        status[0] = first[0] + second[0]

    monkeypatch.setattr(
        jit, "get_cython_function_address", lambda *_: ctypes.cast(add, ctypes.c_void_p).value
    )
    routine = jit._fortran("cython_blas", f"add_{ctypes.sizeof(integer)}")
    status = np.zeros(2, np.int64)
    numba.njit(lambda first, second, out: routine((first, second, jit.pointer(out))))(3, 40, status)
    assert status.tolist() == [43, 0]


def test_accelerate_is_held_to_one_thread_and_released(monkeypatch):
    modes = [0]
    library = SimpleNamespace(BLASGetThreading=lambda: modes[-1], BLASSetThreading=modes.append)
    monkeypatch.setattr(threads, "_accelerate", lambda: library)
    with threads.serial_blas(), threads.serial_blas():
        assert modes == [0, 1]
    assert modes == [0, 1, 0]
