"""The arguments and flags that several commands have."""

from __future__ import annotations

import argparse

from geochoice.cli.parser.base import FlagGroup
from geochoice.cli.parser.values import (
    label,
    nodata_code,
    positive,
)

GRAPH_HELP = """\
a GRAPH is one of:
  queen, rook   polygons that touch; queen:20 also links those up to 20 m apart
  knn:6         each unit's 6 nearest neighbors
  band:300      all units within 300 m
  FILE          a .gal or .gwt file, matched to the rows by --id
"""


def add_output_flags(parser: argparse.ArgumentParser, *, saves: bool = True) -> None:
    """``saves`` says whether the command makes a fit that can be saved."""
    flags = FlagGroup(parser, "output")
    flags.value("--out", "FILE", "the layer with the results: .gpkg, .shp, .geojson, .parquet, .csv or .xlsx")
    flags.value("--out-layer", "NAME", "the layer of a GeoPackage to write; the others are kept")
    flags.value("--map", "FILE", "a map: interactive as .html, static as .png, .pdf or .svg")
    flags.value("--show", "COLUMN", "what the map opens on, such as resid")
    flags.values("--tooltip", "COLUMN", "columns to show under the pointer")
    flags.values("--labels", "NAME=WORDS", "the reader's words for variables and columns", type=label)
    flags.value("--title", "TEXT", "a heading for the map and the report")
    flags.value("--period", "PERIOD", "the period that maps show (the last) and that --out holds (all)")
    flags.switch("--basemap", "put a street map under the map; it needs the network")
    flags.value("--report", "FILE", "one .html page: the findings in sentences, the map and the tables")
    flags.values("--notes", "TEXT", "your own paragraphs for the report")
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
    if saves:
        flags.value("--save", "FILE", "the fit, as a .geochoice file for geochoice predict")
    flags.switch("--overwrite", "replace outputs that exist; an input is never replaced")


def add_layer_argument(parser: argparse.ArgumentParser, more: str = "") -> None:
    """The first argument. ``more`` is added to its help."""
    formats = "a shapefile, GeoPackage, GeoJSON, GeoParquet, geodatabase, CSV, xlsx or zip file"
    parser.add_argument("path", metavar="LAYER", help=formats + more)


def add_memory_flag(flags: FlagGroup) -> None:
    flags.value("--memory-limit", "GB", "refuse work that needs more (half of the memory)", type=positive)


def add_graph_flags(parser: argparse.ArgumentParser, cut: str) -> FlagGroup:
    """The heading "weights". ``cut`` names the argument whose links ``--plans`` cuts."""
    flags = FlagGroup(parser, "weights")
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


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    flags = FlagGroup(parser, "reading")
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
        "--na", "CODE", "values that mean no data, such as -9999; slope=-1 for one column", type=nodata_code
    )
