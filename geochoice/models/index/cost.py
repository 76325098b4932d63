"""A word before a fit that will take far longer than its number of units suggests."""

from __future__ import annotations

from scipy import sparse

from geochoice._errors import warn
from geochoice._typing import Sparse
from geochoice.design.choice import ChoiceDesign
from geochoice.inference.likelihood.problem import Problem
from geochoice.latent.component import Component

_FLOPS_PER_SECOND = 3e10  # of the engine on one core, where fronts are large
_USUAL_SWEEPS = 9
_WORTH_A_WORD = 5.0  # seconds
_FLOPS_OF_A_MAP = 30  # times its entries to the power 1.5; with 6 and 15 neighbors that factor is 1 and 3
_LEAST_SHARE = (
    0.1  # of the cost that a dense block of a grouping's effects must make up, for it to be the cause
)


def review_cost(problem: Problem, design: ChoiceDesign) -> None:
    """Warn of groups that are scattered over the map, such as owners, beside a lag or an error.

    They link places that are far apart, so no small set of units parts the layer, and the factor fills. The ordering
    that shows this is the one that the fit then uses.
    """
    groupings = [c for c in problem.components if not (c.intrinsic or getattr(c, "unit", None))]
    if not (groupings and problem.process.weights) or problem.is_weighted:
        return
    system = problem.system(problem.components)
    flops = system.pattern.flops
    # Each parameter adds a sweep for its standard error, and a sweep is three times a factor.
    seconds = 3 * flops * (_USUAL_SWEEPS + len(system.start)) / _FLOPS_PER_SECOND
    if seconds < _WORTH_A_WORD or flops < _FLOPS_OF_A_MAP * len(system.pattern.rows) ** 1.5:
        return
    scattered = {grouping: _scattered_effects(grouping, problem.process.weights[0]) for grouping in groupings}
    worst = max(groupings, key=scattered.__getitem__)
    if scattered[worst] ** 3 / 3 < _LEAST_SHARE * flops:
        return
    duration = f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
    note = (
        f"{worst.title}: its {worst.describe()} are scattered over the map, which is costly beside a lag or an error. "
        f"The fit takes roughly {duration} on one core, and twice the units would take up to eight times as long. "
        "A field in place of the lag or error costs less, and so do fewer or more compact groups."
    )
    warn(note)
    design.notes.append(note)


def _scattered_effects(grouping: Component, w: Sparse) -> float:
    """Its number of effects, times the share of the weights that link units of different groups."""
    members = sparse.csr_array(grouping.loadings != 0, dtype=float)
    return float(grouping.size * (1 - members.multiply(w @ members).sum() / w.sum()))
