"""A fit as one HTML page that opens with no network."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import pandas as pd

import geochoice
from geochoice._errors import EstimationError, GeochoiceError, InputError, InputWarning
from geochoice.design.graphs import has_geometry
from geochoice.layers.atomic import replacing
from geochoice.layers.paths import FilePath
from geochoice.results import report_plots as plots
from geochoice.results.base import Result, critical_value
from geochoice.results.binary import BinaryResult
from geochoice.results.compare import compare
from geochoice.results.multinomial import MultinomialResult
from geochoice.results.panel import PanelResult
from geochoice.results.summary import format_number

# The map's frame inherits this, so nothing on the page can ask the network for anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"
_TESTS = {"pinkse": "Pinkse", "pinkse_slade": "Pinkse and Slade", "kelejian_prucha": "Kelejian and Prucha"}
_NEIGHBORS = 6
_MOST_CLASSES = 12


def write_report(result: Result, path: FilePath, *, overwrite: bool = False) -> Path:
    """Write the summary, diagnostics, impacts, calibration and map of a fit, as far as each applies.

    Parameters
    ----------
    result
        Any fitted model.
    path
        The HTML file, which is written whole or not at all.
    overwrite
        Whether to replace a file that exists.

    Returns
    -------
    pathlib.Path
        The file written.
    """
    if not isinstance(result, Result):
        raise InputError(f"A report is written for a fitted model, not for a {type(result).__name__}.")
    with replacing(path, overwrite=overwrite) as draft:
        if draft.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"A report is an HTML page. End its name in .html, unlike {draft.name!r}.")
        draft.write_text(_page(result), encoding="utf-8", errors="xmlcharrefreplace")
    return Path(path).expanduser().absolute()


def _page(result: Result) -> str:
    parts: dict[str, Callable[[Any], str]] = {
        "Summary": lambda result: result.summary().as_html(),
        "Diagnostics": _diagnostics,
        "Impacts": _impacts,
        "Calibration": _calibration,
        "Map": _map,
    }
    sections = {name: body for name, part in parts.items() if (body := _attempt(part, result))}
    links = "".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections)
    main = "\n".join(
        f'<section id="{name.lower()}"><h2>{name}</h2>{body}</section>' for name, body in sections.items()
    )
    title, formula = escape(result._title), escape(result.formula)
    style = (files("geochoice.results") / "report.css").read_text("utf-8")
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<link rel="icon" href="data:,">
<title>{title}: {formula}</title>
<style>{style}</style>
</head>
<body>
<header><h1>{title}</h1><code>{formula}</code><nav>{links}</nav></header>
<main>
{main}
</main>
<footer>Written by geochoice {geochoice.__version__}.</footer>
</body>
</html>
"""


def _attempt(part: Callable[[Any], str], result: Result) -> str:
    """A section, or the reason why this fit has none."""
    try:
        return part(result)
    except GeochoiceError as error:
        if isinstance(error, EstimationError) and part is _map:
            return ""  # the sections above have said why there are no probabilities
        return f'<p class="absent">Not available. {escape(str(error))}</p>'


def _note(text: str) -> str:
    return f'<p class="note">{escape(text, quote=False)}</p>'


def _table(header: Iterable[object], rows: Iterable[tuple[object, Iterable[str]]], kind: str = "") -> str:
    """The header and the rows' names are text; the cells are HTML."""
    head = "".join(f"<th>{escape(str(name))}</th>" for name in header)
    body = "".join(
        f"<tr><th>{escape(str(name))}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
        for name, cells in rows
    )
    table = f'<table class="numbers {kind}"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    return f'<div class="scroll">{table}</div>'


def _frame(frame: pd.DataFrame, corner: str = "") -> str:
    cells = frame.astype(object).map(lambda value: "" if pd.isna(value) else escape(format_number(value)))
    return _table([corner, *frame.columns], zip(frame.index, cells.to_numpy(), strict=True))


def _figure(picture: str, caption: str, alt: str) -> str:
    return f'<figure><figcaption>{escape(caption)}</figcaption><img src="{picture}" alt="{escape(alt)}"></figure>'


def _diagnostics(result: Result) -> str:
    if isinstance(result, BinaryResult):
        return _dependence(result)
    if isinstance(result, MultinomialResult):
        note = "Units by observed class (rows) and most likely class (columns). A rare class is seldom the most likely."
        return _note(note) + _frame(result.confusion(), "Observed")
    if not isinstance(result, PanelResult):
        return ""
    table = compare(result).drop(["Method", "Converged"])
    note = "Beside the same formula with no area effects (pooled) and with a fixed effect for every area (within)."
    body = _note(note) + _frame(table)
    if hasattr(result, "plot_path"):
        picture = plots.drawn(lambda figure: result.plot_path(ax=figure.subplots()), (6.4, 3.6))
        body += _figure(picture, "The search for clusters", "The criterion against the number of clusters")
    return body


