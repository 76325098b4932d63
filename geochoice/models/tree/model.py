"""A specification with a tree of classes, as a model that can be fitted and fitted again."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Message, check_choice, warn
from geochoice.design.choice import ChoiceDesign
from geochoice.design.identification import check_rank
from geochoice.design.multinomial.units import check_classes, class_codes
from geochoice.design.sampling import unequal_weights
from geochoice.design.tree import Split, Tree
from geochoice.families.branch import Branch
from geochoice.families.classes import note_lost_classes
from geochoice.inference.likelihood.problem import Problem
from geochoice.models.index.cost import review_cost
from geochoice.models.index.identification import unpenalized_columns
from geochoice.models.index.model import LatentModel, Template, with_learned, without_dependence
from geochoice.models.index.sampling import check_weighted, review_small_groups
from geochoice.models.index.solving import check_likelihood_covariance
from geochoice.models.inputs import Inputs, index_design, requested_covariance
from geochoice.models.specification import Part, Specification
from geochoice.models.tree.splits import fit_splits, solve_split
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.tree import TreeFit


def fit_tree(specification: Specification, inputs: Inputs) -> TreeFit:
    """The sequential probit that a user asked for."""
    check_choice("method", specification.method.name, ("ml",))
    design = index_design(specification, inputs)
    tree = _learn_tree(specification.family, design)
    shared = TreeModel(specification, tree).shared_problem(design)
    _review_rank(design, shared)
    check_weighted(specification, shared)
    review_small_groups(specification, shared, design)
    graphs = shared.process.weights
    default = "hac" if graphs and shared.is_weighted else None
    request = requested_covariance(specification.covariance, inputs.groups, design, graphs, default)
    if not shared.is_weighted:
        check_likelihood_covariance(request.kind, shared)
    review_cost(shared, design)
    model = TreeModel(specification, tree, Template(design, shared))
    return fit_splits(tree, design, shared, model, request=request)


@dataclass(frozen=True, eq=False)
class TreeModel:
    """What a sequential probit keeps so that it can fit again. A refit has the same tree, whatever its outcomes."""

    specification: Specification
    tree: Tree
    template: Template | None = None

    def of_split(self, split: Split) -> SplitModel:
        family = Part(Branch.key, {"labels": self.tree.classes, "sides": split.sides})
        return SplitModel(replace(self.specification, family=family), self.template)

    def shared_problem(self, design: ChoiceDesign) -> Problem:
        """The first split's problem. The others share its process and components, and with them the ordering."""
        return self.of_split(self.tree.splits[0]).problem(design)

    def refit(self, design: ChoiceDesign) -> TreeFit:
        return fit_splits(self.tree, design, self.shared_problem(design), self)

    def ordinary(self) -> TreeModel:
        return TreeModel(without_dependence(self.specification), self.tree)

    def as_learned(self, fitted: TreeFit) -> Specification:
        """The specification with all that this fit of it learned from its layer."""
        options = {"tree": self.tree.nested, "classes": self.tree.classes}
        return with_learned(self.specification, fitted.design, options, fitted.components)


class SplitModel(LatentModel):
    """One split alone, which is fitted again by the rules that the tree fitted it by."""

    def refit(self, design: ChoiceDesign) -> LatentFit:
        solution, _ = solve_split(self.problem(design), design)
        return LatentFit(solution, design, self)

    def ordinary(self) -> SplitModel:
        return SplitModel(without_dependence(self.specification))


def _learn_tree(family: Part, design: ChoiceDesign) -> Tree:
    """The tree that was given, or else the default, over the classes that were learned or that occur."""
    nested = family.options.get("tree")
    if "classes" in family.options:
        return Tree.given(family.options["classes"], nested)
    codes, declared = class_codes(design.outcome, design.notes)
    seen = codes >= 0
    present, positions = np.unique(codes[seen], return_inverse=True)
    weights = unequal_weights(design)
    counts = np.bincount(positions, None if weights is None else weights[seen])
    classes: pd.Index = declared[present]
    check_classes(str(design.outcome.name), classes, positions)
    note_lost_classes(design, classes)
    return Tree.rarest_first(classes, counts) if nested is None else Tree.given(classes, nested)


def _review_rank(design: ChoiceDesign, problem: Problem) -> None:
    """Refuse collinear terms. If only rows without an outcome tell them apart, as in a new level, warn."""
    unpenalized = unpenalized_columns(problem)
    x = design.x[:, unpenalized]
    names = [design.names[j] for j in unpenalized]
    try:
        check_rank(x[design.outcome.notna()], names)
    except InputError as error:
        check_rank(x, names)
        note = Message("Some predictions rest on a weak prior, not on data: ", error.message)
        design.notes.append(note)
        warn(note)
