"""Text that names a variable, for which a reader may have better words."""

from __future__ import annotations

from collections.abc import Mapping


class Phrase(str):
    """The text ``before + name + after``, which remembers where the variable's name stands in it."""

    parts: tuple[str, str, str]

    def __new__(cls, before: str, name: str = "", after: str = "") -> Phrase:
        phrase = super().__new__(cls, f"{before}{name}{after}")
        phrase.parts = (before, name, after)
        return phrase


def worded(text: str, labels: Mapping[str, str]) -> str:
    """Any text, with the label of its variable if it is a ``Phrase``."""
    if not isinstance(text, Phrase):
        return text
    before, name, after = text.parts
    return f"{before}{labels.get(name, name)}{after}"


def extended(text: str, ending: str) -> str:
    """``text + ending``, which is a ``Phrase`` if the text is one."""
    if not isinstance(text, Phrase):
        return text + ending
    before, name, after = text.parts
    return Phrase(before, name, after + ending)
