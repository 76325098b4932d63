"""How fast a transition goes: the pace of the past periods, and how far a future's may differ from it.

An error that is added on the scale of a link moves the expected total, since the link is curved. So no error sets
a total here. Each future gets a *factor* on the past hazard, and the factors together expect exactly as many changes
as that hazard. Whatever coefficients and field a future has, ``level_for`` then pins them to its factor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from geochoice._typing import Array

_LONGEST_STEP = 0.5  # of a level; Newton's steps overshoot in the probit's tails
_LAST_STEP = 0.01  # the error that is left after so short a step is about its square
_MOST_STEPS = 60  # enough to cross any range of the index in which probabilities differ from 0 and 1
_HIGHEST_SHARE = 1 - 1e-9  # of a period's units that are expected to change, so that the hazard is finite

# The prior of the standard deviation of a period's log hazard. It has even odds that there is none. Otherwise it
# is half-normal, with the scale that Friede, Röver, Wandel and Neuenschwander advise for log ratios in
# "Meta-analysis of few small studies in orphan diseases".
_STEADY_PROBABILITY = 0.5
_PERIOD_SD_SCALE = 0.5
_PERIOD_SDS = np.linspace(0, 4, 401)  # the grid on which it is integrated
_SAMPLE_SIZE = 5_000  # of the errors from whose quantiles the futures' are taken


def level_for(index: Array, exposure: Array, changes: float, start: float = 0.0) -> float:
    """What to add to an index so that so many changes are expected.

    Every future needs one, so the root is found by plain Newton steps from a level nearby.

    Parameters
    ----------
    index, exposure
        A row stays with the probability Φ(−index − level) to the power of its exposure.
    start
        The level at which the search begins.
    """
    level = start
    for _ in range(_MOST_STEPS):
        staying, slopes = staying_and_slopes(index + level, exposure)
        expected = len(index) - staying.sum()
        step = float(np.clip((changes - expected) / (slopes.sum() + 1e-100), -_LONGEST_STEP, _LONGEST_STEP))
        level += step
        if abs(step) < _LAST_STEP:
            break
    return level


def staying_and_slopes(index: Array, exposure: Array) -> tuple[Array, Array]:
    """Each row's probability of staying, and the derivative of that of changing by the index."""
    log_staying = special.log_ndtr(-index)
    staying = np.exp(exposure * log_staying)
    mills_ratio = np.exp(-(index**2) / 2 - log_staying) / np.sqrt(2 * np.pi)
    return staying, exposure * staying * mills_ratio


