"""The report's plots, as SVG data addresses. They hold numbers only; the user's words go in the captions."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geochoice._typing import Array
from geochoice.post.intervals import critical_value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BLUE = "#2166ac"
_GRAY = "#9aa3ad"
_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _GRAY,
    "xtick.color": _GRAY,
    "ytick.color": _GRAY,
    "xtick.labelcolor": "#333",
    "ytick.labelcolor": "#333",
    "svg.hashsalt": "geochoice",
}
_GROUPS = 10
_LEAST_IN_GROUP = 15


def drawn(draw: Callable[[Figure], object], inches: tuple[float, float]) -> str:
    """The figure that ``draw`` fills, in one style whatever the user's settings."""
    from matplotlib import style
    from matplotlib.figure import Figure

    file = io.BytesIO()
    with style.context(["default", _STYLE]):
        figure = Figure(figsize=inches, layout="constrained")
        draw(figure)
        figure.savefig(file, format="svg", dpi=200, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode()


def calibration_groups(prob: Array, y: Array) -> pd.DataFrame:
    """Groups of about equal size: their mean ``prob``, ``share`` of ones, and Wilson's ``low`` and ``high``."""
    seen = pd.DataFrame({"prob": prob, "y": y}).dropna()
    count = np.clip(len(seen) // _LEAST_IN_GROUP, 2, _GROUPS)
    groups = seen.groupby(np.floor(count * (seen["prob"].rank() - 0.5) / len(seen)))  # ties stay together
    n = groups.size()
    share = groups["y"].mean()
    pull = critical_value(0.05) ** 2 / n
    center = share + pull / 2
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    limits = {"low": (center - half) / (1 + pull), "high": (center + half) / (1 + pull)}
    return pd.DataFrame({"units": n, "prob": groups["prob"].mean(), "share": share, **limits})


def calibration(prob: Array, y: Array) -> str:
    """Observed shares against fitted probabilities, above a histogram of the probabilities."""
    groups = calibration_groups(prob, y)
    top = min(1.0, 1.05 * max(groups["high"].max(), np.quantile(prob, 0.99)))

    def draw(figure: Figure) -> None:
        main, below = figure.subplots(2, sharex=True, height_ratios=[6, 1])
        main.plot([0, top], [0, top], color=_GRAY, linewidth=0.8, linestyle="--")
        main.vlines(groups["prob"], groups["low"], groups["high"], color=_BLUE, linewidth=1)
        main.plot(groups["prob"], groups["share"], "o", color=_BLUE, markersize=4.5)
        main.set_ylabel("Observed share")
        main.tick_params(bottom=False)
        below.hist(prob, bins=40, range=(0, top), color=_GRAY)
        below.set(xlabel="Fitted probability", yticks=[])
        below.spines["left"].set_visible(False)

    return drawn(draw, (3.3, 3.6))


def scatter(fitted: Array, observed: Array) -> str:
    def draw(figure: Figure) -> None:
        ax = figure.subplots()
        many = len(fitted) > 1500
        ax.scatter(
            fitted, observed, s=4 if many else 10, color=_BLUE, alpha=0.45, linewidth=0, rasterized=many
        )
        ax.axline((float(np.nanmean(fitted)),) * 2, slope=1, color=_GRAY, linewidth=0.8, linestyle="--")
        ax.set(xlabel="Fitted", ylabel="Observed")

    return drawn(draw, (4.4, 3.9))
