"""What the summary of a fit says."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from geochoice._errors import Message
from geochoice.inference.estimate import Test
from geochoice.post.description import Description
from geochoice.post.measures import telling_measures
from geochoice.report.summary import Summary, Wording, format_number, make_summary


def summarize(
    description: Description,
    tidy: pd.DataFrame,
    alpha: float,
    *,
    measures: Mapping[str, object],
    tests: Mapping[str, Test],
    footnotes: Sequence[str],
    warnings: Sequence[str],
    wording: Wording,
) -> Summary:
    """The summary of any fit.

    Parameters
    ----------
    tidy
        The frame of ``Result.tidy(alpha)``.
    measures, tests
        By name, for the lines under the estimates.
    wording
        Turns each footnote and warning into text.
    """
    shown = tidy.drop(list(description.hidden))
    header = ["estimate", "std err", "z", "p", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    footnotes = [*_cut_intervals(shown, description.ranges), *footnotes]
    return make_summary(
        description.title,
        _facts(description),
        shown.set_axis(header, axis=1),
        {**telling_measures(measures), **{name: _test_line(test) for name, test in tests.items()}},
        [wording(Message(text)) for text in footnotes],
        [wording(Message(text)) for text in warnings],
    )


def _facts(description: Description) -> dict[str, object]:
    estimate = description.estimate
    converged = "yes" if estimate.converged else "NO"
    if estimate.iterations:
        converged += f" ({estimate.iterations} iterations)"
    return {
        "Equation": description.equation,
        "Formula": description.formula,
        "Method": estimate.method,
        "Standard errors": estimate.cov_type,
        "Observations": int(description.nobs),
        **description.facts,
        "Converged": converged,
    }


def _cut_intervals(tidy: pd.DataFrame, ranges: Mapping[str, tuple[float, float]]) -> Iterator[str]:
    """A footnote for each interval that ends where its parameter's range does."""
    for name, ends in ranges.items():
        if name not in tidy.index:
            continue
        limits = tidy.loc[name, ["conf_low", "conf_high"]].tolist()
        for end in ends:
            if end in limits:
                yield f"The interval of {name} is cut at the end of its range, {format_number(float(end))}."


def _test_line(test: Test) -> str:
    distribution = "z" if test.df is None else f"chi2({test.df:g})"
    return f"{distribution} = {test.statistic:,.3f}, p = {test.pvalue:.4f}"
