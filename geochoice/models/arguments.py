"""The types of arguments that several models take."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Literal, TypeAlias

import pandas as pd

from geochoice._typing import Array, GraphLike
from geochoice.formula.evaluate import smooths_refused
from geochoice.formula.regressors import Regressors

Lag: TypeAlias = GraphLike | Sequence[GraphLike] | None
Durbin: TypeAlias = bool | str | Sequence[str]
Cov: TypeAlias = Literal["hac", "robust", "cluster", "bootstrap"] | None
GroupLabels: TypeAlias = str | pd.Series | Sequence[Hashable] | Array | None


def refuse_smooths(regressors: Regressors) -> None:
    for term in regressors.terms:
        if term.penalized:
            raise smooths_refused(term.name)
