"""Confidence intervals of each unit's predictions, which stay within the range of what is predicted."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array
from geochoice.families.ranges import PROBABILITY
from geochoice.inference.estimate import delta_errors
from geochoice.inference.prediction.surface import FamilyLink, Surface

_STEP = 1e-4  # of a standard deviation, for a central difference


def prediction_interval(surface: Surface, cov: Array, critical: float) -> tuple[Array, Array]:
    """The lower and upper limits, shaped like the surface's values.

    A prediction that rises with one latent index has an interval that is symmetric in that index. The classes'
    probabilities have intervals that are symmetric on the probit scale.

    Parameters
    ----------
    cov
        The covariance of the parameters.
    critical
        The number of standard errors on each side.
    """
    link = surface.link
    if not isinstance(link, FamilyLink) or link.likelihood.family.classes is not None:
        return PROBABILITY.interval(surface.values, critical * surface.errors(cov))
    (block,) = surface.blocks
    gradient = np.zeros((len(surface.mean), surface.size))
    gradient[:, block.positions[:, 0]] = block.slopes
    for place, moved, step in surface.nudges():
        gradient[:, place] = _equivalent_move(surface, link, moved) / step
    margin = critical * delta_errors(gradient, cov, block.effects_variance)[:, None]
    return link(surface.mean - margin), link(surface.mean + margin)


def _equivalent_move(surface: Surface, link: FamilyLink, moved: Surface) -> Array:
    """How far each index would have to move to change its prediction as the ``moved`` surface does.

    That surface has another index, and may have another variance or other ancillary parameters too.
    """
    assert isinstance(moved.link, FamilyLink)
    if link.likelihood.family.standardized:
        return moved.mean[:, 0] * link.sd / moved.link.sd - surface.mean[:, 0]
    mean = surface.mean[:, 0]
    likelihood = link.likelihood
    slope = np.maximum(likelihood.slopes(mean, link.sd)[:, 0], 1e-300)
    # Widening a normal acts as the second derivative by its mean does. Slopes stay exact where predictions round.
    step = _STEP * link.sd
    rise = likelihood.slopes(mean + step, link.sd) - likelihood.slopes(mean - step, link.sd)
    by_sd = link.sd * rise[:, 0] / (2 * step) * (moved.link.sd - link.sd)
    by_ancillary = moved.link.likelihood.expected(mean, link.sd)[:, 0] - surface.values[:, 0]
    return moved.mean[:, 0] - mean + (by_sd + by_ancillary) / slope
