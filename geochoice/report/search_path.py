"""The plot of a search for clusters."""

from __future__ import annotations

import pandas as pd

from geochoice._typing import Axes

# With a path this many times longer than the chosen number of clusters, or than 10, the choice would be lost in a
# corner of a linear axis.
_LOG_SCALE_FROM = 20


def draw_search_path(path: pd.DataFrame, chosen: int, criterion: str, ax: Axes | None) -> Axes:
    """The criterion against the number of clusters.

    Parameters
    ----------
    path
        As ``ClusteredResult.path``. Its last row is the chosen partition.
    chosen
        That partition's number of clusters.
    criterion
        The label of the vertical axis.
    """
    import matplotlib.pyplot as plt
    from matplotlib.ticker import MaxNLocator

    if ax is None:
        _, ax = plt.subplots(figsize=(7, 4.5), layout="constrained")
    legs = (path["action"] == "return").cumsum()  # no line is drawn where the search jumps back
    for _, leg in path.groupby(legs):
        ax.plot(leg["clusters"], leg["criterion"], color="0.8", linewidth=1, zorder=1)
    for action, steps in path.groupby("action", sort=False):
        ax.scatter(steps["clusters"], steps["criterion"], s=14, label=action)
    last = path.iloc[-1]
    label = f"chosen: {chosen:,} clusters"
    ax.scatter(last["clusters"], last["criterion"], s=130, color="none", edgecolor="black", label=label)
    ax.set(xlabel="Clusters", ylabel=criterion)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if path["clusters"].max() > _LOG_SCALE_FROM * max(chosen, 10):
        ax.set_xscale("log")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
