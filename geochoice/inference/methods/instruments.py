"""The instruments of the GMM estimators: the regressors and their spatial lags."""

from __future__ import annotations

import numpy as np

from geochoice._errors import InputError, Message, Option
from geochoice._options import require_memory
from geochoice._typing import Array
from geochoice.latent.autoregressive import Process


def independent_columns(columns: Array, seen: Array) -> Array:
    """Orthonormal columns with the same span on the rows that have an outcome, and zero on the others."""
    columns = columns * seen[:, None]
    _, values, vectors = np.linalg.svd(np.linalg.qr(columns, mode="r"), full_matrices=False)
    rank = np.count_nonzero(values > 1e-7 * values[0])
    return columns @ (vectors[:rank].T / values[:rank])


def instruments(process: Process, x: Array, seen: Array, order: int) -> Array:
    """A basis of [X, WX, W²X, …] for each weights matrix, and with two lags also of [WW₂X, …], up to ``order``."""
    count = x.shape[1] * (1 + order * (len(process.weights) + (len(process.lags) == 2)))
    advice = Message("Use fewer ", Option("instrument_lags"), ".")
    require_memory(8.0 * count * (4 * len(x) + 4 * count), f"The {count:,} instruments", advice)
    blocks = [x]
    weights = [w * bound for w, bound in zip(process.weights, process.bounds, strict=True)]
    chains = [(w, x, order) for w in weights]
    if len(process.lags) == 2:
        chains += [(weights[0], weights[1] @ x, order - 1)]
    for w, block, length in chains:
        for _ in range(length):
            blocks.append(block := w @ block)
    basis = independent_columns(np.hstack(blocks), seen)
    needed = x.shape[1] + len(weights)
    if basis.shape[1] < needed:
        raise InputError(
            f"The regressors and their lags give {basis.shape[1]} independent instruments for {needed} parameters. "
            "Add a regressor that varies among neighbors, raise ",
            Option("instrument_lags"),
            ", or use a probit with ",
            Option("method", "ml"),
            ".",
        )
    return basis
