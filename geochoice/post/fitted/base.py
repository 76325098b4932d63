"""The contract between a fitted choice model and the functions that use it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import pandas as pd

from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.observations import Observations
from geochoice.families.base import PROBABILITY_OUTPUT, Misfit, Output
from geochoice.inference.prediction.forecast import Kind
from geochoice.inference.prediction.surface import Surface
from geochoice.latent.component import Component
from geochoice.post.description import Description
from geochoice.post.fitted.variables import Variables

#: The kinds of prediction, the least informed first.
KINDS: tuple[Kind, ...] = ("marginal", "regional", "conditional")

_SMALLEST_PROBABILITY = 1e-300  # keeps a log score finite


class Model(Protocol):
    """A model apart from its data, which a fit keeps so that it can fit again."""

    def refit(self, design: Any) -> Fitted:
        """The model on another design, with the cheapest errors and no checks of misfit."""

    def ordinary(self) -> Model:
        """The model without a field or groups. On a design without weights, its units are independent."""


class Guess(NamedTuple):
    """Predictions that are to be scored.

    Attributes
    ----------
    values
        A row for each unit, and one column or a column for each class.
    log_scores
        The log-probability of each unit's outcome.
    converged
        Whether the fit behind them converged. If not, a probability near zero may be an accident of the fold.
    """

    values: Array
    log_scores: Array
    converged: bool = True

    @classmethod
    def of_classes(cls, probabilities: Array, y: Array, converged: bool = True) -> Guess:
        """From each class's probability and the outcomes ``y``, which are positions among the classes."""
        with np.errstate(divide="ignore"):
            return cls(probabilities, np.log(_of_observed_class(probabilities, y)), converged)


