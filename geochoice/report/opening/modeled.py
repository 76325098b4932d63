"""What was modeled: the outcome, the rows and the variables."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from geochoice.families.censored import Censored
from geochoice.families.counts.base import Counts
from geochoice.latent.component import Component
from geochoice.post.description import Description
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.report.opening.found import DEFAULT_LABELS
from geochoice.report.opening.measure import outcome_of, plain_outcome
from geochoice.report.opening.words import Reader, joined, number, percent, quoted, value_words

_ROLES = {
    "region": "differences between regions",
    "slope": "patterns that differ from place to place",
    "change": "regions that change in their own ways",
}


def choice_modeled(fitted: Fitted, reader: Reader) -> list[str]:
    """The sentences for a model of a choice."""
    reader = reader.with_defaults(DEFAULT_LABELS)
    outcome = outcome_of(fitted, reader)
    sentences = [subject_sentence(outcome, _rows(fitted), fitted.variables.names, reader)]
    if fitted.seen.any():
        sentences.append(_outcome_sentence(fitted, reader))
    if fitted.is_weighted:
        sentences.append(
            "The rows are weighted, so that shares, averages and differences are those of the population."
        )
    if not fitted.seen.all():
        sentences.append(
            f"The outcome is unknown in {(~fitted.seen).sum():,} of the rows, which are only predicted."
        )
    panel = fitted.design.panel
    if panel is not None and fitted.design.timing.once:
        sentences.append("The outcome can happen only once, so a unit is followed until it does.")
    allowed = ["links between neighbors"] if fitted.design.weights.first is not None else []
    for part in fitted.parts.values():
        allowed += [_component_words(component, reader) for component in part.components]
    if panel is not None and panel.has_effects:
        allowed.append("differences between periods")
    if allowed:
        sentences.append(f"The model also allows for {joined(dict.fromkeys(allowed))}.")
    else:
        sentences.append("The model treats each unit as unrelated to its neighbors.")
    return sentences


def _component_words(component: Component, reader: Reader) -> str:
    if component.role == "group" and component.parameter:
        return f"differences by {reader.name(component.parameter.removeprefix('sd_'))}"
    return _ROLES.get(component.role, component.title.lower())


def plain_modeled(description: Description, variables: Collection[str] | None, reader: Reader) -> str:
    """The sentence for any fit. If its ``variables`` are None, the formula's right side stands for them."""
    if variables is None:
        variables = [reader.term(description.formula.partition("~")[2].strip())]
    return subject_sentence(
        plain_outcome(description, reader), f"{description.nobs:,} rows", variables, reader
    )


def subject_sentence(outcome: str, rows: str, variables: Collection[str], reader: Reader) -> str:
    if not variables:
        return f"The model describes {outcome} in {rows}."
    return f"The model relates {outcome} to {joined(map(reader.name, variables))}, in {rows}."


def _rows(fitted: Fitted) -> str:
    panel = fitted.design.panel
    count = len(fitted.y)
    if panel is None:
        return f"{count:,} units"
    periods = panel.periods[np.unique(panel.period)]
    span = f"{len(periods):,} periods from {periods[0]} to {periods[-1]}"
    if len(periods) == 1:
        span = f"the period {periods[0]}"
    if panel.unit_codes is None:
        return f"{count:,} rows over {span}"
    return f"{count:,} rows: {len(np.unique(panel.unit_codes)):,} units over {span}"


def _outcome_sentence(fitted: Fitted, reader: Reader) -> str:
    y = fitted.y[fitted.seen]
    mean = fitted.mean_of(fitted.y)
    if fitted.classes is not None:
        shares = np.bincount(y.astype(int), fitted.weights[fitted.seen], len(fitted.classes)) / len(y)
        pairs = zip(fitted.classes, shares, strict=True)
        return f"The classes are {joined(f'{quoted(label)} ({percent(share)})' for label, share in pairs)}."
    if fitted.outcome_type == "binary":
        weighted = " after weighting" if fitted.is_weighted else ""
        return f"The outcome occurs in {y.sum():,.0f} of {len(y):,} ({percent(mean)}{weighted})."
    text = f"The outcome averages {number(mean)}"
    family = fitted.family if isinstance(fitted, LatentFit) else None
    if isinstance(family, Counts) and family.size_columns:
        rate = mean / fitted.mean_of(Counts.sizes(fitted.observations))
        text += f". Divided by {reader.name(family.size_columns[0])}, that is a rate of {number(rate)}"
    if isinstance(family, Censored):
        for limit in filter(np.isfinite, family.limits):
            share = fitted.mean_of(fitted.y == limit)
            text += f", and {percent(share)} of its values are at the limit of {value_words(limit)}"
    return f"{text}."
