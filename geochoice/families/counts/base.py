"""From a design to a family of counts: its outcomes and sizes, their checks, and the dispersions it may choose."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Message, Option, check_choice, warn
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.design.identification import check_binary_separation
from geochoice.design.observations import Observations
from geochoice.design.rows import outcome_in
from geochoice.families.counts.islands import islands, with_islands_linked
from geochoice.families.counts.likelihood import CountLikelihood
from geochoice.families.counts.reading import checked_size, refuse_rows, size_column, size_warnings, sizes_in
from geochoice.formula.regressors import Regressors
from geochoice.values.names import counted


class Counts(CountLikelihood):
    """A family of counts.

    Parameters
    ----------
    size
        The column of exposures or trials, or one number.
    dispersion
        As the user asked for it.
    found
        The kinds of dispersion that an earlier fit kept. By default, ``dispersion`` decides.
    origin
        As for ``Family``. If it is not given and there is a lag, ``learn`` takes the link of the overall rate. An
        island's neighbors then count as having that rate, whatever the exposure's units.
    takes_error
        As for ``Dispersed``.

    Attributes
    ----------
    size_option
        The name of the argument for the size.
    ratio_name
        What the exponential of a coefficient is.
    """

    size_option: ClassVar[str]
    ratio_name: ClassVar[str]

    def __init__(
        self,
        size: object,
        dispersion: str,
        found: Sequence[str] | None = None,
        origin: float = 0.0,
        takes_error: bool = True,
    ) -> None:
        check_choice("dispersion", dispersion, ("auto", "none", "normal", self.mixing))
        self.size = checked_size(self.size_option, size)
        self.origin = origin
        self.takes_error = takes_error
        self._is_open = found is None
        first_kind = "normal" if dispersion == "auto" else dispersion
        super().__init__(dispersion, [first_kind] if found is None else found)

    @classmethod
    def learn(cls, design: ChoiceDesign, **options: Any) -> Self:
        family = cls(**options)
        observations = family.observations(design)
        seen = observations.seen
        y = observations.y[seen]
        sizes = family.sizes(observations)[seen]
        family._check_history(design)
        family._require_variation(design.outcome.name, y, sizes)
        if "origin" not in options and _takes_origin(design):
            family.origin = float(family.link(y.sum() / sizes.sum()))
        family._sharpest = float(family._site(y, sizes, 0.0).peak()[1].max())
        family._take(family.kinds)
        if family._is_open:
            family._open_choice(design.weights.error is not None, sizes)
        for warning in family._warnings(design):
            design.notes.append(warning)
            warn(warning)
        return family

    def _check_history(self, design: ChoiceDesign) -> None:
        """Rows that are not fitted still give the next period its ``neighbors_before``, so they must be valid too."""
        if design.timing is None or not design.timing.neighbors_before:
            return
        outcome = outcome_in(design.response, design.frame)
        if outcome is not None:
            self._checked(outcome, sizes_in(design.frame, self.size_option, self.size))

    def _open_choice(self, has_error: bool, sizes: Array) -> None:
        """Set the kinds of dispersion that a fit starts with, and what else it may choose."""
        if has_error and self.dispersion == "none":
            raise InputError(
                "A spatial error is a kind of dispersion, so ",
                Option("error"),
                " cannot go with ",
                Option("dispersion", "none"),
                ". Leave out one of them. For a regional pattern with no other dispersion, use ",
                Option("field", True),
                ".",
            )
        mixed_kinds = ["normal", self.mixing] if has_error else [self.mixing]
        if self.mixed:
            self._take(mixed_kinds)
        if self.dispersion == "auto":
            self.parameter_cost = 1.0  # as in Akaike's criterion
            self.rival = self._with(mixed_kinds)

    def _warnings(self, design: ChoiceDesign) -> list[Message]:
        found = size_warnings(size_column(design, self.size_option, self.size))
        error = self.error_weights(design)
        if error is not None and islands(error).any():
            found.append(
                Message(
                    f"The error has {counted(int(islands(error).sum()), 'island')} that could not be linked to the "
                    "nearest unit. Islands weigh heavily on the intercept, so give each a neighbor, or its geometry."
                )
            )
        return found

    @property
    def learned_options(self) -> dict[str, Any]:
        return {"found": self.kinds, "origin": self.origin, "takes_error": self.takes_error}

    @property
    def size_columns(self) -> list[str]:
        return [self.size] if isinstance(self.size, str) else []

    def error_weights(self, design: ChoiceDesign) -> Sparse | None:
        error = design.weights.error
        if error is None or not (self.scaled and self.takes_error):
            return None
        return with_islands_linked(error, design)

    def observations(self, design: ChoiceDesign) -> Observations:
        y, sizes = self._checked(design.outcome, size_column(design, self.size_option, self.size))
        offset = np.full(len(y), self.origin) if self.origin else None
        return Observations(y, offset, sizes)

    def _checked(self, outcome: pd.Series, column: pd.Series) -> tuple[Array, Array]:
        """The counts, which are NaN where there is no size, and the sizes, which are zero there."""
        y, sizes = self._read(outcome, column)
        empty = ~(sizes > 0)
        refuse_rows(
            empty & (y > 0),
            outcome,
            f"has a count, but {column.name!r} is zero or missing,",
            f"Give those rows their {self.size_option}, or set their counts to missing.",
        )
        return np.where(empty, np.nan, y), np.nan_to_num(sizes)

    def _require_variation(self, name: object, y: Array, sizes: Array) -> None:
        if not y.any():
            raise InputError(f"The outcome {name!r} has no count above zero, so there is no rate to fit.")

    def held_sides(self, observations: Observations) -> tuple[Array, Array]:
        """A count above zero holds its index from below, and one under its highest possible value from above."""
        most = self.sizes(observations).clip(1e-300) * self.rate_range.high
        return observations.y > 0, observations.y < most

    def check(
        self, x: Array, observations: Observations, regressors: Regressors, names: Sequence[str]
    ) -> None:
        above, below = map(np.flatnonzero, self.held_sides(observations))
        sides = np.r_[np.ones(len(above)), np.zeros(len(below))]
        check_binary_separation(x[np.r_[above, below]], sides, regressors, names)

    def describe(self, observations: Observations) -> str:
        seen = observations.seen
        y = observations.y[seen]
        rate = y.sum() / self.sizes(observations)[seen].sum()
        per = f", rate {rate:.4g} per {self.size}" if isinstance(self.size, str) else ""
        return f"mean count {y.mean():,.4g}{per}, {np.mean(y == 0):.1%} are 0"

    def facts(self, design: ChoiceDesign) -> dict[str, object]:
        kinds = " and ".join(self.kinds) or "none"
        if self.dispersion == "auto":
            kinds += ", chosen by likelihood"
        elif self.dispersion not in (*self.kinds, "none"):
            kinds += f"; the {self.dispersion} dispersion is estimated as zero"
        facts: dict[str, object] = {"Dispersion": kinds}
        error = design.weights.error
        if error is None:
            return facts
        used = self.error_weights(design)
        if used is None:
            return facts | {"Spatial error": "none found, so the fit is the one without it"}
        linked = int(islands(error).sum() - islands(used).sum())
        if linked:
            facts["Spatial error"] = f"{counted(linked, 'island')} linked to the nearest unit with neighbors"
        return facts

    @abstractmethod
    def _read(self, outcome: pd.Series, sizes: pd.Series) -> tuple[Array, Array]:
        """Both columns as numbers. Bad values raise InputError."""


def _takes_origin(design: ChoiceDesign) -> bool:
    """Whether there is a lag, and the intercept can make up for another origin at each unit that has neighbors."""
    row_sums = [w.sum(axis=1) for w in design.weights.lags]
    equal_sums = all(np.ptp(sums[sums > 0]) < 1e-12 for sums in row_sums)
    return bool(row_sums) and equal_sums and "Intercept" in design.names
