"""One tile: the model on its core and halo, and the core's share of everything that is a sum over units.

The core's units come first. A core unit's terms depend on the units beyond the halo only through
influences that fade exponentially with the halo's width.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geochoice._errors import Message
from geochoice._typing import Array, Sparse
from geochoice.design.graphs import row_standardized
from geochoice.design.observations import Observations
from geochoice.distributed._layer.blocks import Units
from geochoice.distributed._layer.graph import Part, by_part, halo_of
from geochoice.families.binary import Binary, signs
from geochoice.families.likelihood import Likelihood
from geochoice.families.links import PROBIT
from geochoice.inference.likelihood.information import observed_information
from geochoice.inference.likelihood.propagation import TOLERANCE, Posterior, converge, matching_sites
from geochoice.latent.autoregressive import Latent, Process
from geochoice.latent.system import System
from geochoice.linalg import serial_blas
from geochoice.post.measures import score_sums
from geochoice.weights._checks import argument
from geochoice.weights._convert import link_matrix, row_numbers

_BYTES_PER_ENTRY = 50  # of a pattern with its analysis, besides 8 for each term of Q
_ADVICE = Message(
    "Use a smaller ", argument("tile_size"), ", drop hubs, or use weights with fewer neighbors."
)


class Roles(NamedTuple):
    """Which of the layer's graphs each lag uses, and which the error."""

    lags: tuple[int, ...]
    error: int | None

    def process(self, n: int, weights: Sequence[Sparse]) -> Process:
        """The process for row-standardized weights, of which a tile may have none."""
        faint = 1e-30 * link_matrix(np.arange(1), np.arange(1), n)
        weights = [w if w.nnz else faint for w in weights]
        process = Process(
            n, [weights[j] for j in self.lags], None if self.error is None else weights[self.error], _ADVICE
        )
        process.bounds = np.ones(len(process.names))
        return process


@dataclass
class Tile:
    """A core and its halo.

    Attributes
    ----------
    ids
        The units' numbers in the layer's graph: the core's, then the halo's in ascending order.
    whole
        Whether no link leaves the halo, so that the tile is exact.
    """

    units: Units
    ids: Array
    size: int
    process: Process
    whole: bool
    footprint: int

    def __sizeof__(self) -> int:
        return self.footprint

    @property
    def core(self) -> slice:
        return slice(self.size)


def assemble(*parts: Part, steps: int, starts: Array, roles: Roles) -> Tile:
    """The first part with a halo from the others.

    Every unit has the weights that it has in the whole graph, but for those on the halo's rim: their
    remaining links are scaled up to sum to one, which keeps the level of the latent mean.
    """
    own = parts[0]
    held = {part.first: part for part in parts}
    halo = halo_of(parts, steps, starts)
    size = len(own.units)
    chosen = [(own, np.arange(size)), *((held[first], rows) for first, rows in by_part(halo, starts).items())]
    ids = np.r_[own.first + np.arange(size), halo]
    order = np.argsort(ids)

    def among(matrices: Sequence[Sparse]) -> tuple[Sparse, bool]:
        pieces = [matrix[rows] for matrix, (_, rows) in zip(matrices, chosen, strict=True)]
        offsets = np.cumsum([0, *(len(rows) for _, rows in chosen)])
        focal = np.concatenate([row_numbers(piece) + at for piece, at in zip(pieces, offsets, strict=False)])
        neighbor = np.concatenate([piece.indices for piece in pieces])
        place = order[np.searchsorted(ids, neighbor, sorter=order).clip(max=len(ids) - 1)]
        inside = ids[place] == neighbor
        return link_matrix(focal[inside], place[inside], len(ids)), bool(inside.all())

    weights = [
        row_standardized(among([part.links[g] for part, _ in chosen])[0]) for g in range(len(own.links))
    ]
    whole = among([part.around for part, _ in chosen])[1]
    units = Units.joined(*(part.units.take(rows) for part, rows in chosen))
    process = roles.process(len(ids), weights)
    entries = len(process.pattern.rows) if process.names else 0
    footprint = units.__sizeof__() + entries * (_BYTES_PER_ENTRY + 8 * 3 ** len(process.names))
    return Tile(units, ids, size, process, whole, footprint + 12 * sum(w.nnz for w in weights))


