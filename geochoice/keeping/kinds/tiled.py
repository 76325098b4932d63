"""The record of a probit fitted in tiles. Like the fit, it holds the layer's path and nothing for single units."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace

import geopandas as gpd

from geochoice.distributed._fit.impacts import AverageImpacts
from geochoice.distributed._fit.tile import Roles
from geochoice.distributed._job import Job
from geochoice.distributed._layer.source import Closed
from geochoice.distributed._layer.space import Space
from geochoice.distributed._recipe import Recipe
from geochoice.distributed._result import TiledResult
from geochoice.formula.context import caller_scope
from geochoice.formula.evaluate import record_codings
from geochoice.formula.regressors import Regressors
from geochoice.formula.response import Response
from geochoice.keeping.archive import Record
from geochoice.keeping.kinds.shared import estimate_from, estimate_record
from geochoice.post.description import Description
from geochoice.weights._spec import GraphSpec


def record_of(result: TiledResult, columns: Sequence[Hashable]) -> Record:
    """It has no ``columns`` to keep."""
    job = result._unopened_job()
    recipe = job.recipe
    source = job.source.closed()
    description = result._description
    return {
        "codings": record_codings(recipe.formula, recipe.regressors, Response(recipe.left)),
        "outcome_codes": [[value, code] for value, code in recipe.codes.items()],
        "float_columns": list(recipe.floats),
        "source": {"path": source.path, "rows": source.rows, "size": source.size},
        "landmarks": gpd.GeoDataFrame(geometry=job.space.landmarks),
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
        "title": description.title,
        "equation": description.equation,
        "nobs": description.nobs,
        "facts": dict(description.facts),
        "notes": list(description.notes),
        "ranges": dict(description.ranges),
        "score_sums": dict(result._scores),
        "impacts": {by: list(impacts) for by, impacts in result._effects.items()},
        "discrete": dict(result._discrete),
    }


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
        dict(record["outcome_codes"]),
    )
    rules = [GraphSpec(**options) for options in record["graphs"]]
    space = Space(record["landmarks"].geometry, any(rule.contiguity for rule in rules))
    roles = Roles(tuple(record["lags"]), record["error"])
    job = Job(Closed(**record["source"]), recipe, space, rules, roles, record["units"], record["tile_size"])
    as_stored = ("title", "equation", "formula", "nobs", "facts", "notes", "ranges")
    description = Description(
        estimate_from(record["estimate"]), record["names"], **{name: record[name] for name in as_stored}
    )
    return TiledResult(
        description,
        job,
        tiles=record["tiles"],
        halo=record["halo"],
        approximation=record["approximation"],
        scores=record["score_sums"],
        effects={by: AverageImpacts(*impacts) for by, impacts in record["impacts"].items()},
        discrete=record["discrete"],
    )
