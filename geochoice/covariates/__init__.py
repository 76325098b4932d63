"""Regressors measured from other layers and from rasters, on the layer's index."""

from geochoice.covariates._distance import distance_to
from geochoice.covariates._points import from_points
from geochoice.covariates._share import share
from geochoice.covariates._zonal import zonal

__all__ = ["distance_to", "from_points", "share", "zonal"]
