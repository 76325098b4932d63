"""What a fit predicts, in words."""

from __future__ import annotations

from typing import NamedTuple

from geochoice.families.counts.base import Counts
from geochoice.families.linear import Linear
from geochoice.post.description import Description
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.layer.themes import outcome_words
from geochoice.report.opening.words import Reader, decimals_of, higher_or_lower, number, quoted, times_as_high
from geochoice.values.phrase import logarithm_of


class Measure(NamedTuple):
    """The thing whose differences are reported.

    Attributes
    ----------
    words
        Such as "the chance of adopted". For classes, the class follows them.
    ratio_of
        For counts, "rate" or "odds".
    ratio_remark
        What follows a ratio.
    logarithm_of
        If the outcome is a natural logarithm, of what.
    """

    words: str
    is_chance: bool
    ratio_of: str = ""
    ratio_remark: str = ""
    logarithm_of: str = ""

    def of(self, outcome: object) -> str:
        """The words for one class, or for "" if there are none."""
        return self.words if outcome == "" else f"{self.words} {quoted(outcome)}"

    @property
    def scale(self) -> int:
        return 100 if self.is_chance else 1

    def difference(self, estimate: float, margin: float, coverage: float = 0.95) -> str:
        if self.is_chance:
            return higher_or_lower(100 * estimate, 100 * margin, "percentage points", coverage, most=100)
        return higher_or_lower(estimate, margin, "", coverage)

    def comparison(self, outcome: object, estimate: float, margin: float, coverage: float = 0.95) -> str:
        """A clause on what differs and by how much. A difference of logarithms is given as the ratio that it is."""
        if self.logarithm_of:
            return f"{self.logarithm_of} is typically {times_as_high(estimate, margin, coverage)}"
        return f"{self.of(outcome)} is {self.difference(estimate, margin, coverage)}"

    def level(self, value: float, decimals: int) -> str:
        """A mean prediction, with at least these decimals of the units in which it is written."""
        text = number(self.scale * value, max(decimals, min(decimals_of(self.scale * value), decimals + 2)))
        return f"{text}%" if self.is_chance else text


def outcome_of(fitted: Fitted, reader: Reader) -> str:
    """The outcome, as maps call it."""
    return outcome_words(fitted, reader.labels)


def measure_of(fitted: Fitted, reader: Reader) -> Measure:
    outcome = outcome_of(fitted, reader)
    if fitted.classes is not None:
        return Measure(f"the chance that {outcome} is", is_chance=True)
    if fitted.outcome_type == "binary":
        period = "" if fitted.design.panel is None else " in a period"
        return Measure(f"the chance of {outcome}{period}", is_chance=True)
    if not (isinstance(fitted, LatentFit) and isinstance(fitted.family, Counts)):
        is_linear = isinstance(fitted, LatentFit) and isinstance(fitted.family, Linear)
        argument = _logarithm_of(fitted.description, reader) if is_linear else ""
        return Measure(f"the expected value of {outcome}", is_chance=False, logarithm_of=argument)
    spills_over = fitted.process.lags or fitted.design.lagged
    return Measure(
        f"the expected count of {outcome}",
        is_chance=False,
        ratio_of=fitted.family.ratio_name.removesuffix(" ratio"),
        ratio_remark=", before any spillover" if spills_over else "",
    )


def plain_outcome(description: Description, reader: Reader) -> str:
    """The outcome of a fit that has no family to ask."""
    return reader.term(_left_side(description))


def plain_measure(description: Description, reader: Reader, *, is_chance: bool) -> Measure:
    """``measure_of`` for such a fit."""
    kind = "chance" if is_chance else "expected value"
    words = f"the {kind} of {plain_outcome(description, reader)}"
    return Measure(words, is_chance, logarithm_of=_logarithm_of(description, reader))


def _left_side(description: Description) -> str:
    return description.formula.partition("~")[0].strip()


def _logarithm_of(description: Description, reader: Reader) -> str:
    argument = logarithm_of(_left_side(description))
    return "" if argument is None else reader.term(argument)
