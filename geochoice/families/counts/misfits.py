"""The tests of whether counts vary as their model says."""

from __future__ import annotations

import numpy as np
from scipy import special

from geochoice._errors import Message
from geochoice._typing import Array
from geochoice.families.base import Misfit

_DISPERSION_MATTERS = 1.5  # a ratio of variances at which standard errors are a fifth too small
_SHARE_MATTERS = 0.02  # between the observed and the expected share of zeros, for a fit to warn
_NORMAL_VARIANCE = 2.0  # of a squared standard normal; counts have at least about as much


def dispersion_misfit(squares: Array, remedy: str) -> Misfit:
    """Is the mean of the squared Pearson residuals above 1? Its logarithm is taken to be normal."""
    ratio = max(float(squares.mean()), 1e-300)
    variance = max(float(np.var(squares / ratio)), _NORMAL_VARIANCE) / len(squares)
    p_value = float(special.ndtr(-np.log(ratio) / np.sqrt(variance)))
    advice = Message(
        f"The counts have {ratio:,.2f} times the variance that the model allows, so its intervals are too narrow. ",
        remedy,
    )
    return Misfit(ratio, p_value, ratio > _DISPERSION_MATTERS, advice)


def zeros_misfit(is_zero: Array, prob: Array, remedy: str) -> Misfit:
    """Are there more zeros than their probabilities ``prob`` add up to?

    The variance leaves out that the fit has adapted to these outcomes, so the test is conservative.
    """
    z = (is_zero.sum() - prob.sum()) / np.sqrt(prob @ (1 - prob) + 1)
    excess = float(is_zero.mean() - prob.mean())
    advice = Message(
        f"{is_zero.mean():.1%} of the counts are zero, where the model expects {prob.mean():.1%}. ",
        remedy,
        " If some units cannot have a count at all, leave them out.",
    )
    return Misfit(excess, float(special.ndtr(-z)), excess > _SHARE_MATTERS, advice)
