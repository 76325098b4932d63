"""Text that names a variable, for which a reader may have better words."""

from __future__ import annotations

import re
from collections.abc import Mapping

_LOGARITHM = re.compile(r"(?:np\.)?log\(([^()]*)\)")
_IDENTITY = re.compile(r"I\((.*)\)")
_CALL = re.compile(r"\w\(")
_NAME = re.compile(r"`([^`]*)`|\w+")


class Phrase(str):
    """The text ``before + name + after``, which remembers where the variable's name stands in it."""

    parts: tuple[str, str, str]

    def __new__(cls, before: str, name: str = "", after: str = "") -> Phrase:
        phrase = super().__new__(cls, f"{before}{name}{after}")
        phrase.parts = (before, name, after)
        return phrase


def logarithm_of(code: str) -> str | None:
    """The argument, if this code of a formula is a natural logarithm."""
    found = _LOGARITHM.fullmatch(code)
    return None if found is None else found[1]


def term_words(code: str, labels: Mapping[str, str]) -> str:
    """The label of some code of a formula, or else that code with its variables' labels in their places."""
    if code in labels:
        return labels[code]
    argument = logarithm_of(code)
    if argument is not None:
        return f"the logarithm of {term_words(argument, labels)}"
    wrapped = _IDENTITY.fullmatch(code)
    if wrapped is not None and ":" not in code:  # and not an interaction of two such terms
        return term_words(wrapped[1], labels)

    def label(found: re.Match[str]) -> str:
        name = found[1] or found[0]
        return labels.get(name, name)

    return _NAME.sub(label, code)


def name_words(name: str, labels: Mapping[str, str]) -> str:
    """The same for a column's name or a term's. That of a column stays whole, though it may be several words."""
    return term_words(name, labels) if _CALL.search(name) else labels.get(name, name)


def worded(text: str, labels: Mapping[str, str]) -> str:
    """Any text, with the label of its variable if it is a ``Phrase``."""
    if not isinstance(text, Phrase):
        return text
    before, name, after = text.parts
    return f"{before}{name_words(name, labels)}{after}"


def extended(text: str, ending: str) -> str:
    """``text + ending``, which is a ``Phrase`` if the text is one."""
    if not isinstance(text, Phrase):
        return text + ending
    before, name, after = text.parts
    return Phrase(before, name, after + ending)
