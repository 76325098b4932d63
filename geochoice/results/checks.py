"""Whether a model suits its data, and what to fit next if it does not."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from geochoice._errors import Advice, Message, Option, Part
from geochoice._typing import Array
from geochoice.design.choice import ChoiceDesign, OnUnits
from geochoice.design.multinomial.units import MultinomialDesign, UnitDesign
from geochoice.geometry.shapes import has_geometry
from geochoice.inference.checks.finding import Finding
from geochoice.inference.checks.regional import regional_pattern
from geochoice.inference.checks.residuals import Residuals
from geochoice.inference.covariance.sandwich import Clustered, LongRunVariance, Network

NAMES = ("regional_pattern", "marginal_predictions", "durbin_terms", "linearity")
#: A check fails below the first p-value. A fit warns below the second, if the misfit is also large enough.
FAILS = 0.01
WARNS = 0.002
_MATTERS = dict(zip(NAMES, (2.0, 0.005, 0.002, 0.002), strict=True))
_MOST_TERMS = 6  # that get the exact test: those with the largest rough statistics
_ROUGH = 0.1  # a rough statistic is hardly ever less than this share of the exact one
_FEWEST_VALUES = 8
_FEWEST_UNITS = 20


class Verdict(NamedTuple):
    """A check's strongest finding, with its p-value adjusted for the number tried. With no finding, it is untested."""

    finding: Finding | None
    advice: str = ""
    alarming: bool = False

    @property
    def p_value(self) -> float:
        return np.nan if self.finding is None else self.finding.p_value


def table(verdicts: Mapping[str, Verdict]) -> pd.DataFrame:
    rows = [(np.nan if v.finding is None else v.finding.statistic, v.p_value) for v in verdicts.values()]
    frame = pd.DataFrame(rows, pd.Index(verdicts, name="check"), ["statistic", "p_value"], dtype=float)
    passed = frame["p_value"] >= FAILS
    untested = frame["p_value"].isna()
    frame["passed"] = passed.astype("boolean").mask(untested) if untested.any() else passed
    frame["advice"] = pd.Series([verdict.advice for verdict in verdicts.values()], frame.index, object)
    return frame


def judged(
    name: str, findings: Sequence[tuple[str, Finding]], words: Callable[[list[str]], str], tried: int = 0
) -> Verdict:
    """``words`` makes the advice from the labels of the findings that fail, the strongest first."""
    tried = max(tried, len(findings))
    adjusted = [
        (label, f._replace(p_value=min(f.p_value * tried, 1.0))) for label, f in findings if f.p_value >= 0
    ]
    if not adjusted:
        return Verdict(None)
    adjusted.sort(key=lambda pair: (pair[1].p_value, -pair[1].statistic))
    failing = [(label, f) for label, f in adjusted if f.p_value < FAILS]
    if not failing:
        return Verdict(adjusted[0][1])
    large = [(label, f) for label, f in failing if f.size >= _MATTERS[name]]
    advice = words(list(dict.fromkeys(label for label, _ in large or failing)))
    small = "" if large else " The misfit is small, and may not change your conclusions."
    return Verdict(
        adjusted[0][1], Message(advice, small, topic=name), any(f.p_value < WARNS for _, f in large)
    )


