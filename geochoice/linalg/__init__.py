"""Factor, solve and selected inverse of sparse symmetric positive definite matrices."""

from geochoice.linalg.factor import Factor, NotPositiveDefinite
from geochoice.linalg.pattern import Pattern
from geochoice.linalg.slot import FactorSlot
from geochoice.linalg.threads import run_all, serial_blas

__all__ = ["Factor", "FactorSlot", "NotPositiveDefinite", "Pattern", "run_all", "serial_blas"]
