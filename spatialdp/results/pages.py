"""A fit as HTML that needs no network: a whole report, or its map alone for a notebook."""

import os
from functools import cache
from html import escape
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from markupsafe import Markup

from spatialdp._files import replacing
from spatialdp._version import __version__
from spatialdp.errors import check_destination
from spatialdp.plots.interactive import Chart, document_of, library
from spatialdp.results.summary import Summary, number

_OPENING = "Finding", "The given partition", "Failed checks", "Warnings"
"""The sections that come before the map."""
_CLOSING = "Model", "Parameters", "Fit"


class Explorer:
    """An interactive map, which shows itself in a notebook."""

    def __init__(self, chart: Chart) -> None:
        self._page = _render("explorer.html", chart)

    def __repr__(self) -> str:
        return "<An interactive map, for a trusted notebook. Elsewhere, use report(path).>"

    def _repr_html_(self) -> str:
        """A frame keeps the map's scripts and styles apart from the notebook's."""
        return (
            '<iframe title="Interactive map" sandbox="allow-scripts allow-downloads" '
            f'style="width: 100%; height: 660px; border: 0" srcdoc="{escape(self._page)}"></iframe>'
        )


def write_report(
    path: str | os.PathLike[str],
    summary: Summary,
    tables: dict[str, pd.DataFrame],
    chart: Chart | None,
) -> Path:
    """The summary's sections round the map, and more `tables`, of which one is `"Checks"`."""
    path = check_destination(path)
    sections, extra = dict(summary.sections), dict(tables)
    opening = {name: sections.pop(name) for name in _OPENING if name in sections}
    closing = {name: sections.pop(name) for name in _CLOSING if name in sections}
    checks = {"Checks": extra.pop("Checks")[["figure", "verdict"]]}
    kind, _, formula = summary.title.partition(": ")
    parts = {"opening": opening, "sections": sections | extra | checks | closing}
    page = _render("report.html", chart, kind=kind, formula=formula, **parts)
    with replacing(path) as file:
        file.write(page.encode("utf-8", "backslashreplace"))
    return path


def _render(template: str, chart: Chart | None, **parts: Any) -> str:
    if chart is not None:
        parts |= {"document": document_of(chart), "library": Markup(library())}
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
