"""A component from outside the package: a regressor's coefficient differs by group."""

from copy import copy

import numpy as np
import pandas as pd
from scipy import sparse

from geochoice.latent.component import Component


class RandomSlope(Component):
    """Independent normal deviations from the coefficient of the column ``term``, one for each value of ``by``."""

    key = "random_slope"
    role = "slope"
    column = "varying"

    def __init__(self, design, noise_size, term, by):
        self.title = f"Effect of {term} by {by}"
        self.parameter = f"sd_{term}"
        self._noise_size = noise_size
        self._position = design.names.index(term)
        self._by = by
        self.levels = pd.Index([])
        self._load(design)

    def _load(self, design):
        """Set the loadings and the penalty. Groups that are new get the last effects."""
        groups = design.frame[self._by][design.kept]
        self.levels = pd.Index([*self.levels, *sorted(set(groups) - set(self.levels))])
        entries = np.arange(len(groups)), self.levels.get_indexer(groups)
        shape = len(groups), len(self.levels)
        self._membership = sparse.csr_array((np.full(len(groups), self._noise_size), entries), shape)
        self.loadings = sparse.csr_array(sparse.diags_array(design.x[:, self._position]) @ self._membership)
        self.penalties = [sparse.eye_array(len(self.levels), format="csr")]

    def on(self, design):
        other = copy(self)
        other._load(design)
        return other

    def loading_slopes(self):
        return {self._position: self._membership}

    def describe(self):
        return f"{len(self.levels)} groups"
