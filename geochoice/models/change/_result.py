"""A fitted model of change."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal

import numpy as np
import pandas as pd

from geochoice._errors import (
    EstimationError,
    GeochoiceError,
    InputError,
    Option,
    check_choice,
    listing,
    withheld,
)
from geochoice._options import require_memory
from geochoice._typing import Array, Seed
from geochoice.design.graphs import graph_facts
from geochoice.formula.context import fixed_scope
from geochoice.inference.estimate import Estimate
from geochoice.maps import Theme
from geochoice.models.change._demand import checked_demand, unmet_demand
from geochoice.models.change._design import DISTANT_PRIOR_SD
from geochoice.models.change._futures import Futures, Rates
from geochoice.models.change._history import is_number, yearly_hazards
from geochoice.models.change._origin import FEWEST_CHANGES, Origin, fit_origins
from geochoice.models.change._outlook import Outlook
from geochoice.models.change._pace import constant_pace
from geochoice.models.change._projection import Premises, Projection, date_column, pace_remark
from geochoice.models.change._report import (
    change_found,
    change_modeled,
    fitted_skill,
    hindcast_skill,
    without_last_date,
)
from geochoice.models.change._setting import Setting
from geochoice.models.change._transition import Transition
from geochoice.post.description import Description
from geochoice.post.fitted.tree import joined_estimate
from geochoice.post.intervals import critical_value
from geochoice.post.layer.themes import YES_NO
from geochoice.post.selection import NewValues, Where, chosen_rows
from geochoice.report import parts
from geochoice.report.opening.words import Reader
from geochoice.results._base import Result
from geochoice.results._factory import result_of
from geochoice.values.names import unused_name
from geochoice.weights._checks import check_count, column_of

_MOST_STEPS = 500  # of a projection; more is likelier a mistyped year
_MOST_MAPS = 5  # that a projection keeps, the last year's among them


class TransitionResult(Result):
    """Fitted changes of class. Parameters are named ``from->to:term``. See ``Result`` for estimates and tables.

    Attributes
    ----------
    classes, years : list
    models : dict
        For each class at the start whose changes have coefficients, its sequential probit.
    carry : pandas.Series
        For each transition that has a field, the share of it that lasts into a projection. With three or more dates
        it is that of the lasting field and the drift together.
    """

    _kind = "change"

    def __init__(self, setting: Setting, origins: Sequence[Origin]) -> None:
        history = setting.history
        self._specification = setting.specification
        self._setting = setting
        self._origins = origins
        self._history = history
        self.classes = history.classes.tolist()
        self.years = history.years
        with withheld():  # this result gives each warning, with the transition's name
            self.models = {
                self.classes[origin.code]: result_of(origin.fitted, review=False) for origin in origins
            }

        self._transitions: dict[str, Transition] = {}
        self._splits: dict[str, Description] = {}
        for origin in origins:
            splits = origin.fitted.splits.values()
            for end, transition, split in zip(origin.ends, origin.transitions, splits, strict=True):
                name = self._name(origin.code, end)
                self._transitions[name] = transition
                self._splits[name] = split.description
        carries = {
            name: transition.carry for name, transition in self._transitions.items() if transition.has_field
        }
        self.carry = pd.Series(carries, dtype=float, name="carry")

        flows = history.flows(setting.usable.astype(float))
        hazards = yearly_hazards(flows, history.lengths)
        self._possible = (hazards > 0) | np.eye(len(hazards), dtype=bool)
        constant_hazards = hazards.copy()
        for origin in origins:
            constant_hazards[origin.code, origin.ends] = 0
        paces = {
            (code, end): constant_pace(flows, hazards, history.lengths, history.step, code, end)
            for code, end in np.argwhere(constant_hazards).tolist()
        }
        self._rates = Rates(constant_hazards, flows.sum(axis=0).astype(int), paces)

        super().__init__(self._describe(), history.layer.copy())
        self._layer = history.layer
        self._has_field = bool(carries)

    def _name(self, origin: int, end: int) -> str:
        return f"{self.classes[origin]}->{self.classes[end]}"

    def _describe(self) -> Description:
        splits = self._splits.items()
        terms = "X b + neighbors' classes + field" if len(self.carry) else "X b + neighbors' classes"
        hidden = [f"{name}:{term}" for name, split in splits for term in split.hidden]
        remarks = self._remarks()
        if hidden:
            remarks.append(
                "The smooth terms' coefficients are not shown. See their shapes with models[class].plot_effect."
            )
        return Description(
            self._joined_estimate(),
            [f"{name}:{term}" for name, split in splits for term in split.names],
            title="Transitions between classes",
            equation=f"for each transition, y* = {terms} + u",
            formula=self._specification.formula,
            nobs=self._rates.counts.sum(),
            facts=self._summary_facts(),
            notes=self._history.notes,
            hidden=hidden,
            parameter_count=sum(split.degrees_of_freedom for split in self._splits.values()),
            remarks=remarks,
        )

    def _joined_estimate(self) -> Estimate:
        if not self._splits:
            return Estimate(np.zeros(0), np.zeros((0, 0)), "constant rates", "none")
        estimates = {name: split.estimate for name, split in self._splits.items()}
        joined = joined_estimate(estimates)
        joined.cov_type = max((estimate.cov_type for estimate in estimates.values()), key=len)
        if any(transition.clumps.size > 1 for transition in self._transitions.values()):
            joined.objective = "quasi-log-likelihood"
        return joined

    def _summary_facts(self) -> dict[str, object]:
        neighborhood = self._setting.neighborhood
        graph = graph_facts(neighborhood.links)
        if isinstance(self._specification.graph, str):
            graph = f"{self._specification.graph}, {graph}"
        distances = [f"within {distance:,g} m" for distance in neighborhood.distances]
        facts: dict[str, object] = {
            "Dates": ", ".join(f"{year:g}" for year in self.years),
            "Neighbors": "; ".join([graph, *distances]),
        }
        for name, columns in self._setting.variables.changing.items():
            facts[f"{name} by date"] = ", ".join(f"{column} in {year:g}" for year, column in columns.items())
        for name in self._transitions:
            facts[name] = self._transition_fact(name)
        if self._setting.field is not None:
            facts["Fields"] = self._setting.field.describe()
        return facts

    def _transition_fact(self, name: str) -> str:
        transition = self._transitions[name]
        clauses = [f"{transition.changes:,.0f} of {self._splits[name].nobs:,}"]
        if transition.clumps.size > 1:
            clauses.append(f"in clumps of about {transition.clumps.size:.1f}")
        ratios = transition.pace.ratios
        if len(ratios) > 1:
            clauses.append(f"periods at {ratios.min():.2f} to {ratios.max():.2f} times the mean pace")
        if transition.has_field:
            source = "estimated" if transition.carry_is_estimated else "assumed"
            clauses.append(
                f"a field of size {transition.field_sd:.2f}, of which {transition.carry:.0%} lasts ({source})"
            )
        elif self._setting.field is not None:
            clauses.append("no field found")
        return "; ".join(clauses)

    def _remarks(self) -> list[str]:
        remarks = []
        if self._splits:
            remarks.append(
                "Each transition is fitted among the units that made no rarer one. A near_ term is that class's "
                "share among the neighbors at the start of the period. One with a distance is the square root of its "
                f"share within that, and has a normal prior with a standard deviation of {DISTANT_PRIOR_SD}."
            )
        remarks.append(pace_remark(self._history))
        never_seen = [self._name(origin, end) for origin, end in np.argwhere(~self._possible)]
        if never_seen:
            remarks.append(f"Never seen, so their probability is zero: {listing(never_seen, 30)}.")
        rates = self.matrix("rate").to_numpy()
        rare = [
            f"{self._name(origin, end)} ({self._rates.counts[origin, end]:,} seen, {rates[origin, end]:.2g} a year)"
            for origin, end in np.argwhere(self._rates.hazards)
        ]
        if rare:
            remarks.append(
                f"Too rare for coefficients (under {FEWEST_CHANGES} units changed so, or stayed), and given a "
                f"constant rate: {', '.join(rare)}."
            )
        for origin in self._origins:
            remarks += [f"From {self.classes[origin.code]}: {text}" for text in origin.fitted.remarks]
        return remarks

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
            label = self.classes[origin.code]
            table = self.models[label].impacts(alpha, by=by)
            rows_per_class = len(table) // (len(origin.ends) + 1)
            changes = table.iloc[rows_per_class:]  # staying comes first
            tables.append(changes.add_prefix(f"{label}->", axis=0))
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
            Other values of regressors, and the units that get them, as in ``ChoiceResult.scenario``. They hold
            in every step.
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
        critical_value(alpha)  # refuses a bad one before the simulation
        if not self.converged and not np.isfinite(self._estimate.cov).all():
            raise EstimationError(
                "The fit has no standard errors to draw from. Fit it again with fewer terms."
            )
        step_ends = self._step_ends(year)
        outlook = Outlook(self._setting, [self.years[-1], *step_ends[:-1]])
        free, is_frozen = self._free_units(frozen, outlook)
        shown_steps = _shown_steps(len(step_ends))
        self._require_memory(len(free), len(shown_steps), draws, len(outlook.years))
        reachable = np.linalg.matrix_power(self._possible, len(step_ends))
        targets = checked_demand(demand, history, free, reachable)

        futures = Futures(
            self._setting,
            self._origins,
            self._rates,
            free,
            lengths=np.diff(step_ends, prepend=self.years[-1]),
            changed=outlook.frames(free, changes, self._scenario_rows(changes, where)),
            targets=targets,
            rng=np.random.default_rng(seed),
        )
        by_step, totals = futures.run(draws, shown_steps)
        expected_areas = by_step[-1] @ history.area[free]
        if any(abs(expected_areas[code] - area) > history.area.max() for code, area in targets.items()):
            raise unmet_demand(history, targets)

        # Frozen units keep their class, and those that lack a regressor or a class have no projection.
        start = history.states[-1]
        maps = {}
        for step, step_probabilities in zip(shown_steps, by_step, strict=True):
            state = np.where(is_frozen, start, -1)
            state[free] = futures.most_likely(step_probabilities, step)
            maps[step_ends[step]] = state
        probabilities = np.where(is_frozen, np.eye(len(self.classes))[:, start], np.nan)
        probabilities[:, free] = by_step[-1].clip(0, 1)
        premises = Premises(bool(targets), int(is_frozen.sum()), tuple(changes or ()))
        return Projection(history, probabilities, maps, totals, alpha, premises, self)

    def _free_units(self, frozen: Where, outlook: Outlook) -> tuple[Array, Array]:
        """The positions of the units that may change, and a mask of those that are frozen in their class."""
        has_class = self._history.states[-1] >= 0
        frozen_rows = self._chosen([] if frozen is None else frozen, "frozen")
        is_frozen = frozen_rows[self._history.rows] & has_class
        free = outlook.projectable(has_class & ~is_frozen)
        if not len(free):
            raise InputError(
                Option("frozen"), " leaves no unit free to change. It marks those that keep their class."
            )
        return free, is_frozen

    def _require_memory(self, unit_count: int, map_count: int, draws: int, design_count: int) -> None:
        """Refuse a projection whose arrays would pass the limit. Its regressors take ``design_count`` values."""
        class_count = len(self.classes)
        transition_count = int(self._possible.sum())
        # For each map, about eight more arrays by class in a step, and three for each possible transition.
        floats_per_unit = class_count * (map_count + 8) + 3 * transition_count
        floats_per_unit += design_count * sum(len(origin.design.lasting) for origin in self._origins)
        # Two totals by class, their sorted copy, its boom, each transition's pace, and half of a fresh field for each.
        knot_count = sum(transition.effect_count for transition in self._transitions.values())
        floats_per_draw = 5 * class_count + transition_count + 8 + knot_count / 2
        require_memory(
            8.0 * (unit_count * floats_per_unit + draws * floats_per_draw),
            f"A projection of {unit_count:,} units with {draws:,} draws",
            "Take fewer draws, or merge some classes.",
        )

    def _step_ends(self, year: Any) -> list[float]:
        """The year in which each step ends.

        Steps are as long as the fitted periods. Those hold what their changes did to each other, so shorter steps
        would count that twice.
        """
        last = self.years[-1]
        step = self._history.step
        if not is_number(year) or not last < year <= last + _MOST_STEPS * step:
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

    def _scenario_rows(self, changes: Mapping[str, Any] | None, where: Where) -> Array | None:
        """A mask of the layer's rows that a scenario changes, or None without one."""
        if changes is None:
            if where is not None:
                raise InputError(
                    Option("where"), " chooses the units for ", Option("changes"), ", so give that too."
                )
            return None
        rows = self._chosen(where, "where")
        if not rows.any():
            raise InputError(Option("where"), " chooses none of the units.")
        return rows

    def _field_columns(self) -> dict[str, str]:
        """For each transition with a field, a column that a shapefile can hold, such as ``f_for_bui``."""
        names: dict[str, str] = {}
        for name in self.carry.index:
            short = "f_" + "_".join(re.sub(r"\W+", "", end)[:3] for end in name.split("->"))
            names[name] = unused_name(short, names.values(), 10)
        return names

    def _columns(self) -> pd.DataFrame:
        history = self._history
        usable = self._setting.covered
        first, last = history.states[[0, -1]]
        table = {"changed": history.on_layer(np.where((first < 0) | (last < 0), np.nan, first != last))}
        for name, column in self._field_columns().items():
            field = self._transitions[name].field
            table[column] = history.on_layer(np.where(usable, field - field[usable].mean(), np.nan))
        return pd.DataFrame(table)

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        states = zip(self.years, self._history.states, strict=True)
        observed = {date_column(year): self._history.labels(state) for year, state in states}
        return self._columns().assign(**observed)

    def _themes(self) -> list[Theme]:
        return [
            Theme(
                "changed", f"Changed from {self.years[0]:g} to {self.years[-1]:g}", "binary", labels=YES_NO
            ),
            *(Theme(date_column(year), f"Observed in {year:g}", classes=self.classes) for year in self.years),
            *(
                Theme(column, f"Effect of the location on {name}", "diverging")
                for name, column in self._field_columns().items()
            ),
        ]

    def _modeled(self, reader: Reader) -> str:
        return change_modeled(self._setting, reader)

    def _findings(self, reader: Reader) -> str:
        return change_found(self._setting, self._origins, reader)

    def _skill(self, reader: Reader) -> str:
        history = self._history
        if len(self.years) > 2:
            with withheld(), suppress(GeochoiceError):  # the earlier dates may hold too little change
                with fixed_scope(self._setting.regressors.side.context):  # the fit's names, not the caller's
                    setting = without_last_date(self._setting)
                    earlier = TransitionResult(setting, fit_origins(setting))
                projection = earlier.project(self.years[-1])
                observed = pd.Series(history.labels(history.states[-1]), history.layer.index)
                return hindcast_skill(history, projection.validate(observed))
        return fitted_skill(history, self._origins)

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


def _shown_steps(count: int) -> list[int]:
    """Evenly spaced ones among so many steps, ending with the last."""
    stride = math.ceil(count / _MOST_MAPS)
    return sorted(range(count - 1, -1, -stride))
