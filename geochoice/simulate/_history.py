"""Classes that change over the years."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from geochoice._errors import InputError, Option, listing
from geochoice._typing import GraphLike, Seed
from geochoice.design.choice import choice_design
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
    gaps = np.diff(dates) / check_count("step", step)
    if not len(gaps) or (gaps <= 0).any() or (gaps % 1).any():
        raise InputError(Option("dates"), f" must be two or more rising years, whole steps of {step} apart.")
    fixed = np.full((len(params), len(layer)), -np.inf)
    for j, given in enumerate(params.values()):
        if unknown := set(given) - {*design.names, "neighbors"}:
            raise InputError(
                f"params names {listing(sorted(unknown))}. Use 'neighbors' or {listing(design.names, 20)}."
            )
        fixed[j, design.kept] = design.x @ [given.get(name, 0) for name in design.names]
    codes, classes = pd.factorize(np.array([*first, *(label for pair in params for label in pair)], object))
    state = codes[: len(layer)]
    before, after = codes[len(layer) :].reshape(-1, 2).T
    neighbor_coefficients = np.array([[given.get("neighbors", 0)] for given in params.values()])
    rng = np.random.default_rng(seed)
    states = [state]
    for begin, end in pairwise(dates):
        for _ in range(int((end - begin) // step)):
            neighbor_shares = (w @ (state[:, None] == after)).T
            index = fixed + neighbor_coefficients * neighbor_shares + rng.standard_normal(fixed.shape)
            index[state != before[:, None]] = -np.inf
            state = np.where(index.max(axis=0) > 0, after[index.argmax(axis=0)], state)
        states.append(state)
    labels = np.append(classes, np.array([None]))
    columns = {f"use{year}": labels[state] for year, state in zip(dates, states, strict=True)}
    return pd.DataFrame(columns, layer.index).infer_objects()
