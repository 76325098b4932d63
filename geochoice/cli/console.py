"""What the command prints: results on standard output, warnings and errors on standard error."""

from __future__ import annotations

import errno
import os
import re
import shlex
import stat
import sys
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

import geochoice as gc
from geochoice._errors import Advice, InputError, Message, Option, Part

_FOR_PROGRAMMERS = (
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
    ResourceWarning,
    ImportWarning,
)
# What a terminal obeys rather than shows: control codes but for tab and newline, and marks that reorder text.
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


class UsageError(InputError):
    """The command is wrong whatever the files hold."""


class Console:
    """Prints each warning once. Those about an estimate wait until after the summary, where they are seen."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._deferred_warnings: list[str] = []
        self._flags = {"key": "--id", "output": "--out"}

    def learn(self, names: Iterable[str]) -> None:
        """These options of the library are flags of the same name."""
        self._flags |= {name: flag(name) for name in names}

    def words(self, text: str) -> str:
        """A message for someone who typed flags: ``Option("crs", "EPSG:4326")`` as ``--crs EPSG:4326``."""
        return "".join(map(self._word, Message(text).parts))

    def _word(self, part: Part) -> str:
        if isinstance(part, Option) and part.name in self._flags:
            return _typed(self._flags[part.name], part.value)
        return part.command if isinstance(part, Advice) else str(part)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Turn warnings into plain lines."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", gc.GeochoiceWarning)
                warnings.showwarning = self._show
                yield
        finally:
            for line in self._deferred_warnings:
                self.alert(line)

    @contextmanager
    def naming(self, **flags: str) -> Iterator[None]:
        """Within the block, these options of the library stand for other flags than their namesakes."""
        before = self._flags
        self._flags = self._flags | flags
        try:
            yield
        except gc.GeochoiceError as error:
            raise InputError(self.words(error.message), topic=error.message.topic) from error
        finally:
            self._flags = before

    def say(self, text: str) -> None:
        _print(text, sys.stdout)

    def alert(self, text: str) -> None:
        _print(text, sys.stderr)

    def summary(self, fit: Any) -> None:
        """The summary. It repeats the warnings only in a file of its own, which is read without them."""
        text = str(fit.summary(wording=self.words))
        repeated = ""
        for warning in fit.warnings:
            self._show(gc.EstimationWarning(warning), gc.EstimationWarning)
            repeated += f"\nWarning: {self.words(warning)}"
        self.say(text if _is_saved_apart() else text.removesuffix(repeated))

    def table(self, heading: str, frame: Any) -> None:
        text = frame.rename_axis(None).to_string(float_format="{:.4g}".format, col_space=11, na_rep="")
        self.say(f"{heading}\n{text}")

    def checks(self, frame: Any) -> None:
        """The frame of ``fit.check()``, with its advice below it."""
        verdicts = frame["passed"].map({True: "yes", False: "NO"}).fillna("untested")
        self.table("Checks", frame.drop(columns="advice").assign(passed=verdicts))
        for name, advice in frame["advice"].dropna().items():
            if advice:
                line = f"{name}: {self.words(advice)}"
                self.say(textwrap.fill(line, 88, subsequent_indent="  ", break_on_hyphens=False))

    def fail(self, error: Exception) -> None:
        if isinstance(error, gc.GeochoiceError):
            text = self.words(error.message)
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
        line = f"Warning: {self.words(message.message) if isinstance(message, gc.GeochoiceWarning) else text}"
        if issubclass(category, gc.EstimationWarning):
            self._deferred_warnings.append(line)
        else:
            self.alert(line)


def dashed(name: str) -> str:
    return name.replace("_", "-")


def flag(name: str, value: object = None) -> str:
    prefix = "--no-" if value is False else "--"
    return prefix + dashed(name)


def _typed(name: str, value: object) -> str:
    """A flag and its values, as in a shell."""
    if value is ... or isinstance(value, bool):
        return flag(name.removeprefix("--"), value)
    if value is None:
        return f"no {name}"
    words = map(str, value if isinstance(value, list | tuple) else [value])
    return " ".join([name, *(_quoted(word) for word in words)])


def _quoted(word: str) -> str:
    """A word as this system's shell takes it. cmd.exe knows only double quotes, which PowerShell knows too."""
    if sys.platform != "win32":
        return repr(word) if word in ".," else shlex.quote(word)
    if word != "." and re.fullmatch(r"[\w+:./\\-]+", word):
        return word
    # A quote is doubled, and so are the backslashes before one.
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""')
    return f'"{escaped}"'


def either(choices: Sequence[str]) -> str:
    """``a, b or c``."""
    return " or ".join(", ".join(choices).rsplit(", ", 1))


def _print(text: str, stream: TextIO) -> None:
    """Print with control codes spelled out, since values from a file may hold them.

    Neither a terminal that lacks a letter nor a reader that left, as ``head`` does, stops the work.
    """
    text = _CONTROLS.sub(lambda code: ascii(code[0])[1:-1], text)
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError as error:
        if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:  # Windows gives the latter
            raise
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def _is_saved_apart() -> bool:
    with suppress(OSError, ValueError):
        out = os.fstat(sys.stdout.fileno())
        err = os.fstat(sys.stderr.fileno())
        return stat.S_ISREG(out.st_mode) and not os.path.samestat(out, err)
    return False
