"""The user's choice of covariance, as checked numbers and arrays on the rows of the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import Advice, InputError, Option, check_choice, listing, warn
from geochoice._typing import Array, Sparse
from geochoice.formula.columns import blanks_as_missing, require_columns
from geochoice.geometry.shapes import has_geometry, metric_coordinates
from geochoice.values.ids import id_codes
from geochoice.weights._checks import argument, check_count, check_distance, short_length_note

KINDS = ("hac", "robust", "cluster", "bootstrap")
DRAWS = 200
SEED = 0


@dataclass
class CovarianceRequest:
    """What the standard errors are to rest on.

    Attributes
    ----------
    kind
        One of ``KINDS``, or None for the estimator's own information matrix.
    graphs, coordinates, bandwidth, unit
        For a spatial HAC. The bandwidth is in ``unit`` where there are coordinates, and otherwise in links.
    groups
        Each row's cluster, numbered from 0.
    """

    kind: str | None
    graphs: list[Sparse] = field(default_factory=list)
    coordinates: Array | None = None
    bandwidth: float | None = None
    unit: str = "m"
    groups: Array | None = None
    draws: int = DRAWS
    seed: int = SEED
    n_jobs: int | None = None


def covariance_request(
    cov: str | None,
    frame: pd.DataFrame,
    kept: Array,
    graphs: Sequence[Sparse],
    *,
    default: str | None,
    bandwidth: float | None = None,
    groups: Any = None,
    draws: int = DRAWS,
    seed: int = SEED,
    n_jobs: int | None = None,
) -> CovarianceRequest:
    """Check the options, and refuse those that the chosen kind would ignore.

    Parameters
    ----------
    cov, default
        One of ``KINDS``. If it is None, ``groups`` means clusters, ``bandwidth`` a HAC, and otherwise
        ``default`` holds.
    frame, kept, graphs
        A row per unit, which of them are in the fit, and the model's weights among those.
    bandwidth
        The reach of a HAC: in meters, or with no geometry in links.
    groups
        The column that holds each unit's cluster, or the clusters themselves.
    draws, seed, n_jobs
        For a bootstrap: the number of refits, their seed, and the number of processes.
    """
    kind: str | None
    if cov is not None:
        check_choice("cov", cov, KINDS)
        kind = cov
    elif groups is not None:
        kind = "cluster"
    elif bandwidth is not None:
        kind = "hac"
    else:
        kind = default
    for name, given, owner in (
        ("bandwidth", bandwidth is not None, "hac"),
        ("groups", groups is not None, "cluster"),
        ("draws", draws != DRAWS, "bootstrap"),
        ("seed", seed != SEED, "bootstrap"),
        ("n_jobs", n_jobs is not None, "bootstrap"),
    ):
        if given and kind != owner:
            raise InputError(
                argument(name),
                " applies only to ",
                Option("cov", owner),
                ". Ask for that, or leave ",
                argument(name),
                " out.",
            )
    request = CovarianceRequest(kind, list(graphs))
    if kind == "cluster":
        request.groups = _group_codes(groups, frame, kept)
    if kind == "bootstrap":
        request.draws = check_count("draws", draws, 2)
        request.seed = check_count("seed", seed, 0)
        if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
            raise InputError(
                argument("n_jobs"), f" must be a number of processes, or -1 for all cores, not {n_jobs!r}."
            )
        request.n_jobs = n_jobs
    if kind == "hac" or (kind == "bootstrap" and graphs):
        _locate(request, frame, kept, bandwidth)
    return request


def _locate(request: CovarianceRequest, frame: pd.DataFrame, kept: Array, bandwidth: float | None) -> None:
    """Give the request the units' places if there are any, and the bandwidth in the unit that then applies."""
    xy = metric_coordinates(frame.geometry[kept]) if has_geometry(frame) else None
    if xy is not None and np.isfinite(xy).any():
        request.coordinates = xy
        request.unit = "layer units" if frame.crs is None else "m"
        if bandwidth is not None:
            request.bandwidth = check_distance("bandwidth", bandwidth, frame.geometry)
            note = short_length_note(
                "bandwidth", request.bandwidth, xy, "errors that take most units as independent"
            )
            if note:
                warn(note)
    elif not request.graphs:
        raise InputError(
            Option("cov", "hac"),
            " needs to know which units are near each other, but the data has no geometry and the "
            "model has no weights. ",
            Advice("Pass a GeoDataFrame", "Add geometry with --join and --on"),
            ", or use ",
            Option("cov", "cluster"),
            " with ",
            argument("groups"),
            ".",
        )
    elif bandwidth is not None:
        request.bandwidth = check_count("With no geometry, bandwidth counts links, so it", bandwidth)


def _group_codes(groups: Any, frame: pd.DataFrame, kept: Array) -> Array:
    if groups is None:
        raise InputError(
            Option("cov", "cluster"),
            " needs ",
            argument("groups"),
            ": the name of the column that holds each unit's cluster.",
        )
    if isinstance(groups, str):
        require_columns(frame, [groups])
        column = frame[groups]
    elif isinstance(groups, pd.Series):
        if not (groups.index.equals(frame.index) or groups.index.is_unique):
            raise InputError("groups is matched to the rows by label, but its index has repeated labels.")
        column = groups.reindex(frame.index)
    elif np.shape(groups) == (len(frame),):
        column = pd.Series(np.asarray(groups, object), frame.index)
    else:
        raise InputError(f"groups must name one column, or hold a value for each of the {len(frame):,} rows.")
    codes, levels = id_codes(blanks_as_missing(column[kept]), sort=False)
    missing = codes < 0
    if missing.any():
        raise InputError(
            argument("groups"),
            f" is missing for {missing.sum():,} rows ({listing(frame.index[kept][missing])}). "
            "Give them a cluster, or leave them out.",
        )
    if len(levels) < 2:
        raise InputError(
            argument("groups"), f" has only one value ({listing(levels)}), but clustered errors need many."
        )
    return codes
