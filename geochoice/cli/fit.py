"""``geochoice fit``."""

from __future__ import annotations

import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd

import geochoice as gc
from geochoice.cli import explaining, inputs, panels
from geochoice.cli.console import Console, UsageError, dashed, either, flag
from geochoice.cli.inputs import GraphName, given, refuse
from geochoice.cli.outputs import FITS, LAYERS, MAPS, PAGES, Outputs, check_map_flags, report_writer, suffix
from geochoice.cli.parser.values import NOTHING, graph_name
from geochoice.cli.tables import TABLES, Tables
from geochoice.models.registry import MODELS, Model

_FORMATS = {"out": LAYERS, "map": MAPS, "report": PAGES, "table": TABLES, "save": FITS}
_BOOTSTRAP = ("draws", "seed", "n_jobs")

_TILED_MODELS = ("probit", "poisson", "binomial", "linear")
_TILED_OPTIONS = ("field", "random", "exposure", "trials", "dispersion")


def run(args: Namespace, console: Console) -> None:
    args.model = MODELS[(args.model or "probit").replace("-", "_")]
    if "graph" in args.model.options:
        args.graph = args.graph or graph_name("queen")
    _check_model_flags(args)
    graphs = [graph for graph in (*(args.lag or ()), args.error, args.graph) if graph is not None]
    inputs.check_graph_flags(args, graphs)
    with inputs.memory_limit(args.memory_limit):
        if args.scheduler is not None and args.cov != "bootstrap":
            _run_tiled(args, console, graphs)
        else:
            refuse(args, ["tile_size"], "applies only to a fit in tiles, with --scheduler and no --cov")
            _run_whole(args, console, graphs)


def _bootstraps(model: Model) -> bool:
    """Whether the bootstrap is a method of the result, and not an option of the model."""
    return "cov" not in model.options and model.offers("bootstrap")


def _takes(model: Model, name: str) -> bool:
    if name in ("importance", "test_terms", "explain", "unit_impacts"):
        return model.offers(name)
    if name == "group_impacts":
        return model.offers("explain")
    if name in ("check", "cross_validate", "boost"):
        return model.offers(name)
    if name in ("cov", *_BOOTSTRAP) and _bootstraps(model):
        return True
    # For some flags, another option marks the models that take them.
    needed = {"wide": "time", "events": "once", "policy": "once"}
    return needed.get(name, name) in model.options


def _check_model_flags(args: Namespace) -> None:
    for name in given(args, args.model_flags):
        if not (_takes(args.model, name) or (name == "seed" and (args.cross_validate or args.boost))):
            owners = either([dashed(each.name) for each in MODELS.values() if _takes(each, name)])
            hint = {"lag": ". A panel takes --graph", "graph": ". Give --lag instead"}.get(name, "")
            reason = f"applies to --model {owners}, not to" if owners else "does not apply to"
            refuse(args, [name], f"{reason} {dashed(args.model.name)}{hint}")
    if len(args.lag or ()) > 2:
        raise UsageError("--lag can be given at most twice.")
    if args.lag is None:
        refuse(args, ["plans"], "cuts the links of a spatial lag, so it needs --lag")
    if args.model.is_panel:
        if args.wide is None and None in (args.unit, args.time):
            raise UsageError(
                "A panel needs --unit and --time, the columns that name each row's area and period. For one row "
                "per area with columns such as HR60 and HR70, give --wide HR."
            )
        refuse(args, ["inverse_distance"], "does not apply to a panel, where any link makes neighbors")
    if _bootstraps(args.model):
        if args.cov not in (None, "bootstrap"):
            raise UsageError(f"The only --cov of {dashed(args.model.name)} is bootstrap.")
        if args.cov is None:
            refuse(args, _BOOTSTRAP, "needs --cov bootstrap")
    for name, option in args.model.options.items():
        made_by_wide = name in ("unit", "time") and args.wide is not None
        if option.default is option.empty and getattr(args, name, None) is None and not made_by_wide:
            raise UsageError(f"--model {dashed(args.model.name)} needs {flag(name)}.")
    if args.boost:
        refuse(args, ["save"], "cannot hold boosted trees. Save the fit without --boost")
    if not args.cross_validate:
        refuse(args, ["folds", "blocks", "buffer"], "needs --cross-validate")
    if args.boost:
        from geochoice.post.boosting.trees import lightgbm

        lightgbm()  # say that it is missing before a long fit
    check_map_flags(args)
    explaining.check_flags(args)
    panels.check_flags(args)


