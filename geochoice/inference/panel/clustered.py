"""Clustered fixed effects: the search, its estimates, and a bootstrap draw that repeats it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geochoice._errors import InputError, Option
from geochoice._typing import Array, Sparse
from geochoice.inference.covariance.bootstrap import Draw
from geochoice.inference.panel.data import Panel, pairs
from geochoice.inference.panel.fixed import FixedFit, describe, observed_sample
from geochoice.inference.panel.partition import SATURATED, Partition
from geochoice.inference.panel.search import Settings, Step, find_clusters
from geochoice.linalg import serial_blas


class Clustering(NamedTuple):
    """The fit that a search ended in, its path, and the rows that no fit could predict."""

    fit: FixedFit
    path: list[Step]
    unscored: Array


@serial_blas()
def fit_clustered(panel: Panel, settings: Settings, tick: Callable[[], object] = lambda: None) -> Clustering:
    """Search for clusters and estimate the model on them. ``panel.x`` has no constant."""
    sample, areas = observed_sample(panel)
    within = Partition(sample, np.arange(sample.n_areas))
    coarsest = sample.coarsest
    if within.df_resid < 1:
        raise InputError(
            f"Too few periods: {sample.n_rows:,} rows of {sample.n_areas:,} areas leave nothing to tell an "
            "area's effect from noise, so ",
            Option("criterion", settings.criterion),
            " cannot judge a cluster. Most areas need two or more periods with an outcome.",
        )
    if not coarsest.identified:
        raise InputError(
            "The area effects absorb a combination of the regressors that varies almost only between parts "
            "of the graph that are not connected. Remove a time-invariant term."
        )
    if settings.n_clusters is not None and not coarsest.n_clusters <= settings.n_clusters <= sample.n_areas:
        raise InputError(
            Option("n_clusters", settings.n_clusters),
            f" must lie between {coarsest.n_clusters:,}, the graph's connected "
            f"components with its islands, and {sample.n_areas:,}, the areas with an outcome.",
        )
    state, path = find_clusters(sample, settings, tick)
    fit = describe(state, areas, panel.n_areas, str(settings))
    fit.estimate.cov_type = "classical, given the clusters: optimistic after a search (see bootstrap)"
    return Clustering(_adopt_unobserved(fit, panel.adjacency), path, ~sample.scored)


def _adopt_unobserved(fit: FixedFit, adjacency: Sparse) -> FixedFit:
    """An area with no outcome joins the cluster that most of its neighbors are in."""
    labels = fit.labels.copy()
    known = np.flatnonzero(labels >= 0)
    member = known[np.unique(labels[known], return_index=True)[1]]
    while len(waiting := np.flatnonzero(labels < 0)):
        links = adjacency[waiting].tocoo()
        placed = labels[links.col] >= 0
        if not placed.any():
            break
        votes = (links.data[placed], (links.row[placed], labels[links.col[placed]]))
        tally = sparse.csr_array(votes, (len(waiting), len(member)))
        reached = np.diff(tally.indptr) > 0
        labels[waiting[reached]] = np.ravel(tally.argmax(axis=1))[reached]
    effect, effect_se = (np.append(values[member], np.nan)[labels] for values in (fit.effect, fit.effect_se))
    return replace(fit, labels=labels, effect=effect, effect_se=effect_se)


class SearchAgain:
    """A draw of the wild bootstrap: residuals with random signs on the fitted values, and a fresh search.

    The residuals are those of the within fit, which the search has not shrunk, scaled up for their leverage.
    Its extras are the squared change in each area's effect, then whether a border parts each of the ``pairs``.
    """

    def __init__(self, panel: Panel, settings: Settings, fit: FixedFit) -> None:
        sample, _ = observed_sample(panel)
        _, resid, leverage = Partition(sample, np.arange(sample.n_areas)).rows
        self.settings = settings
        self.effect = fit.effect
        self.free = leverage < 1 - SATURATED
        self.noise = resid / np.sqrt(np.where(self.free, 1 - leverage, 1))
        self.fitted = replace(panel, y=panel.x @ fit.estimate.params + fit.effect[panel.area])

    def __call__(self, rng: np.random.Generator) -> Draw:
        noise = self.noise.copy()
        free = self.free
        (i, j) = pairs(self.fitted.adjacency)
        noise[~free] = rng.choice(noise[free], (~free).sum())  # an area seen once has no residual
        y = self.fitted.y + noise * rng.choice([-1, 1], len(noise))
        fit = fit_clustered(replace(self.fitted, y=y), self.settings).fit
        extras = np.append((fit.effect - self.effect) ** 2, fit.labels[i] != fit.labels[j])
        return Draw(fit.estimate.params, extras=extras)
