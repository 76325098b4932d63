"""Probit and logit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import pandas as pd

from geochoice._typing import GraphLike
from geochoice.design.covariance import DRAWS, SEED
from geochoice.latent.varying import VaryingTerms
from geochoice.models.arguments import Cov, Durbin, GroupLabels, Lag, fit_arguments
from geochoice.results import BinaryResult

_Steps = Literal["one-step", "two-step", "optimal"]


def probit(
    formula: str,
    data: pd.DataFrame,
    *,
    lag: Lag = None,
    error: GraphLike | None = None,
    field: bool | float = False,
    random: str | Sequence[str] | None = None,
    varying: VaryingTerms = None,
    method: Literal["ml", "pairwise", "marginal", "gmm", "lgmm", "algmm"] = "ml",
    time: str | None = None,
    unit: str | None = None,
    period_effects: bool = True,
    once: bool = False,
    neighbors_before: bool | str = False,
    sample_weight: str | None = None,
    durbin: Durbin = False,
    standardize: bool = True,
    gmm: _Steps = "one-step",
    instrument_lags: int = 2,
    pairs: Literal["all", "disjoint"] = "all",
    error_process: Literal["ar", "ma", "constant"] = "ar",
    cov: Cov = None,
    bandwidth: float | None = None,
    groups: GroupLabels = None,
    draws: int = DRAWS,
    seed: int = SEED,
    n_jobs: int | None = None,
) -> BinaryResult:
    """Fit y* = ρWy* + Xβ + field + ε, ε = λMε + u, u ~ N(0, I), where y = 1 if y* > 0.

    Parameters
    ----------
    formula
        Such as ``"built ~ s(area) + C(zoning)"``, where ``s`` makes a smooth term. It is evaluated as Python,
        so it must not come from someone whom you do not trust.
    data
        One row per unit. Rows with a missing regressor are left out; rows with a missing outcome stay
        in the graph and get a prediction.
    lag, error
        The weights W and M: a libpysal Graph or W (matched by label), a SciPy sparse matrix (by
        position), or ``"queen"``, ``"rook"``, ``"queen:20"``, ``"knn:6"``, ``"band:300"``. A list of two
        lags fits (I − ρ₂W₂)(I − ρW)y* = Xβ + ε. With neither, this is the ordinary probit.
    field
        True, or a spacing of knots in meters: adds a regional field, for all that varies from one part of the
        layer to another. On real layers, ρ and λ are too large without it, and many errors too small.
    random
        A column, or a list of columns: adds a random intercept for each value of each.
    varying
        Terms whose coefficients vary over the map, as in ``["slope"]``, or by group, as in ``{"slope": "ward"}``.
        In a dictionary, None stands for the map. See the result's ``local_params``.
    method
        ``"ml"`` maximizes the full likelihood, evaluated by expectation propagation. ``"pairwise"`` and
        ``"marginal"`` maximize that of pairs of neighbors or of single units. ``"gmm"`` sets generalized
        residuals against lagged regressors. ``"lgmm"`` linearizes that at ρ = 0 and ``"algmm"`` adjusts
        the result; both are quick and biased, and take no ``error``. Only ``"ml"`` takes ``field``, ``random``
        and smooth terms.
    time
        A column of periods: years, dates or text. Graphs then link rows of one period only, and a Graph of the
        units serves for every period. A field gains a part of each period's own, the ``drift``.
    unit
        The column that says whose row it is: adds a lasting random effect for each unit, unless ``once``. Without
        it, each period has units of its own, as sales do.
    period_effects
        Whether each period has a level of its own.
    once
        Whether the outcome can happen only once. A unit then leaves after its first 1; see ``event_panel``.
    neighbors_before
        True, or weights such as ``"knn:6"``: adds the regressor ``neighbors_before``, the neighbors' mean outcome
        in the period before, or with ``once`` up to then. True takes the neighbors of ``lag`` or ``error``.
    sample_weight
        The column with the number of units that each sampled row stands for. Estimates, impacts, scores and totals
        are then those of the population. Unsampled units may stay in the layer, with no outcome and no weight.
    durbin
        True, or some terms: adds those regressors' neighbor means, named ``W(term)``.
    standardize
        Whether each row of the weights is scaled to sum to one.
    gmm
        ``"one-step"``, ``"two-step"`` (the efficient weight matrix) or ``"optimal"`` (instruments).
    instrument_lags
        The highest power of the weights in the three GMM methods' instruments [X, WX, W²X, …].
    pairs
        For ``"pairwise"``: ``"all"`` links, or ``"disjoint"`` pairs of near neighbors.
    error_process
        ``"ar"``, as above. With no lag, ``"pairwise"`` and ``"marginal"`` also take ``"ma"``, ε = u + λMu,
        and ``"pairwise"`` takes ``"constant"``, the correlation λ between neighbors and none beyond.
    cov
        ``"hac"`` (spatial), ``"robust"``, ``"cluster"`` or ``"bootstrap"`` (parametric). The default is
        observed information for ``"ml"``, whose only other choice is the bootstrap; ``"robust"`` (HC3)
        for ``"lgmm"``; and ``"hac"`` for the rest.
    bandwidth
        The HAC's: meters, or links where the data has no geometry. By default it follows from the weights.
    groups
        The clusters: a column's name, or a value for each row.
    draws, seed, n_jobs
        The bootstrap's. It runs on joblib's active backend, and ``n_jobs`` does not change its result.

    Examples
    --------
    >>> import geochoice as gc
    >>> fit = gc.probit("adopted ~ owners + station_km", gc.datasets.town_districts(), lag="queen", field=True)
    >>> fit.params.index.tolist()
    ['Intercept', 'owners', 'station_km', 'rho']
    """
    return fit_arguments("binary", link="probit", **locals())


def logit(
    formula: str,
    data: pd.DataFrame,
    *,
    lag: Lag = None,
    field: bool | float = False,
    random: str | Sequence[str] | None = None,
    varying: VaryingTerms = None,
    method: Literal["marginal", "gmm", "lgmm", "algmm"] = "marginal",
    durbin: Durbin = False,
    standardize: bool = True,
    gmm: _Steps = "one-step",
    instrument_lags: int = 2,
    cov: Cov = None,
    bandwidth: float | None = None,
    groups: GroupLabels = None,
    draws: int = DRAWS,
    seed: int = SEED,
    n_jobs: int | None = None,
) -> BinaryResult:
    """Fit P(y = 1) = logistic(μ/σ), where μ and σ² are the mean and variance of y* = ρWy* + Xβ + u, Var u = I.

    ``method`` is ``"marginal"``, ``"gmm"``, ``"lgmm"`` or ``"algmm"``. They and all other arguments are
    those of ``geochoice.probit``. With no ``lag`` this is the ordinary logit. The model gives each unit's own
    probability and no joint distribution, so it has no conditional prediction and no full likelihood,
    and it refuses ``field``, ``random`` and ``varying``.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.logit("adopted ~ owners", gc.datasets.town_districts()).converged
    True
    """
    field = field or False  # any value that asks for none is allowed
    return fit_arguments("binary", link="logit", **locals())
