"""The optimal stopping problem, solved backward on a grid that widens with what is unknown.

The project is worth 1 today and costs ``cost``; every other case follows by scaling. The unknown is the
premium of waiting, u = option value - (V - cost), which is zero exactly where investing is optimal.

Signals tell the same whenever they come, so an owner who holds n of them is one who started from the prior
that they imply. Her state is two independent standard normals: that prior's mean, and log V given it.
Between signals only the second moves, by an exact Gaussian step. Time steps grow geometrically, so the grid
is finest around today's decision whatever the horizon.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy.interpolate import pchip_interpolate
from scipy.ndimage import affine_transform, binary_dilation
from scipy.optimize.elementwise import find_root
from scipy.special import exprel, ndtr

from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.adoption._terms import Terms

_REACH = 5.5  # standard deviations that a grid covers on each side
_BATCH = 25  # problems solved side by side
_OFFSETS = np.arange(-2, 3)  # five neighboring nodes
_FROM_MOMENTS = np.linalg.inv(np.vander(_OFFSETS, increasing=True))  # their weights, given moments 0 to 4
_TINY = 1e-300  # keeps logarithms and ratios finite

# A tree invests only at its steps, which puts an error of order sqrt(step) in its trigger. This table removes it.
# At a depth of z step deviations inside the waiting region, the premium is z² times what a step of waiting
# loses, and is expected to be E[max(z + Z, 0)²] times that a step later. So the second tells z, and z tells
# what the right to invest between the steps adds. All three are in units of that loss.
_DEPTH = np.linspace(-6, 6, 2401)
_AHEAD = (1 + _DEPTH**2) * ndtr(_DEPTH) + _DEPTH * np.exp(-(_DEPTH**2) / 2) / np.sqrt(2 * np.pi)
_BETWEEN_STEPS = np.maximum(_DEPTH, 0) ** 2 + 1 - _AHEAD


def call_value(log_forward: Array, variance: float, cost: Array | float) -> Array:
    """E[max(V - cost, 0)] for a lognormal V with the given log of its mean and variance of its log."""
    with np.errstate(divide="ignore", over="ignore"):
        d = (log_forward - np.log(cost)) / np.sqrt(variance) + np.sqrt(variance) / 2
        return np.exp(log_forward) * ndtr(d) - cost * ndtr(d - np.sqrt(variance))


def _transition(grid: Array, correlation: float) -> Array:
    """Weights for E[f(Y) | X] with X and Y standard normal, both on the grid."""
    n = len(grid)
    step = grid[1] - grid[0]
    mean = (correlation * grid - grid[0]) / step
    variance = (1 - correlation**2) / step**2
    gap = np.arange(n) - mean[:, None]
    weights = np.exp(-np.minimum(gap**2 / (2 * max(variance, 0.1)), 300))
    weights /= weights.sum(axis=1, keepdims=True)
    if variance < 1:  # too narrow for the grid: put the first four moments right on the nearest five nodes
        center = np.clip(np.rint(mean).astype(int), 2, n - 3)
        offset = mean - center
        gap = np.arange(n, dtype=float) - center[:, None]
        third = offset**3 + 3 * offset * variance
        fourth = offset**4 + 6 * offset**2 * variance + 3 * variance**2
        lacking = np.column_stack([offset**0, offset, offset**2 + variance, third, fourth])
        term = weights
        for power in range(5):
            lacking[:, power] -= term.sum(axis=1)
            term = term * gap
        weights[np.arange(n)[:, None], center[:, None] + _OFFSETS] += lacking @ _FROM_MOMENTS
    return weights


class Solver:
    """One investment, for arrays of drifts and costs. Each answer is extrapolated from two grids."""

    def __init__(self, investment: Terms) -> None:
        self.coarse, self.fine = (_Grid(investment, growth / investment.refine) for growth in (0.2, 0.1))
        # From this drift on, investing at the horizon is by itself better than investing now.
        self.ceiling = investment.rate - investment.drift_variance * investment.horizon / 2

    def break_even(self, drift: Array) -> Array:
        """For rising drifts, the highest cost at which to invest now: 1 / trigger, so 0 if there is none."""
        cost = np.zeros(len(drift))
        finite = drift < self.ceiling
        if finite.any():
            cost[finite] = _tabulate(self._solve, drift[finite])
        return cost

    def _solve(self, drift: Array) -> Array:
        """The fine grid is slow, so its root is first sought within 2% of the coarse one's."""
        coarse = _root(self.coarse.reluctance, 0, 1, drift)
        low = 0.98 * coarse
        high = np.minimum(1.02 * coarse + 1e-3, 1)
        fine = _root(self.fine.reluctance, low, high, drift)
        missed = ((fine == low) & (low > 0)) | ((fine == high) & (high < 1))
        if missed.any():
            fine[missed] = _root(self.fine.reluctance, 0, 1, drift[missed])
        return np.clip(_extrapolate(coarse, fine), 0, 1)

    def premium(self, cost: Array, drift: Array) -> Array:
        """The premium of waiting, today."""
        batches = [slice(first, first + _BATCH) for first in range(0, len(cost), _BATCH)]
        coarse, fine = (
            np.concatenate([_decide(*grid.sweep(cost[rows], drift[rows])) for rows in batches])
            for grid in (self.coarse, self.fine)
        )
        return _extrapolate(coarse, fine)


