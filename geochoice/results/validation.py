"""Cross-validation: predictions for units whose outcomes a fit did not see, and their scores."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import (
    EstimationError,
    EstimationWarning,
    GeochoiceError,
    Message,
    listing,
    warn,
    withheld,
)
from geochoice._options import progress_bar
from geochoice._typing import Array
from geochoice.design.choice import Weights
from geochoice.design.held_out import assign_folds, with_weights, without_outcomes
from geochoice.design.rows import positions_of
from geochoice.results.choice_base import ChoiceBase, Guess, Specification, at_places


@dataclass(repr=False)
class CrossValidation:
    """How well a model predicts outcomes that it was not fitted on.

    Attributes
    ----------
    scores : pandas.DataFrame
        The rows ``model``, ``ordinary`` (the same formula for independent units) and ``constant``, and the
        columns ``log_loss``, ``brier`` and ``auc``.
    predictions : pandas.Series or pandas.DataFrame
        Each unit's prediction from the fit that lacked its fold, shaped like ``predict()``.
    folds : pandas.Series
        Each unit's fold, from 0. Like the predictions, it is missing for units without an outcome.
    warnings : list of str
    """

    scores: pd.DataFrame
    predictions: pd.Series | pd.DataFrame
    folds: pd.Series
    warnings: list[str]

    def __repr__(self) -> str:
        heading = f"Held-out scores of {self.folds.count():,} units in {self.folds.nunique():,} folds"
        return "\n".join([heading, self.scores.round(4).to_string(), *self.warnings])


class Validated(ChoiceBase):
    def cross_validate(
        self, folds: int = 5, *, blocks: float | str | None = None, seed: int = 0
    ) -> CrossValidation:
        """Fit again without each fold's outcomes, and score the predictions of those.

        Held-out units stay in the graph, and are predicted from their regressors and all other outcomes.

        Parameters
        ----------
        folds
            Their number. With fewer blocks than this, each block is a fold.
        blocks
            The side of squares in meters, or a column: its units are held out together. That tests predictions
            for whole areas. By default units are held out singly, which tests the filling of gaps.
        seed
            For the folds, which depend on the units' labels and not on their order.

        Returns
        -------
        CrossValidation
            ``scores`` has the rows ``model``, ``ordinary`` and ``constant``, and the columns ``log_loss``, ``brier``
            and ``auc``. For a Tobit these are the negative log score, the squared error, and the share of pairs
            put in the right order. ``predictions`` and ``folds`` are on the layer's index.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts(), lag="queen")
        >>> fit.cross_validate(3, blocks=400).scores.index.tolist()
        ['model', 'ordinary', 'constant']
        """
        return self._validated(self._folds(folds, blocks, seed), baselines=True)

    def _folds(self, folds: int, blocks: float | str | None, seed: int) -> pd.Series:
        frame = self._design.frame
        scored = self._spread(self._seen, self._design.kept) == 1
        return pd.Series(assign_folds(frame, scored, folds, blocks, seed), frame.index, name="fold")

    def _validated(self, folds: pd.Series, *, baselines: bool) -> CrossValidation:
        design = self._design
        specification = self._specification
        models = {"model": partial(self._refit_guess, specification, design)}
        if baselines:
            ordinary = partial(self._refit_guess, specification.ordinary(), with_weights(design, Weights()))
            models |= {"ordinary": ordinary, "constant": partial(self._constant_guess)}
        warnings = [
            "The graph was cut by plans that are tied to the outcome, so it gives away held-out outcomes, and the "
            "model's scores are too good."
        ] * any(getattr(note, "topic", None) == "plans" for note in self.warnings)
        fold = np.where(self._seen, folds.to_numpy()[design.kept], -1)
        guesses = _held_out(models, fold, warnings)
        for warning in warnings:
            warn(warning, EstimationWarning)
        places = positions_of(design.kept)
        predictions = self._labeled(at_places(guesses["model"].values, places), folds.index, "marginal")
        folds = folds.astype("Int64").where((places >= 0) & self._seen[places])
        return CrossValidation(_scores(guesses, self._y), predictions, folds, warnings)

    def _refit_guess(self, specification: Specification, design: Any, held: Array) -> Guess:
        refit = specification.refit(without_outcomes(design, held))
        kind = refit._kinds[-1]
        surface = refit._fitted(kind)
        shown = refit._labeled(surface.values, pd.RangeIndex(len(held)), kind)
        if isinstance(shown, pd.Series):
            return Guess(shown.to_numpy()[:, None], refit._log_scores(surface, self._y), refit.converged)
        values = np.zeros((len(held), len(self._outputs())))  # the refit may lack some classes
        classes = self._labeled(values[:0], shown.index[:0], kind).columns
        values[:, classes.astype(object).get_indexer(shown.columns.astype(object))] = shown
        return self._class_guess(values)._replace(converged=refit.converged)


def _held_out(
    models: Mapping[str, Callable[[Array], Guess]], folds: Array, warnings: list[str]
) -> dict[str, Guess]:
    """Each unit's guess from its own fold. A model takes a mask of units to hold out; a fold of -1 is never held."""
    numbers = np.unique(folds[folds >= 0]).tolist()
    found = {}
    with progress_bar("Cross-validating", len(numbers) * len(models), " fits") as bar:
        for name, model in models.items():
            unconverged = []
            impossible = 0
            for number in numbers:
                held = folds == number
                values, log_scores, converged = _attempt(model, held, number)
                if name not in found:
                    found[name] = Guess(np.full(values.shape, np.nan), np.full(len(folds), np.nan))
                doubtful = held & (np.isneginf(log_scores) | (not converged))
                least = -np.log(2 * (folds >= 0).sum()) if values.shape[1] > 1 else -np.inf
                floored = np.where(doubtful, np.maximum(log_scores, least), log_scores)
                found[name].values[held] = values[held]
                found[name].log_scores[held] = floored[held]
                unconverged += [number] * (not converged)
                impossible += (floored > log_scores).sum()
                bar.update()
            if unconverged and name != "constant":
                warnings.append(
                    f"In the folds {listing(unconverged, 10)}, "
                    f"the {name.replace('ordinary', 'ordinary model')} did not "
                    "converge. Its scores count those folds as they came out."
                )
            if impossible and name == "model":
                warnings.append(
                    f"{impossible:,} held-out units have a class that the other folds lack, or never show for units "
                    f"like them. The log loss counts their probability as {np.exp(least):.2g}. Merge rare classes."
                )
    return found


