"""Why a unit has its prediction.

A unit's index is split into a part for each source, each measured from its mean over the units. The prediction then
goes from that of the mean index to the unit's own along a straight line, on which all parts grow together, and each
source gets what its part adds on the way (Aumann and Shapley, "Values of Non-Atomic Games"). So no order of the terms
enters.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import cache

import numpy as np
import pandas as pd

from geochoice._errors import GeochoiceError, withheld
from geochoice._typing import Array
from geochoice.design.sampling import mean_weights
from geochoice.formula.regressors import Term
from geochoice.inference.likelihood.propagation import Posterior
from geochoice.inference.prediction.surface import Block, Link, Surface
from geochoice.latent.component import Component
from geochoice.post.explaining.frames import output_position, unit_frame
from geochoice.post.explaining.sources import Sources
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.selection import on_all_rows

_NODES = 12  # of the quadrature along the line; over six standard deviations, a probit's is off by under 1e-6


def explain(fitted: Fitted, on: Hashable | None) -> pd.DataFrame:
    """See ``ChoiceResult.explain``."""
    output = output_position(fitted, on)
    return unit_frame(fitted, contributions(fitted), output)


def reasons(fitted: Fitted) -> pd.DataFrame | None:
    """The contributions without the base, for a map: for classes, those to each unit's most likely class.

    None if the fit has none.
    """
    try:
        with withheld():
            _, *parts = contributions(fitted).items()
    except GeochoiceError:
        return None
    units = np.arange(len(fitted.y))
    outputs = 0 if fitted.classes is None else fitted.surface(fitted.kinds[-1]).values.argmax(axis=1)
    columns = {
        name: on_all_rows(fitted.shown(values[units, outputs]), fitted.design.kept) for name, values in parts
    }
    return pd.DataFrame(columns, fitted.design.frame.index) if columns else None


def contributions(fitted: Fitted) -> dict[str, Array]:
    """The base and then each source's contribution, shaped (units, outputs). They add up to the predictions."""
    sources = Sources(fitted, "explain")
    surface = fitted.surface(fitted.kinds[-1])
    parts = _index_parts(fitted, sources, surface)
    start = np.broadcast_to(mean_weights(fitted.observations) @ surface.mean, surface.mean.shape)
    link = surface.link.typical()
    base = link(start)
    found = _along_line(link, start, surface.mean, parts)

    # Some units are better known from their surroundings than others, which moves a prediction too.
    informants = [sources.neighbors] if sources.neighbors in parts else _informants(fitted, sources)
    from_variance = surface.values - link(surface.mean)
    for name in informants:
        found[name] += from_variance / len(informants)
    return {sources.base: base} | found


def _informants(fitted: Fitted, sources: Sources) -> list[str]:
    """The owners of the components that the data showed."""
    latent_fits = [part for part in fitted.parts.values() if isinstance(part, LatentFit)]
    return sources.of_components(c for part in latent_fits for c in part.solution.system.components)


def _index_parts(fitted: Fitted, sources: Sources, surface: Surface) -> dict[str, Array]:
    """Each source's part of the indexes, less its mean, shaped (units, indexes)."""
    has_neighbors = sources.design.weights.first is not None
    names = list(sources.variables)
    if has_neighbors:
        names.append(sources.neighbors)
    names += sources.of_components(fitted.components)
    parts = {name: np.zeros(surface.mean.shape) for name in names}

    for name, columns, share in _column_shares(sources):
        lagged = [i for i, column in enumerate(columns) if column in sources.lag_of]
        durbin_columns = [sources.lag_of[columns[i]] for i in lagged]
        for block in surface.blocks:
            part = share @ block.beta[columns]
            if lagged:
                part += block.lagging @ (share[:, lagged] @ block.beta[durbin_columns])
            parts[name][:, block.indexes] += part

    for block, split in zip(surface.blocks, fitted.parts.values(), strict=False):
        for component, estimate in _effects(block, split):
            owners = sources.owners(component)
            for name in owners:
                parts[name][:, block.indexes[0]] += estimate / len(owners)

    if has_neighbors:
        parts[sources.neighbors] = surface.mean - sum(parts.values())
    weights = mean_weights(fitted.observations)
    return {name: part - weights @ part for name, part in parts.items()}


