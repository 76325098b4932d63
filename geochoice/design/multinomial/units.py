"""The design of a multinomial logit, and its form for data with one row per unit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Option, listing, warn
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign, OnUnits, choice_design
from geochoice.design.identification import check_rank
from geochoice.design.rows import positions_of
from geochoice.design.weights import Weights
from geochoice.formula.columns import plain
from geochoice.formula.regressors import Regressors
from geochoice.values.class_codes import no_data_labels
from geochoice.values.names import fold

_MOST_CLASSES = 100  # of an outcome column; with more it is surely an id or a measurement

M = TypeVar("M", bound="MultinomialDesign")


@dataclass
class MultinomialDesign(OnUnits):
    """What both shapes of data come to.

    Attributes
    ----------
    y
        Each unit's class, as a position in ``classes``, or -1 where it is unknown.
    z, z_names
        The attributes of the alternatives, shaped (units, classes, attributes).
    x, x_names, x_regressors
        The attributes of the units, which get a coefficient for each class but the base.
    available
        Which classes each unit can choose, or None if all can choose any.
    """

    frame: pd.DataFrame
    kept: Array
    outcome_name: str
    classes: pd.Index
    base: int
    y: Array
    z: Array
    z_names: list[str]
    x: Array
    x_names: list[str]
    x_regressors: Regressors | None
    available: Array | None
    weights: Weights
    notes: list[str]
    anchor: int | None = field(default=None, kw_only=True)

    @property
    def names(self) -> list[str]:
        """The coefficients' names."""
        others = self.classes.delete(self.base)
        return self.z_names + [f"{label}:{name}" for label in others for name in self.x_names]

    @property
    def places(self) -> Array:
        """For each row of ``frame``, its row in the arrays, or -1."""
        return positions_of(self.kept)

    def with_rows(self, data: pd.DataFrame, *, new: bool = False) -> tuple[MultinomialDesign, Array]:
        """As ``ChoiceDesign.with_rows``. The positions are those of the units that ``labels_of`` lists."""
        raise NotImplementedError

    def with_weights(self: M, weights: Weights) -> M:
        return replace(self, weights=weights, notes=[])

    def with_outcomes_of(self: M, givers: Array) -> M:
        return replace(self, y=np.where(givers < 0, -1, self.y[givers]), notes=[])

    def labels_of(self, data: pd.DataFrame) -> pd.Index:
        """The units that some data describes."""
        return data.index


@dataclass
class UnitDesign(MultinomialDesign):
    """One row per unit, with the class in a column. ``source`` is the design of the formula as it stands."""

    source: ChoiceDesign

    def with_weights(self, weights: Weights) -> UnitDesign:
        source = self.source.with_weights(weights)
        return replace(super().with_weights(weights), source=source, x=source.x, x_names=source.names)

    def with_outcomes_of(self, givers: Array) -> UnitDesign:
        return replace(super().with_outcomes_of(givers), source=self.source.with_outcomes_of(givers))

    def with_rows(self, data: pd.DataFrame, *, new: bool = False) -> tuple[UnitDesign, Array]:
        source, places = self.source.with_rows(data, new=new)
        shared = {name: getattr(source, name) for name in ("frame", "kept", "x", "weights", "anchor")}
        outcome = source.outcome.astype(object)
        y = self.classes.astype(object).get_indexer(outcome)  # an unknown class is missing
        return replace(self, source=source, y=y, z=np.empty((len(y), len(self.classes), 0)), **shared), places


def unit_design(
    formula: str,
    data: pd.DataFrame,
    *,
    lag: Any,
    base: Any,
    standardize: bool,
    durbin: bool | str | Sequence[str],
    codings: Mapping[str, Any] | None = None,
    weights: Weights | None = None,
) -> UnitDesign:
    """Evaluate and check a formula whose outcome is the class. The options are those of ``choice_design``."""
    source = choice_design(
        formula,
        data,
        lag=lag,
        standardize=standardize,
        durbin=durbin,
        smooth=False,
        codings=codings,
        weights=weights,
    )
    name = str(source.outcome.name)
    y, classes = class_codes(source.outcome, source.notes)
    check_classes(name, classes, y)
    if name in data.columns and not source.kept.all():
        _check_none_lost(name, class_codes(data[name], None)[1], classes)
    check_rank(source.x[y >= 0], source.names)
    require_room(len(y), len(classes), 0, len(source.names))
    return UnitDesign(
        frame=source.frame,
        kept=source.kept,
        outcome_name=name,
        classes=classes,
        base=base_position(base, classes, name),
        y=y,
        z=np.empty((len(y), len(classes), 0)),
        z_names=[],
        x=source.x,
        x_names=source.names,
        x_regressors=source.regressors,
        available=None,
        weights=source.weights,
        notes=source.notes,
        source=source,
    )


