"""The flags of ``geochoice fit``."""

from __future__ import annotations

import argparse

from geochoice.cli.console import dashed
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
    change,
    choice_tree,
    graph_name,
    limit,
    positive,
    size_or_column,
)
from geochoice.models.registry import MODELS

_EXAMPLES = """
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


def add_command(commands: Commands) -> None:
    parser = new_command(
        commands,
        "fit",
        usage="LAYER FORMULA [options]",
        summary="fit a model to a layer, and write the results",
        epilog=GRAPH_HELP + _EXAMPLES,
    )
    add_layer_argument(parser)
    parser.add_argument(
        "formula", metavar="FORMULA", help='in quotes, such as "built ~ np.log(area) + C(zoning)"'
    )

    parser.set_defaults(model_flags=[])
    models = [dashed(name) for name in MODELS]
    FlagGroup(parser, "model").value(
        "--model", "NAME", f"{', '.join(models)} (probit)", choices=models, type=lambda x: dashed(x.lower())
    )

    _add_spatial_flags(parser)
    _add_time_flags(parser)
    _add_check_flags(parser)
    _add_explaining_flags(parser)
    add_output_flags(parser)
    add_graph_flags(parser, "--lag")
    add_reading_flags(parser)
    _add_estimation_flags(parser)
    _add_flags_of_single_models(parser)
    _add_large_layer_flags(parser)


def _add_spatial_flags(parser: argparse.ArgumentParser) -> None:
    flags = FlagGroup(parser, "spatial terms", for_model=True)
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
        type=positive,
    )
    flags.value(
        "--random", "COLUMN", "add a random intercept for each value; repeat for more", action="append"
    )
    flags.values("--varying", "TERM", "let a coefficient vary over the map, or as TERM=COLUMN by group")
    flags.switch("--no-standardize", "do not scale each row of weights to sum to one")


def _add_time_flags(parser: argparse.ArgumentParser) -> None:
    flags = FlagGroup(parser, "time", for_model=True)
    flags.value("--time", "COLUMN", "the period of each row")
    flags.value("--unit", "COLUMN", "the parcel or area of each row")
    flags.values("--wide", "STUB", "gather wide columns: HR for HR60, HR70, ...; or FP:60=FP59,70=FP69")
    flags.value("--events", "COLUMN", "make rows with the outcome 'event' from a column of years")
    flags.switch("--once", "a unit leaves after its first 1")
    flags.value(
        "--neighbors-before",
        "GRAPH",
        "add the neighbors' mean outcome in the period before",
        nargs="?",
        const=True,
    )
    flags.switch("--no-period-effects", "give the periods no effects of their own")
    flags.value(
        "--policy", "COLUMN", "estimate and show the effect of this 0/1 column; with --events, of start years"
    )
    flags = FlagGroup(parser, "with --events or --policy")
    flags.value("--start", "YEAR", "the first year of --events", type=int)
    flags.value("--end", "YEAR", "the last year of --events", type=int)
    flags.value("--step", "YEARS", "the length of a period of --events (1)", type=int)
    flags.value("--policy-buffer", "METERS", "estimate the spillover this near to treated units", type=float)


def _add_check_flags(parser: argparse.ArgumentParser) -> None:
    flags = FlagGroup(parser, "checks", for_model=True)
    flags.switch("--check", "test whether the model suits the data, and say what to fit next")
    flags.switch("--cross-validate", "score predictions for held-out units")
    flags.switch("--boost", "add boosted trees, for --out, --map and --cross-validate")
    flags = FlagGroup(parser, "with --cross-validate")
    flags.value("--folds", "N", "the number of folds (5)", type=int)
    flags.value(
        "--blocks",
        "METERS",
        "hold out squares of this size, a column's groups, or the 'last' period",
        type=size_or_column,
    )
    flags.value("--buffer", "METERS", "also hide the outcomes this near to held-out units", type=float)


def _add_explaining_flags(parser: argparse.ArgumentParser) -> None:
    flags = FlagGroup(parser, "explaining", for_model=True)
    flags.switch("--importance", "print the rise in log loss without each variable")
    flags.switch("--test-terms", "print a test of each whole term")
    flags.value("--group-impacts", "COLUMN", "print average impacts for each value of a column")
    flags.value("--explain", "FILE", "write what each variable adds to each unit's prediction, or a picture")
    flags.value("--unit-impacts", "FILE", "write what changing each unit alone would do, or a map of it")
    flags = FlagGroup(parser, "with --unit-impacts or --explain")
    flags.values("--change", "CHANGE", "such as zoning=mixed, slope-=1 or 'area*=2'", type=change)
    flags.value("--of", "CLASS", "one class, in place of all; for a tobit, uncensored")


def _add_estimation_flags(parser: argparse.ArgumentParser) -> None:
    flags = FlagGroup(parser, "methods", for_model=True)
    flags.value("--sample-weight", "COLUMN", "the number of units that each sampled row stands for")
    flags.value(
        "--method", "NAME", "ml (default for probit), pairwise, marginal (for logit), gmm, lgmm, algmm"
    )
    flags.value("--gmm", "STEP", "one-step (default), two-step or optimal")
    flags.value(
        "--instrument-lags", "N", "the highest power of the weights among the instruments (2)", type=int
    )
    flags.value("--pairs", "WHICH", "for pairwise: all (default) or disjoint")
    flags.value("--error-process", "NAME", "ar (default), ma or constant")

    flags = FlagGroup(parser, "standard errors", for_model=True)
    flags.value("--cov", "KIND", "hac, robust, cluster or bootstrap")
    flags.value("--bandwidth", "METERS", "the reach of hac", type=positive)
    flags.value("--groups", "COLUMN", "the clusters")
    flags.value("--draws", "N", "the bootstrap's draws (200)", type=int)
    flags.value("--seed", "N", "the seed of the bootstrap and of the folds (0)", type=int)
    flags.value("--n-jobs", "N", "the bootstrap's processes; -1 for all cores", type=int)


def _add_flags_of_single_models(parser: argparse.ArgumentParser) -> None:
    flags = FlagGroup(parser, "mlogit", for_model=True)
    flags.value("--base", "CLASS", "the class whose coefficients are zero")
    flags.value("--chooser", "COLUMN", "for long data: whose row it is")
    flags.value("--alternative", "COLUMN", "for long data: which alternative the row describes")
    flags.value("--scale", "KIND", "total (default) or own")

    flags = FlagGroup(parser, "tobit and sequential-probit", for_model=True)
    flags.value("--left", "LIMIT", "where the outcome is censored from below (0), or none", type=limit)
    flags.value("--right", "LIMIT", "where it is censored from above (none)", type=limit)
    flags.value("--tree", "PAIRS", 'the order of choices, as "(vacant, (house, shop))"', type=choice_tree)

    flags = FlagGroup(parser, "poisson and binomial", for_model=True)
    flags.value("--exposure", "COLUMN", "what the counts are per, such as lots", type=size_or_column)
    flags.value("--trials", "COLUMN", "the n of each row's k of n", type=size_or_column)
    flags.value("--dispersion", "KIND", "auto (default), none, normal, gamma (poisson) or beta (binomial)")

    flags = FlagGroup(parser, "clustered-effects and car-effects", for_model=True)
    flags.value("--graph", "GRAPH", "which areas are neighbors (queen)", type=graph_name)
    flags.switch("--period-effects", "add a dummy for each period")
    flags.value("--search", "WAY", "forward (default) or backward")
    flags.value("--criterion", "NAME", "loo (default), bic (fewer clusters) or border (for large maps)")
    flags.value("--n-clusters", "N", "find this many clusters", type=int)
    flags.switch("--no-contiguous", "let a cluster be in several pieces")


def _add_large_layer_flags(parser: argparse.ArgumentParser) -> None:
    flags = FlagGroup(parser, "large layers")
    flags.value(
        "--scheduler",
        "ADDRESS",
        "a Dask scheduler, or 'local'. It fits a probit, poisson, binomial or linear model on GeoParquet in tiles, "
        "and --out is a folder. With --cov bootstrap it runs the draws of any model instead",
    )
    flags.value("--tile-size", "N", "units in a tile (200000)", type=int)
    add_memory_flag(flags)
