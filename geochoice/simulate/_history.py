"""Classes that change over the years."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array, GraphLike, Seed
from geochoice.design.choice import ChoiceDesign, choice_design
from geochoice.design.graphs import aligned_graph, row_standardized
from geochoice.weights._checks import check_count, column_of


def history(
    formula: str,
    layer: pd.DataFrame,
    params: Mapping[tuple[Hashable, Hashable], Mapping[str, float]],
    *,
    start: Hashable | pd.Series,
    dates: Sequence[int],
    graph: GraphLike = "queen",
    step: int = 1,
    seed: Seed = None,
) -> pd.DataFrame:
    """Draw classes at later dates. In each step a becomes b if Xβ + γ(share of b among the neighbors) + u > 0.

    Parameters
    ----------
    formula, layer, graph
        As for ``geochoice.transitions``. For a regional pattern, make a column of it and give it the coefficient 1.
    params
        For each pair ``(a, b)`` that can happen, its coefficients by name. γ is named ``"neighbors"``, and those
        left out are zero. Where a unit could make several changes, the one with the highest index wins.
    start
        The classes at the first date: a column's name, or a Series.
    dates, step
        The years to record, and the years in a step.

    Returns
    -------
    pandas.DataFrame
        On the layer's index, a column such as ``use2010`` for each date. Rows that lack a regressor never change.

    Examples
    --------
    >>> import geochoice as gc
    >>> town = gc.datasets.town()
    >>> params = {("house", "condo"): {"Intercept": -2, "station_km": -0.5, "neighbors": 1}}
    >>> gc.simulate.history("station_km", town, params, start="land_use", dates=[2000, 2010], graph="knn:6").shape[1]
    2
    """
    design = choice_design(formula, layer, outcome=False)
    w = row_standardized(aligned_graph(graph, layer, name="graph"))
    first = start.reindex(layer.index) if isinstance(start, pd.Series) else column_of(layer, start, "start")
    step_counts = np.diff(dates) / check_count("step", step)
    if not len(step_counts) or (step_counts <= 0).any() or (step_counts % 1).any():
        raise InputError(Option("dates"), f" must be two or more rising years, whole steps of {step} apart.")
    fixed_index = np.array([_fixed_index(design, given) for given in params.values()])
    neighbor_coefficients = np.array([[given.get("neighbors", 0)] for given in params.values()])

    # Classes are numbered together, whether they occur at the start or only in a transition.
    named = [label for pair in params for label in pair]
    codes, classes = pd.factorize(np.array([*first, *named], object))
    state = codes[: len(layer)]
    origins, ends = codes[len(layer) :].reshape(-1, 2).T

    rng = np.random.default_rng(seed)
    states = [state]
    for step_count in step_counts:
        for _ in range(int(step_count)):
            neighbor_shares = (w @ (state[:, None] == ends)).T
            noise = rng.standard_normal(fixed_index.shape)
            latent = fixed_index + neighbor_coefficients * neighbor_shares + noise  # (transitions, units)
            latent[state != origins[:, None]] = -np.inf
            state = np.where(latent.max(axis=0) > 0, ends[latent.argmax(axis=0)], state)
        states.append(state)
    labels = np.append(classes, np.array([None]))  # the code -1 is for no class
    columns = {f"use{year}": labels[state] for year, state in zip(dates, states, strict=True)}
    return pd.DataFrame(columns, layer.index).infer_objects()


def _fixed_index(design: ChoiceDesign, coefficients: Mapping[str, float]) -> Array:
    """One transition's Xβ in every row, and minus infinity where a regressor is missing."""
    unknown = set(coefficients) - {*design.names, "neighbors"}
    if unknown:
        raise InputError(
            f"params names {listing(sorted(unknown))}. Use 'neighbors' or {listing(design.names, 20)}."
        )
    index = np.full(len(design.kept), -np.inf)
    index[design.kept] = design.x @ [coefficients.get(name, 0) for name in design.names]
    return index
