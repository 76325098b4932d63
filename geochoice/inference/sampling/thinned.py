"""What a sample's outcomes say of their neighbors, under a lag or an error."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array
from geochoice.families.base import Cumulants, Tilted
from geochoice.families.likelihood import Likelihood

_HEAVY = 0.9  # the quantile of the weights from which an outcome counts in full, so that no outlier decides


class Thinned(Likelihood):
    """Each outcome counts as far as it would stay in a sample that was thinned to equal probabilities.

    Taken at face value, an oversampled outcome would raise its neighbors' predictions more often than the others
    lower them. A unit with no weight, as a further one may be, counts in full.
    """

    def tilted(self, mean: Array, sd: Array) -> Tilted:
        whole = super().tilted(mean, sd)
        weight = self.observations.weight
        if weight is None:
            return whole
        heavy = np.quantile(weight[weight > 0], _HEAVY)
        share = np.where(weight > 0, np.minimum(weight / heavy, 1), 1)
        return Cumulants(
            log_z=share * whole.log_z,
            mean=share * whole.mean,
            variance=1 - share + share * whole.variance,
            third=share * whole.third,
            fourth=share * whole.fourth,
        )
