"""A fit with boosted trees on top, as its user gets it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NoReturn

import pandas as pd

from geochoice._errors import InputError, check_choice
from geochoice.maps import Theme
from geochoice.post.boosting.fitted import BoostedFit
from geochoice.post.layer.columns import class_columns, map_columns, result_columns
from geochoice.post.layer.themes import column_meant, themes
from geochoice.post.measures import log_loss
from geochoice.post.predict import predict
from geochoice.post.validation import CrossValidation, validate
from geochoice.results._on_fitted_layer import OnFittedLayer


class BoostedResult(OnFittedLayer):
    """Predictions from a fit and from trees on what it leaves over. It has no coefficients, impacts or intervals.

    Its columns are ``prob`` and ``pred``; for classes ``p_`` for each, ``pred`` and ``entropy``; and for a number,
    those of the fit's own predictions, such as ``expected``. Each is made without the unit's own outcome.

    Attributes
    ----------
    formula, nobs, converged
        Those of the fit.
    """

    _fitted: BoostedFit

    def __init__(self, fitted: BoostedFit) -> None:
        self._fitted = fitted
        self._layer = fitted.layer
        self.formula = fitted.description.formula
        self.nobs = fitted.nobs
        self.converged = fitted.converged

    @property
    def class_columns(self) -> dict[Any, str]:
        """For each class, the column that holds its probability. Empty for an outcome without classes."""
        return class_columns(self._fitted)

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        kind: Literal["conditional"] = "conditional",
        new: bool = False,
    ) -> pd.Series | pd.DataFrame:
        """Each unit's prediction from its regressors and the other units' outcomes.

        The arguments and the shape are those of ``ChoiceResult.predict``, but there is only one ``kind``.
        """
        check_choice("kind", kind, ("conditional",))
        return predict(self._fitted, data, self._fitted.kinds[0], new)

    def cross_validate(
        self, folds: int = 5, *, blocks: float | str | None = None, buffer: float | None = None, seed: int = 0
    ) -> CrossValidation:
        """As ``ChoiceResult.cross_validate``, with the same folds. Each fold makes the fit and the trees anew."""
        return validate(self._fitted, folds, blocks, seed, buffer)

    def save(self, *arguments: Any, **options: Any) -> NoReturn:
        """Not for boosted trees: save the fit that they were grown on."""
        raise InputError(
            "Boosted trees cannot be saved or applied. Save the fit that they were grown on: load(path).boost() "
            "grows the same trees again."
        )

    apply = save

    def __repr__(self) -> str:
        first_stage = self._fitted.first_stage
        before = log_loss(first_stage, first_stage.kinds[-1])
        after = log_loss(self._fitted, self._fitted.kinds[0])
        return (
            f"<Boosted {first_stage.description.title.lower()}: {self.formula}, {self.nobs:,} observations; "
            f"log loss {after:.4f}, and {before:.4f} without the trees>"
        )

    def _columns(self) -> pd.DataFrame:
        return result_columns(self._fitted)

    def _map_columns(self, wanted: Sequence[str]) -> pd.DataFrame:
        return map_columns(self._fitted, wanted)

    def _themes(self) -> list[Theme]:
        return themes(self._fitted)

    def _theme(self, column: str | None) -> Theme:
        return super()._theme(None if column is None else column_meant(self._fitted, column))
