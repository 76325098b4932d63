"""The autoregressive process that every choice model shares.

    S y* = Xβ + ε,   B ε = u,   S = (I − ρ₂W₂)(I − ρW),   B = I − λM,   A = BS

Its mean is S⁻¹Xβ, its precision Q = A'A is sparse, and Σ = Q⁻¹. The spatial parameters θ are
(ρ, ρ₂, λ), less those that the model lacks.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from geochoice._errors import Message
from geochoice._options import require_memory
from geochoice._typing import Array, Sparse
from geochoice.latent.polynomial import Gram, Monomial, filtered
from geochoice.linalg import Factor, FactorSlot, Pattern

#: Estimates stay within this share of a parameter's stable range.
EDGE = 0.999
#: Units, from which a factor takes long enough to be worth sparing for a few thousandths of a standard error.
LARGE = 5_000

_BYTES_PER_ENTRY = 100  # of Q, measured at the peak of the analysis
_SAMPLED_ROWS = 100  # from which the size of Q is judged
_ONE_FACTOR_FROM = 500_000  # units; beyond this, refining each solve is better than two factors in memory
_ILL_CONDITIONED = 0.01  # the distance from the bounds within which a solve loses digits that matter
_POWER_ITERATIONS = 500  # ample; stopping early only makes the bound on the spectral radius looser


def reached_bound(theta: Array, bounds: Array) -> Array:
    """Which spatial parameters are, to rounding, at the edge of the range that estimates may take."""
    return np.abs(theta) >= (EDGE - 1e-6) * bounds


class Process:
    """The weights of a model, and all that does not depend on the parameters.

    Parameters
    ----------
    n
        The number of units.
    lags, error
        W and W₂, and M.
    advice
        What to tell the user if the weights prove too large for memory.

    Attributes
    ----------
    weights, names, bounds
        For each spatial parameter: its matrix, its name, and the b for which it is stable in (-b, b).
    memo
        Costly work that further fits on these weights can use again, under its maker's key. It is not pickled.
    """

    #: Whether Q is sparse and known, as expectation propagation needs.
    has_precision = True
    error_equation = "e = lambda M e + u"

    def __init__(
        self, n: int, lags: Sequence[Sparse] = (), error: Sparse | None = None, advice: str = ""
    ) -> None:
        self.n = n
        self.lags = list(lags)
        self.error = error
        self._advice = advice
        self.weights = list(lags)
        self.names = ["rho", "rho2"][: len(self.lags)]
        if error is not None:
            self.weights.append(error)
            self.names.append("lambda")
        self.bounds = np.array([1 / spectral_radius(w) for w in self.weights])
        self.memo: dict[Any, Any] = {}

    def at(self, theta: Array) -> Latent:
        """The process at these spatial parameters."""
        return Latent(self, np.asarray(theta, float))

    def like(self, n: int, lags: Sequence[Sparse], error: Sparse | None) -> Process:
        """The same kind of process on other weights."""
        return type(self)(n, lags, error, self._advice)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Each spatial parameter's stable range, by name."""
        return {name: (-bound, bound) for name, bound in zip(self.names, self.bounds.tolist(), strict=True)}

    @cached_property
    def mutual(self) -> list[Sparse]:
        """For each matrix, the products wᵢⱼwⱼᵢ of the weights that link two units both ways."""
        return [w.multiply(w.T).tocsr() for w in self.weights]

    def is_stable(self, theta: Array) -> bool:
        return bool((np.abs(theta) < self.bounds).all())

    def at_bound(self, theta: Array) -> Array:
        return reached_bound(theta, self.bounds)

    def distance_from_bounds(self, theta: Array) -> float:
        """The product of 1 − |θ|/b. It is 1 with no dependence, and about the reciprocal of A's condition number."""
        return float(np.prod(1 - np.abs(theta) / self.bounds))

    def require_joint(self, theta: Array) -> None:
        """Refuse stable parameters at which the units have no joint distribution. Here they always have."""

    def multiplier(self, theta: Array) -> float:
        """How much the lags amplify a constant, at a unit whose weights have the usual sum."""
        row_sums = [w.data.sum() / np.count_nonzero(np.diff(w.indptr)) for w in self.lags]
        return float(1 / np.prod(1 - theta[: len(row_sums)] * row_sums))

    def _require_memory(self) -> None:
        """Refuse weights whose precision matrix would not fit, judging its size from a sample of rows."""
        rows = np.unique(np.linspace(0, self.n - 1, _SAMPLED_ROWS).astype(int))
        reach = sparse.eye_array(self.n, format="csr")[rows]
        for w in self.weights:
            reach = reach + (w @ reach.T).T
        for w in reversed(self.weights):
            reach = reach + reach @ w
        most_neighbors = max(int(np.diff(w.indptr).max()) for w in self.weights)
        entries = max(reach.nnz * self.n / len(rows), most_neighbors**2)
        polynomial_terms = 3 ** len(self.weights)
        require_memory(
            entries * (_BYTES_PER_ENTRY + 4 * polynomial_terms),
            f"The precision matrix, which links every two neighbors of a unit (about {entries:,.0f} entries),",
            self._advice,
        )

    def expand(self, loadings: Sparse | None = None, extra: Sparse | None = None) -> Gram:
        """E'E as a polynomial in θ, for E = A, or for E = B[S, −K].

        Parameters
        ----------
        loadings
            K, if there are random effects.
        extra
            Further entries that the pattern must hold.
        """
        n = self.n
        effect_count = 0 if loadings is None else loadings.shape[1]
        order = np.arange(n)
        if self.weights:
            self._require_memory()
            # Sparse products and the ordering are several times faster with neighbors close in memory.
            order = reverse_cuthill_mckee(sparse.csr_matrix(sum(self.weights)))
        constant = np.zeros(len(self.weights), int)
        monomials = [Monomial(constant, sparse.eye_array(n, n + effect_count, format="csr"))]
        for j, w in enumerate(self.lags):
            monomials = filtered(monomials, w[order][:, order], j)
        if loadings is not None:
            with_effects = sparse.hstack([sparse.eye_array(n), -loadings[order]], format="csr")
            monomials[0] = Monomial(constant, with_effects)
        if self.error is not None:
            monomials = filtered(monomials, self.error[order][:, order], len(self.lags))
        return Gram(monomials, np.r_[order, n + np.arange(effect_count)], extra, 0 if self.weights else n)

    @cached_property
    def precision(self) -> Gram:
        """Q, as a function of θ."""
        return self.expand()

    @property
    def pattern(self) -> Pattern:
        """The pattern of Q, which holds every link of every weights matrix."""
        return self.precision.pattern

    def equation(self, right: str) -> str:
        """The model in a line, given what stands between the lags and the noise."""
        left = ["y* = ", "y* = rho W y* + ", "(I - rho2 W2)(I - rho W) y* = "][len(self.lags)]
        noise = "u" if self.error is None else f"e,  {self.error_equation}"
        return f"{left}{right} + {noise}"

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in ("precision", "mutual")}
        return state | {"memo": {}}


