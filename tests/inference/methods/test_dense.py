"""Each estimator against its definition in dense algebra, on weights with islands and with outcomes missing."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, sparse, special, stats

import geochoice as gc
from geochoice.families.links import LOGIT
from geochoice.inference.covariance.sandwich import LongRunVariance
from geochoice.inference.methods.index import reduced_form
from geochoice.inference.methods.instruments import instruments
from geochoice.inference.methods.linearized import fit_linearized
from geochoice.inference.methods.pairwise import disjoint_pairs, linked_pairs
from geochoice.latent.autoregressive import Process

F, N = "y ~ x1 + x2", 250
NODES, WEIGHTS = np.polynomial.legendre.leggauss(30)
pytestmark = pytest.mark.filterwarnings("ignore:.*weakly identified")


class Dense:
    def __init__(self, world):
        self.data = world.plain.assign(y=world.plain["y"].where(np.arange(N) % 10 > 0))
        linked = sparse.diags_array((np.arange(N) > 5) * 1.0)
        self.w, self.far = (linked @ world.w @ linked).tocsr(), world.far
        self.x = np.column_stack([np.ones(N), self.data[["x1", "x2"]]])
        self.seen, self.q = (
            self.data["y"].notna().to_numpy(),
            np.nan_to_num(2 * self.data["y"].to_numpy() - 1),
        )

    def moments(self, params, process="ar", lagged=False):
        """The index z and the latent correlations."""
        w, eye, p = self.w.toarray(), np.eye(N), dict(params)
        spread = np.linalg.inv((eye - p.get("rho2", 0) * self.far) @ (eye - p.get("rho", 0) * w))
        lam, x = p.get("lambda", 0), np.column_stack([self.x, w @ self.x[:, 1]]) if lagged else self.x
        root = spread @ np.linalg.inv(eye - lam * w) if process == "ar" else eye + lam * w
        cov = eye + lam * (w + w.T > 0) if process == "constant" else root @ root.T
        sd = np.sqrt(cov.diagonal())
        return spread @ x @ params.to_numpy()[: x.shape[1]] / sd, cov / np.outer(sd, sd)

    def residuals(self, params):
        z = self.q * self.moments(params)[0]
        return self.q * stats.norm.pdf(z) / special.ndtr(z)

    def instruments(self, second=None):
        x, w = self.x, self.w
        more = (
            []
            if second is None
            else [second @ x[:, 1:], second @ (second @ x[:, 1:]), w @ (second @ x[:, 1:])]
        )
        return np.linalg.qr(np.hstack([x, w @ x, w @ (w @ x), *more]) * self.seen[:, None])[0]


@pytest.fixture(scope="module")
def dense(make_world):
    return Dense(make_world(lam=0.2))


def slopes(function, params):
    return np.array(
        [(function(params + h) - function(params - h)) / 2e-5 for h in 1e-5 * np.eye(len(params))]
    ).T


def assert_maximum(fit, function):
    assert fit.converged
    assert fit.llf == pytest.approx(function(fit.params), abs=1e-7)
    assert np.abs(slopes(function, fit.params)).max() < 5e-3


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_marginal_with_two_lags_and_a_durbin_term(dense, link):
    lags, cdf = [dense.w, dense.far], special.ndtr if link == "probit" else special.expit
    fit = getattr(gc, link)(F, dense.data, lag=lags, method="marginal", durbin="x1", standardize=False)
    assert_maximum(fit, lambda p: np.log(cdf(dense.q * dense.moments(p, lagged=True)[0]))[dense.seen].sum())
    np.testing.assert_allclose(fit.predict(), cdf(dense.moments(fit.params, lagged=True)[0]), atol=1e-10)


@pytest.mark.parametrize(
    ("process", "lag", "pairs"),
    [("ar", True, "all"), ("ar", False, "disjoint"), ("ma", False, "all"), ("constant", False, "all")],
)
def test_pairwise(dense, process, lag, pairs):
    options = {
        "lag": dense.w if lag else None,
        "error_process": process,
        "pairs": pairs,
        "standardize": False,
    }
    fit = gc.probit(F, dense.data, error=dense.w, method="pairwise", **options)
    i, j = np.nonzero(np.triu((dense.w + dense.w.T).toarray() * np.outer(dense.seen, dense.seen)))
    if pairs == "disjoint":
        i, j = disjoint_pairs(*linked_pairs([dense.w], dense.seen), None, np.arange(N))
    alone = dense.seen & ~np.isin(np.arange(N), [i, j])

    def criterion(params):
        z, correlation = dense.moments(params, process)
        a, b, r = (dense.q * z)[i], (dense.q * z)[j], dense.q[i] * dense.q[j] * correlation[i, j]
        t = r * (NODES[:, None] + 1) / 2  # Plackett: integrate the density over the correlation
        density = np.exp(-(a * a - 2 * t * a * b + b * b) / (2 - 2 * t * t)) / (
            2 * np.pi * np.sqrt(1 - t * t)
        )
        joint = special.ndtr(a) * special.ndtr(b) + r / 2 * (WEIGHTS @ density)
        return np.log(joint).sum() + special.log_ndtr(dense.q * z)[alone].sum()

    assert_maximum(fit, criterion)
    z, sd = dense.moments(fit.params, process)[0], dense.x @ fit.params.to_numpy()[:3]
    np.testing.assert_allclose(fit.predict(), special.ndtr(z), atol=1e-10)
    if not lag:
        direct = np.mean(stats.norm.pdf(z) * z / sd) * fit.params["x1"]
        assert fit.impacts().loc["x1", "total"] == pytest.approx(direct)


def test_disjoint_pairs_leave_no_two_neighbors_single(dense):
    links, strengths = linked_pairs([dense.w], dense.seen)
    pairs = disjoint_pairs(links, strengths, None, np.arange(N))
    assert len(np.unique(pairs)) == pairs.size
    assert set(zip(*pairs, strict=True)) <= set(zip(*links, strict=True))
    assert np.isin(links, pairs).any(axis=0).all()


def test_marginal_sandwich(dense):
    fit = gc.logit(F, dense.data, lag=dense.w, standardize=False, cov="robust")
    p, dz = special.expit(dense.moments(fit.params)[0]), slopes(lambda t: dense.moments(t)[0], fit.params)
    influence = (
        dz * (dense.seen * ((dense.q > 0) - p))[:, None] @ np.linalg.inv(dz.T * dense.seen * p * (1 - p) @ dz)
    )
    np.testing.assert_allclose(fit.cov_params(), influence.T @ influence, rtol=1e-4)


def test_the_three_gmm_variants(dense):
    one, two, optimal = (
        gc.probit(F, dense.data, lag=dense.w, method="gmm", gmm=step, cov="robust", standardize=False)
        for step in ("one-step", "two-step", "optimal")
    )
    h, u = dense.instruments(), dense.residuals(one.params)
    efficient = h @ np.linalg.cholesky(np.linalg.inv(h.T * u**2 @ h))
    best = slopes(lambda p: dense.moments(p)[0], one.params)
    for fit, z in ((one, h), (two, efficient), (optimal, best)):

        def moments(values, z=z):
            return dense.residuals(0 * one.params + values) @ z

        found = optimize.least_squares(moments, [0, 0.5, -0.5, 0], xtol=1e-12, ftol=1e-12)
        np.testing.assert_allclose(fit.params, found.x, atol=2e-5)
        influence = z @ np.linalg.pinv(found.jac).T * dense.residuals(fit.params)[:, None]
        np.testing.assert_allclose(fit.cov_params(), influence.T @ influence, rtol=2e-3)
    j = np.sum((dense.residuals(two.params) @ efficient) ** 2)
    assert two.tests["Hansen's J"] == pytest.approx((j, 5, stats.chi2.sf(j, 5)))
    assert one.tests["Hansen's J"].statistic == pytest.approx(j, rel=0.1)

    n, y, x = dense.seen.sum(), dense.data["y"][dense.seen], dense.x[dense.seen]
    variance = np.mean(sm.Probit(y, x).fit(disp=0).resid_generalized ** 2)
    for fit, inverse_weight in ((one, variance * h.T @ h / n), (two, h.T * u**2 @ h / n)):
        means = dense.residuals(fit.params) @ h / n
        criterion = means @ np.linalg.solve(inverse_weight, means)
        assert fit._measures()["GMM criterion"] == pytest.approx(criterion, rel=1e-5)
        assert "GMM criterion" in fit.summary()


def test_with_islands_the_instruments_do_not_depend_on_a_regressors_origin(dense):
    """The lags of the intercept, which mark the islands, take up the shift."""
    process, moved = Process(N, [dense.w]), dense.x + np.array([0, 50, -7])
    here, there = (instruments(process, x, dense.seen, 2) for x in (dense.x, moved))
    np.testing.assert_allclose(here @ here.T, there @ there.T, atol=1e-8)


@pytest.mark.parametrize("swap", [False, True])
def test_adjusted_linearized_gmm(dense, swap):
    seen, w, far, eye = dense.seen, dense.w.toarray(), dense.far.toarray(), np.eye(N)
    y = dense.data["y"].to_numpy()[seen]

    def step(x, lags, h):
        z = x @ sm.Logit(y, x[seen]).fit(disp=0).params
        p = special.expit(z)[seen]
        g = (p * (1 - p))[:, None] * np.column_stack([x, *(m @ z for m in lags)])[seen]
        return np.linalg.lstsq(h[seen] @ (h[seen].T @ g), y - p + p * (1 - p) * z[seen], rcond=None)[0]

    h = dense.instruments(far)
    if swap:  # the cross term is the first matrix times the second
        lagged = [m @ dense.x for m in (eye, w, w @ w, far @ w)] + [
            m @ dense.x[:, 1:] for m in (far, far @ far)
        ]
        h = np.linalg.qr(np.hstack(lagged) * seen[:, None])[0]
    *beta, rho, first_rho2 = step(dense.x, [w, far], h)
    spread = np.linalg.inv(eye - rho * w)
    rho2 = step(spread @ dense.x / np.linalg.norm(spread, axis=1)[:, None], [far], h)[-1]
    other, order = np.linalg.inv(eye - rho2 * far), -1 if swap else 1
    whole = other @ spread if swap else spread @ other
    adjusted = np.multiply(beta, np.linalg.norm(whole, axis=1).sum() / whole.trace())
    for method, expected, second in (("lgmm", beta, first_rho2), ("algmm", adjusted, rho2)):
        fit = gc.logit(F, dense.data, lag=[dense.w, dense.far][::order], method=method, standardize=False)
        np.testing.assert_allclose(fit.params, [*expected, *[rho, second][::order]], atol=1e-7)


@pytest.mark.parametrize("link", ["Probit", "Logit"])
def test_ordinary_fits_equal_statsmodels(world, link):
    data, ours = world.plain, getattr(gc, link.lower())
    model = getattr(sm, link)(data["y"], sm.add_constant(data[["x1", "x2"]]))
    assert ours(F, data).llf == pytest.approx(model.fit(disp=0).llf)
    np.testing.assert_allclose(ours(F, data).bse, model.fit(disp=0).bse, rtol=1e-6)
    np.testing.assert_allclose(
        ours(F, data, cov="robust").bse, model.fit(disp=0, cov_type="HC0").bse, rtol=1e-6
    )
    clustered = model.fit(disp=0, cov_type="cluster", cov_kwds={"groups": data["district"].astype(int)})
    # statsmodels also scales by (n - 1)/(n - k).
    np.testing.assert_allclose(
        ours(F, data, groups="district").bse, clustered.bse * np.sqrt(247 / 249), rtol=1e-6
    )


def test_errors_of_the_adjusted_estimator_match_its_spread():
    rng, n, found = np.random.default_rng(0), 1500, []
    w = sparse.diags_array([0.5] * 4, offsets=[1 - n, -1, 1, n - 1], shape=(n, n)).tocsr()
    process, x = Process(n, [w]), np.column_stack([np.ones(n), rng.standard_normal((n, 2))])
    p = special.expit(reduced_form(process.at([0.5]), x @ [0, 1, -1]))
    for _ in range(120):
        fit = fit_linearized(
            process, x, (rng.random(n) < p) * 1.0, LOGIT, LongRunVariance(), adjust=True, order=2
        )
        found.append([fit.params, np.sqrt(fit.cov.diagonal())])
    estimates, errors = np.transpose(found, (1, 0, 2))
    np.testing.assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.2)
