"""Yes or no: y = 1 if y* > 0."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import InputError, listing
from geochoice._typing import Array
from geochoice.design.binary import binary_coding, meaning
from geochoice.design.choice import ChoiceDesign
from geochoice.design.identification import check_binary_separation
from geochoice.families.base import Family
from geochoice.families.links import PROBIT, Link
from geochoice.formula.regressors import Regressors


def signs(y: Array) -> Array:
    """+1 for an outcome of 1, -1 for 0, and 0 where it is missing."""
    return np.nan_to_num(2 * y - 1)


class _Signed:
    """The ``Tilted`` distribution where the outcome gives the sign q of y*, whose standardized mean is z."""

    def __init__(self, link: Link, q: Array, z: Array) -> None:
        self._link = link
        self._q = q
        self._z = q * z
        self._ratio, self._shrink = link.score(self._z)
        self.shift, self.spread = q * self._ratio, 1 - q * q * self._shrink

    @cached_property
    def log_z(self) -> Array:
        return self._link.log_cdf(self._z) * np.abs(self._q)

    @cached_property
    def third(self) -> Array:
        return self._q * (self._shrink * (self._z + 2 * self._ratio) - self._ratio)

    @cached_property
    def fourth(self) -> Array:
        return 2 * (1 - self.spread) * self.spread - self._q * self.third * (self._z + 2 * self._ratio)


class Binary(Family):
    """``coding`` takes each value's ``meaning`` to 0 or 1."""

    outputs = ("probability",)

    def __init__(self, link: Link = PROBIT, coding: dict[float | str, float] | None = None) -> None:
        self.link = link
        self.name = link.name
        self.gaussian = link.name == "probit"
        self.equation = f"u {'normal' if self.gaussian else 'logistic'},  y = 1 if y* > 0"
        self._coding: dict[float | str, float] = {0.0: 0.0, 1.0: 1.0} if coding is None else coding

    @classmethod
    def learn(cls, design: ChoiceDesign, link: Link = PROBIT) -> Binary:
        return cls(link, binary_coding(design.outcome, design.notes))

    def encode(self, outcome: pd.Series) -> Array:
        codes, values = pd.factorize(outcome)
        keys = [meaning(value) for value in values]
        if unknown := [
            v for v, key in zip(values, keys, strict=True) if key == key and key not in self._coding
        ]:
            raise InputError(
                f"The outcome {outcome.name!r} has values that the fit did not see: {listing(unknown)}. Code it as "
                "in the fit, or set them to missing."
            )
        return np.array([self._coding.get(key, np.nan) for key in keys] + [np.nan])[codes]

    def check(self, x: Array, y: Array, regressors: Regressors, names: Sequence[str]) -> None:
        seen = ~np.isnan(y)
        check_binary_separation(x[seen], y[seen], regressors, names)

    def describe(self, y: Array) -> str:
        return f"{np.nanmean(y):.1%} are 1"

    def tilted(self, y: Array, mean: Array, sd: Array, cuts: Array) -> _Signed:
        return _Signed(self.link, signs(y), mean / sd)

    def expected(self, mean: Array, sd: Array, cuts: Array) -> Array:
        return self.link.cdf(mean / sd)[:, None]

    def slopes(self, mean: Array, sd: Array, cuts: Array) -> Array:
        return (self.link.pdf(mean / sd) / sd)[:, None]

    def observe(self, latent: Array, cuts: Array) -> Array:
        return (latent > 0).astype(float)

    def noise(self, normal: Array) -> Array:
        return normal if self.gaussian else special.log_ndtr(normal) - special.log_ndtr(-normal)
