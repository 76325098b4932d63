"""The methods of a model with one index, and the rules for which options go together."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from geochoice._errors import Advice, InputError, Option, check_choice, listing
from geochoice.design.choice import ChoiceDesign
from geochoice.design.weights import Weights
from geochoice.families.binary import Binary
from geochoice.inference.estimate import Estimate
from geochoice.inference.likelihood.problem import Problem
from geochoice.inference.methods.gmm import STEPS, fit_gmm
from geochoice.inference.methods.linearized import fit_linearized
from geochoice.inference.methods.marginal import fit_marginal
from geochoice.inference.methods.pairwise import disjoint_pairs, fit_pairwise, linked_pairs
from geochoice.latent.autoregressive import Process
from geochoice.latent.local_errors import LOCAL_ERRORS
from geochoice.models.specification import Method, Specification, component_option
from geochoice.weights._checks import check_count
from geochoice.weights._geometric.points import label_ranks

LINEARIZED = ("lgmm", "algmm")
_JOINT = ("ml", "pairwise")  # they need the joint distribution of neighbors' outcomes
_MARGINAL = ("marginal", "gmm", *LINEARIZED)  # they need only each unit's own probability

# For each option, the methods that use it.
_USED_BY = {
    "gmm": ("gmm",),
    "instrument_lags": ("gmm", *LINEARIZED),
    "pairs": ("pairwise",),
    "error_process": ("pairwise", "marginal"),
}


def check_method(specification: Specification) -> None:
    """Refuse a method that does not suit the family or the components, and an option that it would ignore."""
    method = specification.method
    _check_name(specification)
    check_choice("gmm", method.gmm, STEPS)
    check_choice("pairs", method.pairs, ("all", "disjoint"))
    check_choice("error_process", method.error_process, ("ar", *LOCAL_ERRORS))
    check_count("instrument_lags", method.instrument_lags)
    for option in _changed_options(method):
        first, *others = _USED_BY[option.name]
        if method.name not in (first, *others):
            rest = "".join(f" or {name!r}" for name in others)
            raise InputError(
                option, " applies only to ", Option("method", first), f"{rest}, not to {method.name!r}."
            )
    if specification.components and method.name != "ml":
        raise InputError(
            Option("method", method.name),
            " cannot take ",
            component_option(specification.components[0]),
            ". Use ",
            Option("method", "ml"),
            ".",
        )


def _check_name(specification: Specification) -> None:
    name = specification.method.name
    if specification.family.key != Binary.key:
        check_choice("method", name, ("ml",))
    elif specification.family.options.get("link") != "logit":
        check_choice("method", name, (*_JOINT, *_MARGINAL))
    elif name in _JOINT:
        raise InputError(
            "A spatial logit has no joint distribution, which ",
            Option("method", name),
            " needs. Use ",
            Advice("probit, or one of", "--model probit, or a --method among"),
            f" {listing(_MARGINAL)}.",
        )
    else:
        refuse_components(specification, "probit")
        check_choice("method", name, _MARGINAL)


def refuse_components(specification: Specification, instead: str) -> None:
    """For the logits, which have no joint likelihood. ``instead`` is the model that has one."""
    if specification.components:
        model = Advice(instead, "--model " + instead.replace("_", "-"))
        raise InputError(
            "A logit cannot take ", component_option(specification.components[0]), ". Use ", model, "."
        )


def _changed_options(method: Method) -> list[Option]:
    """The options that are not at their defaults."""
    values = {name: getattr(method, name) for name in _USED_BY}
    return [Option(name, value) for name, value in values.items() if value != getattr(Method, name)]


def latent_process(method: Method, unit_count: int, weights: Weights) -> Process:
    """The latent process for these weights, if the method can estimate it."""
    error_option = Option("error_process", method.error_process)
    has_local_errors = method.error_process != "ar"
    if has_local_errors and weights.error is None:
        raise InputError(error_option, " needs the errors' weights. Give ", Option("error"), ".")
    changed = _changed_options(method)
    if weights.first is None and changed:
        raise InputError(changed[0], " applies only to a spatial model. Give it weights.")
    if method.name in LINEARIZED and weights.error is not None:
        raise InputError(
            "A spatial error cannot be linearized: at lambda = 0 the probabilities do not change with it. ",
            Option("method", method.name),
            Advice(" takes only lag; for error, use ", " takes only --lag; for --error, use "),
            Option("method", "ml"),
            " or 'pairwise'.",
        )
    if has_local_errors and weights.lags:
        raise InputError(error_option, " cannot be combined with a lag. Drop the lag, or use 'ar'.")
    if method.error_process == "constant" and method.name == "marginal":
        raise InputError(
            "With a constant correlation every unit has the same variance, so lambda is not identified by ",
            Option("method", "marginal"),
            ". Use ",
            Option("method", "pairwise"),
            ".",
        )
    process_class = LOCAL_ERRORS.get(method.error_process, Process)
    return process_class(unit_count, weights.lags, weights.error, weights.advice)


def default_covariance(method: Method, is_weighted: bool = False) -> str | None:
    """The kind of covariance of a spatial model for which none is asked. None is the observed information."""
    if is_weighted:
        return "hac"
    return {"ml": None, "lgmm": "robust"}.get(method.name, "hac")


def paper_estimator(
    method: Method, problem: Problem, design: ChoiceDesign, cov: str | None
) -> Callable[..., Estimate]:
    """A method other than the full likelihood, as a function of the outcomes and the long-run ``variance``.

    Parameters
    ----------
    cov
        The kind of covariance that is asked for.
    """
    assert isinstance(problem.family, Binary)
    link = problem.family.link
    process = problem.process
    order = int(method.instrument_lags)
    if method.name == "marginal":
        return partial(fit_marginal, process, problem.x, link=link)
    if method.name == "gmm":
        return partial(fit_gmm, process, problem.x, link=link, step=method.gmm, order=order)
    if method.name in LINEARIZED:
        adjust = method.name == "algmm"
        return partial(fit_linearized, process, problem.x, link=link, adjust=adjust, order=order)
    if cov == "robust":
        raise InputError(
            Option("cov", cov),
            " takes units as independent, but ",
            Option("method", method.name),
            " models their correlation. Use 'hac', 'cluster' or 'bootstrap'.",
        )
    pairs, strengths = linked_pairs(process.weights, problem.observations.seen)
    if method.pairs == "disjoint":
        pairs = disjoint_pairs(pairs, strengths, design.coordinates, label_ranks(design.outcome.index))
    return partial(fit_pairwise, process, problem.x, pairs=pairs)
