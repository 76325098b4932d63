"""What was observed of each unit."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from geochoice._typing import Array


@dataclass(frozen=True, eq=False)
class Observations:
    """The outcomes, and all else that the probability of a unit's outcome depends on besides its latent value.

    Each array has a value for every unit. One that a model does not use is None.

    Attributes
    ----------
    y
        The outcome as a number, and NaN where it is missing. A class is its position among the classes.
    offset
        A known amount that is added to the latent value, such as the logarithm of an exposure. It is added
        after the spatial lag, so it does not spill over.
    trials
        The number of tries of which the outcome counts the successes.
    weight
        The number of units that a sampled one stands for, and zero if it has no weight. None if all are equal.
    """

    y: Array
    offset: Array | None = None
    trials: Array | None = None
    weight: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def seen(self) -> Array:
        """Which units have an outcome."""
        return ~np.isnan(self.y)

    @property
    def relative_weights(self) -> Array:
        """Each unit's weight in a score: zero if it has no outcome, and with a mean of one over the others."""
        seen = self.seen
        if self.weight is None or not seen.any():
            return seen.astype(float)
        return seen * self.weight / self.weight[seen].mean()

    def take(self, rows: Array | slice) -> Observations:
        """The observations of some units, chosen by a mask, positions or a slice."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return Observations(**{name: values[rows] for name, values in columns.items() if values is not None})

    def with_outcomes(self, y: Array) -> Observations:
        """The same units with other outcomes."""
        return replace(self, y=y)

    def without_outcomes(self, hidden: Array | bool = True) -> Observations:
        """The same units, with the outcome missing wherever ``hidden`` is true."""
        return self.with_outcomes(np.where(hidden, np.nan, self.y))
