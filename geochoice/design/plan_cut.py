"""Whether an outcome is tied to the plans by which a model's graph was cut."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geochoice._errors import Advice, Message, warn
from geochoice._typing import Array
from geochoice.weights._regional.plans import Plans

_NEARLY = 0.2  # of the outcome's variety: a group with less has nearly one outcome
_MOSTLY = 0.35  # of the outcome's variety, explained by having a plan
_EVIDENCE = 8  # pairs' worth of variety that a group would show by chance


def review_plans(plans: Plans | None, outcome: pd.Series, notes: list[str]) -> None:
    """Warn if units with a plan, or those without, nearly all have one outcome, or if the two differ widely."""
    if plans is None:
        return
    codes = pd.factorize(outcome)[0]
    codes, covered = codes[codes >= 0], plans.covered[codes >= 0]
    if covered.all() or not covered.any() or not (overall := _variety(codes)):
        return
    sizes = np.array([covered.sum(), (~covered).sum()])
    left = np.array([_variety(codes[covered]), _variety(codes[~covered])]) / overall
    uniform = (left < _NEARLY) & (sizes * overall >= _EVIDENCE)
    if uniform.any() or 1 - left @ sizes / len(codes) > _MOSTLY:
        notes.append(
            Message(
                f"The outcome {outcome.name!r} is closely tied to having a plan, and the links within plans are cut, "
                "so the graph depends on the outcome. Plans dropped at random then give a spatial parameter of "
                "either sign that looks significant: it is no lower bound, and its p-value does not hold. ",
                Advice("Use fit.plan_test()", "In Python, use plan_test"),
                ", which compares it with the same plans moved at random.",
                topic="plans",
            )
        )
        warn(notes[-1])


def _variety(codes: Array) -> float:
    """The chance that two random units have different outcomes."""
    return float(1 - ((np.bincount(codes) / len(codes)) ** 2).sum())
