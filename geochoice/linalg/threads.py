"""Who uses the cores: our tasks, never BLAS."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from geochoice._options import options

T = TypeVar("T")
Result = TypeVar("Result")

_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_SINGLE_THREADED = 1  # BLAS_THREADING_SINGLE_THREADED in vecLib's thread_api.h

_controller = cache(ThreadpoolController)
_this_thread = threading.local()


@cache
def _accelerate() -> ctypes.CDLL | None:
    """Apple's BLAS, if its threads can be set, as they can from macOS 15. threadpoolctl does not know it."""
    if sys.platform == "darwin":
        with suppress(OSError):
            library = ctypes.CDLL(_ACCELERATE)
            return library if hasattr(library, "BLASSetThreading") else None
    return None


@contextmanager
def _serial_accelerate() -> Iterator[None]:
    """The setting is the calling thread's own."""
    library = _accelerate()
    if library is None:
        yield
        return
    before = library.BLASGetThreading()
    library.BLASSetThreading(_SINGLE_THREADED)
    try:
        yield
    finally:
        library.BLASSetThreading(before)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread. Its threads slow small blocks, and their number changes the rounding.

    Some libraries keep the limit for each thread and others for the process. So code that starts threads
    enters this before it starts them, and again in each.
    """
    if getattr(_this_thread, "serial", False):
        yield
        return
    with _controller().limit(limits=1, user_api="blas"), _serial_accelerate():
        _this_thread.serial = True
        try:
            yield
        finally:
            _this_thread.serial = False


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Threads are kept, since a new one shares its maker's core for longer than most tasks take. A forked process
    needs its own."""
    return ThreadPoolExecutor(size, "geochoice")


def run_all(work: Callable[[T], Result], items: Sequence[T]) -> list[Result]:
    """Do independent pieces of work on ``options.threads`` threads. An error or interrupt drops those not begun."""
    if min(options.threads, len(items)) <= 1:
        return [work(item) for item in items]
    waiting = enumerate(items)
    done = dict[int, Result]()

    @serial_blas()
    def drain() -> None:
        try:
            for number, item in waiting:
                done[number] = work(item)
        finally:
            deque(waiting, maxlen=0)

    pool = _pool(options.threads - 1, os.getpid())
    others = list[Future[None]]()
    with serial_blas():
        try:
            others.extend(pool.submit(drain) for _ in range(min(options.threads, len(items)) - 1))
            drain()
            for other in others:
                if not other.cancel():  # one that has not begun may be queued behind another caller's work
                    other.result()
        finally:  # never leave while a kernel still uses the caller's memory
            deque(waiting, maxlen=0)
            wait([other for other in others if not other.cancel()])
    return [done[number] for number in range(len(items))]
