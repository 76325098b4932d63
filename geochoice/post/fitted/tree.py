"""A fitted tree of probits: its splits' fits, joined."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special

from geochoice._errors import Message
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.observations import Observations
from geochoice.design.sampling import sampling_facts, weighted
from geochoice.design.tree import Tree
from geochoice.families.classes import class_positions, class_shares
from geochoice.families.links import PROBIT
from geochoice.inference.estimate import Estimate, Test
from geochoice.inference.prediction.forecast import Kind
from geochoice.inference.prediction.surface import Block, Surface, typical_sd
from geochoice.post.description import Description
from geochoice.post.fitted.base import KINDS, Fitted, Model, model_title, outcome_fact, sampling_remarks
from geochoice.post.fitted.latent import SMOOTHS_HIDDEN, LatentFit, family_link
from geochoice.post.fitted.variables import UnitVariables


class TreeFit(Fitted):
    """A ``Fitted`` in which a class's probability is the product along its path through a tree.

    Parameters
    ----------
    splits
        The fit of each of the tree's splits, in their order. The attribute has them by name.
    remarks
        Footnotes for the summary.
    cov
        That of all the splits' parameters. By default their estimates are taken as independent.
    """

    design: ChoiceDesign

    def __init__(
        self,
        tree: Tree,
        splits: Sequence[LatentFit],
        design: ChoiceDesign,
        model: Model,
        remarks: Sequence[str] = (),
        cov: Array | None = None,
    ) -> None:
        self.tree = tree
        self.splits = {split.name: fit for split, fit in zip(tree.splits, splits, strict=True)}
        self.remarks = remarks
        self.joint_cov = cov

        self.design = design
        self.model = model
        self.layer = design.frame
        self.variables = UnitVariables(design)
        self.observations = weighted(Observations(class_positions(tree.classes, design.outcome)), design)
        self.cov = linalg.block_diag(*(fit.cov for fit in splits)) if cov is None else cov
        self.converged = all(fit.converged for fit in splits)
        self.kinds = [kind for kind in KINDS if any(kind in fit.kinds for fit in splits)]
        self.independent = all(fit.independent for fit in splits)
        self.classes = tree.classes
        self.components = splits[0].components
        self.takes_components = splits[0].takes_components

    @property
    def parts(self) -> Mapping[str, LatentFit]:
        return self.splits

    def build_surface(self, kind: Kind, design: ChoiceDesign | None) -> Surface:
        surfaces = [fit.build_surface(kind, design) for fit in self.splits.values()]
        return joined_surface(surfaces, self.tree.sides)

    def describe(self) -> Description:
        parts = {name: fit.description for name, fit in self.splits.items()}
        hidden = [f"{name}:{term}" for name, part in parts.items() for term in part.hidden]
        ranges = {
            f"{name}:{term}": ends for name, part in parts.items() for term, ends in part.ranges.items()
        }
        fullest_equation = max((part.equation for part in parts.values()), key=len)
        has_process = self.design.weights.first is not None
        remarks = [*self.remarks, *sampling_remarks(self.design, self.is_weighted, has_process)]
        # With effects, the parameters that users see are not the search's, to which ``joint_cov`` belongs.
        has_effects = any(fit.solution.effects for fit in self.splits.values())
        joint_cov = None if has_effects else self.joint_cov
        return Description(
            joined_estimate({name: part.estimate for name, part in parts.items()}, joint_cov),
            [f"{name}:{term}" for name, part in parts.items() for term in part.names],
            title=model_title("sequential probit", self.independent),
            equation=f"for each split, {fullest_equation}",
            formula=str(self.design.formula),
            nobs=self.nobs,
            facts=self._facts(),
            notes=self.design.notes,
            hidden=hidden,
            ranges=ranges,
            parameter_count=sum(part.degrees_of_freedom for part in parts.values()),
            remarks=[*remarks, SMOOTHS_HIDDEN] if hidden else remarks,
        )

    def _facts(self) -> dict[str, object]:
        outcome = outcome_fact(class_shares(self.tree.classes, self.y), self.seen)
        facts: dict[str, object] = {"Outcome": outcome, **sampling_facts(self.design, self.observations)}
        facts |= self.design.facts
        for name, fit in self.splits.items():
            facts[f"Split {name}"] = fit.family.describe(fit.observations)
            facts |= {f"{name}: {title}": text for title, text in fit.term_facts().items()}
        return facts


@dataclass
class _Paths:
    """The link from each split's index to each class's probability.

    Attributes
    ----------
    sides
        For each class (rows) and split (columns): 1, 0, or NaN if the class does not reach the split.
    sd
        Of each unit's y* in each split.
    """

    sides: Array
    sd: Array
    width: float = 1.0

    def __call__(self, mean: Array) -> Array:
        z = mean / self.sd
        return np.exp(PROBIT.log_cdf(z) @ (self.sides == 1).T + PROBIT.log_cdf(-z) @ (self.sides == 0).T)

    def slopes(self, mean: Array) -> Array:
        z = mean / self.sd
        log_slope_of_one = PROBIT.score(z)[0] / self.sd
        log_slope_of_zero = -PROBIT.score(-z)[0] / self.sd
        log_slopes = log_slope_of_one[:, None] * (self.sides == 1) + log_slope_of_zero[:, None] * (
            self.sides == 0
        )
        return self(mean)[:, :, None] * log_slopes

    def take(self, units: Array) -> _Paths:
        return replace(self, sd=self.sd[units])

    def typical(self) -> _Paths:
        return replace(self, sd=typical_sd(self.sd))

    def widened(self, variance: Array) -> _Paths:
        return replace(self, sd=np.sqrt(self.sd**2 + variance))


def joined_surface(splits: Sequence[Surface], sides: Array) -> Surface:
    """The surface of a tree from those of its ``splits``, whose parameters follow each other.

    ``sides`` is the tree's: the side of each split on which each class lies.
    """
    starts = np.cumsum([0, *(split.size for split in splits)])
    size = starts[-1]

    def block_of(number: int, split: Surface) -> Block:
        block = split.blocks[0]
        return replace(block, positions=block.positions + starts[number], indexes=[number])

    blocks = [block_of(number, split) for number, split in enumerate(splits)]
    mean = np.hstack([split.mean for split in splits])
    sd = np.column_stack([family_link(split).sd for split in splits])

    def with_split(number: int, split: Surface) -> Surface:
        """The tree's surface with one split's replaced."""
        other_blocks = blocks.copy()
        other_blocks[number] = block_of(number, split)
        other_mean = mean.copy()
        other_mean[:, number] = split.mean[:, 0]
        other_sd = sd.copy()
        other_sd[:, number] = family_link(split).sd
        return Surface(other_blocks, other_mean, _Paths(sides, other_sd), size)

    def nudges() -> Iterator[tuple[int, Surface, float]]:
        for number, split in enumerate(splits):
            for position, nudged, step in split.nudges():
                yield starts[number] + position, with_split(number, nudged), step

    return Surface(blocks, mean, _Paths(sides, sd), size, nudges)


def joined_estimate(parts: Mapping[str, Estimate], cov: Array | None = None) -> Estimate:
    """One estimate from those of splits. Their latent values are independent, so their likelihoods multiply.

    Parameters
    ----------
    parts
        By the split's name.
    cov
        That of all the parameters. By default the estimates are taken as independent.
    """
    estimates = list(parts.values())
    return Estimate(
        np.concatenate([part.params for part in estimates]),
        linalg.block_diag(*(part.cov for part in estimates)) if cov is None else cov,
        max((part.method for part in estimates), key=len),
        estimates[0].cov_type,
        sum(part.llf for part in estimates),
        estimates[0].objective,
        converged=all(part.converged for part in estimates),
        iterations=sum(part.iterations for part in estimates),
        tests=_summed_tests(estimates),
        warnings=_joined_warnings(parts),
    )


def _summed_tests(estimates: Sequence[Estimate]) -> dict[str, Test]:
    """Independent chi-squared statistics add, and so do their degrees of freedom."""
    summed = {}
    for name in dict.fromkeys(name for part in estimates for name in part.tests):
        tests = [part.tests[name] for part in estimates if name in part.tests]
        statistic = float(sum(test.statistic for test in tests))
        df = float(sum(test.df or 0 for test in tests))
        summed[name] = Test(statistic, df, float(special.chdtrc(df, statistic)))
    return summed


def _joined_warnings(parts: Mapping[str, Estimate]) -> list[str]:
    """A warning that all of several splits give stands once. The others name their split."""
    first, *others = parts.values()
    shared = [text for text in first.warnings if others and all(text in part.warnings for part in others)]
    warnings = list(shared)
    for name, part in parts.items():
        warnings += [Message(f"Split {name}: ", text) for text in part.warnings if text not in shared]
    return warnings
