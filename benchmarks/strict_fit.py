"""How far the timed fits are from strict ones: ``python -m benchmarks.strict_fit [UNITS] [WORD ...]``.

A strict fit takes none of the search's shortcuts. It starts afresh, has a hundredth of the small layers' tolerance,
computes the average information at every sweep, and has a five times finer grid for the log-determinant.
The cases are those of ``benchmarks.speed`` that use the full likelihood, with at most 100,000 units or ``UNITS``.
Each is also fitted on one thread and on three, for the same bits.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import numpy as np

import geochoice as gc
from benchmarks.cases import counts, outcomes, probit, time
from benchmarks.common import REAL_DATA, print_table
from geochoice.inference.likelihood import search, warm_start
from geochoice.latent import log_determinant

_TARGET = 0.03  # standard errors


@contextmanager
def _strictly() -> Iterator[None]:
    with (
        patch.multiple(search, LARGE=np.inf, TOLERANCE=search.TOLERANCE / 100, _KEEP_INFORMATION=0),
        patch.object(warm_start, "LARGE", np.inf),
        patch.multiple(log_determinant, _GENTLE=-1, _SPACING=log_determinant._SPACING / 5),
    ):
        yield


def _fold(fit: Any) -> Any:
    """The refit without a fifth of the outcomes."""
    fitted = fit._fitted
    held_out = np.random.default_rng(0).random(len(fitted.y)) < 0.2
    return fitted.model.refit(fitted.design.without_outcomes(held_out)).description.estimate


def _rows(most_units: int, words: list[str]) -> Iterator[list[str]]:
    for case in (*probit.CASES, *outcomes.CASES, *counts.CASES, time.CASES[0]):
        if (words and not any(word in case.name for word in words)) or (
            case.real_data and not REAL_DATA.is_dir()
        ):
            continue
        n = min(*case.sizes, most_units)
        work = case.prepare(n)
        gc.options.threads = 1
        fit = work()
        fold = _fold(fit)
        with _strictly():
            strict = work()
            strict_fold = _fold(strict)
        gc.options.threads = 3
        again = work()
        same = again.params.equals(fit.params) and again.bse.equals(fit.bse)
        gaps = [
            (abs(fit.params - strict.params) / strict.bse).max(),
            np.nanmax(abs(fold.params - strict_fold.params) / np.sqrt(strict_fold.cov.diagonal())),
        ]
        errors = f"{abs(fit.bse / strict.bse - 1).max():.2%}"
        verdict = "met" if max(gaps) <= _TARGET else "MISSED"
        yield [case.name, f"{n:,}", *(f"{gap:.4f}" for gap in gaps), verdict, errors, "yes" if same else "NO"]


def main() -> None:
    warnings.simplefilter("ignore", gc.GeochoiceWarning)
    gc.options.progress = False
    sizes = [int(word) for word in sys.argv[1:] if word.isdigit()]
    words = [word for word in sys.argv[1:] if not word.isdigit()]
    print("The largest differences from a strict fit. Those of the estimates are in standard errors.\n")
    header = ["case", "units", "estimates", "a fold's", f"within {_TARGET}", "standard errors", "same bits"]
    print_table(header, _rows(min(sizes, default=100_000), words))


if __name__ == "__main__":
    main()
