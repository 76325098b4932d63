"""From a specification and a frame to a result, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from geochoice.models.index.method import LINEARIZED
from geochoice.models.index.model import fit_index
from geochoice.models.inputs import gather_inputs
from geochoice.models.multinomial_model import fit_multinomial
from geochoice.models.specification import Specification
from geochoice.models.tree.model import fit_tree
from geochoice.results._factory import result_of

# The models that have more than one latent index. Any other key names a family.
_SEVERAL_INDEXES = {"sequential": fit_tree, "multinomial": fit_multinomial}

# A linearized fit is chosen for its speed. With more units than this, its review takes far longer than it does.
_MOST_LINEARIZED_UNITS_REVIEWED = 5000


def fit_specification(
    specification: Specification, data: pd.DataFrame, given: Mapping[str, Any] | None = None
) -> Any:
    """Fit any choice model, and return the ``ChoiceResult`` that suits it.

    Parameters
    ----------
    given
        What the specification holds as ``Given``, by name: ``lag``, ``lag2``, ``error`` or ``groups``. A Graph
        that is here is not built again from its recipe.

    Examples
    --------
    >>> import geochoice as gc
    >>> from geochoice.models.specification import Part
    >>> specification = Specification("adopted ~ owners", Part("binary"), lags=("queen",))
    >>> fit_specification(specification, gc.datasets.town_districts()).params.index.tolist()
    ['Intercept', 'owners', 'rho']
    """
    inputs = gather_inputs(specification, data, given or {})
    fit = _SEVERAL_INDEXES.get(specification.family.key, fit_index)
    fitted = fit(specification, inputs)
    is_linearized = specification.method.name in LINEARIZED
    review = not is_linearized or len(fitted.y) <= _MOST_LINEARIZED_UNITS_REVIEWED
    return result_of(fitted, review=review)


def specification_of(result: Any, *, learned: bool = False) -> Specification:
    """The specification that a choice model's result was fitted by.

    Parameters
    ----------
    learned
        Whether to add what was learned from the layer, so that a fit to another codes it alike: the formula's
        levels and knots, the outcome's coding or classes, the tree and the field's spacing.
    """
    fitted = result._fitted
    return fitted.model.as_learned(fitted) if learned else fitted.model.specification
