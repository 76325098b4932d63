"""Futures, simulated step by step, so that each change bears on the next ones around it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from geochoice._errors import listing, warn
from geochoice._options import progress_bar
from geochoice._typing import Array
from geochoice.linalg import serial_blas
from geochoice.models.change._demand import allocate, odds_factors, with_scaled_odds
from geochoice.models.change._origin import Origin
from geochoice.models.change._pace import Pace
from geochoice.models.change._setting import Setting
from geochoice.values.names import counted

_TIE_BREAKER = 1e-9  # the size of the noise that parts equal scores
_PROBABILITY_RANGE = (1e-15, 1 - 1e-9)  # of a split, so that its hazard is positive and finite
# The shares of the area by which expected areas may miss a demand: within one draw, and in the result.
_DRAW_TOLERANCE = 1e-6
_RESULT_TOLERANCE = 1e-10


class Rates(NamedTuple):
    """The transitions that have no coefficients. The arrays are shaped (from, to).

    Attributes
    ----------
    hazards
        Per year; zero for a transition that has coefficients.
    counts
        The changes that were seen.
    paces
        For each pair of classes that has a hazard.
    """

    hazards: Array
    counts: Array
    paces: dict[tuple[int, int], Pace]


class _Parameters(NamedTuple):
    """One draw of all that is uncertain, which holds through one future.

    Attributes
    ----------
    hazards
        The constant ones, as in ``Rates``.
    splits
        By the class of origin, a pair for each of its transitions: the coefficients, and the free units' offset.
    """

    hazards: Array
    splits: dict[int, list[tuple[Array, Array]]]


class _Moves(NamedTuple):
    """The classes that one class can be after a step, itself first, and each free unit's probability of each."""

    ends: Array
    probabilities: Array


