"""Spatial weights: from a layer to a libpysal Graph that is labeled by the layer's index."""

from geochoice.weights._builders import contiguity, distance_band, knn
from geochoice.weights._description import describe
from geochoice.weights._files import read, write
from geochoice.weights._neighbor_mean import neighbor_mean
from geochoice.weights._regional.regions import between_regions
from geochoice.weights._regional.shared_plans import drop_shared_plans

__all__ = [
    "between_regions",
    "contiguity",
    "describe",
    "distance_band",
    "drop_shared_plans",
    "knn",
    "neighbor_mean",
    "read",
    "write",
]
