"""What the checks warn of, and what each failure means for the findings."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from geochoice._errors import Message
from geochoice.report import parts
from geochoice.report.opening.words import Reader

NOT_CONVERGED = (
    "The fit did not settle on a best answer, so the figures in this report should not be relied on."
)

_MEANINGS = {
    "regional_pattern": (
        "Some regions are higher or lower throughout than the model expects. The findings may partly reflect where "
        "the units lie, and their intervals may be too narrow."
    ),
    "marginal_predictions": (
        "From the variables alone, this model predicts worse than a simpler one that ignores neighbors. Its account "
        "of how neighbors are linked may be wrong."
    ),
    "durbin_terms": (
        "A unit's outcome also goes with its neighbors' values of some variable, which the model leaves out."
    ),
    "linearity": "The link with some variable bends in a way that the model does not follow.",
    "censored_share": "The model expects too many or too few values at the limit, so its findings may be off.",
    "dispersion": "The counts vary more than the model allows, so its intervals are too narrow.",
    "excess_zeros": "There are more counts of zero than the model expects.",
}


def cautions(checks: pd.DataFrame | None, warnings: Sequence[str], converged: bool, reader: Reader) -> str:
    """The section.

    Parameters
    ----------
    checks
        The frame of ``check()``, or None if the result has no such method.
    warnings
        The fit's. Those that repeat a check's advice are left to the technical part.
    """
    items = [] if converged else [NOT_CONVERGED]
    advice = []
    sentences = ["No checks of misfit were made for this result."]
    if checks is not None and len(checks):
        tested = checks[checks["passed"].notna()]
        failed = tested[~tested["passed"].astype(bool)]
        advice = failed["advice"].tolist()
        for name, text in failed["advice"].items():
            items.append(_MEANINGS.get(name) or reader.wording(Message(text)))
        sentences = _tally(len(checks), len(tested), len(failed))
    failed_topics = {getattr(text, "topic", None) for text in advice} - {None}
    for text in warnings:
        if text not in advice and getattr(text, "topic", None) not in failed_topics:
            items.append(reader.wording(Message(text)))
    if not items:
        sentences.append("The fit gave no warning.")
    return parts.paragraph(*sentences) + parts.bullets(items, "cautions")


def _tally(count: int, tested: int, failed: int) -> list[str]:
    sentences = []
    if failed:
        sentences.append(
            f"The model fails {failed} of {tested} checks of whether it suits these data. The technical part says "
            "what to try next."
        )
    elif tested:
        sentences.append(
            f"The model passes {tested} of {tested} checks of whether it suits these data. They cannot find every "
            "fault, such as a variable that is missing."
        )
    if tested < count:
        sentences.append(f"Of the {count} checks that apply, {count - tested} could not be made.")
    return sentences
