"""Yes or no: y = 1 if y* > 0."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import InputError, listing
from geochoice._typing import Array
from geochoice.design.binary import binary_coding, meaning
from geochoice.design.choice import ChoiceDesign
from geochoice.design.identification import check_binary_separation
from geochoice.design.observations import Observations
from geochoice.families.base import PROBABILITY_OUTPUT, Family, Tilted
from geochoice.families.links import LINKS, PROBIT, Link
from geochoice.formula.regressors import Regressors


def signs(y: Array) -> Array:
    """+1 for an outcome of 1, -1 for 0, and 0 where it is missing."""
    return np.nan_to_num(2 * y - 1)


class _GivenSign:
    """The ``Tilted`` distribution where the outcome gives the sign of y*.

    Its cumulants are the derivatives of log F(sign × z) by z, the standardized mean of y*.
    """

    def __init__(self, link: Link, sign: Array, z: Array) -> None:
        self._link = link
        self._sign = sign
        self._signed_z = sign * z
        self._score, self._information = link.score(self._signed_z)
        self.mean = sign * self._score
        self.variance = 1 - sign * sign * self._information

    @cached_property
    def log_z(self) -> Array:
        return self._link.log_cdf(self._signed_z) * np.abs(self._sign)

    @cached_property
    def third(self) -> Array:
        return self._sign * (self._information * (self._signed_z + 2 * self._score) - self._score)

    @cached_property
    def fourth(self) -> Array:
        from_third = self._sign * self.third * (self._signed_z + 2 * self._score)
        return 2 * (1 - self.variance) * self.variance - from_third


class Binary(Family):
    """The probit and the logit.

    Parameters
    ----------
    link
        The distribution of the noise.
    coding
        Takes each value's ``meaning`` to 0 or 1. By default the values are 0 and 1.
    """

    key = "binary"
    outcome_type = "binary"
    outputs = (PROBABILITY_OUTPUT,)
    standardized = True

    def __init__(self, link: Link = PROBIT, coding: dict[float | str, float] | None = None) -> None:
        self.link = link
        self.name = link.name
        self.gaussian = link.name == "probit"
        self.equation = f"u {'normal' if self.gaussian else 'logistic'},  y = 1 if y* > 0"
        self.coding: dict[float | str, float] = {0.0: 0.0, 1.0: 1.0} if coding is None else coding

    @classmethod
    def learn(cls, design: ChoiceDesign, link: str = "probit", **options: Any) -> Self:
        coding = options.get("coding") or binary_coding(design.outcome, design.notes)
        return cls(LINKS[link], coding)

    @property
    def learned_options(self) -> dict[str, Any]:
        return {"coding": self.coding}

    def observations(self, design: ChoiceDesign) -> Observations:
        codes, values = pd.factorize(design.outcome)
        meanings = [meaning(value) for value in values]
        unknown = [
            value
            for value, key in zip(values, meanings, strict=True)
            if not pd.isna(key) and key not in self.coding
        ]
        if unknown:
            raise InputError(
                f"The outcome {design.outcome.name!r} has values that the fit did not see: {listing(unknown)}. "
                "Code it as in the fit, or set them to missing."
            )
        numbers = [self.coding.get(key, np.nan) for key in meanings]
        return Observations(np.array([*numbers, np.nan])[codes])  # a missing value has the code -1

    def check(
        self, x: Array, observations: Observations, regressors: Regressors, names: Sequence[str]
    ) -> None:
        seen = observations.seen
        check_binary_separation(x[seen], observations.y[seen], regressors, names)

    def held_sides(self, observations: Observations) -> tuple[Array, Array]:
        return observations.y == 1, observations.y == 0

    def describe(self, observations: Observations) -> str:
        return f"{np.nanmean(observations.y):.1%} are 1"

    def tilted(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Tilted:
        return _GivenSign(self.link, signs(observations.y), mean / sd)

    def expected(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        return self.link.cdf(mean / sd)[:, None]

    def slopes(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        return (self.link.pdf(mean / sd) / sd)[:, None]

    def draw(
        self, observations: Observations, latent: Array, ancillary: Array, rng: np.random.Generator
    ) -> Array:
        return (latent > 0).astype(float)

    def noise(self, normal: Array) -> Array:
        if self.gaussian:
            return normal
        return special.log_ndtr(normal) - special.log_ndtr(-normal)  # the logit of Φ
