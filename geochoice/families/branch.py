"""One split of a tree of classes, as a yes/no outcome."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from geochoice._errors import listing
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.observations import Observations
from geochoice.families.binary import Binary
from geochoice.families.classes import class_positions


class Branch(Binary):
    """A probit of which side of a split a unit's class lies on.

    Parameters
    ----------
    labels
        All the tree's classes.
    sides
        For each class 1, 0, or NaN (or None) if it does not reach the split.
    """

    key = "branch"

    def __init__(self, labels: pd.Index | Sequence[Hashable], sides: Array | Sequence[float | None]) -> None:
        super().__init__()
        self.labels = pd.Index(labels)
        self.sides = np.asarray(sides, float)

    @classmethod
    def learn(cls, design: ChoiceDesign, link: str = "probit", **options: Any) -> Self:
        """The tree has settled the coding, so the design has nothing to teach."""
        return cls(**options)

    @property
    def learned_options(self) -> dict[str, Any]:
        return {}

    def observations(self, design: ChoiceDesign) -> Observations:
        codes = np.nan_to_num(class_positions(self.labels, design.outcome), nan=-1).astype(int)
        return Observations(np.r_[self.sides, np.nan][codes])

    def describe(self, observations: Observations) -> str:
        ones, zeros = (
            f"{(observations.y == side).sum():,} of {listing(self.labels[self.sides == side], 4)}"
            for side in (1, 0)
        )
        return f"{ones} against {zeros}"
