"""What becomes of one class: a sequential probit for its common changes."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import withheld
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign, choice_design
from geochoice.design.tree import Tree
from geochoice.geometry.shapes import has_geometry
from geochoice.inference.estimate import delta_errors
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.weak_prior import PRIOR_SD
from geochoice.latent.component import Component
from geochoice.models.change._clumps import AtRisk, solve_with_clumps
from geochoice.models.change._history import History
from geochoice.models.change._neighborhood import Neighborhood
from geochoice.models.change._transition import Transition
from geochoice.models.specification import Part, Specification, component_parts
from geochoice.models.tree.model import TreeModel
from geochoice.models.tree.splits import fit_splits
from geochoice.results._classes import SequentialResult
from geochoice.results._factory import result_of
from geochoice.values.names import unused_name

_CHANGES_PER_TERM = 10
_UNFOUNDED_SD = 2  # of an index: its 95% interval then holds nearly every probability
# On a small layer, wide shares are nearly collinear with any smooth regressor, and a projection extrapolates them.
DISTANT_SD = 0.5


@dataclass
class Setting:
    """What the classes' fits share.

    Attributes
    ----------
    usable
        Which units have their regressors.
    field, loadings
        One field is laid over those units, so that its crowding counts each once, whatever its history.
        The loadings have a row for every unit.
    """

    history: History
    around: Neighborhood
    formula: str
    variables: list[str]
    usable: Array
    field: Component | None
    loadings: Sparse
    carry: float | None

    def frame(self, units: Array) -> pd.DataFrame:
        """The formula's variables and the geometry."""
        layer = self.history.layer
        geometry = [layer.active_geometry_name] if has_geometry(layer) else []
        return layer[list(dict.fromkeys(self.variables + geometry))].iloc[self.history.rows[units]]


