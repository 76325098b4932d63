"""The arguments that the choice models share, and their way into a specification."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Literal, TypeAlias

import pandas as pd

from geochoice._typing import Array, GraphLike
from geochoice.design.covariance import DRAWS, SEED
from geochoice.formula.columns import require_frame
from geochoice.latent.varying import VaryingTerms
from geochoice.models.fitting import fit_specification
from geochoice.models.inputs import graph_recipe, lag_name
from geochoice.models.specification import Covariance, Given, Method, Part, Specification, component_parts
from geochoice.models.timing import with_timing

Lag: TypeAlias = GraphLike | Sequence[GraphLike] | None
Durbin: TypeAlias = bool | str | Sequence[str]
Cov: TypeAlias = Literal["hac", "robust", "cluster", "bootstrap"] | None
GroupLabels: TypeAlias = str | pd.Series | Sequence[Hashable] | Array | None


def fit_arguments(
    family: str,
    /,
    formula: str,
    data: pd.DataFrame,
    *,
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
    method: str = Method.name,
    gmm: str = Method.gmm,
    instrument_lags: int = Method.instrument_lags,
    pairs: str = Method.pairs,
    error_process: str = Method.error_process,
    cov: Cov = None,
    bandwidth: float | None = None,
    groups: GroupLabels = None,
    draws: int = DRAWS,
    seed: int = SEED,
    n_jobs: int | None = None,
    **family_options: Any,
) -> Any:
    """Make a specification of a public function's arguments, and fit it.

    Each such function passes on all its arguments, so an option that the models share is added here alone.

    Parameters
    ----------
    family
        Its key.
    family_options
        All arguments that ``geochoice.probit`` does not have, such as a Tobit's limits.
    """
    require_frame(data)
    lags = {lag_name(position): graph for position, graph in enumerate(_as_list(lag))}
    specification = Specification(
        formula,
        Part(family, family_options),
        lags=tuple(graph_recipe(name, graph, data) for name, graph in lags.items()),
        error=None if error is None else graph_recipe("error", error, data),
        components=component_parts(field, random, varying),
        method=Method(method, gmm, instrument_lags, pairs, error_process),
        durbin=durbin if durbin is None or isinstance(durbin, bool | str) else tuple(durbin),
        standardize=standardize,
        covariance=Covariance(cov, bandwidth, _cluster_recipe(groups), draws, seed, n_jobs),
        sample_weight=sample_weight,
    )
    specification = with_timing(specification, time, unit, period_effects, once, neighbors_before)
    return fit_specification(specification, data, {**lags, "error": error, "groups": groups})


def _as_list(lag: Lag) -> list[Any]:
    if lag is None:
        return []
    return list(lag) if isinstance(lag, list | tuple) else [lag]


def _cluster_recipe(groups: GroupLabels) -> str | Given | None:
    """A column's name is plain data. A value for each row is not."""
    return groups if groups is None or isinstance(groups, str) else Given("groups")
