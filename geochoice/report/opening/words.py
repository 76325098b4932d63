"""Names and numbers as the reader meets them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from geochoice.report.summary import Wording
from geochoice.values.phrase import term_words

MODELED = "What was modeled"
FOUND = "What was found"
SKILL = "How well it predicts"
CAUTIONS = "What the checks warn of"

_MOST_DECIMALS = 8  # beyond which a number is written as 1.2e-09


class Reader(NamedTuple):
    """The analyst's ``labels`` for variables, and how a message becomes text."""

    labels: Mapping[str, str]
    wording: Wording = str

    def name(self, variable: str) -> str:
        return self.labels.get(variable, variable)

    def term(self, code: str) -> str:
        return term_words(code, self.labels)

    def with_defaults(self, labels: Mapping[str, str]) -> Reader:
        """The same, with these words for the names that the analyst has not labeled."""
        return self._replace(labels={**labels, **self.labels})


class Shares(tuple[float, ...]):
    """Values that are written as percentages."""


def joined(items: Iterable[object], limit: int = 12) -> str:
    """As in "a, b and c". Those beyond the ``limit`` are counted."""
    texts = [str(item) for item in items]
    if len(texts) > limit:
        texts = [*texts[:limit], f"{len(texts) - limit:,} more"]
    if len(texts) < 2:
        return "".join(texts)
    return f"{', '.join(texts[:-1])} and {texts[-1]}"


def quoted(level: object) -> str:
    return f"“{level}”"


def value_words(value: Any) -> str:
    """A variable's value. Four digits have no comma, since they may be a year."""
    if isinstance(value, Shares):
        return joined(map(percent, value))
    if isinstance(value, bool | np.bool_) or not isinstance(value, Real):
        return quoted(value)
    amount = float(value)
    return f"{amount:,.12g}" if abs(amount) >= 10_000 else f"{amount:.6g}"


def decimals_of(value: float, digits: int = 2) -> int:
    """The decimals that show so many significant digits. They are negative for a large number."""
    if not 0 < abs(value) < math.inf:
        return 0
    return digits - 1 - math.floor(math.log10(abs(value)))


def decimals_for(estimate: float, margin: float) -> int:
    """For an estimate and its limits: two digits of the larger, and at least one of the margin."""
    if not 0 < margin < math.inf:
        return decimals_of(estimate)
    return max(decimals_of(max(abs(estimate), margin)), decimals_of(margin, 1))


def number(value: float, decimals: int | None = None) -> str:
    """To these decimals, or to three significant digits."""
    if decimals is None:
        decimals = decimals_of(value, 3)
    if decimals > _MOST_DECIMALS:
        return f"{value:.1e}"
    rounded = round(value, decimals) + 0.0  # adding zero turns -0.0 into 0.0
    return f"{rounded:,.{max(decimals, 0)}f}"


def percent(share: float) -> str:
    """With two digits of a small share, and never 100% for less than all."""
    if 0.995 <= share < 1:
        return "over 99%"
    return f"{number(100 * share, max(decimals_of(100 * share), 0))}%"


def times_as_high(log_ratio: float, margin: float, coverage: float = 0.95) -> str:
    """As in "1.30 times as high (95% interval: 1.04 to 1.63)". ``margin`` is half of the logarithm's interval."""
    with np.errstate(over="ignore"):
        ratio, low, high = np.exp([log_ratio, log_ratio - margin, log_ratio + margin]).tolist()
    words = f"{number(ratio)} times as high"
    if not math.isfinite(high):
        return words
    return f"{words} ({100 * coverage:g}% interval: {number(low)} to {number(high)})"


def higher_or_lower(
    estimate: float, margin: float, unit: str = "", coverage: float = 0.95, most: float = math.inf
) -> str:
    """As in "12 percentage points lower (95% interval: 9 to 15)".

    ``margin`` is half of the interval, which ends at the ``most`` that such a difference can be.
    """
    decimals = decimals_for(estimate, margin)

    def size(value: float) -> str:
        return number(min(value, most), decimals)

    words = f"{number(abs(estimate), decimals)} {unit}".strip()
    words += " lower" if estimate < 0 else " higher"
    if not math.isfinite(margin):
        return f"{words} (the fit gives no interval)"
    if abs(estimate) > margin:
        limits = f"{size(abs(estimate) - margin)} to {size(abs(estimate) + margin)}"
    else:
        limits = f"{size(margin - estimate)} lower to {size(estimate + margin)} higher"
    return f"{words} ({100 * coverage:g}% interval: {limits})"
