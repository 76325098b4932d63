"""What was found: the largest differences, each in a sentence beside a picture of its interval."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from html import escape
from typing import NamedTuple

import numpy as np
import pandas as pd

from geochoice.design.time.history import NEIGHBORS_BEFORE
from geochoice.latent.varying import Varying
from geochoice.post.explaining.comparisons import ALPHA, Difference, Pair, differences
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.intervals import critical_value
from geochoice.report import parts
from geochoice.report.opening.measure import Measure, measure_of
from geochoice.report.opening.words import Reader, decimals_for, joined, quoted, times_as_high, value_words

DEFAULT_LABELS = {NEIGHBORS_BEFORE: "the neighbors' earlier outcome"}
ASSOCIATIONS = (
    "These are patterns in the data. They do not show what would happen "
    "if someone set out to change one of the variables."
)
HOW_COMPARED = (
    "Each line compares two values of one variable, averaged over all units, with the other variables as they are. "
    "For a number they are as a rule its upper and lower quartile. A bar shows the interval, and the gray line "
    "marks no difference."
)

_MOST_VARIABLES = 5  # that get sentences; about as many as fit on the first page
_NOTABLE_SPILLOVER = 0.05  # of a difference
_Z = critical_value(ALPHA)


class _Shown(NamedTuple):
    """A variable's differences that get a sentence, out of the number ``tried``."""

    differences: list[Difference]
    is_clear: bool
    tried: int


def choice_findings(fitted: Fitted, reader: Reader) -> str:
    """The section for a model of a choice."""
    reader = reader.with_defaults(DEFAULT_LABELS)
    found = differences(fitted)
    further = [*_variation_sentences(fitted, reader), *_neighbor_sentences(fitted)]
    if any(abs(each.indirect) > _NOTABLE_SPILLOVER * abs(each.estimate) for each in found):
        further.append(
            "The figures are for a unit and its neighbors all having the value, and not the unit alone."
        )
    return findings(found, fitted.variables.names, measure_of(fitted, reader), reader, further)


def findings(
    found: Sequence[Difference],
    variables: Collection[str],
    measure: Measure,
    reader: Reader,
    further: Sequence[str] = (),
) -> str:
    """The section, from the differences of a model with these ``variables``. ``further`` sentences follow them."""
    if not variables:
        return parts.paragraph("The model has no variables to compare.", *further)
    compared = {difference.pair.name for difference in found}
    # A variable may have been compared within a term, such as I(part / whole).
    missing = [name for name in variables if not any(parts.mentions(text, name) for text in compared)]
    remarks = [HOW_COMPARED] if found else []
    if missing:
        remarks.append(f"No such comparison could be made for {joined(map(reader.name, missing))}.")
    return (
        difference_list(found, measure, reader)
        + parts.paragraph(*further)
        + parts.note(" ".join([*remarks, ASSOCIATIONS]))
    )


def difference_list(
    found: Sequence[Difference], measure: Measure, reader: Reader, most: int = _MOST_VARIABLES
) -> str:
    """The ``most`` variables with the largest clear differences, and the names of the others."""
    by_variable: dict[tuple[str, object], list[Difference]] = {}
    for difference in found:
        by_variable.setdefault((difference.pair.name, difference.pair.alternative), []).append(difference)
    ranked = sorted(
        map(_shown, by_variable.values()),
        key=lambda shown: (not shown.is_clear, -abs(shown.differences[0].estimate)),
    )
    if not ranked:
        return ""
    drawn = [difference for shown in ranked[:most] for difference in shown.differences]
    reach = max(abs(each.estimate) + _Z * np.nan_to_num(each.error, posinf=0) for each in drawn)
    items = [
        _item(difference, shown, measure, reader, reach)
        for shown in ranked[:most]
        for difference in shown.differences
    ]
    sentences = []
    for is_clear, lead in [(True, "Smaller differences go with"), (False, "No clear difference goes with")]:
        names = [
            _name(shown.differences[0].pair, reader) for shown in ranked[most:] if shown.is_clear == is_clear
        ]
        if names:
            sentences.append(f"{lead} {joined(names)}.")
    return f'<ul class="findings">{"".join(items)}</ul>' + parts.paragraph(*sentences)


def _shown(found: list[Difference]) -> _Shown:
    """The largest clear difference, and the largest in the other direction. Else the one nearest to being clear.

    A variable with many levels or classes has many tries, so what is clear is judged with Bonferroni's adjustment.
    """
    threshold = critical_value(ALPHA / len(found))
    clear = [each for each in found if abs(each.estimate) > threshold * each.error]
    if not clear:
        nearest = max(found, key=lambda each: np.nan_to_num(abs(each.estimate) / max(each.error, 1e-300)))
        return _Shown([nearest], is_clear=False, tried=len(found))
    largest, *others = sorted(clear, key=lambda each: -abs(each.estimate))
    opposite = [each for each in others if each.estimate * largest.estimate < 0]
    return _Shown([largest, *opposite[:1]], is_clear=True, tried=len(found))


