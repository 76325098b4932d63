"""A number that is observed as it is: y = y*."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from geochoice._errors import Advice, InputError, Message
from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.families.censored import Censored
from geochoice.formula.regressors import Regressors


class Linear(Censored):
    """The linear model, which is a Tobit with no limits."""

    key = "linear"
    name = "linear model"

    def __init__(self) -> None:
        super().__init__(None, None)
        self.equation = "u normal with sd sigma,  y = y*"
        self.outputs = self.outputs[:1]

    def _too_few_values(self, name: object, distinct: int) -> InputError:
        return InputError(
            f"The outcome {name!r} has only {distinct} different values, but a linear model needs a measurement. "
            "For yes or no, use ",
            Advice("probit", "--model probit"),
            ".",
        )

    def _heap_warning(self, name: object, side: str, end: float, count: int) -> Message:
        return Message(
            f"{name!r} piles up at {end:.10g}, in {count:,} rows. If the outcome cannot pass that value, use ",
            Advice(f"tobit with {side}={end:.10g}", f"--model tobit --{side} {end:.10g}"),
            ".",
        )

    def _beyond_limits(self, name: object, y: Array) -> InputError:
        return InputError(f"The outcome {name!r} is infinite in {len(y):,} rows. Set those to missing.")

    def check(
        self, x: Array, observations: Observations, regressors: Regressors, names: Sequence[str]
    ) -> None:
        """Every coefficient of regressors that are not collinear exists."""

    def expected(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        return (mean + self.origin)[:, None]

    def slopes(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        return np.ones((len(mean), 1))
