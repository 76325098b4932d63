"""A fitted multinomial logit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.design.multinomial.units import MultinomialDesign, UnitDesign
from geochoice.families.classes import class_shares
from geochoice.inference.estimate import Estimate
from geochoice.inference.methods.multinomial import noise_scale
from geochoice.inference.methods.multinomial_logit import Utility, log_probabilities
from geochoice.inference.prediction.forecast import Kind
from geochoice.inference.prediction.surface import Block, Surface
from geochoice.latent.autoregressive import Latent, Process
from geochoice.results.choice import Specification
from geochoice.results.classes import ClassResult


@dataclass
class _Softmax:
    """The link from each class's mean utility to its probability."""

    scale: Array
    available: Array | None
    width: float = 1.0

    def __call__(self, mean: Array) -> Array:
        return np.exp(log_probabilities(mean / self.scale[:, None], self.available))

    def slopes(self, mean: Array) -> Array:
        prob = self(mean)
        scaled = prob / self.scale[:, None]
        slopes = np.einsum("io,ij->ioj", -scaled, prob)
        np.einsum("ioo->io", slopes)[...] += scaled  # a view of the diagonals
        return slopes


class MultinomialResult(ClassResult):
    """A fitted multinomial logit. See ``ChoiceResult`` for predictions and effects.

    Attributes
    ----------
    base
        The class whose coefficients are zero.
    """

    _kinds = ("marginal",)

    def __init__(
        self,
        estimate: Estimate,
        design: MultinomialDesign,
        process: Process,
        scale: str,
        specification: Specification,
        *,
        formula: str,
        layer: pd.DataFrame,
    ) -> None:
        self._design = design
        self._process = process
        self._scale = scale
        self._specification = specification
        self._y = np.where(design.y < 0, np.nan, design.y)
        self._cov = estimate.cov
        self._independent = not process.names
        self._coef, theta = np.split(estimate.params, [len(design.names)])
        self._latent, self.base = process.at(theta), self.classes[design.base]
        terms = ["Z_j g"] * bool(design.z_names) + ["X b_j"] * bool(design.x_names)
        left = ["u_j = ", "u_j = rho W u_j + ", "(I - rho2 W2)(I - rho W) u_j = "][len(process.lags)]
        super().__init__(
            estimate,
            design.names + process.names,
            title=f"{'Spatial' if process.names else 'Ordinary'} multinomial logit",
            equation=f"{left}{' + '.join(terms)} + e_j,  e Gumbel,  y = argmax u_j",
            formula=formula,
            nobs=self._seen.sum(),
            layer=layer,
            facts=self._described() | design.weights.facts,
            notes=design.notes,
        )

    def _described(self) -> dict[str, object]:
        design = self._design
        facts: dict[str, object] = {"Outcome": class_shares(design.classes, design.y) + self._unseen}
        if design.x_names:
            facts["Base class"] = str(self.base)
        if design.available is not None:
            facts["Choice sets"] = f"{(~design.available).any(axis=1).sum():,} choosers lack some alternative"
        if design.weights.lags:
            shocks = {"total": "every unit's shocks", "own": "the unit's own shock alone"}[self._scale]
            facts["Scale"] = f"{self._scale} ({shocks})"
        return facts

    @property
    def _classes(self) -> pd.Index:
        return self._design.classes

    @property
    def _outcome_name(self) -> str:
        return str(self._design.outcome_name)

    @property
    def _source(self) -> ChoiceDesign:
        return self._design.source

    def _ranges(self) -> dict[str, tuple[float, float]]:
        return self._process.ranges

    def _with_rows(self, data: pd.DataFrame, new: bool) -> tuple[Any, Array, pd.Index]:
        return *super()._with_rows(data, new)[:2], self._design.labels_of(data)

    def _surface(self, kind: Kind, design: MultinomialDesign | None = None) -> Surface:
        if kind == "conditional" and self._process.names:
            raise InputError(
                "A spatial multinomial logit specifies marginal probabilities only. For conditional ones, use ",
                Advice("sequential_probit", "--model sequential-probit"),
                ".",
            )
        design = design or self._design
        latent = self._latent
        if len(design.y) != latent.process.n:
            latent = self._process.like(len(design.y), design.weights.lags, None).at(latent.theta)
        surface = self._at(design, latent)

        def nudges() -> Iterator[tuple[int, Surface, float]]:
            for j in range(len(latent.theta)):
                moved, step = latent.nudged(j, 1e-5)
                yield len(self._coef) + j, self._at(design, moved), step

        surface.nudges = nudges
        return surface

    def _at(self, design: MultinomialDesign, latent: Latent) -> Surface:
        """The first block has the units' attributes, and each further one an alternative's own."""
        z = design.z - design.z.mean(axis=1, keepdims=True)  # only differences between classes matter
        utility = Utility(z, design.x, design.base)
        shared = np.arange(z.shape[2])[:, None]
        positions = np.arange(len(shared), utility.size).reshape(len(utility.others), -1).T
        durbin = (design.source.lagged, design.weights.lagging) if isinstance(design, UnitDesign) else ()
        blocks = [Block(latent, design.x, self._coef[positions], positions, list(utility.others), *durbin)]
        blocks += [
            Block(latent, z[:, j], self._coef[shared], shared, [j]) for j in range(z.shape[1]) if z.size
        ]
        link = _Softmax(noise_scale(latent, self._scale), design.available)
        return Surface(blocks, latent.solve_s(utility(self._coef)), link, len(self.params))
