"""The library's messages, reworded for someone who typed flags."""

from __future__ import annotations

import re
import shlex
from collections.abc import Mapping

# Advice that is Python, and what does the same at the command line.
_PHRASES = [
    (r"; to repair the layer itself, use layer\.geometry = layer\.make_valid\(\)", ""),
    (
        r"drop them with layer = layer\[.*?\)\]",
        "leave them out with --where '~geometry.isna() & ~geometry.is_empty'",
    ),
    (r"as an index or key, merge the parts with layer\.dissolve\(.*?\) or", "for --id or --on, dissolve or"),
    (r"Drop such rows from the layer unless", "Leave them out with --drop-hubs or --where, unless"),
    (
        r"Drop such hubs, or use knn",
        "Add --drop-hubs, or use knn:6",
    ),
    (
        r"give contiguity a tolerance in meters: tolerance=0\.1 (.*?)tolerance=20 \(or \"queen:20\"\)",
        r"add a tolerance in meters: queen:0.1 \1queen:20",
    ),
    (
        r"give contiguity a tolerance; for points, use knn",
        "add a tolerance, as in queen:20; for points, use knn:6",
    ),
    (r"Use knn or distance_band \(in a model, .*?\)", "Use knn:6 or band:300"),
    (r"^(tolerance|radius)=([\d.e+]+) is\b", r"A \1 of \2 is"),
    (r"\b(tolerance|radius)=([\d.e+]+) is\b", r"a \1 of \2 is"),
    (r"\bneighbors in (lag|error|graph)\b", r"neighbors in \1="),
    (r"weights of lag or error", "weights of --lag or --error"),
    (r"takes only lag; for error,", "takes only --lag; for --error,"),
    (r"^(lag|error|graph) has\b", r"\1= has"),
    (r"\bk=([\d,]+)", r"k = \1"),
    (r"(?:layer\.)?set_crs\([\"']EPSG:4326[\"']\)", "--crs EPSG:4326"),
    (
        r"; then reproject with \.to_crs\(\), or correct a wrong CRS with [^ ]*\)",
        "; correct a wrong CRS in a GIS",
    ),
    (r"with (?:layer\.)?set_crs\(\.\.\., allow_override=True\)", "in a GIS"),
    (r"Use set_crs on it", "State it with --crs or --plans-crs"),
    (r"(?:layer\.)?set_crs\b", "--crs"),
    (r"with (?:pandas\.to_numeric|pandas\.cut|astype)", "in the file"),
    (r"\b(to|them) NaN\b", r"\1 missing"),
    (r"use mlogit for", "use --model mlogit for"),
    (r"Use probit, or one of", "Use --model probit, or a --method among"),
    (r"Use (?:impacts\()?by='(\w+)'\)?", r"Use --impacts \1"),
    (r"raise geochoice\.options\.memory_limit_gb \(or GEOCHOICE_MEMORY_LIMIT_GB\)", "raise --memory-limit"),
    (r"with geochoice\.distributed", "with --scheduler"),
    (
        r"needs a GeoDataFrame with geometry\. Pass one, or a Graph",
        "needs geometry. Add it with --join and --on",
    ),
    (r"Pass a GeoDataFrame as the data or as areas=", "Add it with --join and --on"),
    (r"Pass a GeoDataFrame, or", "Add geometry with --join and --on, or"),
    (r", add that column first: layer\['row'\] = .*? \+ 1\)", ", add such a column to the layer"),
    (r" Pass layer= to have them in the graph", " Name the layer first to have them in the graph"),
    (r"Index the layer by a number or a code, and build the graph again", "Choose another --id"),
    (r"\{'(\w+)': \{period: column, \.\.\.\}\}", r"--wide \1:PERIOD=COLUMN,PERIOD=COLUMN"),
    (r"layer\.to_parquet\(path\) or ", ""),
    (r"\b(needs|with) groups\b", r"\1 --groups"),
    (r"one of None, ", "one of "),
    (r"\b([Ll]eave) (cov|bandwidth|groups|draws|seed|n_jobs) out", r"\1 \2= out"),
    (r"leave out period_effects", "leave out period_effects="),
    (
        r"^(cov|bandwidth|groups|draws|seed|n_jobs|durbin|instrument_lags|n_clusters|min_share|tile_size) ",
        r"\1= ",
    ),
    (r"smaller tile_size", "smaller --tile-size"),
    (r"(?<!\.)\bread_layer\b", "geochoice"),
]

_SAME_NAME = """alternative bandwidth base binary chooser cov criterion crs decimal draws durbin encoding error
error_process gmm graph groups header instrument_lags join lag layer method min_share n_clusters n_jobs on
overwrite pairs period_effects scale search seed sep sheet text tile_size time unit wkt x y"""
_FLAGS = {name: "--" + name.replace("_", "-") for name in _SAME_NAME.split()}
_FLAGS |= {"key": "--id", "geometry": "--geometry", "contiguous": "--contiguous", "output": "--out"}

_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
# Quoted text comes first, so that a name or a formula of the user's passes unchanged.
_OPTION = re.compile(
    rf"(?<![\w=])(?:{_QUOTED})|(?<![\w-])(\w+)=(?!=)(\[(?:{_QUOTED})\]|{_QUOTED}|True|False|-?\d+(?:\.\d+)?)?"
)


def in_flags(message: str, renamed: Mapping[str, str] | None = None) -> str:
    """``pass crs='EPSG:4326'`` as ``pass --crs EPSG:4326``. ``renamed`` gives some options another flag."""
    flags = {**_FLAGS, **(renamed or {})}

    def as_flag(found: re.Match[str]) -> str:
        name, value = found.groups()
        if name not in flags:
            return found[0]
        if value in (None, "True"):
            return flags[name]
        if value == "False":
            return f"--no-{flags[name][2:]}"
        value = value.removeprefix("[").removesuffix("]")
        text = value[1:-1] if value[0] in "'\"" else value
        return f"{flags[name]} {repr(text) if text in ('.', ',') else shlex.quote(text)}"

    for python, command in _PHRASES:
        message = re.sub(python, command, message)
    return _OPTION.sub(as_flag, message)