class Latent:
    """The process at given spatial parameters θ. Each costly quantity is computed on first use.

    Methods take a vector or a matrix of columns. With ``by=j`` a filter is replaced by its derivative
    by parameter j.
    """

    def __init__(self, process: Process, theta: Array) -> None:
        self.process = process
        self.theta = theta
        self._slot = FactorSlot()

    # Products with the filters.

    def _filter(self, v: Array, parameters: range, by: int | None, transpose: bool) -> Array:
        """v times I − θⱼWⱼ for each of these parameters in turn."""
        if by is not None and by not in parameters:
            return 0 * v
        for j in reversed(parameters) if transpose else parameters:
            w = self.process.weights[j]
            lagged = (w.T if transpose else w) @ v
            v = -lagged if j == by else v - self.theta[j] * lagged
        return v

    def a(self, v: Array, by: int | None = None, *, transpose: bool = False) -> Array:
        """A v"""
        return self._filter(v, range(len(self.theta)), by, transpose)

    def s(self, v: Array, by: int | None = None, *, transpose: bool = False) -> Array:
        """S v"""
        return self._filter(v, range(len(self.process.lags)), by, transpose)

    def b(self, v: Array, by: int | None = None, *, transpose: bool = False) -> Array:
        """B v"""
        return self._filter(v, range(len(self.process.lags), len(self.theta)), by, transpose)

    # What needs the factor of Q.

    def _factorize(self, spent: Factor | None) -> Factor:
        return self.process.pattern.factor(self.process.precision(self.theta), spent)

    @cached_property
    def covariance(self) -> Array:
        """Σ on the pattern of Q."""
        return self._slot.own(tuple(self.theta), self._factorize).inverse()

    @cached_property
    def sd(self) -> Array:
        """Each unit's latent standard deviation σ."""
        if not self.theta.any():
            return np.ones(self.process.n)
        return np.sqrt(self.covariance[self.process.pattern.diagonal])

    def solve_a(self, v: Array, *, transpose: bool = False) -> Array:
        """A⁻¹v, which is ΣA'v."""
        if not self.theta.any():
            return v
        factor = self._slot.nearby(tuple(self.theta), self._factorize)

        def solve(v: Array) -> Array:
            return self.a(factor.solve(v)) if transpose else factor.solve(self.a(v, transpose=True))

        x = solve(v)
        for _ in range(self._refinements()):
            x += solve(v - self.a(x, transpose=transpose))
        return x

    def _refinements(self) -> int:
        """How many steps of iterative refinement a solve needs with the factor that is in the slot."""
        if self._slot.owner != tuple(self.theta):
            return 2  # each gains the five digits of a nudge, and differences of solves lose five
        # Q squares A's condition number, so near a bound even its own factor loses digits.
        return 1 if self.process.distance_from_bounds(self.theta) < _ILL_CONDITIONED else 0

    def solve_s(self, v: Array, *, transpose: bool = False) -> Array:
        """S⁻¹v: what an index becomes once it has spilled over."""
        if not self.process.lags:
            return v
        if transpose:
            return self.b(self.solve_a(v, transpose=True), transpose=True)
        return self.solve_a(self.b(v))

    def own_multipliers(self, w: Sparse | None = None) -> Array:
        """The diagonal of S⁻¹, or of S⁻¹W for one of the lags' matrices W. It uses S⁻¹ = ΣA'B."""
        right = sparse.eye_array(self.process.n, format="csr") if w is None else w
        if not self.theta[: len(self.process.lags)].any():
            return right.diagonal()
        product = self.a(self.b(right), transpose=True)
        return self.process.pattern.matrix(self.covariance).multiply(product).sum(axis=0)

    def mean_slopes(self, mean: Array) -> list[Array]:
        """The derivative of μ = S⁻¹Xβ by each spatial parameter, given μ."""
        by_lags = [-self.solve_s(self.s(mean, j)) for j in range(len(self.process.lags))]
        return by_lags if self.process.error is None else [*by_lags, 0 * mean]

    def nudged(self, j: int, size: float) -> tuple[Latent, float]:
        """The process a small step along parameter j, for differencing, and that step.

        ``size`` is a share of the distance to the bound, which is the scale on which everything curves.
        """
        theta = self.theta.copy()
        theta[j] += size * (self.process.bounds[j] - abs(theta[j]))
        moved = self.process.at(theta)
        if self.process.n > _ONE_FACTOR_FROM:
            moved._slot = self._slot
        return moved, float(theta[j] - self.theta[j])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "covariance"}


