"""A regressor's coefficient that varies over the map, or by group."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.latent.component import Component
from geochoice.latent.field import Field
from geochoice.latent.groups import Groups, short_columns

#: Terms whose coefficients vary over the map; or for each term the column of its groups, or None for the map.
VaryingTerms: TypeAlias = str | Sequence[str] | Mapping[str, str | None] | None


class Varying(Component):
    """A field or group effects, times a regressor in standard deviations from its mean.

    Parameters
    ----------
    noise_size
        The size of the family's noise.
    term
        The name of a coefficient, or of a variable that has just one term of its own.
    column
        The name of the result column that holds each unit's coefficient.
    by
        The column that holds each unit's group. With None the coefficient varies over the map.
    center, scale, spacing
        The regressor's mean and standard deviation, and the spacing of the knots. By default they are learned.

    Attributes
    ----------
    name, position
        Of the coefficient, among the design's.
    """

    key = "varying"
    role = "slope"
    # Half of chi-squared(1) at 5%. A variance lies on a boundary, so that finds one in 2.5% of layers without.
    least_gain = 1.92

    def __init__(
        self,
        design: ChoiceDesign,
        noise_size: float,
        term: str,
        column: str,
        by: str | None = None,
        center: float | None = None,
        scale: float | None = None,
        spacing: float | None = None,
    ) -> None:
        self.position = _position(design, term)
        self.name = design.names[self.position]
        self.column = column
        self.title = f"Variation of {self.name} " + ("over the map" if by is None else f"by {by}")
        self._noise_size = noise_size
        values = design.x[:, self.position]
        self._center = float(values.mean()) if center is None else center
        self._scale = float(values.std()) if scale is None else scale
        if not self._scale > 0:
            raise InputError(Option("varying"), f" names {term!r}, which is the same in all rows.")

        base: Component
        if by is None:
            base = Field(design, noise_size, spacing, option="varying")
            self.evident_df = base.evident_df
        else:
            base = Groups(design, noise_size, by, option="varying")
            self.evident_df = np.inf  # among many groups, chance alone gives many effective parameters
        self.start = base.start
        self.hyperprior_precision = base.hyperprior_precision
        self.negligible_df = base.negligible_df
        self._load(base, design)

    def _load(self, base: Component, design: ChoiceDesign) -> None:
        """Set all that depends on the units, from the field or groups on them."""
        centered = design.x[:, self.position] - self._center
        self._base = base
        self._by_value = base.loadings / self._scale
        self.loadings = sparse.csr_array(sparse.diags_array(centered) @ self._by_value)
        self.penalties = base.penalties
        self.carried = base.carried
        self.level_loadings = sparse.csr_array(centered[:, None]) if base.intrinsic else None

    @property
    def learned_options(self) -> dict[str, Any]:
        return {**self._base.learned_options, "center": self._center, "scale": self._scale}

    def on(self, design: ChoiceDesign) -> Varying:
        other = copy(self)
        other._load(self._base.on(design), design)
        return other

    def loading_slopes(self) -> dict[int, Sparse]:
        return {self.position: self._by_value}

    def level_weights(self, unit_weights: Array | None) -> Sparse:
        """The level is the plain mean of the units' coefficients. Least squares would favor extreme values."""
        return self._base.level_weights(unit_weights) / self._scale

    @cached_property
    def structure(self) -> Sparse:
        """A unit at the regressor's mean has no loadings, but its coefficient has a variance."""
        return self._base.structure

    def describe(self) -> str:
        return self._base.describe()

    def describe_estimate(self, psi: Array) -> str:
        if self.intrinsic:
            return self.describe()
        sd = self._noise_size * np.exp(-psi[0] / 2) / self._scale
        return f"standard deviation {sd:.3g} on the latent scale; {self.describe()}"


def _position(design: ChoiceDesign, name: str) -> int:
    """The column of the design that ``varying=`` means by this name."""
    terms = [term for term in design.regressors.terms if term.variables]
    meant = [term for term in terms if name == term.name] or [t for t in terms if [name] == t.variables]
    if any(term.penalized for term in meant):
        raise InputError(
            Option("varying"),
            f" names {name!r}, which is in a smooth term and so has no one coefficient. Give it a plain term.",
        )
    plain = [j for term in terms if not term.penalized for j in term.columns]
    found = [j for j in plain if design.names[j] == name] or [j for term in meant for j in term.columns]
    if len(found) == 1:
        return found[0]
    if name == "Intercept":
        raise InputError(
            "The intercept varies over the map with ",
            Option("field", True),
            ", and by group with ",
            Option("random"),
            ".",
        )
    problem = "has several coefficients" if found else "is not a term of the formula"
    choices = listing([design.names[j] for j in found or plain], 20)
    raise InputError(Option("varying"), f" names {name!r}, which {problem}. Choose among {choices}.")


def varying_options(varying: VaryingTerms) -> list[dict[str, Any]]:
    """The options of ``Varying`` for each term that ``varying=`` names."""
    if varying is None:
        return []
    names = list(varying) if isinstance(varying, Mapping | list | tuple) else [varying]
    groupings = dict(varying) if isinstance(varying, Mapping) else {}
    for name in names:
        if not isinstance(name, str) or not isinstance(groupings.get(name), str | None):
            raise InputError(
                Option("varying"),
                " takes a list of terms, as in ['area'], or the column of each one's groups, as in {'area': 'ward'}.",
            )
        if names.count(name) > 1:
            raise InputError(Option("varying"), f" names {name!r} twice.")
    columns = short_columns("b_", [str(name) for name in names])
    return [{"term": name, "column": column, "by": groupings.get(name)} for name, column in columns.items()]


def refuse_repeats(components: Sequence[Component]) -> None:
    """Two names, such as a variable's and its term's, may mean one coefficient."""
    names = [component.name for component in components if isinstance(component, Varying)]
    for name in names:
        if names.count(name) > 1:
            raise InputError(Option("varying"), f" names {name!r} twice.")
