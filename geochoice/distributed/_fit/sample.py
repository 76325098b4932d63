"""A sample of the layer, which stands for it on the driver.

The family learns from the sample, the search starts from it, and the summary is made of its problem. It is a
random share of the rows and a few telling ones, chosen so that the usual checks of the sample judge the whole
layer: it has every coding of the outcome, the rank of the regressors, and their separation or lack of it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from geochoice._errors import InputError, withheld
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign, Weights
from geochoice.design.identification import LP_ROWS, Separation, standardized, violations
from geochoice.design.observations import Observations
from geochoice.distributed._fit.tile import Roles, observations_of
from geochoice.distributed._formula import SAMPLE_ROWS, ends_of, first_of_each
from geochoice.distributed._layer.blocks import Units
from geochoice.distributed._layer.graph import Part, Parts
from geochoice.distributed._layer.partition import at_random
from geochoice.distributed._recipe import Recipe, of_one_part
from geochoice.families.base import Family
from geochoice.families.counts.base import Counts
from geochoice.formula.evaluate import warned
from geochoice.inference.likelihood.problem import Problem
from geochoice.latent.autoregressive import Process
from geochoice.models.index.identification import Identification
from geochoice.models.specification import Part as FamilyPart

_SPELLINGS = 20  # of the outcome, from each part: more than yes and no have


class Sample(NamedTuple):
    """Some units, in the order of the file.

    Attributes
    ----------
    ids
        Their numbers in the layer's graph.
    linked
        Whether each has a neighbor, with a column for each graph.
    """

    units: Units
    ids: Array
    linked: Array

    @staticmethod
    def of(part: Part, rows: Array) -> Sample:
        return Sample(part.units.take(rows), part.first + rows, _linked(part)[rows])

    @staticmethod
    def joined(pieces: Sequence[Sample]) -> Sample:
        """Each unit once."""
        units = Units.joined(*(piece.units for piece in pieces))
        ids = np.concatenate([piece.ids for piece in pieces])
        linked = np.concatenate([piece.linked for piece in pieces])
        _, first = np.unique(units.rows.numbers, return_index=True)
        return Sample(units.take(first), ids[first], linked[first])

    def design(self, recipe: Recipe, roles: Roles) -> ChoiceDesign:
        """Its weights show only which units are islands, which is all that a family asks of them."""
        graphs = [sparse.csr_array(sparse.diags_array(column.astype(float))) for column in self.linked.T]
        error = None if roles.error is None else graphs[roles.error]
        return recipe.design(self.units.rows, self.units.x, Weights([graphs[j] for j in roles.lags], error))


def _linked(part: Part) -> Array:
    return np.reshape([np.diff(links.indptr) > 0 for links in part.links], (-1, len(part.units))).T


def draw_sample(parts: Parts, recipe: Recipe) -> Sample:
    share = SAMPLE_ROWS / parts.starts[-1]
    return Sample.joined(parts.workers.collect(_sampled, parts.parts, recipe=recipe, share=share))


def _sampled(part: Part, *, recipe: Recipe, share: float) -> Sample:
    """This share of the rows, and as many with an outcome. Also a row of each kind that a family looks for."""
    design = recipe.design(part.units.rows, part.units.x)
    outcome = design.outcome.reset_index(drop=True)
    further = design.frame[list(recipe.further)].reset_index(drop=True)
    order = at_random(part.units.rows.numbers)
    count = math.ceil(share * len(order))
    seen = np.flatnonzero(outcome.notna())
    chosen = [order[:count], order[np.isin(order, seen)][:count], first_of_each(outcome)[:_SPELLINGS]]
    if len(seen):
        chosen += [seen[ends_of(outcome.iloc[seen].to_frame())], seen[ends_of(further.iloc[seen])]]
    chosen += [first_of_each(kind) for kind in (*_linked(part).T, *further.isna().to_numpy().T)]
    return Sample.of(part, np.unique(np.concatenate(chosen)))


def learn_family(
    asked: FamilyPart, design: ChoiceDesign, parts: Parts, recipe: Recipe, notes: list[str]
) -> Family:
    """The family for the sample's design. Its messages say if they count the rows of a part only.

    The origin of counts is the rate of an island's neighbors. That is part of the model, so it is the whole layer's.
    """
    is_whole = len(design.x) == parts.starts[-1]
    worded = (lambda text: text) if is_whole else of_one_part
    try:
        with withheld() as said:
            family = Family.named(asked.key).learn(design, **asked.options)
    except InputError as error:
        raise InputError(worded(error.message)) from None
    notes += warned([worded(note) for note in said])
    if is_whole or not (isinstance(family, Counts) and family.origin):
        return family
    total, size = parts.workers.total(_count_sums, parts.parts, recipe=recipe, family=family)
    with withheld():
        return family.learn(design, **asked.options, origin=float(family.link(total / size)))


def _count_sums(part: Part, *, recipe: Recipe, family: Counts) -> tuple[float, float]:
    """The counts' total, and that of their exposures or trials."""
    observations = observations_of(part.units, recipe, family)
    seen = observations.seen
    return observations.y[seen].sum(), family.sizes(observations)[seen].sum()


