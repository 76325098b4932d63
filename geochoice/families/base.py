"""The contract of a family. The rest of the package asks the family, and treats all outcomes alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from geochoice._registered import Registered
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.design.observations import Observations
from geochoice.families.ranges import PROBABILITY, Range
from geochoice.formula.regressors import Regressors


class Tilted(Protocol):
    """The distribution of (y* − mean)/sd given a unit's outcome, where y* was normal before it was known.

    Attributes
    ----------
    log_z
        The log-probability of the outcome, or its log-density. Zero where it is missing.
    mean, variance, third, fourth
        The first four cumulants. They are 0, 1, 0 and 0 where the outcome is missing.
    """

    @property
    def log_z(self) -> Array: ...
    @property
    def mean(self) -> Array: ...
    @property
    def variance(self) -> Array: ...
    @property
    def third(self) -> Array: ...
    @property
    def fourth(self) -> Array: ...


class Cumulants(NamedTuple):
    """A ``Tilted`` whose parts are all computed at once."""

    log_z: Array
    mean: Array
    variance: Array
    third: Array
    fourth: Array


class Sensitivity(NamedTuple):
    """Derivatives of a ``Tilted`` by the ancillary parameters.

    Attributes
    ----------
    log_z, mean, variance
        First derivatives, with a row for each unit and a column for each parameter.
    hessian
        The second derivatives of the sum of ``log_z`` over the units.
    """

    log_z: Array
    mean: Array
    variance: Array
    hessian: Array


class Output(NamedTuple):
    """One thing that a family predicts.

    Attributes
    ----------
    name
        How ``impacts(on=...)`` asks for it.
    title
        What maps and reports call it, in lower case.
    column, stem
        Its column on the layer, and the start of columns such as ``exp_field``. A shapefile leaves the stem
        four characters.
    range
        The values that it can take.
    """

    name: str
    title: str
    column: str
    stem: str
    range: Range


PROBABILITY_OUTPUT = Output("probability", "probability", "prob", "prob", PROBABILITY)


class Misfit(NamedTuple):
    """A family's own test of whether it suits the outcomes.

    Attributes
    ----------
    large
        Whether the misfit, if real, is large enough for a fit to warn of it.
    advice
        What to tell the user if the test fails.
    """

    statistic: float
    p_value: float
    large: bool
    advice: str


class Family(Registered, ABC):
    """How an outcome follows from the latent value y*.

    Several methods describe a unit whose y* is normal. They share these parameters:

    ``observations``
        The units' outcomes and trials.
    ``mean``, ``sd``
        Of each unit's y*. The mean includes the offset.
    ``ancillary``
        The family's parameters other than the noise's scale, such as cutpoints.

    Attributes
    ----------
    key
        The name by which a specification asks for the family.
    name, equation
        For the summary.
    outcome_type
        Decides which measures of fit, maps and calibration plots suit it.
    outputs
        What ``expected`` gives, the prediction first. It must rise with the mean. For classes there is one
        ``Output``, which describes every class's column.
    classes
        The outcome's classes, if it has a probability for each.
    gaussian
        Whether the noise is normal, so that neighbors' outcomes have a joint distribution.
    scaled
        Whether the noise's standard deviation is estimated. Otherwise it is ``fixed_scale``.
    standardized
        Whether predictions depend on mean/sd alone. Intervals then stay exact where they round to 0 or 1.
    noise_size
        The usual size of the noise. Searches measure in it, so that they do not depend on the outcome's units.
    origin
        Searches measure y* from here, since far from zero the intercept and a lag are nearly collinear. ``reported``
        must put it back.
    parameter_names
        Of the family's own parameters: the noise's scale if it is ``scaled``, and then the ancillary ones.
    """

    name: str
    equation: str
    outcome_type: Literal["binary", "classes", "number"]
    outputs: Sequence[Output]
    classes: pd.Index | None = None
    gaussian = True
    scaled = False
    fixed_scale = 1.0
    standardized = False
    noise_size = 1.0
    origin = 0.0
    parameter_names: Sequence[str] = ()

    # From data to observations.

    @classmethod
    def learn(cls, design: ChoiceDesign, **options: Any) -> Self:
        """The family for this design's outcome. ``options`` are plain data, from the specification."""
        return cls(**options)

    @property
    def learned_options(self) -> dict[str, Any]:
        """Further options with which ``learn`` codes another layer's outcome as it coded this one."""
        return {}

    @abstractmethod
    def observations(self, design: ChoiceDesign) -> Observations:
        """The design's outcomes as numbers, by the coding that was learned, with any offset and trials.

        The design may be the fitted one, or have changed or further units. Bad values raise InputError.
        """

    @abstractmethod
    def check(
        self, x: Array, observations: Observations, regressors: Regressors, names: Sequence[str]
    ) -> None:
        """Refuse data for which the coefficients of ``x``, which have these ``names``, do not exist."""

    def held_sides(self, observations: Observations) -> tuple[Array, Array]:
        """Which units hold their index from below, and which from above. A measured outcome does both."""
        return observations.seen, observations.seen

    @abstractmethod
    def describe(self, observations: Observations) -> str:
        """The outcomes in a line, for the summary."""

    def facts(self, design: ChoiceDesign) -> dict[str, object]:
        """Further lines for the summary, by label."""
        return {}

    @property
    def size_columns(self) -> list[str]:
        """The layer's columns that scale a prediction without being regressors, such as an exposure."""
        return []

    def error_weights(self, design: ChoiceDesign) -> Sparse | None:
        """The weights of the spatial error, as the family uses them. None if it has no such error."""
        return design.weights.error

    # The likelihood.

    @abstractmethod
    def tilted(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Tilted:
        """What each outcome says of its y*. Its ``log_z`` is also the log score of a prediction."""

    def sensitivity(
        self, observations: Observations, mean: Array, sd: Array, ancillary: Array
    ) -> Sensitivity:
        """How ``tilted`` moves with the ancillary parameters. A family that has some must supply this."""
        no_columns = np.zeros((len(observations), 0))
        return Sensitivity(no_columns, no_columns, no_columns, np.zeros((0, 0)))

    def start(self, observations: Observations) -> tuple[Array, Array]:
        """Where a search begins: a rough y* for each outcome, and the family's own parameters."""
        return np.zeros(len(observations)), np.zeros(int(self.scaled))

    def safe_share(self, ancillary: Array, step: Array) -> float:
        """How much of a step of the ancillary parameters may be taken at once."""
        return 1.0

    # Predictions, draws and checks.

    @abstractmethod
    def expected(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        """The predictions, with a column for each class or output. They never depend on the outcomes."""

    @abstractmethod
    def slopes(self, observations: Observations, mean: Array, sd: Array, ancillary: Array) -> Array:
        """The derivative of ``expected`` by the mean."""

    @abstractmethod
    def draw(
        self, observations: Observations, latent: Array, ancillary: Array, rng: np.random.Generator
    ) -> Array:
        """An outcome for each unit, given its y* in ``latent``."""

    def width(self, sd: Array) -> float:
        """A move of the mean that changes predictions much. Differences take small shares of it as their steps."""
        return float(sd.mean())

    def noise(self, normal: Array) -> Array:
        """The latent noise that has the ranks of these standard normal values."""
        return normal

    def misfits(
        self, observations: Observations, mean: Array, sd: Array, ancillary: Array
    ) -> dict[str, Misfit]:
        """The family's own rows of ``check()``, by name, for units that all have an outcome."""
        return {}

    # The family's own parameters. A search holds the scale as log(σ/noise_size).

    def scale(self, own: Array) -> float:
        """The standard deviation of the noise."""
        return self.noise_size * float(np.exp(own[0])) if self.scaled else self.fixed_scale

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value of those own parameters that have them, as users see them."""
        return {self.parameter_names[0]: (0.0, np.inf)} if self.scaled else {}

    def ancillary(self, own: Array) -> Array:
        """The own parameters other than the scale."""
        return own[int(self.scaled) :]

    def reported(self, beta: pd.Series, own: Array, multiplier: float) -> tuple[pd.Series, pd.Series]:
        """The coefficients and the own parameters as users see them.

        Parameters
        ----------
        beta, own
            As the search has them.
        multiplier
            How much the lags amplify a constant.
        """
        values = np.r_[self.scale(own), self.ancillary(own)] if self.scaled else own
        return beta, pd.Series(values, list(self.parameter_names), dtype=float)
