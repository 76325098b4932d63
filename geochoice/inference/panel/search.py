"""The stepwise search for clusters of areas that share an effect (Yoshida and Shichijo).

A forward search starts from as few clusters as it may and splits; a backward one starts from a cluster for
each area and merges. Both end by descending to a partition that no single move improves.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geochoice._errors import InputError, Option
from geochoice._typing import Array
from geochoice.inference.panel.criteria import AIC, Criterion, LeaveOneOut, Penalized, bic, rss_changes
from geochoice.inference.panel.moves import BOUNDARY, MERGE, SPLIT, Moves, apply, candidates
from geochoice.inference.panel.partition import Partition, Sample
from geochoice.inference.panel.start import estimable, net_of_invariant

# Up to this many areas each step is the single best move, as in the paper. That takes quadratic time, so on
# larger maps a step is a batch of moves. Both values trade speed against following the paper's path.
ONE_AT_A_TIME = 200
_BATCH_SHARE = 0.01  # the most moves in a batch, for each area
# The relative fall in squared error that counts as an improvement: a safety margin above rounding error.
_TOLERANCE = 1e-11
# A negative penalty, under which every split that keeps the coefficients identified is an improvement.
_ANY_SPLIT = Penalized(-1.0)

_CRITERION_NAMES = {"loo": "leave-one-out error", "bic": "BIC", "border": "BIC and border length"}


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
        """Single areas never repay a border penalty, so splitting them off would miss faint clusters."""
        return self.search == "forward" and self.criterion != "border"

    def __str__(self) -> str:
        direction = "forward" if self.forward else "backward"
        goal = _CRITERION_NAMES[self.criterion]
        if self.n_clusters is None:
            return f"{direction} search by {goal}"
        if self.criterion != "border":
            goal = "least squares"
        return f"{direction} search by {goal} at {self.n_clusters:,} clusters"


class Step(NamedTuple):
    """A partition that the search visited, and the ``action`` and number of ``moves`` that led to it."""

    action: str
    moves: int
    clusters: int
    rss: float
    criterion: float


def find_clusters(
    sample: Sample, settings: Settings, on_step: Callable[[], object] = lambda: None
) -> tuple[Partition, list[Step]]:
    """Search, and return the last partition with the path to it. ``on_step`` reports progress."""
    search = _Search(sample, settings, on_step)
    if settings.n_clusters is not None:
        search.by_count(settings.n_clusters)
    elif settings.leave_one_out:
        search.by_leave_one_out()
    else:
        search.by_bic()
    return search.partition, search.path


def _starting_partition(sample: Sample, settings: Settings) -> Partition:
    if not settings.forward:
        return estimable(sample.finest(), leave_one_out=settings.leave_one_out)
    if settings.contiguous:
        return sample.coarsest
    return Partition(sample, np.zeros(sample.n_areas, int))


class _Search:
    """The current ``partition`` and the ``path`` to it. Each ``by_`` method is one whole search."""

    def __init__(self, sample: Sample, settings: Settings, on_step: Callable[[], object]) -> None:
        self.settings = settings
        self.on_step = on_step
        self.batch_size = 1 if sample.n_areas <= ONE_AT_A_TIME else int(_BATCH_SHARE * sample.n_areas)
        self.bic = bic(sample, border=settings.criterion == "border")
        self.path: list[Step] = []
        self._move_to(_starting_partition(sample, settings), "start", 0)

    def by_leave_one_out(self) -> None:
        """The paper's search: only splits or only merges while they help, and then both."""
        criterion = LeaveOneOut()
        if self.settings.forward:
            self._split_off_areas(criterion)
        else:
            self._descend(criterion, [MERGE])
        self._descend(criterion, [SPLIT, MERGE])

    def by_bic(self) -> None:
        """From too many clusters, merge all the way, return to the best partition passed, and descend."""
        if self.settings.forward:
            self._split_off_areas(AIC)
        best = self.partition
        while self._force_merges(min_clusters=1):
            if self.bic.value(self.partition) < self.bic.value(best):
                best = self.partition
        if best is not self.partition:
            self._move_to(best, "return", 0)
        self._descend(self.bic, [SPLIT, MERGE, BOUNDARY])

    def by_count(self, n_clusters: int) -> None:
        """Merge or split until there are ``n_clusters``, and then move their boundaries."""
        if self.settings.forward:
            self._split_off_areas(AIC)
        while self.partition.n_clusters > n_clusters:
            if not self._force_merges(min_clusters=n_clusters):
                break
        while self.partition.n_clusters < n_clusters:
            max_moves = min(n_clusters - self.partition.n_clusters, self.batch_size)
            if not self._improve(_ANY_SPLIT, [SPLIT], self.settings.contiguous, max_moves):
                raise InputError(
                    Option("n_clusters", n_clusters),
                    f" is too many: past {self.partition.n_clusters} clusters, the "
                    "effects absorb a time-invariant regressor. Ask for fewer, or drop such regressors.",
                )
        self._descend(self.bic, [BOUNDARY])

    def _move_to(self, partition: Partition, action: str, n_moves: int) -> None:
        """Make this the current partition, and record the step."""
        self.partition = partition
        criterion = partition.loo if self.settings.leave_one_out else float(self.bic.value(partition))
        self.path.append(Step(action, n_moves, partition.n_clusters, partition.rss, criterion))
        self.on_step()

    def _split_off_areas(self, criterion: Criterion) -> None:
        """Split off single areas while that helps, then separate what has become disconnected.

        Forbidding those splits instead would leave chains of ill-fitting areas that hold the rest together.
        Time-invariant coefficients are held meanwhile: left free, they would start from their pooled,
        confounded values, and the areas that disagree with those would be the ones split off.
        """
        sample = self.partition.sample
        net_sample = net_of_invariant(sample)
        has_invariant = net_sample is not sample
        if has_invariant:
            self._move_to(Partition(net_sample, self.partition.labels), "hold", 0)
        while self._improve(criterion, [SPLIT], contiguous=False, max_moves=self.batch_size):
            pass

        labels = self.partition.labels
        if self.settings.contiguous:
            labels = sample.connected_pieces(labels)
        separated = Partition(sample, labels)
        n_added = separated.n_clusters - self.partition.n_clusters
        if n_added or has_invariant:
            action = "separate" if n_added else "release"
            self._move_to(estimable(separated, leave_one_out=self.settings.leave_one_out), action, n_added)

    def _descend(self, criterion: Criterion, kinds: Collection[str]) -> None:
        """Make moves of these kinds until none lowers the criterion."""
        while self._improve(criterion, kinds, self.settings.contiguous, self.batch_size):
            pass

    def _force_merges(self, min_clusters: int) -> bool:
        """Make one batch of the cheapest merges, whether or not they help; False if none is left."""
        partition = self.partition
        moves = candidates(partition, [MERGE])
        if not len(moves.area):
            return False
        if self.bic.border_penalty:
            costs, _ = self.bic.changes(partition, moves)
        else:
            costs = rss_changes(partition, moves)
        # Batches shrink with the number of clusters, so that the last merges are made one at a time.
        batch_size = int(2 * _BATCH_SHARE * partition.n_clusters)
        batch_size = min(max(batch_size, 1), self.batch_size)
        cheapest = np.argsort(costs, kind="stable")[: 2 * batch_size]  # some will conflict with others
        max_moves = min(batch_size, partition.n_clusters - min_clusters)
        labels, made = apply(partition, moves, cheapest, max_moves, contiguous=False)
        self._move_to(Partition(partition.sample, labels), MERGE, len(made))
        return True

    def _improve(
        self, criterion: Criterion, kinds: Collection[str], contiguous: bool, max_moves: int
    ) -> bool:
        """Move to a better partition; False only if no single move leads to one.

        Parameters
        ----------
        kinds
            The kinds of move to consider.
        contiguous
            Whether a move must leave its cluster connected.
        max_moves
            The most moves to make at once. Single moves are tried if no batch helps.
        """
        moves = candidates(self.partition, kinds)
        if not len(moves.area):
            return False
        screened = _ScreenedMoves(self.partition, moves, criterion, contiguous)
        improvement = screened.best_batch(max_moves)
        if improvement is None:
            improvement = screened.best_single(take_first=self.batch_size > 1)
        if improvement is None:
            return False
        self._move_to(improvement.partition, _action(moves, improvement.moves), len(improvement.moves))
        return True