def identifying(parts: Parts, sample: Sample, recipe: Recipe, family: Family) -> Sample:
    """The sample with the rows that show every coefficient to exist. Otherwise the usual refusal names the cause."""
    workers = parts.workers
    plain = np.setdiff1d(np.arange(len(recipe.regressors.names)), recipe.regressors.penalized)
    fixed = {"recipe": recipe, "family": family, "plain": plain}
    pieces = [sample, *workers.collect(_spanning, parts.parts, **fixed)]
    like = Sample.joined(pieces).units.x[:, plain]
    like = like[np.r_[like.argmin(axis=0), like.argmax(axis=0), 0 : len(like) : len(like) // LP_ROWS + 1]]

    def signed(some: Sample) -> Array:
        observations = observations_of(some.units, recipe, family)
        return _signed(standardized(some.units.x[:, plain], like), observations, family)[0]

    active = signed(Sample.joined(pieces))
    within_sample = Separation.of(active) if len(active) else None

    def against(b: Array) -> tuple[Array, float]:
        most = LP_ROWS // len(parts.parts) + 1
        answers = workers.collect(_against, parts.parts, b=b, like=like, most=most, **fixed)
        found, margins = zip(*answers, strict=True)
        violating = [piece for piece in found if len(piece.ids)]
        pieces.extend(violating)
        return signed(Sample.joined(violating)) if violating else active[:0], max(margins)

    if within_sample is not None and within_sample.exists():
        Separation(within_sample.active, within_sample.total, against).columns()
    sample = Sample.joined(pieces)
    observations = observations_of(sample.units, recipe, family)
    smooths = [recipe.regressors.penalized] if recipe.regressors.smooths else []
    problem = Problem(sample.units.x, observations, family, Process(len(observations)), smooths=smooths)
    Identification(problem, recipe.regressors, recipe.regressors.names).check(problem.y)
    return sample


def _spanning(part: Part, *, recipe: Recipe, family: Family, plain: Array) -> Sample:
    """A few of the rows with an outcome, which have the rank of them all."""
    seen = np.flatnonzero(observations_of(part.units, recipe, family).seen)
    if len(seen):
        x = standardized(part.units.x[np.ix_(seen, plain)])
        _, pivots = linalg.qr(x.T, mode="r", pivoting=True)
        seen = seen[pivots[: len(plain)]]
    return Sample.of(part, seen)


def _signed(x: Array, observations: Observations, family: Family) -> tuple[Array, Array]:
    """A row for each side from which an outcome holds its index, as ``Separation`` takes them; and their units."""
    above, below = map(np.flatnonzero, family.held_sides(observations))
    return np.r_[x[above], -x[below]], np.r_[above, below]


def _against(
    part: Part, *, b: Array, like: Array, most: int, recipe: Recipe, family: Family, plain: Array
) -> tuple[Sample, float]:
    """The units that most contradict the direction b, and its greatest margin."""
    index = standardized(part.units.x[:, plain], like) @ b
    margins, units = _signed(index, observations_of(part.units, recipe, family), family)
    return Sample.of(part, units[violations(margins, most)]), margins.max(initial=0)
