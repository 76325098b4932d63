"""The drift: a field of each period's own, which persists in part into the next.

Places change unevenly for reasons that no formula holds. Without this, that change is credited to whatever policy
lies there. Each period's field is φ times the last one's, plus an innovation with the prior of ``lattice.py``:

    dₜ = φ dₜ₋₁ + eₜ,   eₜ ~ N(0, (aR₁ + bR₂)⁻¹)

So the precision is the Kronecker product of an AR(1)'s and a field's. The parameters are log a, log b and logit φ.
"""

from __future__ import annotations

from copy import copy
from typing import Any

import numpy as np
from scipy import linalg, sparse, special

from geochoice._typing import Array, Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.latent.component import Component
from geochoice.latent.field import Field, checked_spacing, unit_places
from geochoice.latent.lattice import Census, Lattice

_COARSER = 2.0  # than the lasting field's knots; the factor's cost rises with the cube of a period's knots
_PERSISTENCE_SD = 1.5  # of the prior on logit φ, which is nearly flat in φ. Two periods say nothing of it
# A prior proportional to the variance (Chung and others, "A nondegenerate penalized likelihood estimator").
_FROM_ZERO = np.array([-0.5, -0.5, 0.0])
_COMPLEX_STEP = 1e-20  # a derivative by a complex step takes no difference, so any tiny step is exact