@dataclass(frozen=True, eq=False)
class Pace:
    """One transition's record. The arrays have an entry for each period in which some units were at risk.

    Attributes
    ----------
    at_risk, changes
        Numbers of units.
    expected
        The changes that one steady pace gives. They have the same sum as those seen.
    exposure
        The period's length, in usual periods.
    dispersion
        The variance of a count of changes, over the binomial one.
    least_variance
        Of a period's own log hazard, as known from elsewhere.
    """

    at_risk: Array
    changes: Array
    expected: Array
    exposure: Array
    dispersion: float = 1.0
    least_variance: float = 0.0

    @property
    def ratios(self) -> Array:
        """Each period's hazard over the steady one."""
        return _cumulative_hazard(self.changes / self.at_risk) / self._steady_hazards

    def changes_at(self, factor: float) -> float:
        """How many changes the past periods would have brought at this factor on the hazard."""
        return float(-self.at_risk @ np.expm1(-factor * self._steady_hazards))

    def factors(
        self, rng: np.random.Generator, booms: Array, steps: float, unsimulated: float = 0.0
    ) -> Array:
        """A factor on the hazard for each future.

        They are the quantiles at which so many sorted draws are expected, so that an interval's ends settle.

        Parameters
        ----------
        booms
            A standard normal number for each future, which the transitions into one class share. A building boom
            takes farms and forest alike, so their errors must not cancel in the total.
        steps
            The length of the projection, in usual periods.
        unsimulated
            The chance variation that the simulated changes lack, as a share of that of one period's count.
        """
        _, sampling_variance = _log_hazard(self.changes.sum(), self.at_risk.sum())
        sampling_variance *= self.dispersion * (1 + unsimulated * len(self.at_risk) / steps)
        period_variance = rng.choice(_PERIOD_SDS**2, _SAMPLE_SIZE, p=self.period_sd_posterior())
        # The past's mean is off by its own periods' booms and slumps, and the coming ones have theirs.
        weights = self.expected / self.expected.sum()
        period_factor = weights @ weights + 1 / max(steps, 1)
        variance = sampling_variance + period_factor * period_variance.clip(self.least_variance)
        sample = np.sqrt(variance) * rng.standard_normal(_SAMPLE_SIZE)

        count = len(booms)
        own = special.ndtri((rng.permutation(count) + 1) / (count + 1))
        shared = period_factor * period_variance.mean() / variance.mean()
        ranks = np.argsort(np.argsort(np.sqrt(shared) * booms + np.sqrt(1 - shared) * own))
        errors = np.quantile(np.r_[sample, -sample], (ranks + 1) / (count + 1))
        hazard = self.at_risk @ self._steady_hazards / (self.at_risk @ self.exposure)
        return _keeping_the_total(errors, hazard * steps)

    def period_sd_posterior(self) -> Array:
        """The probability of each of ``_PERIOD_SDS``, by the restricted likelihood of the periods' log hazards.

        One period cannot show a boom or a slump, and is given none.
        """
        is_steady = _PERIOD_SDS == 0
        if len(self.at_risk) == 1:
            return is_steady.astype(float)
        log_hazards, sampling_variances = _log_hazard(self.changes, self.at_risk)
        deviations = log_hazards - np.log(self._steady_hazards)
        precisions = 1 / (self.dispersion * sampling_variances + _PERIOD_SDS[:, None] ** 2)
        total_precision = precisions.sum(axis=1)
        residuals = deviations - (precisions @ deviations / total_precision)[:, None]
        log_likelihood = (np.log(precisions) - precisions * residuals**2).sum(axis=1) / 2
        log_likelihood -= np.log(total_precision) / 2

        half_normal = special.softmax(-((_PERIOD_SDS / _PERIOD_SD_SCALE) ** 2) / 2)
        prior = _STEADY_PROBABILITY * is_steady + (1 - _STEADY_PROBABILITY) * half_normal
        return special.softmax(log_likelihood + np.log(prior))

    @property
    def _steady_hazards(self) -> Array:
        """Cumulative, over each period."""
        return _cumulative_hazard(self.expected / self.at_risk).clip(1e-100)


def _cumulative_hazard(share: Array) -> Array:
    return -np.log1p(-np.minimum(share, _HIGHEST_SHARE))


def _log_hazard(changes: Array, at_risk: Array) -> tuple[Array, Array]:
    """The log of a cumulative hazard, and its binomial variance by the delta method.

    Half a change among one more unit keeps both finite where none or all changed.
    """
    share = (changes + 0.5) / (at_risk + 1)
    hazard = _cumulative_hazard(share)
    return np.log(hazard), share / ((1 - share) * at_risk * hazard**2)


def _keeping_the_total(errors: Array, cumulative_hazard: float) -> Array:
    """Factors exp(error + shift), under which on average as many units stay as without them."""

    def excess_log_staying(shift: float) -> float:
        log_staying = -cumulative_hazard * np.exp(errors + shift)
        return special.logsumexp(log_staying) - np.log(len(errors)) + cumulative_hazard

    # At the one end every factor is below 1, and at the other above.
    shift = optimize.brentq(excess_log_staying, -errors.max() - 1, -errors.min() + 1)
    return np.exp(errors + shift)


def constant_pace(flows: Array, hazards: Array, lengths: Array, step: float, origin: int, end: int) -> Pace:
    """The record of a transition that has no coefficients.

    Parameters
    ----------
    flows, hazards
        Shaped (periods, from, to), and their ``yearly_hazards``.
    lengths, step
        Of each period and of the usual one, in years.
    """
    at_risk = flows[:, origin].sum(axis=1)
    seen = at_risk > 0
    total_hazard = hazards[origin].sum()
    expected = -at_risk * np.expm1(-total_hazard * lengths) * hazards[origin, end] / total_hazard
    return Pace(at_risk[seen], flows[seen, origin, end], expected[seen], lengths[seen] / step)
