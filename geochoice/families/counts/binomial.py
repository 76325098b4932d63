"""k of n, where y* is the logit of the chance: binomial, or with beta mixing beta-binomial."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import Advice, InputError, Option
from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.families.counts.base import Counts
from geochoice.families.counts.likelihood import CountSite
from geochoice.families.counts.reading import as_counts, refuse_rows
from geochoice.families.links import LOGIT
from geochoice.families.quadrature import normal_nodes
from geochoice.families.ranges import PROBABILITY

_NODES_PER_VARIANCE = 12  # for averages over y*; with at least as many, a mean chance is right to 1e-6
_MOST_NODES = 200
_FARTHEST_LOGIT = 100.0  # keeps the beta's shapes and their reciprocals' cubes finite


def _log_binomial_coefficient(y: Array, trials: Array) -> Array:
    return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1)


def _trigamma(values: Array) -> Array:
    return special.zeta(2, values)


def _averaged(function: Callable[[Array], Array], mean: Array, sd: Array) -> Array:
    """The mean of a function of a normal y*."""
    if not sd.any():
        return function(mean)
    count = min(_NODES_PER_VARIANCE * int(1 + np.nan_to_num(sd.max()) ** 2), _MOST_NODES)
    total = np.zeros(np.shape(mean))
    for node, mass in zip(*normal_nodes(count), strict=True):
        total += mass * function(mean + sd * node)
    return total


class _BinomialSite(NamedTuple):
    y: Array
    trials: Array

    def log_likelihood(self, latent: Array) -> Array:
        constant = _log_binomial_coefficient(self.y, self.trials)
        return self.y * latent + self.trials * special.log_expit(-latent) + constant

    def derivatives(self, latent: Array) -> tuple[Array, Array]:
        chance = special.expit(latent)
        complement = special.expit(-latent)
        return self.y * complement - (self.trials - self.y) * chance, -self.trials * chance * complement

    def peak(self) -> tuple[Array, Array]:
        successes = self.y + 0.5
        failures = self.trials - self.y + 0.5
        return np.log(successes / failures), successes * failures / (self.trials + 1)

    def own_rate(self, latent: Array) -> list[Array]:
        return [special.expit(latent), latent, np.zeros(1), np.zeros(1)]


class _BetaBinomialSite(NamedTuple):
    """The chance is beta, with the mean expit(y*) and shapes that add up to ``precision``. It is not log-concave."""

    y: Array
    trials: Array
    precision: float

    def _shapes(self, latent: Array) -> tuple[Array, Array]:
        latent = latent.clip(-_FARTHEST_LOGIT, _FARTHEST_LOGIT)
        return self.precision * special.expit(latent), self.precision * special.expit(-latent)

    def log_likelihood(self, latent: Array) -> Array:
        a, b = self._shapes(latent)
        constant = _log_binomial_coefficient(self.y, self.trials)
        constant += special.gammaln(self.precision) - special.gammaln(self.precision + self.trials)
        of_successes = special.gammaln(a + self.y) - special.gammaln(a)
        of_failures = special.gammaln(b + (self.trials - self.y)) - special.gammaln(b)
        return constant + of_successes + of_failures

    def derivatives(self, latent: Array) -> tuple[Array, Array]:
        a, b = self._shapes(latent)
        new_a = a + self.y
        new_b = b + (self.trials - self.y)
        by_a = (special.digamma(new_a) - special.digamma(a)) - (special.digamma(new_b) - special.digamma(b))
        twice_by_a = (_trigamma(new_a) - _trigamma(a)) + (_trigamma(new_b) - _trigamma(b))
        a_slope = a * b / self.precision
        first = a_slope * by_a
        return first, a_slope**2 * twice_by_a + first * (b - a) / self.precision

    def peak(self) -> tuple[Array, Array]:
        place, precision = _BinomialSite(self.y, self.trials).peak()
        return place, precision * (self.precision + 1) / (self.precision + self.trials)

    def own_rate(self, latent: Array) -> list[Array]:
        """The chance is beta again."""
        a, b = self._shapes(latent)
        a = a + self.y
        b = b + (self.trials - self.y)
        return [
            a / (a + b),
            special.digamma(a) - special.digamma(b),
            _trigamma(a) + _trigamma(b),
            special.polygamma(2, a) - special.polygamma(2, b),
        ]


class Binomial(Counts):
    """The binomial model. With beta mixing, two trials of one unit have the correlation ``icc``.

    A search holds icc/(1 − icc) as the mixing variance.

    Parameters
    ----------
    trials
        A column's name or a number.
    options
        As for ``Counts``.
    """

    key = "binomial"
    name = "binomial model"
    size_option = "trials"
    mixing = "beta"
    mixing_parameter = "icc"
    ratio_name = "odds ratio"
    rate_range = PROBABILITY

    def __init__(self, trials: str | float, dispersion: str = "auto", **options: Any) -> None:
        super().__init__(trials, dispersion, **options)

    @staticmethod
    def link(rate: Any) -> Array:
        return special.logit(rate)

    @staticmethod
    def inverse_link(latent: Array) -> Array:
        return special.expit(latent)

    def _read(self, outcome: pd.Series, sizes: pd.Series) -> tuple[Array, Array]:
        y = as_counts(
            outcome, "The outcome is the number of successes. Multiply a share by the trials, and round it."
        )
        trials = as_counts(sizes, "Round the trials.")
        refuse_rows(
            (y > trials) & (trials > 0),
            outcome,
            f"is above {sizes.name!r}",
            "Correct those rows. If a count can exceed its base, use ",
            Advice("poisson with exposure=", "--model poisson with --exposure"),
            ".",
        )
        return y, trials

    def _require_variation(self, name: object, y: Array, sizes: Array) -> None:
        super()._require_variation(name, y, sizes)
        if (y == sizes).all():
            raise InputError(
                f"The outcome {name!r} equals the trials in every row, so there is no rate to fit."
            )

    def _open_choice(self, has_error: bool, sizes: Array) -> None:
        """Single trials cannot show dispersion."""
        if sizes.max() > 1:
            super()._open_choice(has_error, sizes)
        elif has_error or self.dispersion not in ("auto", "none"):
            raise InputError(
                "No row has more than one trial, so the outcomes cannot show ",
                Option("error") if has_error else Option("dispersion", self.dispersion),
                ". Leave that out, or use ",
                Advice("probit", "--model probit"),
                ".",
            )
        else:
            self._take([])

    def _distribution(self) -> str:
        distribution = "beta-binomial" if self.mixed else "binomial"
        size = self.size if isinstance(self.size, str) else f"{self.size:g}"
        return f"y {distribution} of {size} with logit y*"

    def _site(self, y: Array, sizes: Array, mixing_variance: float) -> CountSite:
        if mixing_variance:
            return _BetaBinomialSite(y, sizes, 1 / mixing_variance)
        return _BinomialSite(y, sizes)

    def _reported_mixing(self, mixing_variance: float) -> float:
        return mixing_variance / (1 + mixing_variance)

    def mixing_variance_of(self, reported: float) -> float:
        if reported >= 1:
            raise InputError(f"icc is a correlation, and must be below 1, not {reported:g}.")
        return reported / (1 - reported)

    def _variance(self, sizes: Array, mean: Array, sd: Array, mixing_variance: float) -> Array:
        chance = _averaged(special.expit, mean, sd)
        within = _averaged(LOGIT.pdf, mean, sd)
        between = np.maximum(chance * (1 - chance) - within, 0)
        return (
            sizes * within * (1 + (sizes - 1) * self._reported_mixing(mixing_variance)) + sizes**2 * between
        )

    def expected(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        return (self.sizes(observations) * _averaged(special.expit, mean, self.true_sd(sd)))[:, None]

    def slopes(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        return (self.sizes(observations) * _averaged(LOGIT.pdf, mean, self.true_sd(sd)))[:, None]

    def draw(
        self, observations: Observations, latent: Array, ancillary: Array, rng: np.random.Generator
    ) -> Array:
        chance = special.expit(latent)
        variance = self._mixing_variance(ancillary)
        if variance:
            shapes = np.array([chance, special.expit(-latent)]) / variance
            chance = rng.beta(*shapes.clip(1e-300))
        return rng.binomial(self.sizes(observations).astype(np.int64), chance).astype(float)
