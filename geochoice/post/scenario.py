"""What if some units' regressors were different?"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geochoice._errors import warn
from geochoice._typing import Array
from geochoice.design.sampling import total_weights
from geochoice.inference.prediction.impacts import Contrast, Shifts, added_variances, links_after, moves
from geochoice.maps import Theme
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.variables import refuse_size_changes
from geochoice.post.impacts import chosen_outputs, fitted_rows, summed_effects
from geochoice.post.layer.changes import change_phrase, differing
from geochoice.post.layer.columns import class_columns
from geochoice.post.layer.themes import YES_NO, class_theme, prediction_theme
from geochoice.post.selection import NewValues, Where, changed_layer, on_all_rows
from geochoice.values.phrase import Phrase

_PARTS = {"direct": "own", "indirect": "spillover", "total": "change"}  # what a scenario calls each impact


class Intervention(NamedTuple):
    """Changes to the regressors of a fit.

    Attributes
    ----------
    changed
        A mask of the units in which a value is changed, among the rows of the design's frame.
    shifts
        What the changes add to the regressors of the fit's ``baseline``.
    phrases
        For each column that is changed, how, and in how many units.
    """

    fitted: Fitted
    changed: Array
    shifts: Shifts
    phrases: Sequence[tuple[Phrase, int]] = ()


def intervene(fitted: Fitted, changes: Mapping[str, NewValues], where: Where) -> Intervention:
    """See ``ChoiceResult.scenario``."""
    rows = fitted_rows(fitted, where)
    layer = fitted.layer
    variables = fitted.variables
    refuse_size_changes(fitted.size_columns, changes)
    new_layer = changed_layer(layer, variables.names, changes, rows)
    # The user's functions are called once, since they may draw at random.
    new_values: dict[str, Any] = {name: new_layer[name].to_numpy(object)[rows] for name in changes}
    shifts = variables.shifts(fitted.baseline, new_values, rows)
    changed = np.zeros(len(layer), bool)
    phrases = []
    for name in changes:
        differs = rows & differing(layer[name], new_layer[name])
        changed |= differs
        if differs.any():
            phrase = change_phrase(layer[name][differs], new_layer[name][differs])
            phrases.append((phrase, int(variables.units(differs).sum())))
    return Intervention(fitted, variables.units(changed), shifts, phrases)


def scenario_table(intervention: Intervention) -> pd.DataFrame:
    """See ``Scenario.table``."""
    fitted = intervention.fitted
    surface = fitted.baseline
    outputs = list(chosen_outputs(fitted))

    def on_layer(values: Array) -> Array:
        return on_all_rows(fitted.shown(values[:, outputs]), fitted.design.kept)

    move_alone, move_together = moves(surface, intervention.shifts)
    link_alone, link_together = links_after(surface, added_variances(surface, intervention.shifts))
    before = on_layer(surface.values)
    alone = on_layer(link_alone(surface.mean + move_alone))
    after = on_layer(link_together(surface.mean + move_together))
    parts = {"change": after - before, "own": alone - before, "spillover": after - alone}

    columns: dict[str, Any] = {"changed": intervention.changed.astype(int)}
    if fitted.classes is None:
        columns[fitted.outputs[0].column] = before[:, 0]
        columns[_new_column(fitted)] = after[:, 0]
        columns |= {name: values[:, 0] for name, values in parts.items()}
    else:
        for j, column in enumerate(class_columns(fitted).values()):
            columns[column] = before[:, j]
            columns |= {_class_part(name, column): values[:, j] for name, values in parts.items()}
        columns["pred"] = _most_likely_class(fitted, before)
        columns["pred_new"] = _most_likely_class(fitted, after)
    return pd.DataFrame(columns, fitted.design.frame.index)


def scenario_totals(intervention: Intervention, alpha: float) -> pd.DataFrame:
    """See ``Scenario.summary``."""
    fitted, changed, shifts, _ = intervention
    kept = fitted.design.kept
    contrast = Contrast("", [(1, shifts), (-1, {})])
    groups = {"changed units": changed, "other units": kept & ~changed, "all": kept}
    weights = total_weights(fitted.design)
    if weights is not None and not weights[changed[kept]].all():
        warn(
            f"{(weights[changed[kept]] == 0).sum():,} changed rows have no sampling weight, so the totals leave out "
            "their own change. The weights do not add up to the layer's rows, so it is taken for a sample."
        )
    tables = {}
    for group, units in groups.items():
        counts = units[kept] * (1.0 if weights is None else weights)
        table = summed_effects(fitted, [contrast], counts, alpha)
        table = table.rename(columns=_in_scenario_words).set_axis(list(class_columns(fitted)) or [None])
        table.insert(0, "units", round(counts.sum()))
        tables[group] = table
    table = pd.concat(tables)
    return table.droplevel(1) if fitted.classes is None else table.rename_axis([None, "class"])


def scenario_themes(fitted: Fitted) -> list[Theme]:
    """What a map of a scenario can show, the default first."""
    changed = Theme("changed", "Changed by the scenario", "binary", labels=YES_NO)

    def change_theme(column: str, title: str, note: str) -> Theme:
        return Theme(column, title, "diverging", note=note, scale="change")

    total_note = "With the scenario, minus without it."
    if fitted.classes is not None:
        changes = [
            change_theme(_class_part("change", column), f"Change in the probability of {label}", total_note)
            for label, column in class_columns(fitted).items()
        ]
        return [*changes, class_theme(fitted, "pred_new", "Most likely class with the scenario"), changed]
    output = fitted.outputs[0]
    predicted = output.title[:1].upper() + output.title[1:]
    return [
        change_theme("change", f"Change in {output.title}", total_note),
        change_theme(
            "spillover", "Spilled over from others", "The part that comes from changes to other units."
        ),
        change_theme(
            "own", "From the unit's own change", "The part that would remain if no other unit changed."
        ),
        prediction_theme(fitted, output.column, f"{predicted} without the scenario"),
        prediction_theme(fitted, _new_column(fitted), f"{predicted} with the scenario"),
        changed,
    ]


def _new_column(fitted: Fitted) -> str:
    return f"{fitted.outputs[0].stem}_new"


def _class_part(part: str, probability_column: str) -> str:
    """The column of a part of a class's change, such as ``d_house`` for the ``"change"`` in ``p_house``."""
    initial = {"change": "d", "own": "o", "spillover": "s"}[part]
    return initial + probability_column.removeprefix("p")


def _most_likely_class(fitted: Fitted, probabilities: Array) -> Array:
    codes = np.where(fitted.design.kept, probabilities.argmax(axis=1), -1)
    return np.asarray(pd.Categorical.from_codes(codes, pd.Index(list(class_columns(fitted)))))


def _in_scenario_words(column: str) -> str:
    impact, separator, ending = column.partition("_")
    return _PARTS[impact] + separator + ending
