"""What becomes of one class: a sequential probit for its common changes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, cast

import numpy as np

from geochoice._errors import InputError, Option, listing, withheld
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.tree import Split, Tree
from geochoice.families.branch import Branch
from geochoice.families.discounted import Discounted
from geochoice.inference.estimate import delta_errors
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.latent.component import Component
from geochoice.latent.drift import Drift
from geochoice.models.change._clumps import AtRisk, Clumps, measure_clumps
from geochoice.models.change._design import ClassDesign
from geochoice.models.change._neighborhood import Neighborhood
from geochoice.models.change._setting import Setting
from geochoice.models.change._transition import Transition
from geochoice.models.index.model import build_problem
from geochoice.models.tree.splits import fit_splits, solve_split
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.tree import TreeFit

#: A transition has coefficients if so many units made it and so many stayed, and otherwise a constant rate.
FEWEST_CHANGES = 20
_CHANGES_PER_TERM = 10  # the rule of thumb of ten events per variable
_COARSEST_DRIFT = 2.0  # as in the latent models; up to there, the drift has twice the field's knots in all
_UNSUPPORTED_SD = 2  # of an index: its 95% interval then holds nearly every probability


@dataclass
class ClumpedSolution(Solution):
    """A split's solution, with the clumps by which its likelihood was discounted."""

    clumps: Clumps = Clumps()  # noqa: RUF009


@dataclass(frozen=True, eq=False)
class ClassModel:
    """The ``Model`` of one class. The first fit and every fold are its ``refit``, on the same rows.

    Attributes
    ----------
    prior_precision
        Of each coefficient.
    components
        The field that all classes share, on these rows, and the class's own drift; or fewer.
    neighborhood
        In which each fit measures its clumps. With None the rows are taken as independent.
    """

    tree: Tree
    rows: AtRisk
    prior_precision: Array | None
    components: Sequence[Component]
    neighborhood: Neighborhood | None

    def refit(self, design: ChoiceDesign) -> TreeFit:
        return fit_splits(self.tree, design, self.problem(design, self.tree.splits[0]), self, self.solve)

    def ordinary(self) -> ClassModel:
        return replace(self, components=(), neighborhood=None)

    def of_split(self, split: Split) -> TransitionModel:
        return TransitionModel(self, split)

    def problem(self, design: ChoiceDesign, split: Split) -> Problem:
        problem = build_problem(design, Branch(self.tree.classes, split.sides), self.components)
        return replace(problem, prior=self.prior_precision)

    def solve(self, problem: Problem, design: ChoiceDesign) -> tuple[ClumpedSolution, list[str]]:
        """``solve_split``, discounted by the clumps that the fit without a field leaves."""
        solution, reasons = solve_split(replace(problem, components=()), design)
        clumps = Clumps()
        if self.neighborhood is not None:
            clumps = measure_clumps(solution, self.rows, self.neighborhood)
        if clumps.size > 1:
            solution, reasons = solve_split(replace(problem, family=Discounted(1 / clumps.size)), design)
            solution.problem.family = problem.family  # predictions are the probit's
            solution.estimate.cov_type += ", discounted for clumps"
        elif problem.components:
            solution, reasons = solve_split(problem, design)
        found = {field.name: getattr(solution, field.name) for field in fields(solution)}
        return ClumpedSolution(**found, clumps=clumps), reasons


@dataclass(frozen=True, eq=False)
class TransitionModel:
    """The ``Model`` of one split alone, which is fitted again by the rules of its class."""

    of_class: ClassModel
    split: Split

    def refit(self, design: ChoiceDesign) -> LatentFit:
        solution, _ = self.of_class.solve(self.of_class.problem(design, self.split), design)
        return LatentFit(solution, design, self)

    def ordinary(self) -> TransitionModel:
        return self.of_class.ordinary().of_split(self.split)


class Earlier(NamedTuple):
    """What an earlier fit of a class found on the same rows, which is then not sought again.

    Attributes
    ----------
    neighbor_classes, codings
        As for ``ClassDesign``.
    fit
        Takes the place of ``ClassModel.refit``.
    """

    neighbor_classes: list[int]
    codings: dict[str, Any]
    fit: Callable[[ClassModel, ChoiceDesign], TreeFit]


