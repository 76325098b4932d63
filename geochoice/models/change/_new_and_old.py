"""The themes of a projection that tell what is new from what was there at the start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geochoice._typing import Array
from geochoice.maps import Theme
from geochoice.maps._classes import category_colors
from geochoice.models.change._history import History
from geochoice.post.layer.names import probability_columns

PLACEMENT_NOTE = (
    "One possible map: the projected amount of change, placed where it is likeliest. A unit that changes here may "
    "still be more likely to stay as it is. For a single unit, read its probability."
)
_NEVER = 1e-9  # a probability that is only rounding


@dataclass(frozen=True)
class NewAndOld:
    """A projection beside its start.

    Attributes
    ----------
    probabilities, state
        In the projection's ``year``: shaped (classes, units), and each unit's position among the classes.
    """

    history: History
    year: float
    probabilities: Array
    state: Array

    def themes(self) -> list[Theme]:
        """The projected change, its probability, and the probability of each class that a unit can enter."""
        classes = self.history.classes.tolist()
        colors = [*category_colors(len(classes)), *category_colors(len(classes), pale=True)]
        used = np.unique(self._outlook[self._outlook >= 0])
        found = [
            Theme(
                "projected",
                f"Projected change by {self.year:g}",
                classes=[self._outlook_labels[position] for position in used],
                cmap=[colors[position] for position in used],
                note=PLACEMENT_NOTE,
            ),
            Theme("change", f"Probability of change by {self.year:g}", "probability", apart="was_final"),
        ]
        for position, (label, column) in enumerate(probability_columns(classes).items()):
            if (self.probabilities[position, self._start != position] > _NEVER).any():
                title = f"Probability of {label} in {self.year:g}"
                found.append(Theme(column, title, "probability", apart=f"was_{position}"))
        return found

    def columns(self) -> dict[str, Array]:
        """The columns that only these themes use, on the layer's rows."""
        history = self.history
        start = self._start
        already = [f"Already {label} in {history.years[-1]:g}" for label in history.classes]
        columns = {"projected": self._on_layer(self._outlook, self._outlook_labels)}
        in_final_class = np.zeros(len(start), bool)
        for position in range(len(history.classes)):
            members = start == position
            columns[f"was_{position}"] = self._on_layer(np.where(members, start, -1), already)
            if not (self.probabilities[position, members] < 1 - _NEVER).any():
                in_final_class |= members
        columns["was_final"] = self._on_layer(np.where(in_final_class, start, -1), already)
        return columns

    @property
    def _start(self) -> Array:
        return self.history.states[-1]

    @property
    def _outlook_labels(self) -> list[str]:
        classes = self.history.classes
        return [*(f"Becomes {label}" for label in classes), *(f"Stays {label}" for label in classes)]

    @property
    def _outlook(self) -> Array:
        """Each unit's position among the ``_outlook_labels``, or -1."""
        stays = (self.state == self._start) & (self.state >= 0)
        return np.where(stays, self.state + len(self.history.classes), self.state)

    def _on_layer(self, positions: Array, labels: list[str]) -> Array:
        return np.asarray(pd.Categorical.from_codes(self.history.on_layer(positions, -1), labels))