def spectral_radius(w: Sparse) -> float:
    """A tight upper bound for nonnegative weights, by power iteration: max (Wx)ᵢ/xᵢ for any x > 0."""
    sums = w.sum(axis=1)
    if np.allclose(sums[sums > 0], sums.max(), rtol=1e-6, atol=0):
        return float(f"{sums.max():.12g}")
    x = np.ones(w.shape[0])
    shift = sums.mean()  # keeps the iteration from swinging on a bipartite graph
    for _ in range(_POWER_ITERATIONS):
        lagged = w @ x
        bound = (lagged / x).max()
        x = np.maximum((lagged + shift * x) / (bound + shift), 1e-200)
    return float(bound)


def spatial_warnings(process: Process, params: Array, cov: Array, advice: str = "") -> list[str]:
    """Sentences on the spatial parameters that are at a bound or hardly identified.

    Parameters
    ----------
    params, cov
        Estimates that end with the spatial parameters, and their covariance.
    advice
        Added to a warning of weak identification.
    """
    warnings: list[str] = []
    first = len(params) - len(process.names)
    at_bound = process.at_bound(params[first:])
    for j, (name, bound) in enumerate(zip(process.names, process.bounds, strict=True), first):
        stable_range = f"({-bound:.3g}, {bound:.3g})"
        interval_fits_in_range = 0 < cov[j, j] < (bound / 2) ** 2
        if at_bound[j - first]:
            warnings.append(
                f"{name} = {params[j]:.3g} is at the bound of its stable range {stable_range}, so the "
                "fit has no interior optimum and its standard errors do not hold. A regional trend may be missing "
                "from the formula, or the weights may not suit the outcome."
            )
        elif not interval_fits_in_range:
            warnings.append(
                Message(
                    f"{name} is weakly identified: the data cannot narrow it down within its stable range "
                    f"{stable_range}.",
                    " " + advice if advice else "",
                    topic=f"weak {name}",
                )
            )
    return warnings