class _Improvement(NamedTuple):
    """A better partition, and the positions among the candidates of the moves that made it."""

    partition: Partition
    moves: Array


class _ScreenedMoves:
    """The moves that might lower a criterion, by their predicted change. None is accepted without a refit."""

    def __init__(self, partition: Partition, moves: Moves, criterion: Criterion, contiguous: bool) -> None:
        self.partition = partition
        self.moves = moves
        self.criterion = criterion
        self.contiguous = contiguous
        self.predicted, self.lower_bound = criterion.changes(partition, moves)
        self.current_value = criterion.value(partition)
        self.threshold = -_TOLERANCE * partition.sample.n_rows  # a change below this is an improvement
        possible = np.flatnonzero(self.lower_bound < self.threshold)
        self.order = possible[np.argsort(self.predicted[possible], kind="stable")]

    def best_batch(self, max_moves: int) -> _Improvement | None:
        """Several of the most promising moves at once. A batch that does not help is halved."""
        promising = self.order[self.predicted[self.order] < self.threshold]
        while max_moves > 1:
            labels, made = apply(self.partition, self.moves, promising, max_moves, self.contiguous)
            if len(made) > 1:
                trial, change = self._refit(labels)
                if change < self.threshold:
                    return _Improvement(trial, promising[made])
            max_moves = len(made) // 2
        return None

    def best_single(self, *, take_first: bool) -> _Improvement | None:
        """The best move, by branch and bound; or with ``take_first`` the first that helps."""
        best = None
        best_change = self.threshold
        remaining = self.order
        while len(remaining):
            labels, made = apply(self.partition, self.moves, remaining, 1, self.contiguous)
            if not len(made):
                break
            trial, change = self._refit(labels)
            if change < best_change:
                best = _Improvement(trial, remaining[made])
                best_change = change
                if take_first:
                    break
            remaining = remaining[made[0] + 1 :]
            remaining = remaining[self.lower_bound[remaining] < best_change]
        return best

    def _refit(self, labels: Array) -> tuple[Partition, float]:
        """The partition with these labels, and the exact change in the criterion."""
        trial = Partition(self.partition.sample, labels)
        return trial, self.criterion.value(trial) - self.current_value


def _action(moves: Moves, made: Array) -> str:
    """A step's name in the path: the kind of its moves, or "mixed"."""
    kinds = {moves.kind(move) for move in made}
    return kinds.pop() if len(kinds) == 1 else "mixed"