def _name(pair: Pair, reader: Reader) -> str:
    name = reader.term(pair.name) if pair.is_term else reader.name(pair.name)
    return name if pair.alternative is None else f"{name} of {quoted(pair.alternative)}"


def _item(difference: Difference, shown: _Shown, measure: Measure, reader: Reader, reach: float) -> str:
    pair = difference.pair
    estimate = difference.estimate
    margin = _Z * difference.error
    text = f" is {value_words(pair.after)} rather than {value_words(pair.before)}, {_amount(difference, measure)}"
    if not shown.is_clear and shown.tried > 1:
        text += f" This is the clearest of {shown.tried} comparisons, and could be chance."
    elif not shown.is_clear:
        text += " This could be chance."
    sentence = f"<p>Where <strong>{escape(_name(pair, reader))}</strong>{escape(text, quote=False)}</p>"
    css_class = "clear" if shown.is_clear else "unclear"
    return f'<li class="{css_class}">{sentence}{_interval_picture(estimate, margin, reach)}</li>'


def _amount(difference: Difference, measure: Measure) -> str:
    """What differs and by how much, to the end of the sentence."""
    estimate = difference.estimate
    margin = _Z * difference.error
    ratio = "" if difference.log_ratio is None else _ratio_clause(*difference.log_ratio, measure)
    if difference.pair.is_size:
        return f"the {ratio}."
    text = measure.comparison(difference.outcome, estimate, margin)
    if difference.start is not None and not measure.logarithm_of:
        decimals = decimals_for(measure.scale * estimate, measure.scale * margin)
        after = measure.level(difference.start + estimate, decimals)
        text += f": {after} rather than {measure.level(difference.start, decimals)}"
    return f"{text}. The {ratio}." if ratio else f"{text}."


def _ratio_clause(log_ratio: float, error: float, measure: Measure) -> str:
    verb = "are" if measure.ratio_of == "odds" else "is"
    return f"{measure.ratio_of} {verb} {times_as_high(log_ratio, _Z * error)}{measure.ratio_remark}"


def _interval_picture(estimate: float, margin: float, reach: float) -> str:
    """A point on its interval, on an axis from ``-reach`` to ``reach``. The sentence says all that it shows."""
    margin = float(np.nan_to_num(margin, posinf=0))
    places = np.array([estimate - margin, estimate, estimate + margin]) / (reach or 1)
    low, center, high = (f"{50 + 46 * place:.1f}%" for place in places)
    return (
        '<svg aria-hidden="true"><line class="zero" x1="50%" x2="50%" y2="100%"/>'
        f'<line x1="{low}" x2="{high}" y1="50%" y2="50%"/><circle cx="{center}" cy="50%" r="4.5"/></svg>'
    )


def _variation_sentences(fitted: Fitted, reader: Reader) -> list[str]:
    """For each coefficient that was allowed to vary, whether it does."""
    latent_fits = [part for part in fitted.parts.values() if isinstance(part, LatentFit)]
    shown = [component for part in latent_fits for component in part.solution.system.components]
    varies = {component.name for component in shown if isinstance(component, Varying)}
    sought = [component.name for component in fitted.components if isinstance(component, Varying)]
    sentences = []
    for name in dict.fromkeys(sought):
        link = f"The link with {reader.term(name)}"
        if name in varies:
            sentences.append(f"{link} is not the same everywhere, and its figure is an average.")
        else:
            sentences.append(f"{link} does not clearly differ from place to place.")
    return sentences


def _neighbor_sentences(fitted: Fitted) -> list[str]:
    """What the spatial parameters say, if they agree in their sign."""
    description = fitted.description
    names = pd.Index(description.names)
    is_spatial = names.str.fullmatch(r"(.*:)?(rho2?|lambda)") & names.isin(list(description.ranges))
    estimates = description.estimate.params[is_spatial]
    with np.errstate(invalid="ignore"):
        errors = np.sqrt(description.estimate.cov.diagonal()[is_spatial])
    if not fitted.converged or not len(estimates) or not np.isfinite(errors).all():
        return []
    signs = set(np.sign(estimates[np.abs(estimates) > _Z * errors]).tolist())
    if signs == {1}:
        return ["Neighbors are more alike than the rest of the model accounts for."]
    if signs == {-1}:
        return ["Neighbors differ more than the rest of the model accounts for."]
    if signs:
        return ["Neighbors are more alike than expected in one respect, and differ more in another."]
    return ["Beyond the rest of the model, there is no clear link between neighbors."]


def impact_findings(impacts: pd.DataFrame, measure: Measure, reader: Reader) -> str:
    """The section for a fit that keeps its impacts and no rows. They are per unit, so the clearest come first."""
    clearest = (impacts["total"] / impacts["total_se"]).abs().sort_values(ascending=False).index
    sentences = [
        f"With {reader.term(name)} higher by one, {measure.words} is "
        f"{measure.difference(impacts.loc[name, 'total'], _Z * impacts.loc[name, 'total_se'])}."
        for name in clearest[:_MOST_VARIABLES]
    ]
    remark = "For a number that is the rate of change on average, and for a category the step from its base."
    return parts.bullets(sentences) + parts.note(f"{remark} {ASSOCIATIONS}")
