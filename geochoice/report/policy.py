"""A policy's effect in plain words, and as a plot."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping
from types import MappingProxyType

import pandas as pd

from geochoice._typing import Axes
from geochoice.post.checks.verdict import FAILS
from geochoice.post.policy.evaluation import Evaluation, effect_table
from geochoice.post.policy.imputation import Mean
from geochoice.report.summary import Summary
from geochoice.values.phrase import name_words

ASSUMING = "These are effects of the policy only if it is right to assume:"

_NO_LABELS: Mapping[str, str] = MappingProxyType({})
_WIDTH = 88  # characters, as a fit's summary
_APART = 0.5  # of a period, over which the classes' points are set side by side


def effect_classes(evaluation: Evaluation) -> pd.Index | None:
    """The classes, if each has an effect of its own."""
    classes = evaluation.fitted.classes
    return classes.rename("class") if classes is not None and len(evaluation.effect.estimate) > 1 else None


def effect_measure(evaluation: Evaluation, labels: Mapping[str, str] = _NO_LABELS) -> str:
    """What the effect is measured in."""
    fitted = evaluation.fitted
    name = name_words(fitted.outcome_name, labels)
    if fitted.design.timing.once:
        return f"the chance of {name} in a period, where it has not happened yet"
    if fitted.outcome_type == "binary":
        return f"the chance of {name}"
    if fitted.outcome_type == "number":
        return name
    return (
        f"{name}, in classes" if effect_classes(evaluation) is None else f"the chance of each class of {name}"
    )


def policy_findings(evaluation: Evaluation, labels: Mapping[str, str] = _NO_LABELS) -> list[str]:
    """Sentences on the effect, the spillover and the periods before."""
    policy = labels.get(evaluation.name, evaluation.name)
    sentences = [
        f"In the {evaluation.counted.sum():,} rows with {policy}, {effect_measure(evaluation, labels)} differs from "
        f"what was expected without it by {_amount(evaluation, evaluation.effect)}."
    ]
    if evaluation.spillover is not None:
        sentences.append(
            f"In the {evaluation.spilled.sum():,} untreated rows within {evaluation.buffer:g} m of those, it differs "
            f"by {_amount(evaluation, evaluation.spillover)}."
        )
    test = evaluation.pre_trend
    if test is None:
        sentences.append(
            "There are too few periods before the policy to test whether its places were already diverging."
        )
    elif test.pvalue >= FAILS:
        sentences.append(
            f"Before the policy, its places did not clearly move away from the others (p = {test.pvalue:.2g})."
        )
    return sentences


def _amount(evaluation: Evaluation, mean: Mean) -> str:
    classes = effect_classes(evaluation)
    table = effect_table({"": mean}, classes, evaluation.alpha)
    amounts = [
        f"{row.estimate:+.3g} ({1 - evaluation.alpha:.0%} interval {row.low:.3g} to {row.high:.3g}, "
        f"p = {row.p_value:.2g})"
        for row in table.itertuples()
    ]
    if classes is None:
        return amounts[0]
    return "; ".join(f"{amount} for {label}" for label, amount in zip(classes, amounts, strict=True))


def policy_assumptions(evaluation: Evaluation, labels: Mapping[str, str] = _NO_LABELS) -> list[str]:
    """What must be true for those differences to be the policy's effects."""
    fitted = evaluation.fitted
    timing = fitted.design.timing
    assumptions = [
        "Without the policy, its places would have changed as the untreated ones did, given the regressors.",
        "Nothing else happened to just these places at the same time.",
        "Nobody acted on the policy before it began.",
    ]
    if evaluation.buffer is None:
        assumptions.append("The policy did not affect untreated places. If it may have, give it a buffer.")
    else:
        assumptions.append(f"The policy affected no place more than {evaluation.buffer:g} m away.")
    variables = [labels.get(name, name) for name in fitted.design.regressors.variables]
    if variables:
        assumptions.append(
            f"The policy did not change {', '.join(variables)}. Any effect that runs through "
            "these is not counted."
        )
    if evaluation.treatment.by_place:
        assumptions.append(
            "An earlier row lies where the policy came if its nearest later row does. That blurs the area's edge, so "
            "if you know the area, put a 0/1 column for it in the formula."
        )
    if timing.once:
        assumptions.append(
            "The units still at risk are like those that would have been without the policy. This is the effect on "
            "the hazard, and it does not add up over the periods."
        )
    if not any(component.role == "change" for component in fitted.components):
        assumptions.append(
            "Regions do not drift apart by themselves. They usually do, and the interval is then too narrow: fit "
            "the model with a field."
        )
    return assumptions


def policy_summary(evaluation: Evaluation, by_period: pd.DataFrame) -> Summary:
    """The findings, the table ``by_period``, the assumptions and any warnings."""
    title = f"Effect of {evaluation.name} on {evaluation.fitted.outcome_name}"
    findings = " ".join(policy_findings(evaluation))
    assumptions = policy_assumptions(evaluation)
    warnings = [f"Warning: {warning}" for warning in evaluation.warnings]
    table = by_period.round(4)
    lines = [title, "=" * _WIDTH, textwrap.fill(findings, _WIDTH), "", table.to_string(), "", ASSUMING]
    lines += [
        textwrap.fill(text, _WIDTH, initial_indent="- ", subsequent_indent="  ") for text in assumptions
    ]
    lines += [textwrap.fill(text, _WIDTH) for text in warnings]
    items = "".join(f"<li>{html.escape(text)}</li>" for text in assumptions)
    page = f"<h4>{html.escape(title)}</h4><p>{html.escape(findings)}</p>{table.to_html()}"
    page += f"<p>{ASSUMING}</p><ul>{items}</ul>"
    page += "".join(f"<p><b>{html.escape(text)}</b></p>" for text in warnings)
    return Summary.with_html("\n".join(lines), page)


def draw_policy(
    evaluation: Evaluation, by_period: pd.DataFrame, ax: Axes | None, labels: Mapping[str, str] = _NO_LABELS
) -> Axes:
    """The effect and its interval by the periods since the start. Those before it are drawn hollow."""
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator

    if ax is None:
        _, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    classes = effect_classes(evaluation)
    tables = {None: by_period} if classes is None else {label: by_period.loc[label] for label in classes}
    for j, (label, table) in enumerate(tables.items()):
        x = table.index.to_numpy(float) + _APART * (j - (len(tables) - 1) / 2) / len(tables)
        color = f"C{j}"
        ax.vlines(x, table["low"], table["high"], color=color, label="" if label is None else _plain(label))
        faces = ["white" if since < 0 else color for since in table.index]
        ax.scatter(x, table["estimate"], facecolors=faces, edgecolors=color, zorder=3)
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.axvline(-0.5, color="0.5", linewidth=0.8, linestyle=":")
    ax.set_xlabel(_plain(f"Periods since {labels.get(evaluation.name, evaluation.name)} began"))
    ax.set_ylabel(textwrap.fill(_plain(f"Effect on {effect_measure(evaluation, labels)}"), 45))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.spines[["top", "right"]].set_visible(False)
    if classes is not None:
        ax.legend(frameon=False)
    return ax


def _plain(text: object) -> str:
    """Text that matplotlib does not read as mathematics."""
    return str(text).replace("$", r"\$")
