"""The values that a prediction can take, and intervals that stay among them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from geochoice._typing import Array

_HIGHEST_SCORE = 6  # on the probit scale; nearer to 1, a probability's margin is all rounding
_WIDEST_LOG = 300  # keeps exp finite


class Range(NamedTuple):
    """The lowest and the highest value. They also decide the link on whose scale an interval is symmetric."""

    low: float = -np.inf
    high: float = np.inf

    def interval(self, value: Array, margin: Array) -> tuple[Array, Array]:
        """The interval around a value, by the delta method on the link's scale.

        The link is the probit between two ends, the logarithm beside one, and the identity with none.

        Parameters
        ----------
        value
            The estimate.
        margin
            Its standard error times the critical value.
        """
        if np.isfinite(self).all():
            width = self.high - self.low
            lower, upper = _probit_interval((value - self.low) / width, margin / width)
            return self.low + width * lower, self.low + width * upper
        if np.isfinite(self.low):
            lower, upper = _log_interval(value - self.low, margin)
            return self.low + lower, self.low + upper
        if np.isfinite(self.high):
            nearer, farther = _log_interval(self.high - value, margin)
            return self.high - farther, self.high - nearer
        return value - margin, value + margin


PROBABILITY = Range(0.0, 1.0)
POSITIVE = Range(0.0, np.inf)


def _probit_interval(prob: Array, margin: Array) -> tuple[Array, Array]:
    score = special.ndtri(prob.clip(1e-300, 1 - 1e-16))
    score_per_prob = np.sqrt(2 * np.pi) * np.exp(score.clip(max=_HIGHEST_SCORE) ** 2 / 2)
    return special.ndtr(score - margin * score_per_prob), special.ndtr(score + margin * score_per_prob)


def _log_interval(value: Array, margin: Array) -> tuple[Array, Array]:
    factor = np.exp(np.minimum(margin / np.maximum(value, 1e-100), _WIDEST_LOG))
    return value / factor, value * factor
