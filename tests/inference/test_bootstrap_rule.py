"""Which draws of a bootstrap count."""

import numpy as np
import pytest

from geochoice.inference.covariance.bootstrap import Draw, bootstrapped
from geochoice.inference.estimate import Estimate


def test_stalled_draws_are_left_out_and_those_at_a_bound_are_kept():
    def replicate(rng):
        value = rng.normal()
        return Draw(np.array([min(value, 1)]), converged=abs(value) < 1, at_bound=value >= 1)

    values = np.array([np.random.default_rng([3, k]).normal() for k in range(100)])
    kept = np.minimum(values[values > -1], 1)
    found = bootstrapped(Estimate(np.zeros(1), np.eye(1), "", ""), replicate, 100, 3)
    assert found.cov[0, 0] == pytest.approx(kept.var(ddof=1))
    assert found.warnings[0].startswith(f"{100 - len(kept)} of the 100 bootstrap draws have no estimate")
