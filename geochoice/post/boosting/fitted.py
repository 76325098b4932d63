"""A fit with boosted trees on top.

Trees must train on units whose situation is that of the units to be predicted, so there are two kinds. Those for
a unit among others with outcomes train on leave-one-out predictions and neighbors. Those for a unit in a hole train
on blocks of the holes' size, whose outcomes are hidden from the first stage's predictions and from the neighbors.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.observations import Observations
from geochoice.families.classes import class_positions
from geochoice.inference.prediction.forecast import Kind
from geochoice.inference.prediction.surface import Link, Surface
from geochoice.post.boosting.features import Attributes, Features
from geochoice.post.boosting.holes import FOLDS, block_folds, gaps, in_holes, matching_side
from geochoice.post.boosting.losses import Loss, loss_of
from geochoice.post.boosting.trees import Examples, Trees, lightgbm
from geochoice.post.description import Description
from geochoice.post.fitted.base import Fitted, Guess, Model
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.long import LongFit
from geochoice.weights._checks import check_count

_FEWEST_OUTCOMES = 100  # with fewer, a fold's training units hardly fill two leaves
_LARGEST_SEED = 2**31 - 1  # that LightGBM takes


@dataclass(frozen=True, eq=False)
class BoostedModel:
    """The ``Model`` of a boosted fit. A refit makes both stages anew."""

    first_stage: Model
    seed: int

    def refit(self, design: Any) -> BoostedFit:
        return BoostedFit(self.first_stage.refit(design), self.seed)

    def ordinary(self) -> Model:
        return self.first_stage.ordinary()


@dataclass
class _BoostedLink:
    """From the boosted scores to the predictions. It is all of a ``Link`` that predictions need."""

    loss: Loss
    observations: Observations

    def __call__(self, mean: Array) -> Array:
        return self.loss.predictions(mean, self.observations)


def boost(fitted: Fitted, seed: int) -> BoostedFit:
    """See ``ChoiceResult.boost``."""
    lightgbm()
    seed = check_count("seed", seed, 0)
    if isinstance(fitted, LongFit):
        raise InputError(
            "Boosting needs one row for each unit, with its class in a column, and not long data."
        )
    if fitted.nobs < _FEWEST_OUTCOMES:
        raise InputError(
            f"Boosting needs at least {_FEWEST_OUTCOMES} outcomes, but the fit has {fitted.nobs}."
        )
    boosted = BoostedFit(fitted, seed)
    boosted.surface("marginal")
    return boosted


class BoostedFit(Fitted):
    """A ``Fitted`` with predictions and no parameters.

    It has one kind of prediction, which takes the place of the marginal one but knows the other units' outcomes.

    Attributes
    ----------
    trees
        Those grown so far, by the side of the blocks that they trained on, or None for single units.
    """

    kinds = ("marginal",)
    independent = False

    def __init__(self, first_stage: Fitted, seed: int) -> None:
        self.first_stage = first_stage
        self.trees: dict[float | None, Trees] = {}
        self.design = first_stage.design
        self.model = BoostedModel(first_stage.model, seed)
        self.layer = first_stage.layer
        self.observations = first_stage.observations
        self.converged = first_stage.converged
        self.outcome_type = first_stage.outcome_type
        self.outputs = first_stage.outputs
        self.classes = first_stage.classes
        self.size_columns = first_stage.size_columns

        self._loss = loss_of(first_stage)
        self._attributes = Attributes(_formula_design(self.design))
        self._features = Features(self._attributes, _formula_design(self.design))
        self._responses = self._loss.responses(first_stage, None, self.observations)
        rng = np.random.default_rng(seed)
        self._tree_seed = int(rng.integers(_LARGEST_SEED))
        self._training = np.flatnonzero(self.seen)[np.argsort(self._features.ranks[self.seen])]
        panel = self.design.panel
        units = self._features.ranks if panel is None or panel.unit_codes is None else panel.unit_codes
        distinct, unit_of_row = np.unique(units[self.seen], return_inverse=True)
        self._unit_folds = np.full(len(self.y), -1)
        self._unit_folds[self.seen] = rng.permutation(len(distinct))[unit_of_row] % FOLDS

    @property
    def outcome_name(self) -> str:
        return self.first_stage.outcome_name

    def describe(self) -> Description:
        return self.first_stage.description

    def constant_guess(self, held_out: Array) -> Guess:
        return self.first_stage.constant_guess(held_out)

    def log_scores(self, surface: Surface, y: Array) -> Array:
        link = cast(_BoostedLink, surface.link)
        return self._loss.log_scores(surface.mean, link.observations.with_outcomes(y))

    def build_surface(self, kind: Kind, design: Any) -> Surface:
        features = self._features
        observations = self.observations
        responses = self._responses
        if design is not None:
            features = Features(self._attributes, _formula_design(design))
            observations = _observations(self.first_stage, design)
            responses = self._loss.responses(self.first_stage, design, observations)
        seen = observations.seen
        if seen.sum() < 2:
            raise InputError("A boosted fit predicts from other units' outcomes, but the data has none.")
        scores = self._start(design)
        panel = (self.design if design is None else design).panel
        in_fitted_period = np.ones(len(seen), bool) if panel is None else panel.horizon == 0
        holes, side = self._holes(features, seen, in_fitted_period & ~seen)
        folds = np.r_[self._unit_folds, np.full(len(seen) - len(self.y), -1)]
        # No training unit is like those of a period without outcomes, so these keep the first stage's prediction.
        for chosen, trees_side in ((in_fitted_period & ~holes, None), (holes, side)):
            units = np.flatnonzero(chosen)
            if len(units):
                known = self._known_of(features, units, scores, responses, seen, trees_side)
                own_folds = folds[units] if trees_side is None else np.full(len(units), -1)
                scores[units] = self._trees(trees_side).boosted(known, scores[units], own_folds)
        return Surface([], scores, cast(Link, _BoostedLink(self._loss, observations)), 0)

    def _start(self, design: Any) -> Array:
        """From the first stage's best-informed predictions, none of which knows the unit's own outcome."""
        return self._loss.start(self.first_stage.surface(self.first_stage.kinds[-1], design))

    def _holes(self, features: Features, seen: Array, missing: Array) -> tuple[Array, float | None]:
        """Which of the ``missing`` units lie in holes, and the side of the blocks that resemble those."""
        none = np.zeros(len(seen), bool)
        if features.xy is None or self._features.xy is None:
            return none, None
        holes = in_holes(features.xy, seen, missing, features.ranks)
        if not holes.any():
            return none, None
        wanted_gaps = gaps(features.xy, seen, holes, features.ranks)
        side = matching_side(self._features.xy, self.seen, self._features.ranks, wanted_gaps)
        return (none, None) if side is None else (holes, side)

    def _known_of(
        self,
        features: Features,
        units: Array,
        start: Array,
        responses: Array,
        known: Array,
        side: float | None,
    ) -> Array:
        """The units' features and first-stage scores. In a hole, what trees learned of places is of no use."""
        columns = features.of(units, responses, known, with_places=side is None)
        return np.hstack([columns, start[units]])

    def examples(self, side: float | None) -> tuple[Examples, Array]:
        """The training units and their folds: single units, or with a ``side`` whole blocks."""
        training = self._training
        observations = self.observations.take(training)
        if side is None:
            start = self._start(None)
            known = self._known_of(self._features, training, start, self._responses, self.seen, side)
            return Examples(known, start[training], observations), self._unit_folds[training]
        assert self._features.xy is not None
        folds = block_folds(self._features.xy, side)
        rows = []
        starts = []
        for number in np.unique(folds[training]):
            hidden = folds == number
            units = training[hidden[training]]
            start = self._start(self.design.without_outcomes(hidden))
            rows.append(
                self._known_of(self._features, units, start, self._responses, self.seen & ~hidden, side)
            )
            starts.append(start[units])
        order = np.argsort(folds[training], kind="stable")
        return Examples(np.vstack(rows), np.vstack(starts), observations.take(order)), folds[training][order]

    def _trees(self, side: float | None) -> Trees:
        if side not in self.trees:
            examples, folds = self.examples(side)
            self.trees[side] = Trees(examples, folds, self._loss, self._features.categorical, self._tree_seed)
        return self.trees[side]


def _observations(fitted: Fitted, design: Any) -> Observations:
    """The outcomes of a design with changed or further units, coded as in the fit."""
    if isinstance(fitted, LatentFit):
        return fitted.family.observations(design)
    assert fitted.classes is not None
    return Observations(class_positions(fitted.classes, _formula_design(design).outcome))


def _formula_design(design: Any) -> ChoiceDesign:
    """The design that has the formula's columns. A multinomial logit's is made from one."""
    return getattr(design, "source", design)
