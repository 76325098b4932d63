"""Labels in columns of classes that stand for no data, such as -9999, 255 or "NoData"."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from geochoice.values.names import fold

# What rasters of 8, 16 and 32 bits and tables put for no data. Any number from -99 down is such a code too.
_HIGH_CODES = {255, 999, 9999, 99999, 32767, 65535, 2**31 - 1, 2**32 - 1}
_LOW_CODES_FROM = -99
_HUGE = 1e15  # no legend counts so far: this is the limit of a float, or 1e20
_WORDS = {"nodata", "no data", "no_data", "na", "n/a", "#n/a", "nan", "null", "<null>", "<na>", "missing"}
# These are no data in some legends, and classes in others.
_DOUBTFUL_CODES = {-1, -9, 99, 127, 128, 254}
_DOUBTFUL_WORDS = {"none", "unknown", "unclassified", "cloud", "clouds", "-", "?"}


def as_number(label: object) -> float | None:
    """A label's value if it is a number, or one written as text."""
    try:
        return float(str(label))
    except ValueError:
        return None


def no_data_labels(labels: Collection[Any]) -> tuple[list[Any], list[Any]]:
    """Among the distinct labels of a legend, those that surely mean no data, and those that may.

    A high code is sure if it lies apart, at over twice every class. Beside only one other label it is a class, as
    in a mask of 0 and 255. Zero cannot be judged by the labels alone, and is never returned.

    Examples
    --------
    >>> no_data_labels([-9999, 1, 2, 99, 255])
    ([-9999, 255], [99])
    >>> no_data_labels([0, 255])
    ([], [])
    """
    numbers = {label: as_number(label) for label in labels}
    sure = [label for label in labels if _is_never_a_class(label, numbers[label])]
    rest = [label for label in labels if label not in sure]
    if len(rest) <= 2:
        return sure, []
    highest_class = max(
        (numbers[label] or 0 for label in rest if numbers[label] not in _HIGH_CODES), default=0
    )
    doubtful = []
    for label in rest:
        number = numbers[label] or 0
        if number in _HIGH_CODES and number > 2 * highest_class:
            sure.append(label)
        elif number in _HIGH_CODES | _DOUBTFUL_CODES or fold(label) in _DOUBTFUL_WORDS:
            doubtful.append(label)
    return sure, doubtful


def _is_never_a_class(label: object, number: float | None) -> bool:
    if fold(label) in _WORDS:
        return True
    return number is not None and (number <= _LOW_CODES_FROM or number >= _HUGE)