def _attempt(model: Callable[[Array], Guess], held: Array, number: int) -> Guess:
    try:
        with withheld():
            return model(held)
    except GeochoiceError as error:
        raise EstimationError(
            Message(f"Without the {held.sum():,} outcomes of fold {number}, the model fails. ", error.message)
        ) from error


def _scores(guesses: Mapping[str, Guess], y: Array) -> pd.DataFrame:
    """Over the units with an outcome. Guesses of several columns are probabilities of the classes 0, 1, …"""
    seen = ~np.isnan(y)
    rows = {}
    for name, guess in guesses.items():
        values = guess.values[seen]
        truth = y[seen, None]
        if values.shape[1] > 1:
            truth = (truth == np.arange(values.shape[1])).astype(float)
        areas = [concordance(*pair) for pair in zip(truth.T, values.T, strict=True) if np.ptp(pair[0])]
        rows[name] = {
            "log_loss": -guess.log_scores[seen].mean(),
            "brier": ((truth - values) ** 2).sum(axis=1).mean(),
            "auc": 0.5
            if name == "constant"
            else np.mean(areas),  # its differences between folds rank nothing
        }
    return pd.DataFrame(rows).T


def concordance(y: Array, predicted: Array) -> float:
    """The share of pairs with different outcomes that the predictions put in order. For 0 and 1 it is the AUC."""
    from scipy.stats import kendalltau

    untied = [len(y) ** 2 - (np.unique(v, return_counts=True)[1] ** 2).sum() for v in (predicted, y)]
    tau = kendalltau(y, predicted, method="asymptotic").statistic if untied[0] and len(y) > 2 else 0.0
    return float(1 + tau * np.sqrt(untied[0] / untied[1])) / 2
