"""A fitted sequential probit: its splits' fits, joined."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from geochoice._errors import Message
from geochoice._typing import Array, GraphLike
from geochoice.design.choice import ChoiceDesign
from geochoice.design.tree import Tree
from geochoice.families.classes import class_positions, class_shares
from geochoice.families.links import PROBIT
from geochoice.inference.estimate import Estimate, Test
from geochoice.inference.prediction.forecast import Kind
from geochoice.inference.prediction.surface import Block, FamilyLink, Surface
from geochoice.maps import Theme
from geochoice.results.binary import BinaryResult
from geochoice.results.choice import KINDS, Specification
from geochoice.results.classes import ClassResult
from geochoice.values.names import unused_name


@dataclass
class _Paths:
    """The link from each split's index to each class's probability: the product along the class's path."""

    sides: Array
    sd: Array
    width: float = 1.0

    def __call__(self, mean: Array) -> Array:
        z = mean / self.sd
        return np.exp(PROBIT.log_cdf(z) @ (self.sides == 1).T + PROBIT.log_cdf(-z) @ (self.sides == 0).T)

    def slopes(self, mean: Array) -> Array:
        yes, no = (sign * PROBIT.score(sign * mean / self.sd)[0] / self.sd for sign in (1, -1))
        return self(mean)[:, :, None] * (yes[:, None] * (self.sides == 1) + no[:, None] * (self.sides == 0))


def joined_surface(parts: Sequence[Surface], sides: Array) -> Surface:
    """The surface of a tree from those of its splits, whose parameters follow each other."""
    starts = np.cumsum([0, *(part.size for part in parts)])

    def placed(j: int, part: Surface) -> Block:
        return replace(part.blocks[0], positions=part.blocks[0].positions + starts[j], indexes=[j])

    def noise(part: Surface) -> Array:
        assert isinstance(part.link, FamilyLink)
        return part.link.sd

    blocks = [placed(j, part) for j, part in enumerate(parts)]
    mean = np.hstack([part.mean for part in parts])
    sd = np.column_stack([noise(part) for part in parts])

    def nudges() -> Iterator[tuple[int, Surface, float]]:
        for j, part in enumerate(parts):
            for place, moved, step in part.nudges():
                others = [*blocks[:j], placed(j, moved), *blocks[j + 1 :]]
                there = Surface(others, mean.copy(), link := _Paths(sides, sd.copy()), starts[-1])
                there.mean[:, j] = moved.mean[:, 0]
                link.sd[:, j] = noise(moved)
                yield starts[j] + place, there, step

    return Surface(blocks, mean, _Paths(sides, sd), starts[-1], nudges)


