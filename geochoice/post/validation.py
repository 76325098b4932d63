"""Cross-validation: predictions for units whose outcomes a fit did not see, and their scores."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from geochoice._errors import (
    EstimationError,
    EstimationWarning,
    GeochoiceError,
    InputError,
    Message,
    Option,
    listing,
    warn,
    withheld,
)
from geochoice._options import progress_bar
from geochoice._typing import Array
from geochoice.design.held_out import assign_folds, buffered_folds
from geochoice.design.weights import Weights
from geochoice.latent.groups import Groups
from geochoice.post.fitted.base import Fitted, Guess, Model
from geochoice.post.predict import labeled, rows_to_predict
from geochoice.post.selection import on_all_rows
from geochoice.values.ids import id_codes

#: Predicts all units from the outcomes of those that a mask does not hold out.
Guesser: TypeAlias = Callable[[Array], Guess]

_PLANS_GIVE_AWAY = (
    "The graph was cut by plans that are tied to the outcome, so it gives away held-out outcomes, and the "
    "model's scores are too good."
)
_NO_PAIRS = "The AUC compares units within a fold, but no fold has two different outcomes. Use fewer folds."


@dataclass(repr=False)
class CrossValidation:
    """How well a model predicts outcomes that it was not fitted on.

    Attributes
    ----------
    scores : pandas.DataFrame
        The rows ``model``, ``ordinary`` (the same formula for independent units) and ``constant``, and the
        columns ``log_loss``, ``brier`` and ``auc``.
    predictions : pandas.Series or pandas.DataFrame
        Each unit's prediction from the fit that lacked its fold, shaped like ``predict()``. For a Poisson,
        binomial or linear model it is a frame of that and ``log_loss``.
    folds : pandas.Series
        Each unit's fold, from 0. Like the predictions, it is missing for units that were never held out.
    warnings : list of str
    log_loss : pandas.Series
        Each unit's held-out log loss, whose mean, weighted by any sampling weights, is the model's in ``scores``.
    """

    scores: pd.DataFrame
    predictions: pd.Series | pd.DataFrame
    folds: pd.Series
    warnings: list[str]
    log_loss: pd.Series

    def __repr__(self) -> str:
        heading = f"Held-out scores of {self.folds.count():,} units in {self.folds.nunique():,} folds"
        return "\n".join([heading, self.scores.round(4).to_string(), *self.warnings])


def validate(
    fitted: Fitted, folds: int, blocks: float | str | None, seed: int, buffer: float | None = None
) -> CrossValidation:
    """See ``ChoiceResult.cross_validate``."""
    with withheld() as warnings:
        numbers = make_folds(fitted, folds, blocks, seed)
        near = {}
        if buffer is not None:
            near = buffered_folds(
                fitted.design.frame, fitted.design.kept, _unit_folds(fitted, numbers), buffer
            )
    for warning in warnings:
        warn(warning)
    validation = cross_validate(fitted, numbers, near=near)
    validation.warnings[:0] = warnings
    return validation


def make_folds(fitted: Fitted, folds: int, blocks: float | str | None, seed: int) -> pd.Series:
    """Each unit's fold by label, or -1 for none. The arguments are those of ``ChoiceResult.cross_validate``."""
    frame = fitted.design.frame
    scored = on_all_rows(fitted.seen, fitted.design.kept) == 1
    panel = fitted.design.panel
    periods = None if panel is None else panel.frame_period
    units = _repeated_units(fitted) if panel is None else panel.frame_unit
    numbers = assign_folds(frame, scored, folds, blocks, seed, periods=periods, units=units)
    return pd.Series(numbers, frame.index, name="fold")


def _repeated_units(fitted: Fitted) -> Array | None:
    """A number for each row's unit, if the model has ``unit=`` but no periods."""
    for component in fitted.components:
        if isinstance(component, Groups) and component.unit is not None:
            frame = fitted.design.frame
            holder = frame if component.unit in frame.columns else frame.index.to_frame()
            codes, _ = id_codes(holder[component.unit])
            return np.unique(codes, return_inverse=True)[1]
    return None


def _unit_folds(fitted: Fitted, folds: pd.Series) -> Array:
    """The fold of each unit in the fit, or -1 if it is not to be scored."""
    return np.where(fitted.seen, folds.to_numpy()[fitted.design.kept], -1)


