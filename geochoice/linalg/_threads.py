"""Who uses the cores: our tasks, never BLAS."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from geochoice._options import options

T = TypeVar("T")

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list[Any] = []


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread. Its threads slow small blocks, and their number changes the rounding.

    The setting is process-wide, so nested and concurrent uses share one limit that the last one lifts.
    """
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def run_all(work: Callable[[T], None], items: Sequence[T]) -> None:
    """Do independent pieces of work on ``options.threads`` threads. An interrupt drops those not begun."""
    if min(options.threads, len(items)) <= 1:
        for item in items:
            work(item)
        return
    pool = ThreadPoolExecutor(options.threads)
    try:
        list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
