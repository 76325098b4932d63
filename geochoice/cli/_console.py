"""What the command prints: results on standard output, warnings and errors on standard error."""

from __future__ import annotations

import os
import stat
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

import geochoice as gc
from geochoice.cli._wording import in_flags

_FOR_PROGRAMMERS = (
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
    ResourceWarning,
    ImportWarning,
)


class CommandError(Exception):
    """A mistake whose message already speaks of flags."""


class UsageError(CommandError):
    """The command is wrong whatever the files hold."""


class Console:
    """Prints each warning once. Doubts about an estimate wait until after the summary, where they are seen."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._doubts: list[str] = []
        self._flags: dict[str, str] = {}

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Turn warnings into plain lines, and keep progress bars out of logs."""
        progress = gc.options.progress
        gc.options.progress = progress and sys.stderr.isatty()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", gc.GeochoiceWarning)
                warnings.showwarning = self._show
                yield
        finally:
            gc.options.progress = progress
            for doubt in self._doubts:
                self.alert(doubt)

    @contextmanager
    def naming(self, **flags: str) -> Iterator[None]:
        """Within the block, these options of the library stand for other flags than their namesakes."""
        self._flags = flags
        try:
            yield
        except gc.GeochoiceError as error:
            raise CommandError(in_flags(str(error), flags)) from error
        finally:
            self._flags = {}

    def say(self, text: str) -> None:
        _print(text, sys.stdout)

    def alert(self, text: str) -> None:
        _print(text, sys.stderr)

    def summary(self, fit: Any) -> None:
        """The summary. It repeats the warnings only in a file of its own, which is read without them."""
        text = str(fit.summary())
        for warning in reversed(fit.warnings):
            text = text.removesuffix(f"\nWarning: {warning}")
            self._show(warning, gc.EstimationWarning)
        repeated = [f"Warning: {in_flags(warning)}" for warning in fit.warnings] if _is_saved_apart() else []
        self.say("\n".join([text, *repeated]))

    def fail(self, error: Exception) -> None:
        if isinstance(error, CommandError):
            text = str(error)
        elif isinstance(error, gc.GeochoiceError):
            text = in_flags(str(error))
        elif isinstance(error, MemoryError):
            text = "Out of memory. Use weights with fewer neighbors, or fewer rows."
        else:
            text = (
                f"Unexpected {type(error).__name__}: {error}\nRun again with --debug to see where it arose."
            )
        self.alert(f"Error: {text}")

    def _show(self, message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text = str(message)
        if text in self._seen or issubclass(category, _FOR_PROGRAMMERS):
            return
        self._seen.add(text)
        line = (
            f"Warning: {in_flags(text, self._flags) if issubclass(category, gc.GeochoiceWarning) else text}"
        )
        if issubclass(category, gc.EstimationWarning):
            self._doubts.append(line)
        else:
            self.alert(line)


@contextmanager
def quietly() -> Iterator[None]:
    """For a trial of work that will be done again, and will warn then."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def either(choices: Sequence[str]) -> str:
    """``a, b or c``."""
    return " or ".join(", ".join(choices).rsplit(", ", 1))


def _print(text: str, stream: TextIO) -> None:
    """Neither a terminal that lacks a letter nor a reader that left, as ``head`` does, stops the work."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def _is_saved_apart() -> bool:
    with suppress(OSError, ValueError):
        out, err = os.fstat(sys.stdout.fileno()), os.fstat(sys.stderr.fileno())
        return stat.S_ISREG(out.st_mode) and not os.path.samestat(out, err)
    return False
