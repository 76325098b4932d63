"""``geochoice weights``."""

from __future__ import annotations

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import geochoice as gc
from geochoice.cli import inputs
from geochoice.cli.console import Console, UsageError
from geochoice.cli.outputs import MAPS, Outputs, save_map, suffix
from geochoice.cli.parser.values import graph_name

_FORMATS = {"out": (".gal", ".gwt"), "map": MAPS}


def run(args: Namespace, console: Console) -> None:
    alone = suffix(args.path) in (".gal", ".gwt", ".kwt")
    name = graph_name(args.path) if alone else args.graph or graph_name("queen")
    if alone:
        advice = f"needs a layer. Name it first, as in: geochoice weights LAYER {args.path}"
        inputs.refuse(args, [*inputs.READING, "where", "plans", "drop_hubs", "map"], advice)
        if args.graph is not None:
            raise UsageError(f"The layer comes first, as in: geochoice weights LAYER {args.path}")
    inputs.check_graph_flags(args, [name])
    outputs = Outputs(args, console, _FORMATS, inputs.input_files(args, [name]))
    with inputs.memory_limit(args.memory_limit):
        if alone:
            layer = None
            graph = gc.weights.read(args.path, binary=args.binary)
        else:
            units = inputs.Units(inputs.read(args, [name]), args, console)
            if args.drop_hubs:
                units.drop_hubs([name])
            layer = units.layer
            graph = units.graph(name, cut=True)
    description = gc.weights.describe(graph)
    console.say(description.table)  # without the advice on tolerance, which the builder has given
    outputs.write(
        {"out": partial(gc.weights.write, graph, key=args.id), "map": partial(_map, layer, description)}
    )


def _map(layer: Any, description: Any, path: Path) -> None:
    from geochoice.maps import Theme, interactive_map, static_map

    counts, component = (
        series.reindex(layer.index).to_numpy() for series in (description.neighbors, description.component)
    )
    part = np.select([counts == 0, component == 0], ["Island", "Largest component"], "Other components")
    frame = layer[[layer.active_geometry_name]].assign(neighbors=counts, part=part, component=component)
    themes = [Theme("neighbors", "Neighbors", "sequential"), Theme("part", "Islands and components")]
    save_map(
        path,
        partial(interactive_map, frame, themes, tooltip=["component"]),
        partial(static_map, frame, themes[0]),
    )
