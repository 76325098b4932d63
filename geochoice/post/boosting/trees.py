"""LightGBM's trees, in one sequence for each fold of the training units."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from geochoice._errors import MissingExtraError
from geochoice._options import progress_bar
from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.linalg import run_all
from geochoice.post.boosting.losses import Loss

# These were chosen by trial on the held-out tasks of the manual.
_PARAMETERS = {
    "learning_rate": 0.06,
    "num_leaves": 16,
    "min_data_in_leaf": 30,
    "lambda_l2": 20.0,
    "feature_fraction": 0.4,
    "max_bin": 63,
}
_MOST_ROUNDS = 1000
_ROUNDS_PER_CHECK = 10
_PATIENCE = 30  # rounds without a gain
_LEAST_GAIN = 1e-4  # in mean log loss; the manual gives three decimals

_SETTINGS = {
    "num_threads": 1,
    "feature_pre_filter": False,
    "deterministic": True,
    "force_col_wise": True,
    "metric": "none",
    "verbosity": -1,
}


def lightgbm() -> Any:
    try:
        import lightgbm
    except ImportError as error:
        raise MissingExtraError("Boosting needs LightGBM: install the extra geochoice[boost].") from error
    except OSError as error:
        raise MissingExtraError(
            f"LightGBM is installed but cannot be loaded ({error}). It needs the OpenMP library: "
            "libomp on macOS, libgomp on Linux."
        ) from error
    return lightgbm


class Examples(NamedTuple):
    """Units as the trees see them. ``start`` is as for a ``Loss``."""

    features: Array
    start: Array
    observations: Observations

    def take(self, rows: Array) -> Examples:
        return Examples(self.features[rows], self.start[rows], self.observations.take(rows))


class Trees:
    """For each fold, trees that are grown on the other folds. All stop where the folds' own loss is least.

    Parameters
    ----------
    folds
        The fold of each of the ``examples``.
    categorical
        The positions of the features that are categories.

    Attributes
    ----------
    rounds
        How many trees of each sequence count. Zero if they add nothing to the first stage.
    """

    def __init__(
        self, examples: Examples, folds: Array, loss: Loss, categorical: list[int], seed: int
    ) -> None:
        self.rounds = 0
        self._width = loss.width
        self._sequences: dict[int, _Sequence] = {}
        if not np.ptp(examples.features, axis=0).any():
            return
        for number in np.unique(folds).tolist():
            self._sequences[number] = _Sequence(examples.take(folds != number), loss, categorical, seed)
        self._grow(examples, folds, loss)
        for sequence in self._sequences.values():
            sequence.finish()

    def _grow(self, examples: Examples, folds: Array, loss: Loss) -> None:
        held_out = {number: examples.features[folds == number] for number in self._sequences}
        current = examples.start.copy()

        def grow_one(number: int) -> None:
            current[folds == number, : loss.width] += self._sequences[number].grow(held_out[number])

        def mean_loss() -> float:
            log_scores = loss.log_scores(current, examples.observations)
            return -float(np.average(log_scores, weights=examples.observations.weight))

        least_loss = mean_loss()
        grown = 0
        with progress_bar("Boosting", unit=" rounds") as bar:
            while grown < min(self.rounds + _PATIENCE, _MOST_ROUNDS):
                run_all(grow_one, list(self._sequences))
                grown += _ROUNDS_PER_CHECK
                bar.update(_ROUNDS_PER_CHECK)
                held_out_loss = mean_loss()
                if held_out_loss < least_loss - _LEAST_GAIN:
                    least_loss = held_out_loss
                    self.rounds = grown

    def boosted(self, features: Array, start: Array, folds: Array) -> Array:
        """The ``start`` with the trees' scores added.

        A training unit gets those of its own fold, which never saw it. One with a fold of -1 gets the mean of all.
        """
        boosted = start.copy()
        if not self.rounds:
            return boosted
        share = np.where(folds < 0, 1 / len(self._sequences), 1)[:, None]
        for number, sequence in self._sequences.items():
            rows = (folds == number) | (folds < 0)
            if rows.any():
                boosted[rows, : self._width] += share[rows] * sequence.scores(features[rows], 0, self.rounds)
        return boosted


class _Sequence:
    """One LightGBM booster. It works on one thread, so that its trees are the same on every machine."""

    def __init__(self, examples: Examples, loss: Loss, categorical: list[int], seed: int) -> None:
        features, start, observations = examples
        parameters = _PARAMETERS | _SETTINGS | loss.objective(start, observations) | {"seed": seed}
        self._own_objective = None
        if callable(parameters["objective"]):
            self._own_objective = parameters["objective"]
            parameters["objective"] = "none"
        data = lightgbm().Dataset(
            features,
            observations.y,
            weight=None if observations.weight is None else observations.weight / observations.weight.mean(),
            init_score=start[:, 0].copy() if loss.width == 1 else start,
            categorical_feature=categorical,
            params=parameters,
        )
        self._booster = lightgbm().Booster(parameters, data)

    def grow(self, features: Array) -> Array | float:
        """Add some rounds, and return what they add to the scores of the units with these features."""
        self._booster.reset_parameter({"verbosity": -1})  # LightGBM keeps this for each thread apart
        first = self._booster.current_iteration()
        for _ in range(_ROUNDS_PER_CHECK):
            self._booster.update(fobj=self._own_objective)
        if self._booster.current_iteration() == first:  # no split gains anything
            return 0.0
        return self.scores(features, first, _ROUNDS_PER_CHECK)

    def scores(self, features: Array, first: int, count: int) -> Array:
        """The sum of ``count`` rounds from the ``first``, with a row for each unit."""
        scores = self._booster.predict(features, first, count, raw_score=True, num_threads=1)
        return scores.reshape(len(features), -1)

    def finish(self) -> None:
        """Let go of the training data."""
        self._booster.free_dataset()
        self._own_objective = None