@dataclass
class Pass:
    """A tile at some parameters: its units' sites, which start the next pass, and a small result."""

    ids: Array
    sites: Array
    sums: tuple[Array, ...]

    def __sizeof__(self) -> int:
        return self.ids.nbytes + self.sites.nbytes


def _posterior(tile: Tile, last: Pass | None, beta: Array, theta: Array, tolerance: float) -> Posterior:
    prior = System(tile.process).at(theta)
    index = tile.units.x @ beta
    likelihood = Likelihood(Binary(), Observations(tile.units.y))
    if last is None:
        return converge(prior, index, likelihood, tolerance=tolerance)
    sites = last.sites
    if len(last.ids) < len(tile.ids):  # the halo has grown
        sites = matching_sites(likelihood, prior.latent.solve_s(index), prior.latent.sd)
        sites[:, np.isin(tile.ids, last.ids)] = last.sites
    return converge(prior, index, likelihood, sites, tolerance=tolerance)


@serial_blas()
def newton_terms(tile: Tile, last: Pass | None, *, params: Array, transform: Array, tolerance: float) -> Pass:
    """The core's share of the score and of the observed information, in the basis ``x @ transform``."""
    process = tile.process
    core = tile.core
    k = len(transform)
    pattern = process.pattern
    posterior = _posterior(tile, last, transform @ params[:k], params[k:], tolerance=tolerance)
    in_core = ((pattern.rows < tile.size).astype(float) + (pattern.cols < tile.size)) / 2

    x = tile.units.x @ transform

    def score(at: Posterior) -> Array:
        """The core's rows of ½ ∂Q∘(Q⁻¹ − P⁻¹), added to those of the innovations times their directions."""
        prior = at.prior
        explained = in_core * (at.prior.latent.covariance - at.covariance)
        directions = np.c_[prior.whitened(x), prior.directions(at.state, at.index)]
        traces = process.precision.traces(prior.latent.theta, explained)[1] / 2
        return at.innovations[core] @ directions[core] + np.r_[np.zeros(k), traces]

    return Pass(tile.ids, posterior.sites, observed_information(posterior, x, score, units=core)[:2])


@dataclass
class Fitted:
    """The core's units at the estimate. Φ of ``marginal`` and ``conditional`` gives their probabilities."""

    numbers: Array
    y: Array
    marginal: Array
    conditional: Array
    llf: float

    def __sizeof__(self) -> int:
        return 4 * self.y.nbytes

    def sums(self) -> tuple[float, Array, Array]:
        """The log-likelihood, and the ``score_sums`` of both probabilities."""
        q = signs(self.y)
        marginal, conditional = (
            score_sums(self.y, PROBIT.cdf(z), PROBIT.log_cdf(q * z)[q != 0])
            for z in (self.marginal, self.conditional)
        )
        return self.llf, marginal, conditional


@serial_blas()
def fitted(tile: Tile, last: Pass | None, *, beta: Array, theta: Array) -> Fitted:
    core = tile.core
    units = tile.units
    marginal = conditional = index = units.x @ beta
    llf = (
        Likelihood(Binary(), Observations(units.y[core])).tilted(index[core], np.ones(tile.size)).log_z.sum()
    )
    if len(theta):
        posterior = _posterior(tile, last, beta, theta, TOLERANCE)
        latent = posterior.prior.latent
        marginal = latent.solve_s(index) / latent.sd
        conditional = posterior.cavity_mean / posterior.cavity_sd
        llf = posterior.unit_terms[core].sum() + _log_determinants(tile, latent, posterior.sites[0]) / 2
    return Fitted(units.rows.numbers[core], units.y[core], marginal[core], conditional[core], float(llf))


def _log_determinants(tile: Tile, latent: Latent, tau: Array) -> float:
    """The core's share of log|Q| − log|P|: what it adds to the rows and columns of the tiles before it."""
    pattern = tile.process.pattern
    precision = tile.process.precision(latent.theta)

    def ratio(kept: Array) -> float:
        if not kept.any():
            return 0.0
        values = precision * (kept[pattern.rows] & kept[pattern.cols])
        values[pattern.diagonal] += ~kept
        prior = pattern.log_determinant(values)
        values[pattern.diagonal] += kept * tau
        return prior - pattern.log_determinant(values)

    return ratio(tile.ids < tile.ids[0] + tile.size) - ratio(tile.ids < tile.ids[0])
