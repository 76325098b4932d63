"""An area panel or a linear probability model on other rows."""

from __future__ import annotations

from typing import Any, Literal

import geopandas as gpd
import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, check_choice, listing, withheld
from geochoice._typing import Array
from geochoice.design.binary import binary_coding, meaning
from geochoice.design.keys import key_codes, key_values
from geochoice.design.linear import LinearRows
from geochoice.design.panel.areas import PanelDesign
from geochoice.design.rows import outcome_in
from geochoice.design.time.periods import period_times
from geochoice.formula.evaluate import report_missing
from geochoice.geometry.shapes import has_geometry
from geochoice.keeping.applied.places import beside, containing
from geochoice.keeping.applied.result import AppliedResult, applied_description
from geochoice.keeping.applied.review import note, review_ranges
from geochoice.maps import Theme
from geochoice.report import parts
from geochoice.report.opening.skill import APPLIED
from geochoice.report.opening.words import Reader
from geochoice.results._linear import LinearResult
from geochoice.results._panel import PanelResult
from geochoice.values.ids import level_codes


def apply_linear(result: Any, layer: pd.DataFrame) -> AppliedLinearResult:
    fitted: LinearRows = result._rows
    regressors = fitted.regressors
    frame = regressors.side.select(layer)
    kept = regressors.side.complete(frame)
    notes = report_missing(regressors.side.missing(frame).sum(), int(kept.sum()), len(kept))
    x = regressors.matrix(layer[kept], refit=True)
    review_ranges(regressors, layer[kept], notes)
    rows = LinearRows(regressors, frame, kept, _outcomes(result, layer)[kept], x, response=fitted.response)
    if not isinstance(result, PanelResult):
        return AppliedLinearResult(result, rows, layer, x @ result._estimate.params, None, notes)
    design = result._design
    if design.period_effects:
        rows.x = np.hstack([x, _period_dummies(design, layer[kept], notes)])
    index = result._linear_predictor(rows.x[:, result._regressor_columns])
    area = _fitted_areas(design, layer[kept], notes)
    mean_effect = 0.0 if result._has_random_effects else np.nanmean(result._fit.effect)
    effect = np.where(area < 0, mean_effect, result._fit.effect[area])
    return AppliedLinearResult(result, rows, layer, index, effect, notes)


def _outcomes(result: Any, layer: pd.DataFrame) -> Array:
    """As numbers, by the fit's coding, and NaN where the layer has none."""
    response = result._rows.response
    outcome = outcome_in(response, layer)
    if outcome is None:
        return np.full(len(layer), np.nan)
    if isinstance(result, PanelResult):
        values = pd.to_numeric(outcome.astype(object), errors="coerce")
    else:
        with withheld():  # the fit has said which value is 1
            coding = binary_coding(response.outcome(result._layer)[result._rows.kept], [])
        values = outcome.astype(object).map(lambda value: coding.get(meaning(value)), na_action="ignore")
    y = values.to_numpy(float, na_value=np.nan)
    unknown = ~np.isfinite(y) & outcome.notna().to_numpy()
    if unknown.any():
        raise InputError(
            f"The outcome {outcome.name!r} has values that the fit cannot read: {listing(outcome[unknown].unique())}. "
            "Code it as in the fit, or set them to missing."
        )
    return y


def _period_dummies(design: PanelDesign, rows: pd.DataFrame, notes: list[str]) -> Array:
    """A later period has the effect of the last fitted one."""
    period, further = level_codes(key_values(rows, design.time), list(design.periods))
    count = len(design.periods)
    if further:
        times = period_times(pd.Index([*design.periods, *further]), design.time, None)
        last = int(times[:count].argmax())
        earlier = [label for label, time in zip(further, times[count:], strict=True) if time < times[last]]
        if earlier:
            raise InputError(
                f"No effect was estimated for the periods {listing(earlier)} of {design.time!r}. Leave those rows "
                "out, or fit without ",
                Option("period_effects"),
                ".",
            )
        note(
            f"The periods {listing(further)} come after the fitted ones, and get the effect of {design.periods[last]}.",
            notes,
        )
        period = np.where(period < count, period, last)
    return (period[:, None] == np.arange(1, count)).astype(float)


def _fitted_areas(design: PanelDesign, rows: pd.DataFrame, notes: list[str]) -> Array:
    """Each row's fitted area, or -1: the one with its label if it is still there, or else the one that it lies in."""
    labels = key_values(rows, design.unit)
    area, _ = level_codes(labels, list(design.units))
    area = np.where(area < len(design.units), area, -1)
    places = design.places
    if places is not None and has_geometry(rows):
        known = np.flatnonzero(area >= 0)
        area[known[places.elsewhere(rows.geometry.iloc[known], area[known])]] = -1
        lost = np.flatnonzero(area < 0)
        near = beside(design.layer, rows.iloc[lost]) if len(lost) else None
        if near is not None:
            holder = containing(np.asarray(near.geometry.array), places.shapes)
            area[lost] = np.where(holder >= 0, holder, places.find(near.geometry))
            moved = labels[lost[area[lost] >= 0]].unique()
            if len(moved):
                note(
                    f"{len(moved):,} areas ({listing(moved)}) are not fitted ones by their {design.unit!r}. Each gets "
                    "the effect of the fitted area in which it lies.",
                    notes,
                )
    unseen = labels[area < 0].unique()
    if len(unseen):
        note(
            f"{len(unseen):,} areas ({listing(unseen)}) are unseen by the fit, and get the average effect.",
            notes,
        )
    return area


