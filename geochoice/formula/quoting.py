"""Names in backticks, kept away from the formula's evaluator.

formulaic rewrites such names itself, but trips over keywords (`class`), superscripts (`m²`), apostrophes,
and names of which one begins another. So it only ever sees identifiers that spell the name in hexadecimal.
"""

from __future__ import annotations

import keyword
import re
import unicodedata

_TEXT_OR_NAME = re.compile(r""""(?:\\.|[^"])*"|'(?:\\.|[^'])*'|`([^`]+)`""")
_ALIAS = re.compile(r"_quoted_([0-9a-f]+)_")


def alias(name: str) -> str:
    """An identifier for a column: its name where that is one already."""
    if name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name):
        return name
    return f"_quoted_{name.encode().hex()}_"


def with_aliases(formula: str) -> str:
    return _TEXT_OR_NAME.sub(lambda match: alias(match[1]) if match[1] else match[0], formula)


def with_names(text: str) -> str:
    """Undo the aliases. A name keeps its backticks unless it is a factor by itself."""

    def restore(match: re.Match[str]) -> str:
        name = bytes.fromhex(match[1]).decode()
        alone = text[: match.start()][-1:] in ("", ":") and text[match.end() :][:1] in ("", ":", "[")
        return name if alone else f"`{name}`"

    return _ALIAS.sub(restore, text)
