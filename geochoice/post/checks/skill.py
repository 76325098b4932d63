"""The fairest predictions of a fit's own outcomes that come cheaply, beside those of a constant."""

from __future__ import annotations

from contextlib import suppress
from typing import Literal, NamedTuple

import numpy as np

from geochoice._errors import GeochoiceError, withheld
from geochoice._typing import Array
from geochoice.post.fitted.base import Fitted
from geochoice.post.validation import concordance, cross_validate, design_warnings, make_folds

FOLDS = 5  # as in cross_validate
_MOST_REFITTED = 5_000  # rows. Above this five refits are slow, and a row hardly moves the estimates
_CLEAR = 2.0  # standard errors of the gain in log score

#: What the predictions did not know: a fold's outcomes, the last period's, the row's own, or nothing.
Method = Literal["folds", "last", "own", "fitted"]


class Skill(NamedTuple):
    """Predictions for the rows that are scored.

    Attributes
    ----------
    y, predicted, constant
        The outcomes, and two predictions of them with one column or a column for each class.
    gain
        Each row's log score, less the constant's.
    auc
        As in ``cross_validate``; NaN unless the outcome is yes or no.
    weights
        Each row's sampling weight, or ones.
    """

    method: Method
    y: Array
    predicted: Array
    constant: Array
    gain: Array
    auc: float
    warnings: list[str]
    weights: Array

    def mean(self, values: Array) -> float:
        """The weighted mean of a value for each row."""
        return float(np.average(values, weights=self.weights))

    @property
    def direction(self) -> int:
        """1 if the log score is clearly better than the constant's, -1 if it is clearly worse, and else 0."""
        mean = self.mean(self.gain)
        error = np.linalg.norm(self.weights * (self.gain - mean)) / self.weights.sum()
        is_clear = abs(mean) > _CLEAR * error
        return int(np.sign(mean)) if is_clear else 0


def skill(fitted: Fitted) -> Skill:
    """A panel forecasts its last period, and a small layer is cross-validated. Otherwise nothing is fitted again."""
    fitted.surface("marginal")  # an estimate that implies no predictions says so now
    with withheld():
        if fitted.design.panel is not None:
            with suppress(GeochoiceError):
                return _held_out(fitted, "last")
        if fitted.nobs <= _MOST_REFITTED:
            with suppress(GeochoiceError):
                return _held_out(fitted, "folds")
    found = skill_as_fitted(fitted)
    optimism = fitted.description.degrees_of_freedom / fitted.nobs  # Akaike's
    return found._replace(gain=found.gain - optimism)


def skill_as_fitted(fitted: Fitted) -> Skill:
    """At the estimates as they are. Where the model can, it predicts each row without its own outcome."""
    leaves_own_out = "conditional" in fitted.kinds and not fitted.independent
    surface = fitted.surface("conditional" if leaves_own_out else "marginal")
    seen = fitted.seen
    with withheld():
        constant = fitted.constant_guess(~seen)
    y = fitted.y[seen]
    predicted = surface.values[seen, : constant.values.shape[1]]
    can_rank = fitted.outcome_type == "binary" and np.ptp(y) > 0
    return Skill(
        "own" if leaves_own_out else "fitted",
        y,
        predicted,
        constant.values[seen],
        (fitted.log_scores(surface, fitted.y) - constant.log_scores)[seen],
        concordance(y, predicted[:, 0], fitted.observations.take(seen).weight) if can_rank else np.nan,
        design_warnings(fitted),
        fitted.weights[seen],
    )


def _held_out(fitted: Fitted, method: Method) -> Skill:
    kept = fitted.design.kept
    labeled_folds = make_folds(fitted, FOLDS, "last" if method == "last" else None, seed=0)
    validation = cross_validate(fitted, labeled_folds, baselines=False)
    folds = validation.folds.to_numpy(float, na_value=np.nan)[kept]
    scored = ~np.isnan(folds)
    column_count = 1 if fitted.classes is None else len(fitted.classes)
    predicted = validation.predictions.to_numpy(float).reshape(len(kept), -1)[kept, :column_count]
    gain = -validation.log_loss.to_numpy()[kept]
    constant = np.zeros(predicted.shape)
    least_log_score = -np.log(2 * scored.sum())  # for a class that the other folds lack, as for the model
    for number in np.unique(folds[scored]):
        rows = folds == number
        guess = fitted.constant_guess(rows)
        constant[rows] = guess.values[rows]
        gain[rows] -= np.nan_to_num(guess.log_scores[rows], neginf=least_log_score)
    auc = validation.scores.loc["model", "auc"] if fitted.outcome_type == "binary" else np.nan
    return Skill(
        method,
        fitted.y[scored],
        predicted[scored],
        constant[scored],
        gain[scored],
        auc,
        validation.warnings,
        fitted.weights[scored],
    )
