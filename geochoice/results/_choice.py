"""What every model of a choice offers. The work is done in ``geochoice.post``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Literal

import pandas as pd

from geochoice._typing import Axes
from geochoice.inference.prediction.forecast import Kind
from geochoice.maps import Theme
from geochoice.post.boosting.fitted import boost
from geochoice.post.checks.plan_test import PlanTest, plan_test
from geochoice.post.checks.review import check
from geochoice.post.checks.skill import skill
from geochoice.post.explaining.contributions import explain, reasons
from geochoice.post.explaining.importance import importance
from geochoice.post.explaining.term_tests import term_tests
from geochoice.post.explaining.unit_impacts import unit_impacts
from geochoice.post.fitted.base import Fitted
from geochoice.post.impacts import impacts, quiet_discrete_note
from geochoice.post.layer.columns import map_columns, result_columns
from geochoice.post.layer.local import local_estimates
from geochoice.post.layer.themes import column_meant, reasons_heading, themes
from geochoice.post.measures import prediction_measures
from geochoice.post.policy.evaluation import evaluate_policy
from geochoice.post.predict import predict, predict_interval
from geochoice.post.scenario import intervene
from geochoice.post.selection import NewValues, Where
from geochoice.post.validation import CrossValidation, validate
from geochoice.report.opening.found import choice_findings
from geochoice.report.opening.modeled import choice_modeled
from geochoice.report.opening.skill import choice_skill
from geochoice.report.opening.words import Reader
from geochoice.report.parts import Sections, paragraph
from geochoice.report.sections import choice_sections, plot_effect
from geochoice.results._base import Result
from geochoice.results._boosted import BoostedResult
from geochoice.results._explanations import Explanation, Importance, UnitImpacts
from geochoice.results._on_fitted_layer import OnFittedLayer
from geochoice.results._policy import PolicyEffect
from geochoice.results._scenario import Scenario


class ChoiceResult(Result, OnFittedLayer):
    """A fitted model of a choice. See ``Result`` for the estimates and tables."""

    _kind = "choice"

    def __init__(self, fitted: Fitted) -> None:
        super().__init__(fitted.description, fitted.layer)
        self._fitted = fitted
        self._has_field = fitted.models_regions

    @property
    def local_params(self) -> pd.DataFrame:
        """Each unit's own coefficient, with a column for each term in ``varying``, named as in ``params``.

        If no variation was found, a column holds the one coefficient throughout.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("built ~ slope", gc.datasets.town(), varying=["slope"])
        >>> fit.local_params.columns.tolist()
        ['slope']
        """
        params, _ = local_estimates(self._fitted)
        return params

    @property
    def local_bse(self) -> pd.DataFrame:
        """The standard errors of ``local_params``."""
        _, errors = local_estimates(self._fitted)
        return errors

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
            outcomes in ``data`` take the place of the fitted ones. With no field or groups, regional predictions
            are the marginal ones. A spatial logit has no conditional ones.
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
        return predict(self._fitted, data, kind, new)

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
        return predict_interval(self._fitted, data, kind, alpha, new)

    def impacts(
        self,
        alpha: float = 0.05,
        *,
        by: Literal["term", "variable"] = "term",
        where: Where = None,
        on: Literal["expected", "uncensored"] | None = None,
        groups: str | pd.Series | None = None,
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
        groups
            A column, or a Series. Each of its values then has the rows that ``where`` would give for its units,
            under a first level of the index.

        Returns
        -------
        pandas.DataFrame
            ``direct``, ``indirect`` and ``total``, each also with the endings ``_se`` (delta method), ``_low``
            and ``_high``. For classes the rows are named ``class:term``, and sum to zero over the classes.
        """
        return impacts(self._fitted, alpha, by, where, on, groups)

    def unit_impacts(
        self, changes: Mapping[str, NewValues], *, where: Where = None, on: Hashable | None = None
    ) -> UnitImpacts:
        """Where does acting pay most? For each unit, the change in expected outcomes if it alone is changed.

        Parameters
        ----------
        changes
            As for ``scenario``.
        where
            The candidates: a mask or labels. The others' rows are NaN. By default, all.
        on
            A class, or for a Tobit ``"uncensored"``.

        Returns
        -------
        pandas.DataFrame
            On the layer's index: ``direct``, the unit's own change; ``indirect``, the sum of all other units'; and
            ``total``. For classes without ``on``, each has a column per class beneath it. The frame has ``plot``,
            ``explore``, ``to_geodataframe`` and ``to_file``.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts(), lag="queen")
        >>> fit.unit_impacts({"station_km": lambda km: km / 2}).nlargest(3, "total").shape
        (3, 3)
        """
        intervention = intervene(self._fitted, changes, where)
        return UnitImpacts.of(unit_impacts(intervention, where, on), intervention, on)

    def importance(self, *, together: Mapping[str, Sequence[str]] | None = None) -> Importance:
        """What matters most? The model is fitted again without each variable, the neighbors and each component.

        The loss is the mean log loss of the conditional predictions, with Akaike's correction for the parameters.

        Parameters
        ----------
        together
            Further rows, each with its name and the rows that it leaves out at once.

        Returns
        -------
        pandas.DataFrame
            The most important first. ``loss`` is the rise in the loss without it, which is small if others can
            stand in for it, and ``loss_se`` its standard error. ``alone`` is the fall in the loss from a constant to
            a model with nothing else. ``plot()`` draws them.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts(), lag="queen")
        >>> sorted(fit.importance().index)
        ['neighbors', 'owners', 'station_km']
        """
        return Importance(importance(self._fitted, together))

    def explain(self, *, on: Hashable | None = None) -> Explanation:
        """Why does each unit have its prediction? A row adds up to ``predict(kind="conditional")``.

        A spatial logit has no conditional predictions, so its rows add up to the marginal ones.

        Parameters
        ----------
        on
            A class, or for a Tobit ``"uncensored"``.

        Returns
        -------
        pandas.DataFrame
            On the layer's index: ``base``, the prediction for a unit that is average in every way, and what each
            variable adds to it; then, where they apply, ``neighbors``, ``field`` and each grouping. For classes
            without ``on``, each has a column per class beneath it. ``plot()`` draws all units, or one.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts(), lag="queen")
        >>> fit.explain().columns.tolist()
        ['base', 'owners', 'station_km', 'neighbors']
        """
        return Explanation.of(explain(self._fitted, on), self._fitted, on)

    def test_terms(self) -> pd.DataFrame:
        """Does each term matter at all? One test for all its coefficients, in all classes, given the other terms.

        Returns
        -------
        pandas.DataFrame
            A row for each term and each Durbin term, and the columns ``statistic`` (chi-squared), ``df`` and
            ``p_value``. A smooth term's ``df`` is that of its test, and not how far it bends.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + s(station_km)", gc.datasets.town_districts())
        >>> fit.test_terms().index.tolist()
        ['owners', 's(station_km)']
        """
        return term_tests(self._fitted)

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
        return Scenario(intervene(self._fitted, changes, where))

    def policy_effect(
        self, treated: str, *, buffer: float | None = None, alpha: float = 0.05
    ) -> PolicyEffect:
        """Did a policy change the outcome where it held, and next door? For a fit with ``time``.

        The model is fitted again without the outcomes that the policy may have reached, and those are set against
        what it predicts for them. Units may start in different periods.

        Parameters
        ----------
        treated
            A column that is 1 from the period in which the policy reaches a unit, and 0 before and elsewhere. It
            must not be in the formula.
        buffer
            Meters. Untreated rows this near a treated one are no comparison, and their effect is the spillover.
        alpha
            One minus the intervals' coverage.

        Examples
        --------
        >>> import pandas as pd
        >>> import geochoice as gc
        >>> districts = gc.datasets.town_districts()
        >>> long = pd.concat([districts.assign(year=year) for year in range(2020, 2024)], ignore_index=True)
        >>> long["rezoned"] = (long["year"] >= 2022) & (long["station_km"] < 0.8)
        >>> long["built"] = gc.simulate.probit("rezoned", long, [-0.5, 1.0], seed=0)
        >>> fit = gc.probit("built ~ 1", long, time="year", unit="district")
        >>> fit.policy_effect("rezoned").by_period.index.tolist()
        [-1, 0, 1]
        """
        return PolicyEffect(evaluate_policy(self._fitted, treated, buffer, alpha))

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
        return plot_effect(self._fitted, variable, ax, alpha)

    def check(self) -> pd.DataFrame:
        """Does this model suit these data? Each check that fails says what to fit next.

        ``regional_pattern`` looks for dependence on a larger scale than the weights, ``marginal_predictions`` for
        default predictions that are worse than the ordinary model's, ``durbin_terms`` for neighbors' regressors
        that the model lacks, and ``linearity`` for a term whose effect bends. A fit itself warns of a misfit that
        is both clear and large.

        Returns
        -------
        pandas.DataFrame
            A row for each check that applies, and the columns ``statistic``, ``p_value``, ``passed`` (p ≥ 0.01;
            missing if the check could not be made) and ``advice``.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts(), lag="queen")
        >>> fit.check().index.tolist()
        ['marginal_predictions', 'durbin_terms', 'linearity']
        """
        return check(self._fitted)

    def cross_validate(
        self, folds: int = 5, *, blocks: float | str | None = None, buffer: float | None = None, seed: int = 0
    ) -> CrossValidation:
        """Fit again without each fold's outcomes, and score the predictions of those.

        Held-out units stay in the graph, and are predicted from their regressors and all other outcomes.

        Parameters
        ----------
        folds
            Their number. With fewer blocks than this, each block is a fold.
        blocks
            The side of squares in meters, or a column: its units are held out together. That tests predictions
            for whole areas. By default units are held out singly, which tests the filling of gaps. With
            ``time``, ``"last"`` holds out the last period alone, which tests a forecast.
        buffer
            Meters around the held-out units, within which outcomes are hidden too but not scored.
        seed
            For the folds, which depend on the units' labels and not on their order.

        Returns
        -------
        CrossValidation
            ``scores`` has the rows ``model``, ``ordinary`` and ``constant``, and the columns ``log_loss``, ``brier``
            and ``auc``. For a Tobit these are the negative log score, the squared error, and the share of pairs
            put in the right order. ``predictions``, ``log_loss`` and ``folds`` are on the layer's index.

        Examples
        --------
        >>> import geochoice as gc
        >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts(), lag="queen")
        >>> fit.cross_validate(3, blocks=400).scores.index.tolist()
        ['model', 'ordinary', 'constant']
        """
        return validate(self._fitted, folds, blocks, seed, buffer)

    def boost(self, *, seed: int = 0) -> BoostedResult:
        """Grow boosted trees on what this fit leaves over, for the best map and no coefficients.

        The trees see the regressors, how each differs from the neighbors', and the outcomes of near and of similar
        neighbors. It needs the extra ``geochoice[boost]``.

        Parameters
        ----------
        seed
            For the trees and their folds, which depend on the units' labels and not on their order.

        Examples
        --------
        >>> import geochoice as gc
        >>> parcels = gc.datasets.town().iloc[:600]
        >>> boosted = gc.probit("built ~ area + slope", parcels, error="knn:6").boost()
        >>> boosted.predict().name
        'prob'
        """
        return BoostedResult(boost(self._fitted, seed))

    def plan_test(self, draws: int = 199, seed: int = 0) -> PlanTest:
        """Is the spatial parameter more than the plans alone would give? For weights that plans have cut.

        Where the outcome is having a plan, the cut graph depends on the outcome, and the usual p-value does not
        hold. Each draw drops the same plans at random, makes the outcome and the graph anew, and fits again.

        Returns
        -------
        PlanTest
            ``estimate``, the draws' estimates in ``null``, and the two-sided ``p_value``.

        Examples
        --------
        >>> import warnings
        >>> import geochoice as gc
        >>> districts = gc.datasets.town_districts()
        >>> plans = districts.centroid.iloc[::15].buffer(150)
        >>> districts["planned"] = districts.intersects(plans.union_all())
        >>> cut = gc.weights.drop_shared_plans(gc.weights.contiguity(districts), districts, plans)
        >>> with warnings.catch_warnings(action="ignore"):  # that the graph depends on the outcome
        ...     fit = gc.probit("planned ~ owners", districts, lag=cut)
        >>> len(fit.plan_test(9).null)
        9
        """
        return plan_test(self._fitted, draws, seed)

    # What summaries, reports and maps ask of a result.

    def _measures(self) -> dict[str, object]:
        return super()._measures() | prediction_measures(self._fitted)

    def _footnotes(self) -> list[str]:
        return super()._footnotes() + quiet_discrete_note(self._fitted.variables.discrete)

    def _modeled(self, reader: Reader) -> str:
        return paragraph(*choice_modeled(self._fitted, reader))

    def _findings(self, reader: Reader) -> str:
        return choice_findings(self._fitted, reader)

    def _skill(self, reader: Reader) -> str:
        return choice_skill(self._fitted, skill(self._fitted), reader)

    def _sections(self) -> Sections:
        return choice_sections(self._fitted)

    def _columns(self) -> pd.DataFrame:
        return result_columns(self._fitted)

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        return map_columns(self._fitted, wanted)

    @property
    def _key_column(self) -> str | None:
        design = self._fitted.design
        return getattr(design, "chooser", None) if design.panel is None else design.panel.unit

    def _map_layer(self) -> pd.DataFrame:
        return self._fitted.design.frame  # in long data, each chooser once

    def _reasons(self) -> pd.DataFrame | None:
        return reasons(self._fitted)

    @property
    def _reasons_heading(self) -> str:
        return reasons_heading(self._fitted)

    def _themes(self) -> list[Theme]:
        return themes(self._fitted)

    def _theme(self, column: str | None) -> Theme:
        return super()._theme(None if column is None else column_meant(self._fitted, column))
