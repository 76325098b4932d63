"""How a probability for each class is shown, whichever model gives it."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import check_choice
from geochoice._typing import Array
from geochoice.inference.prediction.forecast import Kind
from geochoice.maps import Theme
from geochoice.report import parts
from geochoice.results.base import Result
from geochoice.results.choice import ENDINGS, GIVEN, KINDS, SCORED, ChoiceResult
from geochoice.values.names import unused_name


def confusion_table(y: Array, predicted: Array, classes: pd.Index) -> pd.DataFrame:
    counts = np.zeros((len(classes), len(classes)), int)
    seen = ~np.isnan(y)
    np.add.at(counts, (y[seen].astype(int), predicted[seen].astype(int)), 1)
    return pd.DataFrame(counts, classes.rename("observed"), classes.rename("predicted"))


def mcfadden(fit: Result, null_loss: float, marginal_loss: float, independent: bool) -> dict[str, object]:
    """McFadden's R² of a full likelihood, and of the marginal predictions where those differ."""
    whole = {} if np.isnan(fit.aic) else {"McFadden's R2": 1 + fit.llf / (fit.nobs * null_loss)}
    return {**whole, **({} if independent else {"McFadden's R2, marginal": 1 - marginal_loss / null_loss})}


def probability_columns(classes: Sequence[Any]) -> dict[Any, str]:
    """A column name for each class's probability. A name that fits as it is goes first."""
    wanted = {label: "p_" + re.sub(r"\W+", "_", str(label).strip()) for label in classes}
    names: dict[Any, str] = {}
    for label in sorted(wanted, key=lambda label: wanted[label] != f"p_{label}" or len(wanted[label]) > 10):
        names[label] = unused_name(wanted[label], names.values(), 10)
    return {label: names[label] for label in wanted}


class ClassResult(ChoiceResult):
    """A fitted model of a choice among classes. See ``ChoiceResult`` for predictions and effects."""

    @property
    def _classes(self) -> pd.Index:
        raise NotImplementedError

    @property
    def classes(self) -> list[Any]:
        """The classes, in the order of every table."""
        return self._classes.tolist()

    @cached_property
    def class_columns(self) -> dict[Any, str]:
        """For each class, the column of ``to_geodataframe()`` that holds its probability.

        A shapefile keeps these names: they have at most 10 bytes, and are distinct in any letter case.
        """
        return probability_columns(self.classes)

    def confusion(self, *, kind: Kind = "marginal") -> pd.DataFrame:
        """How many units of each observed class (rows) have each most likely class (columns)."""
        check_choice("kind", kind, KINDS)
        return confusion_table(self._y, self._fitted(kind).values.argmax(axis=1), self._classes)

    def _labeled(self, values: Array, index: pd.Index, kind: Kind) -> pd.DataFrame:
        return pd.DataFrame(values, index, self._classes)

    def _outputs(self, on: str | None = None) -> dict[int, str]:
        super()._outputs(on)
        return dict(enumerate(map(str, self._classes)))

    def _scenario_names(self) -> dict[Any, str]:
        return self.class_columns

    def _constant_loss(self) -> float:
        """The log loss of class constants alone."""
        return float(special.entr(np.bincount(self._y[self._seen].astype(int)) / self.nobs).sum())

    def _measures(self) -> dict[str, object]:
        null_loss = self._constant_loss()
        commonest = np.bincount(self._y[self._seen].astype(int)).max()
        measures = super()._measures() | mcfadden(
            self, null_loss, self._log_loss("marginal"), self._independent
        )
        measures |= {"Hit rate, constant": commonest / self.nobs, "Log loss, constant": null_loss}
        for kind in self._kinds:
            measures[f"Hit rate{SCORED[kind]}"] = self.confusion(kind=kind).to_numpy().trace() / self.nobs
            measures[f"Log loss{SCORED[kind]}"] = self._log_loss(kind)
        return measures

    def _labels(self, codes: Array) -> pd.Categorical:
        """Classes by their positions, on all units."""
        codes = np.nan_to_num(self._spread(codes, self._design.kept), nan=-1).astype(int)
        return pd.Categorical.from_codes(codes, self._classes)

    def _further_columns(self) -> pd.DataFrame:
        """What a model adds to the probabilities, on all units."""
        return pd.DataFrame()

    def _unit_columns(self) -> pd.DataFrame:
        prob = self._fitted("marginal").values
        kept = self._design.kept
        table = pd.DataFrame(self._spread(prob, kept), columns=list(self.class_columns.values()))
        for kind in self._kinds:
            prob = self._fitted(kind).values
            table["pred" + ENDINGS[kind]] = self._labels(prob.argmax(axis=1))
            table[_entropy(kind)] = self._spread(special.entr(prob).sum(axis=1), kept)
        return pd.concat([table, self._further_columns()], axis=1)

    def _columns(self) -> pd.DataFrame:
        table = self._unit_columns()  # GIS formats have no categories
        return table.assign(
            **{name: np.asarray(column) for name, column in table.select_dtypes("category").items()}
        )

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        return self._unit_columns().assign(observed=self._labels(self._y))

    def _themes(self) -> list[Theme]:
        kinds = sorted(self._kinds, key=lambda kind: kind != "regional")
        classes = self.classes
        return [
            *(
                Theme(
                    "pred" + ENDINGS[kind], "Most likely class" + GIVEN[kind], "categorical", classes=classes
                )
                for kind in kinds
            ),
            Theme("observed", f"Observed: {self._outcome_name}", "categorical", classes=classes),
            *(
                Theme(name, f"Probability of {label}", "probability")
                for label, name in self.class_columns.items()
            ),
            *(
                Theme(_entropy(kind), "Entropy of the probabilities" + GIVEN[kind], "sequential")
                for kind in kinds
            ),
        ]

    def _theme(self, column: str | None) -> Theme:
        """A class's full name, with or without ``p_``, stands for its probability."""
        names = {
            f"{start}{label}": name for label, name in self.class_columns.items() for start in ("", "p_")
        }
        taken = column in self._layer.columns or any(column == theme.column for theme in self._themes())
        return super()._theme(column if taken or column is None else names.get(str(column), column))

    def _diagnostics_section(self) -> str:
        kind = self._kinds[-1]
        return parts.note(f"Predictions{GIVEN[kind] or ' from the regressors'}.") + parts.confusion(
            self.confusion(kind=kind)
        )

    def _calibration_section(self) -> str:
        prob = self._fitted(self._kinds[-1]).values
        y = self._y
        return parts.calibration(
            {
                str(label): (prob[:, j], np.where(self._seen, y == j, np.nan))
                for j, label in enumerate(self.classes)
            }
        )


def _entropy(kind: Kind) -> str:
    return "entropy" if kind == "marginal" else "entr" + ENDINGS[kind]
