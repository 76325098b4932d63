"""The record of a model of change. What a projection needs beyond the solutions follows from them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import fields, replace
from functools import partial
from typing import Any

from scipy import sparse

from geochoice._typing import Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.formula.evaluate import record_codings
from geochoice.keeping.archive import Record
from geochoice.keeping.kinds.shared import (
    formula_columns,
    named_columns,
    only_columns,
    specification_from,
    specification_record,
)
from geochoice.keeping.kinds.solution import solution_from, solution_record
from geochoice.models.change._clumps import Clumps
from geochoice.models.change._origin import ClassModel, ClumpedSolution, Earlier, Origin
from geochoice.models.change._result import TransitionResult
from geochoice.models.change._setting import Setting
from geochoice.models.change._specification import TransitionSpecification
from geochoice.models.specification import Given
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.tree import TreeFit


def record_of(result: TransitionResult, columns: Sequence[Hashable]) -> Record:
    """``columns`` are those to keep besides the ones that the model used."""
    setting = result._setting
    asked = setting.specification
    codings = [record_codings(asked.formula, setting.regressors, None)]
    used = [*formula_columns(codings), *named_columns(asked), *setting.history.columns.values()]
    return {
        "specification": specification_record(asked),
        "codings": codings + [origin.design.fitted.codings for origin in result._origins],
        "layer": only_columns(result._layer, [*used, *columns]),
        "links": links_among_rows(setting),
        "distances": list(setting.neighborhood.distances),
        "spacing": False if setting.field is None else setting.field.learned_options["spacing"],
        "notes": list(setting.history.notes),
        "origins": [_origin_record(origin) for origin in result._origins],
    }


def links_among_rows(setting: Setting) -> Sparse:
    """The graph in the order of the layer's rows."""
    history = setting.history
    placed = sparse.eye_array(len(history.layer), format="csc")[:, history.rows]
    return sparse.csr_array(placed @ setting.neighborhood.links @ placed.T)


def _origin_record(origin: Origin) -> Record:
    splits = origin.fitted.splits.values()
    return {
        "class": origin.code,
        "ends": list(origin.ends),
        "neighbor_classes": list(origin.design.neighbor_columns),
        "solutions": [solution_record(split.solution) for split in splits],
        "clumps": [transition.clumps._asdict() for transition in origin.transitions],
        "remarks": list(origin.fitted.remarks),
    }


def restored(record: Record) -> TransitionResult:
    asked = specification_from(TransitionSpecification, record["specification"], record["formula"])
    learned = replace(
        asked, graph=Given("graph"), distances=tuple(record["distances"]), field=record["spacing"]
    )
    codings, *by_origin = map(dict, record["codings"])
    setting = Setting.of(learned, record["layer"], {"graph": record["links"]}, codings)
    setting.specification = asked
    setting.history.notes[:] = record["notes"]
    counts = setting.history.flows(setting.usable.astype(float)).sum(axis=0).astype(int)
    origins = []
    for stored, own_codings in zip(record["origins"], by_origin, strict=True):
        earlier = Earlier(stored["neighbor_classes"], own_codings, partial(_tree_fit, stored))
        origins.append(Origin(setting, stored["class"], stored["ends"], counts[stored["class"]], earlier))
    return TransitionResult(setting, origins)


def _tree_fit(record: Record, model: ClassModel, design: ChoiceDesign) -> TreeFit:
    splits = []
    for split, stored, clumps in zip(model.tree.splits, record["solutions"], record["clumps"], strict=True):
        solution = solution_from(stored, model.problem(design, split))
        found: dict[str, Any] = {each.name: getattr(solution, each.name) for each in fields(solution)}
        splits.append(
            LatentFit(ClumpedSolution(**found, clumps=Clumps(**clumps)), design, model.of_split(split))
        )
    return TreeFit(model.tree, splits, design, model, record["remarks"])
