"""The commands, their flags and their help. A flag that is not given is None, so the library's default holds."""

from __future__ import annotations

import argparse
from collections.abc import Sequence

import geochoice as gc
from geochoice.cli.parser import change, fit, predict, weights
from geochoice.cli.parser.base import Parser, new_command

_EXAMPLES = """\
examples:
  geochoice demo
  geochoice weights parcels.shp queen:20
  geochoice fit parcels.shp "built ~ np.log(area)" --lag queen:20 --map fit.html

--help after a command lists its options.
"""


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """The command and its flags, from ``argv`` or else from the process's own arguments."""
    parser = Parser(
        prog="geochoice", description="Spatial discrete choice models on GIS layers.", epilog=_EXAMPLES
    )
    parser.add_argument("--version", action="version", version=f"geochoice {gc.__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    fit.add_command(commands)
    change.add_command(commands)
    predict.add_command(commands)
    weights.add_command(commands)
    demo = new_command(
        commands, "demo", usage="[FOLDER]", summary="fit a simulated town, and write a GeoPackage and a map"
    )
    demo.add_argument(
        "folder",
        metavar="FOLDER",
        nargs="?",
        default="geochoice-demo",
        help="where to write (geochoice-demo)",
    )
    args = parser.parse_args(argv)
    if args.command is None:
        parser.print_help()
        parser.exit(2)
    return args