def cross_validate(
    fitted: Fitted, folds: pd.Series, *, baselines: bool = True, near: Mapping[int, Array] | None = None
) -> CrossValidation:
    """Fit again without each fold's outcomes, and score the predictions of those.

    Parameters
    ----------
    folds
        As from ``make_folds``.
    baselines
        Whether to score the ordinary model and a constant too.
    near
        For each fold, the positions of further units whose outcomes are hidden with it, and not scored.
    """
    design = fitted.design
    guessers: dict[str, Guesser] = {"model": partial(_refit_guess, fitted, fitted.model, design)}
    if baselines:
        without_weights = design.with_weights(Weights())
        guessers["ordinary"] = partial(_refit_guess, fitted, fitted.model.ordinary(), without_weights)
        guessers["constant"] = fitted.constant_guess

    warnings = design_warnings(fitted)
    unit_folds = _unit_folds(fitted, folds)
    near = near or {}
    _require_outcomes_left(fitted.seen, unit_folds, near)
    guesses = {}
    fit_count = len(np.unique(unit_folds[unit_folds >= 0])) * len(guessers)
    with progress_bar("Cross-validating", fit_count, " fits") as bar:
        for name, guesser in guessers.items():
            guesses[name], further_warnings = _held_out_guess(name, guesser, unit_folds, near, bar.update)
            warnings += further_warnings
    scores = score_table(guesses, fitted.y, unit_folds, fitted.observations.weight)
    if scores["auc"].isna().any():
        warnings.append(_NO_PAIRS)
    for warning in warnings:
        warn(warning, EstimationWarning)

    log_loss = pd.Series(on_all_rows(-guesses["model"].log_scores, design.kept), folds.index, name="log_loss")
    predictions = labeled(fitted, guesses["model"].values, rows_to_predict(fitted))
    is_tobit = any(output.name == "uncensored" for output in fitted.outputs)  # whose Series is released
    if fitted.outcome_type == "number" and not is_tobit:
        predictions = predictions.to_frame().assign(log_loss=log_loss.to_numpy())
    scored = on_all_rows(unit_folds >= 0, design.kept) == 1
    return CrossValidation(scores, predictions, folds.astype("Int64").where(scored), warnings, log_loss)


def design_warnings(fitted: Fitted) -> list[str]:
    """Why no score of this fit's predictions is fair, however the outcomes are held out."""
    is_cut_by_plans = any(getattr(note, "topic", None) == "plans" for note in fitted.design.notes)
    return [_PLANS_GIVE_AWAY] if is_cut_by_plans else []


def _require_outcomes_left(seen: Array, folds: Array, near: Mapping[int, Array]) -> None:
    for number, rows in near.items():
        if not np.delete(seen & (folds != number), rows).any():
            raise InputError(
                Option("buffer"),
                f" around fold {number} covers all other outcomes, so none are left to fit. Use a narrower one, "
                "larger ",
                Option("blocks"),
                " or more ",
                Option("folds"),
                ".",
            )


def _refit_guess(fitted: Fitted, model: Model, design: Any, held_out: Array) -> Guess:
    """The best-informed predictions of a refit, scored on the outcomes that ``fitted`` has."""
    refit = model.refit(design.without_outcomes(held_out))
    surface = refit.surface(refit.kinds[-1])
    if fitted.classes is None or refit.classes is None:
        return Guess(surface.values[:, :1], refit.log_scores(surface, fitted.y), refit.converged)
    probabilities = np.zeros((len(held_out), len(fitted.classes)))  # the refit may lack some classes
    probabilities[:, fitted.classes.astype(object).get_indexer(refit.classes.astype(object))] = surface.values
    return Guess.of_classes(probabilities, fitted.y, refit.converged)