class Origin:
    """The fit for the units of one class.

    Parameters
    ----------
    code, ends
        That class, and those that it is fitted to become. Each split takes off one, the rarest first.
    counts
        How many of its units went to each class.

    Attributes
    ----------
    design, fitted
        Its ``ClassDesign`` and its ``TreeFit``.
    transitions
        One for each end.
    loadings
        As for ``Transition``.
    """

    def __init__(
        self, setting: Setting, code: int, ends: Sequence[int], counts: Array, earlier: Earlier | None = None
    ) -> None:
        self.code = code
        self.ends = list(ends)
        if earlier is None:
            self.design = ClassDesign(
                setting, code, ends, _neighbor_classes(setting, code, self.ends, counts)
            )
        else:
            self.design = ClassDesign(setting, code, ends, earlier.neighbor_classes, earlier.codings)
        rows = self.design.rows
        # Staying counts as the commonest outcome, so that it is what the last split leaves.
        tree = Tree.rarest_first(setting.history.classes[[code, *ends]], np.r_[np.inf, counts[self.ends]])
        components = setting.components(rows.unit)
        loadings = {field.key: setting.loadings for field in components}
        carry = setting.specification.carry
        if components and carry is None and self.design.fitted.panel is not None:
            drift = _drift(self.design.fitted, components[0])
            components.append(drift)
            loadings[drift.key] = self.design.last_loadings(drift, setting)
        model = ClassModel(tree, rows, self.design.prior_precision(), components, setting.neighborhood)
        unit_count = len(setting.covered)
        self.loadings = loadings
        fit = ClassModel.refit if earlier is None else earlier.fit
        self.transitions: list[Transition] = []
        with withheld():  # the whole result gives each warning, with the transition's name
            self.fitted = fit(model, self.design.fitted)
            for split in self.fitted.splits.values():
                solution = cast(ClumpedSolution, split.solution)
                self.transitions.append(
                    Transition(
                        solution, rows, solution.clumps, self.design.lasting, loadings, unit_count, carry
                    )
                )

    def unsupported(self, x: Array) -> Array:
        """Which rows of ``design.regressors`` are so unlike the fitted ones that only a prior speaks for them."""
        deviations = x - self.design.mean_regressors()
        k = x.shape[1]
        errors = [delta_errors(deviations, split.cov[:k, :k]) for split in self.fitted.splits.values()]
        return np.max(errors, axis=0) > _UNSUPPORTED_SD


def _drift(design: ChoiceDesign, field: Component) -> Drift:
    """The drift beside this field, with knots as close as the number of periods allows.

    Detail that is too fine for the drift goes to the lasting field, and would be carried into a forecast whole.
    """
    assert design.panel is not None
    coarser = min(np.sqrt(len(design.panel.fitted) / 2), _COARSEST_DRIFT)
    return Drift(design, 1.0, field.learned_options["spacing"], coarser, may_vanish=True)


def fit_origins(setting: Setting) -> list[Origin]:
    """One for each class with a change that is common enough for coefficients."""
    history = setting.history
    counts = history.flows(setting.usable.astype(float)).sum(axis=0).astype(int)
    if counts.sum() == counts.trace():
        raise InputError(
            f"No unit with regressors changes its class between {listing(history.years, 20)}, so there is nothing to "
            "fit. Check ",
            Option("dates"),
            ".",
        )
    origins = []
    for code, by_end in enumerate(counts):
        rarest_first = np.argsort(by_end, kind="stable").tolist()
        ends = [end for end in rarest_first if end != code and by_end[end] >= FEWEST_CHANGES]
        if ends and by_end[code] >= FEWEST_CHANGES:
            origins.append(Origin(setting, code, ends, by_end))
    return origins


def _neighbor_classes(setting: Setting, code: int, ends: list[int], counts: Array) -> list[int]:
    """The classes whose shares are regressors: the ends, and as many of the commonest others as the changes bear."""
    states = setting.history.states[:-1]
    sizes = np.bincount(states[states >= 0], minlength=len(counts))
    commonest_first = np.argsort(-sizes, kind="stable").tolist()
    ranked = [
        other for other in dict.fromkeys(ends[::-1] + commonest_first) if other != code and sizes[other]
    ]
    terms_per_class = 1 + len(setting.neighborhood.distances)
    affordable = counts[ends].max() // (_CHANGES_PER_TERM * terms_per_class)
    return sorted(ranked[: max(affordable, len(ends))])
