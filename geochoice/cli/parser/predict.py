"""The flags of ``geochoice predict``."""

from __future__ import annotations

from geochoice.cli.parser.base import Commands, FlagGroup, new_command
from geochoice.cli.parser.shared import (
    GRAPH_HELP,
    add_graph_flags,
    add_layer_argument,
    add_memory_flag,
    add_output_flags,
    add_reading_flags,
)
from geochoice.cli.parser.values import graph_name, positive

_EXAMPLES = """
examples:
  geochoice fit roll_2024.shp "built ~ slope" --lag queen --save built.geochoice
  geochoice predict built.geochoice roll_2025.shp --out scored.gpkg --map scored.html

Without --trust, MODEL can run no code of its own choosing. --where is evaluated
as Python.
"""


def add_command(commands: Commands) -> None:
    parser = new_command(
        commands,
        "predict",
        usage="MODEL LAYER [options]",
        summary="apply a saved fit to a layer, and write the results",
        epilog=GRAPH_HELP + _EXAMPLES,
    )
    parser.add_argument("saved", metavar="MODEL", help="a file that --save wrote")
    add_layer_argument(parser)
    flags = FlagGroup(parser, "model")
    flags.switch("--trust", "run any Python that the saved formula holds")
    flags.value("--project", "YEAR", "for a model of change: simulate to this year", type=positive)
    add_output_flags(parser, saves=False)

    flags = FlagGroup(parser, "a panel's rows, as geochoice fit makes them")
    flags.values("--wide", "STUB", "gather wide columns")
    flags.value("--unit", "COLUMN", "the unit of --wide")
    flags.value("--time", "COLUMN", "the name of the period of --wide")
    flags.value("--events", "COLUMN", "make rows from a column of years")
    flags.value("--start", "YEAR", "the first year of --events", type=int)
    flags.value("--end", "YEAR", "the last year of --events", type=int)
    flags.value("--step", "YEARS", "the length of a period of --events (1)", type=int)

    flags = FlagGroup(parser, "the layer's own weights, if the fit's had no recipe")
    flags.value("--lag", "GRAPH", "of the spatial lag; twice for two lags", type=graph_name, action="append")
    flags.value("--error", "GRAPH", "of the spatial error", type=graph_name)
    flags.value("--graph", "GRAPH", "of a model of change", type=graph_name)
    add_memory_flag(add_graph_flags(parser, "--lag"))
    add_reading_flags(parser)
