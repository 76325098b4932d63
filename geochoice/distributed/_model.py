"""The models that can be fitted in tiles, on a GeoParquet layer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from geochoice._typing import Client
from geochoice.distributed._fitting import fit_arguments
from geochoice.distributed._result import TiledResult
from geochoice.io.paths import FilePath
from geochoice.models.specification import Part

_TILE_SIZE = 200_000  # a pass over one then takes about 1 GB, for a lag on six neighbors


def probit(
    formula: str,
    path: FilePath,
    *,
    lag: str | list[str] | None = None,
    error: str | None = None,
    field: bool | float | None = False,
    random: str | Sequence[str] | None = None,
    client: Client | str | None = None,
    tile_size: int = _TILE_SIZE,
    output: FilePath | None = None,
    overwrite: bool = False,
    **others: Any,
) -> TiledResult:
    """Fit y* = ρWy* + Xβ + field + ε, ε = λMε + u, u ~ N(0, I), where y = 1 if y* > 0, on a Dask cluster.

    This is the full-likelihood fit of ``geochoice.probit``. The workers read the layer and cut it into tiles, each
    with a halo of its neighbors. This process adds up their sums, and holds the field and the groups' effects.

    Parameters
    ----------
    formula
        As for ``geochoice.probit``, with smooth terms. It is evaluated as Python, here and on the workers.
        ``center``, ``scale``, ``poly``, splines and summaries such as ``I(x - x.mean())`` learn from the whole
        layer. A term whose value still depends on other rows, such as ``I(x.rank())``, is refused.
    path
        A GeoParquet file or a folder of them, in any row order. Every worker must find it at this path.
    lag, error
        ``"queen"``, ``"rook"``, ``"queen:20"``, ``"knn:6"`` or ``"band:300"``; ``lag`` may be a list of two.
        Rows are standardized.
    field, random
        A regional field, as True or as the spacing of its knots in meters; and the columns whose groups have
        random intercepts.
    client
        A ``distributed.Client`` or a scheduler's address. By default, that of an enclosing ``connect``
        block, or else a cluster on this machine's loopback that lasts as long as the call.
    tile_size
        About how many units a tile holds, without its halo.
    output, overwrite
        A folder for the layer with its predictions. See the result's ``to_parquet``.
    others
        The other arguments of ``geochoice.probit``, such as ``time`` and ``varying``, are refused.

    Returns
    -------
    TiledResult
        Estimates, standard errors and impacts, with ``tiles``, ``halo`` and ``approximation``.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.datasets.town_districts().to_parquet("districts.parquet")
    >>> gc.options.threads = 1
    >>> gc.distributed.probit("adopted ~ owners", "districts.parquet", lag="queen").params.index.tolist()
    ['Intercept', 'owners', 'rho']
    """
    return _fit("probit", "binary", (), locals())


def poisson(
    formula: str,
    path: FilePath,
    *,
    exposure: str | float | None = None,
    dispersion: Literal["auto", "none", "normal", "gamma"] = "auto",
    lag: str | list[str] | None = None,
    error: str | None = None,
    field: bool | float | None = False,
    random: str | Sequence[str] | None = None,
    client: Client | str | None = None,
    tile_size: int = _TILE_SIZE,
    output: FilePath | None = None,
    overwrite: bool = False,
    **others: Any,
) -> TiledResult:
    """Fit the counts of ``geochoice.poisson`` in tiles. The other arguments are those of ``distributed.probit``.

    Parameters
    ----------
    exposure, dispersion
        As for ``geochoice.poisson``. ``"auto"`` may take several fits, so name the dispersion if you know it.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.datasets.sids().to_parquet("layer.parquet")
    >>> gc.options.threads = 1
    >>> fit = gc.distributed.poisson("SID74 ~ 1", "layer.parquet", exposure="BIR74", dispersion="gamma")
    >>> fit.params.index.tolist()
    ['Intercept', 'alpha']
    """
    return _fit("poisson", "poisson", ("exposure", "dispersion"), locals())


def binomial(
    formula: str,
    path: FilePath,
    *,
    trials: str | int,
    dispersion: Literal["auto", "none", "normal", "beta"] = "auto",
    lag: str | list[str] | None = None,
    error: str | None = None,
    field: bool | float | None = False,
    random: str | Sequence[str] | None = None,
    client: Client | str | None = None,
    tile_size: int = _TILE_SIZE,
    output: FilePath | None = None,
    overwrite: bool = False,
    **others: Any,
) -> TiledResult:
    """Fit the k of n of ``geochoice.binomial`` in tiles. The other arguments are those of ``distributed.probit``.

    Parameters
    ----------
    trials, dispersion
        As for ``geochoice.binomial``. ``"auto"`` may take several fits, so name the dispersion if you know it.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.datasets.sids().to_parquet("layer.parquet")
    >>> gc.options.threads = 1
    >>> fit = gc.distributed.binomial("NWBIR74 ~ 1", "layer.parquet", trials="BIR74", dispersion="beta")
    >>> fit.params.index.tolist()
    ['Intercept', 'icc']
    """
    return _fit("binomial", "binomial", ("trials", "dispersion"), locals())


def linear(
    formula: str,
    path: FilePath,
    *,
    lag: str | list[str] | None = None,
    error: str | None = None,
    field: bool | float | None = False,
    random: str | Sequence[str] | None = None,
    client: Client | str | None = None,
    tile_size: int = _TILE_SIZE,
    output: FilePath | None = None,
    overwrite: bool = False,
    **others: Any,
) -> TiledResult:
    """Fit the measured number of ``geochoice.linear`` in tiles.

    The arguments are those of ``distributed.probit``.

    Examples
    --------
    >>> import geochoice as gc
    >>> gc.datasets.baltimore().to_parquet("layer.parquet")
    >>> gc.options.threads = 1
    >>> fit = gc.distributed.linear("np.log(PRICE) ~ AGE", "layer.parquet", error="knn:5")
    >>> fit.params.index.tolist()
    ['Intercept', 'AGE', 'lambda', 'sigma']
    """
    return _fit("linear", "linear", (), locals())


def _fit(model: str, family: str, of_family: Sequence[str], arguments: dict[str, Any]) -> TiledResult:
    """``family`` is its key, and ``of_family`` names its options among the function's ``arguments``."""
    options = {name: arguments[name] for name in of_family}
    shared = {name: value for name, value in arguments.items() if name not in options}
    return fit_arguments(model, Part(family, options), **shared)
