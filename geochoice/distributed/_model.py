"""The spatial probit on a GeoParquet layer, fitted in tiles."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geochoice._errors import Advice, InputError, Message, Option
from geochoice._options import progress_bar
from geochoice._typing import Client
from geochoice.design.choice import SPATIAL_NAMES
from geochoice.distributed._cluster import Workers, opened
from geochoice.distributed._fit.impacts import Witnesses
from geochoice.distributed._fit.newton import APPROXIMATION, Tiles, halo_for, maximize
from geochoice.distributed._fit.start import Start, checked_start
from geochoice.distributed._fit.tile import Fitted, Roles, fitted
from geochoice.distributed._formula import learn_formula
from geochoice.distributed._job import Job, read
from geochoice.distributed._layer.blocks import survey
from geochoice.distributed._layer.graph import Parts
from geochoice.distributed._layer.source import open_source
from geochoice.distributed._layer.space import Space
from geochoice.distributed._output import check_output, write_output
from geochoice.distributed._recipe import ONE_PART, Recipe
from geochoice.distributed._result import TiledResult
from geochoice.families.binary import Binary
from geochoice.formula.evaluate import warned
from geochoice.formula.syntax import doubtful_operators
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.fit import likelihood_estimate, ratio_test
from geochoice.inference.newton import Maximum
from geochoice.inference.ordinary import in_original_units
from geochoice.io.paths import FilePath
from geochoice.latent.autoregressive import Process
from geochoice.post.description import Description
from geochoice.weights._checks import argument, check_count, units_of
from geochoice.weights._convert import link_matrix
from geochoice.weights._spec import GraphSpec

_ARGUMENTS = {"W": "lag", "W2": "lag", "M": "error"}
# The spatial model holds the ordinary one, so its log-likelihood may be lower only by numerical error.
_LLF_TOLERANCE = 0.01
_LLF_RELATIVE_TOLERANCE = 1e-9


def probit(
    formula: str,
    path: FilePath,
    *,
    lag: str | list[str] | None = None,
    error: str | None = None,
    client: Client | str | None = None,
    tile_size: int = 200_000,
    output: FilePath | None = None,
    overwrite: bool = False,
    field: bool | float | None = False,
    random: str | None = None,
) -> TiledResult:
    """Fit y* = ρWy* + Xβ + ε, ε = λMε + u, u ~ N(0, I), where y = 1 if y* > 0, on a Dask cluster.

    This is the full-likelihood fit of ``geochoice.probit``. The workers read the layer and cut it into
    tiles, each with a halo of its neighbors; this process only adds up their sums.

    Parameters
    ----------
    formula
        As for ``geochoice.probit``. It is evaluated as Python, here and on the workers. An expression that
        looks at other rows, such as ``I(x - x.mean())``, is refused; ``center``, ``scale``, ``poly`` and
        splines learn from the whole layer.
    path
        A GeoParquet file or a folder of them, in any row order. Every worker must find it at this path.
    lag, error
        ``"queen"``, ``"rook"``, ``"queen:20"``, ``"knn:6"`` or ``"band:300"``; ``lag`` may be a list of two.
        Rows are standardized.
    client
        A ``distributed.Client`` or a scheduler's address. By default, that of an enclosing ``connect``
        block, or else a cluster on this machine's loopback that lasts as long as the call.
    tile_size
        About how many units a tile holds, without its halo.
    output, overwrite
        A folder for the layer with its probabilities. See the result's ``to_parquet``.
    field, random
        Refused, as smooth terms are: they tie distant units together, which tiles cannot.

    Returns
    -------
    TiledResult
        Estimates, standard errors and impacts, with ``tiles``, ``halo`` and ``approximation``.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.datasets.town_districts().to_parquet("districts.parquet")
    >>> gc.options.threads = 1
    >>> gc.distributed.probit("adopted ~ owners", "districts.parquet", lag="queen").params.index.tolist()
    ['Intercept', 'owners', 'rho']
    """
    if field or random is not None:
        raise InputError(
            Option("field" if field else "random"),
            " ties distant units together, so it cannot be fitted in tiles. Fit on one machine, ",
            Advice("with geochoice.probit", "without --scheduler"),
            ", or give each region its own intercept with C(region) in the formula.",
        )
    graphs = _graphs(lag, error)
    tile_size = check_count("tile_size", tile_size)
    rules = list(dict.fromkeys(graphs.values()))
    places = {symbol: rules.index(rule) for symbol, rule in graphs.items()}
    roles = Roles(tuple(place for symbol, place in places.items() if symbol != "M"), places.get("M"))
    source = open_source(path, tile_size)
    recipe = Recipe.parse(formula, source.layout)
    if output is not None:
        check_output(output, source, overwrite=overwrite)
    notes = warned(doubtful_operators(formula, source.layout.empty))
    with opened(client) as live, progress_bar("Fitting the probit in tiles", unit=" passes") as bar:
        workers = Workers(live)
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
        start = checked_start(workers, blocks, recipe.regressors)
        bar.update()
        parts = job.parts(workers, blocks)
        del blocks
        facts = _facts(job, start, parts, graphs)
        notes += warned([note + ONE_PART for note in parts.stacked[:1]])
        tiles = Tiles(parts, roles, halo_for(np.zeros(len(graphs))) if graphs else 0)
        found, moved = maximize(tiles, start, len(graphs), bar.update) if graphs else (start.ordinary, 0.0)
        beta, theta = np.split(found.point, [len(start.transform)])
        beta = start.transform @ beta
        results = workers.map(fitted, tiles.tiles, tiles.passes, beta=beta, theta=theta)
        llf, marginal, conditional = workers.total(Fitted.sums, results)
        process = roles.process(2, [link_matrix(np.arange(2), np.arange(2)[::-1], 2)] * len(rules))
        facts["Tiles"] = _tiling(tiles, moved)
        estimate = _estimate(found, moved, start, process, llf)
        description = Description(
            estimate,
            recipe.regressors.names + process.names,
            title=f"{'Spatial' if graphs else 'Ordinary'} probit",
            equation=f"{process.equation('X b')},  {Binary().equation}",
            formula=recipe.formula,
            nobs=start.nobs,
            facts=facts,
            notes=notes,
            ranges=dict.fromkeys(process.names, (-1.0, 1.0)),
        )
        witnesses = Witnesses(workers, tiles.tiles, recipe)
        result = TiledResult(
            description,
            replace(job, recipe=replace(recipe, regressors=witnesses.regressors())),
            tiles=len(tiles.tiles),
            halo=tiles.halo,
            approximation=moved,
            scores={"marginal": marginal, "conditional": conditional} if graphs else {"marginal": marginal},
            effects={"term": witnesses.effects(workers, tiles.tiles, "term", beta, theta)},
            discrete=witnesses.discrete(),
            client=client,
        )
        if output is not None:
            write_output(workers, source, results, output, overwrite=overwrite)
    return result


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


def _facts(job: Job, start: Start, parts: Parts, graphs: dict[str, GraphSpec]) -> dict[str, object]:
    """Lines for the summary. Graphs that cannot be used are refused on the way."""
    unseen = job.units - start.nobs
    predicted = f"; {unseen:,} more units have none and are predicted" if unseen else ""
    facts: dict[str, object] = {"Outcome": f"{start.ones / start.nobs:.1%} are 1{predicted}"}
    described: dict[GraphSpec, str] = {}
    for symbol, rule in graphs.items():
        if rule not in described:
            described[rule] = parts.describe(job.rules.index(rule), _ARGUMENTS[symbol], rule)
        facts[f"Weights {symbol}"] = f"{rule}, {described[rule]}"
    if len(job.roles.lags) == 2 and not parts.differ(*job.roles.lags):
        raise InputError("The two lags have the same weights, so rho and rho2 cannot be told apart.")
    return facts


def _tiling(tiles: Tiles, moved: float) -> str:
    if tiles.whole:
        return f"{len(tiles.tiles):,}, with no approximation"
    widening = f"; their last widening moved no estimate by more than {moved:.1g} standard errors"
    text = f"{len(tiles.tiles):,}, with halos of {tiles.halo} steps"
    return text + widening if moved >= 0 else text


def _estimate(found: Maximum, moved: float, start: Start, process: Process, llf: float) -> Estimate:
    least_llf = start.ordinary.value - _LLF_TOLERANCE - _LLF_RELATIVE_TOLERANCE * abs(llf)
    converged = bool(found.converged and llf > least_llf)
    estimate = likelihood_estimate(
        found.point, found.curvature, process, len(start.transform), llf, converged
    )
    estimate.iterations = found.iterations
    if process.names:
        estimate.tests = ratio_test("probit", llf, start.ordinary.value, len(process.names))
    if moved > APPROXIMATION:
        narrow = f"The halos may be too narrow: their last widening still moved an estimate by {moved:.2g}"
        estimate.warnings.append(Message(narrow, " standard errors. Use a larger ", Option("tile_size"), "."))
    return in_original_units(estimate, start.transform)
