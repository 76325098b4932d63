"""The record of a linear panel with an effect for each area."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from geochoice.design.panel.areas import PanelDesign
from geochoice.geometry.places import Places
from geochoice.inference.panel.car import CarFit
from geochoice.inference.panel.clustered import Clustering
from geochoice.inference.panel.fixed import FixedFit
from geochoice.inference.panel.search import Settings, Step
from geochoice.keeping.archive import Record
from geochoice.keeping.kinds.linear_rows import rows_from, rows_record
from geochoice.keeping.kinds.shared import estimate_from, estimate_record, only_columns, require_same, sampled
from geochoice.results._panel import CarResult, FixedResult, PanelResult
from geochoice.results._panel_clusters import ClusteredResult


def record_of(result: Any, columns: Sequence[Hashable]) -> Record:
    """``columns`` are those of the areas to keep besides the ones that the model used."""
    design = result._design
    fit = result._fit
    record = {
        **rows_record(design, result.formula),
        "areas": only_columns(design.layer, [*design.regressors.variables, *columns]),
        "unit": design.unit,
        "time": design.time,
        "period_effects": design.period_effects,
        "period_dummies": design.x[:, len(design.regressors.names) :],
        "names": design.names,
        "area": design.area,
        "fitting": design.fitting,
        "units": design.layer.index.get_indexer(design.units),
        "periods": design.periods,
        "adjacency": design.adjacency,
        "placeless": None if design.places is None else np.equal(design.places.shapes, None),  # type: ignore[call-overload]
        "notes": list(design.notes),
        "estimate": estimate_record(fit.estimate),
        "effect": fit.effect,
        "effect_se": fit.effect_se,
        "loo": fit.loo,
        "check": _predictions(result),
    }
    if isinstance(result, CarResult):
        return record | {"model": "car", "lambda_range": list(fit.limits)}
    record |= {"cluster": fit.labels, "df_resid": fit.df_resid}
    if isinstance(result, ClusteredResult):
        search = {
            "settings": asdict(result._settings),
            "path": [step._asdict() for step in result._found.path],
            "unscored": result._found.unscored,
            "stability": result._stability,
        }
        return record | {"model": "clustered", **search}
    return record | {"model": "within" if result._description.title.startswith("Within") else "pooled"}


def restored(record: Record) -> PanelResult:
    design = _design(record)
    shared = estimate_from(record["estimate"]), record["effect"], record["effect_se"], record["loo"]
    result: PanelResult
    if record["model"] == "car":
        result = CarResult(design, CarFit(*shared, limits=tuple(record["lambda_range"])))
    elif record["model"] == "clustered":
        fit = FixedFit(*shared, labels=record["cluster"], df_resid=record["df_resid"])
        found = Clustering(fit, [Step(**step) for step in record["path"]], record["unscored"])
        result = ClusteredResult(design, found, Settings(**record["settings"]), record["stability"])
    else:  # least squares, with no search
        result = {"pooled": FixedResult._pooled_on, "within": FixedResult._within_on}[record["model"]](design)
    require_same(record["check"], _predictions(result))
    return result


def _design(record: Record) -> PanelDesign:
    rows = rows_from(record)
    rows.x = np.hstack([rows.x, record["period_dummies"]])
    layer = record["areas"]
    places = None
    if record["placeless"] is not None:
        geometry = layer.geometry.iloc[record["units"]].copy()
        geometry[record["placeless"]] = None
        places = Places(geometry)
    as_stored = (
        "formula",
        "unit",
        "time",
        "period_effects",
        "area",
        "names",
        "fitting",
        "adjacency",
        "notes",
    )
    return PanelDesign(
        **vars(rows),
        **{name: record[name] for name in as_stored},
        units=layer.index[record["units"]].rename(record["unit"]),
        periods=record["periods"].rename(record["time"]),
        layer=layer,
        places=places,
    )


def _predictions(result: PanelResult) -> Record:
    return {"predictions": sampled(result.predict().to_numpy())}
