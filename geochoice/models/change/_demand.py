"""Meeting areas by class: in expectation by scaling odds, and on one map by shifting scores.

Arrays are shaped (classes, units), and ``targets`` has an area for some classes, by position.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array
from geochoice.models.change._history import History, is_year

_ROUNDING = 1e-4  # of the layer's area, by which demands for all classes may miss it


def class_position(label: object, history: History, option: str) -> int:
    """A class that is a number may be given as text."""
    for position, known in enumerate(history.classes):
        if str(known) == str(label) or (np.isscalar(label) and known == label):
            return position
    raise InputError(Option(option), f" names {label!r}, but the classes are {listing(history.classes, 20)}.")


def checked_demand(demand: Any, history: History, free: Array, reach: Array) -> dict[int, float]:
    """The areas that the ``free`` units must supply. ``reach`` says which class can become which."""
    if demand is None:
        return {}
    if not hasattr(demand, "items") or not all(is_year(area) and area >= 0 for _, area in demand.items()):
        raise InputError(
            Option("demand"), f" takes classes, each with its whole area at the end, in {history.measure}."
        )
    wanted = {class_position(label, history, "demand"): float(area) for label, area in demand.items()}
    state = history.states[-1]
    size = len(history.classes)
    now, movable = (np.bincount(state[at], history.area[at], size) for at in (state >= 0, free))
    fixed = now - movable
    slack = 1e-7 * now.sum()
    for code, area in wanted.items():
        least = fixed[code] + movable[reach[:, code] & (reach.sum(axis=1) == 1)].sum()
        most = fixed[code] + movable @ reach[:, code]
        if not least - slack <= area <= most + slack:
            raise InputError(
                Option("demand"),
                f" asks for {area:,.0f} of {listing([history.classes[code]])}, but the changes that were seen can only "
                f"give {least:,.0f} to {most:,.0f}, on the units that are free to change. It is the class's whole "
                f"area at the end, in {history.measure}, and that is {now[code]:,.0f} at the start.",
            )
    if len(wanted) == size:
        if abs(sum(wanted.values()) - now.sum()) > _ROUNDING * now.sum():
            raise InputError(
                Option("demand"),
                f" names every class and sums to {sum(wanted.values()):,.0f}, but the layer has {now.sum():,.0f} "
                f"({history.measure}). Leave out a class, which then takes the rest.",
            )
        del wanted[max(wanted, key=wanted.__getitem__)]
    targets = {code: area - fixed[code] for code, area in wanted.items()}
    (origin, end) = np.nonzero(reach)
    sums = np.array([origin == code for code in range(size)] + [end == code for code in targets], float)
    if optimize.nnls(sums, np.r_[movable, list(targets.values())])[1] > 2 * slack * size:
        raise unmet(history, targets)
    return targets


def unmet(history: History, targets: Mapping[int, float]) -> InputError:
    return InputError(
        Option("demand"),
        f" for {listing(history.classes[list(targets)], 20)} cannot be met together by the changes that were seen, on "
        "the units that are free to change. Ask for less change, or for fewer classes.",
    )


def tilted(chances: Array, factors: Array) -> Array:
    scaled = chances * factors[:, None]
    return scaled / scaled.sum(axis=0)


def odds_factors(chances: Array, area: Array, targets: Mapping[int, float], tolerance: float) -> Array:
    """The factor on each class's odds at which the expected areas meet the targets, or come as near as they can."""
    codes = list(targets)
    wanted = np.array(list(targets.values()))
    logs = np.zeros(len(chances))
    for _ in range(60):
        now = tilted(chances, np.exp(logs))[codes]
        if np.abs(gap := wanted - now @ area).max() <= tolerance * area.sum():
            break
        curvature = np.diag(now @ area + 1e-12 * area.sum()) - (now * area) @ now.T
        logs[codes] += (move := np.linalg.solve(curvature, gap)) / max(np.abs(move).max() / 1.5, 1)
    return np.exp(logs)


def allocate(scores: Array, area: Array, targets: Mapping[int, float]) -> tuple[Array, Array]:
    """Each unit's class of highest score, once the classes' scores are shifted so that the areas meet the targets
    to within a unit. Also returns the shifted scores. No unit takes a class whose score is minus infinity."""
    scores, chosen = scores.copy(), scores.argmax(axis=0)
    for _ in range(200 if len(targets) > 1 else len(targets)):
        before = chosen
        for code, target in targets.items():
            margin = scores[code] - np.delete(scores, code, axis=0).max(axis=0)
            if len(open_ := np.flatnonzero(np.isfinite(margin))):
                ranked = open_[np.argsort(-margin[open_])]
                taken = np.abs(
                    area[margin == np.inf].sum() + np.r_[0, np.cumsum(area[ranked])] - target
                ).argmin()
                edges = np.r_[margin[ranked[0]] + 1, margin[ranked], margin[ranked[-1]] - 1]
                scores[code] -= edges[taken : taken + 2].mean()
        if ((chosen := scores.argmax(axis=0)) == before).all():
            break
    return chosen, scores
