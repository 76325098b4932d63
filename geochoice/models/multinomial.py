"""The multinomial logit."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Literal

import pandas as pd

from geochoice.design.covariance import DRAWS, SEED
from geochoice.latent.varying import VaryingTerms
from geochoice.models.arguments import Cov, Durbin, GroupLabels, Lag, fit_arguments
from geochoice.results import MultinomialResult


def mlogit(
    formula: str,
    data: pd.DataFrame,
    *,
    lag: Lag = None,
    field: bool | float = False,
    random: str | Sequence[str] | None = None,
    varying: VaryingTerms = None,
    base: Hashable = None,
    chooser: str | None = None,
    alternative: str | None = None,
    scale: Literal["total", "own"] = "total",
    durbin: Durbin = False,
    standardize: bool = True,
    cov: Cov = None,
    bandwidth: float | None = None,
    groups: GroupLabels = None,
    draws: int = DRAWS,
    seed: int = SEED,
    n_jobs: int | None = None,
) -> MultinomialResult:
    """Fit uⱼ = ρWuⱼ + Zⱼγ + Xβⱼ + εⱼ with Gumbel εⱼ, where each unit takes the class j of highest utility.

    The estimator is Smirnov's pseudo maximum likelihood, with P(yᵢ = j) = softmax((S⁻¹vⱼ)ᵢ / sᵢ), where
    S = I − ρW and vⱼ = Zⱼγ + Xβⱼ. With no ``lag`` it is the ordinary multinomial or conditional logit.

    Parameters
    ----------
    formula
        For one row per unit, such as ``"land_use ~ np.log(area)"``: each term gets a coefficient
        ``class:term`` for each class but the base. For long data, such as ``"chosen ~ cost | income"``:
        attributes of the alternatives (Z) get one coefficient each, and those of the chooser (X) follow a bar,
        which also brings a constant for each alternative. Write ``| 1`` for constants alone. It is evaluated as
        Python, so it must not come from someone whom you do not trust.
    data
        One row per unit, or one per chooser and available alternative. Rows with a missing regressor are left
        out; units with a missing outcome stay in the graph and get a prediction.
    lag
        The weights W, or a list of two, as for ``geochoice.probit``. For long data a graph is labelled by the
        chooser's values, and a matrix follows their sorted order.
    field, random, varying
        Refused: ``geochoice.sequential_probit`` takes them.
    base
        The class whose β is zero. By default the first category, or the first in sorted order.
    chooser, alternative
        For long data: the columns that say whose row it is, and which alternative it describes.
    scale
        ``"total"`` takes for sᵢ the standard deviation of all the shocks that reach unit i. ``"own"`` is the
        paper's (S⁻¹)ᵢᵢ, which leaves out the neighbors' shocks and so shrinks the coefficients.
    durbin
        For one row per unit. True, or some terms: adds those regressors' neighbor means, named ``W(term)``.
    standardize
        Whether each row of the weights is scaled to sum to one.
    cov, bandwidth, groups, draws, seed, n_jobs
        As for ``geochoice.probit``. The default is ``"hac"`` with a lag, and observed information without.

    Examples
    --------
    >>> import geochoice as gc
    >>> fit = gc.mlogit("land_use ~ slope", gc.datasets.town().iloc[::10], lag="knn:4")
    >>> fit.predict().sum(axis=1).round(6).unique().tolist()
    [1.0]
    """
    field = field or False  # any value that asks for none is allowed
    return fit_arguments("multinomial", **locals())
