"""How well it predicts: against a guess that knows nothing, and with how that was tested."""

from __future__ import annotations

import numpy as np

from geochoice._errors import Message
from geochoice._typing import Array
from geochoice.post.checks.skill import FOLDS, Skill
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.report import parts
from geochoice.report.opening.words import Reader, number, percent

APPLIED = (
    "These figures are for this layer's outcomes. They test the model on new data only as far as those outcomes "
    "were not among the ones that it was fitted to."
)
AS_FITTED = "These figures are for the rows that the model was fitted to. On new ones it may do worse."

_METHODS = {
    "folds": (
        f"The units were split at random into {FOLDS} parts, and each part was predicted by a fit that had not seen "
        "its outcomes."
    ),
    "last": "The last period was held out, and predicted by a fit that had seen only the earlier ones.",
    "own": (
        "Each row's own outcome was left out of its prediction. The model's coefficients were fitted to all rows, "
        "which flatters it a little."
    ),
    "fitted": AS_FITTED,
}
_USES_NEIGHBORS = "The predictions use the other units' outcomes. Where none nearby are known, expect less."
_VERDICTS = {1: "better than", 0: "not clearly better than", -1: "worse than"}
_RARE = 0.1  # a share below which "no" is nearly always the likelier answer, as in the summary


def choice_skill(fitted: Fitted, skill: Skill, reader: Reader, method: str | None = None) -> str:
    """The section for a model of a choice. ``method`` says how it was tested, in place of the usual words."""
    if fitted.outcome_type == "number":
        miss, constant_miss = (_typical_miss(skill, guess) for guess in (skill.predicted, skill.constant))
        sentences = [miss_sentence(miss, constant_miss, "that guess")]
        agrees = (miss < constant_miss) == (skill.direction > 0)
        direction = skill.direction if agrees else 0
    else:
        sentences = _class_sentences(skill)
        direction = skill.direction
    has_sizes = isinstance(fitted, LatentFit) and fitted.family.size_columns
    guess = "the same rate everywhere" if has_sizes else "the same for every unit"
    verdict = f"Its predictions are {_VERDICTS[direction]} a simple guess that is {guess}."
    remarks = [method or _METHODS[skill.method]]
    if "conditional" in fitted.kinds and not fitted.independent and skill.method != "last":
        remarks.append(_USES_NEIGHBORS)
    warnings = "".join(parts.warning(reader.wording(Message(text))) for text in skill.warnings)
    return parts.paragraph(verdict, *sentences) + warnings + parts.note(" ".join(remarks))


def miss_sentence(miss: float, constant_miss: float, guess: str = "guessing the average") -> str:
    """From two root mean squared errors."""
    return f"Its typical miss is {number(miss)}, against {number(constant_miss)} for {guess}."


def ranking_sentence(auc: float, one: str, other: str) -> str:
    return (
        f"Shown {one} and {other}, it gives the first the higher chance {percent(auc)} of the time. A coin toss "
        "would manage 50%."
    )


def hit_sentence(hit_rate: float, constant_hit_rate: float) -> str:
    return (
        f"Its likeliest answer is right for {percent(hit_rate)} of the rows, against {percent(constant_hit_rate)} "
        "for always giving the commonest."
    )


def _typical_miss(skill: Skill, guess: Array) -> float:
    return skill.mean((skill.y - guess[:, 0]) ** 2) ** 0.5


def _class_sentences(skill: Skill) -> list[str]:
    y = skill.y
    counts = np.bincount(y.astype(int), skill.weights)
    commonest_share = counts.max() / counts.sum()  # with hindsight, which is the harder test
    if skill.predicted.shape[1] > 1:
        return [hit_sentence(skill.mean(skill.predicted.argmax(axis=1) == y), commonest_share)]
    prob = skill.predicted[:, 0]
    sentences = []
    if not np.isnan(skill.auc):
        sentences.append(ranking_sentence(skill.auc, "a unit with the outcome", "one without"))
    if skill.mean(y) >= _RARE:
        return [*sentences, hit_sentence(skill.mean((prob > 0.5) == y), commonest_share)]
    likeliest = prob >= np.quantile(prob, 0.9)
    share = np.average(y[likeliest], weights=skill.weights[likeliest])
    sentences.append(
        f"Among the {likeliest.sum():,} rows that it rates likeliest, {percent(share)} have the "
        f"outcome, against {percent(skill.mean(y))} of all."
    )
    return sentences
