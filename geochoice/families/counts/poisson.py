"""Counts with the mean exposure × exp(y*): Poisson, or with gamma mixing negative binomial."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import Option
from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.families.counts.base import Counts
from geochoice.families.counts.likelihood import CountSite
from geochoice.families.counts.reading import as_counts, as_numbers
from geochoice.families.ranges import POSITIVE

_LARGEST_LOG = 150.0  # keeps a rate and its square finite


def _exp(latent: Array) -> Array:
    return np.exp(np.minimum(latent, _LARGEST_LOG))


class _PoissonSite(NamedTuple):
    y: Array
    exposure: Array

    def log_likelihood(self, latent: Array) -> Array:
        log_mean = latent + np.log(self.exposure)
        return self.y * log_mean - _exp(log_mean) - special.gammaln(self.y + 1)

    def derivatives(self, latent: Array) -> tuple[Array, Array]:
        mean = self.exposure * _exp(latent)
        return self.y - mean, -mean

    def peak(self) -> tuple[Array, Array]:
        return np.log((self.y + 0.5) / self.exposure), self.y + 0.5

    def own_rate(self, latent: Array) -> list[Array]:
        return [_exp(latent), latent, np.zeros(1), np.zeros(1)]


class _NegativeBinomialSite(NamedTuple):
    """The rate is gamma with this ``shape``, and the mean exp(y*)."""

    y: Array
    exposure: Array
    shape: float

    def _odds(self, latent: Array) -> Array:
        """The mean count over the shape."""
        return self.exposure / self.shape * _exp(latent)

    def log_likelihood(self, latent: Array) -> Array:
        odds = self._odds(latent).clip(1e-300)
        constant = -special.betaln(self.y + 1, self.shape) - np.log(self.y + self.shape)
        return constant - self.y * np.log1p(1 / odds) - self.shape * np.log1p(odds)

    def derivatives(self, latent: Array) -> tuple[Array, Array]:
        odds = self._odds(latent)
        return (self.y - self.shape * odds) / (1 + odds), -(self.y + self.shape) * odds / (1 + odds) ** 2

    def peak(self) -> tuple[Array, Array]:
        place, precision = _PoissonSite(self.y, self.exposure).peak()
        return place, 1 / (1 / precision + 1 / self.shape)

    def own_rate(self, latent: Array) -> list[Array]:
        """The rate is gamma again."""
        shape = self.shape + self.y
        log_scale = latent - np.log(self.shape) - np.log1p(self._odds(latent))
        return [
            shape * _exp(log_scale),
            special.digamma(shape) + log_scale,
            special.polygamma(1, shape),
            special.polygamma(2, shape),
        ]


class Poisson(Counts):
    """The Poisson model. With gamma mixing, a count with the mean μ has the variance μ + alpha μ².

    Parameters
    ----------
    exposure
        A column's name or a number. None is 1.
    options
        As for ``Counts``.
    """

    key = "poisson"
    name = "Poisson model"
    size_option = "exposure"
    mixing = "gamma"
    mixing_parameter = "alpha"
    ratio_name = "rate ratio"
    rate_range = POSITIVE

    def __init__(self, exposure: str | float | None = None, dispersion: str = "auto", **options: Any) -> None:
        super().__init__(1.0 if exposure is None else exposure, dispersion, **options)

    @staticmethod
    def link(rate: Any) -> Array:
        return np.log(rate)

    @staticmethod
    def inverse_link(latent: Array) -> Array:
        return _exp(latent)

    def _read(self, outcome: pd.Series, sizes: pd.Series) -> tuple[Array, Array]:
        y = as_counts(
            outcome, "For a rate, give its count as the outcome, and its base as ", Option("exposure"), "."
        )
        return y, as_numbers(sizes)

    def _distribution(self) -> str:
        distribution = "negative binomial" if self.mixed else "Poisson"
        factor = "" if self.size == 1 else f"{self.size} * "
        return f"y {distribution} with mean {factor}exp(y*)"

    def _site(self, y: Array, sizes: Array, mixing_variance: float) -> CountSite:
        if mixing_variance:
            return _NegativeBinomialSite(y, sizes, 1 / mixing_variance)
        return _PoissonSite(y, sizes)

    def _variance(self, sizes: Array, mean: Array, sd: Array, mixing_variance: float) -> Array:
        expected = sizes * _exp(mean + sd**2 / 2)
        return expected + expected**2 * ((1 + mixing_variance) * _exp(sd**2) - 1)

    def expected(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        return (self.sizes(observations) * _exp(mean + self.true_sd(sd) ** 2 / 2))[:, None]

    def slopes(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        return self.expected(observations, mean, sd, ancillary)

    def draw(
        self, observations: Observations, latent: Array, ancillary: Array, rng: np.random.Generator
    ) -> Array:
        mean = self.sizes(observations) * _exp(latent)
        variance = self._mixing_variance(ancillary)
        if variance:
            mean = mean * rng.gamma(1 / variance, variance, mean.shape)
        return rng.poisson(mean).astype(float)
