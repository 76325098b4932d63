"""One factor in memory for several matrices that nearly agree."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from geochoice.linalg.factor import Factor

#: Makes a factor, in the memory of the spent one if it is given any.
Factorize = Callable[[Factor | None], Factor]


class FactorSlot:
    """Room for one factor. The next takes over the memory of the last, which spares both room and time.

    Derivatives are taken as differences between matrices a tiny step apart. Each needs its own factor for a
    moment, but for later solves any of them serves, so they can share a slot.

    Attributes
    ----------
    factor, owner
        The factor that is held, if any, and a label of the matrix that it belongs to.
    """

    def __init__(self) -> None:
        self.factor: Factor | None = None
        self.owner: object = None

    def own(self, owner: object, factorize: Factorize) -> Factor:
        """The factor of this very matrix. ``factorize`` makes it, unless it is the one that is held."""
        if self.factor is None or self.owner != owner:
            spent = self.factor
            self.factor = None
            self.factor = factorize(spent)
            self.owner = owner
        return self.factor

    def nearby(self, owner: object, factorize: Factorize) -> Factor:
        """Whichever factor is held, or else this matrix's own."""
        return self.own(owner, factorize) if self.factor is None else self.factor

    def __getstate__(self) -> dict[str, Any]:
        return {"factor": None, "owner": None}
