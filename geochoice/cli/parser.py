"""The commands, their flags and their help. A flag that is not given is None, so the library's default holds."""

from __future__ import annotations

import argparse
import ast
import math
import re
from collections.abc import Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, NoReturn

import geochoice as gc
from geochoice.cli.console import UsageError, dashed
from geochoice.models.registry import MODELS

if TYPE_CHECKING:
    from geochoice.weights._spec import GraphSpec

NOTHING = object()  # "none" as typed, since None is a flag that was not given

_GRAPHS = """\
a GRAPH is one of:
  queen, rook   polygons that touch; queen:20 also links those up to 20 m apart
  knn:6         each unit's 6 nearest neighbors
  band:300      all units within 300 m
  FILE          a .gal or .gwt file, matched to the rows by --id
"""
_EXAMPLES = """\
examples:
  geochoice demo
  geochoice weights parcels.shp queen:20
  geochoice fit parcels.shp "built ~ np.log(area)" --lag queen:20 --map fit.html

--help after a command lists its options.
"""
_FIT_EXAMPLES = """
examples:
  geochoice fit parcels.shp "built ~ np.log(area) + C(zoning)" --lag queen:20 \\
      --field --out fit.gpkg --map fit.html --report report.html
  geochoice fit districts.shp "adopted ~ owners" --lag queen --plans plans.shp
  geochoice fit parcels.shp "built ~ slope" --join roll.xlsx --on pid --error knn:6
  geochoice fit parcels.shp "land_use ~ slope" --model mlogit --lag knn:6
  geochoice fit counties.shp "HR ~ UE" --model clustered-effects --wide HR UE

FORMULA and --where are evaluated as Python. Never take them from someone whom
you do not trust.
"""
_CHANGE_EXAMPLES = """
examples:
  geochoice change cells.gpkg "s(slope)" --dates 1985=use85 1991=use91 \\
      --project 1999 --validate use99 --out future.gpkg --map future.html
  geochoice change parcels.shp "slope" --year-built built --dates 2000 2010 2020 \\
      --graph queen:20 --project 2035 --frozen "park == 1" --demand built=2.5e6

FORMULA, --where, --frozen and --set are evaluated as Python. Never take them
from someone whom you do not trust.
"""
_WEIGHTS_EXAMPLES = """
examples:
  geochoice weights parcels.shp queen:20 --map neighbors.html
  geochoice weights districts.shp queen --plans plans.shp --id code --out w.gal
  geochoice weights w.gal
"""


def graph_name(text: str) -> GraphSpec | str:
    """A rule such as knn:6, or the path of a weights file."""
    from geochoice.weights._spec import GraphSpec  # it loads slow libraries, which --help does without

    if text.lower().endswith((".gal", ".gwt", ".kwt")):
        return text
    try:
        return GraphSpec.parse(text)
    except gc.InputError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a graph. Use queen, rook, queen:20 (a tolerance in meters), knn:6 (a number of "
            "neighbors), band:300 (a radius in meters), or a .gal or .gwt file"
        ) from None


def _positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero")
    return value


def _literal(text: str) -> Any:
    """A number, True, False, None or a list, as in Python. Anything else is text."""
    try:
        return NOTHING if text.lower() == "none" else ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def _limit(text: str) -> Any:
    try:
        return NOTHING if text.lower() == "none" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'none'") from None


def _code(text: str) -> str | dict[str, str]:
    column, _, code = text.rpartition("=")
    return {column: code} if column else text


def _blocks(text: str) -> float | str:
    return _positive(text) if re.fullmatch(r"-?[\d.]+(e\d+)?", text) else text


