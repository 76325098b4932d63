"""The normal and logistic distributions, in forms that stay accurate in the tails."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import special

from geochoice._typing import Array


class Link(Protocol):
    """A symmetric distribution F of the latent noise."""

    name: str

    def cdf(self, z: Array) -> Array: ...

    def log_cdf(self, z: Array) -> Array: ...

    def pdf(self, z: Array) -> Array: ...

    def score(self, z: Array) -> tuple[Array, Array]:
        """The first derivative of log F, and minus the second."""


class Probit:
    name = "probit"

    def cdf(self, z: Array) -> Array:
        return special.ndtr(z)

    def log_cdf(self, z: Array) -> Array:
        return special.log_ndtr(z)

    def pdf(self, z: Array) -> Array:
        return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi)

    def score(self, z: Array) -> tuple[Array, Array]:
        inverse_mills = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
        # Below 1 in theory. Far in the tail rounding would reach 1, and make a site's precision infinite.
        information = np.clip(inverse_mills * (z + inverse_mills), 0, 1 - 1e-9)
        return inverse_mills, information


class Logit:
    name = "logit"

    def cdf(self, z: Array) -> Array:
        return special.expit(z)

    def log_cdf(self, z: Array) -> Array:
        return special.log_expit(z)

    def pdf(self, z: Array) -> Array:
        return special.expit(z) * special.expit(-z)

    def score(self, z: Array) -> tuple[Array, Array]:
        return special.expit(-z), self.pdf(z)


PROBIT: Link = Probit()
LOGIT: Link = Logit()
LINKS = {link.name: link for link in (PROBIT, LOGIT)}
