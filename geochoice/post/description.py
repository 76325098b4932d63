"""What a summary says of a fit, as plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import pandas as pd

from geochoice.inference.estimate import Estimate


@dataclass(frozen=True, eq=False)
class Description:
    """An estimate as users see it, with the words that go with it.

    Attributes
    ----------
    estimate, names
        The parameters in the form in which they are reported, and their names.
    title, equation, formula
        For the head of the summary.
    nobs
        The number of observations with an outcome.
    facts
        Further lines for the head of the summary.
    notes
        Warnings that were given before the estimate was made.
    hidden
        Parameters that summaries and tables leave out, such as a smooth term's coefficients.
    ranges
        The lowest and highest value of each parameter that has them. Intervals stay between them.
    parameter_count
        The number of estimated parameters, for AIC and BIC. By default, the number of names.
    cutpoint_count
        How many of them are cutpoints between classes.
    remarks
        Footnotes of the summary that are not warnings.
    """

    estimate: Estimate
    names: Sequence[str]
    _: KW_ONLY
    title: str
    equation: str
    formula: str
    nobs: int
    facts: Mapping[str, object] = field(default_factory=dict)
    notes: Sequence[str] = ()
    hidden: Sequence[str] = ()
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    parameter_count: float | None = None
    cutpoint_count: int = 0
    remarks: Sequence[str] = ()

    @property
    def params(self) -> pd.Series:
        """A copy of the estimates, by name."""
        return pd.Series(self.estimate.params, list(self.names), dtype=float, copy=True)

    @property
    def degrees_of_freedom(self) -> float:
        """The number of estimated parameters."""
        return len(self.names) if self.parameter_count is None else self.parameter_count

    @property
    def aic(self) -> float:
        """Akaike's criterion; NaN without a full likelihood."""
        return self._information_criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion; NaN without a full likelihood."""
        return self._information_criterion(np.log(self.nobs))

    def _information_criterion(self, penalty: float) -> float:
        if not has_full_likelihood(self.estimate):
            return np.nan
        return float(penalty * self.degrees_of_freedom - 2 * self.estimate.llf)


def has_full_likelihood(estimate: Estimate) -> bool:
    """Whether the estimate maximizes the likelihood of all outcomes together."""
    return estimate.objective == "log-likelihood" and not np.isnan(estimate.llf)
