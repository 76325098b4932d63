"""A fitted model of one latent index, of any family."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geochoice._errors import InputError, withheld
from geochoice._typing import Array, GraphLike, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.design.graphs import aligned_graph, row_standardized
from geochoice.geometry.shapes import has_geometry
from geochoice.inference.checks.residuals import Innovations, Residuals
from geochoice.inference.dependence_tests import generalized_tests
from geochoice.inference.estimate import Test
from geochoice.inference.likelihood.fit import fit_full_likelihood
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.prediction.forecast import Forecast, Kind
from geochoice.inference.prediction.surface import FamilyLink, Surface
from geochoice.latent.autoregressive import Process
from geochoice.maps import Theme
from geochoice.post.checks.autocorrelation import global_moran, local_moran
from geochoice.report import parts
from geochoice.results.checks import Checks
from geochoice.results.choice import KINDS, ChoiceResult, Specification
from geochoice.results.choice_base import Guess
from geochoice.results.reported import constant_direction, reported_estimate, smooth_terms

if TYPE_CHECKING:
    import esda


class LatentResult(ChoiceResult):
    """A fit whose outcome follows from one latent value. A subclass says how its predictions are shown."""

    _design: ChoiceDesign

    def __init__(self, solution: Solution, design: ChoiceDesign, specification: Specification) -> None:
        problem = solution.problem
        self._solution = solution
        self._design = design
        self._specification = specification
        self._y = problem.y
        self._family = problem.family
        self._process = problem.process
        self._cov = solution.estimate.cov
        self._forecast = Forecast(solution, problem, design.lagged, design.weights.lagging)
        has = True, bool(problem.components), self._forecast.has_conditional
        self._kinds = [kind for kind, present in zip(KINDS, has, strict=True) if present]
        self._independent = not (self._process.names or problem.components)
        self._hidden = [
            design.names[j] for columns in smooth_terms(design, whole=True).values() for j in columns
        ]
        right = " + ".join(
            [
                "X b",
                *[f"{'W' if self._process.lags else 'M'} X g"] * bool(design.lagged),
                *(c.column for c in problem.components),
            ]
        )
        super().__init__(
            *reported_estimate(solution, design),
            title=f"{'Ordinary' if self._independent else 'Spatial'} {self._family.name}",
            equation=f"{self._process.equation(right)},  {self._family.equation}",
            formula=str(design.formula),
            nobs=self._seen.sum(),
            layer=design.frame,
            facts={
                "Outcome": self._family.describe(problem.observations) + self._unseen,
                **design.weights.facts,
                **self._component_facts(),
            },
            notes=design.notes,
        )

    def _component_facts(self) -> dict[str, object]:
        solution = self._solution
        facts = {}
        present = dict(
            zip(
                solution.system.components,
                solution.effects.effective_df if solution.effects else (),
                strict=True,
            )
        )
        for component in solution.problem.components:
            if component in present and solution.effects:
                size = (
                    f"standard deviation {solution.effects.intrinsic_sd:.3g} on the latent scale; "
                    * component.intrinsic
                )
                facts[component.title] = (
                    f"{size}{component.describe()}, {present[component]:,.1f} effective parameters"
                )
            else:
                facts[component.title] = (
                    f"none found ({component.describe()}), so the fit is the one without it"
                )
        for name, freedom in zip(smooth_terms(self._design), solution.smooth_df, strict=True):
            facts[f"Smooth {name}"] = f"{freedom:.1f} effective parameters beyond a straight line"
        return dict(facts)

    def _surface(self, kind: Kind, design: ChoiceDesign | None = None) -> Surface:
        if design is None:
            return self._forecast.surface(kind)
        solution = self._solution
        weights = design.weights
        same = weights is self._design.weights and len(design.x) == len(self._y)
        problem = replace(
            solution.problem,
            x=design.x,
            observations=self._family.observations(
                design
                if kind == "conditional"
                else replace(design, outcome=design.outcome.where(np.zeros(len(design.x), bool)))
            ),
            process=self._process if same else self._process.like(len(design.x), weights.lags, weights.error),
            components=[component.on(design) for component in solution.system.components],
        )
        return Forecast(solution, problem, design.lagged, weights.lagging).surface(kind)

    def _log_scores(self, surface: Surface, y: Array) -> Array:
        assert isinstance(surface.link, FamilyLink)
        return surface.link.log_scores(surface.mean, y)

    def _constant_guess(self, held: Array) -> Guess:
        if self._family.classes is not None:
            return super()._constant_guess(held)
        n = len(held)
        problem = Problem(
            np.ones((n, 1)),
            self._solution.problem.observations.without_outcomes(held),
            self._family,
            Process(n),
        )
        surface = Forecast(fit_full_likelihood(problem), problem, (), None).surface("marginal")
        return Guess(surface.values[:, :1], self._log_scores(surface, self._y))

    def _degrees_of_freedom(self) -> float:
        """A smooth's penalized coefficients are integrated out, and its variance counts as one."""
        return len(self._cov) - sum(len(columns) - 1 for columns in self._solution.problem.smooths)

    def _ranges(self) -> dict[str, tuple[float, float]]:
        positive = [c.parameter for c in self._solution.problem.components if c.parameter]
        positive += self._family.parameter_names[: int(self._family.scaled)]
        return self._process.ranges | dict.fromkeys(positive, (0.0, np.inf))

    def _footnotes(self) -> list[str]:
        hidden = "The smooth terms' coefficients are not shown. The report and plot_effect draw their shapes."
        return [*[hidden] * bool(self._hidden), *super()._footnotes()]

    # Residuals.

    @property
    def _has_field(self) -> bool | None:
        full = self._family.gaussian and not np.isnan(self.aic)
        return any(component.intrinsic for component in self._solution.problem.components) if full else None

    def _unexplained(self, checks: Checks) -> Residuals:
        solution = self._solution
        informed = solution.estimate.cov_type == "observed information" and np.isfinite(self._cov).all()
        if solution.sites is None or not informed:
            return super()._unexplained(checks)
        return Innovations(solution)

    def _release(self) -> None:
        self._solution.release()

    def diagnostics(self, graph: GraphLike | None = None) -> pd.DataFrame:
        """Is a spatial model needed? Tests on the residuals of the ordinary fit with the same regressors.

        ``graph`` is given like ``lag``; by default it is the model's own. The rows are ``pinkse`` and, for a yes/no
        outcome, ``pinkse_slade`` and ``kelejian_prucha``; the columns ``statistic``, ``df`` and ``p_value``.
        """
        w = self._observed_graph(graph)
        problem = self._solution.problem
        ordinary = fit_full_likelihood(replace(problem, process=Process(len(problem.y)), components=()))
        beta, scale, cuts = ordinary.split()
        tests = self._dependence(w, problem.x[self._seen] @ beta, self._family.scale(scale), cuts)
        return pd.DataFrame(list(tests.values()), list(tests), ["statistic", "df", "p_value"]).rename_axis(
            "test"
        )

    def _dependence(self, w: Sparse, index: Array, scale: float, cuts: Array) -> dict[str, Test]:
        tilted = self._family.tilted(
            self._solution.problem.observations.take(self._seen), index, np.full(len(index), scale), cuts
        )
        return generalized_tests(w, tilted.mean, 1 - tilted.variance)

    def moran(self, graph: GraphLike | None = None) -> esda.Moran:
        """Moran's I of ``resid``, as an ``esda.Moran``. ``graph`` is as in ``diagnostics``.

        A spatial model expects its marginal residuals to be correlated, so a large I is no sign of misfit.
        """
        return global_moran(self._residuals[self._seen], self._observed_graph(graph))

    def local_clusters(
        self, graph: GraphLike | None = None, *, alpha: float = 0.05, permutations: int = 0, seed: int = 0
    ) -> pd.DataFrame:
        """Where high or low outcomes gather beyond what the regressors explain: local Moran's I of ``resid``.

        Returns ``lisa`` ("High-High", "Low-Low", "High-Low", "Low-High" or "Not significant"), ``lisa_i``
        and ``lisa_p`` on the layer's index. The p-values are two-sided and not adjusted for their number.
        For a yes/no outcome they are exact for independent units with the fitted probabilities. Otherwise, or
        if ``permutations`` are asked for, they come from conditional permutations (999 by default).
        """
        w = self._observed_graph(graph)
        index = self._layer.index
        table = local_moran(
            self._residuals[self._seen],
            w,
            alpha=alpha,
            permutations=permutations,
            seed=seed,
            prob=self._chances,
        )
        rows = np.flatnonzero(self._design.kept)[self._seen]
        return table.set_axis(rows).reindex(range(len(index))).set_axis(index)

    @property
    def _chances(self) -> Array | None:
        """For a yes/no outcome, the probability of each observed unit."""
        return None

    @property
    def _residuals(self) -> Array:
        return self._y - self._fitted("marginal").values[:, 0]

    def _observed_graph(self, graph: GraphLike | None) -> Sparse:
        """Row-standardized weights among the units with an outcome."""
        design = self._design
        w = (
            design.weights.first
            if graph is None
            else aligned_graph(graph, self._layer, name="graph", kept=design.kept)
        )
        if w is None:
            raise InputError("This model has no weights. Name some, as in diagnostics('queen').")
        return row_standardized(w[self._seen][:, self._seen])

    # On the layer.

    @cached_property
    def _effect_columns(self) -> dict[str, Array]:
        """Each component's estimate and standard error, which are zero where it is absent."""
        system = self._solution.system
        regional = self._solution.effects
        columns = {}
        for component in self._solution.problem.components:
            found = np.zeros(system.n), np.zeros(system.n)
            if regional and component in system.components:
                own = np.repeat([other is component for other in system.components], regional.sizes)
                centering = component.intrinsic and bool(constant_direction(self._design).any())
                found = regional.at_units(system.loadings * own, self._cov, centering)
            columns[component.column], columns[f"{component.column}_se"] = found
        return columns

    def _on_layer(self, columns: dict[str, Array]) -> pd.DataFrame:
        """These columns, and those that every family has, on all the layer's rows."""
        columns = columns | {"resid": self._residuals} | self._effect_columns
        return pd.DataFrame(
            {name: self._spread(values, self._design.kept) for name, values in columns.items()}
        )

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        columns = self._columns().assign(observed=self._spread(self._y, self._design.kept))
        if "lisa" in wanted and self._process.names:
            columns["lisa"] = self.local_clusters()["lisa"].array
        return columns

    def _effect_themes(self) -> list[Theme]:
        return [
            theme
            for c in self._solution.problem.components
            for theme in (
                Theme(c.column, c.title, "diverging"),
                Theme(f"{c.column}_se", f"{c.title}: standard error", "sequential"),
            )
        ]

    def _diagnostics_section(self) -> str:
        if self._design.weights.first is not None:
            return parts.dependence(self.diagnostics(), self._family.name, "the model's weights")
        if not has_geometry(self._layer) or self.nobs <= 12:
            return ""
        with withheld():  # of a graph that the user did not ask for
            return parts.dependence(
                self.diagnostics("knn:6"), self._family.name, "each unit's 6 nearest neighbors"
            )
