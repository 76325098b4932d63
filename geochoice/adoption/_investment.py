"""One owner's investment: her beliefs, her trigger and the value of her option."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geochoice._errors import InputError
from geochoice._typing import Array
from geochoice.adoption._stopping import Solver, call_value
from geochoice.adoption._terms import NONNEGATIVE, POSITIVE, Terms, check_number, check_numbers


@dataclass(frozen=True, kw_only=True)
class Investment(Terms):
    """J = max over τ ≤ horizon of E[exp(−rate τ) max(V(τ) − cost, 0)], with dV = μ V dt + σ V dZ.

    The owner does not know μ. She believes that it is normal, and learns from the path of V and from
    signals: reports of μ plus independent normal noise.

    Parameters
    ----------
    cost : float
        The sunk cost, in the units of V.
    rate, volatility : float
        The discount rate and σ, per year, as fractions.
    drift, drift_variance : float
        The mean and variance of her belief about μ.
    horizon : float
        Years until the opportunity lapses. It is required, and may be infinite only if ``drift_variance``
        is 0.
    signal_variance : float, optional
        The variance of the noise in one signal.
    signal_times : sequence of float
        Years from now at which she knows that a signal will come. Repeat a time for several.
    signal_rate : float
        Signals per year that will come at random, as a Poisson process.
    refine : float
        Multiplies the number of time steps.

    Examples
    --------
    >>> import geochoice as gc
    >>> terms = dict(cost=1, rate=0.1, volatility=0.2, drift=0.02, horizon=10)
    >>> farm = gc.adoption.Investment(**terms, drift_variance=0.005, signal_variance=0.01)
    >>> round(farm.trigger(), 1), round(farm.after_signals(1).trigger(), 1)
    (2.5, 1.6)
    """

    def trigger(self) -> float:
        """The least project value at which investing now is optimal; infinite if waiting always wins.

        Examples
        --------
        >>> import geochoice as gc
        >>> terms = dict(cost=1, rate=0.1, volatility=0.2, drift=0.02, horizon=10)
        >>> farm = gc.adoption.Investment(**terms, drift_variance=0.005, signal_variance=0.01)
        >>> round(farm.trigger(), 1)
        2.5
        """
        return float(self._triggers(np.array([self.drift]))[0])

    def option_value(self, value: ArrayLike) -> float | Array:
        """What the opportunity is worth when the project is worth ``value``, a number or an array.

        Examples
        --------
        >>> import geochoice as gc
        >>> terms = dict(cost=1, rate=0.1, volatility=0.2, drift=0.02, horizon=10)
        >>> farm = gc.adoption.Investment(**terms, drift_variance=0.005, signal_variance=0.01)
        >>> round(farm.option_value(1.0), 1)
        0.3
        """
        v = np.array(check_numbers("value", value, POSITIVE))
        cost = self.cost
        t = self.horizon
        worth = np.maximum(v - cost, 0)
        if t == np.inf and self.drift >= self.rate:
            worth = v if self.drift == self.rate else v * np.inf
        elif t == np.inf:
            level = self.trigger()
            worth = np.maximum(worth, (level - cost) * np.minimum(v / level, 1) ** (level / (level - cost)))
        elif t > 0:
            growth = (self.drift - self.rate) * t + self.drift_variance * t**2 / 2
            variance = self.volatility**2 * t + self.drift_variance * t**2
            worth = np.maximum(worth, call_value(np.log(v) + growth, variance, cost * np.exp(-self.rate * t)))
            if growth < 25:  # past that, the right to invest early is lost in rounding
                premium = Solver(self).premium(cost / v, np.full(len(v), self.drift))
                worth = np.maximum(worth, v - cost + v * premium)
        return worth.reshape(np.shape(value)) if np.ndim(value) else float(worth[0])

    def boundary(self, times: Sequence[float] | None = None) -> pd.Series:
        """The trigger at later times, if the belief's mean is then what it is now.

        Its variance has shrunk by then, from watching the market and from the scheduled signals; no Poisson
        signal has come yet. ``times`` are years from now, by default 11 from now to the horizon.

        Examples
        --------
        >>> import geochoice as gc
        >>> terms = dict(cost=1, rate=0.1, volatility=0.2, drift=0.02, horizon=10)
        >>> farm = gc.adoption.Investment(**terms, drift_variance=0.005, signal_variance=0.01)
        >>> farm.boundary([0, 10]).round(1).tolist()
        [2.5, 1.0]
        """
        if times is None:
            times = np.linspace(0, self.horizon, 11).tolist() if self.horizon < np.inf else [0]
        triggers = {}
        for t in check_numbers("times", times, NONNEGATIVE):
            later = replace(self.after_watching(t, growth=1), drift=self.drift)
            heard = len(self.signal_times) - len(later.signal_times)
            triggers[t] = (later.after_signals(heard) if heard else later).trigger()
        return pd.Series(triggers, name="trigger", dtype=float).rename_axis("time")

    def after_watching(self, years: float, *, growth: float) -> Investment:
        """The investment ``years`` later, when V has been multiplied by ``growth``.

        The horizon and the scheduled signals are that much nearer. Signals that fell due meanwhile leave
        the schedule: report what they said with `after_signals`.

        Examples
        --------
        >>> import geochoice as gc
        >>> terms = dict(cost=1, rate=0.1, volatility=0.2, drift=0.02, horizon=10)
        >>> farm = gc.adoption.Investment(**terms, drift_variance=0.005, signal_variance=0.01)
        >>> round(farm.after_watching(2, growth=1.1).drift, 3)
        0.03
        """
        years = check_number("years", years, NONNEGATIVE)
        noise = self.volatility**2
        if years > self.horizon:
            raise InputError(f"{years:g} years from now is past the horizon of {self.horizon:g}.")
        surprise = np.log(check_number("growth", growth, POSITIVE)) - (self.drift - noise / 2) * years
        weight = self.drift_variance / (noise + self.drift_variance * years)
        return replace(
            self,
            drift=self.drift + weight * surprise,
            drift_variance=weight * noise,
            horizon=self.horizon - years,
            signal_times=[t - years for t in self.signal_times if t > years],
        )

    def after_signals(self, count: float, *, mean: float | None = None) -> Investment:
        """The investment once ``count`` signals have come whose average is ``mean``.

        By default they confirm the owner's ``drift``, and only narrow her belief.

        Examples
        --------
        >>> import geochoice as gc
        >>> terms = dict(cost=1, rate=0.1, volatility=0.2, drift=0.02, horizon=10)
        >>> farm = gc.adoption.Investment(**terms, drift_variance=0.005, signal_variance=0.01)
        >>> round(farm.after_signals(2, mean=0.04).drift, 3)
        0.03
        """
        count = check_number("count", count, NONNEGATIVE)
        drift, variance = self._belief(count, self.drift if mean is None else check_number("mean", mean))
        return replace(self, drift=drift, drift_variance=variance)

    def _belief(self, count: Any, mean: Any) -> tuple[Any, Any]:
        kept = 1 / (1 + count * self.drift_variance / self._signal_noise())
        return self.drift + (1 - kept) * (mean - self.drift), kept * self.drift_variance

    def _triggers(self, drift: Array) -> Array:
        """The trigger for each of some distinct drifts, in rising order."""
        if self.horizon == 0:
            return np.full(len(drift), self.cost)
        with np.errstate(divide="ignore"):
            if self.horizon < np.inf:
                return self.cost / Solver(self).break_even(drift)
            half = 0.5 - drift / self.volatility**2  # McDonald and Siegel's formula
            power = half + np.sqrt(half**2 + 2 * self.rate / self.volatility**2)
            return np.where((drift < self.rate) & (power > 1), self.cost / (1 - 1 / power), np.inf)


class _Further(TypedDict, total=False):
    signal_variance: float | None
    signal_times: Sequence[float]
    signal_rate: float
    refine: float


def trigger(
    *,
    cost: float,
    rate: float,
    volatility: float,
    drift: float,
    drift_variance: float = 0,
    horizon: float | None = None,
    **options: Unpack[_Further],
) -> float:
    """V* = the least V at which investing now, for V − cost, is worth as much as keeping the option.

    It is infinite where waiting always wins. This is short for ``Investment(...).trigger()``; see
    `Investment` for the arguments and the further ``options``. ``horizon`` is required.

    Examples
    --------
    >>> import geochoice as gc
    >>> terms = dict(cost=1, rate=0.1, volatility=0.2, drift=0.02, horizon=10)
    >>> round(gc.adoption.trigger(**terms, drift_variance=0.002), 2)
    1.65
    """
    terms: dict[str, Any] = {"cost": cost, "rate": rate, "volatility": volatility, "horizon": horizon}
    return Investment(drift=drift, drift_variance=drift_variance, **terms, **options).trigger()