class Drift(Component):
    """Effects at each knot in each fitted period.

    Parameters
    ----------
    noise_size
        The size of the family's noise.
    spacing
        That of the lasting field, in meters. By default it follows from the units' places.
    coarser
        The drift's spacing over that.
    may_vanish
        Whether "no drift" is an answer, as suits a forecast. Otherwise it is kept from zero: a drift that is too faint
        to prove can still mislead a test, and the likelihood alone often puts it at zero.
    """

    key = "drift"
    role = "change"
    column = "drift"
    title = "Drift between periods"
    start = np.r_[Field.start + 1, 0.0]  # a little smaller than the lasting field, and φ = ½
    hyperprior_precision = linalg.block_diag(Field.hyperprior_precision, _PERSISTENCE_SD**-2)

    def __init__(
        self,
        design: ChoiceDesign,
        noise_size: float,
        spacing: float | None = None,
        coarser: float = _COARSER,
        may_vanish: bool = False,
    ) -> None:
        self.negligible_df = Field.negligible_df if may_vanish else 0.0
        self.hyperprior_slope = 0.0 if may_vanish else _FROM_ZERO
        panel = design.panel
        assert panel is not None
        xy = unit_places(design)
        self._field_spacing = checked_spacing(design, xy, spacing)
        self._spacing = coarser * self._field_spacing
        self._noise_size = noise_size
        self._period_count = len(panel.fitted)
        self._gaps = np.unique(panel.gaps)
        self._persistence = 0.0
        is_fitted = panel.horizon == 0
        self._lattice = Lattice(Census.of(xy[is_fitted], self._spacing))
        self.loadings, _ = self._fitted_loadings(xy, panel.anchor, is_fitted.astype(float))
        self.level_loadings = self._period_dummies(panel.anchor, is_fitted.astype(float))
        self._fitted_penalties = [
            sparse.csr_array(sparse.kron(in_time, in_space, format="csr"))
            for in_time in _time_penalties(panel.gaps)
            for in_space in self._lattice.penalties
        ]
        self.penalties = self._fitted_penalties

    def _period_dummies(self, anchor: Array, values: Array) -> Sparse:
        return sparse.csr_array((values, (np.arange(len(anchor)), anchor)), (len(anchor), self._period_count))

    def _fitted_loadings(self, xy: Array, anchor: Array, share: Array) -> tuple[Sparse, Array]:
        """The interpolation in each row's anchor period times its ``share``, and the rows beyond the lattice."""
        in_space, beyond = self._lattice.loadings(xy, np.flatnonzero(share))
        entries = in_space.tocoo()
        knot_count = in_space.shape[1]
        values = self._noise_size * share[entries.row] * entries.data
        columns = anchor[entries.row] * knot_count + entries.col
        return sparse.csr_array(
            (values, (entries.row, columns)), (len(xy), self._period_count * knot_count)
        ), beyond

    def penalty_weights(self, psi: Array) -> tuple[Array, Array]:
        steps = 1j * _COMPLEX_STEP * np.eye(len(psi))
        slopes = [self._weights(psi + step).imag / _COMPLEX_STEP for step in steps]
        return self._weights(psi), np.column_stack(slopes)

    def _weights(self, psi: Array) -> Array:
        """In the order of ``_time_penalties``, each with a and with b."""
        phi = 1 / (1 + np.exp(-psi[2]))
        in_time = [1 - phi**2]
        for gap in self._gaps:
            carried = phi**gap
            precision = (1 - phi**2) / (1 - carried**2)  # of the innovations over that many steps
            in_time += [precision, precision * carried**2, -precision * carried]
        return np.outer(in_time, np.exp(psi[:2])).ravel()

    @staticmethod
    def persistence(psi: Array) -> float:
        """φ, the share of a period's field that lasts into the next."""
        return float(special.expit(psi[2]))

    def continued(self, design: ChoiceDesign, psi: Array, sd: float) -> Component:
        estimated = copy(self)
        estimated._persistence = self.persistence(psi)
        return Component.continued(estimated, design, psi, sd)

    def on(self, design: ChoiceDesign) -> Drift:
        """A period that was not fitted has what persists of its anchor's field, and a new field of its own."""
        panel = design.panel
        assert panel is not None
        xy = unit_places(design)
        other = copy(self)
        carried = self._persistence ** panel.horizon.astype(float)
        fitted_loadings, beyond = self._fitted_loadings(xy, panel.anchor, carried)
        carried[beyond] = 0
        blocks = [fitted_loadings]
        new_penalties = []
        for period in np.unique(panel.period[carried < 1]):
            rows = np.flatnonzero((panel.period == period) & (carried < 1))
            lattice = Lattice(Census.of(xy[rows], self._spacing))
            blocks.append(self._noise_size * lattice.loadings(xy, rows)[0])
            new_penalties.append(lattice.penalties)
        other.carried = carried
        other.loadings = sparse.hstack(blocks, format="csr")
        other.level_loadings = self._period_dummies(panel.anchor, np.ones(len(xy)))
        # The new fields have the first period's weights, which are those of a period taken alone.
        other.penalties = []
        for j, penalty in enumerate(self._fitted_penalties):
            new = [pair[j] if j < len(pair) else sparse.csr_array(pair[0].shape) for pair in new_penalties]
            other.penalties.append(sparse.csr_array(sparse.block_diag([penalty, *new], format="csr")))
        return other

    @property
    def learned_options(self) -> dict[str, Any]:
        return {"spacing": float(self._field_spacing)}

    def loading_slopes(self) -> dict[int, Sparse]:
        return {}

    def describe(self) -> str:
        return f"{len(self._lattice.knots):,} knots in each of {self._period_count:,} periods"

    def describe_estimate(self, psi: Array) -> str:
        return f"{self.describe()}, of which {special.expit(psi[2]):.0%} lasts into the next"


def _time_penalties(gaps: Array) -> list[Sparse]:
    """The terms of an AR(1)'s precision, for periods so many steps apart.

    They are the first period's square; and for each distinct gap, the squares of the periods after and before
    such a gap, and twice their products.
    """
    identity = sparse.eye_array(len(gaps) + 1, format="csr")
    terms = [identity[[0]].T @ identity[[0]]]
    for gap in np.unique(gaps):
        before = identity[np.flatnonzero(gaps == gap)]
        after = identity[np.flatnonzero(gaps == gap) + 1]
        terms += [after.T @ after, before.T @ before, before.T @ after + after.T @ before]
    return terms
