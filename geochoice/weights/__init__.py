"""Spatial weights: from a layer to a libpysal Graph that is labelled by the layer's index."""

from geochoice.weights._contiguity import contiguity
from geochoice.weights._describe import describe
from geochoice.weights._distance import distance_band, knn

__all__ = ["contiguity", "describe", "distance_band", "knn"]
