"""What a map of a fit can show. Each theme names one of the fit's ``map_columns``."""

from __future__ import annotations

from geochoice.families.base import Output
from geochoice.families.ranges import PROBABILITY
from geochoice.inference.prediction.forecast import Kind
from geochoice.maps import Theme
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.layer.columns import class_columns, component_columns
from geochoice.post.layer.local import local_themes
from geochoice.post.layer.names import ENDINGS, entropy_column, output_column

#: What each kind of prediction knows, as the end of a title.
GIVEN = {"marginal": "", "regional": " given the region", "conditional": " given neighbors' outcomes"}


def themes(fitted: Fitted) -> list[Theme]:
    """All the themes, the default first."""
    found = _class_themes(fitted) if fitted.outcome_type == "classes" else _output_themes(fitted)
    for column in component_columns(fitted):
        found.append(Theme(column.name, column.title, "sequential" if column.is_error else "diverging"))
    found += local_themes(fitted)
    if isinstance(fitted, LatentFit):
        title = "Residual, in classes" if fitted.outcome_type == "classes" else "Residual"
        found.append(Theme("resid", title, "diverging"))
        if fitted.outcome_type == "binary" and fitted.process.names:
            found.append(Theme("lisa", "Local clusters of the residual", "clusters"))
    return found


def prediction_theme(fitted: Fitted, column: str, title: str) -> Theme:
    """The theme of a column that holds predictions of a yes/no outcome or of a number."""
    return Theme(column, title, "probability" if fitted.outcome_type == "binary" else "sequential")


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
    found = [
        prediction_theme(fitted, output_column(first, kind), _heading(first) + GIVEN[kind])
        for kind in _regional_first(fitted)
    ]
    for output in others:
        is_probability = output.range == PROBABILITY
        found.append(
            Theme(output.column, _heading(output), "probability" if is_probability else "sequential")
        )
    is_binary = fitted.outcome_type == "binary"
    found.append(
        Theme("observed", f"Observed: {fitted.outcome_name}", "binary" if is_binary else "sequential")
    )
    return found


def _class_themes(fitted: Fitted) -> list[Theme]:
    columns = class_columns(fitted)
    kinds = _regional_first(fitted)
    cmap = "viridis" if isinstance(fitted, LatentFit) else None  # classes along one index have an order

    def of_classes(column: str, title: str) -> Theme:
        return Theme(column, title, "categorical", classes=list(columns), cmap=cmap)

    found = [of_classes("pred" + ENDINGS[kind], "Most likely class" + GIVEN[kind]) for kind in kinds]
    found.append(of_classes("observed", f"Observed: {fitted.outcome_name}"))
    for label, column in columns.items():
        found.append(Theme(column, f"Probability of {label}", "probability"))
    for kind in kinds:
        found.append(Theme(entropy_column(kind), "Entropy of the probabilities" + GIVEN[kind], "sequential"))
    return found


def _regional_first(fitted: Fitted) -> list[Kind]:
    return sorted(fitted.kinds, key=lambda kind: kind != "regional")


def _heading(output: Output) -> str:
    return output.title[:1].upper() + output.title[1:]
