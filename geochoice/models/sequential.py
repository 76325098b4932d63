"""The sequential probit."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from geochoice._errors import EstimationError, InputError, Message, listing, warn
from geochoice._typing import Array, GraphLike
from geochoice.design.choice import ChoiceDesign, choice_design
from geochoice.design.covariance import DRAWS, SEED, CovarianceRequest, covariance_request
from geochoice.design.identification import check_rank, separating_columns, standardized
from geochoice.design.multinomial.checks import absent_classes
from geochoice.design.multinomial.units import check_classes, class_codes
from geochoice.design.tree import Nested, Split, Tree
from geochoice.families.branch import Branch
from geochoice.families.classes import class_positions, note_lost_classes
from geochoice.inference.covariance.bootstrap import bootstrapped
from geochoice.inference.covariance.resample import Redraw
from geochoice.inference.covariance.sandwich import long_run_variance
from geochoice.inference.likelihood.fit import fit_full_likelihood
from geochoice.inference.likelihood.problem import Problem, Solution
from geochoice.inference.likelihood.weak_prior import PRIOR_SD, SPATIAL_PRIOR_SD, weak_prior
from geochoice.models.arguments import Cov, Durbin, GroupLabels, Lag
from geochoice.models.latent import LatentModel, check_cov, influence, refitted
from geochoice.post.fitted.latent import LatentFit
from geochoice.post.fitted.tree import TreeFit
from geochoice.results._classes import SequentialResult
from geochoice.results._factory import result_of
from geochoice.values.names import counted
from geochoice.weights._geometric.points import label_ranks

_RARE = 20  # units on a split's smaller side; fewer say little of its spatial parameters


def sequential_probit(
    formula: str,
    data: pd.DataFrame,
    *,
    tree: Nested | None = None,
    lag: Lag = None,
    error: GraphLike | None = None,
    field: bool | float = False,
    random: str | None = None,
    durbin: Durbin = False,
    standardize: bool = True,
    cov: Cov = None,
    bandwidth: float | None = None,
    groups: GroupLabels = None,
    draws: int = DRAWS,
    seed: int = SEED,
    n_jobs: int | None = None,
) -> SequentialResult:
    """Fit a spatial probit for each split of a tree of classes. P(class) is the product along its path.

    Each split has its own y* = ρWy* + Xβ + field + ε, ε = λMε + u, and is fitted by full likelihood to the units
    that reach it; the others stay in the graph. Parameters are named ``split:term``. A split in which a class
    never occurs in some level gets a weak prior on its coefficients, and the summary says so.

    Parameters
    ----------
    tree
        The classes in nested pairs, such as ``("vacant", (("house", "flats"), "shop"))``. A
        split is named for its pair's first member, which is its 1. By default each split takes off the rarest
        class left.
    formula, data, lag, error, field, random, durbin, standardize, cov, bandwidth, groups, draws, seed, n_jobs
        As for ``geochoice.probit``.

    Examples
    --------
    >>> import geochoice as gc
    >>> fit = gc.sequential_probit("land_use ~ slope", gc.datasets.town().iloc[::10], error="knn:6")
    >>> fit.predict(kind="conditional").sum(axis=1).round(6).unique().tolist()
    [1.0]
    """
    design = choice_design(formula, data, lag=lag, error=error, standardize=standardize, durbin=durbin)
    classes, counts = _classes(design)
    chosen = Tree.rarest_first(classes, counts) if tree is None else Tree.given(classes, tree)
    model = SequentialModel(chosen, field, random)
    shared = model.problem(design)
    _review_rank(design, _plain(shared))
    options: dict[str, Any] = {
        "bandwidth": bandwidth,
        "groups": groups,
        "draws": draws,
        "seed": seed,
        "n_jobs": n_jobs,
    }
    request = covariance_request(
        cov, design.frame, design.kept, shared.process.weights, default=None, **options
    )
    check_cov(request.kind, shared)
    return result_of(model.refit(design, shared, request=request))


@dataclass(frozen=True)
class SequentialModel:
    """The model apart from its data. A design's outcome holds the tree's classes, and may mostly be missing."""

    tree: Tree
    field: bool | float | None = False
    random: str | None = None

    def problem(self, design: ChoiceDesign) -> Problem:
        """What the splits share: the process and the components, and with them the ordering and log|A|."""
        return self._of(self.tree.splits[0]).problem(design)

    def refit(
        self,
        design: ChoiceDesign,
        shared: Problem | None = None,
        solve: Callable[[Problem, ChoiceDesign], tuple[Solution, list[str]]] | None = None,
        request: CovarianceRequest | None = None,
    ) -> TreeFit:
        """``shared`` is the ``problem`` of any tree on a design with the same units and regressors.

        ``solve`` takes the place of ``solve_split``, for each split in turn.
        """
        shared = shared or self.problem(design)
        y = class_positions(self.tree.classes, design.outcome)
        models = list(map(self._of, self.tree.splits))
        solutions = []
        remarks = absent_classes(design, self.tree.classes, y)
        weak = []
        for split, model in zip(self.tree.splits, models, strict=True):
            family = model.learn(design)
            problem = replace(shared, observations=family.observations(design), family=family)
            solution, said = (solve or solve_split)(problem, design)
            solutions.append(solution)
            remarks += [f"Split {split.name}: {text}" for text in said]
            weak += [split.name] * (solution.problem.prior is not shared.prior)
        if weak:
            remarks.append(
                f"To keep them finite, the coefficients of {listing(weak, 20)} have a weak prior: normal, with a "
                f"standard deviation of {PRIOR_SD} for a dummy or for one standard deviation of a number."
            )
        cov = _covariance(solutions, request, design) if request and request.kind else None
        fits = [LatentFit(one, design, model) for one, model in zip(solutions, models, strict=True)]
        return TreeFit(self.tree, fits, design, self, remarks, cov)

    def ordinary(self) -> SequentialModel:
        return SequentialModel(self.tree)

    def _of(self, split: Split) -> LatentModel:
        return LatentModel(
            partial(Branch.learn, labels=self.tree.classes, sides=split.sides),
            self.field,
            self.random,
        )


def _classes(design: ChoiceDesign) -> tuple[pd.Index, Array]:
    """The classes that occur, and how often."""
    name = str(design.outcome.name)
    (codes, declared) = class_codes(design.outcome, design.notes)
    present, counts = np.unique(codes[codes >= 0], return_counts=True)
    check_classes(name, classes := declared[present], np.repeat(np.arange(len(counts)), counts))
    note_lost_classes(design, classes)
    return classes, counts


def _review_rank(design: ChoiceDesign, plain: Array) -> None:
    """Refuse collinear terms. If only rows without an outcome tell them apart, as in a new level, warn."""
    x = design.x[:, plain]
    names = [design.names[j] for j in plain]
    try:
        check_rank(x[design.outcome.notna()], names)
    except InputError as error:
        check_rank(x, names)
        design.notes.append(Message("Some predictions rest on a weak prior, not on data: ", error.message))
        warn(design.notes[-1])


def _plain(problem: Problem) -> Array:
    """The columns that no smooth term penalizes."""
    return np.setdiff1d(np.arange(problem.x.shape[1]), [j for columns in problem.smooths for j in columns])


def solve_split(problem: Problem, design: ChoiceDesign) -> tuple[Solution, list[str]]:
    """The maximum of the likelihood if there is one. Otherwise the fit with weak priors, and sentences on why."""
    fewest = min((problem.y == side).sum() for side in (0, 1))
    rare = fewest < _RARE
    reasons = _unidentified(problem, design)
    first = None
    if reasons is None:
        with suppress(EstimationError, np.linalg.LinAlgError):
            first = fit_full_likelihood(problem)
            if first.estimate.converged:
                return first, []
        reasons = [] if rare else ["the regressors nearly separate its sides."]
    weak = replace(problem, prior=weak_prior(problem) + (0 if problem.prior is None else problem.prior))
    if rare and problem.process.names:
        weak = replace(weak, spatial_prior_sd=SPATIAL_PRIOR_SD)
        names = " and ".join(problem.process.names)
        reasons += [f"with {counted(fewest, 'unit')} on one side, a prior draws {names} toward zero."]
    second = fit_full_likelihood(weak)
    return (second, reasons) if first is None or second.estimate.converged else (first, [])


def _unidentified(problem: Problem, design: ChoiceDesign) -> list[str] | None:
    """None if the split's coefficients exist. Otherwise why not, unless a class absent from a level is why."""
    seen = ~np.isnan(problem.y)
    plain = _plain(problem)
    x = problem.x[np.ix_(seen, plain)]
    y = problem.y[seen]
    names = [design.names[j] for j in plain]
    if len(np.unique(y)) < 2:
        return ["one of its sides never occurs."]
    if absent_classes(design, pd.Index([0, 1]), problem.y):
        return []
    try:
        check_rank(x, names)
    except InputError:
        return [f"the {len(y):,} units that reach it cannot tell all terms apart."]
    if columns := separating_columns(standardized(x) * (2 * y - 1)[:, None]):
        culprits = listing((names[j] for j in columns if names[j] != "Intercept"), 12)
        return [f"{culprits} can predict it perfectly, in some or all rows."]
    return None


def _covariance(solutions: list[Solution], request: CovarianceRequest, design: ChoiceDesign) -> Array | None:
    """Give each split the errors asked for. A sandwich also relates the splits, and its whole matrix is returned."""
    if request.kind == "bootstrap":
        for one in solutions:
            replicate = Redraw(partial(refitted, one.problem), one, label_ranks(design.outcome.index))
            one.estimate = bootstrapped(one.estimate, replicate, request.draws, request.seed, request.n_jobs)
        return None
    variance = long_run_variance(request, design.outcome.notna().to_numpy())
    k = len(design.names)
    cov = variance(np.hstack([influence(one) for one in solutions]))
    for j, one in enumerate(solutions):
        own = slice(j * k, j * k + k)
        warnings = [*one.estimate.warnings, *variance.warnings]
        one.estimate = replace(one.estimate, cov=cov[own, own], cov_type=variance.name, warnings=warnings)
    return cov
