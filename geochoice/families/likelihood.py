"""A family bound to its observations and parameters."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.families.base import Family, Misfit, Sensitivity, Tilted


class Likelihood(NamedTuple):
    """The distribution of the outcomes given y*. Every use of a family goes through here, which adds the offset.

    The methods are those of ``Family``, for a y* with this ``mean`` and ``sd`` before the offset.
    """

    family: Family
    observations: Observations
    ancillary: Array = np.zeros(0)

    def with_offset(self, latent: Array) -> Array:
        offset = self.observations.offset
        return latent if offset is None else latent + offset

    def tilted(self, mean: Array, sd: Array) -> Tilted:
        return self.family.tilted(self.observations, self.with_offset(mean), sd, self.ancillary)

    def sensitivity(self, mean: Array, sd: Array) -> Sensitivity:
        return self.family.sensitivity(self.observations, self.with_offset(mean), sd, self.ancillary)

    def expected(self, mean: Array, sd: Array) -> Array:
        return self.family.expected(self.observations, self.with_offset(mean), sd, self.ancillary)

    def slopes(self, mean: Array, sd: Array) -> Array:
        return self.family.slopes(self.observations, self.with_offset(mean), sd, self.ancillary)

    def draw(self, latent: Array, rng: np.random.Generator) -> Array:
        return self.family.draw(self.observations, self.with_offset(latent), self.ancillary, rng)

    def misfits(self, mean: Array, sd: Array) -> dict[str, Misfit]:
        seen = self.observations.seen
        mean = self.with_offset(mean)
        return self.family.misfits(self.observations.take(seen), mean[seen], sd[seen], self.ancillary)

    def with_outcomes(self, y: Array) -> Likelihood:
        """The same distribution, to score other outcomes of the same units."""
        return self._replace(observations=self.observations.with_outcomes(y))
