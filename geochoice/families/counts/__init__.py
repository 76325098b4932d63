"""Counts with an exposure, and counts out of a number of trials."""

from geochoice.families.counts.binomial import Binomial
from geochoice.families.counts.poisson import Poisson

__all__ = ["Binomial", "Poisson"]
