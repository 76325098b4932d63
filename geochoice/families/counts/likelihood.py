"""What the Poisson and the binomial share: y* is the link of a rate, and each unit has a size that the rate acts on.

The size, which is an exposure or a number of trials, is in ``Observations.trials``. Units may vary around their rate
in two ways: by the normal noise of y*, and by a *mixing* distribution, the gamma or the beta, which has the mean that
y* gives. Under a spatial error, which is normal noise, a mixed family has both.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pandas as pd

from geochoice._errors import Message, Option
from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.families.base import Cumulants, Misfit, Output, Sensitivity
from geochoice.families.counts.misfits import dispersion_misfit, zeros_misfit
from geochoice.families.dispersed import Dispersed
from geochoice.families.quadrature import Quadrature, Site, Sites, cumulants
from geochoice.families.ranges import POSITIVE, Range

_START_VARIANCE = 0.25  # of either dispersion, on the link's scale
_LONGEST_STEP = 1.5  # of the mixing variance's logarithm, as for other variances
_STEP = 2e-3  # of that logarithm, for central differences
_NEGLIGIBLE = 0.05  # standard errors; a variance below this adds at most 0.001 to the log-likelihood

# The fixed noise's variance must stay well below that of the sharpest likelihood. Its reciprocal is the factor by which
# rounding errors grow, so it is no smaller than that needs.
_FIXED_SHARE = 1e-2  # of the sharpest likelihood's variance
_LARGEST_FIXED_VARIANCE = 1e-5
_LEAST_MIXING_VARIANCE = 1e-5  # a mixed likelihood is taken to be at least this wide


class CountSite(Site, Protocol):
    """A ``Site`` that also knows the unit's own rate, which differs from that of y* if there is mixing."""

    def own_rate(self, latent: Array) -> list[Array]:
        """Given y* and the outcome: the mean of the unit's rate, and three cumulants of that rate's link."""


