"""Anderson acceleration of a fixed-point iteration."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array


class Anderson:
    """Combines the last few proposals so that their residuals cancel as far as they can."""

    def __init__(self, depth: int = 6) -> None:
        self._depth = depth
        self._gram = np.zeros((depth, depth))
        self.restart()

    def restart(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def __call__(self, proposal: Array, residual: Array) -> Array:
        """The next point, from the plain iteration's next point and a scaled residual that led to it."""
        last = self._last
        self._last = (proposal, residual)
        if last is not None:
            if not self._count:
                self._proposals = np.empty((self._depth, len(proposal)))
                self._residuals = np.empty((self._depth, len(residual)))
            slot = self._count % self._depth
            self._count += 1
            np.subtract(proposal, last[0], out=self._proposals[slot])
            np.subtract(residual, last[1], out=self._residuals[slot])
            products = self._residuals[: self._count] @ self._residuals[slot]
            self._gram[slot, : self._count] = self._gram[: self._count, slot] = products
        if not self._count:
            return proposal.copy()
        used = slice(self._count)
        gram = self._gram[used, used]
        ridge = np.diag(1e-8 * gram.diagonal() + 1e-300)
        return (
            proposal - np.linalg.solve(gram + ridge, self._residuals[used] @ residual) @ self._proposals[used]
        )
