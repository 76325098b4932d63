"""The errors and warnings that geochoice raises."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from itertools import islice
from types import FrameType


class GeochoiceError(Exception):
    """Base of every error that geochoice raises on purpose."""


class InputError(GeochoiceError, ValueError):
    """A layer, graph, formula or option cannot be used as given."""


class EstimationError(GeochoiceError, RuntimeError):
    """The model cannot be estimated, or the estimate cannot be used for what was asked."""


class MemoryLimitError(GeochoiceError, MemoryError):
    """The work would need more memory than ``geochoice.options.memory_limit_gb`` allows."""


class MissingExtraError(GeochoiceError, ImportError):
    """An optional dependency is not installed."""


class GeochoiceWarning(UserWarning):
    """Base of every warning that geochoice gives."""


class InputWarning(GeochoiceWarning):
    """The input was used, but something in it deserves a look."""


class EstimationWarning(GeochoiceWarning):
    """The estimate is doubtful: not converged, at a bound, or weakly identified."""


def caller_frame() -> tuple[FrameType, int]:
    """The nearest stack frame outside this package, and its level counted from the caller of this."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "geochoice":
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(message: str, category: type[GeochoiceWarning] = InputWarning) -> None:
    """Warn, pointing at the user's own line however deep the call is."""
    warnings.warn(message, category, stacklevel=caller_frame()[1])


def some(items: Iterable[object], limit: int = 5) -> str:
    """The first few items for a message: ``'a', 'b', 'c', ...``."""
    head = list(islice(items, limit + 1))
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in head[:limit]]
    return ", ".join(shown + ["..."] * (len(head) > limit))


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option value that is not one of the choices."""
    allowed = list(choices)
    if not any(type(value) is type(choice) and value == choice for choice in allowed):
        raise InputError(f"{name}={value!r} is not known. Choose one of {some(allowed, len(allowed))}.")
