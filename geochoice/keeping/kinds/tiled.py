"""The record of a model fitted in tiles. Like the fit, it holds the layer's path and nothing for single units."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

from geochoice.design.binary import meaning
from geochoice.distributed._fit.components import restored_component
from geochoice.distributed._fit.effects import LayerEffects
from geochoice.distributed._fit.tile import Roles
from geochoice.distributed._job import Job
from geochoice.distributed._layer.source import Closed
from geochoice.distributed._layer.space import Space
from geochoice.distributed._post.estimated import found_components, without_units
from geochoice.distributed._post.impacts import AverageImpacts
from geochoice.distributed._recipe import Recipe
from geochoice.distributed._result import TiledResult
from geochoice.families.base import Family
from geochoice.families.binary import Binary
from geochoice.formula.context import caller_scope
from geochoice.formula.evaluate import record_codings
from geochoice.formula.regressors import Regressors
from geochoice.formula.response import Response
from geochoice.inference.likelihood.problem import Solution
from geochoice.inference.likelihood.random_effects import RandomEffects
from geochoice.keeping.archive import Record
from geochoice.keeping.kinds.shared import estimate_from, estimate_record, require_shape
from geochoice.post.checks.verdict import Verdict
from geochoice.post.description import Description
from geochoice.weights._spec import GraphSpec

# Parts of the description that are stored as they are. Files from before there was a ``model`` lack the last three.
_DESCRIBED = ("title", "equation", "nobs", "facts", "notes", "ranges", "hidden", "parameter_count", "remarks")
_MEASURED = ("noise_size", "origin", "fixed_scale")  # what a family learns besides its options


def record_of(result: TiledResult, columns: Sequence[Hashable]) -> Record:
    """It has no ``columns`` to keep."""
    job = result._unopened_job()
    recipe = job.recipe
    source = job.source.closed()
    description = result._description
    return {
        "codings": record_codings(recipe.formula, recipe.regressors, Response(recipe.left)),
        "model": _model_record(result._solution, job.family_options),
        "further_columns": list(recipe.further),
        "float_columns": list(recipe.floats),
        "source": {"path": source.path, "rows": source.rows, "size": source.size},
        "landmarks": job.space.frame,
        "graphs": [rule.options for rule in job.rules],
        "lags": list(job.roles.lags),
        "error": job.roles.error,
        "units": job.units,
        "tile_size": job.tile_size,
        "tiles": result.tiles,
        "halo": result.halo,
        "approximation": result.approximation,
        "estimate": estimate_record(result._estimate),
        "names": list(description.names),
        **{name: getattr(description, name) for name in _DESCRIBED},
        "overall_rate": result._overall_rate,
        "regional_pattern": list(result._verdict),
        "score_sums": dict(result._scores),
        "impacts": {by: list(impacts) for by, impacts in result._effects.items()},
        "discrete": dict(result._discrete),
    }


def _model_record(solution: Solution, family_options: Record) -> Record:
    """The family, the components and their effects, and the estimate in the search's parameters."""
    problem = solution.problem
    family = problem.family
    effects = solution.effects
    record = {
        "family": family.key,
        "options": family_options | family.learned_options,
        "measured": {name: getattr(family, name) for name in _MEASURED},
        "has_error": problem.process.error is not None,
        "components": [component.plain for component in problem.components],  # type: ignore[attr-defined]
        "found": found_components(solution),
        "estimate": estimate_record(solution.estimate),
        "effects": None,
    }
    if isinstance(effects, LayerEffects):
        stored = ("mean", "covariance", "slopes", "level_covariance", "effective_df", "precision", "sd")
        record["effects"] = {name: getattr(effects, name) for name in stored}
    return record


def _solution_from(record: Record, recipe: Recipe, roles: Roles) -> Solution:
    if "model" not in record:  # a probit with no components
        coding = {meaning(value): code for value, code in record["outcome_codes"]}
        return without_units(recipe, roles, Binary(coding=coding), estimate_from(record["estimate"]))
    model = record["model"]
    family = Family.named(model["family"])(**model["options"])
    for name in _MEASURED:
        setattr(family, name, float(model["measured"][name]))
    components = [restored_component(family.noise_size, **plain) for plain in model["components"]]
    roles = roles if model["has_error"] else roles._replace(error=None)
    estimate = estimate_from(model["estimate"])
    solution = without_units(recipe, roles, family, estimate, components, model["found"])
    if model["effects"] is not None:
        moments = dict(model["effects"])
        precision = moments.pop("precision")
        sd = moments.pop("sd")
        system = solution.system
        require_shape(
            "number of effects", moments["slopes"], (system.loadings.shape[1], len(estimate.params))
        )
        solution.effects = LayerEffects.having(RandomEffects.from_moments(system, **moments), precision, sd)
    return solution


def restored(record: Record) -> TiledResult:
    codings = record["codings"]
    regressors = Regressors.from_dict(codings["regressors"], caller_scope())
    left = Response.from_dict(codings["response"], caller_scope()).side
    recipe = Recipe(
        record["formula"],
        None,  # type: ignore[arg-type]  # the layout comes from the files, when they are opened
        left,
        replace(regressors.side, types={}),  # each piece is read in its own types
        tuple(record["float_columns"]),
        regressors,
        tuple(record.get("further_columns", ())),
    )
    rules = [GraphSpec(**options) for options in record["graphs"]]
    space = Space(record["landmarks"].geometry, any(rule.contiguity for rule in rules))
    roles = Roles(tuple(record["lags"]), record["error"])
    job = Job(Closed(**record["source"]), recipe, space, rules, roles, record["units"], record["tile_size"])
    job = replace(job, family_options=record.get("model", {}).get("options", {}))
    described = {name: record[name] for name in ("formula", *_DESCRIBED) if name in record}
    description = Description(estimate_from(record["estimate"]), record["names"], **described)
    return TiledResult(
        description,
        job,
        _solution_from(record, recipe, roles),
        tiles=record["tiles"],
        halo=record["halo"],
        approximation=record["approximation"],
        scores=record["score_sums"],
        overall_rate=record.get("overall_rate", 0.0),
        verdict=Verdict(*record.get("regional_pattern", ())),
        effects={by: AverageImpacts(*impacts) for by, impacts in record["impacts"].items()},
        discrete=record["discrete"],
    )