@dataclass
class Futures:
    """A simulation from the history's last date.

    Attributes
    ----------
    origins, rates
        The transitions with coefficients, and those without.
    free
        The units that may change. Probabilities are shaped (classes, free units).
    lengths
        Of each step, in years.
    changed
        The free units' variables from each step at which they change, the first among them. Empty if they are
        those of the fit throughout.
    targets
        The areas that the free units must supply at the end, by class.
    """

    setting: Setting
    origins: Sequence[Origin]
    rates: Rates
    free: Array
    lengths: Array
    changed: Mapping[int, pd.DataFrame]
    targets: Mapping[int, float]
    rng: np.random.Generator

    def __post_init__(self) -> None:
        history = self.setting.history
        self._start = history.states[-1]
        self._area = history.area[self.free]
        self._class_count = len(history.classes)
        self._neighbor_totals = self.setting.neighborhood.totals(self._start)
        self._regressors = {
            step: self._regressors_of(frame) for step, frame in (self.changed or {0: None}).items()
        }
        self._warn_of_extrapolation()
        self._join_probability = np.zeros(self._class_count)
        for origin in self.origins:
            probabilities = [transition.clumps.join_probability for transition in origin.transitions]
            changes = [transition.changes for transition in origin.transitions]
            self._join_probability[origin.code] = np.average(probabilities, weights=changes)

    @serial_blas()
    def run(self, draws: int, shown: Sequence[int]) -> tuple[Array, Array]:
        """Simulate so many futures.

        A probability is no count of draws. Each draw gives every unit's probabilities along its neighbors' path,
        and those are averaged (Rao-Blackwellization).

        Returns
        -------
        probabilities
            After each of the ``shown`` steps, shaped (those steps, classes, free units).
        totals
            Each draw's at the end, shaped (draws, 2, classes): the areas, and then the numbers of units.
        """
        averages = np.zeros((len(shown), self._class_count, len(self.free)))
        totals = np.zeros((draws, 2, self._class_count))
        start_terms = self._neighbor_terms(self._start)
        with progress_bar("Projecting", draws * len(self.lengths)) as bar:
            for draw, parameters in enumerate(self._parameter_draws(draws)):
                state = self._start.copy()
                probabilities = np.eye(self._class_count)[:, state[self.free]]
                for step in range(len(self.lengths)):
                    terms = self._neighbor_terms(state) if step else start_terms
                    if step in self._regressors:
                        indices = self._indices(parameters, self._regressors[step])
                    moves = self._moves(parameters, indices, terms, self.lengths[step])
                    state[self.free], probabilities = self._step(moves, state[self.free], probabilities, step)
                    if step in shown:
                        averages[shown.index(step)] += probabilities / draws
                    bar.update()
                totals[draw] = self._totals(state)
        if self.targets:
            for average, step in zip(averages, shown, strict=True):
                factors = odds_factors(average, self._area, self._targets_after(step), _RESULT_TOLERANCE)
                average[:] = with_scaled_odds(average, factors)
        return averages, totals

    def most_likely(self, probabilities: Array, step: int) -> Array:
        """The map that has each transition's expected area, on the units where it is likeliest."""
        scores = self._scores(probabilities)
        start = self._start[self.free]
        for code in np.unique(start):
            members = start == code
            area = self._area[members]
            expected = probabilities[:, members] @ area
            flows = {end: flow for end, flow in enumerate(expected) if end != code and flow}
            _, scores[:, members] = allocate(scores[:, members], area, flows)
        classes, _ = allocate(scores, self._area, self._targets_after(step))
        return classes

    def _targets_after(self, step: int) -> dict[int, float]:
        """They lie on a straight line from the start to the end."""
        share = self.lengths[: step + 1].sum() / self.lengths.sum()
        start = np.bincount(self._start[self.free], self._area, self._class_count)
        return {code: start[code] + share * (area - start[code]) for code, area in self.targets.items()}

    def _totals(self, state: Array) -> list[Array]:
        """Each class's area, and its number of units."""
        known = state >= 0
        areas = np.bincount(state[known], self.setting.history.area[known], self._class_count)
        return [areas, np.bincount(state[known], minlength=self._class_count)]

    def _scores(self, probabilities: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(probabilities) + _TIE_BREAKER * self.rng.random(probabilities.shape)

    def _neighbor_terms(self, state: Array) -> dict[int, Array]:
        """The free units' terms, for each class whose shares are regressors."""
        neighborhood = self.setting.neighborhood
        codes = {code for origin in self.origins for code in origin.design.neighbor_columns}
        return {code: neighborhood.terms(state, code, self._neighbor_totals)[:, self.free] for code in codes}

    def _parameter_draws(self, count: int) -> Iterator[_Parameters]:
        """The parameters of so many futures, one after another."""
        steps = self.lengths.sum() / self.setting.history.step
        booms = np.zeros((self._class_count, count))  # by the class that is reached
        if len(self.setting.history.lengths) > 1:
            booms = self.rng.standard_normal(booms.shape)
        streams = {}
        for origin in self.origins:
            pairs = zip(origin.ends, origin.transitions, strict=True)
            streams[origin.code] = [
                transition.draws(self.rng, booms[end], steps) for end, transition in pairs
            ]
        factors = {
            (code, end): pace.factors(self.rng, booms[end], steps)
            for (code, end), pace in self.rates.paces.items()
        }
        for draw in range(count):
            hazards = self.rates.hazards.copy()
            for pair, by_draw in factors.items():
                hazards[pair] *= by_draw[draw]
            splits = {code: [next(stream) for stream in of_origin] for code, of_origin in streams.items()}
            yield _Parameters(hazards, splits)

    def _regressors_of(self, changed: pd.DataFrame | None) -> dict[int, Array]:
        """The free units' columns, by the class of origin."""
        return {origin.code: origin.design.regressors(self.free, changed) for origin in self.origins}

    def _indices(self, parameters: _Parameters, x: Mapping[int, Array]) -> dict[int, list[Array]]:
        """By the class of origin, each transition's index without the neighbors' terms."""
        return {
            code: [x[code] @ beta + offset[self.free] for beta, offset in splits]
            for code, splits in parameters.splits.items()
        }

    def _warn_of_extrapolation(self) -> None:
        history = self.setting.history
        unsupported = np.zeros(len(self.free), bool)
        for origin in self.origins:
            members = self._start[self.free] == origin.code
            for x in self._regressors.values():
                unsupported[members] |= origin.unsupported(x[origin.code][members])
        labels = history.layer.index[np.sort(history.rows[self.free[unsupported]])]
        if len(labels):
            warn(
                f"The projection is a guess for {counted(len(labels), 'unit')} ({listing(labels)}): the fit saw "
                "next to none of that class with such levels or values of the regressors. Merge rare levels, check "
                "any changed values, or freeze those units."
            )

    def _moves(
        self,
        parameters: _Parameters,
        indices: Mapping[int, list[Array]],
        terms: Mapping[int, Array],
        years: float,
    ) -> list[_Moves]:
        """What each class can become in a step of so many years. Its transitions are competing risks."""
        n = len(self.free)
        origins = {origin.code: origin for origin in self.origins}
        moves = []
        for code, constants in enumerate(parameters.hazards):
            by_end = {int(end): np.full(n, constants[end]) for end in np.flatnonzero(constants)}
            if code in origins:
                by_end |= self._fitted_hazards(origins[code], parameters, indices[code], terms)
            hazards = np.reshape(list(by_end.values()), (len(by_end), n))
            total = hazards.sum(axis=0).clip(1e-100)
            leaving = -np.expm1(-total * years)
            moves.append(
                _Moves(np.array([code, *by_end]), np.vstack([1 - leaving, hazards * (leaving / total)]))
            )
        return moves

    def _fitted_hazards(
        self, origin: Origin, parameters: _Parameters, indices: list[Array], terms: Mapping[int, Array]
    ) -> dict[int, Array]:
        """By end, the yearly hazards that give the sequential probit's probabilities over one usual period."""
        staying = np.ones(len(self.free))
        by_end = {}
        for end, (beta, _), index in zip(origin.ends, parameters.splits[origin.code], indices, strict=True):
            conditional = special.ndtr(index + origin.design.neighbor_index(beta, terms))
            by_end[end] = staying * conditional.clip(*_PROBABILITY_RANGE)
            staying = staying - by_end[end]
        scale = -np.log(staying) / sum(by_end.values()) / self.setting.history.step
        return {end: probability * scale for end, probability in by_end.items()}

    def _step(
        self, moves: list[_Moves], state: Array, probabilities: Array, step: int
    ) -> tuple[Array, Array]:
        """The free units' next ``state``, drawn, and their ``probabilities`` carried one step on."""
        targets = self._targets_after(step)
        given_state = np.zeros(probabilities.shape)
        for code, move in enumerate(moves):
            given_state[move.ends] += move.probabilities * (state == code)

        if targets:
            factors = odds_factors(given_state, self._area, targets, _DRAW_TOLERANCE)
            moves = [_Moves(ends, with_scaled_odds(unscaled, factors[ends])) for ends, unscaled in moves]
        carried = np.zeros(probabilities.shape)
        for code, move in enumerate(moves):
            carried[move.ends] += probabilities[code] * move.probabilities

        # The class of highest log-probability plus Gumbel noise is a fair draw.
        noise = self._gumbel_noise(state)
        drawn, _ = allocate(self._scores(given_state) + noise, self._area, targets)
        return drawn, carried

    def _gumbel_noise(self, state: Array) -> Array:
        """Shaped (classes, free units). The units that join a clump share its noise."""
        n = len(state)
        source = np.arange(n)
        if self._join_probability.any():
            joins = self.rng.random(n) < self._join_probability[state]
            clump = self.setting.neighborhood.random_clumps(self.rng)[self.free]
            source = np.where(joins, n + clump, source)
        noise = -np.log(self.rng.standard_exponential((self._class_count, source.max() + 1)))
        return noise[:, source]
