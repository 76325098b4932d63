"""The bootstrap, on whichever joblib backend is active."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geochoice._errors import EstimationError, Option
from geochoice._options import progress_bar, require_memory
from geochoice._typing import Array
from geochoice.inference.estimate import Estimate
from geochoice.linalg import serial_blas

# The shares of draws with no estimate that bring a warning, and an error. Both are rules of thumb.
_FAILURES_TO_WARN = 0.05
_FAILURES_TO_REFUSE = 0.5
# A worker analyzes the sparse pattern again for each task, so it gets only enough to balance the load.
_TASKS_PER_WORKER = 4
_BYTES_PER_DRAW = 250  # the headers of two arrays: its batch and its estimates
_COPIES = 2  # of its estimates


class Draw(NamedTuple):
    """One refit.

    Attributes
    ----------
    at_bound
        Whether a parameter is at or past an end of its range.
    extras
        Whatever else is to be averaged over the draws.
    """

    params: Array
    converged: bool = True
    at_bound: bool = False
    extras: Array = np.zeros(0)

    @property
    def has_estimate(self) -> bool:
        """A search that stalled has no estimate. One at a bound has, and is the far tail of the others."""
        return bool((self.converged or self.at_bound) and np.isfinite(self.params).all())


#: Draws outcomes with the generator and refits, or raises EstimationError. A bare array stands for a draw
#: that converged. It must pickle, and keep nothing from one call to the next.
Replicate = Callable[[np.random.Generator], Draw | Array]


def bootstrapped(
    estimate: Estimate, replicate: Replicate, draws: int, seed: int, n_jobs: int | None = None
) -> Estimate:
    """The estimate with the covariance of its parametric replicates. See ``replicated`` for the arguments."""
    estimate, _ = replicated(
        estimate, replicate, draws, seed, n_jobs, "parametric bootstrap", with_bias=False
    )
    return estimate


def replicated(
    estimate: Estimate,
    replicate: Replicate,
    draws: int,
    seed: int,
    n_jobs: int | None,
    kind: str,
    *,
    with_bias: bool,
) -> tuple[Estimate, Array]:
    """The estimate with bootstrap errors, and the mean of the draws' ``extras``.

    Parameters
    ----------
    replicate, draws
        What makes one draw, and how many to make. Those with no estimate are left out.
    seed
        Each draw has its own generator, from this and its number.
    n_jobs
        Workers of joblib's active backend. The result does not depend on it.
    kind
        The bootstrap's name, for the summary.
    with_bias
        Whether to take the mean squared deviation from the estimate, and not the draws' covariance.
    """
    draw_size = _BYTES_PER_DRAW + _COPIES * estimate.params.nbytes
    require_memory(draws * draw_size, f"Keeping {draws:,} bootstrap draws", "Ask for fewer.")
    rows = []
    extras_total = np.zeros(())
    for draw in _successful_draws(replicate, draws, seed, n_jobs):
        rows.append(draw.params - estimate.params)
        extras_total = extras_total + draw.extras
    deviations = np.array(rows)
    n_successful = len(deviations)
    warnings = [*estimate.warnings, *_check_failures(n_successful, draws)]
    if with_bias:
        squares = deviations.T @ deviations
        cov = squares / n_successful
    else:
        cov = np.atleast_2d(np.cov(deviations, rowvar=False))
    cov_type = f"{kind}, {n_successful:,} draws, seed {seed}"
    return replace(estimate, cov=cov, cov_type=cov_type, warnings=warnings), extras_total / n_successful


def _check_failures(n_successful: int, draws: int) -> list[str]:
    """A warning if many draws have no estimate, and an error if most have none."""
    n_failed = draws - n_successful
    failed = f"{n_failed:,} of the {draws:,} bootstrap draws have no estimate"
    cause = "A rare outcome or category is the usual cause."
    if n_successful < 2 or n_failed > _FAILURES_TO_REFUSE * draws:
        raise EstimationError(f"{failed}. {cause} Use another ", Option("cov"), ".")
    if n_failed > _FAILURES_TO_WARN * draws:
        return [f"{failed} and are left out, so the standard errors may be too small. {cause}"]
    return []


def _successful_draws(replicate: Replicate, draws: int, seed: int, n_jobs: int | None) -> Iterator[Draw]:
    """The draws that have an estimate, in order."""
    from joblib import Parallel, delayed, effective_n_jobs

    n_workers = effective_n_jobs(n_jobs)
    n_batches = draws if n_workers == 1 else min(draws, _TASKS_PER_WORKER * n_workers)
    batches = np.array_split(np.arange(draws), n_batches)
    try:
        pool = Parallel(n_jobs, return_as="generator")
    except ValueError:  # this backend returns everything at once
        pool = Parallel(n_jobs)
    with serial_blas(), progress_bar("Bootstrapping", total=draws, unit=" draws") as bar:
        results = pool(delayed(_run_batch)(replicate, seed, batch) for batch in batches)
        for batch, successful in zip(batches, results, strict=True):
            yield from successful
            bar.update(len(batch))


def _run_batch(replicate: Replicate, seed: int, numbers: Array) -> list[Draw]:
    """Of the draws with these numbers, those that have an estimate."""
    successful = []
    for number in numbers:
        try:
            with serial_blas():
                result = replicate(np.random.default_rng([seed, int(number)]))
        except (EstimationError, np.linalg.LinAlgError):
            continue
        draw = result if isinstance(result, Draw) else Draw(result)
        if draw.has_estimate:
            successful.append(draw)
    return successful
