"""Linear models for areas observed over several periods."""

from __future__ import annotations

from typing import Literal

import pandas as pd

from geochoice._errors import InputError, check_choice, listing, warn
from geochoice._options import progress_bar
from geochoice._typing import GraphLike
from geochoice.design.panel.areas import panel_design
from geochoice.inference.panel.car import fit_car
from geochoice.inference.panel.clustered import fit_clustered
from geochoice.inference.panel.search import Settings
from geochoice.results._panel import CarResult, panel_arrays
from geochoice.results._panel_clusters import ClusteredResult
from geochoice.weights._checks import check_count


def clustered_effects(
    formula: str,
    data: pd.DataFrame,
    *,
    unit: str,
    time: str,
    graph: GraphLike,
    search: Literal["forward", "backward"] = "forward",
    criterion: Literal["loo", "bic", "border"] = "loo",
    contiguous: bool = True,
    n_clusters: int | None = None,
    period_effects: bool = False,
    areas: pd.DataFrame | None = None,
) -> ClusteredResult:
    """y[i, t] = x[i, t] β + u[cluster of i] + v[i, t], with the clusters found by a stepwise search.

    The spatially clustered fixed-effects model of Yoshida and Shichijo. The effects take the place of the
    intercept. Regressors may be time-invariant.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x1 + np.log(x2)"``.
    data : GeoDataFrame or DataFrame
        One row per area and period, in any order; see `wide_to_long`. The panel may be unbalanced.
    unit, time : str
        The columns, or index levels, that name the area and the period.
    graph : Graph, W, sparse matrix or str
        Labelled by the values of ``unit``, or text such as ``"queen"``. A matrix follows the rows of
        ``areas``, or else the sorted units. Weights and directions are ignored: any link makes neighbors.
    search : {"forward", "backward"}
        Start from one cluster and split, or from one cluster per area and merge. ``"border"`` always merges.
    criterion : {"loo", "bic", "border"}
        ``"loo"``, the paper's leave-one-out error, finds far more clusters than there are. ``"bic"``,
        N log(RSS / N) + 2 log N per cluster, comes close on small maps. ``"border"`` also charges for the
        length of the borders, and is the most accurate on maps of any size.
    contiguous : bool
        Whether each cluster must be connected. In the paper a split may cut a cluster in two.
    n_clusters : int, optional
        Find this many clusters by least squares, with the charge for borders under ``"border"``.
    period_effects : bool
        Add a dummy for each period but the first.
    areas : GeoDataFrame, optional
        One row per area, with a column ``unit`` or indexed by it: geometry for a plain ``data``.

    Returns
    -------
    ClusteredResult
        Its errors take the clusters as given; its ``bootstrap`` allows for the search.

    See Also
    --------
    car_effects : Effects that vary smoothly over the map.

    Examples
    --------
    >>> import geochoice as gc
    >>> data = gc.simulate.panel(side=8, periods=4)  # simulated, with three clusters
    >>> fit = gc.clustered_effects("y ~ x", data, unit="unit", time="period", graph="rook", criterion="border")
    >>> fit.n_clusters
    3
    """
    check_choice("search", search, ["forward", "backward"])
    check_choice("criterion", criterion, ["loo", "bic", "border"])
    check_choice("contiguous", contiguous, [True, False])
    if n_clusters is not None:
        n_clusters = check_count("n_clusters", n_clusters)
    design = panel_design(formula, data, unit, time, graph, areas, period_effects, fixed=True)
    settings = Settings(search, criterion, contiguous, n_clusters)
    panel = panel_arrays(design, design.slopes)
    with progress_bar("Searching for clusters") as bar:
        clustering = fit_clustered(panel, settings, bar.update)
    if settings.leave_one_out and clustering.unscored.any():
        unscored_units = design.units[panel.area[clustering.unscored]].unique()
        note = (
            f"{clustering.unscored.sum():,} rows, of {listing(unscored_units)}, cannot be predicted from the others "
            "and are left out of the leave-one-out error. An island with too few periods, or a level seen only "
            "once, has that effect."
        )
        design.notes.append(note)
        warn(note)
    return ClusteredResult(design, clustering, settings)


def car_effects(
    formula: str,
    data: pd.DataFrame,
    *,
    unit: str,
    time: str,
    graph: GraphLike,
    period_effects: bool = False,
    areas: pd.DataFrame | None = None,
) -> CarResult:
    """y[i, t] = x[i, t] β + u[i] + v[i, t], u ~ N(0, σu² (I − λC)⁻¹), by maximum likelihood.

    The spatially correlated random-effects model of Yoshida and Shichijo. C is the binary adjacency of the
    areas, so each effect is expected at λ times the sum of its neighbors'. The effects must be
    uncorrelated with the regressors.

    Parameters
    ----------
    formula, data, unit, time, graph, period_effects, areas
        As in `clustered_effects`.

    Returns
    -------
    CarResult
        ``params`` ends with ``lambda``, ``sigma2_u`` and ``sigma2_v``. Each area's ``effect`` and
        ``effect_se`` are the mean and standard deviation of u given the data, at the estimates.

    Examples
    --------
    >>> import geochoice as gc
    >>> data = gc.simulate.panel(side=10, effects="car")  # simulated
    >>> list(gc.car_effects("y ~ x", data, unit="unit", time="period", graph="rook").params.index)
    ['Intercept', 'x', 'lambda', 'sigma2_u', 'sigma2_v']
    """
    design = panel_design(formula, data, unit, time, graph, areas, period_effects, fixed=False)
    taken = {"lambda", "sigma2_u", "sigma2_v"}.intersection(design.names)
    if taken:
        raise InputError(
            f"The regressor {listing(sorted(taken))} has the name of a parameter. Rename the column."
        )
    panel = panel_arrays(design, range(len(design.names)))
    with progress_bar("Maximizing the likelihood") as bar:
        fit = fit_car(panel, bar.update)
    return CarResult(design, fit)
