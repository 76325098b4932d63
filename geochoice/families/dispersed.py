"""The further contract of a family whose outcomes are random even where y* is known."""

from __future__ import annotations

from abc import abstractmethod

from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.families.base import Family


class Dispersed(Family):
    """A family whose own parameters each add *dispersion*, and may be zero. A search holds their logarithms.

    Without normal noise, which is if it is not ``scaled``, y* still has the small ``fixed_scale``, so that the
    state keeps its sparse precision. The family takes that variance off again wherever it is given an ``sd``.

    Attributes
    ----------
    rival
        Another kind of dispersion, with one ancillary parameter, which a fit is to take if it is more likely.
    takes_error
        Whether its normal noise, if it has any, follows the design's spatial error.
    parameter_cost
        What each parameter of the dispersion must add to the log-likelihood to be kept.
    """

    rival: Dispersed | None = None
    takes_error = True
    parameter_cost = 0.0

    @abstractmethod
    def without(self, position: int) -> Dispersed:
        """The family in which the own parameter at this position is zero."""

    @abstractmethod
    def without_error(self) -> Dispersed:
        """The family whose normal noise is independent, whatever weights the design has."""

    @abstractmethod
    def settled(self) -> Dispersed:
        """The same family with no ``rival`` and no ``parameter_cost``, as a fit keeps it."""

    @abstractmethod
    def negligible(self, observations: Observations, own: Array) -> Array:
        """Which own parameters are so small that these outcomes cannot tell them from zero."""


class DispersionVanished(Exception):
    """The own parameter at ``position`` is on its way to zero, so the fit is the one without it."""

    def __init__(self, position: int) -> None:
        self.position = position


def raise_if_dispersion_vanishes(
    family: Family, observations: Observations, own: Array, gradient: Array
) -> None:
    """Raise for an own parameter that is negligible, and by which the log-likelihood's ``gradient`` still falls."""
    if not isinstance(family, Dispersed) or not (gradient < 0).any():
        return
    vanishing = family.negligible(observations, own) & (gradient < 0)
    if vanishing.any():
        raise DispersionVanished(int(vanishing.argmax()))
