"""The bootstrap, on whichever joblib backend is active."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from geochoice._errors import EstimationError, Option
from geochoice._options import progress_bar
from geochoice._typing import Array
from geochoice.inference.estimate import Estimate
from geochoice.linalg import serial_blas


class Draw(NamedTuple):
    """One refit. ``at_bound`` says that a parameter is at or past an end of its range."""

    params: Array
    converged: bool = True
    at_bound: bool = False
    extras: Array = np.zeros(0)  # whatever else is to be averaged over the draws

    @property
    def counts(self) -> bool:
        """A search that stalled has no estimate. One at a bound has, and is the far tail of the others."""
        return bool((self.converged or self.at_bound) and np.isfinite(self.params).all())


#: Draws outcomes with the generator and refits, or raises EstimationError. A bare array stands for a draw
#: that converged. It must pickle, and keep nothing from one call to the next.
Replicate = Callable[[np.random.Generator], Draw | Array]


def bootstrapped(
    estimate: Estimate, replicate: Replicate, draws: int, seed: int, n_jobs: int | None = None
) -> Estimate:
    """The estimate with the covariance of its parametric replicates."""
    return replicated(estimate, replicate, draws, seed, n_jobs, "parametric bootstrap", with_bias=False)[0]


def replicated(
    estimate: Estimate, replicate: Replicate, draws: int, seed: int, n_jobs: int | None, kind: str, *, with_bias: bool
) -> tuple[Estimate, Array]:  # fmt: skip
    """The estimate with the errors of this ``kind`` of bootstrap, and the mean of the draws' ``extras``.

    ``with_bias`` measures the draws' spread from the estimate, not from their own mean.
    """
    found = []
    extras = np.zeros(())
    for draw in _draws(replicate, draws, seed, n_jobs):
        found.append(draw.params - estimate.params)
        extras = extras + draw.extras
    done = len(found)
    gaps = np.array(found)
    warnings = list(estimate.warnings)
    failed = f"{draws - done:,} of the {draws:,} bootstrap draws have no estimate"
    cause = "A rare outcome or category is the usual cause."
    if done < max(2, draws / 2):
        raise EstimationError(f"{failed}. {cause} Use another ", Option("cov"), ".")
    if draws - done > 0.05 * draws:
        warnings.append(f"{failed} and are left out, so the standard errors may be too small. {cause}")
    cov = gaps.T @ gaps / done if with_bias else np.atleast_2d(np.cov(gaps, rowvar=False))
    return replace(
        estimate, cov=cov, cov_type=f"{kind}, {done:,} draws, seed {seed}", warnings=warnings
    ), extras / done


def _draws(replicate: Replicate, draws: int, seed: int, n_jobs: int | None) -> Iterator[Draw]:
    """The draws that count, in order. Each has its own seed, so ``n_jobs`` changes nothing."""
    from joblib import Parallel, delayed, effective_n_jobs

    workers = effective_n_jobs(n_jobs)
    # A worker analyzes the sparse pattern again for each task, so tasks are few where they are shipped.
    batches = np.array_split(np.arange(draws), draws if workers == 1 else min(draws, 4 * workers))
    try:
        pool = Parallel(n_jobs, return_as="generator")
    except ValueError:  # this backend returns everything at once
        pool = Parallel(n_jobs)
    with serial_blas(), progress_bar("Bootstrapping", total=draws, unit=" draws") as bar:
        for i, found in enumerate(pool(delayed(_run)(replicate, seed, batch) for batch in batches)):
            yield from (draw for draw in found if draw.counts)
            bar.update(len(batches[i]))


def _run(replicate: Replicate, seed: int, numbers: Array) -> list[Draw]:
    found = []
    for number in numbers:
        with serial_blas(), suppress(EstimationError, np.linalg.LinAlgError):
            found.append(replicate(np.random.default_rng([seed, int(number)])))
    return [draw if isinstance(draw, Draw) else Draw(draw) for draw in found]
