"""The Tobit: y is y* itself between two limits, and the limit where y* lies beyond it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from numbers import Real
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import Advice, InputError, Message, Option, listing, warn
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.identification import check_binary_separation
from geochoice.families.base import Family, Tilted
from geochoice.families.links import PROBIT
from geochoice.families.truncated_normal import Interval
from geochoice.formula.columns import plain
from geochoice.formula.regressors import Regressors
from geochoice.values.names import counted

# An uncensored outcome counts as measured with this share of the noise's variance, which keeps its site finite.
# Removing a site costs as many digits as this has zeros, and conditional intervals take differences of what is left.
_EXACT = 1e-6
_FAR = 3  # times the noise; an outcome whose mean is farther from zero is centered


class Censored(Family):
    """Searches measure y* from ``origin``, since far from zero the intercept and a lag are nearly collinear."""

    name = "Tobit"
    scaled = True
    own_names = ("sigma",)
    outputs = ("expected", "uncensored")
    origin = 0.0

    def __init__(self, left: float | None, right: float | None) -> None:
        for name, limit in (("left", left), ("right", right)):
            if limit is not None and (
                isinstance(limit, bool) or not isinstance(limit, Real) or np.isnan(limit)
            ):
                raise InputError(Option(name, limit), " must be a number, or None for no limit on that side.")
        self.left, self.right = (
            -np.inf if left is None else float(left),
            np.inf if right is None else float(right),
        )
        if not self.left < self.right:
            raise InputError(
                Option("left", left),
                " must be below ",
                Option("right", right),
                ". For an upper limit alone, add ",
                Advice("left=None", "--left none"),
                ".",
            )
        self.limits = self.left, self.right
        self.equation = f"u normal with sd sigma,  y = y* cut to [{self.left:.10g}, {self.right:.10g}]"

    @classmethod
    def learn(cls, design: ChoiceDesign, left: float | None, right: float | None) -> Censored:
        family = cls(left, right)
        y = family.encode(design.outcome)
        seen = ~np.isnan(y)
        name = design.outcome.name
        if (distinct := len(np.unique(y[family._inside(y)]))) < 3:
            raise InputError(
                f"The outcome {name!r} has only {distinct} different values between the limits, but a Tobit needs a "
                "measurement. Check ",
                Option("left"),
                " and ",
                Option("right"),
                ", or use a probit or an ordered probit.",
            )
        y = y[seen]
        x = design.x[seen] / np.abs(design.x).max(axis=0).clip(1e-300)
        centered = y - y.mean() * ("Intercept" in design.names)
        family.unit = float(np.std(centered - x @ np.linalg.lstsq(x, centered, rcond=None)[0]))
        if not family.unit > 1e-7 * np.ptp(y):
            raise InputError(
                f"The regressors give {name!r} exactly. One of them may have been derived from it."
            )
        # Only where all rows of a lag's weights have one sum can the intercept make up for another origin.
        sums = [w.sum(axis=1) for w in design.weights.lags]
        level = y.mean() / family.unit
        if abs(level) > _FAR and "Intercept" in design.names and all(np.ptp(s) < 1e-12 for s in sums):
            family.origin = float(y.mean())
        for warning in (*family._heaps(y, name), *_islands(sums, seen, level)):
            design.notes.append(warning)
            warn(warning)
        return family

    def _heaps(self, y: Array, name: object) -> Iterator[Message]:
        """A warning for each end at which the outcome piles up as at a limit, but which is none."""
        values, counts = np.unique(y, return_counts=True)
        for side, end, heaps in (("left", values[0], counts), ("right", values[-1], counts[::-1])):
            if end not in self.limits and heaps[0] >= max(5, len(y) / 100, 4 * heaps[1:6].max()):
                yield Message(
                    f"{name!r} piles up at {end:.10g}, in {heaps[0]:,} rows, but these count as exact values. If the "
                    "outcome cannot pass that value, give ",
                    Option(side, float(end)),
                    ".",
                )

    def encode(self, outcome: pd.Series) -> Array:
        values = plain(outcome.astype(object) if outcome.dtype == "category" else outcome)
        if values.notna().any() and values.dtype.kind not in "biuf":
            raise InputError(
                f"The outcome {outcome.name!r} holds text ({listing(values.dropna().unique(), 3)}), but a Tobit needs "
                "numbers. Convert it ",
                Advice("with pandas.to_numeric", "in the file"),
                ".",
            )
        y = values.to_numpy(float, na_value=np.nan).copy()
        for limit, past in ((self.left, y < self.left), (self.right, y > self.right)):
            if np.isfinite(limit):  # one such as log(2) may have been rounded, or stored in single precision
                near = np.abs(y - limit) <= np.where(past, 1e-7, 1e-14) * abs(limit)
                y[near | (y == np.float32(limit))] = limit
        if (beyond := (y < self.left) | (y > self.right) | np.isinf(y)).any():
            raise InputError(
                f"The outcome {outcome.name!r} is beyond the limits [{self.left:.10g}, {self.right:.10g}] "
                f"in {beyond.sum():,} rows ({listing(np.unique(y[beyond]), 3)}). "
                "Set codes for unknown to missing, or give other limits with ",
                Option("left"),
                " and ",
                Option("right"),
                ".",
            )
        return y

    def _inside(self, y: Array) -> Array:
        return (self.left < y) & (y < self.right)

    def check(self, x: Array, y: Array, regressors: Regressors, names: Sequence[str]) -> None:
        """An uncensored unit holds its index from both sides, and a censored one from one."""
        above = np.flatnonzero(y > self.left)
        below = np.flatnonzero(y < self.right)
        sides = np.r_[np.ones(len(above)), np.zeros(len(below))]
        check_binary_separation(x[np.r_[above, below]], sides, regressors, names)

    def describe(self, y: Array) -> str:
        seen = y[~np.isnan(y)]
        censored = [
            f"{np.mean(seen == limit):.1%} at {limit:g}" for limit in self.limits if np.isfinite(limit)
        ]
        return ", ".join([f"mean {seen.mean():.4g}", *censored])

    def start(self, y: Array) -> tuple[Array, Array]:
        return y - self.origin, np.zeros(1)

    def tilted(self, y: Array, mean: Array, sd: Array, cuts: Array) -> Tilted:
        noise = _EXACT * self.unit**2
        mean = mean + self.origin
        total = sd**2 + noise
        z = (y - mean) / sd
        parts = {
            "log_z": -((y - mean) ** 2 / total + np.log(2 * np.pi * total)) / 2,
            "shift": z * sd**2 / total,
            "spread": noise / total,
            "third": np.zeros(len(y)),
            "fourth": np.zeros(len(y)),
        }
        rest = np.flatnonzero(~self._inside(y))
        cut = Interval(
            np.where(y[rest] >= self.right, z[rest], -np.inf), np.where(y[rest] <= self.left, z[rest], np.inf)
        )
        for name, values in parts.items():
            values[rest] = getattr(cut, name)
        return SimpleNamespace(**parts)

    def ends(self, mean: Array, sd: Array) -> tuple[Array, Array, Array]:
        """The limits as standard scores, and the probability between them."""
        low, high = ((limit - self.origin - mean) / sd for limit in self.limits)
        return low, high, special.ndtr(np.minimum(high, -low)) - special.ndtr(np.minimum(low, -high))

    def expected(self, mean: Array, sd: Array, cuts: Array) -> Array:
        low, high, inside = self.ends(mean, sd)
        left, right = np.nan_to_num(np.subtract(self.limits, self.origin), posinf=0, neginf=0)
        at_limits = left * special.ndtr(low) + right * special.ndtr(-high)
        between = mean * inside + sd * (PROBIT.pdf(low) - PROBIT.pdf(high))
        return np.c_[self.observe(at_limits + between, cuts), inside]

    def slopes(self, mean: Array, sd: Array, cuts: Array) -> Array:
        low, high, inside = self.ends(mean, sd)
        return np.c_[inside, (PROBIT.pdf(low) - PROBIT.pdf(high)) / sd]

    def observe(self, latent: Array, cuts: Array) -> Array:
        return np.clip(latent + self.origin, self.left, self.right)

    def reported(self, beta: pd.Series, own: Array, multiplier: float) -> tuple[pd.Series, pd.Series]:
        shift = (beta.index == "Intercept") * self.origin / multiplier
        return beta + shift, pd.Series(self.scale(own), self.own_names)


def _islands(sums: Sequence[Array], seen: Array, level: float) -> Iterator[Message]:
    """A warning if islands would weigh on a lag. ``level`` is the mean outcome, in units of the noise."""
    count = max(((s[seen] == 0).sum() for s in sums), default=0)
    if count * level**2 > 0.02 * seen.sum():
        yield Message(
            f"The lag has {counted(count, 'island')}, whose neighbors' outcome counts as zero. That is far from the "
            "outcome's mean, so it draws rho toward zero. Use weights that leave no island, such as 'knn:6', or "
            "subtract the mean from the outcome and its limits."
        )
