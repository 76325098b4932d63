"""The openings of the reports on transitions and on projections."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice._errors import withheld
from geochoice.models.change._history import History
from geochoice.models.change._origin import Origin
from geochoice.models.change._setting import Setting
from geochoice.models.change._validation import Validation
from geochoice.post.explaining.comparisons import Difference, differences
from geochoice.post.validation import concordance
from geochoice.report import parts
from geochoice.report.opening.found import ASSOCIATIONS, HOW_COMPARED, difference_list
from geochoice.report.opening.measure import Measure
from geochoice.report.opening.modeled import subject_sentence
from geochoice.report.opening.skill import ranking_sentence
from geochoice.report.opening.words import Reader, Shares, decimals_of, joined, number, percent, quoted

_MOST_CHANGES = 3  # that get sentences of their own
_MOST_VARIABLES = 3  # for each of those
_HECTARE = 10_000  # square meters


def change_modeled(setting: Setting, reader: Reader) -> str:
    history = setting.history
    rows = f"{len(history.rows):,} units seen in {joined(f'{year:g}' for year in history.years)}"
    variables = [*map(reader.name, setting.variable_names), "the classes of nearby units"]
    return parts.paragraph(
        subject_sentence("changes of class", rows, variables, Reader({})),
        f"The classes are {joined(map(quoted, history.classes))}.",
    )


def change_found(setting: Setting, origins: Sequence[Origin], reader: Reader) -> str:
    """The commonest changes, each with the variables that go with it most."""
    history = setting.history
    counts = history.flows().sum(axis=0)
    changes = [(start, end) for start, end in np.argwhere(counts).tolist() if start != end]
    changes.sort(key=lambda change: -counts[change])
    by_code = {origin.code: origin for origin in origins}
    found = {}
    html = ""
    for start, end in changes[:_MOST_CHANGES]:
        before, after = history.classes[[start, end]]
        html += parts.heading(f"From {quoted(before)} to {quoted(after)}")
        count = counts[start, end]
        html += parts.paragraph(
            f"This change was seen {count:,.0f} times, in {percent(count / counts[start].sum())} of the cases in "
            f"which a unit began a period as {quoted(before)}."
        )
        origin = by_code.get(start)
        if origin is None or end not in origin.ends:
            html += parts.paragraph("Too few units made it, or stayed as they were, to say where it happens.")
            continue
        if start not in found:
            found[start] = _differences(setting, origin)
        own = [each._replace(outcome="") for each in found[start] if each.outcome == str(after)]
        measure = Measure("the chance of this change in a period", is_chance=True)
        html += difference_list(own, measure, reader, _MOST_VARIABLES)
    if len(changes) > _MOST_CHANGES:
        html += parts.paragraph(f"The technical part has all {len(changes)} kinds of change.")
    return html + parts.note(f"{HOW_COMPARED} {ASSOCIATIONS}")


def _differences(setting: Setting, origin: Origin) -> list[Difference]:
    """A class's shares at the several distances overlap, and each alone would mislead. So they move together."""
    places = joined(
        ["next door", *(f"within {distance:,g} m" for distance in setting.neighborhood.distances)]
    )
    together = {
        f"the share of {quoted(setting.history.classes[code])} {places}": columns
        for code, columns in origin.design.neighbor_columns.items()
    }
    not_the_users = set(origin.fitted.variables.names) - set(setting.variable_names)
    found = []
    for difference in differences(origin.fitted, not_the_users, together):
        pair = difference.pair
        if pair.name in together:
            pair = pair._replace(after=_as_shares(pair.after), before=_as_shares(pair.before))
        found.append(difference._replace(pair=pair))
    return found


def _as_shares(terms: Sequence[float]) -> Shares:
    """The first term is a share, and those with a distance are square roots of shares."""
    next_door, *within = terms
    return Shares([next_door, *(root**2 for root in within)])


def without_last_date(setting: Setting) -> Setting:
    """The same model and neighbors, on the earlier dates."""
    history = setting.history
    specification = replace(setting.specification, dates=setting.specification.dates[:-1])
    to_layer = sparse.eye_array(len(history.layer), format="csc")[:, history.rows]
    links = sparse.csr_array(to_layer @ setting.neighborhood.links @ to_layer.T)
    return Setting.of(specification, history.layer, {"graph": links})


def hindcast_skill(history: History, validation: Validation) -> str:
    """From the validation of a projection that was fitted without the last date."""
    start, end = (f"{year:g}" for year in history.years[-2:])
    units = validation.table["units"]
    happened = units[["hit", "miss", "wrong hit"]].sum()
    projected = units[["hit", "false alarm", "wrong hit"]].sum()
    sentences = [
        f"As a test, the model was fitted again to the dates up to {start}, and projected to {end}.",
        f"It expected {projected:,} units to change, and {happened:,} did.",
        f"Its map had {units['hit']:,} of those right.",
    ]
    merit = validation.scores["figure_of_merit"]
    if merit.notna().all():
        sentences.append(
            f"Of all the land that changed in the projection or in fact, it had {percent(merit['model'])} right, "
            f"against {percent(merit['random'])} for placing the same changes at random."
        )
    return parts.paragraph(*sentences) + parts.note("A projection further ahead is likely to do worse.")


def fitted_skill(history: History, origins: Sequence[Origin]) -> str:
    """Where no later date can test the fit: how it ranks the changes that it was fitted to, without its fields."""
    sentences = []
    for origin in sorted(origins, key=lambda origin: -np.count_nonzero(origin.fitted.y))[:_MOST_CHANGES]:
        with withheld():
            staying = origin.fitted.surface("marginal").values[:, 0]
        auc = concordance((origin.fitted.y > 0).astype(float), -staying)
        label = quoted(history.classes[origin.code])
        sentences.append(ranking_sentence(auc, f"a unit that ceased to be {label}", "one that stayed"))
    remark = (
        "The model was not tested on a later date. These figures are for the changes that it was fitted to, and a "
        "projection is likely to do worse."
    )
    return parts.bullets(sentences) + parts.note(remark if sentences else "Every change has a constant rate.")


def projection_found(history: History, year: float, totals: pd.DataFrame, alpha: float) -> str:
    """A sentence for each class, the largest change first. ``totals`` is as in ``Projection``."""
    has_area = history.measure == "square meters"
    column = "area" if has_area else "units"
    unit = "hectares" if has_area else "units"
    sizes = totals[[f"{column}_start", column, f"{column}_low", f"{column}_high"]] / (
        _HECTARE if has_area else 1
    )
    changes = (totals[column] - totals[f"{column}_start"]).abs().to_numpy()
    sentences = []
    for label, (start, expected, low, high) in sizes.iloc[np.argsort(-changes, kind="stable")].iterrows():
        # Two digits of the change, but no more than five of the total.
        decimals = min(decimals_of(expected - start), decimals_of(max(start, expected), 5))
        decimals = max(decimals, 0) if has_area else 0
        before, after, lowest, highest = (number(value, decimals) for value in (start, expected, low, high))
        text = f"The class {quoted(label)} had {before} {unit} in {history.years[-1]:g}, "
        text += f"and is projected to have {after} in {year:g}"
        if lowest != highest and np.isfinite([low, high]).all():
            text += f" ({100 * (1 - alpha):g}% interval: {lowest} to {highest})"
        sentences.append(f"{text}.")
    return parts.bullets(sentences)
