"""What the trees add to, and what they minimize: log-odds for classes, and the latent value for a number."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from geochoice._typing import Array
from geochoice.design.observations import Observations
from geochoice.families.likelihood import Likelihood
from geochoice.inference.prediction.surface import Surface
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit, family_link

_LEAST_PROBABILITY = 1e-4  # of the fit's; trees could not undo a log-odds far beyond it
_LEAST_INFORMATION = 1e-6  # of a unit, as a share of that of an exact measurement; keeps a leaf's step finite


class Loss(Protocol):
    """The likelihood of some units' outcomes, as a function of their scores, with a column for each tree of a round.

    A *start* has a row for each unit, and holds all that the first stage says of it. Its first ``width`` columns
    are the scores to which the trees add.
    """

    width: int

    def start(self, surface: Surface) -> Array:
        """From the first stage's predictions."""

    def responses(self, fitted: Fitted, design: Any, observations: Observations) -> Array:
        """The outcomes, as columns whose means describe a neighborhood. ``design`` is as in ``Fitted.surface``."""

    def objective(self, start: Array, observations: Observations) -> dict[str, Any]:
        """LightGBM's parameters that say what to minimize, for these training units."""

    def predictions(self, start: Array, observations: Observations) -> Array:
        """As a surface's values."""

    def log_scores(self, start: Array, observations: Observations) -> Array:
        """The log-probability of each outcome, and zero where it is missing."""


def loss_of(fitted: Fitted) -> Loss:
    if fitted.outcome_type == "number":
        assert isinstance(fitted, LatentFit)
        link = family_link(fitted.surface(fitted.kinds[-1]))
        return _Latent(link.likelihood, link.width)
    return _YesNo() if fitted.classes is None else _Classes(len(fitted.classes))


class _YesNo:
    width = 1

    def start(self, surface: Surface) -> Array:
        return special.logit(surface.values[:, :1].clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))

    def responses(self, fitted: Fitted, design: Any, observations: Observations) -> Array:
        return observations.y[:, None]

    def objective(self, start: Array, observations: Observations) -> dict[str, Any]:
        return {"objective": "binary"}

    def predictions(self, start: Array, observations: Observations) -> Array:
        return special.expit(start)

    def log_scores(self, start: Array, observations: Observations) -> Array:
        signs = np.where(observations.y == 1, 1, -1)
        return special.log_expit(signs * start[:, 0]) * observations.seen


@dataclass
class _Classes:
    width: int

    def start(self, surface: Surface) -> Array:
        return np.log(np.maximum(surface.values, _LEAST_PROBABILITY))

    def responses(self, fitted: Fitted, design: Any, observations: Observations) -> Array:
        return (observations.y[:, None] == np.arange(self.width)).astype(np.float32)

    def objective(self, start: Array, observations: Observations) -> dict[str, Any]:
        return {"objective": "multiclass", "num_class": self.width}

    def predictions(self, start: Array, observations: Observations) -> Array:
        return special.softmax(start, axis=1)

    def log_scores(self, start: Array, observations: Observations) -> Array:
        observed = np.nan_to_num(observations.y).astype(int)
        return special.log_softmax(start, axis=1)[np.arange(len(start)), observed] * observations.seen


@dataclass
class _Latent:
    """The family's own likelihood. A start is the mean and the standard deviation of y*, in units of ``scale``."""

    likelihood: Likelihood
    scale: float
    width = 1

    def _arguments(self, start: Array, observations: Observations) -> tuple[Likelihood, Array, Array]:
        mean, sd = self.scale * start.T
        return self.likelihood._replace(observations=observations), mean, sd

    def start(self, surface: Surface) -> Array:
        return np.c_[surface.mean[:, 0], family_link(surface).sd] / self.scale

    def responses(self, fitted: Fitted, design: Any, observations: Observations) -> Array:
        """The mean of y* given the unit's regressors and outcome, which allows for exposure and censoring."""
        likelihood, mean, sd = self._arguments(self.start(fitted.surface("marginal", design)), observations)
        return (mean + sd * likelihood.tilted(mean, sd).mean)[:, None] / self.scale

    def objective(self, start: Array, observations: Observations) -> dict[str, Any]:
        likelihood, _, sd = self._arguments(start, observations)
        weight = 1.0 if observations.weight is None else observations.weight / observations.weight.mean()

        def gradient_and_hessian(scores: Array, _: object) -> tuple[Array, Array]:
            tilted = likelihood.tilted(self.scale * scores, sd)
            information = np.maximum(1 - tilted.variance, _LEAST_INFORMATION)
            return -weight * tilted.mean / start[:, 1], weight * information / start[:, 1] ** 2

        return {"objective": gradient_and_hessian}

    def predictions(self, start: Array, observations: Observations) -> Array:
        likelihood, mean, sd = self._arguments(start, observations)
        return likelihood.expected(mean, sd)

    def log_scores(self, start: Array, observations: Observations) -> Array:
        likelihood, mean, sd = self._arguments(start, observations)
        return likelihood.tilted(mean, sd).log_z
