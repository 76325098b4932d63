"""Spatial dependence in the residuals of a model with one latent index."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option
from geochoice._typing import Array, GraphLike, Sparse
from geochoice.design.graphs import aligned_graph, row_standardized
from geochoice.families.binary import Binary
from geochoice.families.likelihood import Likelihood
from geochoice.inference.dependence_tests import dependence_tests, generalized_tests
from geochoice.inference.likelihood.fit import fit_full_likelihood
from geochoice.latent.autoregressive import Process
from geochoice.post.checks.autocorrelation import global_moran, local_moran
from geochoice.post.fitted.latent import LatentFit

if TYPE_CHECKING:
    import esda


def residuals(fitted: LatentFit) -> Array:
    """The outcome less its marginal prediction. For ordered classes both are a class's number."""
    predictions = fitted.surface("marginal").values
    if fitted.classes is None:
        return fitted.y - predictions[:, 0]
    return fitted.y - predictions @ np.arange(len(fitted.classes))


def diagnostics(fitted: LatentFit, graph: GraphLike | None = None) -> pd.DataFrame:
    """See ``LatentResult.diagnostics``."""
    _refuse_weighted(fitted, "diagnostics")
    w = _weights_among_seen(fitted, graph)
    problem = fitted.solution.problem
    ordinary = fit_full_likelihood(replace(problem, process=Process(len(problem.x)), components=()))
    family = ordinary.problem.family
    beta, log_scale, ancillary = ordinary.split()
    index = problem.x[fitted.seen] @ beta
    observations = fitted.observations.take(fitted.seen)
    if isinstance(family, Binary):
        tests = dependence_tests(w, index, observations.y, family.link)
    else:
        sd = np.full(len(index), family.scale(log_scale))
        tilted = Likelihood(family, observations, ancillary).tilted(index, sd)
        tests = generalized_tests(w, tilted.mean, 1 - tilted.variance)
    return pd.DataFrame(list(tests.values()), pd.Index(tests, name="test"), ["statistic", "df", "p_value"])


def moran(fitted: LatentFit, graph: GraphLike | None = None) -> esda.Moran:
    """See ``LatentResult.moran``."""
    return global_moran((fitted.weights * residuals(fitted))[fitted.seen], _weights_among_seen(fitted, graph))


def local_clusters(
    fitted: LatentFit,
    graph: GraphLike | None = None,
    alpha: float = 0.05,
    permutations: int = 0,
    seed: int = 0,
) -> pd.DataFrame:
    """See ``LatentResult.local_clusters``."""
    _refuse_weighted(fitted, "local_clusters")
    w = _weights_among_seen(fitted, graph)
    seen = fitted.seen
    prob = fitted.surface("marginal").values[seen, 0] if fitted.outcome_type == "binary" else None
    table = local_moran(
        residuals(fitted)[seen], w, alpha=alpha, permutations=permutations, seed=seed, prob=prob
    )
    labels = fitted.layer.index  # they may repeat, so rows are placed by position
    positions = np.flatnonzero(fitted.design.kept)[seen]
    return table.set_axis(positions).reindex(range(len(labels))).set_axis(labels)


def _refuse_weighted(fitted: LatentFit, method: str) -> None:
    if fitted.is_weighted:
        raise InputError(
            f"The tests of {method}() take all units as sampled alike, so they cannot go with ",
            Option("sample_weight"),
            ". Use check() or moran(), which weight the residuals.",
        )


def _weights_among_seen(fitted: LatentFit, graph: GraphLike | None) -> Sparse:
    """Row-standardized weights among the units with an outcome: those of ``graph``, or else the model's."""
    if graph is None:
        w = fitted.design.weights.first
    else:
        w = aligned_graph(graph, fitted.layer, name="graph", kept=fitted.design.kept)
    if w is None:
        raise InputError("This model has no weights. Name some, as in diagnostics('queen').")
    return row_standardized(w[fitted.seen][:, fitted.seen])