def _tree(text: str) -> Any:
    """Nested pairs of classes. A name needs quotes only if it has a comma or a bracket."""

    def quoted(found: re.Match[str]) -> str:
        word = found[0].strip()
        return word if re.fullmatch(r"['\"].*|-?(0|[1-9]\d*)(\.\d+)?", word) else repr(word)

    try:
        tree = ast.literal_eval(re.sub(r"'[^']*'|\"[^\"]*\"|[^][(),\s][^][(),]*", quoted, text.strip()))
    except (ValueError, SyntaxError):
        tree = None
    if not isinstance(tree, tuple | list):
        raise argparse.ArgumentTypeError(f'{text!r} is not nested pairs, such as "(vacant, (house, shop))"')
    return tree


class _Parser(argparse.ArgumentParser):
    """Mistakes give one line, without the page of usage."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=_Formatter, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse would take -3.4e38 for a flag

    def error(self, message: str) -> NoReturn:
        message = message.removeprefix("argument ")
        raise UsageError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, extra = super().parse_known_args(args, namespace)
        if extra and self.get_default("model_flags"):
            self._add_options(getattr(parsed, "model", None) or "probit")
            parsed, extra = super().parse_known_args(args, namespace)
        if flags := [word.partition("=")[0] for word in extra if word.startswith("--")]:
            close = get_close_matches(flags[0], self._option_string_actions, n=1, cutoff=0.7)
            self.error(f"there is no option {flags[0]}" + (f"; the nearest is {close[0]}" if close else ""))
        if extra:
            self.error(f"{extra[0]!r} was not expected. Put quotes around a formula, or a name with spaces")
        return parsed, extra

    def _add_options(self, model: str) -> None:
        """Flags for the options that the help does not describe, from the model's signature."""
        flags = _Flags(self, model, for_model=True)
        described = {action.dest for action in self._actions}
        for name, option in MODELS[model.replace("-", "_")].options.items():
            if name in described or name == "areas":  # a frame, whose place --join takes
                continue
            if isinstance(option.default, bool):
                flags.switch(f"--{'no-' * option.default}{dashed(name)}", "")
            else:
                flags.value(f"--{dashed(name)}", "VALUE", "", type=_literal)


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def __init__(self, prog: str) -> None:
        super().__init__(prog, max_help_position=26)


