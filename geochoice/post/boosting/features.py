"""What the trees know of a unit: its regressors, how it differs from its neighbors, and their outcomes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import InputError, listing
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.post.boosting.neighbors import Pool
from geochoice.values.ids import level_codes
from geochoice.weights._geometric.points import label_ranks

# These were chosen by trial on the held-out tasks of the manual.
_NEAR = (5, 15, 50)  # the numbers of nearest units whose outcomes are averaged
_SIMILAR = ((15, 3), (50, 8), (250, 20))  # of so many nearest units, so many are the most similar
_CONTEXT = (6, 30)  # the numbers of nearest units whose regressors are averaged

_APART = (
    1000.0  # sets periods apart: by this many extents of the layer, or standard deviations of a regressor
)
_ROWS_AT_ONCE = 2000  # keeps the arrays of neighbors to a few megabytes


class Attributes:
    """The formula's variables as numbers, in a coding that is learned from the fitted units.

    A number becomes its normal score, so its units and any monotone transform are immaterial. A term of several
    numbers, such as a ratio, counts as a further one, as does a column that an option adds. A category becomes the
    position of its level.
    """

    def __init__(self, design: ChoiceDesign) -> None:
        regressors = design.regressors
        as_category = regressors.side.categories
        self._levels = {}
        self._numbers = []
        for name in regressors.variables:
            if regressors.types[name].kind in ("number", "date") and name not in as_category:
                self._numbers.append(name)
            else:
                self._levels[name] = sorted(design.frame[name][design.kept].dropna().unique(), key=str)
        joint = [term for term in regressors.terms if len(term.variables) > 1 and len(term.columns) == 1]
        added = design.names[len(regressors.names) : len(design.names) - len(design.lagged)]
        period_effects = [] if design.panel is None else design.panel.effect_names
        self._further = [design.names[term.columns[0]] for term in joint]
        self._further += [name for name in added if name not in period_effects]
        self._scales = [_normal_scores(column) for column in self._raw_numbers(design)]

    def _raw_numbers(self, design: ChoiceDesign) -> list[Array]:
        columns = []
        for name in self._numbers:
            column = design.regressors.types[name].given_to(name, design.frame[name][design.kept])
            if column.dtype.kind == "M":
                column = (column - pd.Timestamp(0, tz=column.dt.tz)).dt.total_seconds()
            columns.append(column.to_numpy(float, na_value=np.nan))
        return columns + [design.x[:, design.names.index(name)] for name in self._further]

    def numbers(self, design: ChoiceDesign) -> Array:
        """A row for each unit. A value that is missing, which a term may allow, is the median."""
        pairs = zip(self._raw_numbers(design), self._scales, strict=True)
        columns = [np.nan_to_num(np.interp(column, *scale)) for column, scale in pairs]
        return np.reshape(columns, (len(columns), len(design.x))).T

    def categories(self, design: ChoiceDesign) -> Array:
        """A row for each unit."""
        columns = [
            level_codes(design.frame[name][design.kept], levels)[0] for name, levels in self._levels.items()
        ]
        return np.reshape(columns, (len(columns), len(design.x))).T


def _normal_scores(column: Array) -> tuple[Array, Array]:
    """The distinct values, and the normal quantile at the middle of each one's share."""
    values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
    return values, special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())


class Features:
    """The features of a design's units.

    Attributes
    ----------
    xy
        The units' places, or None if the data has no geometry. Then units have no neighbors. A third coordinate
        sets the periods far apart, so that a row's neighbors are of its own period.
    ranks
        Of the units' labels.
    categorical
        The positions of the features that are categories.
    """

    def __init__(self, attributes: Attributes, design: ChoiceDesign) -> None:
        self.xy = _places(design)
        self.ranks = label_ranks(design.outcome.index)
        self._periods = np.zeros(len(design.x)) if design.panel is None else design.panel.anchor
        self._numbers = attributes.numbers(design)
        self._categories = attributes.categories(design)
        self.categorical = list(range(self._categories.shape[1]))
        self._everyone = None if self.xy is None else Pool(self.xy, np.ones(len(self.xy), bool), self.ranks)

    def of(self, units: Array, responses: Array, known: Array, *, with_places: bool) -> Array:
        """A row for each of the ``units``, which are positions. None holds the unit's own outcome.

        Parameters
        ----------
        responses
            Each unit's outcome, as columns whose means describe a neighborhood.
        known
            Which units' outcomes may be used.
        with_places
            Whether the coordinates are features.
        """
        own = [self._categories[units], self._numbers[units]]
        if self._periods.any():
            own.append(self._periods[units, None])
        if self.xy is None:
            return np.hstack(own)
        if with_places:
            own.append(self.xy[units, :2])
        pool = Pool(self.xy, known, self.ranks)
        blocks = []
        for start in range(0, len(units), _ROWS_AT_ONCE):
            block = units[start : start + _ROWS_AT_ONCE]
            blocks.append(np.hstack([*self._context(block), *self._outcomes_around(block, responses, pool)]))
        return np.hstack([*own, np.vstack(blocks)])

    def _context(self, units: Array) -> list[Array]:
        """How crowded a unit's place is, its neighbors' mean regressors, and its own less those."""
        assert self._everyone is not None
        distances, neighbors = self._everyone.nearest(units, max(_CONTEXT))
        columns = []
        for count in _CONTEXT:
            around = self._numbers[neighbors[:, :count]]
            means = around.mean(axis=1)
            columns += [distances[:, :count].mean(axis=1, keepdims=True), self._numbers[units] - means]
        return [*columns, means, around.std(axis=1)]

    def _outcomes_around(self, units: Array, responses: Array, pool: Pool) -> list[Array]:
        """The distance to the nearest outcome, and the mean outcome of near and of similar neighbors."""
        distances, neighbors = pool.nearest(units, max(among for among, _ in _SIMILAR))
        columns = [distances[:, :1]]
        columns += [responses[neighbors[:, :count]].mean(axis=1) for count in _NEAR]
        unlikeness = self._unlikeness(units, neighbors)
        for among, count in _SIMILAR:
            most_similar = np.argsort(unlikeness[:, :among], axis=1, kind="stable")[:, :count]
            columns.append(responses[np.take_along_axis(neighbors, most_similar, axis=1)].mean(axis=1))
            columns.append(np.take_along_axis(unlikeness, most_similar, axis=1).mean(axis=1, keepdims=True))
        return columns

    def _unlikeness(self, units: Array, neighbors: Array) -> Array:
        """The sum of the absolute differences in normal scores, plus one for each category that differs."""
        total = _APART * (self._periods[neighbors] != self._periods[units, None])
        for scores in self._numbers.T:
            total += np.abs(scores[neighbors] - scores[units, None])
        for codes in self._categories.T:
            total += codes[neighbors] != codes[units, None]
        return total


def _places(design: ChoiceDesign) -> Array | None:
    xy = design.coordinates
    if xy is not None and not np.isfinite(xy).all():
        placeless = design.outcome.index[~np.isfinite(xy).all(axis=1)]
        raise InputError(
            f"Boosting needs every unit's place, but {len(placeless):,} have no geometry ({listing(placeless)}). "
            "Leave them out."
        )
    if xy is None or design.panel is None:
        return xy
    return np.c_[xy, _APART * np.ptp(xy, axis=0).max() * design.panel.period]
