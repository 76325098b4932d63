"""A fitted multinomial logit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError
from geochoice._typing import Array
from geochoice.design.multinomial.units import MultinomialDesign, UnitDesign
from geochoice.design.observations import Observations
from geochoice.families.classes import class_shares
from geochoice.inference.estimate import Estimate
from geochoice.inference.methods.multinomial import noise_scale
from geochoice.inference.methods.multinomial_logit import Utility, log_probabilities
from geochoice.inference.prediction.forecast import Kind
from geochoice.inference.prediction.surface import Block, Surface, typical_sd
from geochoice.latent.autoregressive import Latent, Process
from geochoice.post.description import Description
from geochoice.post.fitted.base import Fitted, Model, model_title, outcome_fact
from geochoice.post.fitted.variables import UnitVariables

_NUDGE = 1e-5  # of a spatial parameter, for its derivatives by differences
_LEFT_SIDES = ("u_j = ", "u_j = rho W u_j + ", "(I - rho2 W2)(I - rho W) u_j = ")  # by the number of lags
_SHOCKS = {"total": "every unit's shocks", "own": "the unit's own shock alone"}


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
        diagonals = np.einsum("ioo->io", slopes)  # a view
        diagonals += scaled
        return slopes

    def take(self, units: Array) -> _Softmax:
        return _Softmax(self.scale[units], None if self.available is None else self.available[units])

    def typical(self) -> _Softmax:
        return _Softmax(typical_sd(self.scale), self.available)


class MultinomialFit(Fitted):
    """A ``Fitted`` in which each unit takes the class of highest utility.

    Parameters
    ----------
    estimate
        Of the design's coefficients, and then of the process's parameters.
    scale
        ``"total"`` or ``"own"``, as for ``geochoice.mlogit``.
    formula, layer
        As the user gave them.
    """

    design: MultinomialDesign
    kinds = ("marginal",)

    def __init__(
        self,
        estimate: Estimate,
        design: MultinomialDesign,
        process: Process,
        scale: str,
        model: Model,
        *,
        formula: str,
        layer: pd.DataFrame,
    ) -> None:
        self.estimate = estimate
        self.process = process
        self.base = design.classes.tolist()[design.base]
        self._scale = scale
        self._formula = formula
        self._coefficients, spatial = np.split(estimate.params, [len(design.names)])
        self._latent = process.at(spatial)

        self.design = design
        self.model = model
        self.layer = layer
        if isinstance(design, UnitDesign):
            self.variables = UnitVariables(design.source)
        self.observations = Observations(np.where(design.y < 0, np.nan, design.y))
        self.cov = estimate.cov
        self.converged = bool(estimate.converged)
        self.independent = not process.names
        self.classes = design.classes

    @property
    def outcome_name(self) -> str:
        return str(self.design.outcome_name)

    def labels_of(self, data: pd.DataFrame) -> pd.Index:
        return self.design.labels_of(data)

    def own_utilities(self) -> Array:
        """Each unit's utility of each class, before any lag."""
        return Utility(self.design.z, self.design.x, self.design.base)(self._coefficients)

    def build_surface(self, kind: Kind, design: MultinomialDesign | None) -> Surface:
        if kind == "conditional" and not self.independent:
            raise InputError(
                "A spatial multinomial logit specifies marginal probabilities only. For conditional ones, use ",
                Advice("sequential_probit", "--model sequential-probit"),
                ".",
            )
        design = design or self.design
        latent = self._latent
        if len(design.y) != self.process.n:
            latent = self.process.like(len(design.y), design.weights.lags, None).at(latent.theta)

        def nudges() -> Iterator[tuple[int, Surface, float]]:
            for j in range(len(latent.theta)):
                nudged, step = latent.nudged(j, _NUDGE)
                yield len(self._coefficients) + j, self._surface_at(design, nudged), step

        surface = self._surface_at(design, latent)
        surface.nudges = nudges
        return surface

    def _surface_at(self, design: MultinomialDesign, latent: Latent) -> Surface:
        """The first block has the units' attributes, and each further one an alternative's own."""
        coefficients = self._coefficients
        z = design.z - design.z.mean(axis=1, keepdims=True)  # only differences between classes matter
        utility = Utility(z, design.x, design.base)
        z_positions = np.arange(z.shape[2])[:, None]
        x_positions = np.arange(len(z_positions), utility.size).reshape(len(utility.others), -1).T
        durbin = (design.source.lagged, design.weights.lagging) if isinstance(design, UnitDesign) else ()
        blocks = [
            Block(latent, design.x, coefficients[x_positions], x_positions, list(utility.others), *durbin)
        ]
        if z.size:
            for j in range(len(design.classes)):
                blocks.append(Block(latent, z[:, j], coefficients[z_positions], z_positions, [j]))
        link = _Softmax(noise_scale(latent, self._scale), design.available)
        return Surface(blocks, latent.solve_s(utility(coefficients)), link, len(self.estimate.params))

    def describe(self) -> Description:
        design = self.design
        terms = [term for term, names in (("Z_j g", design.z_names), ("X b_j", design.x_names)) if names]
        left_side = _LEFT_SIDES[len(self.process.lags)]
        return Description(
            self.estimate,
            design.names + self.process.names,
            title=model_title("multinomial logit", self.independent),
            equation=f"{left_side}{' + '.join(terms)} + e_j,  e Gumbel,  y = argmax u_j",
            formula=self._formula,
            nobs=self.nobs,
            facts=self._facts() | design.weights.facts,
            notes=design.notes,
            ranges=self.process.ranges,
        )

    def _facts(self) -> dict[str, object]:
        design = self.design
        facts: dict[str, object] = {
            "Outcome": outcome_fact(class_shares(design.classes, design.y), self.seen)
        }
        if design.x_names:
            facts["Base class"] = str(self.base)
        if design.available is not None:
            facts["Choice sets"] = f"{(~design.available).any(axis=1).sum():,} choosers lack some alternative"
        if design.weights.lags:
            facts["Scale"] = f"{self._scale} ({_SHOCKS[self._scale]})"
        return facts
