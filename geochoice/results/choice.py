"""What every model of a choice offers: predictions, impacts, scenarios and their uncertainty."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import InputError, Option, check_choice, withheld
from geochoice._typing import Array, Axes
from geochoice.design.changes import Changes
from geochoice.design.choice import ChoiceDesign
from geochoice.design.rows import positions_of
from geochoice.inference.prediction.forecast import AS_IF_KNOWN, Kind
from geochoice.inference.prediction.impacts import Contrast, Shifts, average_impacts, moves
from geochoice.inference.prediction.intervals import prediction_interval
from geochoice.inference.prediction.surface import Surface
from geochoice.post.impacts_table import impacts_table
from geochoice.post.intervals import critical_value
from geochoice.report import parts
from geochoice.report.effect_plot import draw_effect, effect_grid
from geochoice.results.checking import Checked
from geochoice.results.choice_base import Specification as Specification
from geochoice.results.choice_base import at_places
from geochoice.results.scenario import NewValues, Scenario, Where, changed_layer, chosen_rows
from geochoice.results.validation import Validated

KINDS: tuple[Kind, ...] = ("marginal", "regional", "conditional")
#: How each kind's columns end, and what it knows, for maps and for the summary.
ENDINGS = {"marginal": "", "regional": "_field", "conditional": "_cond"}
GIVEN = {"marginal": "", "regional": " given the region", "conditional": " given neighbors' outcomes"}
SCORED = {"marginal": "", "regional": ", regional", "conditional": ", leave-one-out"}
_LISTED = 6
_MOST_DRAWN = 4e6  # units times columns, up to which the report draws smooth terms


class ChoiceResult(Checked, Validated):
    """A fitted model of a choice. See ``Result`` for the estimates and tables."""

    # The rows of the layer as regressors. A model whose layer has several rows for a unit has its own.

    @property
    def _source(self) -> ChoiceDesign:
        return self._design

    @property
    def _used(self) -> Array:
        """Which rows of the layer are in the fit."""
        return self._design.kept

    def _units(self, rows: Array) -> Array:
        """The rows of the design's frame that these rows of the layer describe."""
        return rows

    @property
    def _variables(self) -> list[str]:
        return self._source.regressors.variables

    def _changes(self, by: str) -> Changes:
        return Changes(self._source.regressors, self._source.own, self._layer[self._used], by)

    def _contrasts(self, by: str) -> Iterable[Contrast]:
        blocks = range(len(self._in_place.blocks))
        return (Contrast.of(change, blocks) for change in self._changes(by))

    def _discrete(self) -> dict[str, str]:
        """The variables' impacts that are discrete changes, with the states compared."""
        return self._changes("variable").discrete

    def _changed(self, changes: Mapping[str, NewValues], rows: Array) -> Shifts:
        """What these changes, made in these rows of the layer, add to the regressors."""
        own = self._source.own
        chosen = rows[self._used]
        frame = changed_layer(self._layer, self._variables, changes, rows)
        shift = np.zeros(own.shape)
        shift[chosen] = self._source.regressors.matrix(frame[rows]) - own[chosen]
        columns = np.flatnonzero(shift.any(axis=0)).tolist()
        return dict.fromkeys(range(len(self._in_place.blocks)), (columns, shift[:, columns]))

    # Predictions.

    def _predicting(
        self, data: pd.DataFrame | None, kind: Kind, new: bool
    ) -> tuple[Callable[[Kind], Surface], Array, pd.Index]:
        """The surface of each kind, each prediction's place in it, and the predictions' labels."""
        check_choice("kind", kind, KINDS)
        check_choice("new", new, (False, True))
        if data is not None:
            design, places, labels = self._with_rows(data, new)
            return partial(self._surface, design=design), places, labels
        if new:
            raise InputError(Option("new", True), " needs the further units as data.")
        return self._fitted, positions_of(self._design.kept), self._design.frame.index

    def predict(
        self, data: pd.DataFrame | None = None, *, kind: Kind = "marginal", new: bool = False
    ) -> pd.Series | pd.DataFrame:
        """Each unit's probability of a 1, its probability of each class, or a Tobit's expected outcome.

        Parameters
        ----------
        data
            Fitted units with changed values, matched by label and checked by place. Units that it leaves
            out keep their fitted values. A model of independent units takes any rows.
        kind
            ``"marginal"`` uses the regressors alone, the neighbors' too. ``"regional"`` also uses the estimated
            field and group effects. ``"conditional"`` uses every other unit's outcome, never the unit's own;
            outcomes in ``data`` take the place of the fitted ones.
        new
            Whether the rows of ``data`` are further units, which join the fitted layer with no refit.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            On the index of ``data``, or of the fitted layer. NaN for rows that lack a regressor.

        Examples
        --------
        >>> import geochoice as gc
        >>> districts = gc.datasets.town_districts()
        >>> fit = gc.probit("adopted ~ owners", districts.iloc[:-5], lag="queen")
        >>> len(fit.predict(districts.iloc[-5:], kind="conditional", new=True))
        5
        """
        surface, places, labels = self._predicting(data, kind, new)
        return self._labeled(at_places(surface(kind).values, places), labels, kind)

    def predict_interval(
        self,
        data: pd.DataFrame | None = None,
        *,
        kind: Kind = "marginal",
        alpha: float = 0.05,
        new: bool = False,
    ) -> pd.DataFrame:
        """``predict`` with a confidence interval, for the uncertainty of the estimates and estimated effects.

        Returns the columns ``prob``, ``low`` and ``high``; for classes each has a column per class beneath it,
        and for a Tobit the first is ``expected``.
        """
        surface, places, labels = self._predicting(data, kind, new)
        shown = surface(kind)
        around = surface(AS_IF_KNOWN) if kind == "regional" and kind in self._kinds else shown
        low, high = prediction_interval(around, self._cov, critical_value(alpha))
        table = [
            self._labeled(at_places(values, places), labels, "marginal")
            for values in (shown.values, np.minimum(low, shown.values), np.maximum(high, shown.values))
        ]
        return pd.concat(table, axis=1, keys=[table[0].name if table[0].ndim == 1 else "prob", "low", "high"])

    # Effects.

    def _chosen(self, where: Where) -> Array:
        rows = chosen_rows(where, self._layer.index) & self._used
        if not rows.any():
            raise InputError(Option("where"), " chooses none of the fitted units.")
        return rows

    def _effects(
        self, contrasts: Iterable[Contrast], weights: Array, alpha: float, on: str | None = None
    ) -> pd.DataFrame:
        """The impacts table of weighted sums, with a row for each output and contrast."""
        outputs = self._outputs(on)
        names, *arrays = average_impacts(self._in_place, contrasts, weights)
        values, jacobian, hidden = (np.concatenate([array[:, j] for j in outputs]) for array in arrays)
        index = pd.Index(
            [f"{label}:{name}" if label else name for label in outputs.values() for name in names]
        )
        return impacts_table(index, values, jacobian, self._cov, alpha, hidden)

    def impacts(
        self,
        alpha: float = 0.05,
        *,
        by: Literal["term", "variable"] = "term",
        where: Where = None,
        on: Literal["expected", "uncensored"] | None = None,
    ) -> pd.DataFrame:
        """Average effects on the prediction: a unit's own (direct), spilled over (indirect), and their sum.

        A numeric term's effect is a derivative, per unit of the term. A dummy's or a category's is the change
        from its base level. Lagged regressors count toward their regressor's row. An estimated field and group
        effects stay in place.

        Parameters
        ----------
        alpha
            One minus the intervals' coverage.
        by
            ``"term"`` gives a row for each term of the formula. ``"variable"`` gives one for each column
            of the data, through all the transforms, powers and interactions that it enters.
        where
            The units to average over: a mask or labels. Their indirect effect is what reaches them when all
            other units make the change.
        on
            For a Tobit: the expected outcome (the default), or the chance of being uncensored.

        Returns
        -------
        pandas.DataFrame
            ``direct``, ``indirect`` and ``total``, each also with the endings ``_se`` (delta method), ``_low``
            and ``_high``. For classes the rows are named ``class:term``, and sum to zero over the classes.
        """
        chosen = self._units(self._chosen(where))[self._design.kept]
        return self._effects(self._contrasts(by), chosen / chosen.sum(), alpha, on).rename_axis(by)

    def scenario(self, changes: Mapping[str, NewValues], *, where: Where = None) -> Scenario:
        """Change regressors on chosen units, and see every unit's prediction change.

        Parameters
        ----------
        changes
            For each column, its new value, a Series of them, or a function of the present values.
        where
            The units to change: a mask or labels. By default, all.

        Examples
        --------
        >>> import geochoice as gc
        >>> districts = gc.datasets.town_districts()
        >>> fit = gc.probit("adopted ~ station_km", districts, lag="queen")
        >>> fit.scenario({"station_km": 0.5}, where=districts["station_km"] > 1).summary().index.tolist()
        ['changed units', 'other units', 'all']
        """
        rows = self._chosen(where)
        surface = self._in_place
        kept = self._design.kept
        shifts = self._changed(changes, rows)
        outputs = self._outputs()
        states = [surface.values, *(surface.link(surface.mean + move) for move in moves(surface, shifts))]
        before, alone, after = (self._spread(values[:, list(outputs)], kept) for values in states)
        totals = partial(self._totals, Contrast("", [(1, shifts), (-1, {})]))
        return Scenario(
            self._design.frame, self._units(rows), before, alone, after, self._scenario_names(), totals
        )

    def _scenario_names(self) -> dict[Any, str]:
        """For each class, or for None if there is one output, the column that holds its prediction."""
        return {None: "prob"}

    def _totals(self, contrast: Contrast, rows: Array, alpha: float) -> pd.DataFrame:
        return self._effects([contrast], rows[self._design.kept].astype(float), alpha)

    def plot_effect(self, variable: str, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Draw the mean prediction, with its band, if every unit had each value of a regressor in turn.

        The other regressors, an estimated field and group effects stay as they are.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ s(station_km) + owners", gc.datasets.town_districts())
        >>> fit.plot_effect("station_km").get_xlabel()
        'station_km'
        """
        observed, grid = effect_grid(self._layer.loc[self._used, self._variables], variable)
        with withheld():  # of terms that depend on other rows, once for each value
            contrasts = (Contrast("", [(1, self._changed({variable: value}, self._used))]) for value in grid)
            table = self._effects(contrasts, np.full(len(self._y), 1 / len(self._y)), alpha)
        mean, low, high = table[["total", "total_low", "total_high"]].to_numpy().T
        if self._predicted == "probability":
            low, high = _between_0_and_1(mean, high - mean)
        curves = np.c_[mean, low, high].reshape(-1, len(grid), 3)
        label = f"Mean {self._predicted}"
        return draw_effect(
            grid, dict(zip(self._outputs().values(), curves, strict=True)), observed, label, ax
        )

    _predicted = "probability"

    # The summary and the report.

    def _log_loss(self, kind: Kind) -> float:
        return -float(self._log_scores(self._fitted(kind), self._y).sum() / self.nobs)

    @property
    def _outcome_name(self) -> str:
        return str(self._design.outcome.name)

    @property
    def _unseen(self) -> str:
        """For the summary's line on the outcome."""
        return f"; {(~self._seen).sum():,} more units have none and are predicted" * (not self._seen.all())

    def _footnotes(self) -> list[str]:
        try:
            with withheld():
                return discrete_note(self._discrete())
        except InputError:  # impacts by variable will say why
            return []

    def _sections(self) -> parts.Sections:
        return {
            "Diagnostics": self._diagnostics_section,
            "Impacts": self._impacts_section,
            "Smooth terms": self._smooths_section,
            "Calibration": self._calibration_section,
        }

    def _diagnostics_section(self) -> str:
        raise NotImplementedError

    def _calibration_section(self) -> str:
        raise NotImplementedError

    def _impacts_section(self) -> str:
        with withheld() as said:
            table = self.impacts()
        # A variable that enters several terms has no meaningful impact term by term.
        return parts.impacts(self.impacts(by="variable") if said else table, self._predicted)

    def _smooths_section(self) -> str:
        if not self._hidden:
            return ""
        if self._source.x.size > _MOST_DRAWN:
            return parts.note(
                "On a layer this large their shapes take long to draw. Ask plot_effect for each."
            )
        smooth = [name for term in self._source.regressors.terms if term.penalized for name in term.variables]
        text = f"The mean {self._predicted} if every unit had each value in turn, with a 95% band."
        return parts.note(text) + "".join(
            parts.plot(lambda ax: self.plot_effect(name, ax=ax), name)  # noqa: B023
            for name in dict.fromkeys(smooth)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_surfaces"}


def discrete_note(discrete: Mapping[str, str]) -> list[str]:
    """The summary's footnote on these impacts, each with the states compared."""
    named = [f"{name} ({states})" for name, states in discrete.items()]
    listed = "; ".join(named[:_LISTED] + ["..."] * (len(named) > _LISTED))
    return [f"Impacts by variable that are discrete changes, not derivatives: {listed}."] * bool(named)


def _between_0_and_1(prob: Array, margin: Array) -> tuple[Array, Array]:
    """Limits that are symmetric on the probit scale, for a margin on the probability's own."""
    score = special.ndtri(prob.clip(1e-300, 1 - 1e-16))
    margin = (
        margin * np.sqrt(2 * np.pi) * np.exp(score.clip(max=6) ** 2 / 2)
    )  # nearer to 1 it is all rounding
    return special.ndtr(score - margin), special.ndtr(score + margin)