def _column_shares(sources: Sources) -> Iterator[tuple[str, list[int], Array]]:
    """A variable, a term's columns, and the variable's share of them. A term's shares add up to its columns.

    In a term of several variables each gets the mean of what it adds first, to a unit with typical values, and
    what it adds last. They share the rest equally. For up to three variables, that is the Shapley value.
    """
    x = sources.design.x
    joint = [term for term in sources.terms if len(term.variables) > 1]
    joint_columns = [j for term in joint for j in term.columns]

    @cache
    def joint_at_typical(variables: frozenset[str]) -> Array:
        return sources.columns_at_typical(variables)[:, joint_columns]

    def at_typical(term: Term, variables: set[str]) -> Array:
        return joint_at_typical(frozenset(variables))[:, [joint_columns.index(j) for j in term.columns]]

    for term in sources.terms:
        actual = x[:, term.columns]
        if len(term.variables) == 1:
            yield term.variables[0], term.columns, actual
        if len(term.variables) <= 1:
            continue
        everything = set(term.variables)
        typical = at_typical(term, everything)
        shares = []
        for name in term.variables:
            added_first = at_typical(term, everything - {name}) - typical
            added_last = actual - at_typical(term, {name})
            shares.append((added_first + added_last) / 2)
        defined = np.where(np.isfinite(shares).all(axis=0), shares, 0)
        rest = actual - np.where(np.isfinite(typical), typical, actual.mean(axis=0)) - defined.sum(axis=0)
        for name, share in zip(term.variables, defined, strict=True):
            yield name, term.columns, share + rest / len(defined)


def _effects(block: Block, split: Fitted) -> Iterator[tuple[Component, Array]]:
    """Each component that the data showed, with each unit's Kz as the block's predictions know it."""
    if not isinstance(split, LatentFit) or not split.components:
        return
    system = split.solution.system
    if block.effects is not None:  # on another layer, which has no outcomes
        for component in system.components:
            yield component, system.loadings_of(component)[0] @ block.effects.mean
    elif block.posterior is not None:
        estimates = _effects_without_own_outcome(block.posterior())
        for component, (_, estimate) in zip(system.components, estimates, strict=True):
            yield component, estimate[-system.n :]  # on another layer, the fit's own units come first


def _effects_without_own_outcome(posterior: Posterior) -> Iterator[tuple[Component, Array]]:
    """Each component that the data showed, with each unit's Kz as the other units' outcomes estimate it.

    Taking a unit's outcome away moves its y* from the posterior's mean to the cavity's, and z follows by regression.
    """
    system = posterior.prior.system
    with_units = system.pattern.matrix(posterior.covariance)[: system.n]
    step = (posterior.cavity_mean - posterior.mean) / posterior.variance
    for component, rows in zip(system.components, system.state_slices, strict=True):
        covariance = component.loadings.multiply(with_units[:, rows]).sum(axis=1)
        yield component, component.loadings @ posterior.state[rows] + covariance * step


def _along_line(link: Link, start: Array, end: Array, parts: dict[str, Array]) -> dict[str, Array]:
    """What each part adds to the predictions as the indexes go from ``start`` to ``end``.

    The quadrature's error is shared in proportion to the contributions' sizes, so that they add up exactly.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    mean_slopes = sum(
        weight / 2 * link.slopes(start + (node + 1) / 2 * (end - start))
        for node, weight in zip(nodes, weights, strict=True)
    )
    found = {name: np.einsum("uoi,ui->uo", mean_slopes, part) for name, part in parts.items()}
    error = link(end) - link(start) - sum(found.values())
    size = sum(np.abs(values) for values in found.values())
    error_per_size = np.divide(error, size, out=np.zeros(error.shape), where=size > 0)
    return {name: values + np.abs(values) * error_per_size for name, values in found.items()}