def _run_whole(args: Namespace, console: Console, graphs: Sequence[GraphName]) -> None:
    outputs = Outputs(args, console, _FORMATS | explaining.FORMATS, inputs.input_files(args, graphs))
    data = panels.long_rows(inputs.read(args, graphs), args)
    for name, column in given(
        args, ["unit", "time", "chooser", "alternative", "groups", "blocks", "policy", "sample_weight"]
    ).items():
        if isinstance(column, str) and (name, column) != ("blocks", "last"):  # blocks may be meters too
            inputs.require_column(data, column, flag(name))
    for column in args.random or ():
        inputs.require_column(data, column, "--random")
    if args.group_impacts is not None:
        inputs.require_column(data, args.group_impacts, "--group-impacts")
    changes = explaining.read_changes(args, data)
    _check_map_columns(data, args)
    units = inputs.Units(data, args, console, key=args.unit or args.chooser)
    if args.drop_hubs:
        units.drop_hubs(graphs)
    outputs.check_contents(units.layer if args.model.is_panel else units.data)

    options = given(args, args.model.options.keys() & args.model_flags)
    options = {name: None if value is NOTHING else value for name, value in options.items()}
    if (args.cross_validate or args.boost) and args.cov != "bootstrap":  # the seed is for folds and trees
        options.pop("seed", None)
    if args.lag is not None:
        options["lag"] = [units.for_model(graph, cut=True) for graph in args.lag]
    options |= {name: units.for_model(graph) for name, graph in given(args, ["error", "graph"]).items()}
    if args.varying is not None:
        options["varying"] = dict(map(_term_and_groups, args.varying))
    if args.durbin is not None:
        options["durbin"] = args.durbin or True
    with ExitStack() as stack:
        if args.scheduler is not None:
            stack.enter_context(gc.distributed.connect(_client(args)))
        fit = args.model.function(args.formula, units.data, **options)
        if _bootstraps(args.model) and args.cov is not None:
            fit = fit.bootstrap(**given(args, _BOOTSTRAP))
    predictor = fit.boost(**given(args, ["seed"])) if args.boost else fit
    writers = _writers(fit, args, console, predictor)
    writers |= explaining.writers(fit, changes, args, console)
    shown = predictor if args.policy is None else panels.policy_effect(fit, args, console)
    if args.policy is not None:
        writers["report"] = report_writer(shown, args, console)
    outputs.write_result(shown, args, writers, index=args.model.is_panel)


def _run_tiled(args: Namespace, console: Console, graphs: Sequence[GraphName]) -> None:
    if args.model.name not in _TILED_MODELS or args.method not in (None, "ml"):
        raise UsageError(
            "--scheduler fits only the probit with --method ml, poisson, binomial and linear in tiles. For other "
            "models it runs the draws of --cov bootstrap."
        )
    others = [
        name for name in args.model_flags if name not in ("lag", "error", "method", "check", *_TILED_OPTIONS)
    ]
    reason = "cannot be used with --scheduler, whose workers read the GeoParquet layer as it is, in tiles"
    refuse(args, [*others, *inputs.READING, *inputs.SHAPING, "out_layer", "map"], reason)
    if any(map(inputs.is_file, graphs)):
        raise UsageError(
            "With --scheduler each tile builds its own weights. Use queen, rook, knn:6 or band:300."
        )
    if args.out is not None and suffix(args.out) in set(LAYERS) - {".parquet", ".geoparquet"}:
        raise UsageError("With --scheduler, --out names a folder for GeoParquet files.")
    formats = {name: _FORMATS[name] for name in ("report", "table", "save")}
    outputs = Outputs(args, console, formats, inputs.input_files(args, graphs))
    if args.out is not None:
        outputs.keep_out_of(args.out)
    fit = getattr(gc.distributed, args.model.name)(
        args.formula,
        args.path,
        lag=args.lag and [str(graph) for graph in args.lag],
        error=args.error and str(args.error),
        client=_client(args),
        output=args.out,
        overwrite=bool(args.overwrite),
        **given(args, ["tile_size", *_TILED_OPTIONS]),
    )
    writers = _writers(fit, args, console, fit)
    if args.out is not None:
        console.say(f"Wrote {args.out}.")
    outputs.write(writers)


def _term_and_groups(text: str) -> tuple[str, str | None]:
    """A value of ``--varying``. An equals sign within a term's brackets is the term's own."""
    found = re.fullmatch(r"(.+)=([^()\[\]]+)", text)
    return (text, None) if found is None else (found[1].strip(), found[2].strip())


def _client(args: Namespace) -> str | None:
    return None if args.scheduler.lower() == "local" else args.scheduler


def _writers(
    fit: Any, args: Namespace, console: Console, predictor: Any
) -> dict[str, Callable[[Path], object]]:
    """Print the results, and return what writes the files that any fit has. See ``Tables.show``."""
    tables = Tables(fit, args, console)
    tables.show(predictor)
    return {"table": tables.write, "report": report_writer(fit, args, console), "save": fit.save}


def _check_map_columns(data: pd.DataFrame, args: Namespace) -> None:
    results = (args.model.shows if args.policy is None else panels.POLICY_SHOWS).split()
    for name in [*given(args, ["show"]).values(), *(args.tooltip or ())]:
        option = "--show" if name == args.show else "--tooltip"
        if any(fnmatchcase(name, result) for result in results):
            continue
        inputs.require_column(data, name, option, f" The results: {', '.join(results)}.")
        if args.model.is_panel and (
            name == args.unit or data.groupby(args.unit)[name].nunique(dropna=False).max() > 1
        ):
            problem = "labels the areas already" if name == args.unit else "changes from period to period"
            raise gc.InputError(f"{option} names {name!r}, which {problem}. Choose another column.")
