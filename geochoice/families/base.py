"""What a family supplies. Everything else in the package treats all outcomes alike."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from geochoice._typing import Array
from geochoice.formula.regressors import Regressors


class Tilted(Protocol):
    """A standard normal, weighted by how likely each of its values makes the observed outcome.

    Attributes
    ----------
    log_z
        The log-probability of the outcome, or its log-density. Zero where it is missing.
    shift, spread, third, fourth
        The mean, the variance and the next two cumulants.
    """

    @property
    def log_z(self) -> Array: ...
    @property
    def shift(self) -> Array: ...
    @property
    def spread(self) -> Array: ...
    @property
    def third(self) -> Array: ...
    @property
    def fourth(self) -> Array: ...


class Sensitivity(NamedTuple):
    """Derivatives of a ``Tilted`` by the cutpoints, a column for each; ``bend`` is the Hessian of Σ log_z."""

    log_z: Array
    shift: Array
    spread: Array
    bend: Array


class Family(ABC):
    """How an outcome follows from the latent value y*.

    A family may have parameters of its own: first the logarithm of the noise's scale if it is ``scaled``,
    and then cutpoints. Outcomes are arrays of floats, NaN where missing.

    Attributes
    ----------
    name, equation
        For the summary.
    gaussian
        Whether the noise is normal, so that neighbors' outcomes have a joint distribution.
    unit
        The usual size of the noise. Searches measure in it, so that they do not depend on the outcome's units.
    classes
        The outcome's classes, if it has a probability for each. Otherwise ``outputs`` names what ``expected``
        gives, the prediction first.
    """

    name: str
    equation: str
    gaussian = True
    scaled = False
    unit = 1.0
    classes: pd.Index | None = None
    outputs: Sequence[str] = ()
    own_names: Sequence[str] = ()

    @abstractmethod
    def encode(self, outcome: pd.Series) -> Array:
        """Outcomes as numbers, by the coding learned from the fitted data."""

    @abstractmethod
    def check(self, x: Array, y: Array, regressors: Regressors, names: Sequence[str]) -> None:
        """Refuse data for which the coefficients do not exist."""

    @abstractmethod
    def describe(self, y: Array) -> str:
        """The outcomes in a line."""

    @abstractmethod
    def tilted(self, y: Array, mean: Array, sd: Array, cuts: Array) -> Tilted:
        """(y* − mean)/sd given the outcome, where y* is normal with this mean and standard deviation."""

    @abstractmethod
    def expected(self, mean: Array, sd: Array, cuts: Array) -> Array:
        """What is predicted for such a y*, with a column for each class or output."""

    @abstractmethod
    def slopes(self, mean: Array, sd: Array, cuts: Array) -> Array:
        """The derivative of ``expected`` by the mean."""

    @abstractmethod
    def observe(self, latent: Array, cuts: Array) -> Array:
        """The outcomes that these values of y* give."""

    def noise(self, normal: Array) -> Array:
        """The noise that has the ranks of these standard normal values."""
        return normal

    def start(self, y: Array) -> tuple[Array, Array]:
        """Where a search begins: a rough y* for each outcome, and the own parameters."""
        return np.zeros(len(y)), np.zeros(0)

    def sensitivity(self, y: Array, mean: Array, sd: Array, cuts: Array) -> Sensitivity:
        none = np.zeros((len(y), 0))
        return Sensitivity(none, none, none, np.zeros((0, 0)))

    def safe_share(self, cuts: Array, step: Array) -> float:
        """How much of a step of the cutpoints may be taken at once."""
        return 1.0

    def scale(self, own: Array) -> float:
        """The standard deviation of the noise."""
        return self.unit * float(np.exp(own[0])) if self.scaled else 1.0

    def cuts(self, own: Array) -> Array:
        return own[int(self.scaled) :]

    def reported(self, beta: pd.Series, own: Array, multiplier: float) -> tuple[pd.Series, pd.Series]:
        """The coefficients and the own parameters as users see them.

        ``multiplier`` is how much the lags amplify a constant.
        """
        return beta, pd.Series(own, list(self.own_names), dtype=float)


class Observed(NamedTuple):
    """Outcomes, and the cutpoints by which they are read."""

    family: Family
    y: Array
    cuts: Array = np.zeros(0)

    def tilted(self, mean: Array, sd: Array) -> Tilted:
        return self.family.tilted(self.y, mean, sd, self.cuts)

    def sensitivity(self, mean: Array, sd: Array) -> Sensitivity:
        return self.family.sensitivity(self.y, mean, sd, self.cuts)
