"""Weights as a fit used them, with what is needed to build them on further rows or on another layer."""

from __future__ import annotations

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy import sparse

from geochoice.design.graphs import Source
from geochoice.design.weights import Weights
from geochoice.geometry.shapes import has_geometry
from geochoice.keeping.archive import Record
from geochoice.keeping.kinds.shared import only_columns
from geochoice.weights._convert import is_labeled, to_graph, to_matrix
from geochoice.weights._origin import Origin, Recipe, origin_of, remember
from geochoice.weights._regional.plans import Plans


def weights_record(weights: Weights, layer: pd.DataFrame) -> Record:
    """The weights of the units in the stored ``layer``. A graph that serves twice is stored once."""
    matrices = dict(zip(weights.sources, [*weights.lags, weights.error], strict=False))
    distinct = list(matrices)
    roles = [distinct.index(source) for source in weights.sources]
    return {
        "graphs": [{"matrix": matrices[source], **_source_record(source, layer)} for source in distinct],
        "lags": roles[: len(weights.lags)],
        "error": None if weights.error is None else roles[-1],
        "standardize": weights.standardize,
        "facts": dict(weights.facts),
        "advice": weights.advice,
    }


def weights_from(record: Record, layer: pd.DataFrame) -> Weights:
    matrices = [graph["matrix"] for graph in record["graphs"]]
    sources = [_source_from(graph, layer) for graph in record["graphs"]]
    error = record["error"]
    roles = record["lags"] if error is None else [*record["lags"], error]
    return Weights(
        lags=[matrices[role] for role in record["lags"]],
        error=None if error is None else matrices[error],
        facts=record["facts"],
        advice=record["advice"],
        sources=[sources[role] for role in roles],
        standardize=record["standardize"],
    )


def recipe_columns(weights: Weights) -> list[Any]:
    """The columns that the graphs were built from."""
    return [name for source in weights.sources if source.origin for name in source.origin.layer.columns]


def graph_record(graph: Any, layer: pd.DataFrame) -> Any:
    """Any form of weights that a model takes, or a list of them. Text and None stand for themselves."""
    if graph is None or isinstance(graph, str):
        return graph
    if isinstance(graph, list | tuple):
        return [graph_record(each, layer) for each in graph]
    if isinstance(graph, Recipe):
        return {"recipe": _recipe_record(graph)}
    if not is_labeled(graph):
        return {"matrix": sparse.csr_array(graph)}
    matrix, labels = to_matrix(graph)
    origin = _origin_record(origin_of(graph), layer)
    return {"matrix": matrix, "labels": pd.DataFrame(index=labels), "origin": origin}


def graph_from(record: Any, layer: pd.DataFrame) -> Any:
    if isinstance(record, list):
        return [graph_from(each, layer) for each in record]
    if not isinstance(record, dict):
        return record
    if "recipe" in record:
        return _recipe_from(record["recipe"])
    if "labels" not in record:
        return record["matrix"]
    graph = to_graph(record["matrix"], record["labels"].index)
    origin = _origin_from(record["origin"], layer)
    return graph if origin is None else remember(graph, origin)


def _source_record(source: Source, layer: pd.DataFrame) -> Record:
    whole = None
    if source.whole is not None:
        whole = {"matrix": source.whole[0], "labels": pd.DataFrame(index=source.whole[1])}
    origin = _origin_record(source.origin, layer)
    return {
        "name": source.name,
        "units": source.units,
        "stacked": source.stacked,
        "whole": whole,
        "origin": origin,
    }


def _source_from(record: Record, layer: pd.DataFrame) -> Source:
    whole = record["whole"]
    if whole is not None:
        whole = (whole["matrix"], whole["labels"].index)
    origin = _origin_from(record["origin"], layer)
    return Source(record["name"], record["units"], origin, whole, record["stacked"])


def _origin_record(origin: Origin | None, layer: pd.DataFrame) -> Record | None:
    if origin is None:
        return None
    plans = origin.plans
    return {
        "units": _as_rows_of(layer, origin.layer),
        "recipe": None if origin.recipe is None else _recipe_record(origin.recipe),
        "plans": None if plans is None else {"uncut": plans.uncut, "member": plans.member},
        "exact": origin.exact,
    }


def _origin_from(record: Record | None, layer: pd.DataFrame) -> Origin | None:
    if record is None:
        return None
    units = record["units"]
    if not isinstance(units, pd.DataFrame):
        units = only_columns(layer, units["columns"]).iloc[units["rows"]]
    recipe = None if record["recipe"] is None else _recipe_from(record["recipe"])
    plans = None if record["plans"] is None else Plans(**record["plans"])
    return Origin(units, recipe, plans, record["exact"])


def _as_rows_of(layer: pd.DataFrame, units: pd.DataFrame) -> Record | pd.DataFrame:
    """A graph's units as rows of the layer if they are that, so that no shape is stored twice."""
    if not (has_geometry(layer) and has_geometry(units) and layer.index.is_unique and layer.crs == units.crs):
        return units
    rows = layer.index.get_indexer(units.index)
    if (rows < 0).any() or not units.columns.isin(layer.columns).all():
        return units
    own = layer.iloc[rows]
    columns = [name for name in units.columns if name != units.active_geometry_name]
    pairs = zip(np.asarray(own.geometry.array), np.asarray(units.geometry.array), strict=True)
    if all(one is other for one, other in pairs) and all(own[name].equals(units[name]) for name in columns):
        return {"rows": rows, "columns": columns}
    return units


def _recipe_record(recipe: Recipe) -> Record:
    return {"key": recipe.key, "options": _option_record(recipe.options)}


def _recipe_from(record: Record) -> Recipe:
    return Recipe.named(record["key"])(**_option_from(record["options"]))


def _option_record(value: Any) -> Record:
    """A recipe's option, which may be a layer of plans, a graph of regions, or another recipe's options."""
    if isinstance(value, gpd.GeoSeries):
        return {"shapes": gpd.GeoDataFrame(geometry=value.array)}
    if is_labeled(value):
        matrix, labels = to_matrix(value)
        return {"matrix": matrix, "labels": pd.DataFrame(index=labels)}
    if isinstance(value, dict) and all(isinstance(name, str) for name in value):
        return {"named": {name: _option_record(item) for name, item in value.items()}}
    return {"value": value}


def _option_from(record: Record) -> Any:
    if "shapes" in record:
        return record["shapes"].geometry
    if "matrix" in record:
        return to_graph(record["matrix"], record["labels"].index)
    if "named" in record:
        return {name: _option_from(item) for name, item in record["named"].items()}
    return record["value"]
