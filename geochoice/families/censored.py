"""The Tobit: y is y* itself between two limits, and the limit where y* lies beyond it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import Advice, InputError, Message, Option, listing, warn
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.identification import check_binary_separation
from geochoice.design.observations import Observations
from geochoice.families.base import Cumulants, Family, Misfit, Output
from geochoice.families.links import PROBIT
from geochoice.families.ranges import PROBABILITY, Range
from geochoice.families.truncated_normal import TruncatedNormal
from geochoice.formula.columns import plain
from geochoice.formula.regressors import Regressors
from geochoice.values.names import counted

# An uncensored outcome counts as measured with this share of the noise's variance, which keeps its site finite.
# Removing a site costs as many digits as this has zeros, and conditional intervals take differences of what is left.
_MEASUREMENT_VARIANCE = 1e-6
_FAR_FROM_ZERO = 3  # times the noise; an outcome whose mean is farther from zero is centered
_SINGLE_PRECISION = 1e-7  # the relative error of a number that was stored as a float32
_DOUBLE_PRECISION = 1e-14
_ISLANDS_MATTER = 0.02  # the share of the noise's sum of squares from which islands distort a lag
_SHARE_MATTERS = 0.02  # between the observed and the expected share at a limit, for a fit to warn
# Whole numbers are taken for counts if this share of them lies from 1 to 10. Rounded prices and areas have fewer.
_SMALL_COUNT = 10
_SMALL_COUNTS_SHOW = 0.1


class Censored(Family):
    """The Tobit.

    Parameters
    ----------
    left, right
        The limits, or None for none on that side.
    """

    key = "censored"
    name = "Tobit"
    outcome_type = "number"
    scaled = True
    parameter_names = ("sigma",)

    def __init__(self, left: float | None, right: float | None) -> None:
        self.left = _limit("left", left, -np.inf)
        self.right = _limit("right", right, np.inf)
        if not self.left < self.right:
            raise InputError(
                Option("left", left),
                " must be below ",
                Option("right", right),
                ". For an upper limit alone, add ",
                Advice("left=None", "--left none"),
                ".",
            )
        self.limits = Range(self.left, self.right)
        self.equation = f"u normal with sd sigma,  y = y* cut to [{self.left:.10g}, {self.right:.10g}]"
        self.outputs = (
            Output("expected", "expected outcome", "expected", "exp", self.limits),
            Output("uncensored", "probability of being uncensored", "uncensored", "unc", PROBABILITY),
        )

    @classmethod
    def learn(cls, design: ChoiceDesign, **options: Any) -> Self:
        family = cls(**options)
        name = design.outcome.name
        observations = family.observations(design)
        seen = observations.seen
        y = observations.y[seen]
        distinct = len(np.unique(y[family._is_inside(y)]))
        if distinct < 3:
            raise family._too_few_values(name, distinct)
        family.noise_size = _residual_sd(design, y, seen)
        level = y.mean() / family.noise_size
        row_sums = [w.sum(axis=1) for w in design.weights.lags]
        # Only where all rows of a lag's weights have one sum can the intercept make up for another origin.
        equal_sums = all(np.ptp(sums) < 1e-12 for sums in row_sums)
        if abs(level) > _FAR_FROM_ZERO and "Intercept" in design.names and equal_sums:
            family.origin = float(y.mean())
        warnings = [*family._other_model_warnings(y, name)] or [*family._heap_warnings(y, name)]
        for warning in (*warnings, *_island_warnings(row_sums, seen, level)):
            design.notes.append(warning)
            warn(warning)
        return family

    def _other_model_warnings(self, y: Array, name: object) -> Iterator[Message]:
        """A warning if the outcome looks like counts or like shares."""
        if y.min() < 0:
            return
        poisson = Advice("poisson", "--model poisson")
        binomial = Advice("binomial", "--model binomial")
        fault = (
            f"A {self.name} takes every unit as equally precise, which can show effects that are not there. "
        )
        usual_limits = all(limit in (-np.inf, 0, 1, np.inf) for limit in self.limits)
        if (y % 1 == 0).all() and np.mean((y > 0) & (y <= _SMALL_COUNT)) >= _SMALL_COUNTS_SHOW:
            yield Message(
                f"{name!r} looks like a count. {fault}For counts use ",
                poisson,
                ", or for k of n ",
                binomial,
                ".",
            )
        elif (y.max() <= 1 and usual_limits) or self.limits == (0, 100):
            yield Message(
                f"{name!r} looks like a share. {fault}If it is k of n, fit k with ",
                binomial,
                ", or for a rate with ",
                poisson,
                ".",
            )

    def _heap_warnings(self, y: Array, name: object) -> Iterator[Message]:
        """A warning for each end at which the outcome piles up as at a limit, but which is none."""
        values, counts = np.unique(y, return_counts=True)
        for side, end, from_end in (("left", values[0], counts), ("right", values[-1], counts[::-1])):
            # A heap has five rows, 1% of all, and four times as many as any of the next five values.
            smallest_heap = max(5, len(y) / 100, 4 * from_end[1:6].max())
            if end not in self.limits and from_end[0] >= smallest_heap:
                yield self._heap_warning(name, side, float(end), from_end[0])

    def observations(self, design: ChoiceDesign) -> Observations:
        outcome = design.outcome
        values = plain(outcome.astype(object) if outcome.dtype == "category" else outcome)
        if values.notna().any() and values.dtype.kind not in "biuf":
            raise InputError(
                f"The outcome {outcome.name!r} holds text ({listing(values.dropna().unique(), 3)}), but a "
                f"{self.name} needs numbers. Convert it ",
                Advice("with pandas.to_numeric", "in the file"),
                ".",
            )
        y = self._snapped_to_limits(values.to_numpy(float, na_value=np.nan))
        beyond = (y < self.left) | (y > self.right) | np.isinf(y)
        if beyond.any():
            raise self._beyond_limits(outcome.name, y[beyond])
        return Observations(y)

    def _too_few_values(self, name: object, distinct: int) -> InputError:
        return InputError(
            f"The outcome {name!r} has only {distinct} different values between the limits, but a Tobit needs a "
            "measurement. Check ",
            Option("left"),
            " and ",
            Option("right"),
            ", or use a probit, an ordered probit, or for counts a Poisson model.",
        )

    def _heap_warning(self, name: object, side: str, end: float, count: int) -> Message:
        return Message(
            f"{name!r} piles up at {end:.10g}, in {count:,} rows, but these count as exact values. "
            "If the outcome cannot pass that value, give ",
            Option(side, end),
            ".",
        )

    def _beyond_limits(self, name: object, y: Array) -> InputError:
        return InputError(
            f"The outcome {name!r} is beyond the limits [{self.left:.10g}, {self.right:.10g}] "
            f"in {len(y):,} rows ({listing(np.unique(y), 3)}). "
            "Set codes for unknown to missing, or give other limits with ",
            Option("left"),
            " and ",
            Option("right"),
            ".",
        )

    def _snapped_to_limits(self, y: Array) -> Array:
        """A limit such as log(2) may have been rounded in the data, or stored in single precision."""
        y = y.copy()
        for limit, past in ((self.left, y < self.left), (self.right, y > self.right)):
            if np.isfinite(limit):
                tolerance = np.where(past, _SINGLE_PRECISION, _DOUBLE_PRECISION) * abs(limit)
                y[(np.abs(y - limit) <= tolerance) | (y == np.float32(limit))] = limit
        return y

    def _is_inside(self, y: Array) -> Array:
        return (self.left < y) & (y < self.right)

    def held_sides(self, observations: Observations) -> tuple[Array, Array]:
        """An uncensored unit holds its index from both sides, and a censored one from one."""
        return observations.y > self.left, observations.y < self.right

    def check(
        self, x: Array, observations: Observations, regressors: Regressors, names: Sequence[str]
    ) -> None:
        above, below = map(np.flatnonzero, self.held_sides(observations))
        sides = np.r_[np.ones(len(above)), np.zeros(len(below))]
        check_binary_separation(x[np.r_[above, below]], sides, regressors, names)

    def describe(self, observations: Observations) -> str:
        y = observations.y[observations.seen]
        censored = [f"{np.mean(y == limit):.1%} at {limit:g}" for limit in self.limits if np.isfinite(limit)]
        return ", ".join([f"mean {y.mean():.4g}", *censored])

    def start(self, observations: Observations) -> tuple[Array, Array]:
        return observations.y - self.origin, np.zeros(1)

    def tilted(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Cumulants:
        y = observations.y
        residual = y - (mean + self.origin)
        z = residual / sd
        measurement_variance = _MEASUREMENT_VARIANCE * self.noise_size**2
        total_variance = sd**2 + measurement_variance
        cumulants = Cumulants(
            log_z=-(residual**2 / total_variance + np.log(2 * np.pi * total_variance)) / 2,
            mean=z * sd**2 / total_variance,
            variance=measurement_variance / total_variance,
            third=np.zeros(len(y)),
            fourth=np.zeros(len(y)),
        )
        # A censored outcome cuts y* at its limit, and a missing one nowhere.
        unmeasured = np.flatnonzero(~self._is_inside(y))
        low = np.where(y[unmeasured] >= self.right, z[unmeasured], -np.inf)
        high = np.where(y[unmeasured] <= self.left, z[unmeasured], np.inf)
        truncated = TruncatedNormal(low, high)
        for name, values in cumulants._asdict().items():
            values[unmeasured] = getattr(truncated, name)
        return cumulants

    def _standard_limits(self, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
        """The limits as standard scores, and the probability between them."""
        low = (self.left - self.origin - mean) / sd
        high = (self.right - self.origin - mean) / sd
        inside = special.ndtr(np.minimum(high, -low)) - special.ndtr(np.minimum(low, -high))
        return low, high, inside

    def _cut(self, latent: Array) -> Array:
        return np.clip(latent + self.origin, self.left, self.right)

    def expected(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        low, high, inside = self._standard_limits(mean, sd)
        left, right = np.nan_to_num(np.subtract(self.limits, self.origin), posinf=0, neginf=0)
        at_limits = left * special.ndtr(low) + right * special.ndtr(-high)
        between = mean * inside + sd * (PROBIT.pdf(low) - PROBIT.pdf(high))
        return np.c_[self._cut(at_limits + between), inside]

    def slopes(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        low, high, inside = self._standard_limits(mean, sd)
        return np.c_[inside, (PROBIT.pdf(low) - PROBIT.pdf(high)) / sd]

    def draw(
        self, observations: Observations, latent: Array, ancillary: Array, rng: np.random.Generator
    ) -> Array:
        return self._cut(latent)

    def misfits(
        self, observations: Observations, mean: Array, sd: Array, ancillary: Array
    ) -> dict[str, Misfit]:
        """Are as many units at each limit as the model expects? If not, y* is not normal, and the fit is biased.

        The variance leaves out that the fit has adapted to these outcomes, so the test is conservative.
        """
        limit_count = np.isfinite(self.limits).sum()
        if not limit_count:
            return {}
        low, high, _ = self._standard_limits(mean, sd)
        sides = []
        for limit, score in zip(self.limits, (low, -high), strict=True):
            prob = special.ndtr(score)
            count = np.sum(observations.y == limit)
            z = (count - prob.sum()) / np.sqrt(prob @ (1 - prob) + 1)
            sides.append((abs(z), limit, count / len(prob), prob.mean()))
        z, limit, share, expected = max(sides)
        p_value = min(2 * special.ndtr(-z) * limit_count, 1)
        advice = (
            f"{share:.1%} of the outcomes are at {limit:g}, where the model expects {expected:.1%}. So the latent "
            "value is far from normal, which biases the coefficients and predictions. Transform a skewed outcome and "
            "its limits, as by a square root. If other causes decide whether a unit is at the limit, fit that with a "
            "probit, and the amounts apart."
        )
        large = abs(share - expected) > _SHARE_MATTERS
        return {"censored_share": Misfit(share - expected, p_value, large, advice)}

    def reported(self, beta: pd.Series, own: Array, multiplier: float) -> tuple[pd.Series, pd.Series]:
        """The intercept takes back the origin."""
        shift = np.where(beta.index == "Intercept", self.origin / multiplier, 0)
        return super().reported(beta + shift, own, multiplier)


def _limit(name: str, given: float | None, default: float) -> float:
    if given is None:
        return default
    if isinstance(given, bool) or not isinstance(given, Real) or np.isnan(given):
        raise InputError(Option(name, given), " must be a number, or None for no limit on that side.")
    return float(given)


def _residual_sd(design: ChoiceDesign, y: Array, seen: Array) -> float:
    """Of the least-squares fit of ``y``, the outcomes of the ``seen`` units."""
    x = design.x[seen] / np.abs(design.x).max(axis=0).clip(1e-300)
    centered = y - y.mean() if "Intercept" in design.names else y
    sd = float(np.std(centered - x @ np.linalg.lstsq(x, centered, rcond=None)[0]))
    if not sd > _SINGLE_PRECISION * np.ptp(y):
        raise InputError(
            f"The regressors give {design.outcome.name!r} exactly. One of them may have been derived from it."
        )
    return sd


def _island_warnings(row_sums: Sequence[Array], seen: Array, level: float) -> Iterator[Message]:
    """A warning if islands would weigh on a lag. ``level`` is the mean outcome, in units of the noise."""
    count = max(((sums[seen] == 0).sum() for sums in row_sums), default=0)
    if count * level**2 > _ISLANDS_MATTER * seen.sum():
        yield Message(
            f"The lag has {counted(count, 'island')}, whose neighbors' outcome counts as zero. That is far from the "
            "outcome's mean, so it draws rho toward zero. Use weights that leave no island, such as 'knn:6', or "
            "subtract the mean from the outcome and its limits."
        )