class SequentialResult(ClassResult):
    """A fitted tree of probits. See ``ChoiceResult`` for predictions and effects.

    Attributes
    ----------
    tree : tuple
        The classes in nested pairs.
    splits : dict
        Each split's probit, by the name that its parameters carry. Its outcome is 1 for the classes in that
        name, and missing for units that do not reach it.
    """

    _design: ChoiceDesign

    def __init__(
        self,
        tree: Tree,
        fits: Sequence[BinaryResult],
        design: ChoiceDesign,
        specification: Specification,
        remarks: Sequence[str] = (),
        cov: Array | None = None,
    ) -> None:
        """``cov`` is that of all the coefficients, where the splits' estimates are not taken as independent."""
        self._tree = tree
        self._design = design
        self._specification = specification
        self._remarks = remarks
        self.tree = tree.nested
        self.splits = {split.name: fit for split, fit in zip(tree.splits, fits, strict=True)}
        self._y = class_positions(tree.classes, design.outcome)
        self._cov = linalg.block_diag(*(fit._cov for fit in fits)) if cov is None else cov
        self._kinds = [kind for kind in KINDS if any(kind in fit._kinds for fit in fits)]
        self._independent = all(fit._independent for fit in fits)
        self._hidden = [f"{name}:{term}" for name, fit in self.splits.items() for term in fit._hidden]
        facts: dict[str, object] = {"Outcome": class_shares(tree.classes, self._y) + self._unseen}
        facts |= design.weights.facts
        for name, fit in self.splits.items():
            facts[f"Split {name}"] = fit._family.describe(fit._solution.problem.observations)
            facts |= {f"{name}: {title}": text for title, text in fit._component_facts().items()}
        super().__init__(
            joined_estimate({name: fit._estimate for name, fit in self.splits.items()}, cov),
            [f"{name}:{term}" for name, fit in self.splits.items() for term in fit.params.index],
            title=f"{'Ordinary' if self._independent else 'Spatial'} sequential probit",
            equation=f"for each split, {max((fit._equation for fit in fits), key=len)}",
            formula=str(design.formula),
            nobs=self._seen.sum(),
            layer=design.frame,
            facts=facts,
            notes=design.notes,
        )
        for fit in fits:
            fit._layer = self._layer  # one copy, also when pickled

    @property
    def _classes(self) -> pd.Index:
        return self._tree.classes

    def _surface(self, kind: Kind, design: ChoiceDesign | None = None) -> Surface:
        return joined_surface([fit._surface(kind, design) for fit in self.splits.values()], self._tree.sides)

    def _parts(self) -> Mapping[str, BinaryResult]:
        return self.splits

    @property
    def _has_field(self) -> bool:
        return any(fit._has_field for fit in self.splits.values())

    def _degrees_of_freedom(self) -> float:
        return sum(fit._degrees_of_freedom() for fit in self.splits.values())

    def _ranges(self) -> dict[str, tuple[float, float]]:
        return {
            f"{name}:{term}": ends
            for name, fit in self.splits.items()
            for term, ends in fit._ranges().items()
        }

    def _footnotes(self) -> list[str]:
        return [*self._remarks, *next(iter(self.splits.values()))._footnotes()]

    def diagnostics(self, graph: GraphLike | None = None) -> pd.DataFrame:
        """Is a spatial model needed? The probit's ``diagnostics`` for each split, among the units that reach it."""
        return pd.concat({name: fit.diagnostics(graph) for name, fit in self.splits.items()}, names=["split"])

    @cached_property
    def _effect_names(self) -> dict[tuple[str, str], str]:
        """For each split and each of its columns of effects, as ``field_se``, a name as ``fse_house``."""
        names: dict[Any, str] = {}
        for name, fit in self.splits.items():
            for column in (theme.column for theme in fit._effect_themes()):
                short = column[0] + "se" * column.endswith("_se") + "_" + re.sub(r"\W+", "_", name.strip())
                names[name, column] = unused_name(short, names.values(), 10)
        return names

    def _further_columns(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                short: self._spread(self.splits[name]._effect_columns[column], self._design.kept)
                for (name, column), short in self._effect_names.items()
            }
        )

    def _themes(self) -> list[Theme]:
        return super()._themes() + [
            replace(theme, column=self._effect_names[name, theme.column], title=f"{theme.title} ({name})")
            for name, fit in self.splits.items()
            for theme in fit._effect_themes()
        ]


def joined_estimate(parts: Mapping[str, Estimate], cov: Array | None = None) -> Estimate:
    """The splits' latent values are independent, so their likelihoods multiply and their tests add."""
    each = list(parts.values())
    tests = {}
    common = [
        warning
        for warning in each[0].warnings
        if len(each) > 1 and all(warning in part.warnings for part in each)
    ]
    own = [
        Message(f"Split {name}: ", d)
        for name, part in parts.items()
        for d in part.warnings
        if d not in common
    ]
    for name in dict.fromkeys(name for part in each for name in part.tests):
        found = [part.tests[name] for part in each if name in part.tests]
        statistic = sum(test.statistic for test in found)
        df = sum(test.df or 0 for test in found)
        tests[name] = Test(float(statistic), float(df), float(special.chdtrc(df, statistic)))
    return Estimate(
        np.concatenate([part.params for part in each]),
        linalg.block_diag(*(part.cov for part in each)) if cov is None else cov,
        max((part.method for part in each), key=len),
        each[0].cov_type,
        sum(part.llf for part in each),
        converged=all(part.converged for part in each),
        iterations=sum(part.iterations for part in each),
        tests=tests,
        warnings=[*common, *own],
    )
