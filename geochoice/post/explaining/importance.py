"""What matters most: how much worse the model predicts when it is fitted again without each source."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Protocol, cast

import numpy as np
import pandas as pd

from geochoice._errors import (
    Advice,
    EstimationError,
    EstimationWarning,
    GeochoiceError,
    InputError,
    Message,
    Option,
    listing,
    warn,
    withheld,
)
from geochoice._options import progress_bar
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign
from geochoice.families.dispersed import Dispersed
from geochoice.inference.likelihood.fit import fit_full_likelihood
from geochoice.inference.likelihood.problem import Problem
from geochoice.inference.prediction.forecast import Forecast
from geochoice.latent.autoregressive import Process
from geochoice.post.explaining.sources import Sources
from geochoice.post.fitted.base import Fitted
from geochoice.post.fitted.latent import LatentFit, family_link

_SPANNED = 1e-9  # a column of which the earlier ones leave less than this share is among them already


class _IndexModel(Protocol):
    def problem(self, design: ChoiceDesign) -> Problem:
        """The model as it was asked for, before a fit chose among its dispersions."""


def importance(fitted: Fitted, together: Mapping[str, Sequence[str]] | None) -> pd.DataFrame:
    """See ``ChoiceResult.importance``."""
    problems = _problems(fitted)
    sources = Sources(fitted, "importance")
    names = list(sources.variables)
    if sources.design.weights.first is not None:
        names.append(sources.neighbors)
    names = list(dict.fromkeys(names + sources.of_components(fitted.components)))
    rows = _rows(names, together or {})

    everything = frozenset(names)
    wanted = [frozenset(), everything, *rows.values(), *(everything - row for row in rows.values())]
    losses = {}
    unconverged = set()
    with progress_bar("Fitting without each variable", len(set(wanted)), " fits") as bar:
        for left_out in dict.fromkeys(wanted):
            losses[left_out], converged = _unit_losses(problems, sources, left_out)
            if not converged:
                unconverged.add(left_out)
            bar.update()

    weights = fitted.weights / fitted.nobs
    table = {}
    for name, row in rows.items():
        rise = losses[row] - losses[frozenset()]
        mean_rise = weights @ rise
        error = np.linalg.norm(weights * (rise - mean_rise))
        table[name] = mean_rise, error, weights @ (losses[everything] - losses[everything - row])
    doubtful = [name for name, row in rows.items() if unconverged & {frozenset(), row, everything - row}]
    if doubtful:
        warn(
            f"Some fits did not converge, so the importance of {listing(doubtful)} is rough.",
            EstimationWarning,
        )
    frame = pd.DataFrame.from_dict(table, orient="index", columns=["loss", "loss_se", "alone"], dtype=float)
    return frame.rename_axis("variable").sort_values("loss", ascending=False, kind="stable")


def _problems(fitted: Fitted) -> list[Problem]:
    """The fit's problem, or that of each split, if the full likelihood can solve them."""
    problems = [part.solution.problem for part in fitted.parts.values() if isinstance(part, LatentFit)]
    if not problems:
        raise InputError(
            "importance() needs predictions from the neighbors' outcomes, which a multinomial logit lacks. Use ",
            Advice("sequential_probit", "--model sequential-probit"),
            ".",
        )
    if isinstance(problems[0].family, Dispersed):  # leaving a variable out may call for a dispersion
        problems = [cast(_IndexModel, fitted.model).problem(fitted.design)]
    process = problems[0].process
    if process.names and not (problems[0].family.gaussian and process.has_precision):
        raise InputError(
            "importance() needs predictions from the neighbors' outcomes. Use a probit whose errors are "
            "independent or autoregressive."
        )
    return problems


def _rows(names: list[str], together: Mapping[str, Sequence[str]]) -> dict[str, frozenset[str]]:
    """The sources that each row of the table leaves out."""
    if not isinstance(together, Mapping):
        raise InputError(
            Option("together"), " maps a name to variables, as in {'size': ['area', 'frontage']}."
        )
    rows = {name: frozenset([name]) for name in names}
    for name, members in together.items():
        chosen = frozenset([members] if isinstance(members, str) else members)
        if name in rows:
            raise InputError(
                Option("together"), f" has the name {name!r}, which is a row already. Choose another."
            )
        if not chosen or not chosen <= set(names):
            raise InputError(
                Option("together"),
                f" gives {name!r} the variables {members!r}. Choose among {listing(names, 20)}.",
            )
        rows[name] = chosen
    return rows


