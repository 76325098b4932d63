"""The data that a specification is fitted to: a frame, and its graphs and clusters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from geochoice._errors import InputError, warn
from geochoice._typing import Sparse
from geochoice.design.choice import ChoiceDesign, OnUnits, choice_design
from geochoice.design.covariance import CovarianceRequest, covariance_request
from geochoice.design.repeats import find_repeats
from geochoice.design.sampling import with_sample_weight
from geochoice.design.weights import Weights
from geochoice.families.counts import Binomial, Poisson
from geochoice.families.counts.reading import checked_size
from geochoice.models.specification import Covariance, Given, GraphRecipe, Part, Specification
from geochoice.values.plain_data import to_plain
from geochoice.weights._origin import Recipe, origin_of
from geochoice.weights._spec import GraphSpec

_SIZE_OPTIONS = {family.key: family.size_option for family in (Poisson, Binomial)}


class Inputs(NamedTuple):
    """A frame, with the ``lag``, ``error`` and ``groups`` in the forms that ``geochoice.probit`` takes.

    ``weights`` are those of an earlier fit to the same frame, if they are at hand.
    """

    frame: pd.DataFrame
    lag: list[Any] | None
    error: Any
    groups: Any
    weights: Weights | None = None


def lag_name(position: int) -> str:
    """The name under which a lag's graph is given: ``lag``, then ``lag2``."""
    return f"lag{position + 1}" if position else "lag"


def graph_recipe(name: str, graph: Any, frame: pd.DataFrame) -> GraphRecipe:
    """The recipe that gives this very graph on the frame, if plain data can hold one. Otherwise it is ``Given``."""
    if isinstance(graph, str):
        return str(graph)
    if isinstance(graph, GraphSpec) and graph == GraphSpec.parse(str(graph)):  # as the command passes it
        return str(graph)
    origin = origin_of(graph)
    if origin is None or origin.recipe is None or not origin.is_rebuilt_on(frame):
        return Given(name)
    try:
        to_plain(origin.recipe.options)
    except TypeError:  # it needs another layer or graph
        return Given(name)
    return Part(origin.recipe.key, origin.recipe.options)


def gather_inputs(specification: Specification, frame: pd.DataFrame, given: Mapping[str, Any]) -> Inputs:
    """Take each graph and the clusters from ``given``, or else make them as the specification says."""
    built: dict[str, Any] = {}  # a lag and an error with one recipe share their graph

    def resolve(name: str, recipe: GraphRecipe | None) -> Any:
        if not isinstance(recipe, Part) or name in given:
            return resolved_graph(name, recipe, frame, given)
        key = repr((recipe.key, to_plain(recipe.options)))
        if key not in built:
            built[key] = resolved_graph(name, recipe, frame, given)
        return built[key]

    lags = [resolve(lag_name(position), recipe) for position, recipe in enumerate(specification.lags)]
    error = resolve("error", specification.error)
    groups = resolve("groups", specification.covariance.groups)
    return Inputs(frame, lags or None, error, groups)


def resolved_graph(
    name: str, recipe: GraphRecipe | None, frame: pd.DataFrame, given: Mapping[str, Any]
) -> Any:
    """The graph of this name, in a form that a design takes: from ``given``, or else by its recipe."""
    if isinstance(recipe, Given):
        return _required(given, recipe.name)
    if recipe is None or isinstance(recipe, str):
        return recipe
    if name in given:
        return given[name]
    return Recipe.named(recipe.key)(**recipe.options).graph(frame)


def _required(given: Mapping[str, Any], name: str) -> Any:
    if name not in given:
        raise InputError(f"The model's {name} cannot be made from the layer alone. Pass it in again.")
    return given[name]


def index_design(specification: Specification, inputs: Inputs) -> ChoiceDesign:
    """The design of a model with one latent index, or one for each split."""
    design = choice_design(
        specification.formula,
        inputs.frame,
        lag=inputs.lag,
        error=inputs.error,
        standardize=specification.standardize,
        durbin=specification.durbin or False,
        codings=specification.codings,
        timing=_timing(specification),
        weights=inputs.weights,
    )
    _review_repeats(design, specification)
    return with_sample_weight(design, specification.sample_weight)


def _timing(specification: Specification) -> Mapping[str, Any] | None:
    """The arguments of a ``Timing``: the specification's, and for counts their size."""
    option = _SIZE_OPTIONS.get(specification.family.key, "")
    size = specification.family.options.get(option)
    if specification.timing is None or size is None:
        return specification.timing
    return {**specification.timing, "size": checked_size(option, size)}


def _review_repeats(design: ChoiceDesign, specification: Specification) -> None:
    """Warn of units on several rows, unless the model allows for that. Graphs are reviewed as they are aligned."""
    if design.panel is not None or design.weights.sources or specification.covariance.groups is not None:
        return
    layer = design.frame if design.kept.all() else design.frame[design.kept]
    repeats = find_repeats(layer)
    if repeats is None:
        return
    groupings = [part.options["by"] for part in specification.components if part.key == "groups"]
    if not any(name in layer and layer[name].nunique() >= repeats.unit_count for name in groupings):
        design.notes.append(
            repeats.note("Each row counts as a unit of its own, so the standard errors are too small")
        )
        warn(design.notes[-1])


def requested_covariance(
    covariance: Covariance, groups: Any, design: OnUnits, graphs: Sequence[Sparse], default: str | None
) -> CovarianceRequest:
    """The choice of covariance, checked and on the rows of the fit.

    Parameters
    ----------
    groups
        The clusters, as in ``Inputs``.
    graphs
        The model's weights.
    default
        The kind that the method uses if none is asked for.
    """
    return covariance_request(
        covariance.kind,
        design.frame,
        design.kept,
        graphs,
        default=default,
        bandwidth=covariance.bandwidth,
        groups=groups,
        draws=covariance.draws,
        seed=covariance.seed,
        n_jobs=covariance.n_jobs,
    )
