"""Fitted models of one latent index. The type of the family's outcome chooses among them."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from geochoice._typing import GraphLike
from geochoice.inference.prediction.forecast import Kind
from geochoice.post.checks.diagnostics import diagnostics, local_clusters, moran
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.layer.columns import class_columns
from geochoice.post.measures import confusion
from geochoice.results._choice import ChoiceResult

if TYPE_CHECKING:
    import esda


class LatentResult(ChoiceResult):
    """A fit whose outcome follows from one latent value, and so has one residual for each unit."""

    _fitted: LatentFit

    def diagnostics(self, graph: GraphLike | None = None) -> pd.DataFrame:
        """Is a spatial model needed? Tests on the residuals of the ordinary fit with the same regressors.

        ``graph`` is given like ``lag``; by default it is the model's own. The rows are ``pinkse`` and, for a yes/no
        outcome, ``pinkse_slade`` and ``kelejian_prucha``; the columns ``statistic``, ``df`` and ``p_value``.
        """
        return diagnostics(self._fitted, graph)

    def moran(self, graph: GraphLike | None = None) -> esda.Moran:
        """Moran's I of ``resid``, as an ``esda.Moran``. ``graph`` is as in ``diagnostics``.

        A spatial model expects its marginal residuals to be correlated, so a large I is no sign of misfit.
        """
        return moran(self._fitted, graph)

    def local_clusters(
        self, graph: GraphLike | None = None, *, alpha: float = 0.05, permutations: int = 0, seed: int = 0
    ) -> pd.DataFrame:
        """Where high or low outcomes gather beyond what the regressors explain: local Moran's I of ``resid``.

        Returns ``lisa`` ("High-High", "Low-Low", "High-Low", "Low-High" or "Not significant"), ``lisa_i``
        and ``lisa_p`` on the layer's index. The p-values are two-sided and not adjusted for their number.
        For a yes/no outcome they are exact for independent units with the fitted probabilities. Otherwise, or
        if ``permutations`` are asked for, they come from conditional permutations (999 by default).
        """
        return local_clusters(self._fitted, graph, alpha, permutations, seed)


class BinaryResult(LatentResult):
    """A fitted model of a yes/no outcome.

    Predictions and effects are those of ``ChoiceResult``, and the estimates, summary, files and maps those of
    ``Result``. The numbers behind them come from its ``LatentFit``.
    """

    def confusion(self, *, kind: Kind = "marginal", threshold: float = 0.5) -> pd.DataFrame:
        """How many zeros and ones (rows) are predicted to be a zero or a one (columns).

        A one is predicted where its probability is above ``threshold``. For a rare outcome, try the share of ones.
        """
        return confusion(self._fitted, kind, threshold)


class OrderedResult(LatentResult):
    """A fitted model of ordered classes. Its ``resid`` is a class's number less the expected number."""

    @property
    def classes(self) -> list[Any]:
        """The classes, in the order of every table."""
        return list(self.class_columns)

    @cached_property
    def class_columns(self) -> dict[Any, str]:
        """For each class, the column of ``to_geodataframe()`` that holds its probability.

        A shapefile keeps these names: they have at most 10 bytes, and are distinct in any letter case.
        """
        return class_columns(self._fitted)

    def confusion(self, *, kind: Kind = "marginal") -> pd.DataFrame:
        """How many units of each observed class (rows) have each most likely class (columns)."""
        return confusion(self._fitted, kind)


class NumberResult(LatentResult):
    """A fitted model of a number, such as an amount or a count. See ``ChoiceResult`` for predictions and effects."""


class TobitResult(NumberResult):
    """A fitted model of a censored outcome. See ``ChoiceResult`` for predictions and effects."""
