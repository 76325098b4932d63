"""Names for result columns that survive a shapefile, and that overwrite none of the user's."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from geochoice._errors import warn
from geochoice.families.base import Output
from geochoice.inference.prediction.forecast import Kind
from geochoice.values.names import unused_name

LONGEST_NAME = 10  # that a shapefile keeps
#: How the columns of each kind of prediction end. ``_field`` covers group effects too. The summary calls
#: conditional predictions "leave-one-out", since each is made without the unit's own outcome.
ENDINGS = {"marginal": "", "regional": "_field", "conditional": "_cond"}


def output_column(output: Output, kind: Kind) -> str:
    """The column of one kind of prediction, such as ``expected`` or ``exp_cond``."""
    return output.column if kind == "marginal" else output.stem + ENDINGS[kind]


def entropy_column(kind: Kind) -> str:
    """The column of the entropy of one kind of class probabilities."""
    return "entropy" if kind == "marginal" else "entr" + ENDINGS[kind]


def as_word(label: object) -> str:
    """A label with underscores in place of whatever is not a letter or digit."""
    return re.sub(r"\W+", "_", str(label).strip())


def probability_columns(classes: Sequence[Any]) -> dict[Any, str]:
    """A column name for each class's probability. A name that fits as it is has the first claim."""
    wanted = {label: f"p_{as_word(label)}" for label in classes}

    def must_change(label: Any) -> bool:
        return wanted[label] != f"p_{label}" or len(wanted[label]) > LONGEST_NAME

    names: dict[Any, str] = {}
    for label in sorted(wanted, key=must_change):
        names[label] = unused_name(wanted[label], names.values(), LONGEST_NAME)
    return {label: names[label] for label in wanted}


def free_names(wanted: Iterable[str], taken: Iterable[object]) -> dict[str, str]:
    """For each ``wanted`` column name, itself, or a short numbered form if it is ``taken``.

    GIS formats ignore letter case, so this does too.
    """
    wanted = list(wanted)
    in_layer = {str(name).lower() for name in taken}
    in_use = in_layer | {name.lower() for name in wanted}
    names = {}
    for name in wanted:
        names[name] = _numbered(name, in_use) if name.lower() in in_layer else name
        in_use.add(names[name].lower())
    return names


def _numbered(name: str, in_use: set[str]) -> str:
    number = 1
    while True:
        ending = f"_{number}"
        numbered = name[: LONGEST_NAME - len(ending)] + ending
        if numbered.lower() not in in_use:
            return numbered
        number += 1


def with_columns(layer: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    """A copy of the layer with these columns added by position, never over one of its own."""
    names = free_names(columns.columns, layer.columns)
    renamed = [f"{old} as {new}" for old, new in names.items() if old != new]
    if renamed:
        warn(
            "The layer has columns named like the results. They are kept, and the results are renamed: "
            f"{', '.join(renamed)}."
        )
    frame = layer.copy()
    for old, new in names.items():
        frame[new] = columns[old].array
    return frame
