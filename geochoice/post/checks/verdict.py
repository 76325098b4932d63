"""From a check's findings to its verdict."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from geochoice._errors import Message
from geochoice.families.base import Misfit
from geochoice.inference.checks.finding import Finding

#: A check fails below this p-value.
FAILS = 0.01
#: A fit warns below this p-value, if the misfit is also large. Several checks together then stay near 1%.
WARNS = 0.002


class Verdict(NamedTuple):
    """The outcome of a check. With no p-value, the check could not be made.

    Attributes
    ----------
    statistic, p_value
        Of its strongest finding. The p-value is adjusted for the number of tests tried.
    advice
        What to fit next, if it fails.
    alarming
        Whether a fit warns of it unasked.
    """

    statistic: float = np.nan
    p_value: float = np.nan
    advice: str = ""
    alarming: bool = False


def judge(
    name: str,
    findings: Sequence[tuple[str, Finding]],
    advise: Callable[[list[str]], str],
    *,
    large: float,
    tried: int = 0,
) -> Verdict:
    """The verdict on several findings, with Bonferroni's adjustment.

    Parameters
    ----------
    name
        The check's.
    findings
        Each with a label, such as the term that it is about.
    advise
        Makes the advice from the labels of the findings that fail, the strongest first.
    large
        The size from which a finding matters.
    tried
        The number of candidates, if the findings are only the most promising of them.
    """
    tried = max(tried, len(findings))
    adjusted = [
        (label, finding._replace(p_value=min(finding.p_value * tried, 1.0)))
        for label, finding in findings
        if not np.isnan(finding.p_value)
    ]
    if not adjusted:
        return Verdict()
    adjusted.sort(key=lambda pair: (pair[1].p_value, -pair[1].statistic))
    _, strongest = adjusted[0]
    failing = [(label, finding) for label, finding in adjusted if finding.p_value < FAILS]
    if not failing:
        return Verdict(strongest.statistic, strongest.p_value)
    important = [(label, finding) for label, finding in failing if finding.size >= large]
    labels = list(dict.fromkeys(label for label, _ in important or failing))
    reassurance = "" if important else " The misfit is small, and may not change your conclusions."
    advice = Message(advise(labels), reassurance, topic=name)
    alarming = any(finding.p_value < WARNS for _, finding in important)
    return Verdict(strongest.statistic, strongest.p_value, advice, alarming)


def judge_misfit(name: str, misfit: Misfit) -> Verdict:
    """The verdict on one of a family's own tests."""
    advice = Message(misfit.advice, topic=name) if misfit.p_value < FAILS else ""
    return Verdict(misfit.statistic, misfit.p_value, advice, misfit.large and misfit.p_value < WARNS)


def verdict_table(verdicts: Mapping[str, Verdict]) -> pd.DataFrame:
    """The frame of ``check()``, from the verdicts by name."""
    rows = [(verdict.statistic, verdict.p_value) for verdict in verdicts.values()]
    table = pd.DataFrame(rows, pd.Index(verdicts, name="check"), ["statistic", "p_value"], dtype=float)
    passed = table["p_value"] >= FAILS
    untested = table["p_value"].isna()
    table["passed"] = passed.astype("boolean").mask(untested) if untested.any() else passed
    table["advice"] = pd.Series([verdict.advice for verdict in verdicts.values()], table.index, object)
    return table
