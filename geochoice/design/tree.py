"""A binary tree of classes: the yes/no questions that together decide a unit's class."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Message, Option, listing
from geochoice._typing import Array

#: A class, or a pair of these.
Nested: TypeAlias = Hashable | Sequence["Nested"]

_FORM = Message(
    " Write nested pairs of classes, as in ",
    Advice("('vacant', ('house', 'shop'))", '"(vacant, (house, shop))"'),
    ".",
)


class Split(NamedTuple):
    """One question. ``sides`` has 1 or 0 for each class that reaches it, and NaN for the others."""

    name: str
    sides: Array


@dataclass(frozen=True, eq=False)
class Tree:
    """``nested`` holds the classes in pairs, and ``splits`` has each pair, parents before their children.

    A split's outcome is 1 for its pair's first member, whose classes name it.
    """

    classes: pd.Index
    nested: Any
    splits: Sequence[Split]

    @classmethod
    def rarest_first(cls, classes: pd.Index, counts: Array) -> Tree:
        """Each split takes off the rarest class left. Of only two classes the second is 1, as in a probit."""
        order = [1, 0] if len(classes) == 2 else np.argsort(counts, kind="stable")
        *rarer, nested = classes[order].tolist()
        for label in reversed(rarer):
            nested = label, nested
        return cls.given(classes, nested)

    @classmethod
    def given(cls, classes: pd.Index, tree: Nested) -> Tree:
        """From nested pairs. A class that is a number may be given as text."""
        labels = classes.tolist()
        used = list[int]()
        splits: list[Split] = []

        def walk(node: Any) -> tuple[Any, list[int]]:
            """Record a node's splits. Returns it with the classes' own labels, and those classes' positions."""
            if not isinstance(node, tuple | list):
                used.append(_position(node, labels))
                return labels[used[-1]], used[-1:]
            if len(node) != 2:
                raise InputError(Option("tree"), f" holds {node!r}, which is not a pair.", _FORM)
            place = len(splits)
            sides = np.full(len(labels), np.nan)
            first, ones = walk(node[0])
            second, zeros = walk(node[1])
            sides[ones] = 1
            sides[zeros] = 0
            splits.insert(place, Split("+".join(str(labels[j]) for j in ones), sides))
            return (first, second), ones + zeros

        if not isinstance(tree, tuple | list):
            raise InputError(Option("tree", tree), " is not a pair.", _FORM)
        nested = walk(tree)[0]
        times = np.bincount(used, minlength=len(labels))
        for wrong, fault in ((times > 1, "repeats"), (times == 0, "lacks")):
            if wrong.any():
                raise InputError(
                    Option("tree"), f" {fault} {listing(classes[wrong], 20)}. It must hold each class once."
                )
        names = pd.Index([split.name for split in splits])
        twice = names[names.duplicated()]
        if len(twice):
            raise InputError(f"Two splits would be named {twice[0]!r}. Rename that class.")
        return cls(classes, nested, splits)

    @property
    def sides(self) -> Array:
        """Shaped (classes, splits)."""
        return np.column_stack([split.sides for split in self.splits])


def leaves(tree: Nested) -> list[Any]:
    """The classes in nested pairs, from left to right."""
    return [leaf for member in tree for leaf in leaves(member)] if isinstance(tree, tuple | list) else [tree]


def _position(node: object, labels: list[Any]) -> int:
    if not pd.api.types.is_scalar(node) or pd.isna(node):
        raise InputError(Option("tree"), f" holds {node!r}, which is neither a class nor a pair.", _FORM)
    found = [j for j, label in enumerate(labels) if label == node]
    found = found or [j for j, label in enumerate(labels) if str(label) == str(node)]
    if not found:
        raise InputError(
            Option("tree"), f" names {node!r}, which no row used has. The classes are {listing(labels, 20)}."
        )
    return found[0]
