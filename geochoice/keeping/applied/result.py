"""What every applied result shares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import pandas as pd

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.maps import Theme
from geochoice.post.description import Description
from geochoice.report import parts
from geochoice.report.opening.words import Reader
from geochoice.results._base import Result

_OF_OUTCOMES = ("observed", "raw_rate", "resid", "lisa")  # themes that are empty for a layer without them


class _NotForApplied(InputError, AttributeError):
    """It is an ``AttributeError`` too, so that code which asks whether a result has the method finds none."""


def only_for_the_fit(name: str) -> Any:
    """Takes the place of a method that fits the model again or judges it on its own layer."""

    def refuse(self: Any) -> NoReturn:
        raise _NotForApplied(
            f"{name} belongs to the fit itself, and this result only applies its parameters to another layer. Ask the "
            "fit for it, or fit the model on this layer."
        )

    return property(refuse)


def applied_description(
    description: Description, has_outcome: Array, facts: Mapping[str, object], notes: Sequence[str]
) -> Description:
    """A fit's description, with lines on the rows that it is applied to and with their warnings."""
    rows = f"{len(has_outcome):,} rows, of which {has_outcome.sum():,} have an outcome"
    of_layer = {f"{name}, applied": fact for name, fact in facts.items()}
    return replace(description, facts={**description.facts, "Applied to": rows, **of_layer}, notes=notes)


class AppliedResult(Result):
    """A fit's parameters on another layer, as ``Result.apply`` returns them.

    The estimates, ``nobs`` and ``llf`` are the fit's. Predictions, impacts, scenarios, files and maps are this
    layer's.
    """

    _source: Result
    _has_outcomes: bool

    save = only_for_the_fit("save")

    def apply(self, layer: pd.DataFrame, **graphs: Any) -> Any:
        """The fit on yet another layer."""
        return self._source.apply(layer, **graphs)

    def score(self) -> pd.DataFrame:
        """How well the predictions meet the layer's outcomes.

        It is a test on new data only as far as those outcomes were not in the fit.

        Returns
        -------
        pandas.DataFrame
            A row for each kind of prediction, and ``constant`` for the best guess that is the same in all of this
            layer's rows. The columns are those of ``cross_validate``, and for an area panel or a linear
            probability ``rmse``.

        Examples
        --------
        >>> import geochoice as gc
        >>> districts = gc.datasets.town_districts()
        >>> fit = gc.probit("adopted ~ owners", districts.iloc[::2])
        >>> fit.apply(districts.iloc[::4]).score().columns.tolist()
        ['log_loss', 'brier', 'auc']
        """
        self._require_outcomes("score")
        return self._scores()

    def _require_outcomes(self, method: str) -> None:
        if not self._has_outcomes:
            raise _NotForApplied(
                f"The layer has no outcomes to score the predictions on, so {method} has nothing to compare. Give it "
                "the outcome's column, under the name that it had in the fit."
            )

    def _scores(self) -> pd.DataFrame:
        raise NotImplementedError

    def _measures(self) -> dict[str, object]:
        if not self._has_outcomes:
            return {}
        scores = self._scores().iloc[:, 0]
        name = "Log loss" if scores.name == "log_loss" else "RMSE"
        return {f"{name} here, {kind}": score for kind, score in scores.items()}

    def _modeled(self, reader: Reader) -> str:
        applied = (
            f"Here it is applied to another layer, of {len(self._layer):,} rows. Nothing was fitted again."
        )
        return self._source._modeled(reader) + parts.paragraph(applied)

    def _skill(self, reader: Reader) -> str:
        on_this_layer = self._skill_here(reader) if self._has_outcomes else ""
        if on_this_layer:
            return on_this_layer
        lead_in = "It was not tested on this layer. What follows is for the one that it was fitted to."
        return parts.paragraph(lead_in) + self._source._skill(reader)

    def _skill_here(self, reader: Reader) -> str:
        """The report's section on how well the predictions meet this layer's outcomes, if it can have one."""
        return ""

    def _checks(self) -> Any:
        return self._source._checks()

    def _score_section(self) -> parts.Sections:
        text = "How well the fit's predictions meet this layer's outcomes."
        if not self._has_outcomes:
            return {}
        return {"Scores": lambda: parts.note(text) + parts.frame(self._scores(), "Prediction")}

    def _without_empty(self, themes: list[Theme]) -> list[Theme]:
        return [theme for theme in themes if self._has_outcomes or theme.column not in _OF_OUTCOMES]

    def _baselines(self) -> dict[str, Result]:
        return {}

    def __repr__(self) -> str:
        return f"<{self._description.title}: {self.formula}, applied to {len(self._layer):,} rows>"
