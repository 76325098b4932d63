"""The sequential probit."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from geochoice._typing import GraphLike
from geochoice.design.covariance import DRAWS, SEED
from geochoice.design.tree import Nested
from geochoice.latent.varying import VaryingTerms
from geochoice.models.arguments import Cov, Durbin, GroupLabels, Lag, fit_arguments
from geochoice.results import SequentialResult


def sequential_probit(
    formula: str,
    data: pd.DataFrame,
    *,
    tree: Nested | None = None,
    lag: Lag = None,
    error: GraphLike | None = None,
    field: bool | float = False,
    random: str | Sequence[str] | None = None,
    varying: VaryingTerms = None,
    time: str | None = None,
    unit: str | None = None,
    period_effects: bool = True,
    once: bool = False,
    neighbors_before: bool | str = False,
    sample_weight: str | None = None,
    durbin: Durbin = False,
    standardize: bool = True,
    cov: Cov = None,
    bandwidth: float | None = None,
    groups: GroupLabels = None,
    draws: int = DRAWS,
    seed: int = SEED,
    n_jobs: int | None = None,
) -> SequentialResult:
    """Fit a spatial probit for each split of a tree of classes. P(class) is the product along its path.

    Each split has its own y* = ρWy* + Xβ + field + ε, ε = λMε + u, and is fitted by full likelihood to the units
    that reach it; the others stay in the graph. Parameters are named ``split:term``. A split in which a class
    never occurs in some level gets a weak prior on its coefficients, and the summary says so.

    Parameters
    ----------
    tree
        The classes in nested pairs, such as ``("vacant", (("house", "flats"), "shop"))``. A
        split is named for its pair's first member, which is its 1. By default each split takes off the rarest
        class left.
    formula, data, lag, error, field, random, varying, durbin, standardize, cov, bandwidth, groups, draws, seed, n_jobs
        As for ``geochoice.probit``.

    Examples
    --------
    >>> import geochoice as gc
    >>> fit = gc.sequential_probit("land_use ~ slope", gc.datasets.town().iloc[::10], error="knn:6")
    >>> fit.predict(kind="conditional").sum(axis=1).round(6).unique().tolist()
    [1.0]
    """
    return fit_arguments("sequential", **locals())
