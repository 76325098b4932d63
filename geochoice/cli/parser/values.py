"""The text after a flag as a value. A wrong one raises ``argparse.ArgumentTypeError``."""

from __future__ import annotations

import argparse
import ast
import math
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import geochoice as gc

if TYPE_CHECKING:
    from geochoice.weights._spec import GraphSpec

NOTHING = object()  # "none" as typed, since None is a flag that was not given


def graph_name(text: str) -> GraphSpec | str:
    """A rule such as knn:6, or the path of a weights file."""
    from geochoice.weights._spec import GraphSpec  # it loads slow libraries, which --help does without

    if text.lower().endswith((".gal", ".gwt", ".kwt")):
        return text
    try:
        return GraphSpec.parse(text)
    except gc.InputError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a graph. Use queen, rook, queen:20 (a tolerance in meters), knn:6 (a number of "
            "neighbors), band:300 (a radius in meters), or a .gal or .gwt file"
        ) from None


def positive(text: str) -> float:
    """A finite number above zero."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero")
    return value


def literal(text: str) -> Any:
    """A number, True, False, None or a list, as in Python. Anything else is text."""
    try:
        return NOTHING if text.lower() == "none" else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def limit(text: str) -> Any:
    """A censoring limit: a number, or ``NOTHING`` for "none"."""
    try:
        return NOTHING if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'none'") from None


def nodata_code(text: str) -> str | dict[str, str]:
    """A code for all columns, as -9999, or for one, as slope=-1."""
    column, _, code = text.rpartition("=")
    return {column: code} if column else text


def size_or_column(text: str) -> float | str:
    """A length in meters, or else the name of a column."""
    return positive(text) if re.fullmatch(r"-?[\d.]+(e\d+)?", text) else text


def choice_tree(text: str) -> Any:
    """Nested pairs of classes. A name needs quotes only if it has a comma or a bracket."""

    def quoted(found: re.Match[str]) -> str:
        word = found[0].strip()
        return word if re.fullmatch(r"['\"].*|-?(0|[1-9]\d*)(\.\d+)?", word) else repr(word)

    try:
        tree = ast.literal_eval(re.sub(r"'[^']*'|\"[^\"]*\"|[^][(),\s][^][(),]*", quoted, text.strip()))
    except (ValueError, SyntaxError):
        tree = None
    if not isinstance(tree, tuple | list):
        raise argparse.ArgumentTypeError(f'{text!r} is not nested pairs, such as "(vacant, (house, shop))"')
    return tree


class Change(NamedTuple):
    """A change of a column, such as ``slope -= 1``."""

    column: str
    operation: str
    value: str


def change(text: str) -> Change:
    found = re.fullmatch(r"\s*(.+?)\s*([-+*]?=)\s*(.+?)\s*", text)
    if not found:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a change. Write COLUMN=VALUE, or for a number use +=, -= or *="
        )
    return Change(*found.groups())


def label(text: str) -> tuple[str, str]:
    """A name and the reader's words for it, from ``NAME=WORDS``."""
    name, equals, words = text.partition("=")
    if not (name and equals and words):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=WORDS, as in 'slope=Steepness in percent'")
    return name, words
