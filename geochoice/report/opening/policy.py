"""The report on a policy. Its differences are effects only under the assumptions that it lists."""

from __future__ import annotations

from functools import cache, partial

import pandas as pd

from geochoice.post.checks.review import check
from geochoice.post.checks.verdict import FAILS
from geochoice.post.policy.evaluation import Evaluation
from geochoice.post.policy.imputation import Mean
from geochoice.report import parts
from geochoice.report.opening.cautions import cautions
from geochoice.report.opening.measure import measure_of, outcome_of
from geochoice.report.opening.modeled import choice_modeled
from geochoice.report.opening.words import CAUTIONS, FOUND, MODELED, SKILL, Reader
from geochoice.report.page import Contents
from geochoice.report.policy import ASSUMING, draw_policy, effect_classes, policy_assumptions, policy_findings

_OF_WHOLE_FIT = (
    "These check the fit to all rows, which has no term for the policy. A large effect can fail them."
)


def policy_contents(evaluation: Evaluation, by_period: pd.DataFrame, reader: Reader) -> Contents:
    """``by_period`` is as in ``PolicyEffect``."""
    fitted = evaluation.fitted
    description = fitted.description
    checks = cache(partial(check, fitted))
    warnings = [*evaluation.warnings, *description.notes, *description.estimate.warnings]
    opening: parts.Sections = {
        MODELED: partial(_modeled, evaluation, reader),
        FOUND: partial(_found, evaluation, by_period, reader),
        SKILL: partial(_skill, evaluation),
        CAUTIONS: lambda: cautions(checks(), warnings, fitted.converged, reader),
    }
    technical: parts.Sections = {
        "Names": partial(parts.glossary, f"{description.formula} {evaluation.name}", reader.labels),
        "By period": partial(_by_period, evaluation, by_period),
        "Checks": lambda: parts.note(_OF_WHOLE_FIT) + parts.checks(checks(), reader.wording),
    }
    title = f"Comparison of {outcome_of(fitted, reader)} with and without {reader.name(evaluation.name)}"
    return Contents(title, description.formula, opening, technical)


def _by_period(evaluation: Evaluation, by_period: pd.DataFrame) -> str:
    description = evaluation.fitted.description
    model = f"{description.title}: {description.formula}."
    names = [": ".join(map(str, row)) if isinstance(row, tuple) else row for row in by_period.index]
    table = parts.frame(by_period.set_axis(names), "Periods since the start")
    return parts.note(" ".join([model, *policy_findings(evaluation)])) + table


def _modeled(evaluation: Evaluation, reader: Reader) -> str:
    policy = reader.name(evaluation.name)
    left_out = f"the rows with {policy}"
    if evaluation.buffer is not None:
        left_out += f" and those within {evaluation.buffer:,g} m of them"
    method = (
        f"To judge {policy}, the model was fitted again without {left_out}. What happened there is compared with "
        "what that fit expects."
    )
    return parts.paragraph(*choice_modeled(evaluation.fitted, reader)) + parts.paragraph(method)


def _found(evaluation: Evaluation, by_period: pd.DataFrame, reader: Reader) -> str:
    policy = reader.name(evaluation.name)
    where = f"In the {evaluation.counted.sum():,} rows with {policy}"
    sentences = _sentences(evaluation, evaluation.effect, where, reader)
    if evaluation.spillover is not None:
        where = f"In the {evaluation.spilled.sum():,} other rows within {evaluation.buffer:,g} m of those"
        sentences += _sentences(evaluation, evaluation.spillover, where, reader)
    draw = partial(draw_policy, evaluation, by_period, labels=reader.labels)
    caption = "The difference in each period, with its interval. Hollow points come before the start."
    return (
        parts.bullets(sentences)
        + parts.plot(draw, caption)
        + parts.paragraph(ASSUMING)
        + parts.bullets(policy_assumptions(evaluation, reader.labels))
    )


def _skill(evaluation: Evaluation) -> str:
    """What is predicted here is the outcome without the policy, and only the periods before it can test that."""
    test = evaluation.pre_trend
    if test is None:
        finding = "There are too few periods before the policy to test that."
    elif test.pvalue < FAILS:
        finding = "That test fails: they were already moving away from the others."
    else:
        finding = "They did not clearly move away from the others, though a slow drift may go unseen."
    return parts.paragraph(
        "What would have happened without the policy cannot be observed. The nearest test is whether its places "
        "followed the others before it began.",
        finding,
    )


def _sentences(evaluation: Evaluation, mean: Mean, where: str, reader: Reader) -> list[str]:
    """One for each class that has an effect of its own."""
    fitted = evaluation.fitted
    classes = effect_classes(evaluation)
    measure = measure_of(fitted, reader)
    if classes is None and fitted.outcome_type != "binary":
        in_classes = "" if fitted.classes is None else ", counted in classes,"
        words = f"the average of {outcome_of(fitted, reader)}{in_classes}"
        measure = measure._replace(words=words, is_chance=False)
    margins = mean.margin(evaluation.alpha)
    sentences = []
    for label, estimate, margin in zip(
        [""] if classes is None else classes, mean.estimate, margins, strict=True
    ):
        comparison = measure.comparison(label, estimate, margin, 1 - evaluation.alpha)
        doubt = "" if abs(estimate) > margin else " This could be chance."
        sentences.append(f"{where}, {comparison}, compared with what was expected without it.{doubt}")
    return sentences