class AppliedLinearResult(AppliedResult, LinearResult):
    """Its columns are on the layer's rows. A panel's map shows each area in its last period.

    Parameters
    ----------
    index, effect
        For each of the kept ``rows``: the regressors' part of its prediction, and in a panel its area's effect.
    """

    def __init__(
        self,
        source: Any,
        rows: LinearRows,
        layer: pd.DataFrame,
        index: Array,
        effect: Array | None,
        notes: list[str],
    ) -> None:
        self._source = source
        self._rows = rows
        self._index = index
        self._effect = effect
        self._predicts_chances = effect is None
        self._name = "prob" if effect is None else "pred"
        has_outcome = ~np.isnan(rows.y)
        self._has_outcomes = bool(has_outcome.any())
        super().__init__(applied_description(source._description, has_outcome, {}, notes), layer)

    def predict(
        self, data: pd.DataFrame | None = None, *, kind: Literal["conditional", "marginal"] = "conditional"
    ) -> pd.Series:
        """The expected outcome of the layer's rows, or of others. ``kind`` is as for the fit."""
        check_choice("kind", kind, ["conditional", "marginal"])
        if data is not None:
            return self.apply(data).predict(kind=kind)
        values = self._index
        if self._effect is not None and (kind == "conditional" or not self._has_random_effects):
            values = values + self._effect
        return self._rows.on_index(values, self._name)

    @property
    def _has_random_effects(self) -> bool:
        return getattr(self._source, "_has_random_effects", False)

    def _unexplained(self) -> tuple[pd.Series, float]:
        return self.resid, int(self.resid.count())  # no parameter was estimated on these rows

    def _scores(self) -> pd.DataFrame:
        outcome = self._rows.outcome
        guesses: dict[str, Any] = {"marginal": self.predict(kind="marginal")}
        if self._has_random_effects:
            guesses["conditional"] = self.predict()
        guesses["constant"] = outcome.mean()
        errors = {name: np.sqrt(((outcome - guess) ** 2).mean()) for name, guess in guesses.items()}
        return pd.DataFrame({"rmse": errors})

    def _columns(self) -> pd.DataFrame:
        predictions = self.predict().to_numpy()
        columns = {self._name: predictions}
        if self._effect is None:
            columns["pred"] = np.where(np.isnan(predictions), np.nan, predictions > 0.5)
        else:
            columns["effect"] = self._rows.on_index(self._effect, "effect").to_numpy()
        return pd.DataFrame(columns | {"resid": self.resid.to_numpy()})

    def _mapped_rows(self) -> Array:
        if self._effect is None:
            return np.arange(len(self._layer))
        design = self._source._design  # type: ignore[attr-defined]
        area, _ = key_codes(self._layer, design.unit)
        order = np.arange(len(area))
        if design.time in (*self._layer.columns, *self._layer.index.names):
            period, periods = key_codes(self._layer, design.time)
            order = np.argsort(-period_times(periods, design.time, None)[period], kind="stable")
        return np.sort(order[np.unique(area[order], return_index=True)[1]])

    def _map_layer(self) -> pd.DataFrame:
        """Rows without geometry borrow that of the fitted areas with their labels."""
        rows = self._layer.iloc[self._mapped_rows()]
        areas = self._source._layer
        if self._effect is None or has_geometry(rows) or not has_geometry(areas):
            return rows
        positions, _ = level_codes(key_values(rows, areas.index.name), list(areas.index))
        shapes = areas.geometry.array.take(np.where(positions < len(areas), positions, -1), allow_fill=True)
        return gpd.GeoDataFrame(rows, geometry=shapes)

    def _map_columns(self, wanted: Any) -> pd.DataFrame:
        return self._columns().iloc[self._mapped_rows()]

    def _themes(self) -> list[Theme]:
        themes = [Theme("prob", "Linear probability", "sequential")]
        if self._effect is not None:
            themes = [Theme("pred", "Prediction in the last period", "sequential"), self._source._themes()[0]]
        return self._without_empty([*themes, Theme("resid", "Residual", "diverging")])

    def _skill_here(self, reader: Reader) -> str:
        return parts.paragraph(self._miss_sentence()) + parts.note(APPLIED)

    def _sections(self) -> parts.Sections:
        sections = self._score_section()
        sections["Impacts"] = lambda: parts.impacts(self.impacts(by="variable"), "outcome")
        if self._has_outcomes:
            seen = self._rows.outcome.notna()
            outcomes = self._rows.outcome[seen].to_numpy()
            sections["Calibration"] = lambda: parts.scatter(self.predict()[seen].to_numpy(), outcomes)
        return sections
