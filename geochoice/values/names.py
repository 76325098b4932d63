"""Matching and making the names of columns, layers and sheets."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

from geochoice._errors import InputError, listing, warn


def fold(name: object) -> str:
    """A name without the differences of case, accent encoding and outer spaces."""
    return unicodedata.normalize("NFKC", str(name)).strip().casefold()


def find_name(name: object, names: Iterable[Any], kind: str, where: str) -> Any:
    """The one of ``names`` that is meant: the same, or else the same in another letter case."""
    known = list(names)
    found = [other for other in known if other == name] or [o for o in known if fold(o) == fold(name)]
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"The {kind} {name!r} of {where} could be any of {listing(found)}. Name one exactly."
        )
    raise InputError(f"There is no {kind} {name!r} in {where}. It has {listing(known, 30)}.")


def unused_name(name: str, taken: Iterable[object], max_bytes: int | None = None) -> str:
    """``name``, cut to a length if need be and numbered if it is taken in any letter case."""
    used = {fold(other) for other in taken}
    number = 1
    tail = ""
    while True:
        head = name.encode()[: max_bytes - len(tail)].decode(errors="ignore") if max_bytes else name
        if fold(head + tail) not in used:
            return head + tail
        number += 1
        tail = f"_{number}"


def distinct_names(names: Sequence[str], where: str) -> list[str]:
    """The names of a file's columns, with a number on each repeat, and a warning."""
    distinct: list[str] = []
    for name in names:
        distinct.append(unused_name(name, [*names, *distinct]) if name in distinct else name)
        if distinct[-1] != name:
            warn(f"{where} has two columns named {name!r}. The later one was named {distinct[-1]!r}.")
    return distinct


def counted(number: int, noun: str) -> str:
    """``1 row``, ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
