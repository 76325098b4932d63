"""What a map of a fit can show. Each theme names one of the fit's ``map_columns``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

from geochoice.families.base import Output
from geochoice.families.binary import Binary
from geochoice.families.ranges import PROBABILITY
from geochoice.inference.prediction.forecast import Kind
from geochoice.maps import Theme
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.layer.columns import class_columns, component_columns
from geochoice.post.layer.local import local_themes
from geochoice.post.layer.names import ENDINGS, entropy_column, output_column
from geochoice.values.ids import spelling
from geochoice.values.phrase import Phrase, name_words

#: What each kind of prediction knows, as the end of a title.
GIVEN = {"marginal": "", "regional": " given the region", "conditional": " given neighbors' outcomes"}
YES_NO: Mapping[Hashable, str] = {0: "No", 1: "Yes"}

# Where a map has several kinds of prediction, each says what it is for.
_KIND_NOTES = {
    "marginal": "Uses the variables, but not what was observed nearby. Use it to see what the variables alone suggest.",
    "regional": "Adds what was observed in the wider area or group. Use it to compare parts of the map.",
    "conditional": "Also uses what was observed at the unit's neighbors. Use it to judge or rank single units.",
}
_CLUSTER_WORDS: Mapping[Hashable, str] = {
    "High-High": "More than predicted, here and nearby",
    "High-Low": "More here, but less nearby",
    "Low-High": "Less here, but more nearby",
    "Low-Low": "Less than predicted, here and nearby",
    "Not significant": "No clear pattern",
}


def themes(fitted: Fitted) -> list[Theme]:
    """All the themes, the default first."""
    found = _class_themes(fitted) if fitted.outcome_type == "classes" else _output_themes(fitted)
    for column in component_columns(fitted):
        if column.is_error:
            note = "The standard error: the larger it is, the less sure the estimate."
            found.append(Theme(column.name, column.title, "sequential", note=note))
        else:
            found.append(Theme(column.name, column.title, "diverging"))
    found += local_themes(fitted)
    if isinstance(fitted, LatentFit):
        found += _residual_themes(fitted)
    return found


def reasons_heading(fitted: Fitted) -> str:
    """Which prediction a unit's reasons add up to."""
    predicted = fitted.outputs[0].title if fitted.classes is None else "probability of the most likely class"
    return f"Main reasons for the {predicted}{GIVEN[fitted.kinds[-1]]}"


def outcome_words(fitted: Fitted, labels: Mapping[str, str]) -> str:
    """The outcome's label. If its two values are not yes and no, the one that is predicted follows."""
    words = name_words(fitted.outcome_name, labels)
    values = _binary_words(fitted)
    return words if values == YES_NO else f"{words} ({values[1]})"


def prediction_theme(fitted: Fitted, column: str, title: str, note: str | None = None) -> Theme:
    """The theme of a column that holds predictions of a yes/no outcome or of a number."""
    if fitted.outcome_type == "binary":
        return Theme(column, title, "probability", note=note)
    return Theme(column, title, "sequential", note=note, scale="outcome")


def class_theme(fitted: Fitted, column: str, title: str, note: str | None = None) -> Theme:
    """The theme of a column that holds the outcome's classes."""
    cmap = "viridis" if isinstance(fitted, LatentFit) else None  # classes along one index have an order
    return Theme(column, title, classes=list(class_columns(fitted)), cmap=cmap, note=note)


def column_meant(fitted: Fitted, asked: str) -> str:
    """The column to map. A class's full name, with or without ``p_``, stands for its probability."""
    if asked in fitted.layer.columns or any(asked == theme.column for theme in themes(fitted)):
        return asked
    aliases = {}
    for label, column in class_columns(fitted).items():
        aliases[str(label)] = column
        aliases[f"p_{label}"] = column
    return aliases.get(str(asked), asked)


def _output_themes(fitted: Fitted) -> list[Theme]:
    first, *others = fitted.outputs
    found = []
    for kind in _regional_first(fitted):
        title = _heading(first) + _ending(fitted, kind)
        found.append(prediction_theme(fitted, output_column(first, kind), title, _kind_note(fitted, kind)))
    for output in others:
        is_probability = output.range == PROBABILITY
        found.append(
            Theme(output.column, _heading(output), "probability" if is_probability else "sequential")
        )
    observed = Phrase("Observed: ", fitted.outcome_name)
    if fitted.outcome_type == "binary":
        found.append(Theme("observed", observed, "binary", labels=_binary_words(fitted)))
    else:
        found.append(prediction_theme(fitted, "observed", observed))
    return found


def _class_themes(fitted: Fitted) -> list[Theme]:
    kinds = _regional_first(fitted)
    found = []
    for kind in kinds:
        title = "Most likely class" + _ending(fitted, kind)
        found.append(class_theme(fitted, "pred" + ENDINGS[kind], title, _kind_note(fitted, kind)))
    found.append(class_theme(fitted, "observed", Phrase("Observed: ", fitted.outcome_name)))
    for label, column in class_columns(fitted).items():
        title = f"Probability of {label}" + _ending(fitted, "marginal")
        found.append(Theme(column, title, "probability"))
    note = "0 where one class is certain, and highest where all are equally likely."
    for kind in kinds:
        title = "Uncertainty of the class" + _ending(fitted, kind)
        found.append(Theme(entropy_column(kind), title, "sequential", note=note, scale="entropy"))
    return found


def _residual_themes(fitted: LatentFit) -> list[Theme]:
    title = "Observed minus predicted"
    if fitted.outcome_type == "classes":
        title += ", in classes"
    found = [
        Theme("resid", title, "diverging", note="Above 0, more was observed than the variables predict.")
    ]
    if fitted.outcome_type == "binary" and fitted.process.names and not fitted.is_weighted:
        title = "Clusters that the variables miss"
        note = "Places where a unit and its neighbors differ from the prediction by more than chance would explain."
        found.append(Theme("lisa", title, "clusters", note=note, labels=_CLUSTER_WORDS))
    return found


def _binary_words(fitted: Fitted) -> Mapping[Hashable, str]:
    """What 0 and 1 stand for."""
    if not isinstance(fitted, LatentFit) or not isinstance(fitted.family, Binary):
        return YES_NO
    coding = fitted.family.coding
    if set(coding) == {0.0, 1.0}:
        return YES_NO
    return {int(code): spelling(value) for value, code in coding.items()}


def _ending(fitted: Fitted, kind: Kind) -> str:
    if kind == "marginal" and len(fitted.kinds) > 1:
        return " from the variables alone"
    return GIVEN[kind]


def _kind_note(fitted: Fitted, kind: Kind) -> str | None:
    return _KIND_NOTES[kind] if len(fitted.kinds) > 1 else None


def _regional_first(fitted: Fitted) -> list[Kind]:
    return sorted(fitted.kinds, key=lambda kind: kind != "regional")


def _heading(output: Output) -> str:
    return output.title[:1].upper() + output.title[1:]
