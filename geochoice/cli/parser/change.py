"""The flags of ``geochoice change``."""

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
from geochoice.cli.parser.values import (
    graph_name,
    positive,
)

_EXAMPLES = """
examples:
  geochoice change cells.gpkg "s(slope)" --dates 1985=use85 1991=use91 \\
      --project 1999 --validate use99 --out future.gpkg --map future.html
  geochoice change parcels.shp "slope" --year-built built --dates 2000 2010 2020 \\
      --graph queen:20 --project 2035 --frozen "park == 1" --demand built=2.5e6

FORMULA, --where, --frozen and --set are evaluated as Python. Never take them
from someone whom you do not trust.
"""


def add_command(commands: Commands) -> None:
    parser = new_command(
        commands,
        "change",
        usage="LAYER FORMULA --dates YEAR=COLUMN ... [options]",
        summary="fit land-use change between dates, project it and validate it",
        epilog=GRAPH_HELP + _EXAMPLES,
    )
    add_layer_argument(parser)
    parser.add_argument(
        "formula", metavar="FORMULA", help='the regressors alone, such as "slope + C(zoning)"'
    )
    flags = FlagGroup(parser, "model")
    flags.values(
        "--dates", "DATE", "YEAR=COLUMN for each date, or years alone with --year-built", required=True
    )
    flags.value("--year-built", "COLUMN", "the year in which each unit was built, missing if it is not")
    flags.values("--changing", "NAME:YEAR=COLUMN", "a regressor's column at each date, as in price:1985=p85")
    flags.value("--graph", "GRAPH", "which units are neighbors (queen)", type=graph_name)
    flags.values("--distances", "METERS", "also count the classes within these", nargs="*", type=positive)
    flags.value("--field", "SPACING", "the meters between the regional field's knots", type=positive)
    flags.switch("--no-field", "fit no regional field")
    flags.value("--carry", "SHARE", "how much of the field lasts (estimated; 0.5 with two dates)", type=float)

    flags = FlagGroup(parser, "projection")
    flags.value(
        "--project", "YEAR", "simulate to this year; --out and --map then show the projection", type=positive
    )
    flags.values("--demand", "CLASS=AREA", "a class's whole area in that year, in square meters")
    flags.value("--frozen", "TEST", "units that keep their class, such as \"zoning == 'park'\"")
    flags.values("--set", "COLUMN=VALUE", 'change a regressor: a column, or as in "km=km / 2"')
    flags.value("--draws", "N", "the futures to simulate (100)", type=int)
    flags.value("--seed", "N", "their seed (0)", type=int)
    flags.value("--validate", "COLUMN", "compare with the classes observed in that year")
    flags.value("--to", "CLASS", "validate only the gain of this class")
    flags.value("--verdicts", "FILE", "a map of hits, misses and false alarms")

    add_output_flags(parser)
    add_memory_flag(add_graph_flags(parser, "--graph"))
    add_reading_flags(parser)
