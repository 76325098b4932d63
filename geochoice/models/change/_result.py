"""A fitted model of change."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from geochoice._errors import EstimationError, InputError, Option, check_choice, listing, withheld
from geochoice._options import require_memory
from geochoice._typing import Array, Seed
from geochoice.design.graphs import graph_facts
from geochoice.inference.estimate import Estimate
from geochoice.maps import Theme
from geochoice.models.change._demand import checked_demand, unmet
from geochoice.models.change._futures import Futures, Rates
from geochoice.models.change._history import is_year, yearly_hazards
from geochoice.models.change._origin import DISTANT_SD, Origin, Setting
from geochoice.models.change._projection import Projection, date_column
from geochoice.models.change._transition import CARRY
from geochoice.post.description import Description
from geochoice.post.fitted.tree import joined_estimate
from geochoice.post.intervals import critical_value
from geochoice.post.selection import NewValues, Where, changed_layer, chosen_rows
from geochoice.report import parts
from geochoice.results._base import Result
from geochoice.values.names import unused_name
from geochoice.weights._checks import check_count, column_of

RARE = 20  # a transition seen fewer times has a constant rate
_MOST_STEPS = 500
_MOST_MAPS = 5


class TransitionResult(Result):
    """Fitted changes of class. Parameters are named ``from->to:term``. See ``Result`` for estimates and tables.

    Attributes
    ----------
    classes, years : list
    models : dict
        For each class at the start whose changes have coefficients, its sequential probit.
    carry : pandas.Series
        For each transition that has a field, the share of it that lasts into a projection.
    """

    def __init__(self, setting: Setting, origins: Sequence[Origin], graph: str | None) -> None:
        history = setting.history
        self._setting = setting
        self._origins = origins
        self._history = history
        self.classes = history.classes.tolist()
        self.years = history.years
        self.models = {self.classes[origin.code]: origin.fit for origin in origins}
        names = [self._name(origin.code, end) for origin in origins for end in origin.ends]
        self._transitions = dict(zip(names, (each for o in origins for each in o.transitions), strict=True))
        self._splits = dict(zip(names, (fit for o in origins for fit in o.fit.splits.values()), strict=True))
        fields = {name: each for name, each in self._transitions.items() if each.solution.effects}
        self.carry = pd.Series({name: each.carry for name, each in fields.items()}, dtype=float, name="carry")
        flows = history.flows(setting.usable.astype(float))
        self._counts = flows.sum(axis=0).astype(int)
        hazards = yearly_hazards(flows, history.lengths)
        self._possible = (hazards > 0) | np.eye(len(hazards), dtype=bool)
        for origin in origins:
            hazards[origin.code, origin.ends] = 0
        self._rates = Rates(hazards, self._counts)
        hidden = [f"{name}:{term}" for name, fit in self._splits.items() for term in fit._description.hidden]
        description = Description(
            self._joined(),
            [f"{name}:{term}" for name, fit in self._splits.items() for term in fit.params.index],
            title="Transitions between classes",
            equation="for each transition, y* = X b + neighbors' classes"
            + " + field" * bool(fields)
            + " + u",
            formula=setting.formula,
            nobs=self._counts.sum(),
            facts=self._described(graph),
            notes=history.notes,
            hidden=hidden,
            parameter_count=sum(fit._description.degrees_of_freedom for fit in self.models.values()),
        )
        super().__init__(description, history.layer.copy())
        self._layer = history.layer
        self._has_field = bool(fields)

    def _name(self, origin: int, end: int) -> str:
        return f"{self.classes[origin]}->{self.classes[end]}"

    def _joined(self) -> Estimate:
        if not self._splits:
            return Estimate(np.zeros(0), np.zeros((0, 0)), "constant rates", "none")
        estimate = joined_estimate({name: fit._estimate for name, fit in self._splits.items()})
        estimate.cov_type = max((fit._estimate.cov_type for fit in self._splits.values()), key=len)
        if any(each.clumps.size > 1 for each in self._transitions.values()):
            estimate.objective = "quasi-log-likelihood"
        return estimate

    def _described(self, graph: str | None) -> dict[str, object]:
        around = self._setting.around
        within = "".join(f"; within {distance:,g} m" for distance in around.distances)
        facts: dict[str, object] = {
            "Dates": ", ".join(f"{year:g}" for year in self.years),
            "Neighbors": f"{graph}, " * bool(graph) + graph_facts(around.links) + within,
        }
        for name, each in self._transitions.items():
            lines = [f"{each.changes:,.0f} of {self._splits[name].nobs:,}"]
            lines += [f"in clumps of about {each.clumps.size:.1f}"] * bool(each.clumps.size > 1)
            if regional := each.solution.effects:
                source = "estimated" if each.estimated else "assumed"
                lines += [
                    f"a field of size {regional.intrinsic_sd:.2f}, of which {each.carry:.0%} lasts ({source})"
                ]
            elif self._setting.field:
                lines += ["no field found"]
            facts[name] = "; ".join(lines)
        return facts | ({"Fields": self._setting.field.describe()} if self._setting.field else {})

    def _footnotes(self) -> list[str]:
        rates = self.matrix("rate").to_numpy()
        counts = self._counts
        rare = [
            f"{self._name(i, j)} ({counts[i, j]:,} seen, {rates[i, j]:.2g} a year)"
            for i, j in np.argwhere(self._rates.hazards)
        ]
        never = [self._name(i, j) for i, j in np.argwhere(~self._possible)]
        notes = [
            "Each transition is fitted among the units that made no rarer one. A near_ term is that class's share "
            "among the neighbors at the start of the period. One with a distance is the square root of its share "
            f"within that, and has a normal prior with a standard deviation of {DISTANT_SD}."
        ] * bool(self._splits)
        notes += [f"Never seen, so their probability is zero: {listing(never, 30)}."] * bool(never)
        notes += [
            f"Too rare for coefficients (under {RARE} units changed so, or stayed), and given a constant rate: "
            f"{', '.join(rare)}."
        ] * bool(rare)
        passing = [name for name, each in self._transitions.items() if each.estimated and each.carry < CARRY]
        notes += [
            f"The periods share one field, but little of it lasts for {listing(passing, 30)}. That pulls their near_ "
            "coefficients down, to undo the field where change has been. Read those from a fit on two dates."
        ] * bool(passing)
        notes += [
            f"From {label}: {text}" for label, fit in self.models.items() for text in fit._fitted.remarks
        ]
        hidden = (
            "The smooth terms' coefficients are not shown. See their shapes with models[class].plot_effect."
        )
        return notes + [hidden] * bool(self._description.hidden)

    def matrix(
        self, kind: Literal["units", "area", "rate"] = "units", *, start: float | None = None
    ) -> pd.DataFrame:
        """The observed changes, from the class of each row to that of each column.

        Parameters
        ----------
        kind
            ``"units"`` counts them, ``"area"`` gives square meters, and ``"rate"`` the share of a class's units
            that makes each change in a year.
        start
            The year that begins one period. By default all periods are taken together.
        """
        check_choice("kind", kind, ("units", "area", "rate"))
        history = self._history
        if start is not None and start not in self.years[:-1]:
            raise InputError(
                Option("start", start), f" begins no period. Choose {listing(self.years[:-1], 20)}."
            )
        chosen = slice(None) if start is None else [self.years.index(start)]
        flows = history.flows(history.area if kind == "area" else None)[chosen]
        table = flows.sum(axis=0)
        if kind == "rate":
            hazards = yearly_hazards(flows, history.lengths[chosen])
            total = hazards.sum(axis=1, keepdims=True).clip(1e-100)
            rates = -np.expm1(-total) * hazards / total + np.diagflat(np.exp(-total))
            table = np.where(table.any(axis=1, keepdims=True), rates, np.nan)
        return pd.DataFrame(table, history.classes.rename("from"), history.classes.rename("to"))

    def impacts(self, alpha: float = 0.05, *, by: Literal["term", "variable"] = "term") -> pd.DataFrame:
        """Average effects on the probability of each transition within one period, among the units of its class.

        The rows are named ``from->to:term``. The rest is as in ``ChoiceResult.impacts``.
        """
        if not self._origins:
            raise EstimationError("Every transition has a constant rate, so there are no impacts.")
        tables = []
        for origin in self._origins:
            table = origin.fit.impacts(alpha, by=by)
            changes = table.iloc[len(table) // (len(origin.ends) + 1) :]  # staying comes first
            tables.append(changes.rename(f"{self.classes[origin.code]}->".__add__))
        return pd.concat(tables)

    def project(
        self,
        year: float,
        *,
        demand: Mapping[Any, float] | None = None,
        frozen: Where = None,
        changes: Mapping[str, NewValues] | None = None,
        where: Where = None,
        draws: int = 100,
        seed: Seed = 0,
        alpha: float = 0.05,
    ) -> Projection:
        """Simulate the classes from the last date on, in steps as long as the fitted periods.

        Parameters
        ----------
        year
            The year to reach.
        demand
            For some classes, their whole area in that year, in square meters. By default the past pace goes on.
        frozen
            Units that keep their class: a mask, labels, or the name of a column of booleans.
        changes, where
            Other values of regressors, and the units that get them, as in ``ChoiceResult.scenario``.
        draws, seed
            How many futures to simulate. Each has its own coefficients, fields and pace.
        alpha
            One minus the coverage of the totals' intervals.

        Examples
        --------
        >>> import geochoice as gc
        >>> town = gc.datasets.town()
        >>> fit = gc.transitions("slope", town, dates=[1980, 2000], year_built="year_built", graph="knn:6", field=False)
        >>> future = fit.project(2030, frozen=town["slope"] > 8, draws=10)
        >>> future.totals.index.tolist()
        ['unbuilt', 'built']
        """
        history = self._history
        draws = check_count("draws", draws)
        start = self._history.states[-1]
        critical_value(alpha)
        if not self.converged and not np.isfinite(self._estimate.cov).all():
            raise EstimationError(
                "The fit has no standard errors to draw from. Fit it again with fewer terms."
            )
        ends = self._step_ends(year)
        still = self._chosen([] if frozen is None else frozen, "frozen")[history.rows] & (start >= 0)
        free = np.flatnonzero(self._setting.usable & (start >= 0) & ~still)
        if not len(free):
            raise InputError(
                Option("frozen"), " leaves no unit free to change. It marks those that keep their class."
            )
        shown = list(range(len(ends) - 1, -1, -len(ends) // _MOST_MAPS))[::-1]
        width = len(self.classes) * (len(shown) + 8) + 3 * self._possible.sum()
        require_memory(8.0 * len(free) * width, f"A projection of {len(free):,} units", "Merge some classes.")
        targets = checked_demand(demand, history, free, np.linalg.matrix_power(self._possible, len(ends)))
        futures = Futures(
            self._setting,
            self._origins,
            self._rates,
            free,
            np.diff(ends, prepend=self.years[-1]),
            self._changed(changes, where, free),
            targets,
            np.random.default_rng(seed),
        )
        chances, totals = futures.run(draws, shown)
        if any(
            abs(chances[-1, code] @ history.area[free] - area) > history.area.max()
            for code, area in targets.items()
        ):
            raise unmet(history, targets)
        maps = {}
        for step, each in zip(shown, chances, strict=True):
            maps[ends[step]] = np.where(still, start, -1)
            maps[ends[step]][free] = futures.most_likely(each, step)
        last = np.where(still, np.eye(len(self.classes))[:, start], np.nan)
        last[:, free] = chances[-1].clip(0, 1)
        return Projection(history, last, maps, totals, alpha)

    def _step_ends(self, year: Any) -> list[float]:
        """A fitted period holds what its changes did to each other, so shorter steps would count that twice."""
        last = self.years[-1]
        step = self._history.step
        if not is_year(year) or not last < year <= last + _MOST_STEPS * step:
            raise InputError(
                f"Cannot project to {year!r}. Give a year after the last date, {last:g}, and at most "
                f"{last + _MOST_STEPS * step:g}."
            )
        return [*np.arange(last + step, year - 1e-6 * step, step).tolist(), year]

    def _chosen(self, which: Any, option: str) -> Array:
        layer = self._layer
        if isinstance(which, str) and which in layer.columns:
            which = column_of(layer, which, option)
        return chosen_rows(which, layer.index, option)

    def _changed(self, changes: Mapping[str, Any] | None, where: Where, free: Array) -> pd.DataFrame | None:
        if changes is None:
            if where is not None:
                raise InputError(
                    Option("where"), " chooses the units for ", Option("changes"), ", so give that too."
                )
            return None
        if not (rows := self._chosen(where, "where")).any():
            raise InputError(Option("where"), " chooses none of the units.")
        return changed_layer(self._layer, self._setting.variables, changes, rows).iloc[
            self._history.rows[free]
        ]

    def _field_columns(self) -> dict[str, str]:
        names: dict[str, str] = {}
        for name in self.carry.index:
            short = "f_" + "_".join(re.sub(r"\W+", "", end)[:3] for end in name.split("->"))
            names[name] = unused_name(short, names.values(), 10)
        return names

    def _columns(self) -> pd.DataFrame:
        history = self._history
        usable = self._setting.usable
        first, last = history.states[[0, -1]]
        table = {"changed": history.on_layer(np.where((first < 0) | (last < 0), np.nan, first != last))}
        for name, column in self._field_columns().items():
            field = self._transitions[name].field
            table[column] = history.on_layer(np.where(usable, field - field[usable].mean(), np.nan))
        return pd.DataFrame(table)

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        states = zip(self.years, self._history.states, strict=True)
        return self._columns().assign(
            **{date_column(year): self._history.labels(state) for year, state in states}
        )

    def _themes(self) -> list[Theme]:
        return [
            Theme("changed", f"Changed from {self.years[0]:g} to {self.years[-1]:g}", "binary"),
            *(Theme(date_column(year), f"Observed in {year:g}", classes=self.classes) for year in self.years),
            *(
                Theme(column, f"Field of {name}", "diverging")
                for name, column in self._field_columns().items()
            ),
        ]

    def _sections(self) -> parts.Sections:
        def impacts() -> str:
            with withheld():
                return parts.impacts(self.impacts(by="variable"))

        return {
            "Transitions": lambda: (
                parts.frame(self.matrix(), "Units") + parts.frame(self.matrix("rate"), "A year")
            ),
            "Impacts": impacts,
        }