class Checks:
    """The checks that need only a design and residuals.

    ``field`` is whether the model has a field, or None if it can take neither that nor smooth terms.
    """

    def __init__(self, design: ChoiceDesign | MultinomialDesign, *, field: bool | None) -> None:
        self._design = design
        self._field = field
        self._w = design.weights.first
        self._source = design.source if isinstance(design, UnitDesign) else design

    # Where the units are.

    @cached_property
    def _along(self) -> Array | None:
        return _curve_positions(self._design)

    @cached_property
    def _degree(self) -> float:
        weights = self._design.weights
        return max((w.nnz / w.shape[0] for w in (*weights.lags, weights.error) if w is not None), default=0)

    def _cells(self, rows: Array, count: int) -> Array:
        """Compact groups of about equally many of these rows. Units at one place stay together."""
        assert self._along is not None
        _, place, ties = np.unique(self._along[rows], return_inverse=True, return_counts=True)
        return (np.cumsum(ties) - ties)[place] * count // len(place)

    def variance(self, seen: Array) -> LongRunVariance:
        """For sums of residuals, which may be dependent whether or not the model says so."""
        if self._along is not None and np.isfinite(self._along[seen]).all():
            groups = np.zeros(len(seen), int)
            count = np.clip(seen.sum() / (5 + 4 * self._degree), 16, 200)
            groups[seen] = self._cells(seen, int(count))
            if len(np.unique(groups[seen])) >= 8:
                return Clustered(groups, seen)
        return LongRunVariance() if self._w is None else Network([self._w], None, seen)

    # The checks.

    def regional_pattern(self, parts: Sequence[Residuals]) -> Verdict | None:
        """None with no geometry, or with too few units to tell a region from a unit's neighbors."""
        if self._along is None:
            return None
        findings = []
        dependent = self._w is not None
        for part in parts:
            rows = part.seen & np.isfinite(self._along)
            if (count := rows.sum() / (max(16, 2 * self._degree) if dependent else 1)) >= 16:
                cells = self._cells(rows, 1 << int(np.log2(count)))
                for residuals in part.local[rows].T:
                    findings += [
                        ("", f)
                        for f in regional_pattern(
                            residuals, cells, dependent=dependent, expected=part.expected
                        )
                    ]
        if not findings:
            return None
        verdict = judged(NAMES[0], findings, lambda _: self._of_regions())
        return verdict._replace(
            alarming=verdict.alarming and dependent
        )  # a baseline ignores space on purpose

    def _of_regions(self) -> Message:
        if self._w is None:
            wanted: list[Part] = [Option("error", "knn:6")]
            wanted += [] if self._field else [" and ", Option("field", True)]
            fault = (
                "Nearby units' residuals are alike, so errors that take them as independent are too small. "
            )
        else:
            wanted = [Option("field", True)]
            fault = (
                "The residuals have a regional pattern, on a larger scale than the weights reach. The spatial "
                "parameter is then too large, and the errors of regressors that vary smoothly are too small. "
            )
            if self._field:
                return Message(
                    fault, "Give ", Option("field"), " a closer spacing of knots than the summary shows."
                )
        return Message(
            fault, "Fit ", *(["it again"] if self._field is not None else self._full), " with ", *wanted, "."
        )

    @property
    def _full(self) -> list[Part]:
        """The nearest model that takes a field and smooth terms."""
        if isinstance(self._design, MultinomialDesign):
            return [Advice("sequential_probit", "--model sequential-probit")]
        return ["a probit by ", Option("method", "ml")]

    def of_predictions(self, model: float, ordinary: float, constant: float) -> Message:
        """The advice for these three log losses."""
        field: list[Part] = ["a field"] if self._field is None else [Option("field", True)]
        return Message(
            "The default predictions, on which the map, impacts and scenarios rest, are worse than the ordinary "
            f"model's: the log loss is {model:.3f} against {ordinary:.3f}, and a constant has {constant:.3f}. Try ",
            Option("durbin", True),
            *[" and ", *field] * (not self._field),
            ".",
        )

    def durbin_terms(self, parts: Sequence[Residuals], *, quick: bool) -> Verdict | None:
        design = self._source
        lagging = self._design.weights.lagging
        candidates = {}
        if not isinstance(design, ChoiceDesign) or lagging is None:
            return None
        for term in design.regressors.terms:
            plain = [j for j in term.columns if j not in design.lagged and j not in term.penalized]
            columns = [j for j in plain if _varies(design.x[:, j])]
            if term.variables and columns:
                candidates[term.name] = partial(lambda columns: lagging @ design.x[:, columns], columns)

        def words(terms: list[str]) -> Message:
            return Message(
                f"The neighbors' values of {_listed(terms)} matter in a way that the model does not allow. That "
                "distorts the spatial parameter and the indirect impacts, even in their sign. Fit it again with ",
                Option("durbin", True),
                ".",
            )

        return _further_columns(NAMES[2], candidates, parts, words, quick)

    def linearity(self, parts: Sequence[Residuals], *, quick: bool) -> Verdict | None:
        def words(terms: list[str]) -> Message:
            form = "bs({}, df=4)" if self._field is None else "s({})"
            curves = [form.format(name) for name in dict.fromkeys(names[term] for term in terms)]
            return Message(
                f"One slope misstates the effect of {_listed(terms)}, which is not linear. Write {_listed(curves)} in "
                "the formula instead."
            )

        straight = list(self._straight_terms())
        names = {label: name for label, name, _ in straight}
        candidates = {label: partial(_bends, values) for label, _, values in straight}
        return _further_columns(NAMES[3], candidates, parts, words, quick)

    def _straight_terms(self) -> Iterator[tuple[str, str, Array]]:
        """Each number that has one slope and no curve: a label, its term, and its values."""
        design = self._source
        regressors = design.regressors if isinstance(design, ChoiceDesign) else design.x_regressors
        alone = [term for term in (regressors.terms if regressors else []) if len(term.variables) == 1]
        for term in alone:
            columns = [j for other in alone if other.variables == term.variables for j in other.columns]
            if len(columns) == 1 and _is_number(design.x[:, columns[0]]):
                yield term.name, term.name, design.x[:, columns[0]]
        if isinstance(design, MultinomialDesign):
            for k, name in enumerate(design.z_names):
                for j, label in enumerate(design.classes):
                    if name in design.frame.columns and _is_number(design.z[:, j, k]):
                        yield f"{name}[{label}]", name, design.z[:, j, k]


