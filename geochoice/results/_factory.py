"""From a fitted choice model to the result that its user gets."""

from __future__ import annotations

from typing import Any

from geochoice._errors import EstimationWarning, warn
from geochoice.families.base import Family
from geochoice.families.censored import Censored
from geochoice.families.counts.base import Counts
from geochoice.post.checks.review import misfit_warnings
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.multinomial import MultinomialFit
from geochoice.post.fitted.tree import TreeFit
from geochoice.results._choice import ChoiceResult
from geochoice.results._classes import MultinomialResult, SequentialResult
from geochoice.results._counts import CountResult
from geochoice.results._latent import BinaryResult, LatentResult, NumberResult, OrderedResult, TobitResult

_BY_OUTCOME_TYPE = {"binary": BinaryResult, "classes": OrderedResult, "number": NumberResult}


def result_class(family: Family) -> type[LatentResult]:
    """The class for a family's fits. A new family needs none of its own."""
    if isinstance(family, Counts):
        return CountResult
    is_tobit = isinstance(family, Censored) and family.key == Censored.key
    return TobitResult if is_tobit else _BY_OUTCOME_TYPE[family.outcome_type]


def result_of(fitted: Fitted, *, review: bool = True) -> Any:
    """The ``ChoiceResult`` of the class that suits the fit.

    Parameters
    ----------
    review
        Whether to run the quick checks, and warn of any misfit that is clear and large.
    """
    if isinstance(fitted, LatentFit):
        result: ChoiceResult = result_class(fitted.family)(fitted)
    elif isinstance(fitted, TreeFit):
        result = SequentialResult(fitted)
    elif isinstance(fitted, MultinomialFit):
        result = MultinomialResult(fitted)
    else:
        result = ChoiceResult(fitted)
    if review:
        for warning in misfit_warnings(fitted):
            result.warnings.append(warning)
            warn(warning, EstimationWarning)
    return result
