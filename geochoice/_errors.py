"""The errors and warnings that geochoice raises, and the messages that they carry.

A message is plain text for a Python user. The options that it names and the advice that only works in Python
stay in it as data, so that the command line can word them in flags::

    raise InputError(f"{path} has no CRS. Pass ", Option("crs", "EPSG:4326"), ".")
    warn(Message("There are hubs. ", Advice("Use knn.", command="Use knn:6.")))
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import islice
from types import FrameType
from typing import TypeAlias


@dataclass(frozen=True)
class Option:
    """An argument that a message names: ``lag=``, or with a value ``cov='hac'``."""

    name: str
    value: object = ...

    def __str__(self) -> str:
        return f"{self.name}={'' if self.value is ... else repr(self.value)}"


@dataclass(frozen=True)
class Advice:
    """Words that differ between Python and the command line."""

    python: str
    command: str

    def __str__(self) -> str:
        return self.python


Part: TypeAlias = str | Option | Advice


class Message(str):
    """Text that remembers its parts. ``+`` keeps them; an f-string or ``join`` makes plain text.

    ``topic`` says what the message is about, for code that must recognize it.
    """

    parts: tuple[Part, ...]
    topic: str | None

    def __new__(cls, *parts: Part, topic: str | None = None) -> Message:
        message = super().__new__(cls, "".join(map(str, parts)))
        flattened: list[Part] = []
        for part in parts:
            if isinstance(part, Message):
                flattened.extend(part.parts)
                topic = topic or part.topic
            else:
                flattened.append(part)
        message.parts = tuple(flattened)
        message.topic = topic
        return message

    def __add__(self, other: Part) -> Message:
        return Message(self, other)

    def __radd__(self, other: Part) -> Message:
        return Message(other, self)


class _Worded(Exception):
    def __init__(self, *parts: Part, topic: str | None = None) -> None:
        self.message = Message(*parts, topic=topic)
        super().__init__(self.message)

    @property
    def options(self) -> list[Option]:
        """The arguments that the message names."""
        return [part for part in self.message.parts if isinstance(part, Option)]


class GeochoiceError(_Worded):
    """Base of every error that geochoice raises on purpose."""


class InputError(GeochoiceError, ValueError):
    """A layer, graph, formula or option cannot be used as given."""


class EstimationError(GeochoiceError, RuntimeError):
    """The model cannot be estimated, or the estimate cannot be used for what was asked."""


class MemoryLimitError(GeochoiceError, MemoryError):
    """The work would need more memory than ``geochoice.options.memory_limit_gb`` allows."""


class MissingExtraError(GeochoiceError, ImportError):
    """An optional dependency is not installed."""


class GeochoiceWarning(_Worded, UserWarning):
    """Base of every warning that geochoice gives."""


class InputWarning(GeochoiceWarning):
    """The input was used, but something in it deserves a look."""


class EstimationWarning(GeochoiceWarning):
    """The estimate is doubtful: not converged, at a bound, or weakly identified."""


def caller_frame() -> tuple[FrameType, int]:
    """The nearest stack frame outside this package, and its level counted from the caller of this."""
    frame = sys._getframe(1)
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "geochoice":
        frame = frame.f_back
        level += 1
    return frame, level


_withheld: ContextVar[list[Message] | None] = ContextVar("withheld", default=None)


def warn(message: str, category: type[GeochoiceWarning] = InputWarning) -> None:
    """Warn, pointing at the user's own line however deep the call is."""
    if (kept := _withheld.get()) is not None:
        kept.append(Message(message))
    else:
        warnings.warn(message, category, stacklevel=caller_frame()[1])


@contextmanager
def withheld() -> Iterator[list[Message]]:
    """Collect this thread's warnings instead of giving them, for work that the user did not ask for by name."""
    kept: list[Message] = []
    token = _withheld.set(kept)
    try:
        yield kept
    finally:
        _withheld.reset(token)


def listing(items: Iterable[object], limit: int = 5) -> str:
    """The first few items for a message: ``'a', 'b', 'c', ...``."""
    head = list(islice(items, limit + 1))
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in head[:limit]]
    if len(head) > limit:
        shown.append("...")
    return ", ".join(shown)


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse an option value that is not one of the choices."""
    allowed = list(choices)
    if not any(type(value) is type(choice) and value == choice for choice in allowed):
        named = listing([choice for choice in allowed if choice is not None], len(allowed))
        none = Advice("None, " if None in allowed else "", command="")
        raise InputError(Option(name, value), " is not known. Choose one of ", none, f"{named}.")
