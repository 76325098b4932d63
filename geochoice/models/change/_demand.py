"""Meeting areas by class: in expectation by scaling odds, and on one map by shifting scores.

Probabilities and scores are shaped (classes, units). ``area`` is each unit's, and ``targets`` has the area that
some classes must have, by their position among the classes.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize

from geochoice._errors import InputError, Option, listing
from geochoice._typing import Array
from geochoice.inference.newton import newton
from geochoice.models.change._history import History, is_number

_SUM_TOLERANCE = 1e-4  # of the layer's area, by which rounded demands for all classes may miss it
_ROUNDING = 1e-7  # of the layer's area, by which a demand may pass what is feasible
_LONGEST_STEP = 1.5  # of a log odds factor; Newton's steps overshoot where probabilities are near 0 or 1
_MOST_STEPS = 60  # so that the factors stay finite where the targets cannot be met
_MOST_SWEEPS = 200  # over the classes, in allocating one map


def checked_demand(demand: Any, history: History, free: Array, reachable: Array) -> dict[int, float]:
    """The targets: the areas that the free units must supply. A demand that they cannot meet is refused.

    Parameters
    ----------
    demand
        As the user gave it: some classes' whole areas at the end, or None.
    free
        The units that may change.
    reachable
        Shaped (from, to): which class can become which by the end.
    """
    if demand is None:
        return {}
    if not hasattr(demand, "items") or not all(is_number(area) and area >= 0 for _, area in demand.items()):
        raise InputError(
            Option("demand"), f" takes classes, each with its whole area at the end, in {history.measure}."
        )
    wanted = {history.class_position(label, "demand"): float(area) for label, area in demand.items()}
    state = history.states[-1]
    class_count = len(history.classes)
    known = state >= 0
    start_area = np.bincount(state[known], history.area[known], class_count)
    free_area = np.bincount(state[free], history.area[free], class_count)
    fixed_area = start_area - free_area
    slack = _ROUNDING * start_area.sum()

    has_one_end = reachable.sum(axis=1) == 1
    for code, area in wanted.items():
        least = fixed_area[code] + free_area[reachable[:, code] & has_one_end].sum()
        most = fixed_area[code] + free_area @ reachable[:, code]
        if not least - slack <= area <= most + slack:
            raise InputError(
                Option("demand"),
                f" asks for {area:,.0f} of {listing([history.classes[code]])}, but the changes that were seen can only "
                f"give {least:,.0f} to {most:,.0f}, on the units that are free to change. It is the class's whole "
                f"area at the end, in {history.measure}, and that is {start_area[code]:,.0f} at the start.",
            )
    if len(wanted) == class_count:
        _check_sum(sum(wanted.values()), start_area.sum(), history.measure)
        largest = max(wanted, key=wanted.__getitem__)
        del wanted[largest]  # it takes the rest
    targets = {code: area - fixed_area[code] for code, area in wanted.items()}
    if _shortfall(free_area, targets, reachable) > 2 * slack * class_count:
        raise unmet_demand(history, targets)
    return targets


def _check_sum(demanded: float, layer_area: float, measure: str) -> None:
    if abs(demanded - layer_area) > _SUM_TOLERANCE * layer_area:
        raise InputError(
            Option("demand"),
            f" names every class and sums to {demanded:,.0f}, but the layer has {layer_area:,.0f} "
            f"({measure}). Leave out a class, which then takes the rest.",
        )


def _shortfall(supply: Array, targets: Mapping[int, float], reachable: Array) -> float:
    """How near flows between classes can come to using each class's ``supply`` and meeting the targets."""
    origins, ends = np.nonzero(reachable)
    outflows = [origins == code for code in range(len(supply))]
    inflows = [ends == code for code in targets]
    _, residual_norm = optimize.nnls(
        np.array(outflows + inflows, float), np.r_[supply, list(targets.values())]
    )
    return residual_norm


def unmet_demand(history: History, targets: Mapping[int, float]) -> InputError:
    """The error for targets that can be met one by one, but not together."""
    return InputError(
        Option("demand"),
        f" for {listing(history.classes[list(targets)], 20)} cannot be met together by the changes that were seen, on "
        "the units that are free to change. Ask for less change, or for fewer classes.",
    )


def with_scaled_odds(probabilities: Array, factors: Array) -> Array:
    """The probabilities once each class's odds are multiplied by its factor."""
    scaled = probabilities * factors[:, None]
    return scaled / scaled.sum(axis=0)


class _ShortSteps:
    """The ``Region`` of the log odds factors: anywhere, but not far at once."""

    def held(self, point: Array, gradient: Array) -> Array:
        return np.zeros(len(point), bool)

    def moved(self, point: Array, step: Array) -> Array:
        return point + step / max(np.abs(step).max() / _LONGEST_STEP, 1)


def odds_factors(probabilities: Array, area: Array, targets: Mapping[int, float], tolerance: float) -> Array:
    """The factor on each class's odds at which the expected areas meet the targets, or come as near as they can.

    This is the fit of a multinomial logit's intercepts, so its gradient is the targets less the expected areas.

    Parameters
    ----------
    tolerance
        The share of the whole area by which a target may be missed.
    """
    codes = list(targets)
    wanted = np.array(list(targets.values()))
    ridge = 1e-12 * area.sum()  # for a class that no unit can take

    def factors_at(log_factors: Array) -> Array:
        factors = np.ones(len(probabilities))
        factors[codes] = np.exp(log_factors)
        return factors

    def evaluate(log_factors: Array) -> tuple[None, Array, Array]:
        scaled = with_scaled_odds(probabilities, factors_at(log_factors))[codes]
        expected = scaled @ area
        return None, wanted - expected, np.diag(expected + ridge) - (scaled * area) @ scaled.T

    # After the last step, the areas are off by about the gain that it promised. Short steps need no line
    # search, which an infinite noise turns off.
    gain = tolerance * area.sum()
    found = newton(
        evaluate, np.zeros(len(codes)), region=_ShortSteps(), gain=gain, steps=_MOST_STEPS, noise=np.inf
    )
    return factors_at(found.point)


def allocate(scores: Array, area: Array, targets: Mapping[int, float]) -> tuple[Array, Array]:
    """Each unit's class of highest score, once the scores are shifted to meet the targets to within a unit.

    Also returns the shifted scores. No unit takes a class whose score is minus infinity.
    """
    scores = scores.copy()
    chosen = scores.argmax(axis=0)
    # One class's shift disturbs the others' areas, so several targets are swept until no unit moves.
    sweeps = _MOST_SWEEPS if len(targets) > 1 else len(targets)
    for _ in range(sweeps):
        for code, target in targets.items():
            best_other = np.delete(scores, code, axis=0).max(axis=0)
            scores[code] -= _cutoff(scores[code] - best_other, area, target)
        previous = chosen
        chosen = scores.argmax(axis=0)
        if (chosen == previous).all():
            break
    return chosen, scores


def _cutoff(margin: Array, area: Array, target: float) -> float:
    """The value that is passed by the ``margin`` of units whose area is nearest to the target."""
    undecided = np.flatnonzero(np.isfinite(margin))
    if not len(undecided):
        return 0.0
    ranked = undecided[np.argsort(-margin[undecided])]
    certain_area = area[margin == np.inf].sum()
    area_by_count = certain_area + np.r_[0, np.cumsum(area[ranked])]
    count = np.abs(area_by_count - target).argmin()
    padded = np.r_[margin[ranked[0]] + 1, margin[ranked], margin[ranked[-1]] - 1]
    return padded[count : count + 2].mean()  # halfway between the last unit taken and the first one left
