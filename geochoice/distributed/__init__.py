"""Layers too large for one machine, fitted in tiles on a Dask cluster. It needs the extra ``distributed``."""

from geochoice.distributed._cluster import connect
from geochoice.distributed._model import binomial, linear, poisson, probit
from geochoice.distributed._result import TiledResult

__all__ = ["TiledResult", "binomial", "connect", "linear", "poisson", "probit"]