def _unit_losses(problems: list[Problem], sources: Sources, left_out: frozenset[str]) -> tuple[Array, bool]:
    """Each unit's log loss given all other outcomes, without these sources; and whether the fits converged.

    A unit's own outcome helped to estimate the parameters. Akaike's correction charges for that, so that a
    category of many levels, or a smooth term, gains nothing from its freedom alone. A weighted sample is charged
    by its effective size.
    """
    losses = np.zeros(len(problems[0].y))
    converged = True
    for whole in problems:
        try:
            with withheld():
                problem = _without(whole, sources, left_out)
                solution = fit_full_likelihood(problem)
        except GeochoiceError as error:
            context = f"Without {listing(sorted(left_out), 10)}, the model fails. " if left_out else ""
            raise EstimationError(Message(context, error.message)) from error
        problem = solution.problem  # it has the dispersion that was chosen
        surface = Forecast(solution, problem, (), None).surface("conditional")
        losses -= family_link(surface).log_scores(surface.mean, problem.y)
        effective_df = len(solution.estimate.params) - len(problem.penalized) + sum(solution.smooth_df)
        seen = problem.observations.seen
        losses[seen] += effective_df / problem.effective_size
        converged &= bool(solution.estimate.converged)
    return losses, converged


def _without(problem: Problem, sources: Sources, left_out: frozenset[str]) -> Problem:
    """The problem that knows nothing of these sources."""
    components = [c for c in problem.components if left_out.isdisjoint(sources.owners(c))]
    process = Process(len(problem.y)) if sources.neighbors in left_out else problem.process
    problem = replace(problem, components=components, process=process)
    variables = left_out.intersection(sources.variables)
    if not variables:
        return problem

    x, dropped = _columns_without(problem.x, sources, variables)
    penalized = [j for j in problem.penalized if j not in dropped]
    plain = [j for j in range(x.shape[1]) if j not in dropped and j not in penalized]
    # With a prior on them, columns need not be told apart by the units that have an outcome.
    rows = problem.observations.seen if problem.prior is None else slice(None)
    kept = [plain[i] for i in _independent(x[rows][:, plain])] + penalized
    if len(kept) == len(penalized):  # the formula has no intercept, and nothing else is left
        kept.insert(0, min(dropped))
        x[:, kept[0]] = 1
    smooths = [[kept.index(j) for j in columns] for columns in problem.smooths if columns[0] in penalized]
    prior = None if problem.prior is None else problem.prior[kept]
    return replace(problem, x=x[:, kept], smooths=smooths, prior=prior)


def _columns_without(x: Array, sources: Sources, variables: Collection[str]) -> tuple[Array, set[int]]:
    """The columns if these variables were the same in all units, and those of them that are of no further use.

    A term that reads other variables too stays, as a function of those: without z, ``x:C(z)`` is still a slope.
    """
    x = x.copy()
    dropped: set[int] = set()
    terms = [term for term in sources.terms if not set(term.variables).isdisjoint(variables)]
    partly_read = {
        name for term in terms if set(term.variables).difference(variables) for name in term.variables
    }
    fixed = partly_read.intersection(variables)
    typical = sources.columns_at_typical(fixed) if fixed else x
    for term in terms:
        lagged = [j for j in term.columns if j in sources.lag_of]
        durbin_columns = [sources.lag_of[j] for j in lagged]
        if set(term.variables).difference(variables) and np.isfinite(typical[:, term.columns]).all():
            x[:, term.columns] = typical[:, term.columns]
            if lagged:
                x[:, durbin_columns] = sources.design.weights.lagging @ x[:, lagged]
            continue
        dropped.update(term.columns, durbin_columns)
        if (x[:, term.columns].sum(axis=1) == 1).all():  # every level has a column, in place of an intercept
            x[:, term.columns[0]] = 1
            dropped.remove(term.columns[0])
    return x, dropped


def _independent(x: Array) -> list[int]:
    """The columns that the earlier ones do not span."""
    triangle = np.asarray(np.linalg.qr(x, mode="r"))  # it has the same angles between columns, in few rows
    basis = np.zeros((len(triangle), 0))
    chosen = []
    for j, column in enumerate(triangle.T):
        residual = column - basis @ (basis.T @ column)
        residual -= basis @ (basis.T @ residual)  # a second pass removes the first one's rounding
        if np.linalg.norm(residual) > _SPANNED * np.linalg.norm(column):
            basis = np.column_stack([basis, residual / np.linalg.norm(residual)])
            chosen.append(j)
    return chosen