def _further_columns(
    name: str,
    candidates: Mapping[str, Callable[[], Array]],
    parts: Sequence[Residuals],
    words: Callable[[list[str]], str],
    quick: bool,
) -> Verdict | None:
    """Tests the most promising candidates. If ``quick``, it passes over those that cannot matter."""
    if not candidates:
        return None
    rough = []
    for label, columns in candidates.items():
        made = columns()
        for part in parts:
            least = quick * max(_ROUGH * 2 * _MATTERS[name] * part.seen.sum(), 2)
            rough += [(value, label, part, j) for j, value in enumerate(part.rough(made)) if value >= least]
    chosen: dict[tuple[Residuals, int], list[str]] = {}
    for _, label, part, output in sorted(rough, key=lambda row: -row[0])[:_MOST_TERMS]:
        chosen.setdefault((part, output), []).append(label)
    findings: list[tuple[str, Finding]] = []
    for (part, output), labels in chosen.items():
        findings += zip(labels, part.tests([candidates[label]() for label in labels], output), strict=True)
    return judged(name, findings, words, len(candidates) * sum(part.values.shape[1] for part in parts))


def _curve_positions(design: OnUnits) -> Array | None:
    """Each unit's place along a Hilbert curve, any stretch of which covers a compact area. NaN for no geometry."""
    if not has_geometry(design.frame):
        return None
    geometry = design.frame.geometry if design.kept.all() else design.frame.geometry[design.kept]
    placed = ~(geometry.isna() | geometry.is_empty).to_numpy()
    along = np.full(len(geometry), np.nan)
    west, south, east, north = geometry.total_bounds
    if not (side := max(east - west, north - south)) > 0:
        return None
    along[placed] = geometry[placed].hilbert_distance([west, south, west + side, south + side])
    return along


def _bends(values: Array) -> Array:
    """A cubic in the values' ranks, which no outlier dominates."""
    knots, first = np.unique(
        np.sort(values)[np.linspace(0, len(values) - 1, 41).astype(int)], return_index=True
    )
    rank = np.interp(values, knots, (first + np.r_[first[1:], 41] - 41) / 40)
    return np.array([rank, square := rank * rank, square * rank]).T


def _is_number(values: Array) -> bool:
    return any(len(np.unique(some)) >= _FEWEST_VALUES for some in (values[:100], values))


def _varies(values: Array) -> bool:
    """A dummy of a few units has scores that are far from normal."""
    return bool(min(np.count_nonzero(values), np.count_nonzero(values != 1)) >= _FEWEST_UNITS)


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