class Fitted(ABC):
    """A choice model at its estimates: all that the functions of ``geochoice.post`` may ask of it.

    Of the layer's rows, those that have their regressors are *kept*, and arrays have a row for each of these. Those
    of them that also have an outcome are *seen*.

    Making one gives no warning and builds no table, so folds and
    draws can make many. The defaults suit a model with a probability for each class.

    Attributes
    ----------
    design
        The data as arrays: a ``ChoiceDesign`` or a ``MultinomialDesign``.
    model
        What fits it again.
    layer
        The user's rows, to which results are written. In long data a unit has several.
    variables
        The layer's columns that the formula uses, and what changing them does.
    observations
        The outcomes, with any offset and trials.
    cov
        The covariance of the search's parameters, by which its surfaces are differentiated. That of the parameters
        that users see is in ``description``.
    converged
        Whether the estimator reached an optimum.
    kinds
        The kinds of prediction that differ for this model, the least informed first.
    independent
        Whether a unit's prediction needs no other unit.
    stable
        Whether the estimates imply predictions at all. A linearized estimator's may not.
    outcome_type, outputs, classes
        As for a ``Family``.
    components
        The random components that were asked for, whether or not the data showed them.
    takes_components
        Whether the method could take a field, groups and smooth terms.
    size_columns
        As for a ``Family``.
    """

    design: Any
    model: Model
    layer: pd.DataFrame
    variables: Variables
    observations: Observations
    cov: Array
    converged: bool
    kinds: Sequence[Kind]
    independent: bool
    stable = True
    outcome_type: Literal["binary", "classes", "number"] = "classes"
    outputs: Sequence[Output] = (PROBABILITY_OUTPUT,)
    classes: pd.Index | None = None
    components: Sequence[Component] = ()
    takes_components = False
    size_columns: Sequence[str] = ()

    # What each model supplies.

    @abstractmethod
    def describe(self) -> Description:
        """The estimates as users see them. ``description`` keeps this."""

    @abstractmethod
    def build_surface(self, kind: Kind, design: Any) -> Surface:
        """The predictions with their derivatives, for a design, or for None the fitted one."""

    def log_scores(self, surface: Surface, y: Array) -> Array:
        """The log-probability of each of these outcomes under one of its surfaces; zero where it is unknown."""
        probabilities = _of_observed_class(surface.values, y)
        return np.where(np.isnan(y), 0, np.log(np.maximum(probabilities, _SMALLEST_PROBABILITY)))

    def constant_guess(self, held_out: Array) -> Guess:
        """The predictions of a model with no regressors, fitted to the units that are not ``held_out``."""
        assert self.classes is not None
        known = self.seen & ~held_out
        counts = np.bincount(self.y[known].astype(int), self.weights[known], len(self.classes))
        shares = counts / counts.sum()
        return Guess.of_classes(np.tile(shares, (len(held_out), 1)), self.y)

    def misfits(self) -> dict[str, Misfit]:
        """The family's own tests of whether it suits the outcomes."""
        return {}

    @property
    def parts(self) -> Mapping[str, Fitted]:
        """The fits that it is made of, by name. One that is not made of others is its own part, with no name."""
        return {"": self}

    @property
    def outcome_name(self) -> str:
        return str(self.design.outcome.name)

    def labels_of(self, data: pd.DataFrame) -> pd.Index:
        """The labels of the units that some rows describe."""
        return data.index

    # What follows from those.

    @cached_property
    def description(self) -> Description:
        return self.describe()

    @property
    def y(self) -> Array:
        """The outcomes as numbers, and NaN where they are unknown."""
        return self.observations.y

    @property
    def seen(self) -> Array:
        """Which units have an outcome."""
        return self.observations.seen

    @property
    def is_weighted(self) -> bool:
        """Whether the units have unequal sampling weights."""
        return self.observations.weight is not None

    @cached_property
    def weights(self) -> Array:
        """Each unit's weight in a score. They add up to ``nobs``."""
        return self.observations.relative_weights

    def mean_of(self, values: Array) -> float:
        """The weighted mean of a value for each unit, over those that are seen."""
        return float(np.average(values[self.seen], weights=self.weights[self.seen]))

    @property
    def nobs(self) -> int:
        return int(self.seen.sum())

    def has_size(self, design: Any = None) -> Array:
        """Which units of a design, by default the fitted one, have the ``size_columns`` that a prediction needs.

        A surface gives the others zero, so that they add nothing to a sum.
        """
        design = self.design if design is None else design
        known = np.ones(len(design.kept), bool)
        for name in self.size_columns:
            known &= design.frame[name].notna().to_numpy()
        return known[design.kept]

    def shown(self, values: Array, design: Any = None) -> Array:
        """Predictions or their changes, with a row for each unit: NaN for the units that have no size."""
        return np.where(self.has_size(design), values.T, np.nan).T if self.size_columns else values

    @property
    def models_regions(self) -> bool:
        """Whether some component is there to explain differences between regions."""
        return any(component.role == "region" for component in self.components)

    def surface(self, kind: Kind, design: Any = None) -> Surface:
        """The predictions with their derivatives, as a response surface over the parameters.

        Its ``values`` have a row for each unit and a column for each output or class. For yes/no that is P(1).

        Parameters
        ----------
        kind
            What the predictions know.
        design
            One with changed or further units. By default the fitted one, whose surfaces are kept.
        """
        if design is not None:
            return self.build_surface(kind, design)
        if kind not in self._surfaces:
            self._surfaces[kind] = self.build_surface(kind, None)
        return self._surfaces[kind]

    @property
    def baseline(self) -> Surface:
        """What impacts and scenarios start from: the estimated field and group effects stay as they are."""
        return self.surface("regional" if "regional" in self.kinds else "marginal")

    @cached_property
    def _surfaces(self) -> dict[Kind, Surface]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_surfaces"}


def outcome_fact(outcomes: str, seen: Array) -> str:
    """The summary's line on the outcome: these words on the ``outcomes``, and how many units have none."""
    if seen.all():
        return outcomes
    return f"{outcomes}; {(~seen).sum():,} more units have none and are predicted"


def sampling_remarks(design: ChoiceDesign, is_weighted: bool, has_process: bool) -> list[str]:
    """The summary's footnote on sampling weights."""
    if not is_weighted:
        return []
    remark = (
        f"Estimates, impacts and measures of fit are weighted by {design.sample_weight!r}. The line on the outcome "
        "describes the sample itself."
    )
    if has_process:
        remark += (
            " Under a lag or an error the full likelihood has no place for weights, so this fit maximizes a weighted "
            "likelihood of single units and of pairs of neighbors, which is less precise."
        )
    return [remark]


def model_title(name: str, independent: bool) -> str:
    """The summary's title for a model such as "probit"."""
    return f"Ordinary {name}" if independent else f"Spatial {name}"


def _of_observed_class(probabilities: Array, y: Array) -> Array:
    """Each unit's probability of its own class, or of the first if it has none."""
    return probabilities[np.arange(len(y)), np.nan_to_num(y).astype(int)]
