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
from geochoice.inference.panel.fixed import FixedFit, fit_of_partition, observed_sample
from geochoice.inference.panel.partition import SATURATED, Sample
from geochoice.inference.panel.search import Settings, Step, find_clusters
from geochoice.linalg import serial_blas


class Clustering(NamedTuple):
    """The fit that a search ended in, its path, and the rows that no fit could predict."""

    fit: FixedFit
    path: list[Step]
    unscored: Array


@serial_blas()
def fit_clustered(
    panel: Panel, settings: Settings, on_step: Callable[[], object] = lambda: None
) -> Clustering:
    """Search for clusters, and estimate y = Xβ + u[cluster] + v on them.

    Parameters
    ----------
    panel
        Its ``x`` has no constant.
    on_step
        Called at each step of the search, to report progress.
    """
    sample, observed = observed_sample(panel)
    _check_searchable(sample, settings)
    partition, path = find_clusters(sample, settings, on_step)
    fit = fit_of_partition(partition, observed, panel.n_areas, str(settings))
    fit.estimate.cov_type = "classical, given the clusters: optimistic after a search (see bootstrap)"
    return Clustering(_assign_unobserved(fit, panel.adjacency), path, ~sample.scored)


def _check_searchable(sample: Sample, settings: Settings) -> None:
    if sample.finest().df_resid < 1:
        raise InputError(
            f"Too few periods: {sample.n_rows:,} rows of {sample.n_areas:,} areas leave nothing to tell an "
            "area's effect from noise, so ",
            Option("criterion", settings.criterion),
            " cannot judge a cluster. Most areas need two or more periods with an outcome.",
        )
    if not sample.coarsest.identified:
        raise InputError(
            "The area effects absorb a combination of the regressors that varies almost only between parts "
            "of the graph that are not connected. Remove a time-invariant term."
        )
    fewest = sample.coarsest.n_clusters
    if settings.n_clusters is not None and not fewest <= settings.n_clusters <= sample.n_areas:
        raise InputError(
            Option("n_clusters", settings.n_clusters),
            f" must lie between {fewest:,}, the graph's connected "
            f"components with its islands, and {sample.n_areas:,}, the areas with an outcome.",
        )


def _assign_unobserved(fit: FixedFit, adjacency: Sparse) -> FixedFit:
    """An area with no outcome joins the cluster that most of its neighbors are in, ring by ring."""
    labels = fit.labels.copy()
    observed = np.flatnonzero(labels >= 0)
    _, first = np.unique(labels[observed], return_index=True)
    representative = observed[first]  # one area of each cluster
    while (labels < 0).any():
        unassigned = np.flatnonzero(labels < 0)
        links = adjacency[unassigned].tocoo()
        neighbor_labels = labels[links.col]
        votes = neighbor_labels >= 0
        if not votes.any():
            break
        positions = (links.row[votes], neighbor_labels[votes])
        tally = sparse.csr_array((links.data[votes], positions), (len(unassigned), len(representative)))
        has_votes = np.diff(tally.indptr) > 0
        winners = np.ravel(tally.argmax(axis=1))
        labels[unassigned[has_votes]] = winners[has_votes]

    # The label -1, of an area that no cluster reaches, picks the NaN at the end.
    effect = np.append(fit.effect[representative], np.nan)[labels]
    effect_se = np.append(fit.effect_se[representative], np.nan)[labels]
    return replace(fit, labels=labels, effect=effect, effect_se=effect_se)


class SearchAgain:
    """A draw of the wild bootstrap: y* = ŷ ± e / √(1 − h) with random signs, and a fresh search.

    The residuals e and leverages h are those of the within fit, which the search has not shrunk. A draw's
    extras are the squared change in each area's effect, then whether a border parts each of the ``pairs``.

    Parameters
    ----------
    panel, settings
        As given to ``fit_clustered``.
    fit
        What it found.
    """

    def __init__(self, panel: Panel, settings: Settings, fit: FixedFit) -> None:
        sample, _ = observed_sample(panel)
        within = sample.finest().rows
        self.settings = settings
        self.effect = fit.effect
        self.has_resid = within.leverage < 1 - SATURATED  # an area seen once has none
        self.resid = within.resid / np.sqrt(np.where(self.has_resid, 1 - within.leverage, 1))
        self.fitted = replace(panel, y=panel.x @ fit.estimate.params + fit.effect[panel.area])

    def __call__(self, rng: np.random.Generator) -> Draw:
        resid = self.resid.copy()
        missing = ~self.has_resid
        resid[missing] = rng.choice(resid[self.has_resid], missing.sum())
        signs = rng.choice([-1, 1], len(resid))
        panel = replace(self.fitted, y=self.fitted.y + resid * signs)
        fit = fit_clustered(panel, self.settings).fit

        i, j = pairs(panel.adjacency)
        is_border = fit.labels[i] != fit.labels[j]
        squared_change = (fit.effect - self.effect) ** 2
        return Draw(fit.estimate.params, extras=np.append(squared_change, is_border))
