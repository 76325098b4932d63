"""What comes before the spatial fit, judged on the whole layer: rank, separation and the ordinary probit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from geochoice._typing import Array
from geochoice.design.identification import LP_ROWS, Separation, check_rank, standardized, violations
from geochoice.design.observations import Observations
from geochoice.distributed._cluster import Future, Workers
from geochoice.distributed._layer.blocks import Units
from geochoice.families.binary import Binary, signs
from geochoice.formula.evaluate import Regressors, Term
from geochoice.inference.newton import Maximum, newton
from geochoice.inference.ordinary import independent_derivatives, orthonormal


class Start(NamedTuple):
    """The ordinary probit, in the orthonormal basis ``x @ transform``."""

    transform: Array
    ordinary: Maximum
    nobs: int
    ones: int


def _seen(units: Units) -> tuple[Array, Array]:
    seen = ~np.isnan(units.y)
    return units.x[seen], units.y[seen]


def _root(x: Array) -> Array:
    """A square matrix with the same cross products."""
    return np.asarray(np.linalg.qr(np.vstack([x, np.zeros((x.shape[1],) * 2)]), mode="r"))


def _moments(units: Units) -> tuple[int, int, Array, Array]:
    x, y = _seen(units)
    mean = x[:1].sum(axis=0) + (x - x[:1]).sum(axis=0) / max(len(x), 1)  # exact for a constant
    return len(y), int(y.sum()), mean, _root(x - mean)


def checked_start(workers: Workers, blocks: list[Future], regressors: Regressors) -> Start:
    """Refuse collinear terms and separation, then fit the ordinary probit."""
    counts, ones, means, roots = zip(*workers.collect(_moments, blocks), strict=True)
    n = sum(counts)
    k = len(regressors.names)
    anchor = means[int(np.argmax(counts))]
    mean = anchor + np.array(counts) @ (np.array(means) - anchor) / n
    root = _root(np.vstack([*roots, np.sqrt(counts)[:, None] * (np.array(means) - mean)]))
    # 2k made-up rows with the layer's means and cross products stand in for it.
    stand_in = mean + np.sqrt(k / n) * np.vstack([root, -root])
    check_rank(stand_in if n > k else stand_in[:n], regressors.names)
    _check_separation(workers, blocks, regressors, stand_in)
    transform = orthonormal(stand_in)[1]

    def derivatives(beta: Array) -> tuple[float, Array, Array]:
        return workers.total(_derivatives, blocks, transform=transform, beta=beta)

    return Start(transform, newton(derivatives, np.zeros(k), gain=1e-10), n, sum(ones))


def _derivatives(units: Units, *, transform: Array, beta: Array) -> tuple[float, Array, Array]:
    x, y = _seen(units)
    return independent_derivatives(x @ transform, Observations(y), Binary(), beta)


def _check_separation(workers: Workers, blocks: list[Future], regressors: Regressors, like: Array) -> None:
    """The rows that the search gathers show what the layer shows, so the usual check names the cause from them."""
    fixed = {"like": like, "most": LP_ROWS // len(blocks) + 1}
    gathered = list[Array]()

    def signed(pieces: tuple[Array, ...]) -> Array:
        rows = np.vstack(pieces)
        gathered.append(rows)
        return _signed(rows[:, :-1], rows[:, -1], like)

    def against(b: Array) -> tuple[Array, float]:
        rows, margins = zip(*workers.collect(_against, blocks, b=b, **fixed), strict=True)
        return signed(rows), max(margins)

    rows, sums = zip(*workers.collect(_telling_rows, blocks, terms=regressors.terms, **fixed), strict=True)
    if Separation(signed(rows), np.sum(sums, axis=0), against).columns():
        found = np.vstack(gathered)
        Binary().check(found[:, :-1], Observations(found[:, -1]), regressors, regressors.names)


def _signed(x: Array, y: Array, like: Array) -> Array:
    return standardized(x, like) * signs(y)[:, None]


def _telling_rows(units: Units, *, terms: list[Term], like: Array, most: int) -> tuple[Array, Array]:
    """For either outcome, rows at the extremes of each column and in each base level; and the signed rows' sum."""
    x, y = _seen(units)
    chosen = [np.arange(0, len(y), len(y) // most + 1)]
    for outcome in np.unique(y):
        alike = np.flatnonzero(y == outcome)
        own = x[alike]
        bases = [np.argmin(own[:, term.columns].any(axis=1)) for term in terms]
        chosen.append(alike[np.r_[own.argmin(axis=0), own.argmax(axis=0), bases]])
    return np.c_[x, y][np.unique(np.concatenate(chosen))], _signed(x, y, like).sum(axis=0)


def _against(units: Units, *, b: Array, like: Array, most: int) -> tuple[Array, float]:
    x, y = _seen(units)
    margin = _signed(x, y, like) @ b
    wrong = violations(margin, most)
    return np.c_[x[wrong], y[wrong]], margin.max(initial=0)