class _Once(argparse.Action):
    """A second value would silently take the place of the first."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(f"{option_string} is given twice")
        setattr(namespace, self.dest, values)


class _Flags:
    """One heading of the help. Flags ``for_model`` go to the model's option of the same name."""

    def __init__(self, parser: argparse.ArgumentParser, title: str, *, for_model: bool = False) -> None:
        self._group = parser.add_argument_group(title)
        self._names = parser.get_default("model_flags") if for_model else []

    def add(self, flag: str, **options: Any) -> None:
        self._names.append(self._group.add_argument(flag, **options).dest)

    def value(self, flag: str, metavar: str, text: str, **options: Any) -> None:
        self.add(flag, metavar=metavar, help=text, **{"action": _Once, **options})

    def values(self, flag: str, metavar: str, text: str, nargs: str = "+", **options: Any) -> None:
        self.value(flag, metavar, text, nargs=nargs, action="extend", **options)

    def switch(self, flag: str, text: str) -> None:
        name = flag.removeprefix("--").removeprefix("no-").replace("-", "_")
        self.add(flag, dest=name, action="store_const", const=not flag.startswith("--no-"), help=text)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="geochoice", description="Spatial discrete choice models on GIS layers.", epilog=_EXAMPLES
    )
    parser.add_argument("--version", action="version", version=f"geochoice {gc.__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def command(name: str, usage: str, text: str, epilog: str | None = None) -> argparse.ArgumentParser:
        about = f"{text[0].upper()}{text[1:]}."
        sub = commands.add_parser(
            name, usage=f"%(prog)s {usage}", help=text, description=about, epilog=epilog
        )
        sub.add_argument("--debug", action="store_true", help="show the traceback of an error")
        return sub

    _fit(
        command(
            "fit",
            "LAYER FORMULA [options]",
            "fit a model to a layer, and write the results",
            _GRAPHS + _FIT_EXAMPLES,
        )
    )
    _change(
        command(
            "change",
            "LAYER FORMULA --dates YEAR=COLUMN ... [options]",
            "fit land-use change between dates, project it and validate it",
            _GRAPHS + _CHANGE_EXAMPLES,
        )
    )
    _weights(
        command(
            "weights",
            "LAYER [GRAPH] [options]",
            "describe a neighbor graph, and export it",
            _GRAPHS + _WEIGHTS_EXAMPLES,
        )
    )
    demo = command("demo", "[FOLDER]", "fit a simulated town, and write a GeoPackage and a map")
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


def _fit(parser: argparse.ArgumentParser) -> None:
    _layer(parser)
    parser.add_argument(
        "formula", metavar="FORMULA", help='in quotes, such as "built ~ np.log(area) + C(zoning)"'
    )

    parser.set_defaults(model_flags=[])
    models = [dashed(name) for name in MODELS]
    _Flags(parser, "model").value(
        "--model", "NAME", f"{', '.join(models)} (probit)", choices=models, type=lambda x: dashed(x.lower())
    )

    flags = _Flags(parser, "spatial terms", for_model=True)
    flags.value(
        "--lag", "GRAPH", "weights of a spatial lag; twice for two lags", type=graph_name, action="append"
    )
    flags.value("--error", "GRAPH", "weights of a spatial error (probit)", type=graph_name)
    flags.values("--durbin", "TERM", "add the neighbors' means of these terms, or of all", nargs="*")
    flags.value(
        "--field",
        "SPACING",
        "add a regional field, with knots this many meters apart",
        nargs="?",
        const=True,
        type=_positive,
    )
    flags.value("--random", "COLUMN", "add a random intercept for each value of a column")
    flags.switch("--no-standardize", "do not scale each row of weights to sum to one")

    flags = _Flags(parser, "checks", for_model=True)
    flags.switch("--check", "test whether the model suits the data, and say what to fit next")
    flags.switch("--cross-validate", "score predictions for held-out units")
    flags = _Flags(parser, "with --cross-validate")
    flags.value("--folds", "N", "the number of folds (5)", type=int)
    flags.value(
        "--blocks", "METERS", "hold out squares of this size, or the groups of a column", type=_blocks
    )

    _results(parser)
    _graphs(parser, "--lag")
    _reading(parser)

    flags = _Flags(parser, "methods", for_model=True)
    flags.value(
        "--method", "NAME", "ml (default for probit), pairwise, marginal (for logit), gmm, lgmm, algmm"
    )
    flags.value("--gmm", "STEP", "one-step (default), two-step or optimal")
    flags.value(
        "--instrument-lags", "N", "the highest power of the weights among the instruments (2)", type=int
    )
    flags.value("--pairs", "WHICH", "for pairwise: all (default) or disjoint")
    flags.value("--error-process", "NAME", "ar (default), ma or constant")

    flags = _Flags(parser, "standard errors", for_model=True)
    flags.value("--cov", "KIND", "hac, robust, cluster or bootstrap")
    flags.value("--bandwidth", "METERS", "the reach of hac", type=_positive)
    flags.value("--groups", "COLUMN", "the clusters")
    flags.value("--draws", "N", "the bootstrap's draws (200)", type=int)
    flags.value("--seed", "N", "the seed of the bootstrap and of the folds (0)", type=int)
    flags.value("--n-jobs", "N", "the bootstrap's processes; -1 for all cores", type=int)

    flags = _Flags(parser, "mlogit", for_model=True)
    flags.value("--base", "CLASS", "the class whose coefficients are zero")
    flags.value("--chooser", "COLUMN", "for long data: whose row it is")
    flags.value("--alternative", "COLUMN", "for long data: which alternative the row describes")
    flags.value("--scale", "KIND", "total (default) or own")

    flags = _Flags(parser, "tobit and sequential-probit", for_model=True)
    flags.value("--left", "LIMIT", "where the outcome is censored from below (0), or none", type=_limit)
    flags.value("--right", "LIMIT", "where it is censored from above (none)", type=_limit)
    flags.value("--tree", "PAIRS", 'the order of choices, as "(vacant, (house, shop))"', type=_tree)

    flags = _Flags(parser, "clustered-effects and car-effects", for_model=True)
    flags.value("--unit", "COLUMN", "the area of each row")
    flags.value("--time", "COLUMN", "the period of each row")
    flags.values("--wide", "STUB", "gather wide columns: HR for HR60, HR70, ...; or FP:60=FP59,70=FP69")
    flags.value("--graph", "GRAPH", "which areas are neighbors (queen)", type=graph_name)
    flags.switch("--period-effects", "add a dummy for each period")
    flags.value("--search", "WAY", "forward (default) or backward")
    flags.value("--criterion", "NAME", "loo (default), bic (fewer clusters) or border (for large maps)")
    flags.value("--n-clusters", "N", "find this many clusters", type=int)
    flags.switch("--no-contiguous", "let a cluster be in several pieces")

    flags = _Flags(parser, "large layers")
    flags.value(
        "--scheduler",
        "ADDRESS",
        "a Dask scheduler, or 'local'. It fits a probit on GeoParquet in tiles, and --out is a folder. With "
        "--cov bootstrap it runs the draws of any model instead",
    )
    flags.value("--tile-size", "N", "units in a tile (200000)", type=int)
    _memory(flags)


def _change(parser: argparse.ArgumentParser) -> None:
    _layer(parser)
    parser.add_argument(
        "formula", metavar="FORMULA", help='the regressors alone, such as "slope + C(zoning)"'
    )
    flags = _Flags(parser, "model")
    flags.values(
        "--dates", "DATE", "YEAR=COLUMN for each date, or years alone with --year-built", required=True
    )
    flags.value("--year-built", "COLUMN", "the year in which each unit was built, missing if it is not")
    flags.value("--graph", "GRAPH", "which units are neighbors (queen)", type=graph_name)
    flags.values("--distances", "METERS", "also count the classes within these", nargs="*", type=_positive)
    flags.value("--field", "SPACING", "the meters between the regional field's knots", type=_positive)
    flags.switch("--no-field", "fit no regional field")
    flags.value("--carry", "SHARE", "how much of the field lasts (estimated; 0.5 with two dates)", type=float)

    flags = _Flags(parser, "projection")
    flags.value(
        "--project", "YEAR", "simulate to this year; --out and --map then show the projection", type=_positive
    )
    flags.values("--demand", "CLASS=AREA", "a class's whole area in that year, in square meters")
    flags.value("--frozen", "TEST", "units that keep their class, such as \"zoning == 'park'\"")
    flags.values("--set", "COLUMN=VALUE", 'change a regressor: a column, or as in "km=km / 2"')
    flags.value("--draws", "N", "the futures to simulate (100)", type=int)
    flags.value("--seed", "N", "their seed (0)", type=int)
    flags.value("--validate", "COLUMN", "compare with the classes observed in that year")
    flags.value("--to", "CLASS", "validate only the gain of this class")
    flags.value("--verdicts", "FILE", "a map of hits, misses and false alarms")

    _results(parser)
    _memory(_graphs(parser, "--graph"))
    _reading(parser)


def _results(parser: argparse.ArgumentParser) -> None:
    flags = _Flags(parser, "output")
    flags.value("--out", "FILE", "the layer with the results: .gpkg, .shp, .geojson, .parquet, .csv or .xlsx")
    flags.value("--out-layer", "NAME", "the layer of a GeoPackage to write; the others are kept")
    flags.value("--map", "FILE", "a map: interactive as .html, static as .png, .pdf or .svg")
    flags.value("--show", "COLUMN", "what the map opens on, such as resid")
    flags.values("--tooltip", "COLUMN", "columns to show under the pointer")
    flags.switch("--basemap", "put a street map under the map; it needs the network")
    flags.value("--report", "FILE", "one .html page: summary, diagnostics, impacts, calibration and map")
    flags.value(
        "--table", "FILE", "the estimates and any --impacts: .csv, .xlsx, .parquet, .tex, .html, .md or .txt"
    )
    flags.value(
        "--impacts",
        "BY",
        "print average impacts, by term (default) or variable",
        nargs="?",
        const="term",
        choices=("term", "variable"),
    )
    flags.switch("--overwrite", "replace outputs that exist; an input is never replaced")


def _weights(parser: argparse.ArgumentParser) -> None:
    _layer(parser, "; or a .gal or .gwt file to describe")
    parser.add_argument("graph", metavar="GRAPH", nargs="?", type=graph_name, help="queen by default")
    flags = _Flags(parser, "output")
    flags.value("--out", "FILE", "the graph: .gal (neighbors) or .gwt (neighbors and weights)")
    flags.value("--map", "FILE", "a map of neighbor counts and islands: .html, .png, .pdf or .svg")
    flags.switch("--overwrite", "replace outputs that exist; an input is never replaced")
    _memory(_graphs(parser, "GRAPH"))
    _reading(parser)


def _layer(parser: argparse.ArgumentParser, more: str = "") -> None:
    formats = "a shapefile, GeoPackage, GeoJSON, GeoParquet, geodatabase, CSV, xlsx or zip file"
    parser.add_argument("path", metavar="LAYER", help=formats + more)


def _memory(flags: _Flags) -> None:
    flags.value("--memory-limit", "GB", "refuse work that needs more (half of the memory)", type=_positive)


def _graphs(parser: argparse.ArgumentParser, cut: str) -> _Flags:
    flags = _Flags(parser, "weights")
    flags.value("--id", "COLUMN", "the units' ids, for .gal and .gwt files, messages and maps")
    flags.value(
        "--plans",
        "FILE",
        f"cut the links of {cut} between units that share a plan: a polygon layer, or a column",
    )
    flags.value("--plans-layer", "NAME", "the layer of --plans, where the file has several")
    flags.value("--plans-crs", "CRS", "the CRS of --plans, where the file states none")
    flags.value(
        "--min-share", "SHARE", "the least share of a unit's area that puts it in a plan (0)", type=float
    )
    flags.value("--by", "COLUMN", "link only rows with the same value, such as a year")
    flags.switch("--inverse-distance", "weight links by 1 / distance")
    flags.add(
        "--binary",
        action=argparse.BooleanOptionalAction,
        help="give each link of a .gwt file the weight 1, or its number",
    )
    flags.switch("--drop-hubs", "leave out units with very many neighbors, such as roads")
    return flags


def _reading(parser: argparse.ArgumentParser) -> None:
    flags = _Flags(parser, "reading")
    flags.value("--layer", "NAME", "the layer, where the file has several")
    flags.value("--crs", "CRS", "the CRS, where the file states none, such as EPSG:4326")
    flags.value("--where", "TEST", "keep only these rows, such as \"area > 50 and use != 'road'\"")
    flags.value("--join", "FILE", "add the columns, or the geometry, of a second file")
    flags.values("--on", "KEY", "the key column of the join; two names if they differ")
    flags.value("--x", "COLUMN", "a table's longitude or easting")
    flags.value("--y", "COLUMN", "a table's latitude or northing")
    flags.value("--wkt", "COLUMN", "a table's geometry as text")
    flags.switch("--no-geometry", "read a plain table")
    flags.value("--sheet", "NAME", "the sheet of a workbook")
    flags.value("--encoding", "NAME", "the code page, such as cp1252")
    flags.value(
        "--sep",
        "CHARACTER",
        "a table's separator, or 'tab'",
        type=lambda sep: "\t" if sep in ("tab", r"\t") else sep,
    )
    flags.value("--decimal", "MARK", "a table's decimal mark, '.' or ','")
    flags.value("--header", "ROW", "the row with the column names, counted from 1", type=int)
    flags.values("--text", "COLUMN", "columns of a table to keep as text")
    flags.values(
        "--na", "CODE", "values that mean no data, such as -9999; slope=-1 for one column", type=_code
    )
