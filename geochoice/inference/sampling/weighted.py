"""A family whose likelihood is raised to each unit's weight.

A power of a step in y* is the same step, so the unit's own noise is integrated out first. The latent value is then
Xβ + Kz alone, and the noise's scale becomes an ancillary parameter, in the same place among all parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy

import numpy as np

from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.observations import Observations
from geochoice.families.base import Cumulants, Family, Sensitivity, Tilted
from geochoice.families.dispersed import Dispersed
from geochoice.families.quadrature import Quadrature, Sites, cumulants
from geochoice.formula.regressors import Regressors
from geochoice.inference.limits import LOG_STEP
from geochoice.inference.sampling.differences import STEP, central_differences

_LARGEST_FIXED_SCALE = 3e-3  # of the noise's size, as for counts with no dispersion


class Weighted(Dispersed):
    """The ``family`` whose powers are the weights times ``weight_scale``. ``fitted`` are the fit's observations.

    It is ``Dispersed`` since its outcomes are random where its latent value is known. It is only for searches and
    posteriors: a solution keeps the family itself.
    """

    def __init__(self, family: Family, fitted: Observations, weight_scale: float) -> None:
        self.family = family
        self.name = family.name
        self.noise_size = family.noise_size
        self._weight_scale = weight_scale
        _, own = family.start(fitted.take(fitted.seen))
        self.parameter_names = family.parameter_names[: len(own)]
        highest_power = max(self.powers(fitted).max(), 1.0)
        fixed_share = min(family.fixed_scale, _LARGEST_FIXED_SCALE)
        self.fixed_scale = float(family.noise_size * fixed_share / np.sqrt(highest_power))

    def powers(self, observations: Observations) -> Array:
        """Each unit's. One with no weight, as a further unit may be, counts once."""
        weight = observations.weight
        if weight is None:
            return np.ones(len(observations))
        return np.where(weight > 0, weight * self._weight_scale, 1.0)

    # The likelihood.

    def _sites(self, observations: Observations, own: Array, width: float) -> Sites:
        powers = self.powers(observations)
        return lambda rows: _PowerSite(self.family, observations.take(rows), powers[rows], own, width)

    def _quadrature(
        self, observations: Observations, mean: Array, sd: Array, own: Array
    ) -> tuple[Quadrature, float]:
        """It measures the latent value in the width on which the likelihood bends, which is returned too."""
        width = self.family.width(np.array([self.family.scale(own)]))
        shared_sd = np.sqrt(np.maximum(sd**2 - self.fixed_scale**2, 0))
        sites = self._sites(observations, own, width)
        return Quadrature(sites, mean / width, shared_sd / width, observations.seen), width

    def tilted(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Cumulants:
        quadrature, width = self._quadrature(observations, mean, sd, ancillary)
        return cumulants(quadrature.derivatives(), sd / width)

    def sensitivity(
        self, observations: Observations, mean: Array, sd: Array, ancillary: Array
    ) -> Sensitivity:
        """By central differences, on the same nodes."""
        if not len(ancillary):
            return super().sensitivity(observations, mean, sd, ancillary)
        quadrature, width = self._quadrature(observations, mean, sd, ancillary)

        def evaluate(own: Array) -> tuple[float, Array]:
            derivatives = quadrature.derivatives(self._sites(observations, own, width))
            return derivatives[0].sum(), derivatives[:3]

        slopes, hessian = central_differences(evaluate, ancillary, own_steps(self.family, ancillary))
        log_z, first, second = np.stack(slopes, axis=-1)
        relative_sd = (sd / width)[:, None]
        return Sensitivity(log_z, relative_sd * first, relative_sd**2 * second, hessian)

    def start(self, observations: Observations) -> tuple[Array, Array]:
        return self.family.start(observations)

    def safe_share(self, ancillary: Array, step: Array) -> float:
        family = self.family
        share = family.safe_share(family.ancillary(ancillary), family.ancillary(step))
        if family.scaled:
            share = min(share, LOG_STEP / max(abs(step[0]), LOG_STEP))
        return share

    # The family's dispersions, if it has any.

    def negligible(self, observations: Observations, own: Array) -> Array:
        if isinstance(self.family, Dispersed):
            return self.family.negligible(observations, own)
        return np.zeros(len(own), bool)

    def without(self, position: int) -> Weighted:
        assert isinstance(self.family, Dispersed)
        other = copy(self)
        other.family = self.family.without(position)
        other.parameter_names = other.family.parameter_names
        return other

    def without_error(self) -> Weighted:
        return self

    def settled(self) -> Weighted:
        return self

    # All else is the family's, with the noise put back.

    def observations(self, design: ChoiceDesign) -> Observations:
        return self.family.observations(design)

    def check(
        self, x: Array, observations: Observations, regressors: Regressors, names: Sequence[str]
    ) -> None:
        self.family.check(x, observations, regressors, names)

    def describe(self, observations: Observations) -> str:
        return self.family.describe(observations)

    def with_noise(self, sd: Array, own: Array) -> Array:
        """The standard deviation of the family's y*, from that of this latent value."""
        return np.sqrt(np.maximum(sd**2 - self.fixed_scale**2, 0) + self.family.scale(own) ** 2)

    def expected(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        sd = self.with_noise(sd, ancillary)
        return self.family.expected(observations, mean, sd, self.family.ancillary(ancillary))

    def slopes(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        sd = self.with_noise(sd, ancillary)
        return self.family.slopes(observations, mean, sd, self.family.ancillary(ancillary))

    def draw(
        self, observations: Observations, latent: Array, ancillary: Array, rng: np.random.Generator
    ) -> Array:
        noise = self.family.scale(ancillary) * self.family.noise(rng.standard_normal(len(latent)))
        return self.family.draw(observations, latent + noise, self.family.ancillary(ancillary), rng)


def own_steps(family: Family, own: Array) -> Array:
    """The steps of differences in a family's own parameters. They are shorter where cutpoints are close."""
    shares = [
        family.safe_share(family.ancillary(own), family.ancillary(move))
        for move in np.r_[np.eye(len(own)), -np.eye(len(own))]
    ]
    return STEP * np.reshape(shares, (2, len(own))).min(axis=0)


class _PowerSite:
    """The ``Site`` of some units, whose latent values are measured in ``width``."""

    def __init__(
        self, family: Family, observations: Observations, powers: Array, own: Array, width: float
    ) -> None:
        self._family = family
        self._observations = observations
        self._powers = powers
        self._ancillary = family.ancillary(own)
        self._noise = family.scale(own)
        self._width = width

    def _tilted(self, latent: Array) -> Tilted:
        """For all nodes, one after another."""
        units = np.broadcast_to(np.arange(len(self._powers)), latent.shape).ravel()
        mean = self._width * latent.ravel()
        sd = np.full(len(mean), self._noise)
        return self._family.tilted(self._observations.take(units), mean, sd, self._ancillary)

    def log_likelihood(self, latent: Array) -> Array:
        return self._powers * self._tilted(latent).log_z.reshape(latent.shape)

    def derivatives(self, latent: Array) -> tuple[Array, Array]:
        tilted = self._tilted(latent)
        ratio = self._width / self._noise
        return self._powers * ratio * tilted.mean, self._powers * ratio**2 * (tilted.variance - 1)

    def peak(self) -> tuple[Array, Array]:
        """Unknown, so the search for the mode starts at the normal's mean."""
        zeros = np.zeros(len(self._powers))
        return zeros, zeros
