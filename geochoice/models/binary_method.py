"""A binary model's method and its options, and the rules for which go together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from geochoice._errors import Advice, InputError, Option, check_choice, listing
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign, Weights
from geochoice.families.links import Link
from geochoice.inference.estimate import Estimate
from geochoice.inference.methods.gmm import STEPS, fit_gmm
from geochoice.inference.methods.linearized import fit_linearized
from geochoice.inference.methods.marginal import fit_marginal
from geochoice.inference.methods.pairwise import disjoint_pairs, fit_pairwise, linked_pairs
from geochoice.latent.autoregressive import Process
from geochoice.latent.local_errors import LOCAL_ERRORS
from geochoice.weights._checks import check_count
from geochoice.weights._geometric.points import label_ranks

_JOINT = ("ml", "pairwise")
_LINEARIZED = ("lgmm", "algmm")
_USED_BY = {
    "gmm": ("gmm",),
    "instrument_lags": ("gmm", *_LINEARIZED),
    "pairs": ("pairwise",),
    "error_process": ("pairwise", "marginal"),
}


@dataclass(frozen=True)
class Method:
    """The options as the user gave them. One that the method would ignore is refused."""

    link: Link
    name: str
    gmm: str = "one-step"
    instrument_lags: int = 2
    pairs: str = "all"
    error_process: str = "ar"

    def __post_init__(self) -> None:
        names = ("marginal", "gmm", *_LINEARIZED)
        if self.link.name == "logit" and self.name in _JOINT:
            raise InputError(
                "A spatial logit has no joint distribution, which ",
                Option("method", self.name),
                " needs. Use ",
                Advice("probit, or one of", "--model probit, or a --method among"),
                f" {listing(names)}.",
            )
        check_choice("method", self.name, (*_JOINT, *names) if self.link.name == "probit" else names)
        check_choice("gmm", self.gmm, STEPS)
        check_choice("pairs", self.pairs, ("all", "disjoint"))
        check_choice("error_process", self.error_process, ("ar", *LOCAL_ERRORS))
        object.__setattr__(self, "instrument_lags", check_count("instrument_lags", self.instrument_lags))
        for option in self._given():
            first, *others = _USED_BY[option.name]
            if self.name not in (first, *others):
                rest = "".join(f" or {name!r}" for name in others)
                raise InputError(
                    option, " applies only to ", Option("method", first), f"{rest}, not to {self.name!r}."
                )

    def _given(self) -> list[Option]:
        return [
            Option(name, getattr(self, name))
            for name in _USED_BY
            if getattr(self, name) != getattr(Method, name)
        ]

    def process(self, n: int, weights: Weights) -> Process:
        """The latent process for these weights, if the method can estimate it."""
        errors = Option("error_process", self.error_process)
        if self.error_process != "ar" and weights.error is None:
            raise InputError(errors, " needs the errors' weights. Give ", Option("error"), ".")
        if weights.first is None and (given := self._given()):
            raise InputError(given[0], " applies only to a spatial model. Give it weights.")
        if self.name in _LINEARIZED and weights.error is not None:
            raise InputError(
                "A spatial error cannot be linearized: at lambda = 0 the probabilities do not change with it. ",
                Option("method", self.name),
                Advice(" takes only lag; for error, use ", " takes only --lag; for --error, use "),
                Option("method", "ml"),
                " or 'pairwise'.",
            )
        if self.error_process != "ar" and weights.lags:
            raise InputError(errors, " cannot be combined with a lag. Drop the lag, or use 'ar'.")
        if self.error_process == "constant" and self.name == "marginal":
            raise InputError(
                "With a constant correlation every unit has the same variance, so lambda is not identified by ",
                Option("method", "marginal"),
                ". Use ",
                Option("method", "pairwise"),
                ".",
            )
        return LOCAL_ERRORS.get(self.error_process, Process)(n, weights.lags, weights.error, weights.advice)

    @property
    def default_cov(self) -> str | None:
        """For a spatial model."""
        return {"ml": None, "lgmm": "robust"}.get(self.name, "hac")

    def estimator(
        self, process: Process, design: ChoiceDesign, seen: Array, cov: str | None
    ) -> Callable[..., Estimate]:
        """A paper's method as a function of the outcomes and the ``variance``."""
        x = design.x
        link = self.link
        order = self.instrument_lags
        if self.name == "marginal":
            return partial(fit_marginal, process, x, link=link)
        if self.name == "gmm":
            return partial(fit_gmm, process, x, link=link, step=self.gmm, order=order)
        if self.name != "pairwise":
            return partial(fit_linearized, process, x, link=link, adjust=self.name == "algmm", order=order)
        if cov == "robust":
            raise InputError(
                Option("cov", cov),
                " takes units as independent, but ",
                Option("method", self.name),
                " models their correlation. Use 'hac', 'cluster' or 'bootstrap'.",
            )
        pairs, strengths = linked_pairs(process.weights, seen)
        if self.pairs == "disjoint":
            pairs = disjoint_pairs(pairs, strengths, design.coordinates, label_ranks(design.outcome.index))
        return partial(fit_pairwise, process, x, pairs=pairs)
