"""Timed cases, one module per area, each with a list ``CASES``. ``benchmarks.speed`` runs them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Case:
    """One piece of work to time in a fresh process.

    Attributes
    ----------
    prepare
        Takes a size, builds the input, and returns the call to time.
    sizes
        The sizes to run. The targets apply to the first; a second, ten times larger or smaller,
        shows the growth.
    warm_up
        A small size that is run first, untimed, so that imports and compiled code are loaded.
    yardsticks, gb
        Targets for time and for the process's peak memory, if any.
    real_data
        Whether the case needs the folder of real layers.
    """

    name: str
    prepare: Callable[[int], Callable[[], Any]]
    sizes: tuple[int, ...]
    warm_up: int | None = 3_000
    yardsticks: float | None = None
    gb: float | None = None
    real_data: bool = False
