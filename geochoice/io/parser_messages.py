"""Collecting what the libraries that parse files say about them."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from geochoice._errors import GeochoiceWarning

_ONE_AT_A_TIME = threading.RLock()  # two threads inside catch_warnings would restore each other's state


@contextmanager
def overheard(modules: str) -> Iterator[list[Warning]]:
    """The warnings of this thread, in place of showing them. Those of other threads are shown as usual."""
    heard: list[Warning] = []
    thread = threading.get_ident()
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.filterwarnings("always", module=modules)
        show = warnings.showwarning

        def sort(message: Any, *place: Any, **more: Any) -> None:
            if threading.get_ident() == thread and not isinstance(message, GeochoiceWarning):
                heard.append(message)
            else:
                show(message, *place, **more)

        warnings.showwarning = sort
        yield heard
