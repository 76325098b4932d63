"""Ordered classes: y is class j if y* lies between the cutpoints j − 1 and j.

Inside, the model has an intercept and its first cutpoint is zero. That is the same model as one with no
intercept, except that islands, whose latent mean no lag amplifies, do not make it depend on a regressor's origin.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import Advice, InputError, listing, warn
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.identification import check_binary_separation
from geochoice.design.multinomial.units import class_codes
from geochoice.design.observations import Observations
from geochoice.families.base import PROBABILITY_OUTPUT, Family, Sensitivity
from geochoice.families.classes import class_positions, class_shares, note_lost_classes
from geochoice.families.links import PROBIT
from geochoice.families.truncated_normal import TruncatedNormal
from geochoice.formula.regressors import Regressors

_MOST_CLASSES = 50  # an outcome with more is a measurement
_SURVEY_UNKNOWN = 99  # the usual code on a scale of few points, and too near a long scale to pass for no data
_LONGEST_SCALE = 20


class Ordered(Family):
    """The ordered probit. Its ancillary parameters are the cutpoints after the first."""

    key = "ordered"
    name = "ordered probit"
    equation = "u normal,  y = j if cut(j-1) < y* <= cut(j)"
    outcome_type = "classes"
    outputs = (PROBABILITY_OUTPUT,)
    classes: pd.Index

    def __init__(self, classes: pd.Index) -> None:
        self.classes = classes
        self.parameter_names = [f"cut{j}" for j in range(1, len(classes))]

    @classmethod
    def learn(cls, design: ChoiceDesign, **options: Any) -> Self:
        if "Intercept" not in design.names:
            raise InputError(
                "The cutpoints take the place of the intercept. Leave '0 +' or '- 1' out of the formula."
            )
        if "classes" in options:
            return cls(options["classes"])
        outcome = design.outcome
        declared_order = outcome.dtype == "category" and outcome.cat.ordered
        values = outcome.cat.remove_unused_categories() if declared_order else outcome.astype(object)
        codes, classes = class_codes(values, None)
        if not declared_order:
            _require_natural_order(outcome.name, classes)
        _require_few_classes(outcome.name, classes, codes)
        note_lost_classes(design, classes)
        if not declared_order and classes[-1] == _SURVEY_UNKNOWN and 0 < classes[-2] < _LONGEST_SCALE:
            note = (
                f"99 counts as the highest class of {outcome.name!r}. If it means unknown, set it to missing."
            )
            design.notes.append(note)
            warn(note)
        return cls(classes)

    @property
    def learned_options(self) -> dict[str, Any]:
        return {"classes": self.classes}

    def observations(self, design: ChoiceDesign) -> Observations:
        return Observations(class_positions(self.classes, design.outcome))

    def check(
        self, x: Array, observations: Observations, regressors: Regressors, names: Sequence[str]
    ) -> None:
        """Each unit says which side it is on of the cutpoints next to its class. Those answers must not separate."""
        y = observations.y
        cut_count = len(self.classes) - 1
        above = np.flatnonzero(y > 0)
        below = np.flatnonzero(y < cut_count)
        cut_numbers = np.r_[y[above] - 1, y[below]].astype(int)
        free_cut_dummies = np.eye(cut_count)[cut_numbers, 1:]
        columns = np.c_[x[np.r_[above, below]], -free_cut_dummies]
        sides = np.r_[np.ones(len(above)), np.zeros(len(below))]
        check_binary_separation(columns, sides, regressors, [*names, *self.parameter_names[1:]])

    def describe(self, observations: Observations) -> str:
        return class_shares(self.classes, observations.y)

    def start(self, observations: Observations) -> tuple[Array, Array]:
        """The cutpoints of a model with no regressors. A trace of a unit in each class keeps them apart."""
        counts = np.bincount(observations.y.astype(int), minlength=len(self.classes)) + 0.01
        cuts = special.ndtri(np.cumsum(counts)[:-1] / (len(observations) + 1))
        return np.full(len(observations), -cuts[0]), cuts[1:] - cuts[0]

    def tilted(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> TruncatedNormal:
        # A missing outcome takes the last pair of ends, which excludes nothing.
        code = np.nan_to_num(observations.y, nan=-1).astype(int)
        low = np.r_[-np.inf, 0, ancillary, -np.inf][code]
        high = np.r_[0, ancillary, np.inf, np.inf][code]
        return TruncatedNormal((low - mean) / sd, (high - mean) / sd)

    def sensitivity(
        self, observations: Observations, mean: Array, sd: Array, ancillary: Array
    ) -> Sensitivity:
        tilted = self.tilted(observations, mean, sd, ancillary)
        class_below_cut = np.arange(1, len(ancillary) + 1)
        low_slopes = (observations.y[:, None] == class_below_cut + 1) / sd[:, None]
        high_slopes = (observations.y[:, None] == class_below_cut) / sd[:, None]

        def by_cutpoints(by_low: Array, by_high: Array) -> Array:
            """The chain rule, from derivatives by each unit's standardized ends."""
            return by_low[:, None] * low_slopes + by_high[:, None] * high_slopes

        at_low, at_high = tilted.density_low, tilted.density_high
        log_z = by_cutpoints(-at_low, at_high)
        density_slopes = by_cutpoints(tilted.low * at_low, -tilted.high * at_high).T @ (1 / sd)
        return Sensitivity(
            log_z=log_z,
            mean=by_cutpoints(-at_low * tilted.centered_low, at_high * tilted.centered_high),
            variance=by_cutpoints(
                at_low * (tilted.variance - tilted.centered_low**2),
                at_high * (tilted.centered_high**2 - tilted.variance),
            ),
            hessian=np.diag(density_slopes) - log_z.T @ log_z,
        )

    def safe_share(self, ancillary: Array, step: Array) -> float:
        """No gap between cutpoints may lose more than half its width."""
        lost_shares = -np.diff(step, prepend=0) / np.diff(ancillary, prepend=0)
        return float(1 / (2 * lost_shares).max(initial=1))

    def expected(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        ends = (np.r_[-np.inf, 0, ancillary, np.inf] - mean[:, None]) / sd[:, None]
        # Φ is a tail, or one less a tail. Differences of tails stay accurate far out on either side.
        tails = special.ndtr(-np.abs(ends))
        return np.diff(np.where(ends > 0, -tails, tails)) + np.diff(ends > 0)

    def slopes(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        density = PROBIT.pdf((np.r_[0, ancillary] - mean[:, None]) / sd[:, None]) / sd[:, None]
        return -np.diff(density, prepend=0, append=0)

    def draw(
        self, observations: Observations, latent: Array, ancillary: Array, rng: np.random.Generator
    ) -> Array:
        return np.searchsorted(np.r_[0, ancillary], latent).astype(float)

    def reported(self, beta: pd.Series, own: Array, multiplier: float) -> tuple[pd.Series, pd.Series]:
        """The intercept moves into the cutpoints."""
        cuts = np.r_[0, own] - beta["Intercept"] * multiplier
        return beta.drop("Intercept"), pd.Series(cuts, self.parameter_names)


def _require_natural_order(name: object, classes: pd.Index) -> None:
    if len(classes) and classes.dtype.kind not in "biuf" and classes.inferred_type != "interval":
        raise InputError(
            f"The outcome {name!r} is text with no order ({listing(classes)}). ",
            Advice(
                "Give it one with pandas.Categorical(values, categories, ordered=True), or use sequential_probit",
                "Number its classes in their order, or use --model sequential-probit",
            ),
            " if they have none.",
        )


def _require_few_classes(name: object, classes: pd.Index, codes: Array) -> None:
    if not 2 <= len(classes) <= _MOST_CLASSES or np.median(np.bincount(codes[codes >= 0])) < 2:
        raise InputError(
            f"The outcome {name!r} has {len(classes):,} different values ({listing(classes)}) in the rows used, "
            f"but an ordered probit needs 2 to {_MOST_CLASSES} classes with several units each. "
            "Group a measurement, or use a Tobit."
        )
