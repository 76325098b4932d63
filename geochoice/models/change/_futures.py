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
from geochoice.models.change._demand import allocate, odds_factors, tilted
from geochoice.models.change._origin import Origin, Setting
from geochoice.values.names import counted

_TIES = 1e-9  # noise that parts equal scores


class Rates(NamedTuple):
    """The constant yearly hazards, shaped (from, to), and the changes that each was estimated from."""

    hazards: Array
    counts: Array


class _World(NamedTuple):
    """One draw of all that is uncertain: the hazards, and for each transition its coefficients and fixed index."""

    hazards: Array
    splits: dict[int, list[tuple[Array, Array]]]


@dataclass
class Futures:
    """The simulation of the ``free`` units through steps of these ``lengths``, in years.

    ``changed`` has their new regressors, and ``targets`` the areas that they must supply at the end.
    """

    setting: Setting
    origins: Sequence[Origin]
    rates: Rates
    free: Array
    lengths: Array
    changed: pd.DataFrame | None
    targets: Mapping[int, float]
    rng: np.random.Generator

    def __post_init__(self) -> None:
        history = self.setting.history
        self._start, self._area, self._size = (
            history.states[-1],
            history.area[self.free],
            len(history.classes),
        )
        self._totals, self._joining = self.setting.around.totals(self._start), np.zeros(self._size)
        for origin in self.origins:
            joining, changes = np.transpose(
                [(each.clumps.joining, each.changes) for each in origin.transitions]
            )
            self._joining[origin.code] = np.average(joining, weights=changes)

    @serial_blas()
    def run(self, draws: int, shown: Sequence[int]) -> tuple[Array, Array]:
        """The probabilities after the ``shown`` steps, shaped (those, classes, free units), and each draw's last
        totals, shaped (draws, area or units, classes).

        A probability is no count of draws. Each draw gives every unit's chances along its neighbors' path.
        """
        chances = np.zeros((len(shown), self._size, len(self.free)))
        totals = np.zeros((draws, 2, self._size))
        first = self._near(self._start)
        known = self._start >= 0
        with progress_bar("Projecting", draws * len(self.lengths)) as bar:
            for draw, world in zip(range(draws), self._worlds(draws), strict=False):
                state = self._start.copy()
                own = np.eye(self._size)[:, self._start[self.free]]
                for step in range(len(self.lengths)):
                    near = self._near(state) if step else first
                    state[self.free], own = self._step(world, near, state[self.free], own, step)
                    if step in shown:
                        chances[shown.index(step)] += own / draws
                    bar.update()
                weights = self.setting.history.area[known], None
                totals[draw] = [np.bincount(state[known], each, self._size) for each in weights]
        for at, step in enumerate(shown if self.targets else ()):
            chances[at] = tilted(chances[at], odds_factors(chances[at], self._area, self.due(step), 1e-10))
        return chances, totals

    def due(self, step: int) -> dict[int, float]:
        """The targets after a step, on a straight line from the start."""
        share = self.lengths[: step + 1].sum() / self.lengths.sum()
        now = np.bincount(self._start[self.free], self._area, self._size)
        return {code: now[code] + share * (area - now[code]) for code, area in self.targets.items()}

    def most_likely(self, chances: Array, step: int) -> Array:
        """The map that has each transition's expected area, on the units where it is likeliest."""
        scores = self._scores(chances)
        start = self._start[self.free]
        for code in np.unique(start):
            area = self._area[start == code]
            own = chances[:, start == code]
            flows = {end: flow for end, flow in enumerate(own @ area) if end != code and flow}
            scores[:, start == code] = allocate(scores[:, start == code], area, flows)[1]
        return allocate(scores, self._area, self.due(step))[0]

    def _scores(self, chances: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(chances) + _TIES * self.rng.random(chances.shape)

    def _near(self, state: Array) -> dict[int, Array]:
        watched = {other for origin in self.origins for other in origin.near}
        return {
            other: self.setting.around.terms(state, other, self._totals)[:, self.free] for other in watched
        }

    def _worlds(self, count: int) -> Iterator[_World]:
        steps = self.lengths.sum() / self.setting.history.step
        (hazards, counts) = self.rates
        x = {origin.code: origin.regressors(self.free, self.changed) for origin in self.origins}
        self._review(x)
        draws = {o.code: [each.draws(self.rng, count, steps) for each in o.transitions] for o in self.origins}
        while True:
            splits = {
                code: [(beta, x[code] @ beta + field[self.free]) for beta, field in map(next, each)]
                for code, each in draws.items()
            }
            yield _World(hazards * self.rng.gamma(counts.clip(1)) / counts.clip(1), splits)

    def _review(self, x: Mapping[int, Array]) -> None:
        history = self.setting.history
        lost = np.zeros(len(self.free), bool)
        for origin in self.origins:
            own = self._start[self.free] == origin.code
            lost[own] = origin.unfounded(x[origin.code][own])
        if len(labels := history.layer.index[np.sort(history.rows[self.free[lost]])]):
            warn(
                f"The projection is a guess for {counted(len(labels), 'unit')} ({listing(labels)}): the "
                "fit saw next to "
                "none of that class with such levels or values of the regressors. Merge rare levels, check any "
                "changed values, or freeze those units."
            )

    def _moves(self, world: _World, near: Mapping[int, Array], years: float) -> Iterator[tuple[Array, Array]]:
        """For each class in turn, those that it can be after a step, and each unit's chances of them."""
        fitted = {origin.code: origin for origin in self.origins}
        step = self.setting.history.step
        for code, constant in enumerate(world.hazards):
            hazards = {int(end): np.full(len(self.free), constant[end]) for end in np.flatnonzero(constant)}
            if origin := fitted.get(code):
                stay = np.ones(len(self.free))
                taken = []
                for beta, index in world.splits[code]:
                    chance = special.ndtr(index + origin.near_index(beta, near)).clip(1e-15, 1 - 1e-9)
                    taken.append(stay * chance)
                    stay = stay - taken[-1]
                scale = -np.log(stay) / sum(taken) / step
                hazards |= {end: chance * scale for end, chance in zip(origin.ends, taken, strict=True)}
            each = np.reshape(list(hazards.values()), (len(hazards), len(self.free)))
            total = each.sum(axis=0).clip(1e-100)
            leave = -np.expm1(-total * years)
            yield np.array([code, *hazards]), np.vstack([1 - leave, each * (leave / total)])

    def _step(
        self, world: _World, near: Mapping[int, Array], state: Array, own: Array, step: int
    ) -> tuple[Array, Array]:
        """The next classes, and the units' ``own`` chances carried one step on."""
        moves = list(self._moves(world, near, self.lengths[step]))
        n = len(state)
        chances = np.zeros(own.shape)
        after = np.zeros(own.shape)
        due = self.due(step)
        for code, (ends, each) in enumerate(moves):
            chances[ends] += each * (state == code)
        factors = odds_factors(chances, self._area, due, 1e-6) if due else None
        for code, (ends, each) in enumerate(moves):
            after[ends] += own[code] * (each if factors is None else tilted(each, factors[ends]))
        # The class of highest log-probability plus Gumbel noise is a fair draw. A clump shares its noise.
        dice = np.arange(n)
        if self._joining.any():
            joins = self.rng.random(n) < self._joining[state]
            dice = np.where(joins, n + self.setting.around.clumps(self.rng)[self.free], dice)
        noise = -np.log(self.rng.standard_exponential((self._size, dice.max() + 1)))
        return allocate(self._scores(chances) + noise[:, dice], self._area, due)[0], after
