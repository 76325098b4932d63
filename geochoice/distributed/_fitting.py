"""From a public function's arguments to its result: the steps of a fit in tiles, in their order."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from inspect import signature
from operator import attrgetter
from typing import Any

import numpy as np

from geochoice._errors import Advice, InputError, Option
from geochoice._options import progress_bar
from geochoice._typing import Client
from geochoice.design.choice import SPATIAL_NAMES, ChoiceDesign
from geochoice.distributed._cluster import Workers, opened
from geochoice.distributed._fit.components import learn_component, without_loadings
from geochoice.distributed._fit.sample import Sample, draw_sample, identifying, learn_family
from geochoice.distributed._fit.search import TiledSolution, fit_in_tiles
from geochoice.distributed._fit.tile import Roles
from geochoice.distributed._fit.tiling import Tiles, halo_for
from geochoice.distributed._formula import learn_formula
from geochoice.distributed._job import Job, read
from geochoice.distributed._layer.blocks import survey
from geochoice.distributed._layer.graph import Parts
from geochoice.distributed._layer.source import Source, open_source
from geochoice.distributed._layer.space import Space
from geochoice.distributed._output import check_output, write_output
from geochoice.distributed._post.estimated import found_components, settled, without_units
from geochoice.distributed._post.impacts import Witnesses
from geochoice.distributed._post.predictions import Outcomes, predict, regional_findings, summed_scores
from geochoice.distributed._recipe import ONE_PART, Recipe
from geochoice.distributed._result import TiledResult
from geochoice.families.base import Family
from geochoice.families.counts.base import Counts
from geochoice.formula.evaluate import warned
from geochoice.formula.syntax import doubtful_operators
from geochoice.inference.likelihood.problem import Problem
from geochoice.io.paths import FilePath
from geochoice.models.index.model import build_problem
from geochoice.models.registry import MODELS
from geochoice.models.specification import Part, component_parts
from geochoice.post.checks.spatial import regional_verdict
from geochoice.post.checks.verdict import Verdict
from geochoice.post.description import Description
from geochoice.post.fitted.latent import LatentFit
from geochoice.weights._checks import argument, check_count, units_of
from geochoice.weights._spec import GraphSpec

_ARGUMENTS = {"W": "lag", "W2": "lag", "M": "error"}
_SMOOTHS_HIDDEN = (
    "The smooth terms' coefficients are not shown. To draw their shapes, apply the fit to some rows."
)


def fit_arguments(
    model: str,
    family: Part,
    /,
    formula: str,
    path: FilePath,
    *,
    lag: object,
    error: object,
    field: bool | float | None,
    random: str | Sequence[str] | None,
    client: Client | str | None,
    tile_size: int,
    output: FilePath | None,
    overwrite: bool,
    others: dict[str, Any],
) -> TiledResult:
    """Fit the ``model`` of this name in the registry. ``others`` are the arguments that tiles do not have."""
    _refuse(model, others)
    components = component_parts(field, random)
    graphs = _graphs(lag, error)
    tile_size = check_count("tile_size", tile_size)
    source = open_source(path, tile_size)
    further = Family.named(family.key)(**family.options).size_columns
    further += [part.options["by"] for part in components if "by" in part.options]
    recipe = Recipe.parse(formula, source.layout, list(dict.fromkeys(further)))
    if output is not None:
        check_output(output, source, overwrite=overwrite)
    notes = warned(doubtful_operators(formula, source.layout.empty))
    with opened(client) as live, progress_bar("Fitting in tiles", unit=" passes") as bar:
        workers = Workers(live)
        job, parts = _read_layer(workers, source, recipe, graphs, tile_size, notes)
        sample, design, problem = _sample_problem(job, parts, graphs, family, components, notes)
        halo = halo_for(np.zeros(len(graphs)))
        tiles = Tiles(parts, job.roles, job.recipe, job.space, problem.family, halo)
        outcomes = Outcomes.of(tiles)
        found = fit_in_tiles(problem, tiles, sample.ids, outcomes.count, bar.update)
        solution = without_units(
            job.recipe,
            job.roles.of(found.problem.process),
            found.problem.family,
            found.estimate,
            found.problem.components,
            found_components(found),
            found.effects,
        )
        approximation = found.approximation if isinstance(found, TiledSolution) else 0.0
        is_current = isinstance(found, TiledSolution) and found.halo == tiles.halo
        passes = found.passes if is_current else settled(tiles, solution)  # type: ignore[attr-defined]
        predicted = predict(tiles, passes, solution, outcomes.rate, with_columns=output is not None)

        fitted = LatentFit(found, design, None)  # type: ignore[arg-type]  # it is never fitted again
        findings = regional_findings(tiles, passes, outcomes.count, parts.mean_neighbors)
        verdict = regional_verdict(fitted, findings) or Verdict()
        witnesses = Witnesses(tiles)
        recipe = replace(job.recipe, regressors=witnesses.regressors())
        result = TiledResult(
            _description(fitted, job, outcomes, _tiling(tiles, approximation), notes, verdict),
            replace(job, recipe=recipe, family_options=family.options),
            solution,
            tiles=len(tiles),
            halo=tiles.halo,
            approximation=approximation,
            scores=summed_scores(workers.collect(attrgetter("scores"), predicted)),
            verdict=verdict,
            overall_rate=outcomes.rate,
            effects={"term": witnesses.effects(tiles, solution, "term")},
            discrete=witnesses.discrete(),
            client=client,
        )
        if output is not None:
            write_output(workers, source, predicted, output, overwrite=overwrite)
    return result


def _refuse(model: str, others: dict[str, Any]) -> None:
    """An argument of the model on one machine may be given only with its default."""
    function: Callable[..., Any] = MODELS[model].function
    known = signature(function).parameters
    for name, value in others.items():
        if name not in known or name == "data":
            raise TypeError(f"{model}() got an unexpected keyword argument {name!r}")
        default = known[name].default
        if type(value) is not type(default) or value != default:
            raise InputError(
                Option(name),
                " is not available in tiles. Leave it out, or fit on one machine, ",
                Advice(f"with geochoice.{model}.", "without --scheduler."),
            )


def _graphs(lag: object, error: object) -> dict[str, GraphSpec]:
    """Each weights matrix by its symbol."""
    if lag is None:
        lags = []
    elif isinstance(lag, list | tuple):
        lags = list(lag)
    else:
        lags = [lag]
    if len(lags) > 2:
        raise InputError(argument("lag"), f" takes one graph or a list of two, not {len(lags)}.")
    given = dict(zip(("W", "W2"), lags, strict=False))
    if error is not None:
        given["M"] = error
    for symbol, text in given.items():
        if not isinstance(text, str):
            raise InputError(
                "The workers build the weights, so ",
                argument(_ARGUMENTS[symbol]),
                f" must be text such as 'queen', 'queen:20', 'knn:6' or 'band:300', not {type(text).__name__}.",
            )
    return {symbol: GraphSpec.parse(str(text)) for symbol, text in given.items()}


def _read_layer(
    workers: Workers,
    source: Source,
    recipe: Recipe,
    graphs: dict[str, GraphSpec],
    tile_size: int,
    notes: list[str],
) -> tuple[Job, Parts]:
    """Learn the formula, cut the layer into parts, and link them."""
    rules = list(dict.fromkeys(graphs.values()))
    places = {symbol: rules.index(rule) for symbol, rule in graphs.items()}
    roles = Roles(tuple(place for symbol, place in places.items() if symbol != "M"), places.get("M"))
    chunks = read(workers, source, recipe)
    recipe, units, landmarks = survey(workers, recipe, chunks, notes)
    for rule in rules:
        rule.checked_size(units_of(landmarks if len(landmarks) else landmarks.reindex([0])))
    recipe = learn_formula(workers, recipe, chunks, notes)
    clash = [name for name in recipe.regressors.names if name in SPATIAL_NAMES]
    if graphs and clash:
        raise InputError(f"The column {clash[0]!r} has the name of a spatial parameter. Rename it.")
    space = Space(landmarks, any(rule.contiguity for rule in rules))
    job = Job(source, recipe, space, rules, roles, units, tile_size)
    blocks = job.blocks(workers, chunks)
    del chunks  # a future that is dropped frees the workers' memory
    return job, job.parts(workers, blocks)


def _weights_facts(job: Job, parts: Parts, graphs: dict[str, GraphSpec]) -> dict[str, object]:
    """Lines for the summary. Graphs that cannot be used are refused on the way."""
    facts: dict[str, object] = {}
    described: dict[GraphSpec, str] = {}
    for symbol, rule in graphs.items():
        if rule not in described:
            described[rule] = parts.describe(job.rules.index(rule), _ARGUMENTS[symbol], rule)
        facts[f"Weights {symbol}"] = f"{rule}, {described[rule]}"
    if len(job.roles.lags) == 2 and not parts.differ(*job.roles.lags):
        raise InputError("The two lags have the same weights, so rho and rho2 cannot be told apart.")
    return facts


def _sample_problem(
    job: Job,
    parts: Parts,
    graphs: dict[str, GraphSpec],
    asked_family: Part,
    asked_components: Sequence[Part],
    notes: list[str],
) -> tuple[Sample, ChoiceDesign, Problem]:
    """The sample, its design, and its problem with the whole layer's family and components."""
    recipe = job.recipe
    roles = job.roles
    facts = _weights_facts(job, parts, graphs)
    notes += warned([note + ONE_PART for note in parts.stacked[:1]])
    sample = draw_sample(parts, recipe)
    has_islands = roles.error is not None and not sample.linked[:, roles.error].all()
    if has_islands and issubclass(Family.named(asked_family.key), Counts):
        raise InputError(
            "In a model of counts an island under ",
            Option("error"),
            " must be linked to the nearest unit, which tiles cannot do. Use weights that leave no island, such as "
            "'knn:6', or leave the islands out.",
        )
    family = learn_family(asked_family, sample.design(recipe, roles), parts, recipe, notes)
    sample = identifying(parts, sample, recipe, family)
    design = sample.design(recipe, roles)
    design.weights.facts = facts
    size = len(sample.ids)
    components = [
        without_loadings(
            learn_component(asked, parts, design, recipe, job.space, family.noise_size, notes), size
        )
        for asked in asked_components
    ]
    return sample, design, build_problem(design, family, components)


def _tiling(tiles: Tiles, moved: float) -> str:
    if moved == 0:
        return f"{len(tiles):,}, with no approximation"
    widening = f"; their last widening moved no estimate by more than {moved:.1g} standard errors"
    text = f"{len(tiles):,}, with halos of {tiles.halo} steps"
    return text + widening if moved > 0 else text


def _description(
    fitted: LatentFit, job: Job, outcomes: Outcomes, tiling: str, notes: list[str], verdict: Verdict
) -> Description:
    """That of the sample's fit, with the whole layer's counts and the warning of the check."""
    description = fitted.describe()
    estimate = description.estimate
    if verdict.alarming and estimate.converged:
        estimate = replace(estimate, warnings=[*estimate.warnings, verdict.advice])
    unseen = job.units - outcomes.count
    predicted = f"; {unseen:,} more units have none and are predicted" if unseen else ""
    facts = {**description.facts, "Outcome": outcomes.describe(fitted.family) + predicted, "Tiles": tiling}
    remarks = [_SMOOTHS_HIDDEN] if description.hidden else []
    return replace(
        description, estimate=estimate, nobs=outcomes.count, facts=facts, notes=notes, remarks=remarks
    )