def _dependence(result: BinaryResult) -> str:
    if result._design.weights.first is not None:
        tests, graph = result.diagnostics(), "the model's weights"
    elif has_geometry(result._layer) and result.nobs > 2 * _NEIGHBORS:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)  # of a graph that the user did not ask for
            tests, graph = (
                result.diagnostics(f"knn:{_NEIGHBORS}"),
                f"each unit's {_NEIGHBORS} nearest neighbors",
            )
    else:
        return ""
    rows = [
        (_TESTS.get(name, name), ["z" if pd.isna(df) else f"χ²({df:g})", f"{statistic:,.3f}", f"{p:.4f}"])
        for name, statistic, df, p in tests.itertuples()
    ]
    note = (
        f"Is a spatial model needed? These test the residuals of the ordinary {result._link.name} with the same "
        f"regressors, on {graph}. A small p-value says that neighbors' residuals are alike."
    )
    return _note(note) + _table(["Test", "distribution", "statistic", "p"], rows, "narrow")


def _impacts(result: Any) -> str:
    if isinstance(result, PanelResult):
        return _note(
            "The model is linear and has no lag, so each regressor's impact is its coefficient, and all direct."
        )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = result.impacts()
    # A variable that enters several terms has no meaningful impact term by term.
    by = "variable" if any("by='variable'" in str(warning.message) for warning in caught) else "term"
    table = result.impacts(by=by) if by == "variable" else table
    if table.empty:
        return ""
    spills = bool(table["indirect"].abs().max() > 1e-9 * table["total"].abs().max())
    kinds, z = ["direct", "indirect", "total"] if spills else ["total"], critical_value(0.05)

    def cell(value: float, error: float) -> str:
        limits = " to ".join(format_number(value + sign * z * error) for sign in (-1, 1))
        return f'{format_number(value)} <span class="interval">({limits})</span>'

    rows = [(name, [cell(row[kind], row[f"{kind}_se"]) for kind in kinds]) for name, row in table.iterrows()]
    note = f"The average change in probability, with 95% intervals: per unit of a {by}, or from a category's base. "
    note += (
        "Direct is on the unit itself; indirect spills over to others."
        if spills
        else "Nothing spills over to other units."
    )
    return _note(note) + _table([by.capitalize(), *kinds], rows, "" if spills else "narrow")


def _calibration(result: Result) -> str:
    if isinstance(result, PanelResult):
        fitted = result.predict().to_numpy()
        picture = plots.scatter(fitted, fitted + result.resid.to_numpy())
        note = "A point is an area in one period. Fitted values use the area's own rows, so they flatter the fit."
        return _note(note) + _figure(picture, "Observed against fitted", "Observed against fitted values")
    if isinstance(result, BinaryResult):
        y, kept = result._y, result._design.kept
        series = {"Given the regressors": (result.predict().to_numpy()[kept], y)}
        if result._process.names and result._has_conditional:
            series["Given the other units' outcomes too"] = (
                result.predict(kind="conditional").to_numpy()[kept],
                y,
            )
        more = ""
    elif isinstance(result, MultinomialResult):
        chosen = pd.Series(result._design.y).where(result._seen)
        prob = result.predict().to_numpy()[result._design.kept]
        shown = sorted(int(j) for j in chosen.value_counts().index[:_MOST_CLASSES])
        series = {
            str(result.classes[j]): (prob[:, j], (chosen == j).where(result._seen).to_numpy(float))
            for j in shown
        }
        more = f" Only the {_MOST_CLASSES} most common classes are shown." * (
            len(result.classes) > _MOST_CLASSES
        )
    else:
        return ""
    note = (
        "Units are grouped by their fitted probability; in a calibrated model each group lies near the diagonal. "
        "The bars are 95% intervals for independent units, and so too short where neighbors are alike. The "
        "histogram shows how the probabilities are spread."
    )
    figures = "".join(
        _figure(plots.calibration(*pair), name, "Observed shares against fitted probabilities")
        for name, pair in series.items()
    )
    return f'{_note(note + more)}<div class="figures">{figures}</div>'


def _map(result: Result) -> str:
    if not has_geometry(result._layer):
        return ""
    page = result.explore()
    page.options["scroll_wheel_zoom"] = False  # the wheel scrolls the report
    source = page.get_root().render().replace("&", "&amp;").replace("'", "&#39;")
    return f"<iframe title='Map' sandbox='allow-scripts' srcdoc='{source}'></iframe>"
