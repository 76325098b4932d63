"""Ordered classes: y is class j if y* lies between the cutpoints j − 1 and j.

Inside, the model has an intercept and its first cutpoint is zero. That is the same model as one with no
intercept, except that islands, whose latent mean no lag amplifies, do not make it depend on a regressor's origin.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import Advice, InputError, listing, warn
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.identification import check_binary_separation
from geochoice.design.multinomial.units import class_codes
from geochoice.families.base import Family, Sensitivity
from geochoice.families.branch import class_positions, note_lost_classes
from geochoice.families.links import PROBIT
from geochoice.families.truncated_normal import Interval
from geochoice.formula.regressors import Regressors

_MOST_CLASSES = 50


class Ordered(Family):
    name = "ordered probit"
    equation = "u normal,  y = j if cut(j-1) < y* <= cut(j)"
    classes: pd.Index

    def __init__(self, classes: pd.Index) -> None:
        self.classes = classes
        self.own_names = [f"cut{j}" for j in range(1, len(classes))]

    @classmethod
    def learn(cls, design: ChoiceDesign) -> Ordered:
        outcome = design.outcome
        name = design.outcome.name
        if "Intercept" not in design.names:
            raise InputError(
                "The cutpoints take the place of the intercept. Leave '0 +' or '- 1' out of the formula."
            )
        ranked = outcome.dtype == "category" and outcome.cat.ordered
        codes, classes = class_codes(
            outcome.cat.remove_unused_categories() if ranked else outcome.astype(object), None
        )
        if (
            not ranked
            and len(classes)
            and classes.dtype.kind not in "biuf"
            and classes.inferred_type != "interval"
        ):
            raise InputError(
                f"The outcome {name!r} is text with no order ({listing(classes)}). ",
                Advice(
                    "Give it one with pandas.Categorical(values, categories, ordered=True), or use sequential_probit",
                    "Number its classes in their order, or use --model sequential-probit",
                ),
                " if they have none.",
            )
        if not 2 <= len(classes) <= _MOST_CLASSES or np.median(np.bincount(codes[codes >= 0])) < 2:
            raise InputError(
                f"The outcome {name!r} has {len(classes):,} different values ({listing(classes)}) in "
                "the rows used, but "
                f"an ordered probit needs 2 to {_MOST_CLASSES} classes with several units each. "
                "Group a measurement, or use a Tobit."
            )
        note_lost_classes(design, classes)
        if (
            not ranked and classes[-1] == 99 and 0 < classes[-2] < 20
        ):  # too small for a regressor's no-data code
            design.notes.append(
                f"99 counts as the highest class of {name!r}. If it means unknown, set it to missing."
            )
            warn(design.notes[-1])
        return cls(classes)

    def encode(self, outcome: pd.Series) -> Array:
        return class_positions(self.classes, outcome)

    def check(self, x: Array, y: Array, regressors: Regressors, names: Sequence[str]) -> None:
        """Each unit says which side it is on of the cutpoints next to its class."""
        last = len(self.classes) - 1
        cuts = np.eye(len(self.classes) - 1)[:, 1:]
        above = np.flatnonzero(y > 0)
        below = np.flatnonzero(y < last)
        rows = np.r_[above, below]
        which = np.r_[y[above] - 1, y[below]].astype(int)
        sides = np.r_[np.ones(len(above)), np.zeros(len(below))]
        check_binary_separation(
            np.c_[x[rows], -cuts[which]], sides, regressors, [*names, *self.own_names[1:]]
        )

    def describe(self, y: Array) -> str:
        return shares(self.classes, y)

    def start(self, y: Array) -> tuple[Array, Array]:
        cuts = special.ndtri(
            np.cumsum(np.bincount(y.astype(int), minlength=len(self.classes)) + 0.01)[:-1] / (len(y) + 1)
        )
        return np.full(len(y), -cuts[0]), cuts[1:] - cuts[0]

    def tilted(self, y: Array, mean: Array, sd: Array, cuts: Array) -> Interval:
        # A missing outcome takes the last ends, which exclude nothing.
        code = np.nan_to_num(y, nan=-1).astype(int)
        low, high = np.r_[-np.inf, 0, cuts, -np.inf][code], np.r_[0, cuts, np.inf, np.inf][code]
        return Interval((low - mean) / sd, (high - mean) / sd)

    def sensitivity(self, y: Array, mean: Array, sd: Array, cuts: Array) -> Sensitivity:
        cut = self.tilted(y, mean, sd, cuts)
        number = np.arange(1, len(cuts) + 1)
        # How each free cutpoint moves each unit's lower and upper end.
        lower, upper = (y[:, None] == number + 1) / sd[:, None], (y[:, None] == number) / sd[:, None]

        def by_cuts(by_low: Array, by_high: Array) -> Array:
            return by_low[:, None] * lower + by_high[:, None] * upper

        log_z = by_cuts(-cut.at_low, cut.at_high)
        ends = by_cuts(cut.low * cut.at_low, -cut.high * cut.at_high).T @ (1 / sd)
        return Sensitivity(
            log_z,
            by_cuts(-cut.at_low * cut.below, cut.at_high * cut.above),
            by_cuts(cut.at_low * (cut.spread - cut.below**2), cut.at_high * (cut.above**2 - cut.spread)),
            np.diag(ends) - log_z.T @ log_z,
        )

    def safe_share(self, cuts: Array, step: Array) -> float:
        """No gap between cutpoints may lose more than half its width."""
        return float(1 / (-2 * np.diff(step, prepend=0) / np.diff(cuts, prepend=0)).max(initial=1))

    def expected(self, mean: Array, sd: Array, cuts: Array) -> Array:
        ends = (np.r_[-np.inf, 0, cuts, np.inf] - mean[:, None]) / sd[:, None]
        tails = special.ndtr(-np.abs(ends))  # differences of these stay accurate far out on either side
        return np.diff(np.where(ends > 0, -tails, tails)) + np.diff(ends > 0)

    def slopes(self, mean: Array, sd: Array, cuts: Array) -> Array:
        density = PROBIT.pdf((np.r_[0, cuts] - mean[:, None]) / sd[:, None]) / sd[:, None]
        return -np.diff(density, prepend=0, append=0)

    def observe(self, latent: Array, cuts: Array) -> Array:
        return np.searchsorted(np.r_[0, cuts], latent).astype(float)

    def reported(self, beta: pd.Series, own: Array, multiplier: float) -> tuple[pd.Series, pd.Series]:
        return beta.drop("Intercept"), pd.Series(
            np.r_[0, own] - beta["Intercept"] * multiplier, self.own_names
        )


def shares(classes: pd.Index, y: Array) -> str:
    """Each class with its share of the outcomes, which are positions among the classes."""
    counts = np.bincount(y[y >= 0].astype(int), minlength=len(classes))
    listed = [f"{label} {count / counts.sum():.1%}" for label, count in zip(classes, counts, strict=True)]
    return ", ".join(listed[:20] + ["..."] * (len(listed) > 20))