class Origin:
    """The fit for the units of class ``code``. Each split takes off one of the ``ends``, the rarest first.

    Attributes
    ----------
    near
        For each class whose shares are regressors, their columns in the design.
    """

    def __init__(self, setting: Setting, code: int, ends: Sequence[int], counts: Array) -> None:
        history = setting.history
        self._setting = setting
        self.code = code
        self.ends = list(ends)
        states = history.states
        outcomes = [code, *ends]
        period, unit = np.nonzero((states[:-1] == code) & np.isin(states[1:], outcomes) & setting.usable)
        design = self._design(period, unit, self._watched(counts))
        lasting = ~np.isin(np.arange(len(design.names)), self._dummies)
        xy = None if history.xy is None else history.xy[unit]
        rows = AtRisk(unit, period, history.lengths[period] / history.step, xy, lasting)
        self.transitions: list[Transition] = []
        self._fitted = np.unique(unit)

        def solve(problem: Problem, design: ChoiceDesign) -> tuple[Solution, list[str]]:
            solution, said, clumps = solve_with_clumps(problem, design, rows, setting.around)
            self.transitions.append(Transition(solution, rows, clumps, setting.loadings, setting.carry))
            return solution, said

        tree = Tree.rarest_first(history.classes[outcomes], np.r_[np.inf, counts[self.ends]])
        specification = Specification(design.formula, Part("sequential"))
        problem = TreeModel(specification, tree).shared_problem(design)
        problem.prior = self._prior(design)
        if field := copy(setting.field):
            field.loadings = sparse.csr_array(setting.loadings[unit])
            problem.components = [field]
        with withheld():  # the whole result gives each warning, with the transition's name
            components = component_parts(getattr(field, "spacing", False))
            model = TreeModel(replace(specification, components=components), tree)
            self.fit: SequentialResult = result_of(
                fit_splits(tree, design, problem, model, solve), review=False
            )

    def _prior(self, design: ChoiceDesign) -> Array | None:
        """Precisions for the distant shares, and for columns that in this class are a second intercept."""
        alike = (np.ptp(design.x, axis=0) == 0) & (design.x[0] != 0) & (np.array(design.names) != "Intercept")
        spread = np.ptp(self._x, axis=0)
        prior = alike * (np.where(spread > 0, spread, 1) / PRIOR_SD) ** 2
        prior[[j for columns in self.near.values() for j in columns[1:]]] = DISTANT_SD**-2
        return prior if prior.any() else None

    def _watched(self, counts: Array) -> list[int]:
        """The ends, and as many of the commonest other classes as the changes can bear."""
        states = self._setting.history.states[:-1]
        scales = 1 + len(self._setting.around.distances)
        sizes = np.bincount(states[states >= 0], minlength=len(counts))
        ranked = dict.fromkeys([*self.ends[::-1], *np.argsort(-sizes, kind="stable").tolist()])
        room = max(counts[self.ends].max() // (_CHANGES_PER_TERM * scales), len(self.ends))
        return sorted([other for other in ranked if other != self.code and sizes[other]][:room])

    def _design(self, period: Array, unit: Array, watched: list[int]) -> ChoiceDesign:
        """The regressors learn their levels and curves from all units, since any may come to have this class."""
        setting = self._setting
        history = self._setting.history
        size = len(unit)
        self._units = np.flatnonzero(setting.usable)
        when = np.r_[period, np.full(len(self._units), period[0])]
        who = np.r_[unit, self._units]
        frame = setting.frame(who)
        added = dict[str, object]()
        names = dict[int, list[str]]()
        totals = [setting.around.totals(state) for state in history.states[:-1]]
        for other in watched:
            terms = np.array(
                [setting.around.terms(s, other, t) for s, t in zip(history.states, totals, strict=False)]
            )
            for scale, values in zip(
                ["", *(f"_{d:.10g}m" for d in setting.around.distances)], terms[when, :, who].T, strict=True
            ):
                name = unused_name(
                    re.sub(r"\W+", "_", f"near_{history.classes[other]}{scale}"), [*frame, *added]
                )
                added[name] = values
                names.setdefault(other, []).append(name)
        formula = " + ".join([setting.formula, *(f"`{name}`" for name in added)])
        dated = unused_name("period", frame)
        starts = np.array(history.years)[when]
        if np.ptp(period):
            formula = f"{formula} + C({dated})"
            added[dated] = starts
        labels = frame.index[:size].to_flat_index()
        frame = frame.reset_index(drop=True).assign(**added)
        with withheld():  # all has been said of the layer itself
            design = choice_design(formula, frame, outcome=False)
        self.near = {other: [design.names.index(name) for name in each] for other, each in names.items()}
        self._dummies = [
            j for term in design.regressors.terms if term.variables == [dated] for j in term.columns
        ]
        self._regressors = design.regressors
        self._x = design.x[size:].copy()
        self._x[:, [j for columns in self.near.values() for j in columns]] = 0
        self._added = {name: frame[name].iloc[0] if name == dated else 0.0 for name in added}
        index = pd.MultiIndex.from_arrays([starts[:size], labels]) if len(history.years) > 2 else labels
        outcome = pd.Series(history.classes[history.states[period + 1, unit]], index, name="becomes")
        return replace(
            design,
            kept=np.ones(size, bool),
            x=design.x[:size].copy(),
            outcome=outcome,
            frame=frame.iloc[:size].set_axis(index),
            notes=[],
        )

    def regressors(self, units: Array, changed: pd.DataFrame | None) -> Array:
        """The design for these units without the neighbors' terms. ``changed`` has other values for them."""
        if changed is None:
            return self._x[np.searchsorted(self._units, units)]
        return self._regressors.matrix(changed.assign(**self._added))

    def unfounded(self, x: Array) -> Array:
        """Which of these ``regressors`` are so unlike the fitted ones that only a prior speaks for them."""
        away = x - self.regressors(self._fitted, None).mean(axis=0)
        k = x.shape[1]
        errors = [delta_errors(away, each.solution.estimate.cov[:k, :k]) for each in self.transitions]
        return np.max(errors, axis=0) > _UNFOUNDED_SD

    def near_index(self, beta: Array, terms: Mapping[int, Array]) -> Array | float:
        return sum(beta[columns] @ terms[other] for other, columns in self.near.items())
