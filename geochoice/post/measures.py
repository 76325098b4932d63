"""Measures of fit, by the names that summaries and tables give them."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from geochoice._errors import InputError, Option, check_choice
from geochoice._typing import Array
from geochoice.inference.prediction.forecast import Kind
from geochoice.post.description import Description, has_full_likelihood
from geochoice.post.fitted.base import KINDS, Fitted
from geochoice.post.predict import most_likely
from geochoice.post.validation import concordance

#: How the name of a measure ends for each kind of prediction.
_SCORED = {"marginal": "", "regional": ", regional", "conditional": ", leave-one-out"}
_RARE = 0.1  # a share of ones below which few units are likelier than not, so hit rates say little
_ZERO_AND_ONE = pd.Index([0, 1])


def likelihood_measures(description: Description) -> dict[str, object]:
    """The maximized criterion, AIC and BIC, as far as the method has them, and its own statistics."""
    estimate = description.estimate
    measures: dict[str, object] = {}
    if not np.isnan(estimate.llf):
        measures[estimate.objective.capitalize()] = float(estimate.llf)
    if has_full_likelihood(estimate):
        measures["AIC"] = description.aic
        measures["BIC"] = description.bic
    return measures | estimate.statistics


def prediction_measures(fitted: Fitted) -> dict[str, object]:
    """How well each kind of prediction fits the outcomes, in the measures that suit their type."""
    if not fitted.stable:
        return {}
    if fitted.outcome_type == "number":
        return _number_measures(fitted)
    if fitted.outcome_type == "classes":
        return _class_measures(fitted)
    sums = {}
    for kind in fitted.kinds:
        surface = fitted.surface(kind)
        sums[kind] = score_sums(
            fitted.y, surface.values[:, 0], fitted.log_scores(surface, fitted.y), fitted.weights
        )
    measures = binary_measures(fitted.description, sums, fitted.independent)
    return measures | _ranking_measures(fitted) if fitted.mean_of(fitted.y) < _RARE else measures


def _ranking_measures(fitted: Fitted) -> dict[str, object]:
    """For a rare outcome: the AUC, and the number of ones among as many of the likeliest units as there are ones."""
    y = fitted.y[fitted.seen]
    if fitted.is_weighted:  # a count of hits would be the sample's
        return {
            f"AUC{_SCORED[kind]}": concordance(
                y, fitted.surface(kind).values[fitted.seen, 0], fitted.weights[fitted.seen]
            )
            for kind in fitted.kinds
        }
    ones = int(y.sum())
    hits = f"Hits among the likeliest {ones:,}"
    measures: dict[str, object] = {f"{hits}, constant": round(ones * ones / len(y))}
    for kind in fitted.kinds:
        prob = fitted.surface(kind).values[fitted.seen, 0]
        cutoff = np.partition(prob, -ones)[-ones]
        above = prob > cutoff
        among_tied = (ones - above.sum()) * y[prob == cutoff].mean()  # as if ties were broken at random
        measures[f"{hits}{_SCORED[kind]}"] = round(float(y[above].sum() + among_tied))
        measures[f"AUC{_SCORED[kind]}"] = concordance(y, prob)
    return measures


def telling_measures(measures: Mapping[str, object]) -> dict[str, object]:
    """The measures to show unasked: a rare outcome's AUC takes the place of its hit rates."""
    is_rare = "AUC" in measures
    return {name: value for name, value in measures.items() if not (is_rare and name.startswith("Hit rate"))}


def log_loss(fitted: Fitted, kind: Kind) -> float:
    """The mean negative log score of one kind of prediction."""
    return -fitted.mean_of(fitted.log_scores(fitted.surface(kind), fitted.y))


def constant_log_loss(fitted: Fitted) -> float:
    """The log loss of a model with no regressors."""
    return -fitted.mean_of(fitted.constant_guess(~fitted.seen).log_scores)


def confusion(fitted: Fitted, kind: Kind, threshold: float | None = None) -> pd.DataFrame:
    """How many units of each observed class (rows) have each predicted class (columns).

    That is the most likely one, or with a ``threshold``, a 1 where its probability is higher than that. With
    sampling weights the counts are the population's, to the nearest unit.
    """
    check_choice("kind", kind, KINDS)
    if threshold is None:
        predicted = most_likely(fitted, kind)
    elif isinstance(threshold, Real) and 0 <= threshold <= 1:
        predicted = fitted.surface(kind).values[:, 0] > threshold
    else:
        raise InputError(Option("threshold", threshold), " must be a probability, from 0 to 1.")
    classes = _ZERO_AND_ONE if fitted.classes is None else fitted.classes
    counts = (
        _confusion_counts(fitted.y, predicted, len(classes), fitted.observations.weight).round().astype(int)
    )
    return pd.DataFrame(counts, classes.rename("observed"), classes.rename("predicted"))


def _confusion_counts(y: Array, predicted: Array, class_count: int, weights: Array | None) -> Array:
    seen = ~np.isnan(y)
    cells = y[seen].astype(int) * class_count + predicted[seen].astype(int)
    counts = np.bincount(cells, None if weights is None else weights[seen], class_count**2)
    return counts.reshape(class_count, class_count)


