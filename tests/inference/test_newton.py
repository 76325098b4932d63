"""The search by Newton's method."""

import numpy as np

from geochoice.inference.newton import newton


def test_a_noisy_search_does_not_creep_downhill():
    def with_wrong_gradient(point):
        return -0.01 * point[0], np.ones(1), np.ones((1, 1))

    found = newton(with_wrong_gradient, np.zeros(1), noise=1e-4)
    assert not found.converged
    assert found.iterations < 5
