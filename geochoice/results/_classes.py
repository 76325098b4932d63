"""Fitted models of a choice among classes that have no order."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from geochoice._errors import withheld
from geochoice._typing import GraphLike
from geochoice.inference.prediction.forecast import Kind
from geochoice.post.fitted.multinomial import MultinomialFit
from geochoice.post.fitted.tree import TreeFit
from geochoice.post.layer.columns import class_columns
from geochoice.post.measures import confusion
from geochoice.results._choice import ChoiceResult
from geochoice.results._latent import BinaryResult


class ClassResult(ChoiceResult):
    """A fitted model of a choice among classes. See ``ChoiceResult`` for predictions and effects."""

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


class SequentialResult(ClassResult):
    """A fitted tree of probits. See ``ChoiceResult`` for predictions and effects.

    Attributes
    ----------
    tree : tuple
        The classes in nested pairs.
    splits : dict
        Each split's probit, by the name that its parameters carry. Its outcome is 1 for the classes in that
        name, and missing for units that do not reach it.
    """

    _fitted: TreeFit

    def __init__(self, fitted: TreeFit) -> None:
        with withheld():  # the tree gives each split's warnings, with the split's name
            self.splits = {name: BinaryResult(split) for name, split in fitted.splits.items()}
        self.tree = fitted.tree.nested
        super().__init__(fitted)

    def diagnostics(self, graph: GraphLike | None = None) -> pd.DataFrame:
        """Is a spatial model needed? The probit's ``diagnostics`` for each split, among the units that reach it."""
        return pd.concat({name: fit.diagnostics(graph) for name, fit in self.splits.items()}, names=["split"])


class MultinomialResult(ClassResult):
    """A fitted multinomial logit. See ``ChoiceResult`` for predictions and effects.

    For long data, predictions have a row for each chooser, while ``where`` and a scenario's changes speak of the
    long rows. In ``impacts``, ``bus:cost[car]`` is then the effect of the car's cost on the probability of the bus.

    Attributes
    ----------
    base
        The class whose coefficients are zero.
    """

    _fitted: MultinomialFit

    def __init__(self, fitted: MultinomialFit) -> None:
        super().__init__(fitted)
        self.base = fitted.base
