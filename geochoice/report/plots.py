"""The report's plots, as data URLs."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geochoice._typing import Array, Axes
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
    "svg.hashsalt": "geochoice",  # the same ids in each run
}
_MOST_GROUPS = 10  # deciles, as in the test of Hosmer and Lemeshow
_LEAST_IN_GROUP = 15  # with fewer units, a group's interval covers half of the plot
_MOST_VECTOR_POINTS = 1500  # more are drawn small and as one image, which keeps the page light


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


def map_picture(draw: Callable[[Axes], object]) -> str:
    """A static map, as a PNG that is as wide as a page."""
    from matplotlib import style
    from matplotlib.figure import Figure

    file = io.BytesIO()
    with style.context("default"):
        figure = Figure(figsize=(8.5, 8))
        draw(figure.subplots())
        figure.savefig(file, format="png", dpi=170, bbox_inches="tight")
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def calibration_groups(prob: Array, y: Array, weights: Array | None = None) -> pd.DataFrame:
    """Groups of about equal size: their mean ``prob``, ``share`` of ones, and Wilson's ``low`` and ``high``.

    With sampling ``weights`` the means are weighted, and the intervals rest on Kish's effective size.
    """
    units = pd.DataFrame({"prob": prob, "y": y, "weight": 1.0 if weights is None else weights}).dropna()
    group_count = np.clip(len(units) // _LEAST_IN_GROUP, 2, _MOST_GROUPS)
    midrank = units["prob"].rank() - 0.5  # tied units have one rank, and so stay together
    group = np.floor(group_count * midrank / len(units))
    total = units["weight"].groupby(group).sum()
    means = units.mul(units["weight"], axis=0).groupby(group).sum().div(total, axis=0)
    low, high = _wilson_interval(means["y"], total / means["weight"])
    sizes = units.groupby(group).size()
    return pd.DataFrame(
        {"units": sizes, "prob": means["prob"], "share": means["y"], "low": low, "high": high}
    )


def _wilson_interval(share: pd.Series, trials: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The 95% score interval of a binomial proportion."""
    z_squared = critical_value(0.05) ** 2
    center = share + z_squared / (2 * trials)
    half_width = np.sqrt(z_squared * (share * (1 - share) / trials + z_squared / (4 * trials**2)))
    denominator = 1 + z_squared / trials
    return (center - half_width) / denominator, (center + half_width) / denominator


def calibration(prob: Array, y: Array, weights: Array | None = None) -> str:
    """Observed shares against fitted probabilities, above a histogram of the probabilities."""
    groups = calibration_groups(prob, y, weights)
    highest = max(groups["high"].max(), np.quantile(prob, 0.99))  # a rare outcome fills the axes too
    top = min(1.0, 1.05 * highest)

    def draw(figure: Figure) -> None:
        main, below = figure.subplots(2, sharex=True, height_ratios=[6, 1])
        main.plot([0, top], [0, top], color=_GRAY, linewidth=0.8, linestyle="--")
        main.vlines(groups["prob"], groups["low"], groups["high"], color=_BLUE, linewidth=1)
        main.plot(groups["prob"], groups["share"], "o", color=_BLUE, markersize=4.5)
        main.set_ylabel("Observed share")
        main.tick_params(bottom=False)
        below.hist(prob, bins=40, range=(0, top), weights=weights, color=_GRAY)
        below.set(xlabel="Fitted probability", yticks=[])
        below.spines["left"].set_visible(False)

    return drawn(draw, inches=(3.3, 3.6))


def scatter(fitted: Array, observed: Array) -> str:
    """Observed against fitted values, with the diagonal."""

    def draw(figure: Figure) -> None:
        ax = figure.subplots()
        crowded = len(fitted) > _MOST_VECTOR_POINTS
        size = 4 if crowded else 10
        ax.scatter(fitted, observed, s=size, color=_BLUE, alpha=0.45, linewidth=0, rasterized=crowded)
        center = float(np.nanmean(fitted))
        ax.axline((center, center), slope=1, color=_GRAY, linewidth=0.8, linestyle="--")
        ax.set(xlabel="Fitted", ylabel="Observed")

    return drawn(draw, inches=(4.4, 3.9))