class CountLikelihood(Dispersed):
    """The distribution of counts given y*. It sees arrays only; ``Counts`` reads them from a design.

    Parameters
    ----------
    dispersion
        As the user asked for it.
    kinds
        The kinds of dispersion that it has: ``"normal"``, its ``mixing``, both or neither.

    Attributes
    ----------
    mixing, mixing_parameter
        The names of the mixing distribution and of its parameter.
    rate_range
        The values that a rate can take.
    """

    outcome_type = "number"
    outputs = (Output("expected", "expected count", "expected", "exp", POSITIVE),)
    mixing: ClassVar[str]
    mixing_parameter: ClassVar[str]
    rate_range: ClassVar[Range]

    def __init__(self, dispersion: str, kinds: Sequence[str]) -> None:
        self.dispersion = dispersion
        self._sharpest = 1.0  # the highest precision of any unit's likelihood
        self._take(kinds)

    @staticmethod
    def sizes(observations: Observations) -> Array:
        """Each unit's exposure or trials."""
        assert observations.trials is not None
        return observations.trials

    # The kinds of dispersion.

    def _take(self, kinds: Sequence[str]) -> None:
        """Set all that depends on which kinds of dispersion there are."""
        self.kinds = [kind for kind in ("normal", self.mixing) if kind in kinds]
        self.scaled = "normal" in kinds
        self.mixed = self.mixing in kinds
        self.parameter_names = ["sigma" if kind == "normal" else self.mixing_parameter for kind in self.kinds]
        narrowest = 1 / self._sharpest + (_LEAST_MIXING_VARIANCE if self.mixed else 0)
        self.fixed_scale = float(np.sqrt(min(_FIXED_SHARE * narrowest, _LARGEST_FIXED_VARIANCE)))
        noise = "u normal with sd sigma" if self.scaled else "u = 0"
        self.equation = f"{noise},  {self._distribution()}"

    @property
    def _powers(self) -> Array:
        """The power that makes each own parameter a variance: sigma is a standard deviation."""
        return np.array([2 if kind == "normal" else 1 for kind in self.kinds])

    def _with(self, kinds: Sequence[str]) -> Self:
        other = copy(self)
        other.rival = None
        other._take(kinds)
        return other

    def without(self, position: int) -> Self:
        return self._with([kind for j, kind in enumerate(self.kinds) if j != position])

    def without_error(self) -> Self:
        other = self._with(self.kinds)
        other.takes_error = False
        return other

    def settled(self) -> Self:
        other = self._with(self.kinds)
        other.parameter_cost = 0.0
        return other

    def negligible(self, observations: Observations, own: Array) -> Array:
        """A variance's standard error at zero is √(2/Σw²), where w is the precision of a unit's outcome without it."""
        seen = np.flatnonzero(observations.seen)
        _, precision = self._site(observations.y[seen], self.sizes(observations)[seen], 0.0).peak()
        variances = np.exp(own * self._powers)
        others = variances.sum() - variances
        information = ((1 / precision + others[:, None]) ** -2.0).sum(axis=1) / 2
        return variances * np.sqrt(information) < _NEGLIGIBLE

    # The likelihood.

    def _mixing_variance(self, ancillary: Array) -> float:
        return float(np.exp(ancillary[0])) if self.mixed else 0.0

    def true_sd(self, sd: Array) -> Array:
        """The standard deviation of y* without the fixed noise."""
        return sd if self.scaled else np.sqrt(np.maximum(sd**2 - self.fixed_scale**2, 0))

    def _sites(self, observations: Observations, ancillary: Array) -> Sites:
        variance = self._mixing_variance(ancillary)
        sizes = self.sizes(observations)
        return lambda rows: self._site(observations.y[rows], sizes[rows], variance)

    def _quadrature(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Quadrature:
        seen = observations.seen & (self.sizes(observations) > 0)
        return Quadrature(self._sites(observations, ancillary), mean, self.true_sd(sd), seen)

    def tilted(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Cumulants:
        return cumulants(self._quadrature(observations, mean, sd, ancillary).derivatives(), sd)

    def sensitivity(
        self, observations: Observations, mean: Array, sd: Array, ancillary: Array
    ) -> Sensitivity:
        """By central differences, on the same nodes."""
        if not self.mixed:
            return super().sensitivity(observations, mean, sd, ancillary)
        quadrature = self._quadrature(observations, mean, sd, ancillary)
        below, here, above = (
            quadrature.derivatives(self._sites(observations, ancillary + step)) for step in (-_STEP, 0, _STEP)
        )
        slopes = (above - below) / (2 * _STEP)
        hessian = np.sum(above[0] - 2 * here[0] + below[0]) / _STEP**2
        return Sensitivity(
            log_z=slopes[0][:, None],
            mean=(sd * slopes[1])[:, None],
            variance=(sd**2 * slopes[2])[:, None],
            hessian=np.array([[hessian]]),
        )

    def start(self, observations: Observations) -> tuple[Array, Array]:
        """Each unit's rate with half an event added at the overall rate, which keeps small units near that."""
        y = observations.y
        sizes = self.sizes(observations)
        # The overall rate, moved a little from either end of its range.
        overall = (y.sum() + 0.25) / (sizes.sum() * (1 + 0.5 / max(y.sum(), 1)))
        added_size = 0.5 / min(overall, self.rate_range.high - overall)
        rates = (y + added_size * overall) / (sizes + added_size)
        return self.link(rates), np.log(_START_VARIANCE) / self._powers

    def safe_share(self, ancillary: Array, step: Array) -> float:
        return float(1 / np.max(np.abs(step) / _LONGEST_STEP, initial=1))

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        mixing = {self.mixing_parameter: (0.0, self.rate_range.high)} if self.mixed else {}
        return super().ranges | mixing

    def reported(self, beta: pd.Series, own: Array, multiplier: float) -> tuple[pd.Series, pd.Series]:
        """The intercept takes back the origin."""
        shift = np.where(beta.index == "Intercept", self.origin / multiplier, 0)
        if self.mixed:
            own = np.r_[own[:-1], self._reported_mixing(float(np.exp(own[-1])))]
        return super().reported(beta + shift, own, multiplier)

    # Rates and checks.

    def width(self, sd: Array) -> float:
        return 1.0  # the link bends on this scale, however small the noise

    def own_rates(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        """Given each unit's own outcome too: the mean of its rate, and three cumulants of that rate's link."""
        y = np.nan_to_num(observations.y)
        sizes = np.where(observations.seen, self.sizes(observations), 0)
        mixing_variance = self._mixing_variance(ancillary)
        found = np.empty((4, len(y)))
        for rows, latent, masses in self._quadrature(observations, mean, sd, ancillary).nodes():
            rate, first, second, third = self._site(y[rows], sizes[rows], mixing_variance).own_rate(latent)
            center = (masses * first).sum(axis=0)
            deviation = first - center
            terms = [rate, first, second + deviation**2, third + deviation * (3 * second + deviation**2)]
            found[:, rows] = [(masses * term).sum(axis=0) for term in terms]
        return found

    def misfits(
        self, observations: Observations, mean: Array, sd: Array, ancillary: Array
    ) -> dict[str, Misfit]:
        y = observations.y
        expected = self.expected(observations, mean, sd, ancillary)[:, 0]
        variance = self._variance(
            self.sizes(observations), mean, self.true_sd(sd), self._mixing_variance(ancillary)
        )
        log_zero = self.tilted(observations.with_outcomes(0 * y), mean, sd, ancillary).log_z
        remedy: Message | str = "Look for outliers among the largest residuals, or for a missing regressor."
        if self.dispersion != "auto":
            remedy = Message("Fit it again with ", Option("dispersion", "auto"), ".")
        return {
            "dispersion": dispersion_misfit((y - expected) ** 2 / variance.clip(1e-300), remedy),
            "excess_zeros": zeros_misfit(y == 0, np.exp(log_zero), remedy),
        }

    # What each family supplies. A ``mixing_variance`` of zero means no mixing.

    @staticmethod
    @abstractmethod
    def link(rate: Any) -> Array:
        """From a rate to the scale of y*."""

    @staticmethod
    @abstractmethod
    def inverse_link(latent: Array) -> Array:
        """From the scale of y* to a rate."""

    @abstractmethod
    def _distribution(self) -> str:
        """The outcome's distribution given y*, for the equation."""

    @abstractmethod
    def _site(self, y: Array, sizes: Array, mixing_variance: float) -> CountSite:
        """The likelihood of these outcomes."""

    @abstractmethod
    def _variance(self, sizes: Array, mean: Array, sd: Array, mixing_variance: float) -> Array:
        """Of each count, where y* has this mean and this true standard deviation."""

    def _reported_mixing(self, mixing_variance: float) -> float:
        """The mixing parameter as users see it."""
        return mixing_variance

    def mixing_variance_of(self, reported: float) -> float:
        """The way back from the mixing parameter as users see it."""
        return reported
