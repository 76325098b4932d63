"""What a test of misfit found."""

from __future__ import annotations

from typing import NamedTuple


class Finding(NamedTuple):
    """``size`` says how much it matters, on a scale that each test defines."""

    statistic: float
    p_value: float
    size: float