def class_codes(column: pd.Series, notes: list[str] | None) -> tuple[Array, pd.Index]:
    """Each row's position among the classes (-1 if missing), and the classes: as declared, or else sorted.

    Labels that differ only in case or spaces are warned of, unless ``notes`` is None.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy().astype(np.intp)
        classes = column.cat.categories
    else:
        known = column.notna().to_numpy()
        codes = np.full(len(column), -1)
        codes[known], classes = pd.factorize(plain(column[known]), sort=True)
    if classes.dtype.kind == "f" and (np.abs(classes) < 2**53).all() and (classes == np.round(classes)).all():
        classes = classes.astype(np.int64)  # a missing value makes floats of whole numbers
    alike = classes[pd.Index([fold(label) for label in classes]).duplicated(keep=False)]
    if len(alike) and notes is not None:
        notes.append(
            f"In {column.name!r}, {listing(alike, 8)} differ only in case or spaces, but are taken as different "
            "classes. If they are not, spell them alike."
        )
        warn(notes[-1])
    words = [label for label in no_data_labels(list(classes))[0] if isinstance(label, str)]
    if words and notes is not None:  # codes that are numbers have had their warning
        notes.append(
            f"In {column.name!r}, {listing(words)} looks like a code for no data, but is taken as a class. If it is "
            "one, set it to missing."
        )
        warn(notes[-1])
    return codes, pd.Index(classes, name=column.name)


def base_position(base: Any, classes: pd.Index, name: str) -> int:
    """Where the base is among the classes. A class that is a number may be given as text."""
    if base is None:
        return 0
    found = [j for j, label in enumerate(classes) if np.ndim(base) == 0 and label == base]
    found = found or [j for j, label in enumerate(classes) if str(label) == str(base)]
    if not found:
        raise InputError(
            Option("base", base), f" does not occur in {name!r}. Choose one of {listing(classes, 20)}."
        )
    return found[0]


def require_room(n: int, classes: int, n_z: int, n_x: int) -> None:
    """Refuse a model whose working arrays would pass the memory limit.

    Parameters
    ----------
    n, classes, n_z, n_x
        The numbers of units, of classes, of the alternatives' attributes and of the units' attributes.
    """
    size = n_z + (classes - 1) * n_x
    require_memory(
        8.0 * (n * (classes * (12 + 6 * n_z) + 4 * size) + 8 * size**2),
        f"A model of {n:,} units and {classes:,} classes with {size:,} coefficients",
        "Merge some classes, or use fewer terms.",
    )


def check_classes(name: str, classes: pd.Index, y: Array) -> None:
    """Refuse an outcome with one class, too many, or an empty one. ``y`` holds positions, or -1."""
    counts = np.bincount(y[y >= 0], minlength=len(classes))
    present = classes[counts > 0]
    if len(present) < 2:
        found = f"has only one class ({listing(present)})" if len(present) else "is missing"
        raise InputError(f"The outcome {name!r} {found} in the rows used, so there is nothing to explain.")
    if len(present) > _MOST_CLASSES or (classes.dtype.kind == "f" and np.median(counts) < 2):
        raise InputError(
            f"The outcome {name!r} has {len(present):,} different values ({listing(present, 3)}), too many to be "
            "classes. Group them first",
            Advice(", as with pandas.cut.", ", in the file."),
        )
    empty = classes[counts == 0]
    if len(empty):
        raise InputError(
            f"The outcome {name!r} has empty classes, which no row used belongs to: {listing(empty, 20)}. Their "
            "coefficients would be infinite. Remove them",
            Advice(" with .cat.remove_unused_categories()", " in the file"),
            ", after dropping any rows with missing regressors.",
        )


def _check_none_lost(name: str, everywhere: pd.Index, classes: pd.Index) -> None:
    lost = everywhere[~everywhere.astype(str).isin(classes.astype(str))]
    if len(lost):
        raise InputError(
            f"Classes of {name!r} are empty, since each of their rows lacks a regressor: {listing(lost, 20)}. Remove "
            "that regressor from the formula, or drop those rows to model the other classes alone."
        )
