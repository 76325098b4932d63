"""Pictures of what matters, and of why units have their predictions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from geochoice._typing import Axes

# Sizes and colors are chosen by eye.
_WIDTH = 6.4  # inches
_ROW_HEIGHT = 0.36
_MARGIN_HEIGHT = 1.3
_RAISES = "#b2182b"
_LOWERS = "#2166ac"
_NEUTRAL = "#4d4d4d"
_PALE = "#c8c8c8"


def draw_importance(table: pd.DataFrame, labels: Mapping[str, str], ax: Axes | None) -> Axes:
    """A bar for each row's ``loss``, with its 95% interval, and a mark for ``alone``."""
    ax = _rows_named(table.index, labels, ax)
    rows = np.arange(len(table))
    ax.barh(rows, table["loss"], 0.62, color=_LOWERS, label="lost without it")
    ax.errorbar(table["loss"], rows, xerr=1.96 * table["loss_se"], fmt="none", ecolor="black", linewidth=1)
    ax.plot(table["alone"], rows, "o", color=_NEUTRAL, fillstyle="none", label="gained by it alone")
    ax.axvline(0, color=_NEUTRAL, linewidth=0.8)
    ax.set_xlabel("Log loss per unit")
    _legend_above(ax)
    return ax


def draw_contributions(
    parts: pd.DataFrame, predicted: str, labels: Mapping[str, str], ax: Axes | None
) -> Axes:
    """The range of each column of contributions over the units, the largest on average first."""
    parts = parts[parts.abs().mean().sort_values(ascending=False, kind="stable").index]
    ax = _rows_named(parts.columns, labels, ax)
    rows = np.arange(parts.shape[1])
    low, lower_quartile, median, upper_quartile, high = parts.quantile(
        [0.05, 0.25, 0.5, 0.75, 0.95]
    ).to_numpy()
    ax.barh(rows, high - low, 0.62, low, color=_PALE, label="nine units in ten")
    ax.barh(
        rows, upper_quartile - lower_quartile, 0.62, lower_quartile, color=_LOWERS, label="half of the units"
    )
    ax.plot(median, rows, "|", color="black", markersize=14, label="median")
    ax.axvline(0, color=_NEUTRAL, linewidth=0.8)
    ax.set_xlabel(f"Contribution to the {predicted}", parse_math=False)
    _legend_above(ax)
    return ax


def draw_steps(
    base: float, parts: pd.Series, predicted: str, labels: Mapping[str, str], ax: Axes | None
) -> Axes:
    """One unit's way from the ``base`` to its prediction, the largest step first."""
    parts = parts.iloc[np.argsort(-parts.abs().to_numpy(), kind="stable")]
    ax = _rows_named(["a typical unit", *parts.index, f"unit {parts.name}"], labels, ax)
    steps = parts.to_numpy(float)
    levels = base + np.r_[0, np.cumsum(steps)]
    rows = np.arange(1, len(steps) + 1)
    last_row = len(steps) + 1
    ax.barh(rows, steps, 0.62, levels[:-1], color=np.where(steps > 0, _RAISES, _LOWERS))
    ax.vlines(levels, np.r_[0, rows], np.r_[rows, last_row], color=_NEUTRAL, linewidth=0.6)
    ax.plot(levels[[0, -1]], [0, last_row], "o", color=_NEUTRAL)
    texts = [f"{base:.3g}", *(f"{step:+.2g}" for step in steps), f"{levels[-1]:.3g}"]
    ends = [base, *np.maximum(levels[:-1], levels[1:]), levels[-1]]
    for row, (text, end) in enumerate(zip(texts, ends, strict=True)):
        ax.annotate(text, (end, row), (6, 0), textcoords="offset points", va="center")
    ax.margins(x=0.15)
    ax.set_xlabel(predicted[0].upper() + predicted[1:], parse_math=False)
    return ax


def _rows_named(names: Iterable[str], labels: Mapping[str, str], ax: Axes | None) -> Axes:
    """Axes with a row for each name, from the top down."""
    import matplotlib.pyplot as plt

    texts = [labels.get(name, str(name)) for name in names]
    if ax is None:
        _, ax = plt.subplots(
            figsize=(_WIDTH, _MARGIN_HEIGHT + _ROW_HEIGHT * len(texts)), layout="constrained"
        )
    ax.use_sticky_edges = False
    ax.set_yticks(range(len(texts)), texts, parse_math=False)
    ax.set_ylim(len(texts) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    return ax


def _legend_above(ax: Axes) -> None:
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, borderaxespad=0)