def score_sums(y: Array, prob: Array, log_scores: Array, weights: Array | None = None) -> Array:
    """All that ``binary_measures`` needs of some units: the confusion table's four counts, and the log score.

    They are the true zeros, false ones, false zeros, true ones and the sum of log scores. They add up over
    parts of a layer. ``weights`` are as in ``Fitted``.
    """
    log_score = log_scores.sum() if weights is None else weights @ log_scores
    return np.r_[_confusion_counts(y, prob > 0.5, 2, weights).ravel(), log_score]


def binary_measures(
    description: Description, sums: Mapping[Kind, Array], independent: bool
) -> dict[str, object]:
    """The measures for a yes/no outcome.

    Parameters
    ----------
    sums
        The ``score_sums`` of each kind of prediction.
    independent
        Whether the model's units are, so that its likelihood is that of its marginal predictions.
    """
    nobs = description.nobs
    counts = {kind: summed[:-1].reshape(2, 2) for kind, summed in sums.items()}
    losses = {kind: -summed[-1] / nobs for kind, summed in sums.items()}
    share_of_ones = counts["marginal"][1].sum() / nobs
    constant_loss = float(special.entr([share_of_ones, 1 - share_of_ones]).sum())

    measures = _mcfadden(description, constant_loss, losses["marginal"], independent)
    measures["Hit rate, constant"] = max(share_of_ones, 1 - share_of_ones)
    measures["Log loss, constant"] = constant_loss
    for kind, table in counts.items():
        ending = _SCORED[kind]
        measures[f"Hit rate{ending}"] = table.trace() / nobs
        measures[f"Hit rate of ones{ending}"] = table[1, 1] / table[1].sum()
        measures[f"Hit rate of zeros{ending}"] = table[0, 0] / table[0].sum()
        measures[f"Log loss{ending}"] = losses[kind]
    return measures


def _class_measures(fitted: Fitted) -> dict[str, object]:
    constant_loss = constant_log_loss(fitted)
    commonest_count = np.bincount(fitted.y[fitted.seen].astype(int), fitted.weights[fitted.seen]).max()
    measures = _mcfadden(fitted.description, constant_loss, log_loss(fitted, "marginal"), fitted.independent)
    measures["Hit rate, constant"] = commonest_count / fitted.nobs
    measures["Log loss, constant"] = constant_loss
    for kind in fitted.kinds:
        measures[f"Hit rate{_SCORED[kind]}"] = fitted.mean_of(most_likely(fitted, kind) == fitted.y)
        measures[f"Log loss{_SCORED[kind]}"] = log_loss(fitted, kind)
    return measures


def _constant_rmse(fitted: Fitted) -> float:
    """Of the mean outcome, or for counts of the overall rate, which leaves the sizes no part in a model's gain."""
    trials = fitted.observations.trials
    sizes = np.ones(len(fitted.y)) if trials is None else trials
    errors = fitted.y - sizes * fitted.mean_of(fitted.y) / fitted.mean_of(sizes)
    return fitted.mean_of(errors**2) ** 0.5


def _number_measures(fitted: Fitted) -> dict[str, object]:
    measures: dict[str, object] = {"RMSE, constant": _constant_rmse(fitted)}
    for kind in fitted.kinds:
        errors = fitted.y - fitted.surface(kind).values[:, 0]
        measures[f"RMSE{_SCORED[kind]}"] = fitted.mean_of(errors**2) ** 0.5
        measures[f"Log loss{_SCORED[kind]}"] = log_loss(fitted, kind)
    return measures


def summed_number_measures(nobs: int, sums: Mapping[str, Array]) -> dict[str, object]:
    """The measures for a number, from sums over parts of a layer.

    ``sums`` has the squared errors and the log scores of each kind of prediction, and the former of a ``constant``.
    """
    measures: dict[str, object] = {"RMSE, constant": float(np.sqrt(sums["constant"][0] / nobs))}
    for kind, ending in _SCORED.items():
        if kind in sums:
            measures[f"RMSE{ending}"] = float(np.sqrt(sums[kind][0] / nobs))
            measures[f"Log loss{ending}"] = float(-sums[kind][1] / nobs)
    return measures


def _mcfadden(
    description: Description, constant_loss: float, marginal_loss: float, independent: bool
) -> dict[str, object]:
    """McFadden's R² of a full likelihood, and of the marginal predictions where those differ."""
    measures: dict[str, object] = {}
    if has_full_likelihood(description.estimate):
        measures["McFadden's R2"] = 1 + float(description.estimate.llf) / (description.nobs * constant_loss)
    if not independent:
        measures["McFadden's R2, marginal"] = 1 - marginal_loss / constant_loss
    return measures


def r_squared(y: ArrayLike, resid: ArrayLike, df_resid: float | None = None) -> float:
    """R² about the mean of ``y``, over the rows that have a residual. With ``df_resid`` it is adjusted."""
    resid = np.asarray(resid)
    y = np.asarray(y)[~np.isnan(resid)]
    df = len(y) - 1 if df_resid is None else df_resid
    if df <= 0:
        return np.nan
    return float(1 - np.nansum(resid**2) / df / y.var(ddof=1))
