"""``geochoice predict``."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import geochoice as gc
from geochoice.cli import inputs, panels
from geochoice.cli.console import Console
from geochoice.cli.inputs import given, refuse
from geochoice.cli.outputs import LAYERS, MAPS, PAGES, Outputs, check_map_flags, report_writer
from geochoice.cli.tables import TABLES, Tables

_FORMATS = {"out": LAYERS, "map": MAPS, "report": PAGES, "table": TABLES}


def run(args: Namespace, console: Console) -> None:
    graphs = [graph for graph in (*(args.lag or ()), args.error, args.graph) if graph is not None]
    check_map_flags(args)
    panels.check_row_flags(args)
    if args.wide is None:
        refuse(args, ["unit", "time"], "names a column that --wide makes. Other rows keep the fit's names")
    inputs.check_graph_flags(args, graphs)
    if args.lag is None:
        refuse(args, ["plans"], "cuts the links of a spatial lag, so it needs --lag")
    outputs = Outputs(args, console, _FORMATS, [(args.saved, None), *inputs.input_files(args, graphs)])
    with inputs.memory_limit(args.memory_limit):
        fit = gc.load(args.saved, trust=bool(args.trust))
        if not hasattr(fit, "project"):
            refuse(args, ["project"], "applies only to a fit that geochoice change saved")
        args.formula = fit.formula  # these two are flags of a fit, which making a panel's rows reads
        args.policy = None
        data = panels.long_rows(inputs.read(args, graphs), args)
        units = inputs.Units(data, args, console, key=fit._key_column)
        if args.drop_hubs:
            units.drop_hubs(graphs)
        outputs.check_contents(units.data)
        weights: dict[str, Any] = {
            name: units.for_model(graph) for name, graph in given(args, ["error", "graph"]).items()
        }
        if args.lag is not None:
            weights["lag"] = [units.for_model(graph, cut=True) for graph in args.lag]
        result = fit.apply(units.data, **weights)
        tables = Tables(result, args, console)
        tables.show(result)
        if result._has_outcomes:
            console.table("Scores on this layer's outcomes", result.score())
        writers: dict[str, Any] = {"table": tables.write}
        if args.project is not None:
            result = result.project(args.project)
            console.say(repr(result))
        writers["report"] = report_writer(result, args, console)
        outputs.write_result(result, args, writers)
