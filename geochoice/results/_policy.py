"""What a policy's evaluation gives its user."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geochoice._typing import Array, Axes
from geochoice.maps import Theme
from geochoice.post.layer.columns import class_columns
from geochoice.post.policy.evaluation import Evaluation, effect_table
from geochoice.post.policy.imputation import Mean
from geochoice.post.selection import on_all_rows
from geochoice.report.opening.policy import policy_contents
from geochoice.report.opening.words import Reader
from geochoice.report.page import Contents
from geochoice.report.policy import draw_policy, effect_classes, policy_findings, policy_summary
from geochoice.report.summary import Summary
from geochoice.results._on_fitted_layer import OnFittedLayer
from geochoice.results._reported import Reported

_ROLES = ["treated", "buffer", "comparison"]


class MeanEffect(NamedTuple):
    """An effect with its interval. For classes with no order, each is a Series by class."""

    estimate: Any
    low: Any
    high: Any
    p_value: Any


class PolicyEffect(Reported, OnFittedLayer):
    """The effect of a policy, in the outcome's units.

    ``to_geodataframe()`` adds ``role`` (treated, buffer or comparison), ``since`` (periods since the start),
    ``no_policy`` (the outcome expected without it) and ``effect`` (the outcome less that). For classes with no
    order, each class has an ``n_`` and an ``e_`` column.

    Attributes
    ----------
    estimate, low, high, p_value : float
        The mean effect on the treated rows, its interval, and its two-sided p-value. For an ordered outcome it is in
        classes, and for classes with no order each is a Series by class.
    spillover : MeanEffect or None
        The same four for the untreated rows within the buffer.
    by_period : pandas.DataFrame
        By the periods since the start, which is 0: those four, ``std_error`` and ``rows``. The negative ones
        should be near zero. They are measured from the earliest periods, which have no row.
    pre_trend : Test or None
        The test that they all are: its ``statistic``, ``df`` and ``pvalue``.
    warnings : list of str
    """

    _heading_start = "The policy and"

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation
        self._fitted = evaluation.fitted
        self._layer = evaluation.fitted.design.frame
        self._classes = effect_classes(evaluation)
        self.estimate, self.low, self.high, self.p_value = self._mean_effect(evaluation.effect)
        self.spillover = None if evaluation.spillover is None else self._mean_effect(evaluation.spillover)
        table = effect_table(evaluation.by_period, self._classes, evaluation.alpha)
        table["rows"] = np.resize(list(evaluation.rows_by_period.values()), len(table))
        self.by_period = table.rename_axis([*table.index.names[:-1], "since"])
        self.pre_trend = evaluation.pre_trend
        self.warnings = list(evaluation.warnings)

    def _mean_effect(self, mean: Mean) -> MeanEffect:
        table = effect_table({"": mean}, self._classes, self._evaluation.alpha)[list(MeanEffect._fields)]
        if self._classes is None:
            return MeanEffect(*table.iloc[0].tolist())
        return MeanEffect(*(column for _, column in table.droplevel(1).items()))

    def summary(self) -> Summary:
        """What was found and what it assumes, in plain words, with the table by period."""
        return policy_summary(self._evaluation, self.by_period)

    def plot(self, column: str | None = None, **options: Any) -> Axes:
        """The effect by the periods since the start, on the axes ``ax`` if given. With a ``column``, a map of it."""
        if column is None and options.keys() <= {"ax"}:
            return draw_policy(self._evaluation, self.by_period, options.get("ax"))
        return super().plot(column, **options)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _contents(self, reader: Reader) -> Contents:
        return policy_contents(self._evaluation, self.by_period, reader)

    # On the layer.

    def _measure_columns(self) -> dict[Any, tuple[str, str]]:
        """For each class, or for None: the columns of the expected outcome and of the effect."""
        if self._classes is None:
            return {None: ("no_policy", "effect")}
        return {
            label: (f"n{name[1:]}", f"e{name[1:]}") for label, name in class_columns(self._fitted).items()
        }

    def _columns(self) -> pd.DataFrame:
        evaluation = self._evaluation
        treatment = evaluation.treatment
        design = self._fitted.design
        role = np.full(len(design.kept), None, object)
        role[design.kept] = np.select([treatment.treated, treatment.in_buffer], _ROLES[:2], _ROLES[2])
        since = np.where(np.isfinite(treatment.start), design.panel.period - treatment.start, np.nan)
        columns: dict[str, Any] = {"role": role, "since": on_all_rows(since, design.kept)}
        effects = np.where((evaluation.counted | evaluation.spilled)[:, None], evaluation.differences, np.nan)
        for j, (expected, effect) in enumerate(self._measure_columns().values()):
            columns[expected] = on_all_rows(evaluation.predicted[:, j], design.kept)
            columns[effect] = on_all_rows(effects[:, j], design.kept)
        return pd.DataFrame(columns)

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        columns = self._columns()
        _, effect = next(iter(self._measure_columns().values()))
        untreated = (columns["role"] == "comparison") & columns[effect].isna()
        return columns.assign(untreated=untreated.map({True: "Not treated"}))

    def _themes(self) -> list[Theme]:
        themes = []
        for label, (expected, effect) in self._measure_columns().items():
            ending = "" if label is None else f": {label}"
            themes.append(
                Theme(
                    effect,
                    f"Observed minus expected without the policy{ending}",
                    "diverging",
                    scale="effect",
                    apart="untreated",
                )
            )
            themes.append(
                Theme(expected, f"Expected without the policy{ending}", "sequential", scale="expected")
            )
        return [*themes, Theme("role", "Treated, buffer and comparison", "categorical", classes=_ROLES)]

    def _outlined(self) -> tuple[Array, str]:
        treated = on_all_rows(self._evaluation.treatment.treated, self._fitted.design.kept) == 1
        return treated, "Treated"

    def _map_note(self, labels: Mapping[str, str]) -> str:
        return f"{policy_findings(self._evaluation, labels)[0]} A single unit's difference is mostly chance."
