"""The instruments of the GMM estimators: the regressors and their spatial lags."""

from __future__ import annotations

import numpy as np

from geochoice._errors import InputError, Message, Option
from geochoice._options import require_memory
from geochoice._typing import Array, Sparse
from geochoice.latent.autoregressive import Process

_RANK_TOLERANCE = 1e-7  # of a singular value to the largest; a safety margin above rounding error
_BYTES_PER_ENTRY = 4 * 8  # about four copies of the instruments, and of their cross-product, are held at once


def independent_columns(columns: Array, observed: Array) -> Array:
    """Orthonormal columns with the same span on the ``observed`` rows, and zero on the others."""
    columns = columns * observed[:, None]
    triangle = np.linalg.qr(columns, mode="r")
    _, singular_values, right_vectors = np.linalg.svd(triangle, full_matrices=False)
    rank = np.count_nonzero(singular_values > _RANK_TOLERANCE * singular_values[0])
    return columns @ (right_vectors[:rank].T / singular_values[:rank])


def instruments(process: Process, x: Array, observed: Array, order: int) -> Array:
    """An orthonormal basis of X and [WX, W²X, …] for each weights matrix; with two lags also of [WW₂X, …].

    Parameters
    ----------
    observed
        The rows that have an outcome. The others are lagged too, but are zero in the result.
    order
        The highest number of weights matrices in a product.
    """
    has_two_lags = len(process.lags) == 2
    n_series = len(process.weights) + 1 if has_two_lags else len(process.weights)
    n_columns = x.shape[1] * (1 + order * n_series)
    require_memory(
        _BYTES_PER_ENTRY * n_columns * (len(x) + n_columns),
        f"The {n_columns:,} instruments",
        Message("Use fewer ", Option("instrument_lags"), "."),
    )

    # Each matrix is scaled to a spectral radius of one, so that its powers stay of like size.
    weights = [w * bound for w, bound in zip(process.weights, process.bounds, strict=True)]
    blocks = [x]
    for w in weights:
        blocks += _repeated_lags(w, x, order)
    if has_two_lags:
        blocks += _repeated_lags(weights[0], weights[1] @ x, order - 1)
    basis = independent_columns(np.hstack(blocks), observed)

    n_params = x.shape[1] + len(weights)
    if basis.shape[1] < n_params:
        raise InputError(
            f"The regressors and their lags give {basis.shape[1]} independent instruments for {n_params} parameters. "
            "Add a regressor that varies among neighbors, raise ",
            Option("instrument_lags"),
            ", or use a probit with ",
            Option("method", "ml"),
            ".",
        )
    return basis


def _repeated_lags(w: Sparse, x: Array, order: int) -> list[Array]:
    """WX, W²X, and so on up to that power."""
    lags = []
    for _ in range(order):
        x = w @ x
        lags.append(x)
    return lags