def _held_out_guess(
    name: str, guesser: Guesser, folds: Array, near: Mapping[int, Array], after_fit: Callable[[], object]
) -> tuple[Guess, list[str]]:
    """Each unit's guess from the fit that lacked its fold, and warnings. A fold of -1 is never held out."""
    # A class that the other folds rule out counts as half a unit among all, or the log loss would be infinite.
    least_probability = 1 / (2 * (folds >= 0).sum())
    values = None
    log_scores = np.full(len(folds), np.nan)
    unconverged_folds = []
    floored_count = 0
    for number in np.unique(folds[folds >= 0]).tolist():
        held_out = folds == number
        hidden = held_out.copy()
        hidden[near.get(number, [])] = True
        guess = _attempt(guesser, hidden, number)
        if values is None:
            values = np.full(guess.values.shape, np.nan)
        scores = guess.log_scores[held_out]
        if guess.values.shape[1] > 1:
            accidental = np.isneginf(scores) | (not guess.converged)
            floored = accidental & (scores < np.log(least_probability))
            scores[floored] = np.log(least_probability)
            floored_count += floored.sum()
        values[held_out] = guess.values[held_out]
        log_scores[held_out] = scores
        if not guess.converged:
            unconverged_folds.append(number)
        after_fit()
    assert values is not None

    warnings = []
    if unconverged_folds and name != "constant":
        model = "ordinary model" if name == "ordinary" else name
        warnings.append(
            f"In the folds {listing(unconverged_folds, 10)}, the {model} did not converge. "
            "Its scores count those folds as they came out."
        )
    if floored_count and name == "model":
        warnings.append(
            f"{floored_count:,} held-out units have a class that the other folds lack, or never show for units "
            f"like them. The log loss counts their probability as {least_probability:.2g}. Merge rare classes."
        )
    return Guess(values, log_scores), warnings


def _attempt(guesser: Guesser, held_out: Array, number: int) -> Guess:
    """The guess for one fold, without its warnings. An error names the fold."""
    try:
        with withheld():
            return guesser(held_out)
    except GeochoiceError as error:
        context = f"Without the {held_out.sum():,} outcomes of fold {number}, the model fails. "
        raise EstimationError(Message(context, error.message)) from error


def score_table(
    guesses: Mapping[str, Guess], y: Array, folds: Array, weights: Array | None = None
) -> pd.DataFrame:
    """Over the units that have a fold, with any sampling ``weights``.

    Guesses of several columns are probabilities of the classes 0, 1, …
    """
    scored = folds >= 0
    weights = None if weights is None else weights[scored]
    rows = {}
    for name, guess in guesses.items():
        values = guess.values[scored]
        truth = y[scored, None]
        if values.shape[1] > 1:
            truth = (truth == np.arange(values.shape[1])).astype(float)
        by_column = [
            _concordance_within(*pair, folds[scored], weights) for pair in zip(truth.T, values.T, strict=True)
        ]
        rows[name] = {
            "log_loss": -np.average(guess.log_scores[scored], weights=weights),
            "brier": np.average(((truth - values) ** 2).sum(axis=1), weights=weights),
            "auc": pd.Series(by_column).mean(),  # of the classes that have one
        }
    return pd.DataFrame(rows).T


def _concordance_within(y: Array, predicted: Array, folds: Array, weights: Array | None) -> float:
    """``concordance`` over the pairs that share a fold, or NaN if none of those differ in their outcomes.

    Pairs from two folds would be ranked by two fits, and a fit that lacks many ones predicts few.
    """
    pairs = 0.0
    in_order = 0.0
    for rows in pd.Series(folds).groupby(folds).indices.values():
        of_fold = None if weights is None else weights[rows]
        count = _untied_pairs(y[rows], of_fold)
        if count:
            pairs += count
            in_order += count * concordance(y[rows], predicted[rows], of_fold)
    return in_order / pairs if pairs else np.nan


def concordance(y: Array, predicted: Array, weights: Array | None = None) -> float:
    """The share of pairs with different outcomes that the predictions put in order. For 0 and 1 it is the AUC.

    It follows from Somers' D, which is Kendall's tau-b with another correction for ties. With ``weights``, a pair
    counts as the product of its two.
    """
    from scipy.stats import kendalltau, weightedtau

    untied_predictions = _untied_pairs(predicted, weights)
    if not untied_predictions:
        return 0.5
    if weights is None:
        tau = kendalltau(y, predicted).statistic
    else:
        tau = weightedtau(y, predicted, rank=False, weigher=weights.item, additive=False).statistic
    somers_d = tau * np.sqrt(untied_predictions / _untied_pairs(y, weights))
    return float(1 + somers_d) / 2


def _untied_pairs(values: Array, weights: Array | None) -> float:
    """The number of ordered pairs whose values differ."""
    counts = np.bincount(np.unique(values, return_inverse=True)[1], weights)
    return float(counts.sum() ** 2 - (counts**2).sum())
