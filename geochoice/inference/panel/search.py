"""The stepwise search for clusters of areas that share an effect."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geochoice._errors import InputError, Option
from geochoice._typing import Array
from geochoice.inference.panel.criteria import AIC, LeaveOneOut, Penalized, bic, rss_changes
from geochoice.inference.panel.moves import MERGE, SHIFT, SPLIT, Moves, apply, candidates
from geochoice.inference.panel.partition import Partition, Sample
from geochoice.inference.panel.start import net_of_invariant, workable

ONE_AT_A_TIME = 200  # up to this many areas, each step is the single best move, as in the paper
_BATCH_SHARE = 0.01  # beyond, a step makes up to this many moves for each area
_TOLERANCE = 1e-11  # the relative fall in squared error that counts as an improvement


@dataclass(frozen=True)
class Settings:
    """The options of ``clustered_effects`` that steer the search."""

    search: str = "forward"
    criterion: str = "loo"
    contiguous: bool = True
    n_clusters: int | None = None

    @property
    def leave_one_out(self) -> bool:
        return self.criterion == "loo" and self.n_clusters is None

    @property
    def forward(self) -> bool:
        """Single areas never repay a toll on their border, so splitting them off would miss faint clusters."""
        return self.search == "forward" and self.criterion != "border"

    def __str__(self) -> str:
        goal = {"loo": "leave-one-out error", "bic": "BIC", "border": "BIC and border length"}[self.criterion]
        if self.n_clusters is not None:
            goal = (
                f"{goal if self.criterion == 'border' else 'least squares'} at {self.n_clusters:,} clusters"
            )
        return f"{'forward' if self.forward else 'backward'} search by {goal}"


class Step(NamedTuple):
    """A partition that the search visited, and how it got there."""

    action: str
    moves: int
    clusters: int
    rss: float
    criterion: float


def find_clusters(
    sample: Sample, settings: Settings, tick: Callable[[], object] = lambda: None
) -> tuple[Partition, list[Step]]:
    """Search, and return the last partition with the path to it. ``tick`` is called at each step."""
    search = _Search(sample, settings, tick)
    if settings.n_clusters is not None:
        search.by_count(settings.n_clusters)
    elif settings.leave_one_out:
        search.by_leave_one_out()
    else:
        search.by_bic()
    return search.state, search.path


class _Search:
    def __init__(self, sample: Sample, settings: Settings, tick: Callable[[], object]) -> None:
        self.sample = sample
        self.tick = tick
        self.contiguous = settings.contiguous
        self.forward = settings.forward
        self.leave_one_out = settings.leave_one_out
        self.batch = 1 if sample.n_areas <= ONE_AT_A_TIME else int(_BATCH_SHARE * sample.n_areas)
        self.bic = bic(sample, border=settings.criterion == "border")
        self.path: list[Step] = []
        if not self.forward:
            start = workable(Partition(sample, np.arange(sample.n_areas)), leave_one_out=self.leave_one_out)
        elif self.contiguous:
            start = sample.coarsest
        else:
            start = Partition(sample, np.zeros(sample.n_areas, int))
        self.go(start, "start", 0)

    def by_leave_one_out(self) -> None:
        criterion = LeaveOneOut()
        if self.forward:
            self.divide(criterion)
        else:
            self.descend(criterion, [MERGE])
        self.descend(criterion, [SPLIT, MERGE])

    def by_bic(self) -> None:
        if self.forward:
            self.divide(AIC)
        best = self.state
        while self.merge(1):
            if self.bic.value(self.state) < self.bic.value(best):
                best = self.state
        if best is not self.state:
            self.go(best, "return", 0)
        self.descend(self.bic, [SPLIT, MERGE, SHIFT])

    def by_count(self, n_clusters: int) -> None:
        if self.forward:
            self.divide(AIC)
        while self.state.n_clusters > n_clusters and self.merge(n_clusters):
            pass
        while self.state.n_clusters < n_clusters:
            if not self.step(Penalized(-1.0), [SPLIT], self.contiguous, n_clusters - self.state.n_clusters):
                raise InputError(
                    Option("n_clusters", n_clusters),
                    f" is too many: past {self.state.n_clusters} clusters, the "
                    "effects absorb a time-invariant regressor. Ask for fewer, or drop such regressors.",
                )
        self.descend(self.bic, [SHIFT])

    def go(self, state: Partition, action: str, n_moves: int) -> None:
        self.state = state
        criterion = state.loo if self.leave_one_out else float(self.bic.value(state))
        self.path.append(Step(action, n_moves, state.n_clusters, state.rss, criterion))
        self.tick()

    def divide(self, criterion: LeaveOneOut | Penalized) -> None:
        """Split off single areas while that helps, then part what has become disconnected.

        Forbidding those splits instead would leave chains of ill-fitting areas that hold the rest together.
        Time-invariant coefficients are held meanwhile: left free, they would start from their pooled,
        confounded values, and the areas that disagree with those would be the ones split off.
        """
        sample = self.sample
        held = net_of_invariant(self.sample)
        if held is not sample:
            self.sample = held
            self.go(Partition(held, self.state.labels), "hold", 0)
        while self.step(criterion, [SPLIT], False, self.batch):
            pass
        self.sample, labels = sample, self.state.labels
        parted = Partition(sample, sample.pieces(labels) if self.contiguous else labels)
        added = parted.n_clusters - self.state.n_clusters
        if added or held is not sample:
            self.go(
                workable(parted, leave_one_out=self.leave_one_out), "separate" if added else "release", added
            )

    def descend(self, criterion: LeaveOneOut | Penalized, kinds: Collection[str]) -> None:
        while self.step(criterion, kinds, self.contiguous, self.batch):
            pass

    def merge(self, floor: int) -> bool:
        """Make the cheapest merges whether or not they help; False if none is left."""
        moves = candidates(self.state, [MERGE])
        limit = min(max(int(2 * _BATCH_SHARE * self.state.n_clusters), 1), self.batch)
        costs = self.bic.changes(self.state, moves)[0] if self.bic.toll else rss_changes(self.state, moves)
        order = np.argsort(costs, kind="stable")[: 2 * limit]
        if not len(order):
            return False
        labels, made = apply(self.state, moves, order, min(limit, self.state.n_clusters - floor), False)
        self.go(Partition(self.sample, labels), MERGE, len(made))
        return True

    def step(
        self, criterion: LeaveOneOut | Penalized, kinds: Collection[str], contiguous: bool, limit: int
    ) -> bool:
        """Move to a better partition; False only if no single move leads to one.

        Moves are screened by their predicted change, and nothing is accepted without an exact refit.
        """
        state = self.state
        limit = min(limit, self.batch)
        moves = candidates(state, kinds)
        if not len(moves.area):
            return False
        likely, least = criterion.changes(state, moves)
        current = criterion.value(state)
        bar = -_TOLERANCE * self.sample.n_rows
        order = np.flatnonzero(least < bar)
        order = order[np.argsort(likely[order], kind="stable")]

        while limit > 1:
            labels, made = apply(state, moves, order[likely[order] < bar], limit, contiguous)
            if len(made) > 1 and criterion.value(trial := Partition(self.sample, labels)) - current < bar:
                self.go(trial, _action(moves, order[made]), len(made))
                return True
            limit = len(made) // 2

        best = None
        while len(order := order[least[order] < bar]):
            labels, made = apply(state, moves, order, 1, contiguous)
            if not len(made):
                break
            trial = Partition(self.sample, labels)
            if (change := criterion.value(trial) - current) < bar:
                best = (trial, _action(moves, order[made]))
                bar = change
                if self.batch > 1:
                    break
            order = order[made[0] + 1 :]
        if best:
            self.go(*best, 1)
        return best is not None


def _action(moves: Moves, made: Array) -> str:
    kinds = {moves.kind(move) for move in made}
    return kinds.pop() if len(kinds) == 1 else "mixed"