class _Grid:
    """Times that lengthen by the factor exp(growth), and two standard normal axes to match.

    ``news`` is what the signals have said, and ``market`` how V has moved beyond what they led her to expect.
    """

    def __init__(self, investment: Terms, growth: float) -> None:
        self.rate = investment.rate
        self.horizon = investment.horizon
        self.noise = investment.volatility**2
        self.prior = investment.drift_variance
        self.signal_variance = investment.signal_variance or np.inf
        self.arrivals = investment.signal_rate if self.prior else 0
        self.schedule = Counter(t for t in investment.signal_times if self.prior and t < self.horizon)

        # The first step is short beside the fastest of discounting, growth, learning and the next signal.
        pace = max(self.rate, abs(investment.drift)) + self.noise
        pace += np.sqrt(self.prior) + self.prior / self.noise + self.arrivals
        start = 0.02 * min(0.5 / pace, self.horizon, *self.schedule)
        span = np.log1p(self.horizon / start)
        times = start * np.expm1(np.linspace(0, span, int(span / growth) + 2))
        self.times = np.unique([*times[:-1], *self.schedule, self.horizon])

        # Weighting by V moves the mass up by the deviation of log V, so the grids reach further that way.
        top = _REACH + min(np.sqrt(self.noise * self.horizon + self.prior * self.horizon**2), 20)
        # Learning from V makes each step a smaller part of what is unknown, and the grid must resolve it.
        narrowing = max(self.noise / (self.noise + self.prior * self.horizon), 0.25)
        steps = 0.7 * np.sqrt(growth * narrowing), 1.2 * np.sqrt(growth)
        self.market, self.news = (np.arange(-int(_REACH / h), int(top / h) + 1) * h for h in steps)
        if not (self.arrivals or self.schedule):
            self.news = np.zeros(1)
        n = len(self.market)
        levels = self._most_arrivals(self.horizon) + 1
        require_memory(
            32 * n * (n + levels * len(self.news) * _BATCH), "The grid", "Lower refine or signal_rate."
        )
        self.market_step, self.news_step = (
            lru_cache(10**7 // len(axis) ** 2)(partial(_transition, axis))
            for axis in (self.market, self.news)
        )

    def reluctance(self, cost: Array, drift: Array) -> Array:
        """Positive where waiting is better: today's depth, scaled so as to be nearly linear in the cost."""
        ahead, gain = self.sweep(cost, drift)
        loss = np.maximum(-gain, _TINY)
        depth = np.interp(np.log(np.maximum(ahead, _TINY)) - np.log(loss), np.log(_AHEAD), _DEPTH)
        return np.where(depth < 0, depth * np.sqrt(loss), np.sqrt(np.maximum(_decide(ahead, gain), 0)))

    def _most_arrivals(self, t: float) -> int:
        """The number of Poisson signals by time t past which more are ignored."""
        return int(self.arrivals * t + 2.5 * np.sqrt(self.arrivals * t) + 2) if self.arrivals else 0

    def _variance(self, n: int) -> float:
        """Of her belief after n signals, had she not watched V."""
        return self.prior / (1 + n * self.prior / self.signal_variance)

    def _state(self, t: float, n: int, drift: Array) -> tuple[Array, Array, float]:
        """log V and the belief's mean and variance at time t with n signals; axes market, news, problem."""
        variance = self._variance(n)
        prior_mean = drift + np.sqrt(self.prior - variance) * self.news[:, None]
        surprise = self.market[:, None, None] * np.sqrt(t * (self.noise + variance * t))
        weight = variance / (self.noise + variance * t)
        log_value = np.clip((prior_mean - self.noise / 2) * t + surprise, -600, 600)
        return log_value, prior_mean + weight * surprise, weight * self.noise

    def _diffuse(self, values: Array, t: float, end: float, n: int) -> Array:
        """The expectation at t of values at ``end``, if no signal comes."""
        variance = self._variance(n)
        weights = self.market_step(
            np.sqrt(t / end * (self.noise + variance * end) / (self.noise + variance * t))
        )
        return (weights @ values.reshape(len(values), -1)).reshape(values.shape)

    def _listen(self, premium: Array, t: float, n: int, more: int, cost: Array, drift: Array) -> Array:
        """The premium expected with n signals, from the premium once ``more`` have come.

        Signals leave V alone. So turn the grid until one axis is log V, step along the other, and turn back.
        """
        step = np.array([self.market[1] - self.market[0], self.news[1] - self.news[0]])
        corner = np.array([self.market[0], self.news[0]]) / step

        def turn(values: Array, count: int, way: int) -> Array:
            variance = self._variance(count)
            angle = way * np.arctan(np.sqrt((self.prior - variance) * t / (self.noise + variance * t)))
            cos = np.cos(angle)
            sin = np.sin(angle)
            matrix = np.array([[cos, -sin], [sin, cos]]) * step / step[:, None]
            planes = np.moveaxis(values, 2, 0)
            return np.dstack(
                [affine_transform(p, matrix, matrix @ corner - corner, mode="mirror") for p in planes]
            )

        def size(count: int) -> Array:  # dividing by it leaves something tame enough to interpolate
            return cost + np.exp(self._state(t, count, drift)[0])

        known = self.signal_variance * (
            1 / self.prior + t / self.noise
        )  # the prior and V, counted in signals
        correlation = np.sqrt(n / (n + more) * (known + n + more) / (known + n))
        expected = self.news_step(correlation) @ turn(premium / size(n + more), n + more, 1)
        return np.maximum(turn(expected, n, -1), 0) * size(n)

    def sweep(self, cost: Array, drift: Array) -> tuple[Array, Array]:
        """Step back from the horizon. Returns the premium expected after the first step, and that step's gain."""
        scheduled = sum(self.schedule.values())  # signals that have surely come by now
        premium: dict[int, Array] = {}  # by number of signals
        on_arrival: dict[int, Array] = {}  # the same, expected at the moment that one more comes
        for t, end in zip(self.times[-2::-1], self.times[:0:-1], strict=True):
            if due := self.schedule[end]:
                scheduled -= due
                premium, on_arrival = (
                    {n - due: self._listen(u, end, n - due, due, cost, drift) for n, u in table.items()}
                    for table in (premium, on_arrival)
                )
            dt = end - t
            most = scheduled + self._most_arrivals(t)
            discount = np.exp(-self.rate * dt)
            for n in range(most, scheduled - 1, -1):  # downward, since a signal leads from n to n + 1
                log_value, mean, variance = self._state(t, n, drift)
                value = np.exp(log_value)
                net_growth = np.minimum((mean - self.rate) * dt + variance * dt**2 / 2, 100)
                # Investing a step later instead of now gains V's growth net of discounting, and interest on the cost.
                gain = value * np.expm1(net_growth) + cost * (1 - discount)
                if end == self.horizon:  # the premium at the end is a put, which parity gives from the call
                    call = call_value(
                        log_value + net_growth, self.noise * dt + variance * dt**2, cost * discount
                    )
                    ahead = arrival_at_end = call - value + cost - gain
                else:
                    ahead = discount * self._diffuse(premium[n], t, end, n)
                    arrival_at_end = discount * self._diffuse(on_arrival[n], t, end, n) if n < most else ahead
                if n < most:  # a signal may come within the step; what it brings is linear between the ends
                    on_arrival[n] = self._listen(premium[n + 1], t, n, 1, cost, drift)
                    # The chance of no signal in the step, and the share of the step that passes before one.
                    quiet = np.exp(-self.arrivals * dt)
                    waited = exprel(-self.arrivals * dt)
                    ahead = quiet * ahead
                    gain = waited * gain + (1 - waited) * on_arrival[n] + (waited - quiet) * arrival_at_end
                premium[n] = _decide(ahead, gain)
                if self.arrivals and n == most:
                    on_arrival[n] = premium[n]
        today = 0, np.abs(self.news).argmin()
        return ahead[today], gain[today]


def _decide(ahead: Array, gain: Array) -> Array:
    """The premium now, from its expectation a step ahead and the gain from waiting that step."""
    loss = np.maximum(-gain, _TINY)
    ratio = np.minimum(ahead, _AHEAD[-1] * loss) / loss
    waits = ratio > 0.5  # _AHEAD is one half at depth zero, the trigger
    return np.where(
        waits, ahead + gain + loss * np.interp(ratio, _AHEAD, _BETWEEN_STEPS), np.maximum(gain, 0)
    )


def _extrapolate(coarse: Array, fine: Array) -> Array:
    """Richardson's step. The error has terms of order 1 and 1.5 in the step, and shrinks about 2.6-fold."""
    return fine + (fine - coarse) / 1.6


def _root(
    function: Callable[[Array, Array], Array], low: Array | float, high: Array | float, other: Array
) -> Array:
    """Where an increasing function of (x, other) crosses zero, or the end of the range that is nearest."""
    found = find_root(function, (low, high), args=(other,), tolerances={"xrtol": 1e-5, "xatol": 1e-9})
    return np.where(found.success, found.x, np.where(found.f_bracket[0] >= 0, low, high))


def _tabulate(function: Callable[[Array], Array], x: Array) -> Array:
    """A monotone function at rising x. Many x are interpolated, wherever half the nodes would already do."""
    if len(x) <= _BATCH:
        return function(x)
    nodes = np.linspace(x[0], x[-1], _BATCH)
    exact = function(nodes)
    error = pchip_interpolate(nodes[::2], exact[::2], nodes[1::2]) - exact[1::2]
    rough = binary_dilation(np.abs(error) > 1e-3 * exact[1::2] + 1e-4)  # one check can pass by chance
    values = np.maximum(pchip_interpolate(nodes, exact, x), 0)
    # Each run of x where the interpolation failed gets nodes of its own; if all failed, each half does.
    again = np.flatnonzero(rough[np.searchsorted(nodes[2:-1:2], x)])
    for run in np.split(again, np.flatnonzero(np.diff(again) > 1) + 1) if len(again) else []:
        for rows in np.array_split(run, 2) if len(run) == len(x) else [run]:
            values[rows] = _tabulate(function, x[rows])
    return values
