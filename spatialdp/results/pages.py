"""A fit as HTML that needs no network: a whole report, or its map alone for a notebook."""

import os
import re
from functools import cache
from html import escape
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from spatialdp._advice import as_remark
from spatialdp._files import replacing
from spatialdp._version import __version__
from spatialdp.errors import InputError, check_destination
from spatialdp.plots.interactive import Chart, drawing_of
from spatialdp.results.summary import NOT_CONVERGED, Summary, number

_DOUBTS, _TECHNICAL = (
    ("The given partition", "Failed checks", "Warnings"),
    ("Model", "Parameters", "Fit"),
)


class Explorer:
    """An interactive map, which shows itself in a notebook."""

    def __init__(self, chart: Chart, title: str) -> None:
        self._page = _render("explorer.html", chart, title=title)

    def __repr__(self) -> str:
        return "<An interactive map, for a trusted notebook. Elsewhere, use report(path).>"

    def _repr_html_(self) -> str:
        """A frame keeps the map's scripts and styles apart from the notebook's."""
        return (
            '<iframe title="Interactive map" sandbox="allow-scripts allow-downloads" '
            f'style="width: 100%; height: 760px; border: 0" srcdoc="{escape(self._page)}"></iframe>'
        )


def write_report(
    path: str | os.PathLike[str],
    summary: Summary,
    tables: dict[str, pd.DataFrame],
    chart: Chart | None,
    words: tuple[str | None, str | None],
) -> Path:
    """The summary's sections round the map, and more `tables`, of which one is `"Checks"`.

    The `words` are the user's title and description.
    """
    path, (title, description) = check_destination(path), words
    if not all(isinstance(text, str | None) for text in words):
        raise InputError("title and description must be text.")
    checks, sections, advice = tables["Checks"], dict(summary.sections), []
    for heading, body in summary.sections.items():
        if isinstance(body, list):
            remarks = list(map(as_remark, body))
            sections[heading] = [remark.statement for remark in remarks]
            advice += [f"{heading}: {remark.advice}" for remark in remarks if remark.advice]
    sections = {k: v for k, v in sections.items() if not isinstance(v, list) or any(v)}
    parts = {
        "unsettled": sections.pop(NOT_CONVERGED, []),
        "finding": sections.pop("Finding", []),
        "withheld": bool(summary.finding and summary.finding.withheld),
        "names_clusters": bool(summary.finding and summary.finding.names_clusters),
        "doubts": {name: sections.pop(name) for name in _DOUBTS if name in sections},
        "analyst": ({"For the analyst": advice} if advice else {})
        | {name: sections.pop(name) for name in _TECHNICAL if name in sections},
        "sections": sections | tables | {"Checks": checks[["figure", "verdict"]]},
        "description": re.split(r"\n\s*\n", description) if description else [],
        "subtitle": f"{summary.title}. " * bool(title) + summary.sections["Fit"][-1],
    }
    page = _render("report.html", chart, title=title or summary.title, **parts)
    with replacing(path) as file:
        file.write(page.encode("utf-8", "backslashreplace"))
    return path


def _render(template: str, chart: Chart | None, **parts: Any) -> str:
    parts |= {} if chart is None else drawing_of(chart)
    return _templates().get_template(template).render(chart=chart, version=__version__, **parts)


@cache
def _templates() -> jinja2.Environment:
    """Jinja escapes all text. The tables are the exception, and pandas escapes those."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("spatialdp.plots"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.tests["table"] = lambda body: isinstance(body, pd.DataFrame)
    environment.filters["as_table"] = _as_table
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment


def _as_table(table: pd.DataFrame) -> Markup:
    """Its index becomes plain columns, so that there is one line of headings."""
    named = table.rename_axis([name or " " for name in table.index.names]).reset_index()
    for name in named.columns[named.dtypes.eq(bool)]:
        named[name] = named[name].map({True: "yes", False: "no"})
    classes = f"labels-{table.index.nlevels}"
    return Markup(
        named.to_html(
            index=False, float_format=number, na_rep="", border=0, classes=classes, justify="unset"
        )
    )
