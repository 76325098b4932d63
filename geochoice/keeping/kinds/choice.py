"""The record of a choice model, by any method.

Its design, family and components are not stored. They are built again, as for a fit, from the specification with
all that it learned. So a new family, component or option is saved with no code here.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from geochoice.design.sampling import weighted
from geochoice.design.tree import Tree
from geochoice.families.branch import Branch
from geochoice.keeping.archive import Record
from geochoice.keeping.kinds.graphs import (
    graph_from,
    graph_record,
    recipe_columns,
    weights_from,
    weights_record,
)
from geochoice.keeping.kinds.shared import (
    estimate_from,
    estimate_record,
    formula_columns,
    named_columns,
    only_columns,
    require_same,
    sampled,
    specification_from,
    specification_record,
)
from geochoice.keeping.kinds.solution import solution_from, solution_record
from geochoice.models.fitting import specification_of
from geochoice.models.index.model import LatentModel, Template
from geochoice.models.inputs import Inputs, index_design
from geochoice.models.multinomial_model import UtilityModel, multinomial_design
from geochoice.models.specification import Specification
from geochoice.models.tree.model import TreeModel
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.multinomial import MultinomialFit
from geochoice.post.fitted.tree import TreeFit
from geochoice.results._factory import result_of


def record_of(result: Any, columns: Sequence[Hashable]) -> Record:
    """``columns`` are those to keep besides the ones that the model used."""
    fitted = result._fitted
    design = fitted.design
    asked = specification_of(result)
    learned = specification_of(result, learned=True)
    used = [*formula_columns(learned.codings), *named_columns(asked), *recipe_columns(design.weights)]
    layer = only_columns(fitted.layer, [*used, *columns])
    record = {
        "specification": specification_record(replace(asked, codings=None)),
        "learned": specification_record(replace(learned, codings=None)),
        "codings": learned.codings,
        "layer": layer,
        "weights": weights_record(design.weights, layer),
        "notes": list(design.notes),
    }
    timing = getattr(design, "timing", None)
    if timing is not None:  # later periods get their graphs from these
        record["period_graphs"] = [graph_record(graph, layer) for graph in (timing.lag, timing.error)]
    if isinstance(fitted, MultinomialFit):
        return record | {"estimate": estimate_record(fitted.estimate), "check": _utilities(fitted)}
    record["solutions"] = [solution_record(part.solution) for part in fitted.parts.values()]
    if isinstance(fitted, TreeFit):
        record["tree"] = tree_record(fitted)
    return record


def restored(record: Record) -> Any:
    asked = specification_from(Specification, record["specification"], record["formula"])
    learned = specification_from(Specification, record["learned"], record["formula"])
    asked = replace(asked, codings=None)
    learned = replace(learned, codings=dict(record["codings"]))
    layer = record["layer"]
    lag, error = (graph_from(graph, layer) for graph in record.get("period_graphs", [None, None]))
    inputs = Inputs(layer, lag, error, None, weights_from(record["weights"], layer))
    restore = {"sequential": _tree_fit, "multinomial": _multinomial_fit}.get(learned.family.key, _latent_fit)
    fitted = restore(record, asked, learned, inputs)
    fitted.design.notes[:] = record["notes"]
    return result_of(fitted, review=False)


def tree_record(fitted: TreeFit) -> Record:
    """What a tree has besides its splits' solutions."""
    return {"remarks": list(fitted.remarks), "cov": fitted.joint_cov}


def _latent_fit(record: Record, asked: Specification, learned: Specification, inputs: Inputs) -> LatentFit:
    design = index_design(learned, inputs)
    problem = LatentModel(learned).problem(design)
    [stored] = record["solutions"]
    solution = solution_from(stored, problem)
    return LatentFit(solution, design, LatentModel(asked, Template(design, problem, solution)))


def _tree_fit(record: Record, asked: Specification, learned: Specification, inputs: Inputs) -> TreeFit:
    design = index_design(learned, inputs)
    tree = Tree.given(learned.family.options["classes"], learned.family.options["tree"])
    shared = TreeModel(learned, tree).shared_problem(design)
    model = TreeModel(asked, tree, Template(design, shared))
    splits = []
    for split, stored in zip(tree.splits, record["solutions"], strict=True):
        family = Branch(tree.classes, split.sides)
        problem = replace(shared, observations=weighted(family.observations(design), design), family=family)
        splits.append(LatentFit(solution_from(stored, problem), design, model.of_split(split)))
    return TreeFit(tree, splits, design, model, **record["tree"])


def _multinomial_fit(
    record: Record, asked: Specification, learned: Specification, inputs: Inputs
) -> MultinomialFit:
    design = multinomial_design(learned, inputs)
    fitted = UtilityModel(asked, inputs.frame).at(estimate_from(record["estimate"]), design)
    require_same(record["check"], _utilities(fitted))
    return fitted


def _utilities(fitted: MultinomialFit) -> Record:
    """Each class's utility before any lag."""
    return {"outcomes": sampled(fitted.y), "utilities": sampled(fitted.own_utilities())}
