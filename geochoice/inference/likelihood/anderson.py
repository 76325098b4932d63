"""Anderson acceleration of a fixed-point iteration (Walker and Ni, "Anderson acceleration for fixed-point
iterations")."""

from __future__ import annotations

import numpy as np

from geochoice._typing import Array

_RIDGE = 1e-8  # keeps the least-squares problem solvable when the residuals are nearly collinear


class Anderson:
    """Combines the last ``depth`` proposals so that their residuals cancel as far as they can."""

    def __init__(self, depth: int = 6) -> None:
        self._depth = depth
        self._gram = np.zeros((depth, depth))
        self.restart()

    def restart(self) -> None:
        """Forget the history, so that the next proposal is taken as it is."""
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def _remember(self, proposal_change: Array, residual_change: Array) -> None:
        """Store one step's differences in place of the oldest."""
        if not self._count:
            self._proposal_changes = np.empty((self._depth, len(proposal_change)))
            self._residual_changes = np.empty((self._depth, len(residual_change)))
        slot = self._count % self._depth
        self._count += 1
        self._proposal_changes[slot] = proposal_change
        self._residual_changes[slot] = residual_change
        products = self._residual_changes[: self._count] @ residual_change
        self._gram[slot, : self._count] = products
        self._gram[: self._count, slot] = products

    def __call__(self, proposal: Array, residual: Array) -> Array:
        """The next point, from the plain iteration's next point and a scaled residual that led to it."""
        if self._last is not None:
            last_proposal, last_residual = self._last
            self._remember(proposal - last_proposal, residual - last_residual)
        self._last = proposal, residual
        if not self._count:
            return proposal.copy()
        used = slice(self._count)
        gram = self._gram[used, used]
        ridge = np.diag(_RIDGE * gram.diagonal() + 1e-300)
        weights = np.linalg.solve(gram + ridge, self._residual_changes[used] @ residual)
        return proposal - weights @ self._proposal_changes[used]
