"""The flags of ``geochoice weights``."""

from __future__ import annotations

from geochoice.cli.parser.base import Commands, FlagGroup, new_command
from geochoice.cli.parser.shared import (
    GRAPH_HELP,
    add_graph_flags,
    add_layer_argument,
    add_memory_flag,
    add_reading_flags,
)
from geochoice.cli.parser.values import (
    graph_name,
)

_EXAMPLES = """
examples:
  geochoice weights parcels.shp queen:20 --map neighbors.html
  geochoice weights districts.shp queen --plans plans.shp --id code --out w.gal
  geochoice weights w.gal
"""


def add_command(commands: Commands) -> None:
    parser = new_command(
        commands,
        "weights",
        usage="LAYER [GRAPH] [options]",
        summary="describe a neighbor graph, and export it",
        epilog=GRAPH_HELP + _EXAMPLES,
    )
    add_layer_argument(parser, "; or a .gal or .gwt file to describe")
    parser.add_argument("graph", metavar="GRAPH", nargs="?", type=graph_name, help="queen by default")
    flags = FlagGroup(parser, "output")
    flags.value("--out", "FILE", "the graph: .gal (neighbors) or .gwt (neighbors and weights)")
    flags.value("--map", "FILE", "a map of neighbor counts and islands: .html, .png, .pdf or .svg")
    flags.switch("--overwrite", "replace outputs that exist; an input is never replaced")
    add_memory_flag(add_graph_flags(parser, "GRAPH"))
    add_reading_flags(parser)
